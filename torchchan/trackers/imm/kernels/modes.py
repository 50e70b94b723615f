"""The IMM over the bank's modes, with a gain in each lane and one probability for all of them.

A mode that keeps up with the channel keeps its own state. A Jakes mode that has lost it is mixed:
it takes over the state of the likeliest one, and so is ready when the Doppler falls to its own. A
rough mode's differences say nothing about a smooth one's, so those are never mixed.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import torch

from torchchan.filters.kernels.mixture import merge_variance
from torchchan.kernels.adjacent import read, write
from torchchan.kernels.blocks import Block, Pool, complex_block, real_block, vectors
from torchchan.kernels.compiling import lane_function
from torchchan.kernels.elementary import log
from torchchan.kernels.lanes import finite, power, sum_lanes, where
from torchchan.kernels.transfer import Series, load, store
from torchchan.models.bank import JAKES_MODES, ORDER, SWITCH_RATE, bank, mixing_speeds
from torchchan.trackers.imm.kernels.differences import (
    inflate,
    mirror,
    observe,
    predict,
    take_over,
)
from torchchan.trackers.imm.state import LANES, Belief, Model, Settings, Trace

# A mode has lost the channel when too small a variance has cost it this many nats.
_LOST = 12.0
# A mode takes a sudden change at this price in nats, so that one that foresaw it is far ahead.
INFLATION_PRICE = 15.0
# A log's packets fit no mode well, so none gives a mode more nats than this over the likeliest.
LOG_LEAD = 3.0


class Rows(NamedTuple):
    """A model and a belief as ``load`` takes them, with a row for each gain.

    Attributes:
        dynamics: As ``differences.predict`` takes them, at unit power.
        stationary: The modes' covariances at unit power.
        mean: The belief's own memory.
        covariance: Likewise.
        turn: exp(j shift), ``[padded rank]``.
        speeds: ``bank.mixing_speeds``.
        scratch: ``[5, modes]``: the probabilities, the price of each mode's turn of the phase,
            then work space.
    """

    dynamics: Series
    stationary: Series
    mean: Series
    covariance: Series
    turn: np.ndarray
    speeds: np.ndarray
    scratch: np.ndarray

    @classmethod
    def of(cls, model: Model, belief: Belief) -> "Rows":
        """Views of them."""
        rows, modes = np.arange(math.prod(belief.mean.shape[:2])), len(model.prior)
        return cls._make(
            [
                *(Series(table, model.level) for table in tables()),
                Series(belief.mean.view(float).reshape(len(rows), 1, modes, 2 * ORDER), rows),
                Series(belief.covariance.reshape(len(rows), 1, modes, ORDER**2), rows),
                np.exp(1j * model.shift),
                mixing_speeds().numpy(),
                np.zeros((5, modes)),
            ]
        )


@cache
def tables() -> tuple[np.ndarray, ...]:
    """The bank's dynamics and stationary covariances, each ``[levels, modes, 1, numbers]``."""
    transition, noise, stationary = bank().models
    parts = torch.cat([transition[..., -1, :], noise[..., -1, -1:]], -1), stationary.flatten(2)
    return tuple(part[:, :, None].contiguous().numpy() for part in parts)


class Modes(NamedTuple):
    """The bank in vector lanes; a group is as many gains as there are lanes.

    Attributes:
        means: ``[antennas, groups, modes, 6]``.
        covariances: ``[antennas, groups, modes, 6, 6]``.
        dynamics: ``[groups, modes, 7]``.
        stationary: At unit power, ``[groups, modes, 6, 6]``; 0 until a pass needs it.
        weights: Scratch, as are the last two.
    """

    means: Block
    covariances: Block
    dynamics: Block
    stationary: Block
    weights: Block
    mean: Block
    variance: Block


