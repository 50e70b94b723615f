"""Lane arithmetic and transfers against NumPy."""

import numpy as np
import pytest

from torchchan.kernels.blocks import lane_count, new_pool, real_block, release
from torchchan.kernels.compiling import kernel
from torchchan.kernels.elementary import exp, log
from torchchan.kernels.lanes import sum_lanes
from torchchan.kernels.transfer import Series, load, store


@kernel
def apply(source, target, begin, end, logarithm):
    pool = new_pool(source.values)
    block, total = real_block(pool, (end - begin) * source.values.shape[3]), 0.0
    for first in range(0, len(source.rows), lane_count(pool)):
        load(block, source, first, begin, end)
        total += sum_lanes(block[0])
        for i in range(len(block)):
            block[i] = log(block[i]) if logarithm else exp(block[i])
        store(block, target, first, begin, end)
    release(pool)
    return total


@pytest.fixture(params=[np.float32, np.float64])
def real(request):
    return request.param


def test_log_and_exp_are_accurate_over_their_range(real):
    limits, rows = np.finfo(real), np.arange(32)
    powers = np.linspace(np.log(limits.tiny) + 2, np.log(limits.max) - 9, 32 * 999, dtype=real)
    powers = powers.reshape(32, 1, 1, -1)
    for logarithm, values in ((False, powers), (True, np.exp(powers))):
        found = np.empty_like(values)
        total = apply(Series(values, rows), Series(found, rows), 0, 1, logarithm)
        expected = (np.log if logarithm else np.exp)(values.astype(np.longdouble))
        np.testing.assert_allclose(found, expected, rtol=4 * limits.eps)
        assert total == pytest.approx(values[..., 0].sum(dtype=float), rel=1e-5)


def test_exp_underflows_to_zero_and_nan_stays(real):
    values, rows = np.array([[[[-1e30, -np.inf, np.nan, 0]]]], real), np.arange(1)
    found = np.empty_like(values)
    apply(Series(values, rows), Series(found, rows), 0, 1, False)
    np.testing.assert_array_equal(found.ravel(), [0, 0, np.nan, 1])


@pytest.mark.parametrize("numbers", [1, 3, 8, 16, 21])
def test_transfers_touch_only_their_steps(real, numbers):
    values = np.random.default_rng(0).normal(size=(19, 5, 1, numbers)).astype(real)
    found, expected, rows = np.zeros_like(values), np.zeros_like(values), np.arange(19)
    apply(Series(values, rows[::-1].copy()), Series(found, rows), 1, 4, False)
    expected[:, 1:4] = np.exp(values[::-1, 1:4])
    np.testing.assert_allclose(found, expected, rtol=1e-6)
