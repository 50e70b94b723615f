import math

import numpy as np
import pytest
import torch

from torchchan.channels import AutoregressiveChannel
from torchchan.filters import DualHInfinityFilter, DualKalmanFilter, Gaussian
from torchchan.filters.dual import bounded_update

TRUTH = [-0.975, 0.95]
KINDS = {
    "kalman": lambda **options: DualKalmanFilter(2, **options),
    "hinf": lambda **options: DualHInfinityFilter(2, 0.1, **options),
}


def observed(runs, steps, signals=1, entries=1, noise=0.01):
    generator = torch.Generator().manual_seed(3)
    channel = AutoregressiveChannel([1.0] * signals, coefficients=TRUTH)
    s = channel.draw([runs], steps, generator).values
    H = torch.randn(steps, entries, signals, generator=generator, dtype=s.dtype)
    H = H if entries > 1 else torch.ones_like(H)
    v = torch.randn(runs, steps, entries, generator=generator, dtype=s.dtype)
    return s, (H @ s[..., None])[..., 0] + noise**0.5 * v, H


@pytest.mark.parametrize("kind", KINDS)
def test_it_learns_coefficients_and_both_variances(kind):
    s, y, H = observed(8, 250, signals=2, entries=6)
    out = KINDS[kind]()(y, H)
    assert out.coefficients[:, -1].mean(0).tolist() == pytest.approx(TRUTH, abs=0.03)
    assert out.process_variance[:, -1].mean() == pytest.approx(0.0731, rel=0.25)
    assert out.noise_variance[:, -1].mean() == pytest.approx(0.01, rel=0.1)
    error = (out.mean - s)[:, 100:].abs().square().mean().item()
    assert out.variance[:, 100:].mean() == pytest.approx(error, rel=0.15)


def test_the_bounded_update_is_the_thesis_recursion():
    _, y, H = observed(1, 1, signals=2, entries=3)
    P, x = np.array([[2, 0.5j], [-0.5j, 1]]), np.array([1 + 1j, -1])
    prior = Gaussian(torch.from_numpy(x), torch.from_numpy(P))
    noise, theta = torch.tensor([0.5]).double(), torch.tensor(1.25).double()
    updated, _ = bounded_update(prior, y[0, 0], H[0], noise, theta)
    A = H[0].numpy()
    expected = P @ np.linalg.inv(np.eye(2) + (1 / 0.5 - 1.25) * A.conj().T @ A @ P)
    np.testing.assert_allclose(updated.covariance, expected, atol=1e-12)
    shift = expected @ A.conj().T @ (y[0, 0].numpy() - A @ x) / 0.5
    np.testing.assert_allclose(updated.mean, x + shift, atol=1e-12)


@pytest.mark.parametrize("kind", KINDS)
def test_a_missing_step_teaches_nothing(kind):
    _, y, H = observed(2, 8)
    y[:, 5:] = math.nan
    out = KINDS[kind]()(y.cfloat(), H)
    assert out.mean.dtype == torch.complex64 and out.mean.isfinite().all()
    assert (out.log_likelihood[:, 5:] == 0).all()
    for learned in (out.coefficients, out.process_variance, out.noise_variance):
        torch.testing.assert_close(learned[:, -1], learned[:, 4])


@pytest.mark.parametrize("kind", KINDS)
def test_gradients_are_right(kind):
    _, y, H = observed(1, 4)
    dual = KINDS[kind]()
    assert torch.autograd.gradcheck(lambda y: dual(y, H).mean, y.requires_grad_(), fast_mode=True)


def test_bad_input_is_named():
    _, y, H = observed(2, 3)
    with pytest.raises(ValueError, match="order"):
        DualKalmanFilter(0)
    with pytest.raises(ValueError, match="theta"):
        DualHInfinityFilter(2, -1.0)
    with pytest.raises(ValueError, match="noise_variance"):
        DualKalmanFilter(2)(y, H, -1.0)
    with pytest.raises(ValueError, match="order 3"):
        DualKalmanFilter(3)(y, H, state=DualKalmanFilter(2)(y, H).state)
