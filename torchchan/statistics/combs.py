"""Pilots that lie on different tones: from symbol to symbol, or from antenna to antenna.

Such antennas are brought onto one comb. Their channels are unrelated, so together their pilots
resolve no more delays than one's do alone. A power delay profile is the same all along the band,
though, so each comb can be moved.
"""

import numpy as np

from torchchan.statistics.window import PilotRows

# Patterns are alike if they have this share of their pilots in common.
_ALIKE = 0.7
_FURTHEST = 24
# Pilots hop if some span less than this share of the tones that all span.
_HOPPING = 0.7


def hops(some: np.ndarray, every: np.ndarray) -> bool:
    """Whether ``some`` symbols' pilot weights cover only a part of the band; both ``[tones]``."""
    return bool(np.ptp(some.nonzero()[0]) < _HOPPING * np.ptp(every.nonzero()[0]))


def on_own_tones(weight: np.ndarray) -> bool:
    """Whether the antennas of ``weight`` ``[symbols, antennas, tones]`` differ in their pilots."""
    if weight.shape[1] == 1:
        return False
    sent = weight > 0
    # Symbol by symbol, and then over all of them. An antenna may be missing from either.
    for own in (sent, np.asarray(sent.any(0, keepdims=True))):
        counts = own.sum(-1)
        if (counts.sum(0) < _ALIKE * (own.any(1).sum(-1) @ (counts > 0))).any():
            return True
    return False


def on_one_comb(pilots: PilotRows, tones: np.ndarray) -> PilotRows:
    """Each antenna moved along the rising ``tones`` to the fullest one's pattern, or left out."""
    if not on_own_tones(pilots.weight):
        return pilots
    sent = pilots.weight > 0
    wanted, moved = sent[:, sent.sum((0, 2)).argmax()], []
    steps = np.array(sorted(range(-_FURTHEST, _FURTHEST + 1), key=abs))
    sources = tones.searchsorted(tones + steps[:, None]).clip(max=len(tones) - 1)
    inside, covered = tones[sources] == tones + steps[:, None], np.ones(len(tones), bool)
    for antenna, own in enumerate(sent.swapaxes(0, 1)):
        common = [
            np.count_nonzero(own[:, source] & wanted & valid)
            for source, valid in zip(sources, inside, strict=True)
        ]
        if common[step := int(np.argmax(common))] >= _ALIKE * wanted.sum():
            moved.append([part[:, antenna, sources[step]] for part in pilots[:3]])
            covered &= inside[step]
    value, weight, estimate = (np.stack(part, 1) for part in zip(*moved, strict=True))
    return PilotRows(value, weight * covered, estimate, pilots.time)
