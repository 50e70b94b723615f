"""Cuts a sequence of squared residuals into runs that each have one noise variance."""

import math

import numpy as np

from torchchan.kernels.compiling import kernel, lane_function
from torchchan.statistics.ranks import lower_quantile

# The Viterbi search knows this many variances, from the lowest to the highest that it meets.
LADDER = 16


@kernel
def segment(
    energy: np.ndarray,
    count: np.ndarray,
    floor: np.ndarray,
    lowest: float,
    entry: float,
    penalty: float,
    variance: np.ndarray,
    path: np.ndarray,
) -> float:
    """Set ``variance`` to the likeliest runs, and return the nats that they cost.

    Args:
        energy: Entry k is the sum of ``count[k]`` squared complex Gaussians, each of variance
            ``variance[k] + floor[k]``. All of these are ``[length]``.
        count: May be 0.
        floor: The part of each variance that is known.
        lowest: The least variance; above 0.
        entry: The price of starting at a variance above ``lowest``.
        penalty: The price of each change.
        variance: The result. A run above ``lowest`` gets its own mean.
        path: Work space, ``[length + 1, LADDER]``.
    """
    length, highest = len(energy), lowest
    for k in range(length):
        highest = max(highest, energy[k] / count[k] if count[k] > 0 else 0.0)
    ratio = max((highest / lowest) ** (1 / (LADDER - 1)), 1.5)
    for rung in range(LADDER):
        path[0, rung] = entry if rung else 0.0
    for k in range(length):
        switched, level = path[k, _best(path[k])] + penalty, lowest
        for rung in range(LADDER):
            total = level + floor[k]
            cost = count[k] * math.log(total) + energy[k] / total
            path[k + 1, rung] = min(path[k, rung], switched) + cost
            level *= ratio

    rung, end, price = _best(path[length]), length, 0.0
    total = number = 0.0
    for k in range(length - 1, -1, -1):
        # Entries that are mostly floor say little about the rest.
        weight = (1 + floor[k] / (lowest * ratio**rung)) ** -2
        total += weight * (energy[k] - count[k] * floor[k])
        number += weight * count[k]
        before = _best(path[k])
        if k and path[k, rung] <= path[k, before] + penalty:
            continue
        for inside in range(k, end):
            variance[inside] = max(total / number, lowest) if rung and number else lowest
        price += penalty if k else entry if rung else 0.0
        rung, end, total, number = before, k, 0.0, 0.0
    return price


@lane_function
def _best(costs: np.ndarray) -> int:
    best = 0
    for rung in range(1, LADDER):
        best = rung if costs[rung] < costs[best] else best
    return best


def levels(energy: np.ndarray, count: np.ndarray, penalty: float) -> np.ndarray:
    """The variance of each entry of ``segment``'s ``energy`` ``[length]``, on any scale."""
    means = energy[count > 0] / count[count > 0]
    variance = np.ones(len(energy))
    if len(means) and means.max() > 0:
        lowest = 0.05 * lower_quantile(means[means > 0], 0.1)
        work = np.empty((len(energy) + 1, LADDER))
        segment(energy, count, 0 * variance, lowest, 0.0, penalty, variance, work)
    return variance
