"""Which delays a pilot pattern cannot tell apart, and how likely each of them is.

Delays are in units of the span that the pilots resolve, so aliases are 1 apart.
"""

import numpy as np
from scipy import fft

from torchchan.statistics.delays.paths import Paths

Range = tuple[float, float]
"""The earliest and the latest delay that the user allows."""

# Paths with less than this share of the power are all alike weak, so that a ghost decides nothing.
_WEAK = 1e-3


def widest_comb(tones: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, int]:
    """The columns on the widest comb that holds nearly all pilots, and its spacing.

    A few pilots off the comb cannot tell a delay from its alias reliably, so they are left out.
    """
    used = np.flatnonzero(weight > 0)
    tones, weight, most = tones[used], weight[used], 0.85 * weight.sum()
    widest = int((tones[1:] - tones[:-1]).max(initial=1))
    for spacing in range(min(2 * widest, int(tones[-1] - tones[0])), 1, -1):
        places = tones % spacing
        held = np.bincount(places, weight)
        if held[best := held.argmax()] > most:
            return used[places == best], spacing
    return used, 1


def near_period(positions: np.ndarray, coverage: float) -> float:
    """The distance between delays that look nearly alike at ``positions``, or 1 if none do.

    Where the pilots' ``coverage`` of the subcarriers is nearly full, a mix-up does no harm.
    """
    gaps = np.bincount(positions[1:] - positions[:-1], minlength=2)
    if coverage >= 0.7 or gaps[1] == gaps.sum():
        return 1.0
    if gaps.max() >= 0.7 * gaps.sum():
        return 1 / int(gaps.argmax())
    # Pilots in pairs, say, have no usual gap, yet their correlation over delay has high peaks.
    points = 16 * (int(positions.max()) + 1)
    likeness = np.abs(fft.rfft(np.bincount(positions), points))[16:] / len(positions)
    alike = np.flatnonzero(likeness > 0.8)
    return (16 + int(likeness[: alike[0] + 8].argmax())) / points if len(alike) else 1.0


def start_price(start: np.ndarray, allowed: Range | None) -> np.ndarray:
    """The nats against a profile's starting at ``start``. Receivers aim at 0, and err early."""
    start = start - (allowed[0] if allowed else 0.0)
    price = 20 * np.minimum(np.abs(start), 0.3)
    if allowed and allowed[1] - allowed[0] < 1.1:
        return price
    return price + (start / np.where(start > 0, 0.47, 0.28)) ** 4


def range_price(delay: np.ndarray, allowed: Range | None) -> np.ndarray:
    """The nats against a path at ``delay``, for lying outside the allowed range."""
    if allowed is None:
        return np.zeros(delay.shape)
    return 400 * np.maximum(np.maximum(allowed[0] - delay, delay - allowed[1]) - 0.01, 0)


def unwrap(paths: Paths, resolution: float, allowed: Range | None) -> tuple[np.ndarray, np.ndarray]:
    """The ways to read delays that are known only modulo 1, and the probability of each.

    The likeliest profile starts nearest to 0 and decays soonest, without cutting a cluster in two
    or taking a path just before 0 for a very late one.

    Returns:
        Delays ``[ways, paths]`` and probabilities ``[ways]``, the likeliest first.
    """
    origin, share = allowed[0] if allowed else 0.0, paths.power / paths.power.sum()
    first = (paths.delay - origin) % 1 + origin
    excess = (first - np.concatenate([first, first])[:, None]) % 1
    delay = np.concatenate([first, first - 1])[:, None] + excess
    # The profile starts with its first strong path. Weak ones may come before, but seldom do.
    start = np.where(share >= 0.1 * share.max(), delay, np.inf).min(1)
    late, amplitude = delay - start[:, None], np.sqrt(share) / np.sqrt(share).sum()
    price = start_price(start, allowed) + 40 * np.maximum(late, -2 * late) @ amplitude
    # One where the receiver aims is no surprise, since the path that it found may have faded.
    margin, weakest = max(2 * resolution, 0.07), max(share.min(), _WEAK)
    early = ((late < -margin) & (np.abs(delay - origin) > margin)) @ share
    price += 8 * (early > 0) + 3 * np.log1p(early / weakest)
    price += range_price(delay, allowed) @ amplitude if allowed else 0.0
    # Where every cut goes through a cluster, the one between the weakest paths does least harm.
    cut = np.minimum(np.concatenate([share, share]), share[excess.argmax(1)]) / weakest
    close = excess.max(1) > 1 - min(max(0.07, 1.5 * resolution), 4 * resolution)
    price += close * (12 + 4 * np.log(np.maximum(cut, 1)))
    price += (4 if allowed else 12) * (delay - origin > 0.93).sum(1)
    # A profile that is far from 0 either way is not settled by its weak paths, which may be ghosts.
    best = int(price.argmin())
    if abs(start[best] - origin) > 0.25:
        twin = delay[best] - np.sign(start[best] - origin)
        starts = np.array([start[best], start[best] - np.sign(start[best] - origin)])
        delay = np.stack([delay[best], twin])
        price = start_price(starts, allowed) + range_price(delay, allowed) @ amplitude
    probability = np.exp(price.min() - price)
    order = np.argsort(price)[: int((probability > 1e-4).sum())]
    return delay[order], probability[order] / probability[order].sum()
