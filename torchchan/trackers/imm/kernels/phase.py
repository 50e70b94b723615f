"""The error that a moving phase leaves in the gains.

A measured move of the common phase is a little off, which turns all gains and their differences
together. That is real process noise of rank one, and it couples gains that the bank keeps apart.
Without it the bank takes its own prediction of that turn for a measurement, and rings.

So each mode's state is its mean, plus U w, plus errors of the separate gains; w is real and white.
This is a two-stage Kalman filter. Each move adds a column to U, and the weakest direction is then
dropped: two columns lose under 0.1 dB to the exact filter.
"""

import math
from typing import NamedTuple

import numpy as np

from torchchan.kernels.adjacent import read
from torchchan.kernels.blocks import Block, Pool, complex_block, real_block, vectors
from torchchan.kernels.compiling import lane_function
from torchchan.kernels.lanes import conj, finite, fma, real, sum_lanes, where
from torchchan.kernels.transfer import Series, load, store
from torchchan.kernels.vectors import cholesky, substitute
from torchchan.models.bank import ORDER
from torchchan.trackers.imm.kernels.differences import advance
from torchchan.trackers.imm.kernels.modes import Modes, Rows
from torchchan.trackers.imm.state import LANES, PHASE_COLUMNS, Belief, Model, Trace

_SIZE = PHASE_COLUMNS + 1
# U is kept for this many pilot symbols after the last move.
_MEMORY = 32
# The turn is linearised, so a wider prior than this many radians² is narrowed.
_WIDEST = 0.1
# The directions are compared on the value and on the differences below this one.
_COMPARED = 3
# Among directions with less than this share, rounding must not choose.
_NEGLIGIBLE = 1e-4


class PhaseRows(NamedTuple):
    """U as ``load`` takes it, and work space.

    Attributes:
        columns: The belief's own memory.
        quarter_turn: j, ``[lanes]``.
        system: ``[3, 3]``.
        solved: The inverse of its Cholesky factor, then that times the right side; ``[3, 4]``.
        direction: ``[2, 3]``.
    """

    columns: Series
    quarter_turn: np.ndarray
    system: np.ndarray
    solved: np.ndarray
    direction: np.ndarray

    @classmethod
    def of(cls, belief: Belief, rows: Rows) -> "PhaseRows":
        """For a belief and its ``rows``."""
        shape = (*rows.mean.values.shape[:-1], 2 * PHASE_COLUMNS * ORDER)
        return cls(
            Series(belief.phase_error.view(float).reshape(shape), rows.mean.rows),
            np.full(LANES, 1j),
            np.zeros((_SIZE, _SIZE), complex),
            np.zeros((_SIZE, _SIZE + 1), complex),
            np.zeros((2, _SIZE)),
        )


class PhaseError(NamedTuple):
    """U in vector lanes.

    Attributes:
        columns: ``[antennas, groups, modes, 2, 6]``.
        widened: One mode's with the new column, ``[antennas, groups, 3, 6]``.
        sums: Scratch, ``[3, 4]``.
    """

    columns: Block
    widened: Block
    sums: Block


@lane_function
def load_phase(pool: Pool, modes: Modes, rows: PhaseRows, belief: Belief) -> PhaseError:
    """Move U into lanes."""
    antennas, groups, once = len(modes.means), len(modes.dynamics), (np.intp(0), np.intp(1))
    error = PhaseError(
        complex_block(pool, (antennas, groups, len(modes.weights), PHASE_COLUMNS, ORDER)),
        complex_block(pool, (antennas, groups, _SIZE, ORDER)),
        real_block(pool, (_SIZE, _SIZE + 1)),
    )
    for a in range(antennas if belief.phase_memory[0] else 0):
        for group in range(groups):
            row = (a * groups + group) * LANES
            load(vectors(error.columns[a, group]), rows.columns, row, *once)
    return error


@lane_function
def store_phase(error: PhaseError, rows: PhaseRows, belief: Belief) -> None:
    """Move it back into the belief."""
    groups, once = len(error.widened[0]), (np.intp(0), np.intp(1))
    for a in range(len(error.columns) if belief.phase_memory[0] else 0):
        for group in range(groups):
            row = (a * groups + group) * LANES
            store(vectors(error.columns[a, group]), rows.columns, row, *once)