@lane_function
def load_modes(pool: Pool, rows: Rows, model: Model, antennas: int) -> Modes:
    """Move the bank into lanes."""
    groups, count = len(model.power) // LANES, len(model.prior)
    modes = Modes(
        complex_block(pool, (antennas, groups, count, ORDER)),
        real_block(pool, (antennas, groups, count, ORDER, ORDER)),
        real_block(pool, (groups, count, ORDER + 1)),
        real_block(pool, (groups, count, ORDER, ORDER)),
        real_block(pool, count),
        complex_block(pool, 1),
        real_block(pool, 1),
    )
    once = np.intp(0), np.intp(1)
    for group in range(groups):
        load(vectors(modes.dynamics[group]), rows.dynamics, group * LANES, once[0], count)
        for mode in range(count):
            modes.dynamics[group, mode, ORDER] *= read(model.power, group * LANES)
        for a in range(antennas):
            row = (a * groups + group) * LANES
            load(vectors(modes.means[a, group]), rows.mean, row, *once)
            load(vectors(modes.covariances[a, group]), rows.covariance, row, *once)
    return modes


@lane_function
def _need_stationary(modes: Modes, rows: Rows) -> None:
    for group in range(len(modes.dynamics)):
        if sum_lanes(modes.stationary[group, 0, 0, 0]):
            return
        place = group * LANES, np.intp(0), len(modes.weights)
        load(vectors(modes.stationary[group]), rows.stationary, *place)


@lane_function
def store_modes(modes: Modes, rows: Rows) -> None:
    """Move it back into the belief."""
    groups, once = len(modes.dynamics), (np.intp(0), np.intp(1))
    for a in range(len(modes.means)):
        for group in range(groups):
            for mode in range(len(modes.weights)):
                mirror(modes.covariances[a, group, mode])
            row = (a * groups + group) * LANES
            store(vectors(modes.means[a, group]), rows.mean, row, *once)
            store(vectors(modes.covariances[a, group]), rows.covariance, row, *once)


@lane_function
def merge_modes(modes: Modes, rows: Rows, gain: np.ndarray, variance: np.ndarray) -> None:
    """Set ``gain`` and ``variance`` ``[antennas, padded rank]`` to the moments over all modes."""
    probability = rows.scratch[0]
    for mode in range(len(probability)):
        modes.weights[mode] = probability[mode]
    for a in range(len(gain)):
        for group in range(len(modes.dynamics)):
            own = modes.means[a, group], modes.covariances[a, group]
            merge_variance(modes.mean, modes.variance, *own, modes.weights)
            write(gain[a], group * LANES, modes.mean[0])
            write(variance[a], group * LANES, modes.variance[0])


@lane_function
def predict_modes(modes: Modes, rows: Rows, belief: Belief, trace: Trace, t: int) -> None:
    """Advance every mode to symbol ``t``, and trace the prediction as its estimate so far."""
    for a in range(len(modes.means)):
        for group in range(len(modes.dynamics)):
            turn = read(rows.turn, group * LANES)
            for mode in range(len(modes.weights)):
                own = modes.means[a, group, mode], modes.covariances[a, group, mode]
                predict(*own, modes.dynamics[group, mode], turn)
    merge_modes(modes, rows, trace.predicted_gain[t], trace.predicted_gain_variance[t])
    for a in range(len(modes.means)):
        for i in range(trace.gain.shape[2]):
            trace.gain[t, a, i] = trace.predicted_gain[t, a, i]
            trace.gain_variance[t, a, i] = trace.predicted_gain_variance[t, a, i]
    for mode in range(len(modes.weights)):
        trace.log_probability[t, mode] = belief.log_probability[mode]


