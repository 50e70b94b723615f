"""Symbols in which the signal is lost while the noise goes on."""

import torch
from torch import Tensor

from torchchan.trackers.hybrid.algebra import earliest, latest, pick, power

# More symbols with pilots than this, one after another, show that the channel itself is gone.
_LONGEST = 4


def lost_symbols(value: Tensor, weight: Tensor) -> Tensor:
    """Those that are white noise, and far weaker than the nearest symbols that show a channel.

    A fade is no dropout, since it reaches the noise by degrees.

    Args:
        value: Least-squares estimates, ``[items, A, S, tones]``.
        weight: 0 off the pilots; same shape.

    Returns:
        Boolean ``[items, S]``.
    """
    value, weight = value.detach(), weight.detach()
    cells, pilots = value * weight.sqrt(), weight.sign().sum((1, 3))
    periodogram = power(torch.fft.fft(cells))
    periodogram = periodogram / (periodogram.mean((1, 2, 3), keepdim=True) + 1e-36)
    energy = periodogram.mean(-1)
    # The periodogram of white noise is exponential, so its mean square is twice its squared mean.
    peakedness = periodogram.square().mean(-1).sum(1) / (energy.square().sum(1) + 1e-30) - 2
    shown = peakedness * pilots.sqrt() > 6
    level = energy.sum(1) / (weight.sum((1, 3)) / (weight.sum((1, 2, 3))[:, None] + 1e-36) + 1e-12)
    before, after, number = latest(shown), earliest(shown), (pilots > 0).cumsum(-1)
    has_before, has_after = before >= 0, after < shown.shape[-1]
    nearby = torch.minimum(
        pick(level, torch.where(has_before, before, after)),
        pick(level, torch.where(has_after, after, before)),
    )
    run = pick(number, after) - has_after.long() - pick(number, before) * has_before
    weak = level * (4 + 30 / pilots.clamp_min(1)) < nearby
    return weak & ~shown & (has_before | has_after) & (run <= _LONGEST) & (pilots >= 8)
