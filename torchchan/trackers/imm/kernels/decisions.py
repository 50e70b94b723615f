"""Turns data cells into further pilots, each as good as its soft decision.

A value is the estimate plus one scoring step on the cell's likelihood, in which the sent symbol is
summed out. Unlike a hard decision's, that step averages 0 at the true channel, so wrong decisions
add noise but no bias. The weight is its precision.

That holds only near the true channel. Far from it, decisions confirm whatever they start from. So a
symbol whose cells do not gather around the constellation's points is left to its pilots.
"""

import math
from typing import NamedTuple

import numpy as np

from torchchan.kernels.compiling import lane_function
from torchchan.kernels.vectors import scaled, squared
from torchchan.trackers.imm.state import Cells, Trace

# Neighbouring cells to each side over which the worth of the decisions is averaged.
_NEIGHBOURS = 6
# The prior of a cell's being empty, which keeps an unmarked null from looking like a deep fade.
_EMPTY = 1e-2
# Statistics are learned only from decisions that keep this share of a pilot's information.
_TRUSTED = 0.8
# Cells may stray from their points by this share of the points' squared distance, beside the noise.
# Those that an unrelated estimate has equalised stray by a tenth or more.
_STRAY = 0.025
# A symbol is empty, or has dropped out, if less than this share of its signal has arrived.
_ARRIVED = 0.1


class Decisions(NamedTuple):
    """The constellation, and work space.

    Attributes:
        points: ``[points]``; none without decisions.
        marked: Whether the user has marked the data cells, so that none of them is empty.
        probability: Of each point, then of an empty cell, ``[points + 1]``.
        score: The gradient of each cell's log-likelihood, ``[antennas, tones]``.
        whole: What its square would be if the sent symbol were known.
        information: What a known symbol would give.
        leverage: The share of the cell's spread that is the estimate's variance.
    """

    points: np.ndarray
    marked: bool
    probability: np.ndarray
    score: np.ndarray
    whole: np.ndarray
    information: np.ndarray
    leverage: np.ndarray

    @classmethod
    def blank(cls, points: np.ndarray, marked: bool, antennas: int, tones: int) -> "Decisions":
        """Room for one symbol."""
        shape = (antennas, tones if len(points) else 0)
        score = np.zeros(shape, complex)
        return cls(points, marked, np.zeros(len(points) + 1), score, *np.zeros((3, *shape)))


@lane_function
def _posterior(work: Decisions, cells: Cells, trace: Trace, t: int, k: int) -> None:
    """Set ``probability`` from all antennas' cells on tone ``k``."""
    count, best, total = len(work.points), -math.inf, 0.0
    for index in range(count + 1):
        point = work.points[index] if index < count else 0j
        if index == count:
            nats = -math.inf if work.marked else math.log(_EMPTY)
        else:
            nats = cells.log_prior[t, k, index] if len(cells.log_prior) else -math.log(count)
        for a in range(cells.data.shape[1]):
            if cells.data[t, a, k] != 0:
                spread = trace.cell_noise[t, a, k] + trace.variance[t, a, k] * squared(point)
                error = cells.data[t, a, k] - trace.channel[t, a, k] * point
                nats -= squared(error) / spread + math.log(spread)
        work.probability[index], best = nats, max(best, nats)
    for index in range(count + 1):
        work.probability[index] = math.exp(work.probability[index] - best)
        total += work.probability[index]
    for index in range(count + 1):
        work.probability[index] /= total


class _Scatter(NamedTuple):
    """Sums over the cells that seem to carry data, each in units of its expected spread.

    Attributes:
        cells: Their number.
        excess: Their squared distance from their points, less what is expected.
        signal: Their expected power.
        growth: Their power less that and the noise.
        absent: The expected power of the cells that seem empty.
        skipped: The number of cells beside pilots that misfit, which are not decided.
    """

    cells: float
    excess: float
    signal: float
    growth: float
    absent: float
    skipped: int


@lane_function
def _spacing(work: Decisions) -> float:
    """About the squared distance between two neighbouring points."""
    return 6 / (len(work.points) - 1)


