"""Turns data cells into further pilots, each as good as its soft decision."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchchan.filters.steps import abs_squared
from torchchan.ofdm.posterior import symbol_posterior
from torchchan.trackers.imm.stream import Track

# Neighbouring cells over which the worth of the decisions is averaged.
_NEIGHBOURS = 13
# The prior of a cell's being empty, which keeps an unmarked null from looking like a deep fade.
_EMPTY = 1e-2


class SoftPilots(NamedTuple):
    """A value and weight for each cell, and whether a symbol's decisions are nearly all right."""

    value: Tensor
    weight: Tensor
    trusted: Tensor


def soft_pilots(
    received: Tensor,
    track: Track,
    gain: Tensor,
    points: Tensor,
    log_prior: Tensor | None,
) -> SoftPilots:
    """The pilots that would say about the channel what data cells do.

    A value is the estimate plus one scoring step on the cell's likelihood, in which the sent
    symbol is summed out. Unlike a hard decision's, that step averages 0 at the true channel, so
    wrong decisions add noise but no bias. The weight is its precision.

    Args:
        received: The data cells, and 0 elsewhere; ``[items, symbols, antennas, tones]``.
        track: The estimate from all before and from these symbols' pilots.
        gain: The weight of a known symbol of unit energy; broadcasts to ``received``.
        points: The constellation, ``[points]``.
        log_prior: A decoder's belief in each point, ``[items, symbols, 1, tones, points]``.
    """
    data = received != 0
    points = functional.pad(points.to(received.device), (0, 1))
    if log_prior is None:
        log_prior = points.real.new_zeros(len(points) - 1)
    log_prior = functional.pad(log_prior.log_softmax(-1), (0, 1), value=math.log(_EMPTY))
    noise, energy = track.noise[..., None], abs_squared(points)
    probability, error, spread = symbol_posterior(
        received,
        track.channel,
        noise / gain,
        points,
        channel_variance=track.variance,
        log_prior=log_prior,
        present=data,
        antenna_axis=2,
    )
    probability = probability * data[..., None]

    scores = error * (points.conj() / spread)
    score = (probability * scores).sum(-1)
    # Of the information that known symbols would give, the part that the doubt about them leaves.
    kept, whole = abs_squared(score), (probability * abs_squared(scores)).sum(-1) + 1e-300
    sure = _nearby(kept) / _nearby(whole)
    overall = kept.sum((2, 3), True) / whole.sum((2, 3), True)
    information = (probability * energy / spread).sum(-1) * sure
    usable = information * noise > 1e-6 * gain
    information = torch.where(usable, information, 1)
    value = torch.where(usable, track.channel + score / information, 0)
    # A right decision is as good as a pilot, however doubtful the estimate was.
    doubt = (probability * track.variance[..., None] * energy / spread).sum(-1)
    information = information / (1 - doubt * sure**4).clamp_min(1e-12)
    return SoftPilots(value, usable * noise * information, overall > 0.8)


def _nearby(values: Tensor) -> Tensor:
    rows = values.reshape(-1, 1, values.shape[-1])
    return functional.avg_pool1d(rows, _NEIGHBOURS, 1, _NEIGHBOURS // 2).view(values.shape)