@lane_function
def _weigh(
    modes: Modes,
    model: Model,
    trace: Trace,
    t: int,
    share: float,
    evidence: np.ndarray,
    spread: np.ndarray,
) -> None:
    """Set each mode's log-likelihood of the observations, and the sum of its log variances.

    The modes take this ``share`` of the symbol's inflation.
    """
    evidence[:], spread[:] = 0.0, 0.0
    for a in range(len(modes.means)):
        for group in range(len(modes.dynamics)):
            y = read(trace.observation[t, a], group * LANES)
            added = read(model.power, group * LANES) * (share * trace.inflation[t, a])
            added += read(trace.observation_variance[t, a], group * LANES)
            for mode in range(len(evidence)):
                total = modes.covariances[a, group, mode, 0, 0] + added
                size = where(finite(y), log(total), 0.0)
                error = where(finite(y), power(y - modes.means[a, group, mode, 0]) / total, 0.0)
                evidence[mode] -= sum_lanes(size + error)
                spread[mode] += sum_lanes(size)


@lane_function
def update_modes(
    modes: Modes, rows: Rows, model: Model, belief: Belief, trace: Trace, t: int, settings: Settings
) -> None:
    """Condition the modes on symbol ``t``'s observations, weigh them, and mix those lost."""
    probability, evidence, inflated = rows.scratch[0], rows.scratch[2], rows.scratch[3]
    count, spread, changed = len(probability), rows.scratch[4], False
    for a in range(len(modes.means)):
        changed |= trace.inflation[t, a] > 0
    if changed:
        _need_stationary(modes, rows)
        _weigh(modes, model, trace, t, 1.0, inflated, spread)
    _weigh(modes, model, trace, t, 0.0, evidence, spread)
    leader, log_probability, total = 0, trace.log_probability[t], 0.0
    for mode in range(count):
        if changed and inflated[mode] - INFLATION_PRICE > evidence[mode]:
            evidence[mode], trace.inflated[t, mode] = inflated[mode] - INFLATION_PRICE, True
        evidence[mode] -= rows.scratch[1, mode]
        leader = mode if log_probability[mode] > log_probability[leader] else leader
    most = evidence[leader] + (LOG_LEAD if settings.align else math.inf)
    for mode in range(count):
        log_probability[mode] += min(evidence[mode], most)
    for mode in range(count):
        leader = mode if log_probability[mode] > log_probability[leader] else leader
    for mode in range(count):
        probability[mode] = math.exp(log_probability[mode] - log_probability[leader])
        total += probability[mode]
    log_total = log_probability[leader] + math.log(total)
    for mode in range(count):
        probability[mode] /= total
        log_probability[mode] -= log_total

    for a in range(len(modes.means)):
        for group in range(len(modes.dynamics)):
            y = read(trace.observation[t, a], group * LANES)
            noise = read(trace.observation_variance[t, a], group * LANES)
            added = read(model.power, group * LANES) * trace.inflation[t, a]
            for mode in range(count):
                covariance = modes.covariances[a, group, mode]
                if trace.inflated[t, mode]:
                    inflate(covariance, modes.stationary[group, mode], added)
                observe(modes.means[a, group, mode], covariance, y, noise)
    merge_modes(modes, rows, trace.gain[t], trace.gain_variance[t])

    for mode in range(count):
        probability[mode] += SWITCH_RATE * (model.prior[mode] - probability[mode])
        belief.log_probability[mode] = math.log(probability[mode])
        deficit = max(belief.deficit[mode] + evidence[leader] - evidence[mode] - 0.5, 0.0)
        belief.deficit[mode] = deficit if spread[mode] < spread[leader] else 0.0
        lost = belief.deficit[mode] > _LOST and max(mode, leader) < JAKES_MODES
        if lost and settings.on.mixing:
            belief.deficit[mode], trace.mixed_from[t, mode] = 0.0, leader
            _need_stationary(modes, rows)
            _mix(modes, model, mode, leader, rows.speeds[mode, leader])


@lane_function
def _mix(modes: Modes, model: Model, mode: int, leader: int, speed: np.ndarray) -> None:
    for a in range(len(modes.means)):
        for group in range(len(modes.dynamics)):
            own = modes.means[a, group, mode], modes.covariances[a, group, mode]
            source = modes.means[a, group, leader], modes.covariances[a, group, leader]
            powers = read(model.power, group * LANES)
            take_over(*own, source, modes.stationary[group, mode], powers, speed)
