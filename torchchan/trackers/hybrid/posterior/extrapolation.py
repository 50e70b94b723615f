"""The error of an estimate that is carried across the tones, to where no pilot has been of late.

Pilots on part of the band cannot resolve the delays as finely as the rest of it would need, and
the fitted statistics do not show that. So the variance gets a margin, and a floor that rests on
coarser facts: how fast the estimate changes from tone to tone, and its Doppler.

A cell's remoteness is the phase, in radians, that a typical path turns on the shortest way from a
pilot to the cell: first across the tones, and then through time.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchchan.trackers.hybrid.algebra import floats, root
from torchchan.trackers.hybrid.posterior.changes import Spacing

# The floor is a third of its largest at this remoteness.
_FAR = 1.3
# Beyond the remoteness _NEAR the error has only one or two degrees of freedom, and is often several
# times its mean. Too much variance is the lesser evil, so this share of it is added there.
_MARGIN, _NEAR = 1.5, 0.05
# A turn in time counts this much more: the Doppler of a slow channel is easily underrated.
_AGEING = 1.5
# In radians a tone and a symbol: no channel is believed to be flatter or stiller.
_LEAST_TURN, _LEAST_DRIFT = 0.03, 0.005
# The turn from pilot to pilot at which the delays leave room in a comb's span and crowd it, and the
# remoteness between the pilots of a crowded one.
_ROOMY, _CROWDED, _ALIASED = 0.6, 1.1, 0.2
FARTHEST = 30.0


def remoteness(
    spacing: Spacing, channel: Tensor, doppler: Tensor, before: Tensor, smooth: bool
) -> Tensor:
    """``before`` and then each symbol's, ``[items, A, 1 + symbols, tones]``.

    Args:
        spacing: Of the pilots.
        channel: The estimate, ``[items, A, symbols, tones]``.
        doppler: ``[items, symbols]``.
        before: That of the symbol before these, ``[items, A, 1, tones]``.
        smooth: Later pilots count too.
    """
    tone, left, right, tones = spacing.tone, spacing.left, spacing.right, channel.shape[-1]
    # A side that has no pilot is far away. Within a comb's own gap, the statistics are enough.
    nearest = torch.minimum(
        tone - left - 1e6 * left.clamp_max(0), right - tone + 1e6 * (right + 1 - tones).clamp_min(0)
    )
    lower, upper = channel[..., :-1], channel[..., 1:]
    energy = floats(channel).square().sum(-1)
    energy = energy - floats(channel[..., :: max(tones - 1, 1)]).square().sum(-1) / 2
    alike = (upper * lower.conj()).sum(-1).abs() / torch.where(energy > 0, energy, 1)
    turn = (2 * (1 - alike).clamp_min(0) + _LEAST_TURN**2).sqrt()
    gap = spacing.gap[:, None]
    own = turn.unsqueeze(-1) * (nearest - gap.unsqueeze(-1)).clamp_min(0)
    if smooth:
        # The statistics trust a denser symbol to tell a crowded comb's aliases apart at all times.
        densest = torch.where(spacing.pairs[:, None] > 1, gap, tones).amin(-1, keepdim=True)
        crowded = ((turn * (gap - densest) - _ROOMY) / (_CROWDED - _ROOMY)).clamp(0, 1)
        own = own.maximum(_ALIASED * crowded.unsqueeze(-1) * nearest.clamp_max(1))
    own = torch.cat([before, own.clamp_max(FARTHEST)], 2)
    drift = _AGEING * (2 * (math.pi * doppler).square() + _LEAST_DRIFT**2).sqrt()
    elapsed = pad(drift.cumsum(-1), (1, 0))[:, None, None]
    # A running minimum is far faster along the innermost axis.
    own = own.mT.contiguous()
    found = (own - elapsed).cummin(-1).values + elapsed
    if smooth:
        found = torch.minimum(found, (own + elapsed).flip(-1).cummin(-1).values.flip(-1) - elapsed)
    return found.mT.contiguous()


def widened(
    variance: Tensor, remote: Tensor, estimate: Tensor, signal: Tensor, caution: Tensor | float
) -> Tensor:
    """``variance`` ``[items, A, symbols, tones]`` with the margin and the floor.

    Args:
        variance: As the statistics have it.
        remote: From ``remoteness``, of the same shape.
        estimate: The power of the estimate, likewise.
        signal: The channel's power, ``[items, symbols]``.
        caution: Multiplies a floor that is far below that power, ``[items, 1, symbols, 1]``.
    """
    # The statistics do answer for tones that another antenna shows, and for the time since the
    # last pilots of all.
    remote = remote.amin(1, keepdim=True)
    remote = remote - remote.amin(-1, keepdim=True)
    ratio = (caution / _FAR**2.5) * remote.square() * root(remote)
    # An estimate that has nothing to do with the channel adds its own power to the error.
    unrelated = signal[:, None, :, None] + estimate
    margin = (_MARGIN * variance).minimum(unrelated) * (remote / (remote + _NEAR))
    return (variance + margin).addcmul(unrelated, ratio / (2 + ratio))
