"""The core's peak arithmetic rate, measured with the kernel's own vectors."""

import numpy as np

from benchmarks.measuring import timed
from torchchan.kernels.blocks import complex_block, new_pool, release
from torchchan.kernels.compiling import kernel
from torchchan.kernels.lanes import fma, power, sum_lanes


@kernel
def _spin(seed: np.ndarray, rounds: int) -> float:
    """Twelve independent chains of multiply-adds, enough to hide their latency."""
    pool = new_pool(seed)
    block = complex_block(pool, len(seed))
    for index in range(len(seed)):
        block[index] = seed[index]
    a, b, c, d, e, f, z = block[0], block[1], block[2], block[3], block[4], block[5], block[6]
    for _ in range(rounds):
        a, b, c = fma(z, z, a), fma(z, z, b), fma(z, z, c)
        d, e, f = fma(z, z, d), fma(z, z, e), fma(z, z, f)
    release(pool)
    return sum_lanes(power(a + b + c + d + e + f))


def peak_flops() -> float:
    """float32 operations a second; a complex multiply-add is 8 in each of 16 lanes."""
    rounds, seed = 2_000_000, np.ones(7, np.float32)
    return rounds * 6 * 8 * 16 / timed(lambda: _spin(seed, rounds), 0.3).seconds
