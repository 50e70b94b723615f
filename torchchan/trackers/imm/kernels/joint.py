"""One antenna's pilots in one symbol, solved for all gains at once."""

import math
from typing import NamedTuple

import numpy as np

from torchchan.kernels.compiling import inlined, lane_function
from torchchan.statistics.statistics import LEAST_NOISE
from torchchan.trackers.imm.sweep import IMPULSE, NOISE_EVIDENCE, UNSEEN


class Joint(NamedTuple):
    """The normal equations of each antenna, and scratch space.

    Attributes:
        gram: ``[antennas, rank, rank]``; only the lower triangle is kept.
        matched: ``[antennas, rank]``.
        coupled: Whether ``gram`` has more than a diagonal, ``[antennas]``.
        factor: ``[rank, rank]``.
        move: The result of ``_solve``, ``[rank]``.
        remains: The result of ``_solve``, ``[rank]``.
        deviation: ``[rank]``.
        zeros: ``[rank]``.
    """

    gram: np.ndarray
    matched: np.ndarray
    coupled: np.ndarray
    factor: np.ndarray
    move: np.ndarray
    remains: np.ndarray
    deviation: np.ndarray
    zeros: np.ndarray


@inlined
def _power(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@lane_function
def gather(
    joint: Joint,
    antenna: int,
    rank: int,
    basis: np.ndarray,
    pattern: np.ndarray,
    value: np.ndarray,
    weight: np.ndarray,
) -> int:
    """Set up an antenna's normal equations and return its number of pilots.

    Weights in proportion to the ``pattern`` that ``basis`` was made for leave the gains uncoupled.
    """
    gram, matched = joint.gram[antenna], joint.matched[antenna]
    pilots, total, usual = 0, 0.0, 0.0
    for tone in range(len(weight)):
        pilots, total, usual = (
            pilots + (weight[tone] > 0),
            total + weight[tone],
            usual + pattern[tone],
        )
    share, coupled = total / usual, False
    for tone in range(len(weight)):
        coupled |= abs(weight[tone] - share * pattern[tone]) > 1e-12 * weight[tone]
    joint.coupled[antenna] = coupled
    for i in range(rank):
        matched[i] = 0
        for j in range(i if coupled else 0):
            gram[i, j] = 0
        gram[i, i] = 0 if coupled else share
    for tone in range(len(weight)):
        if weight[tone] > 0:
            for i in range(rank):
                weighted = basis[tone, i].conjugate() * weight[tone]
                matched[i] += weighted * value[tone]
                for j in range(i + 1 if coupled else 0):
                    gram[i, j] += weighted * basis[tone, j]
    return pilots


@lane_function
def _solve(
    joint: Joint, antenna: int, rank: int, noise: float, mean: np.ndarray, variance: np.ndarray
) -> None:
    gram, matched = joint.gram[antenna], joint.matched[antenna]
    factor, move, remains, deviation = joint.factor, joint.move, joint.remains, joint.deviation
    if not joint.coupled[antenna]:
        for i in range(rank):
            remains[i] = 1 / (1 + gram[i, i].real * variance[i] / noise)
            move[i] = (matched[i] - gram[i, i] * mean[i]) * (remains[i] * variance[i] / noise)
        return
    for i in range(rank):
        deviation[i], move[i] = math.sqrt(variance[i] / noise), matched[i] - gram[i, i] * mean[i]
        for j in range(i):
            move[i] -= gram[i, j] * mean[j]
            move[j] -= gram[i, j].conjugate() * mean[i]
    # Cholesky's factor L goes below the diagonal and its inverse's transpose on and above it.
    for i in range(rank):
        pivot = 1 + gram[i, i].real * deviation[i] ** 2
        pull = move[i] * deviation[i]
        for j in range(i):
            total = gram[i, j] * (deviation[i] * deviation[j])
            for k in range(j):
                total -= factor[i, k] * factor[j, k].conjugate()
            factor[i, j] = total * factor[j, j].real
            pivot -= _power(factor[i, j])
            pull -= factor[i, j] * move[j]
        inverse = 1 / math.sqrt(max(pivot, 1.0))
        factor[i, i], move[i] = inverse, pull * inverse
        for j in range(i):
            total = 0j
            for k in range(j, i):
                total -= factor[i, k] * factor[j, k]
            factor[j, i] = total * inverse
    for j in range(rank):
        total, remains[j] = 0j, 0.0
        for i in range(j, rank):
            total += factor[j, i].conjugate() * move[i]
            remains[j] += _power(factor[j, i])
        move[j] = total * deviation[j]


@lane_function
def observe_gains(
    joint: Joint,
    antenna: int,
    rank: int,
    noise: float,
    mean: np.ndarray,
    variance: np.ndarray,
    observation: np.ndarray,
    observation_variance: np.ndarray,
) -> None:
    """Set the last two arguments as ``sweep._observe`` does."""
    _solve(joint, antenna, rank, noise, mean, variance)
    for i in range(rank):
        removed = max(1 - joint.remains[i], UNSEEN)
        observation[i] = mean[i] + joint.move[i] * (1 / removed) if removed > UNSEEN else math.nan
        observation_variance[i] = variance[i] * joint.remains[i] / removed


@lane_function
def symbol_noise(
    joint: Joint,
    antenna: int,
    rank: int,
    pilots: int,
    usual: float,
    basis: np.ndarray,
    power: np.ndarray,
    value: np.ndarray,
    weight: np.ndarray,
) -> float:
    """As ``sweep._symbol_noise``."""
    _solve(joint, antenna, rank, usual, joint.zeros, power)
    freedom, expected, residual, energy = float(pilots), pilots * usual, 0.0, 0.0
    for i in range(rank):
        freedom -= 1 - joint.remains[i]
        expected += joint.gram[antenna, i, i].real * power[i]
    for tone in range(len(weight)):
        if weight[tone] > 0:
            error = value[tone]
            for i in range(rank):
                error -= basis[tone, i] * joint.move[i]
            residual += weight[tone] * _power(error)
            energy += weight[tone] * _power(value[tone])
    if energy > IMPULSE * expected:
        return energy / pilots
    ratio = max(residual / max(freedom, 0.5), LEAST_NOISE * expected / pilots) / usual
    differs = freedom > 0.5 and freedom * (ratio - 1 - math.log(ratio)) > NOISE_EVIDENCE
    return ratio * usual if differs else usual
