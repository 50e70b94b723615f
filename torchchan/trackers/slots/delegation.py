"""Runs any tracker on slots, with the slot estimator's evidence to guard its memory."""

from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchchan.trackers.interface import Estimate, State, detach_state
from torchchan.trackers.slots.algebra import energy, turn
from torchchan.trackers.slots.likelihood import GROUPINGS
from torchchan.trackers.slots.memory import RESTARTED
from torchchan.trackers.slots.tracker import SlotEstimate

# The most states that run side by side, and the most idle symbols that a tracker is taken through.
_COHORTS, _LONGEST_IDLE = 3, 1400
# The factor by which a tracker may state more of an error than our estimate implies for it.
_MARGIN = 1.5


class Cohort(NamedTuple):
    """A tracker's state, and the links whose channels have continued since it began.

    All of them have the precoding groups in row ``grouping`` of ``GROUPINGS``.
    """

    state: State | None
    members: Tensor
    grouping: int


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
    kind, phase, delay, grouping = (
        x.view(*links, 1, 1, 1) for x in (*own.change[:3], own.grouping)
    )
    offsets = turn(phase - delay * tones)
    fresh, cohorts, idle = torch.ones_like(kind).bool(), [], 0
    if kept is not None and kept.offsets.shape == offsets.shape:
        idle = time - kept.time
        going_on = (kind != RESTARTED) & (idle <= _LONGEST_IDLE)
        cohorts = [Cohort(s, old & going_on & (grouping == g), g) for s, old, g in kept.cohorts]
        cohorts = [cohort for cohort in cohorts if cohort.members.any()][: _COHORTS - 1]
        for cohort in cohorts:
            fresh &= ~cohort.members
        offsets = offsets * kept.offsets
    offsets = torch.where(fresh, 1, offsets)

    turned = offsets.to(received.dtype)
    cells = (cells * turned.conj()).expand(*links, *received.shape[2:])
    ours, doubt = by_stream(own.channel).detach(), by_stream(own.variance).detach()
    channel, variance, later = torch.zeros(()), torch.zeros(()), list[Cohort]()
    distance = torch.full(kind.shape, torch.inf)

    def run(cohort: Cohort) -> None:
        """Let it take those of its members for which no other cohort is nearer to our estimate."""
        nonlocal channel, variance, distance, later
        out = _in_groups(tracker, cells, known, cohort, idle, tones, columns)
        found = out.channel * turned[..., columns]
        apart = energy(found.detach() - ours).mean((-3, -2, -1), keepdim=True)
        won = cohort.members & ~(apart > distance)
        channel, variance = found.where(won, channel), out.variance.where(won, variance)
        distance = apart.where(won, distance)
        later = [other._replace(members=other.members & ~won) for other in later]
        later.append(Cohort(detach_state(out.state), won, cohort.grouping))

    for cohort in cohorts:
        run(cohort)
    # A tracker may be misled by a change that we follow, as when each group gets a new precoder.
    fresh |= distance > doubt.mean((-3, -2, -1), keepdim=True)
    for row in grouping[fresh].unique().tolist():
        run(Cohort(None, fresh & (grouping == row), row))
    variance = _bounded(variance + by_stream(own.leakage), channel - ours, doubt)
    return channel, variance, Delegated(later, offsets, time + symbols)


def _bounded(variance: Tensor, difference: Tensor, own: Tensor) -> Tensor:
    """A tracker's ``variance``, within what its ``difference`` from our estimate implies.

    Its error is at least that distance less our ``own`` error, by the triangle inequality. It is
    about their sum at most, since ours is the posterior mean. All three are
    ``[..., antennas, symbols, subcarriers]``.
    """
    apart = energy(difference.detach())
    most = _MARGIN * (apart + own).mean((-3, -1), True)
    variance = variance * (most / variance.detach().mean((-3, -1), True)).nan_to_num(1).clamp_max(1)
    least = apart.mean((-3, -2), True).sqrt() - own.mean((-3, -2), True).sqrt()
    return variance.maximum(least.clamp_min(0).square())


def _in_groups(
    tracker: nn.Module,
    cells: Tensor,
    known: Tensor,
    cohort: Cohort,
    idle: int,
    tones: Tensor,
    columns: Tensor,
) -> Estimate:
    """The tracker's estimate on ``columns``, with each precoding group as one more antenna.

    The groups have the same statistics and unrelated gains, which is how trackers take antennas.
    """
    if cohort.grouping:
        size, offset = GROUPINGS[cohort.grouping].tolist()
        first, end, antennas = int(columns[0]), int(columns[-1]) + 1, cells.shape[-3]
        before = (int(tones[first]) + offset) % size
        margins = before, -(before + end - first) % size

        def folded(grid: Tensor) -> Tensor:
            grid = pad(grid[..., first:end], margins).expand(*grid.shape[:-3], antennas, -1, -1)
            return grid.unflatten(-1, (-1, size)).transpose(-2, -3).flatten(-4, -3)

        def unfolded(grid: Tensor) -> Tensor:
            grid = grid.unflatten(-3, (antennas, -1)).transpose(-2, -3).flatten(-2)
            return grid[..., columns - first + before]

        # A tracker that was built for the carrier's width refuses any other, and gets that below.
        with suppress(ValueError):
            out = _tracked(tracker, folded(cells), folded(known), cohort.state, idle)
            return Estimate(unfolded(out.channel), unfolded(out.variance), out.state)
    out = _tracked(tracker, cells, known, cohort.state, idle)
    return Estimate(out.channel[..., columns], out.variance[..., columns], out.state)


def _tracked(
    tracker: nn.Module, cells: Tensor, known: Tensor, state: State | None, idle: int
) -> Estimate:
    """After so many ``idle`` symbols."""
    if state is not None and idle:
        missing = cells.new_full((*cells.shape[:-2], idle, cells.shape[-1]), torch.nan)
        state = tracker(missing, missing.new_zeros(()), state).state
    return tracker(cells, known, state)
