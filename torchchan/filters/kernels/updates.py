"""A Kalman update that keeps its gains, for the adjoint and for other items to use."""

from typing import NamedTuple

from torchchan.filters.kernels.gaussian import Work, factor, noise_at, observe
from torchchan.kernels.blocks import Block, Pool, complex_block, real_block
from torchchan.kernels.compiling import inlined, lane_function


class Updates(NamedTuple):
    """Each observation's Kalman gain ``[m, n]``, innovation ``[m]`` and its variance ``[m]``."""

    gains: Block
    innovations: Block
    totals: Block


@inlined
def new_updates(pool: Pool, size: int, entries: int) -> Updates:
    """Room for ``entries`` observations of a state of ``size``."""
    gains = complex_block(pool, (entries, size))
    return Updates(gains, complex_block(pool, entries), real_block(pool, entries))


@lane_function
def record_updates(
    updates: Updates, mean: Block, covariance: Block, y: Block, H: Block, noise: Block, work: Work
) -> None:
    """Go through ``condition``, but leave the new covariance as its factors in ``work``."""
    factor(covariance, work)
    for entry in range(len(y)):
        innovation, total = observe(mean, y[entry], H[entry], noise_at(noise, entry), work)
        updates.innovations[entry], updates.totals[entry], inverse = innovation, total, 1.0 / total
        for i in range(len(mean)):
            updates.gains[entry, i] = work.vector[i] * inverse
