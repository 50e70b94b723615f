"""Turns data cells into further pilots, each as good as its soft decision."""

import torch
from torch import Tensor
from torch.nn import functional

from torchchan.trackers.imm.stream import Track

# Neighbouring cells over which the worth of the decisions is averaged.
_NEIGHBOURS = 13


def soft_pilots(
    received: Tensor, data: Tensor, track: Track, points: Tensor, log_prior: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The value and weight that say about the channel what data cells do.

    The value is the estimate plus one scoring step on the cell's likelihood, in which the sent
    symbol is summed out. Unlike a hard decision's, that step averages 0 at the true channel, so
    wrong decisions add noise but no bias. The weight is its precision.

    Args:
        received: ``[items, symbols, antennas, tones]``, finite.
        data: Which of these cells hold an unknown symbol.
        track: The estimate from all before and from these symbols' pilots.
        points: The constellation, ``[points]``.
        log_prior: A decoder's belief in each point, ``[items, symbols, 1, tones, points]``.
    """
    channel, doubt = track.channel[..., None], track.variance[..., None]
    noise, energy = track.noise[..., None, None], _power(points)
    error = received[..., None] - channel * points
    spread = noise + doubt * energy
    # All antennas hear the same symbol.
    log_likelihood = (-(_power(error) / spread + spread.log()) * data[..., None]).sum(2, True)
    probability = (log_likelihood if log_prior is None else log_likelihood + log_prior).softmax(-1)

    scores = error * points.conj() / spread
    score = (probability * scores).sum(-1)
    complete = (probability * energy / spread).sum(-1)
    # Of the information that a known symbol would give, the part that the doubt about it leaves.
    kept = _nearby(_power(score) * data)
    whole = _nearby((probability * _power(scores)).sum(-1) * data)
    information = complete * kept / whole.clamp_min(1e-300)
    usable = data & (information * track.noise[..., None] > 1e-6)
    information = torch.where(usable, information, 1)
    # A cell's decision leans on the estimate's error, which its neighbours share.
    shared = track.variance * (1 - kept / whole.clamp_min(1e-300)) * SHARED
    variance = (1 / information - track.variance).maximum(0.1 / information) + shared
    value = torch.where(usable, track.channel + score / information, 0)
    return value, usable * track.noise[..., None] / variance


import os

SHARED = float(os.environ.get("SHARED", 0))


def _nearby(values: Tensor) -> Tensor:
    rows = values.reshape(-1, 1, values.shape[-1])
    return functional.avg_pool1d(rows, _NEIGHBOURS, 1, _NEIGHBOURS // 2).view(values.shape)


def _power(value: Tensor) -> Tensor:
    return value.real.square() + value.imag.square()
