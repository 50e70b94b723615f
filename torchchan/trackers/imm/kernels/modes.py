"""The bank of modes of one antenna, with a gain in each lane.

Means are blocks ``[groups, modes, 6]`` and covariances ``[groups, modes, 6, 6]``; an item uses the
first ``groups`` of them.
"""

from typing import NamedTuple

import numpy as np

from torchchan.filters.kernels.mixture import merge_variance
from torchchan.kernels.adjacent import read, write
from torchchan.kernels.blocks import Block, Pool, complex_block, real_block
from torchchan.kernels.compiling import lane_function
from torchchan.kernels.elementary import log
from torchchan.kernels.lanes import Lanes, finite, power, sum_lanes, where
from torchchan.models.bank import ORDER
from torchchan.trackers.imm.kernels.differences import mix, observe, predict
from torchchan.trackers.imm.model import LANES


class Scratch(NamedTuple):
    """Work space."""

    weights: Block
    mean: Block
    variance: Block
    means: Block
    covariance: Block


@lane_function
def new_scratch(pool: Pool, modes: int) -> Scratch:
    """Work space for a bank of ``modes``."""
    return Scratch(
        real_block(pool, modes),
        complex_block(pool, 1),
        real_block(pool, 1),
        complex_block(pool, (3, ORDER)),
        real_block(pool, (ORDER, ORDER)),
    )


@lane_function
def predict_modes(
    means: Block, covariances: Block, models: Block, groups: int, turn: Lanes
) -> None:
    """Advance every mode one symbol."""
    for group in range(groups):
        for mode in range(len(means[group])):
            predict(means[group, mode], covariances[group, mode], models[group, mode], turn)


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
    """Set ``gain`` and ``variance`` ``[rank]`` to the moments over all modes."""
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
            total = covariances[group, mode, 0, 0] + variance
            surprise = log(total) + power(y - means[group, mode, 0]) / total
            evidence[mode] -= sum_lanes(where(finite(y), surprise, 0.0))


@lane_function
def condition_modes(
    means: Block, covariances: Block, groups: int, observation: np.ndarray, noise: np.ndarray
) -> None:
    """Update every mode with ``observation`` ``[rank]``."""
    for group in range(groups):
        y, variance = read(observation, group * LANES), read(noise, group * LANES)
        for mode in range(len(means[group])):
            observe(means[group, mode], covariances[group, mode], y, variance)


@lane_function
def mix_modes(
    means: Block, covariances: Block, groups: int, origins: np.ndarray, scratch: Scratch
) -> None:
    """Mix every mode with its neighbours, by the ``origins`` that ``differences.mix`` takes."""
    for group in range(groups):
        mix(means[group], covariances[group], origins, scratch.means, scratch.covariance)