@lane_function
def _score(work: Decisions, cells: Cells, trace: Trace, t: int, first: int, last: int) -> _Scatter:
    """Fill ``work`` for the tones from ``first`` to ``last``."""
    work.score[:], work.whole[:], work.information[:], work.leverage[:] = 0, 0.0, 0.0, 0.0
    count = excess = signal = growth = absent = 0.0
    skipped = 0
    for k in range(first, last + 1):
        decided, unknown = False, 1.0
        for a in range(len(work.score)):
            cell, channel, noise = (
                cells.data[t, a, k],
                trace.channel[t, a, k],
                trace.cell_noise[t, a, k],
            )
            if cell == 0 or trace.burst[t, a, k]:
                skipped += cell != 0
                continue
            if not decided:
                _posterior(work, cells, trace, t, k)
                decided = True
                for index in range(len(work.points) if len(cells.log_prior) else 0):
                    unknown = min(unknown, 2 - 2 * math.exp(cells.log_prior[t, k, index]))
            distance = 0.0
            for index in range(len(work.points)):
                point, probability = work.points[index], work.probability[index]
                spread = noise + trace.variance[t, a, k] * squared(point)
                error = cell - channel * point
                score = scaled(error * point.conjugate(), 1 / spread)
                work.score[a, k] += scaled(score, probability)
                work.whole[a, k] += probability * squared(score)
                work.information[a, k] += probability * squared(point) / spread
                distance += probability * squared(error) / spread
            work.leverage[a, k] = work.information[a, k] * trace.variance[t, a, k]
            # A cell whose point a decoder knows is decided rightly however far it strays.
            spread, full = noise + trace.variance[t, a, k], 1 - work.probability[len(work.points)]
            power = squared(channel) / spread
            count, signal = count + full, signal + full * power
            excess += unknown * (min(distance, 6 + 0.5 * _spacing(work) * power) - full)
            growth += full * (squared(cell) / spread - power - 1)
            absent += (1 - full) * power
    return _Scatter(count, excess, signal, growth, absent, skipped)


@lane_function
def add_decisions(
    work: Decisions, cells: Cells, trace: Trace, t: int, usual: np.ndarray, rank: int
) -> float:
    """Add symbol ``t``'s soft decisions to the trace's values, given its estimate so far.

    Unless they are marked, cells beyond the outermost tones of ``usual`` weight may be guards.

    Returns:
        The share of its power by which the cells show that estimate to be wrong.
    """
    antennas, tones = work.score.shape
    first, last = 0, tones - 1
    while not work.marked and first < last and usual[first] == 0:
        first += 1
    while not work.marked and first < last and usual[last] == 0:
        last -= 1
    count, excess, signal, growth, absent, skipped = _score(work, cells, trace, t, first, last)
    # Among pilots that mostly misfit, the few cells left would only mislead the correction.
    if skipped > count or not signal > _ARRIVED * absent:
        return 0.0
    if excess > 3 * math.sqrt(count) + 0.2 * count + _STRAY * _spacing(work) * signal:
        # Noise would have added as much to the cells' power, and a turn adds nothing.
        return min(max(excess - abs(growth), 0.0) / (4 * _STRAY * _spacing(work) * signal), 1.0)
    kept = whole = 0.0
    for a in range(antennas):
        for k in range(first, last + 1):
            kept, whole = kept + squared(work.score[a, k]), whole + work.whole[a, k]

    for a in range(antennas):
        pilots = 0
        for k in range(tones):
            pilots += cells.weight[t, a, k] > 0
        # Doubtful decisions would teach false paths, so they teach only where pilots are too few.
        teaching = pilots <= rank and kept > _TRUSTED * whole
        for k in range(first, last + 1):
            near_kept, near_whole = 0.0, 1e-300
            for near in range(max(k - _NEIGHBOURS, 0), min(k + _NEIGHBOURS + 1, tones)):
                near_kept += squared(work.score[a, near])
                near_whole += work.whole[a, near]
            sure = near_kept / near_whole
            information = work.information[a, k] * sure
            if information * trace.cell_noise[t, a, k] > 1e-6:
                step = scaled(work.score[a, k], 1 / information)
                # A right decision is as good as a pilot, however doubtful the estimate was.
                information /= max(1 - work.leverage[a, k] * sure**4, 1e-12)
                trace.value[t, a, k] = trace.channel[t, a, k] + step
                trace.weight[t, a, k] = information * trace.cell_noise[t, a, k]
                trace.doubtful[t, a, k] = not teaching
    return 0.0
