"""The bank of modes of one antenna, with a gain in each lane."""

from typing import NamedTuple

import numpy as np

from torchchan.filters.kernels.adjacent import read, write
from torchchan.filters.kernels.blocks import Block, Pool, complex_block, real_block, vectors
from torchchan.filters.kernels.compiling import lane_function
from torchchan.filters.kernels.elementary import log
from torchchan.filters.kernels.gaussian import (
    Work,
    compose,
    copy,
    factor,
    new_real_work,
    observe,
    predict,
)
from torchchan.filters.kernels.lanes import Lanes, finite, power, real, sum_lanes, where
from torchchan.filters.kernels.mixture import merge, merge_variance
from torchchan.priors.bank import ORDER
from torchchan.trackers.imm.model import LANES


class Scratch(NamedTuple):
    """Work space. The ``near`` blocks hold a mode and its two neighbours."""

    work: Work
    first_state: Block
    weights: Block
    mean: Block
    variance: Block
    near_means: Block
    near_covariances: Block
    near_weights: Block


@lane_function
def new_scratch(pool: Pool, modes: int) -> Scratch:
    """Work space for a bank of ``modes``."""
    first_state = real_block(pool, ORDER)
    first_state[0] = 1.0
    return Scratch(
        new_real_work(pool, ORDER),
        first_state,
        real_block(pool, modes),
        complex_block(pool, 1),
        real_block(pool, 1),
        complex_block(pool, (3, ORDER)),
        real_block(pool, (3, ORDER, ORDER)),
        real_block(pool, 3),
    )


@lane_function
def predict_modes(
    means: Block,
    covariances: Block,
    transitions: Block,
    process_noises: Block,
    groups: int,
    turn: Lanes,
    scratch: Scratch,
) -> None:
    """Advance every mode one symbol, and ``turn`` its mean by the spectrum's shift."""
    work = scratch.work
    for group in range(groups):
        for mode in range(len(scratch.weights)):
            x, P = means[group, mode], covariances[group, mode]
            F = transitions[group, mode]
            predict(x, P, F, process_noises[group, mode], work)
            for i in range(ORDER):
                x[i] *= turn


@lane_function
def merge_values(
    means: Block,
    covariances: Block,
    groups: int,
    probability: np.ndarray,
    gain: np.ndarray,
    variance: np.ndarray,
    scratch: Scratch,
) -> None:
    """Set ``gain`` and ``variance`` ``[rank]`` from modes ``[groups, modes, ...]``."""
    for mode in range(len(probability)):
        scratch.weights[mode] = probability[mode]
    for group in range(groups):
        merge_variance(
            scratch.mean, scratch.variance, means[group], covariances[group], scratch.weights
        )
        write(gain, group * LANES, scratch.mean[0])
        write(variance, group * LANES, scratch.variance[0])


@lane_function
def add_evidence(
    means: Block,
    covariances: Block,
    groups: int,
    observation: np.ndarray,
    noise: np.ndarray,
    evidence: np.ndarray,
) -> None:
    """Add each mode's log-likelihood of ``observation`` ``[rank]`` to ``evidence`` ``[modes]``."""
    for group in range(groups):
        y, variance = read(observation, group * LANES), read(noise, group * LANES)
        for mode in range(len(evidence)):
            total = real(covariances[group, mode, 0, 0]) + variance
            surprise = log(total) + power(y - means[group, mode, 0]) / total
            evidence[mode] -= sum_lanes(where(finite(y), surprise, 0.0))


@lane_function
def forget(means: Block, covariances: Block, stationary: Block, groups: int, mode: int) -> None:
    """Put one mode back to its prior."""
    for group in range(groups):
        for i in range(ORDER):
            means[group, mode, i] = 0.0
            copy(covariances[group, mode, i], stationary[group, mode, i])


@lane_function
def condition_modes(
    means: Block,
    covariances: Block,
    groups: int,
    observation: np.ndarray,
    noise: np.ndarray,
    scratch: Scratch,
) -> None:
    """Update every mode with ``observation`` ``[rank]``."""
    work = scratch.work
    for group in range(groups):
        y, variance = read(observation, group * LANES), read(noise, group * LANES)
        for mode in range(len(scratch.weights)):
            x, P = means[group, mode], covariances[group, mode]
            factor(P, work)
            observe(x, y, scratch.first_state, variance, work)
            compose(P, work)


@lane_function
def mix_neighbours(means: Block, covariances: Block, origins: np.ndarray, scratch: Scratch) -> None:
    """Mix one group's modes in place.

    ``origins[mode]`` has the weights of the mode below, the mode itself and the mode above.
    """
    modes, work, weights = len(origins), scratch.work, scratch.near_weights
    near_means = scratch.near_means
    near_covariances = scratch.near_covariances
    for mode in range(-1, modes):
        # A ring of three keeps each mode as it was until both its neighbours have had it.
        above = min(mode + 1, modes - 1)
        copy(near_means[(mode + 1) % 3], means[above])
        copy(vectors(near_covariances[(mode + 1) % 3]), vectors(covariances[above]))
        if mode >= 0:
            for place in range(3):
                weights[(mode + place + 2) % 3] = origins[mode, place]
            x, P = means[mode], covariances[mode]
            merge(x, P, near_means, near_covariances, weights, work)
