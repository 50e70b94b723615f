"""Symbols in which the signal is lost while the noise goes on."""

import math

import torch
from torch import Tensor

from torchchan.trackers.hybrid.algebra import earliest, floats, latest, pick, power, root

# More symbols with pilots than this, one after another, show that the channel itself is gone.
_LONGEST = 4
# In nats against white noise: what shows a channel, and what will do where no symbol shows more.
_SURE, _LIKELY = 8.0, 4.5
# Likewise, what shows that two symbols share a channel.
_ALIKE = 6.0
_WIDEST_COMB = 12


def lost_symbols(value: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """Those that are white noise, and far weaker than the nearest symbols that show a channel.

    A fade is no dropout, since it reaches the noise by degrees.

    Args:
        value: Least-squares estimates, ``[items, A, S, tones]``.
        weight: 0 off the pilots; same shape.

    Returns:
        Those, boolean ``[items, S]``; and whether it is in doubt, boolean ``[items]``. That is so
        if one of a few symbols is white and weak, but might be a fade, or the others bursts.
    """
    value, weight = value.detach(), weight.detach()
    cells, pilots = value * root(weight), weight.sign().sum((1, 3))
    cells = cells * (1 / (floats(cells).abs().amax((1, 2, 3), keepdim=True) + 1e-30))
    periodogram = power(torch.fft.fft(cells))
    energy = periodogram.mean(-1)
    evidence = _evidence(periodogram, energy, pilots)
    shown = evidence >= evidence.amax(-1, keepdim=True).clamp(_LIKELY, _SURE)
    level = energy.sum(1) / (weight.sum((1, 3)) / (weight.sum((1, 2, 3))[:, None] + 1e-36) + 1e-12)
    before, after, number = latest(shown), earliest(shown), (pilots > 0).cumsum(-1)
    has_before, has_after = before >= 0, after < shown.shape[-1]
    first, second = torch.where(has_before, before, after), torch.where(has_after, after, before)
    nearby = torch.minimum(pick(level, first), pick(level, second))
    run = pick(number, after) - has_after.long() - pick(number, before) * has_before
    enough, margin = pilots >= 8, 1 + 8 / pilots.clamp_min(1)
    suspect = enough & ~shown & (has_before | has_after) & (run <= _LONGEST)
    suspect = suspect & ~_alike(cells, first, pilots)
    lost = suspect & (4 * margin.square() * level < nearby)
    uneven = enough & ~lost & (2 * margin * level < (level * enough).amax(-1, keepdim=True))
    in_doubt = (uneven & (suspect | ~shown.any(-1, keepdim=True))).any(-1)
    return lost, in_doubt & (number[:, -1] <= _LONGEST)


def _alike(cells: Tensor, other: Tensor, pilots: Tensor) -> Tensor:
    """Whether each symbol resembles the one at ``other`` ``[items, S]`` more than by chance.

    What a fade leaves may be too little to show by itself, and still do that.
    """
    overlap = power((cells * pick(cells, other[:, None, :, None], 2).conj()).sum(-1)).sum(1)
    sizes = floats(cells).square().sum(-1)
    chance = (sizes * pick(sizes, other[:, None])).sum(1) * cells.shape[1]
    return pilots * overlap > _ALIKE * chance


def _evidence(periodogram: Tensor, energy: Tensor, pilots: Tensor) -> Tensor:
    """Roughly the log-likelihood ratio of a channel against white noise, ``[items, S]``."""
    # The periodogram of white noise is exponential, so its mean square is twice its squared mean.
    peakedness = periodogram.square().mean(-1).sum(1) / (energy.square().sum(1) + 1e-30) - 2
    # A dozen pilots show few peaks, but a channel still makes each much like the next.
    tones = periodogram.shape[-1]
    lags = torch.arange(1, min(_WIDEST_COMB, tones // 4 + 1) + 1, device=energy.device)
    angle = (torch.arange(tones, device=energy.device)[:, None] * lags).to(energy)
    angle, summed = angle * (2 * math.pi / tones), periodogram.sum(1) / tones
    shared = ((summed @ angle.cos()).square() + (summed @ angle.sin()).square()).amax(-1)
    shared = (shared / (energy.sum(1).square() + 1e-30)).clamp_max(0.99)
    return torch.maximum(peakedness * pilots.sqrt(), -pilots * (-shared).log1p())
