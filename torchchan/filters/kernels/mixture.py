"""The IMM's steps on lanes.

Means are complex blocks ``[modes, n]``, covariances ``[modes, n, n]``, and probabilities real
blocks ``[modes]``. Lanes that share their mode probabilities simply hold the same ones.
"""

from torchchan.filters.kernels.gaussian import Work
from torchchan.filters.steps import IMPOSSIBLE
from torchchan.kernels.blocks import Block
from torchchan.kernels.compiling import lane_function
from torchchan.kernels.elementary import exp, log
from torchchan.kernels.lanes import (
    Lanes,
    any_lane,
    conj,
    fma,
    maximum,
    power,
    real,
    zero,
)


@lane_function
def normalise(weights: Block) -> Lanes:
    """Turn log-weights into probabilities in place, and return the log of their former sum."""
    largest = weights[0]
    for mode in range(1, len(weights)):
        largest = maximum(largest, weights[mode])
    total = zero(largest)
    for mode in range(len(weights)):
        excess = weights[mode] - largest
        # Most entries of a banded switching matrix are 0, and so are their weights.
        weights[mode] = exp(excess) if any_lane(excess > -1000.0) else zero(excess)
        total += weights[mode]
    inverse = 1.0 / total
    for mode in range(len(weights)):
        weights[mode] *= inverse
    return largest + log(total)


@lane_function
def merge(
    mean: Block, covariance: Block, means: Block, covariances: Block, weights: Block, work: Work
) -> None:
    """Set ``mean`` and ``covariance`` to the moments of the modes mixed by ``weights``."""
    size, offset = len(mean), work.shift
    for i in range(size):
        total = means[0, i] * weights[0]
        for mode in range(1, len(weights)):
            total = fma(means[mode, i], weights[mode], total)
        mean[i] = total
        for j in range(i + 1):
            covariance[i, j] = 0.0
    for mode in range(len(weights)):
        weight = weights[mode]
        if any_lane(weight > 0.0):
            for i in range(size):
                offset[i] = means[mode, i] - mean[i]
                weighted = offset[i] * weight
                for j in range(i + 1):
                    total = fma(covariances[mode, i, j], weight, covariance[i, j])
                    covariance[i, j] = fma(weighted, conj(offset[j]), total)
    for i in range(size):
        covariance[i, i] = real(covariance[i, i])
        for j in range(i):
            covariance[j, i] = conj(covariance[i, j])


@lane_function
def merge_variance(
    mean: Block, variance: Block, means: Block, covariances: Block, weights: Block
) -> None:
    """Like ``merge``, but only the covariance's diagonal, into a real block ``[n]``."""
    for i in range(len(mean)):
        centre = means[0, i] * weights[0]
        for mode in range(1, len(weights)):
            centre = fma(means[mode, i], weights[mode], centre)
        total = zero(weights[0])
        for mode in range(len(weights)):
            spread = real(covariances[mode, i, i]) + power(means[mode, i] - centre)
            total = fma(spread, weights[mode], total)
        mean[i], variance[i] = centre, total


@lane_function
def mix(
    mixed_means: Block,
    mixed_covariances: Block,
    log_prior: Block,
    means: Block,
    covariances: Block,
    log_probability: Block,
    log_switching: Block,
    weights: Block,
    work: Work,
) -> None:
    """Set the first three blocks to the next three after a possible switch.

    ``log_switching[i, j]`` is log P(i → j), with ``IMPOSSIBLE`` for log 0. ``weights`` is scratch.
    """
    for target in range(len(weights)):
        for mode in range(len(weights)):
            weights[mode] = maximum(log_probability[mode], IMPOSSIBLE) + log_switching[mode, target]
        log_prior[target] = normalise(weights)
        merge(mixed_means[target], mixed_covariances[target], means, covariances, weights, work)


@lane_function
def reweigh(
    log_probability: Block, probability: Block, log_prior: Block, log_likelihood: Block
) -> Lanes:
    """Set the first two blocks by Bayes' rule, and return the log-evidence."""
    common = maximum(log_likelihood[0], IMPOSSIBLE)
    for mode in range(1, len(log_prior)):
        common = maximum(common, log_likelihood[mode])
    for mode in range(len(log_prior)):
        # A large common term would round the prior away.
        joint = log_prior[mode] + (maximum(log_likelihood[mode], IMPOSSIBLE) - common)
        log_probability[mode] = probability[mode] = joint
    evidence = normalise(probability)
    for mode in range(len(log_prior)):
        log_probability[mode] -= evidence
    return evidence + common
