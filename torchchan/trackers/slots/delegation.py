"""Runs any tracker on slots, with the slot estimator's evidence to guard its memory."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchchan.trackers.interface import State, detach_state
from torchchan.trackers.slots.algebra import energy, turn
from torchchan.trackers.slots.memory import RESTARTED
from torchchan.trackers.slots.tracker import SlotEstimate

# The most states that run side by side, and the most idle symbols that a tracker is taken through.
_COHORTS, _LONGEST_IDLE = 3, 1400


class Cohort(NamedTuple):
    """A tracker's state, and the links whose channels have continued since it began."""

    state: State | None
    members: Tensor


class Delegated(NamedTuple):
    """What is kept from slot to slot.

    Attributes:
        cohorts: Oldest first. A state covers the whole batch, so it cannot restart one link.
        offsets: The jumps of phase and timing so far, ``[..., streams, 1, 1, subcarriers]``.
        time: The symbol at which the states stand.
    """

    cohorts: list[Cohort]
    offsets: Tensor
    time: int


def delegated(
    tracker: nn.Module,
    received: Tensor,
    pilots: Tensor,
    tones: Tensor,
    columns: Tensor,
    own: SlotEstimate,
    time: int,
    kept: Delegated | None,
) -> tuple[Tensor, Tensor, Delegated]:
    """Have ``tracker`` estimate a slot, each stream from cells that are cleared of the others.

    Args:
        tracker: Any with the usual call.
        received: ``[batch, rx, antennas, symbols, subcarriers]``.
        pilots: ``[tx, streams, symbols, subcarriers]``.
        tones: Each subcarrier's index, as the slot estimator has it.
        columns: The subcarriers to estimate.
        own: The slot estimator's result on those.
        time: Of the slot's first symbol.
        kept: From the slot before.

    Returns:
        The channel and its variance, ``[batch, rx, tx, streams, antennas, symbols, columns]``,
        and what to keep.
    """
    links, (symbols, size) = (*received.shape[:2], *pilots.shape[:2]), received.shape[-2:]
    known, cells = pilots.to(received.dtype)[:, :, None], received[:, :, None, None]

    def by_stream(values: Tensor) -> Tensor:
        return values.transpose(1, 2).reshape(*links, *values.shape[1:2], *values.shape[3:])

    if ((pilots != 0).sum((0, 1)) > 1).any():
        sent = by_stream(own.channel) * known[..., columns]
        others = sent.sum((2, 3), keepdim=True) - sent
        cells = cells - others.new_zeros(*others.shape[:-1], size).index_copy(-1, columns, others)
    kind, phase, delay = (part.view(*links, 1, 1, 1) for part in own.change[:3])
    offsets = turn(phase - delay * tones)
    fresh, cohorts, idle = torch.ones_like(kind).bool(), [], 0
    if kept is not None and kept.offsets.shape == offsets.shape:
        idle = time - kept.time
        going_on = (kind != RESTARTED) & (idle <= _LONGEST_IDLE)
        cohorts = [Cohort(state, members & going_on) for state, members in kept.cohorts]
        cohorts = [cohort for cohort in cohorts if cohort.members.any()][: _COHORTS - 1]
        for cohort in cohorts:
            fresh &= ~cohort.members
        offsets = offsets * kept.offsets
    offsets = torch.where(fresh, 1, offsets)
    cohorts += [Cohort(None, fresh)] if fresh.any() else []

    turned = offsets.to(received.dtype)
    cells = (cells * turned.conj()).expand(*links, *received.shape[2:])
    channel, variance, later = torch.zeros(()), torch.zeros(()), []
    for state, members in cohorts:
        if state is not None and idle:
            missing = cells.new_full((*cells.shape[:-2], idle, size), torch.nan)
            state = tracker(missing, missing.new_zeros(()), state).state
        out = tracker(cells, known, state)
        channel = torch.where(members, out.channel, channel)
        variance = torch.where(members, out.variance, variance)
        later.append(Cohort(detach_state(out.state), members))
    variance = variance[..., columns] + by_stream(own.leakage)
    channel = (channel * turned)[..., columns]
    # By the triangle inequality, its error is at least its distance from ours less our own error.
    apart = energy(channel - by_stream(own.channel)).mean((-3, -2), keepdim=True).detach()
    doubt = by_stream(own.variance).mean((-3, -2), keepdim=True).detach()
    variance = variance.maximum((apart.sqrt() - doubt.sqrt()).clamp_min(0).square())
    return channel, variance, Delegated(later, offsets, time + symbols)