@lane_function
def predict_phase(error: PhaseError, modes: Modes, rows: Rows, belief: Belief) -> None:
    """Advance U by one symbol."""
    for a in range(len(modes.means) if belief.phase_memory[0] else 0):
        for group in range(len(modes.dynamics)):
            turn = read(rows.turn, group * LANES)
            for mode in range(len(modes.weights)):
                for r in range(PHASE_COLUMNS):
                    advance(error.columns[a, group, mode, r], modes.dynamics[group, mode], turn)


@lane_function
def update_phase(
    error: PhaseError,
    work: PhaseRows,
    modes: Modes,
    model: Model,
    belief: Belief,
    trace: Trace,
    t: int,
    move: np.ndarray,
    price: np.ndarray,
) -> None:
    """Condition each mode's w on symbol ``t``, and set the ``price`` ``[modes]`` of that in nats.

    ``move`` ``[2]`` is what the oscillator's phase was moved by, and the variance of its prior.
    """
    fresh, price[:] = not belief.phase_memory[0], 0.0
    belief.phase_memory[0] = _MEMORY if move[1] > 0 else max(belief.phase_memory[0] - 1, 0)
    trace.turned[t], trace.walk[t] = belief.phase_memory[0] > 0, move[1]
    deviation = math.sqrt(min(move[1], _WIDEST))
    centre = -move[0] * deviation / move[1] if move[1] > 0 else 0.0
    for mode in range(len(price) if trace.turned[t] else 0):
        _widen(error, work, modes, mode, fresh, deviation)
        price[mode] = _solve(error, work, modes, model, trace, t, mode, centre)
        _condition(error, work, modes, model, trace, t, mode)
        _narrow(error, work, mode)


@lane_function
def forget_mixed(error: PhaseError, trace: Trace, t: int) -> None:
    """A mode that has been mixed no longer has the state that its U belongs to."""
    for mode in range(trace.mixed_from.shape[1] if trace.turned[t] else 0):
        for a in range(len(error.columns) if trace.mixed_from[t, mode] >= 0 else 0):
            for group in range(len(error.widened[0])):
                flat = vectors(error.columns[a, group, mode])
                for index in range(len(flat)):
                    flat[index] = 0.0


@lane_function
def _widen(
    error: PhaseError, work: PhaseRows, modes: Modes, mode: int, fresh: bool, deviation: float
) -> None:
    turn = read(work.quarter_turn, 0) * deviation
    for a in range(len(modes.means)):
        for group in range(len(modes.dynamics)):
            widened = error.widened[a, group]
            for d in range(ORDER):
                for r in range(PHASE_COLUMNS):
                    widened[r, d] = error.columns[a, group, mode, r, d] * (0.0 if fresh else 1.0)
                widened[PHASE_COLUMNS, d] = modes.means[a, group, mode, d] * turn


@lane_function
def _factorise(error: PhaseError, work: PhaseRows, ridge: float, centre: float) -> float:
    """Set ``solved`` from the ``sums``, and clear them. Returns the log-determinant."""
    for r in range(_SIZE):
        for s in range(_SIZE):
            work.system[r, s] = sum_lanes(error.sums[r, s]) + ridge * (r == s) if s <= r else 0.0
            work.solved[r, s], error.sums[r, s] = r == s, 0.0
        work.solved[r, _SIZE] = sum_lanes(error.sums[r, _SIZE]) + centre * (r == PHASE_COLUMNS)
        error.sums[r, _SIZE] = 0.0
    log_determinant = cholesky(work.system, _SIZE)
    substitute(work.system, work.solved, _SIZE, _SIZE + 1)
    return log_determinant


