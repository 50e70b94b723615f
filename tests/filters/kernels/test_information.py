"""Many observations of few states, which the kernel takes through the normal equations."""

import math

import pytest
import torch
from torch.testing import assert_close

from torchchan.filters import Gaussian, KalmanFilter
from torchchan.filters.kernels.information import pays


@pytest.mark.parametrize(("size", "entries"), [(5, 38), (8, 24), (9, 33)])
def test_kernel_equals_pytorch(draw, dtype, tolerance, tensors, kind, size, entries):
    assert pays.py_func(size, entries)
    case = draw(dtype, (19,), steps=20, size=size, entries=entries)
    case.y[:, 3] = case.y[2] = case.y[:, 5, 4:] = math.nan
    case.H[case.y.isnan()] = math.nan
    assert_close(tensors(case.run(kind)), tensors(case.run(kind, "torch")), **tolerance)


def hard_problems():
    """A batch that is easy, then hard in each of the ways that spoil the normal equations."""
    generator = torch.Generator().manual_seed(0)
    H = torch.randn(6, 4, 40, 6, dtype=torch.complex64, generator=generator)
    noise, prior = torch.full((6, 4, 40), 1e-2), torch.eye(6, dtype=H.dtype).repeat(6, 1, 1)
    H[1, ..., 1], noise[1] = H[1, ..., 0] + 1e-3 * H[1, ..., 1], 1e-6
    noise[2, :, 7] = 1e-8
    noise[3, :, 7] = 0
    H[4, ..., 2], prior[4] = H[4, ..., 3], 1e3 * prior[4]
    prior[5, :2, :2], noise[5] = torch.tensor([[1e-6, 5e-4], [5e-4, 1]]), 1e-6
    state = torch.linalg.cholesky(prior) @ torch.randn(6, 6, 1, dtype=H.dtype, generator=generator)
    errors = torch.randn(noise.shape, dtype=H.dtype, generator=generator)
    return (H @ state[:, None])[..., 0] + noise.sqrt() * errors, H, noise, prior


def run(y, H, noise, prior, **options):
    still = KalmanFilter(torch.eye(6), torch.zeros(6, 6))
    return still(y, H, noise, Gaussian(torch.zeros(6), prior), **options)


def test_hard_problems_keep_their_accuracy_in_single_precision():
    y, *model = hard_problems()
    found, exact = run(y, *model), run(y.to(torch.complex128), *model, backend="torch")
    assert_close(found.variance.double(), exact.variance, rtol=2e-3, atol=0)
    assert ((found.mean - exact.mean).abs() < 0.05 * exact.variance.sqrt()).all()
    assert_close(found.log_likelihood.double(), exact.log_likelihood, rtol=0, atol=0.05)


def test_a_hard_item_changes_no_bit_of_an_easy_one():
    problems = hard_problems()
    together, alone = run(*problems), run(*(part[0] for part in problems))
    assert torch.equal(together.mean[0], alone.mean)
    assert torch.equal(together.log_likelihood[0], alone.log_likelihood)
