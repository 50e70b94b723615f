"""The error that tones cause on which the fit leaves more behind than the model allows.

A spur or a filter's edge that is too weak to be proven in one slot still adds up over the window.
Whichever it is, the tone's excess reaches the estimate through the Wiener filter, and so it must
reach the variance.
"""

import torch
from torch import Tensor

from torchchan.trackers.slots.algebra import energy, excess_evidence
from torchchan.trackers.slots.solve import Basis, TimeModes

# The log-likelihood that an excess must gain, on one link or on all together.
_PRICE = 5.5
# What all links have in common counts from the first ratio on, and each link up to the second.
_COMMON, _CLIPPED = 1.5, 8.0


def added_variance(observed: TimeModes, modes: Basis, whitening: Tensor | None) -> Tensor:
    """That of the strongest time mode's outliers; it broadcasts to ``[links, symbols, tones]``.

    Args:
        observed: The window.
        modes: The links' delay modes.
        whitening: The one that those have, ``[links, pilot tones]``.
    """
    values, vectors = observed.values[:, :, -1].detach(), modes.vectors
    if whitening is not None:
        values, vectors = values * whitening[:, None], vectors / whitening[..., None]
    factor = modes.power / (1 + modes.power * observed.power[:, -1:])
    share = factor * observed.power[:, -1:]
    residual = values - (values @ vectors.conj() * share[:, None]) @ vectors.mT
    left = (1 - (energy(vectors) @ share[..., None])[..., 0]).clamp_min(1e-9)
    ratio = energy(residual).mean(1) / left
    ratio = ratio / ratio.clamp_max(_CLIPPED).mean(1, keepdim=True).clamp_min(1)
    # More antennas may be correlated, so they count as two.
    count, common = min(values.shape[1], 2), ratio.clamp_max(_CLIPPED).mean(0)
    shared = (common > _COMMON) & (excess_evidence(common, count * len(ratio)) > _PRICE)
    alone = excess_evidence(ratio, count) > _PRICE
    excess = torch.where(alone, ratio, torch.where(shared, common, 1)) - 1
    links, tones = (excess > 0).nonzero().T
    if not len(links):
        return excess.new_zeros(1, 1, 1)
    added = excess.new_zeros(len(excess), modes.extended.shape[-1])
    for link in links.unique().tolist():
        own, row = tones[links == link], min(link, len(vectors) - 1)
        extended = modes.extended[min(link, len(modes.extended) - 1)]
        influence = energy((vectors[row, own].conj() * factor[link]) @ extended)
        added[link] = (excess[link, own] / left[link, own]) @ influence
    return observed.cross[..., -1:].square() * added[:, None]
