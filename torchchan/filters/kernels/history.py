"""A bank's belief as one row of real numbers, which the filter keeps for its adjoint at each step.

Each mode has its log-probability, then for each state its mean and its row of the covariance as far
as the diagonal.
"""

from torchchan.kernels.blocks import Block, vectors
from torchchan.kernels.compiling import lane_function
from torchchan.kernels.lanes import conj


def packed_length(modes: int, size: int) -> int:
    """The numbers in one belief."""
    return modes * (size + 1) ** 2


@lane_function
def pack_belief(row: Block, means: Block, covariances: Block, log_probability: Block) -> None:
    """Fill the real block ``row``."""
    at = 0
    for mode in range(len(means)):
        row[at], mean = log_probability[mode], vectors(means[mode])
        at += 1
        for i in range(len(means[mode])):
            row[at], row[at + 1] = mean[2 * i], mean[2 * i + 1]
            parts = vectors(covariances[mode, i])
            for k in range(2 * i + 1):
                row[at + 2 + k] = parts[k]
            at += 2 * i + 3


@lane_function
def unpack_belief(means: Block, covariances: Block, log_probability: Block, row: Block) -> None:
    """The reverse of ``pack_belief``. The imaginary parts of the variances must be 0 already."""
    at = 0
    for mode in range(len(means)):
        log_probability[mode], mean = row[at], vectors(means[mode])
        at += 1
        for i in range(len(means[mode])):
            mean[2 * i], mean[2 * i + 1] = row[at], row[at + 1]
            parts = vectors(covariances[mode, i])
            for k in range(2 * i + 1):
                parts[k] = row[at + 2 + k]
            for j in range(i):
                covariances[mode, j, i] = conj(covariances[mode, i, j])
            at += 2 * i + 3