@lane_function
def _solve(
    error: PhaseError,
    work: PhaseRows,
    modes: Modes,
    model: Model,
    trace: Trace,
    t: int,
    mode: int,
    centre: float,
) -> float:
    """Solve for w, whose prior is at ``centre`` for the new column, and return its price."""
    for a in range(len(modes.means)):
        for group in range(len(modes.dynamics)):
            y, widened = read(trace.observation[t, a], group * LANES), error.widened[a, group]
            total = read(model.power, group * LANES) * trace.inflation[t, a]
            total += read(trace.observation_variance[t, a], group * LANES)
            weight = where(finite(y), 2.0 / (total + modes.covariances[a, group, mode, 0, 0]), 0.0)
            innovation = where(finite(y), y - modes.means[a, group, mode, 0], 0.0)
            for r in range(_SIZE):
                matched = conj(widened[r, 0]) * weight
                error.sums[r, _SIZE] += real(matched * innovation)
                for s in range(r + 1):
                    error.sums[r, s] += real(matched * widened[s, 0])
    price = _factorise(error, work, 1.0, centre)
    for r in range(_SIZE):
        w = -centre * (r == PHASE_COLUMNS)
        for s in range(r, _SIZE):
            w += work.solved[s, r].real * work.solved[s, _SIZE].real
        price += w * w
    return 0.5 * price


@lane_function
def _condition(
    error: PhaseError, work: PhaseRows, modes: Modes, model: Model, trace: Trace, t: int, mode: int
) -> None:
    """Move the mean by U w, whiten w again, and take from U what the gains' own update will."""
    for a in range(len(modes.means)):
        for group in range(len(modes.dynamics)):
            widened, mean = error.widened[a, group], modes.means[a, group, mode]
            covariance = modes.covariances[a, group, mode]
            for d in range(ORDER):
                for r in range(_SIZE - 1, -1, -1):
                    column = widened[r, d] * work.solved[r, r].real
                    for s in range(r):
                        column = fma(widened[s, d], work.solved[r, s].real, column)
                    widened[r, d] = column
                    mean[d] = fma(column, work.solved[r, _SIZE].real, mean[d])
            noise = read(trace.observation_variance[t, a], group * LANES)
            total = read(model.power, group * LANES) * trace.inflation[t, a] + covariance[0, 0]
            present = finite(read(trace.observation[t, a], group * LANES))
            inverse = where(present, 1.0 / (total + noise), 0.0)
            for r in range(_SIZE):
                for d in range(1, ORDER):
                    widened[r, d] = fma(widened[r, 0], -covariance[0, d] * inverse, widened[r, d])
                widened[r, 0] *= where(present, noise * inverse, 1.0)
            for d in range(_COMPARED):
                weight = 1.0 / (covariance[d, d] + 1e-300)
                for r in range(_SIZE):
                    matched = conj(widened[r, d]) * weight
                    for s in range(r + 1):
                        error.sums[r, s] += real(matched * widened[s, d])


@lane_function
def _narrow(error: PhaseError, work: PhaseRows, mode: int) -> None:
    """Find the weakest direction by inverse iteration, and reflect it into the last column."""
    size = 1e-30
    for r in range(_SIZE):
        size += sum_lanes(error.sums[r, r])
    _factorise(error, work, _NEGLIGIBLE * size, 0.0)
    weakest, half = work.direction[0], work.direction[1]
    for r in range(_SIZE):
        weakest[r] = 1.0 + 0.3 * r
    for _ in range(3):
        norm = 0.0
        for r in range(_SIZE):
            half[r] = 0.0
            for s in range(r + 1):
                half[r] += work.solved[r, s].real * weakest[s] * size
        for r in range(_SIZE):
            weakest[r] = 0.0
            for s in range(r, _SIZE):
                weakest[r] += work.solved[s, r].real * half[s]
            norm += weakest[r] ** 2
        for r in range(_SIZE):
            weakest[r] /= math.sqrt(norm)
    weakest[PHASE_COLUMNS] += math.copysign(1.0, weakest[PHASE_COLUMNS])
    scale = -1 / abs(weakest[PHASE_COLUMNS])
    for a in range(len(error.widened)):
        for group in range(len(error.widened[0])):
            widened = error.widened[a, group]
            for d in range(ORDER):
                along = widened[0, d] * weakest[0]
                for r in range(1, _SIZE):
                    along = fma(widened[r, d], weakest[r], along)
                for r in range(PHASE_COLUMNS):
                    column = fma(along, scale * weakest[r], widened[r, d])
                    error.columns[a, group, mode, r, d] = column
