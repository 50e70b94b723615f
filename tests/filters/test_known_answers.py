"""Small inputs whose right values are known, on both back ends and in both precisions."""

import math

import pytest
import torch
from torch.testing import assert_close

from torchchan.filters import (
    Gaussian,
    HInfinityFilter,
    IMMFilter,
    KalmanFilter,
    KalmanSmoother,
    Mixture,
)

NAN = math.nan


@pytest.fixture
def run(backend, dtype):
    def run(module, y, H=1, noise=1.0, P=1, state=None, **options):
        y, H, P = (torch.as_tensor(value, dtype=dtype) for value in (y, H, P))
        P = torch.atleast_2d(P)
        state = state or Gaussian(torch.zeros(len(P)), P)
        return module(y, H, noise, state, backend=backend, **options)

    return run


@pytest.fixture
def constant(kind):
    """Each filter in a form that must give the Kalman filter's last step for F = I and Q = 0."""

    def constant(size=1):
        model = torch.eye(size), torch.zeros(size, size)
        if kind == "imm":
            return IMMFilter([KalmanFilter(*model)] * 2, [[0.9, 0.1], [0.3, 0.7]])
        if kind == "hinf":
            return HInfinityFilter(*model, theta=1e-12)
        return (KalmanSmoother if kind == "smoother" else KalmanFilter)(*model)

    return constant


def still(**options):
    return KalmanFilter([[1]], [[0]], **options)


def equal(found, expected, rtol=1e-5, atol=1e-6):
    expected = torch.tensor(expected, dtype=found.dtype)
    assert_close(found.squeeze(), expected.squeeze(), rtol=rtol, atol=atol)


def test_observation_map_is_conjugated(run, constant):
    out = run(constant(), [[1j]], H=1j, noise=0.5)
    equal(out.mean, 2 / 3)
    equal(out.variance, 1 / 3)
    equal(out.log_likelihood, -math.log(1.5 * math.pi) - 1 / 1.5)


@pytest.mark.parametrize("entries", [1, 3])
@pytest.mark.parametrize("H", [1, 0.6 + 0.8j])
def test_update_does_not_cancel(run, constant, H, entries):
    out = run(constant(), [[1] * entries], H=H, noise=1e-4, P=1e6)
    equal(out.variance, 1e-4 / entries, rtol=1e-3, atol=0)


def test_smoother_does_not_cancel(run):
    out = run(KalmanSmoother([[1]], [[0]]), [[NAN], [1]], noise=1e-4, P=1e6)
    equal(out.variance, [1e-4, 1e-4], rtol=1e-3, atol=0)


@pytest.mark.parametrize(("backend", "steps"), [("auto", 100_000), ("torch", 5_000)])
def test_covariance_stays_hermitian_in_slow_fading(backend, steps):
    generator = torch.Generator().manual_seed(0)
    rotation = torch.tensor([0.002j, -0.003j], dtype=torch.complex128)
    basis = torch.linalg.qr(torch.randn(2, 2, dtype=rotation.dtype, generator=generator)).Q
    F = basis @ torch.diag(0.9999 * rotation.exp()) @ basis.mH
    kalman = KalmanFilter(F, 2e-4 * torch.eye(2))
    H, noise = torch.randn(2, steps, 1, 2, dtype=F.dtype, generator=generator)
    truth = (torch.arange(steps)[:, None] * rotation).exp() @ basis.T
    y = (H * truth[:, None]).sum(-1) + 0.1 * noise[..., 0]
    single = kalman(y.cfloat(), H, 0.01, backend=backend)
    # A batch of five spares compiling the kernel for half vectors in double precision too.
    double = kalman(y.expand(5, -1, -1), H, 0.01)
    P = single.state.covariance
    assert torch.equal(P, P.mH)
    assert torch.linalg.eigvalsh(P).min() > 0
    errors = [(mean - truth).norm().item() for mean in (single.mean, double.mean[0])]
    assert errors[0] == pytest.approx(errors[1], rel=1e-3)


def test_noise_varies_with_time(run, constant):
    out = run(constant(), [[1], [1]], noise=torch.tensor([[1], [0.5]]))
    equal(out.mean[-1], 0.75)
    equal(out.variance[-1], 0.25)


def test_smoother_pairs_each_transition_with_its_step(run):
    F, Q = torch.tensor([[1, 2, 0.5], [0, 1, 1]])[..., None, None]
    out = run(KalmanSmoother([[1]], [[0]]), [[1], [2], [3]], transition=F, process_noise=Q)
    equal(out.mean, [0.8714, 2.1143, 2.0286], atol=1e-4)
    equal(out.variance, [0.2429, 0.6857, 0.5429], atol=1e-4)


@pytest.mark.parametrize("missing", [NAN, math.inf, complex(0, NAN)])
def test_one_missing_entry_keeps_the_others(run, constant, missing):
    out = run(constant(2), [[2, missing]], H=[[1, 0], [NAN, 1]], P=[[1, 0.5], [0.5, 1]])
    equal(out.mean, [1, 0.5])
    last = out.state if isinstance(out.state, Gaussian) else out.state.modes
    equal(last.covariance.reshape(-1, 2, 2)[0], [[0.5, 0.25], [0.25, 0.875]])


@pytest.mark.parametrize("entries", [1, 3])
def test_nothing_observed_is_a_prediction_with_finite_gradients(run, kind, dtype, entries, draw):
    case = draw(dtype, entries=entries, missing=1)
    leaves = [v.requires_grad_() for v in (case.F, case.Q, case.y, case.H, case.noise)]
    module = type(case)(**{**vars(case), "theta": 0.0}).build(kind)
    out = run(module, case.y, case.H, case.noise, state=case.start)
    equal(out.log_likelihood, [0] * 6)
    first = out.mode_mean[0, 0] if kind == "imm" else out.mean[0]
    assert_close(first, case.F @ case.start.mean)
    loss = out.mean.abs().sum() + out.variance.sum() + out.log_likelihood.sum()
    assert all(gradient.isfinite().all() for gradient in torch.autograd.grad(loss, leaves))


def test_many_observations_of_few_states(run, constant, draw, tolerance):
    case = draw(steps=1, size=8, entries=1024, missing=0)
    with torch.profiler.profile(record_shapes=True) as profile:
        out = run(constant(8), case.y, case.H, 0.5, P=torch.eye(8))
    shapes = [shape for event in profile.events() for shape in event.input_shapes]
    assert shapes
    assert not any(shape[-2:] == [1024, 1024] for shape in shapes)
    P = (torch.eye(8) + case.H[0].mH @ case.H[0] / 0.5).inverse()
    assert_close(out.mean[0], P @ case.H[0].mH @ case.y[0] / 0.5, check_dtype=False, **tolerance)
    equal(out.variance, P.diagonal().real.tolist(), rtol=1e-4, atol=0)


@pytest.mark.parametrize("noise", [0.0, 1e-12])
@pytest.mark.parametrize("entries", [1, 2, 5])
def test_exact_observations_find_the_state(run, constant, draw, noise, entries):
    case = draw(size=2, entries=entries)
    out = run(constant(2), case.H @ case.start.mean, case.H, noise, P=torch.eye(2))
    equal(out.mean[-1], case.start.mean.tolist(), atol=1e-3)
    assert 0 <= out.variance[-1].min() <= out.variance[-1].max() < 1e-6
    assert out.log_likelihood.isfinite().all()


@pytest.mark.parametrize("noise", [0.0, 1.0])
def test_certain_state_ignores_observations(run, constant, noise):
    out = run(constant(), [[5, 5], [7, 7]], noise=noise, P=0)
    equal(out.mean, [0, 0])
    equal(out.variance, [0, 0])


def test_mode_likelihoods_do_not_underflow(run):
    imm = IMMFilter([still(), still(noise_scale=4)], torch.eye(2))
    equal(run(imm, [[100]]).mode_probability, [0, 1])


def test_mode_returns_from_below_the_smallest_float(run):
    imm = IMMFilter([still(), still(noise_scale=4)], torch.eye(2))
    out = run(imm, [[40]] + [[0]] * 1000, P=0)
    equal(out.mode_probability[[0, -1]], [[0, 1], [1, 0]])


def test_switching_rows_are_the_modes_left(run):
    imm = IMMFilter([still(), still()], [[0.9, 0.1], [0.3, 0.7]])
    modes = Gaussian(torch.zeros(2, 1), torch.ones(2, 1, 1))
    out = run(imm, [[NAN]], state=Mixture(modes, torch.tensor([0.8, 0.2]).log()))
    equal(out.mode_probability, [0.78, 0.22])
    with pytest.raises(ValueError, match="row of switching must sum to 1"):
        IMMFilter([still(), still()], [[0.9, 0.3], [0.1, 0.7]])


def test_unreachable_mode_has_no_say(run):
    imm = IMMFilter([still(), still(noise_scale=4)], [[1, 0], [1, 0]])
    out = run(imm, [[2], [2]])
    equal(out.mode_probability, [[1, 0], [1, 0]])
    equal(out.mean, [1, 4 / 3])


def test_mixing_adds_the_spread_of_the_means(run):
    imm = IMMFilter([still(), still()], torch.full((2, 2), 0.5))
    modes = Gaussian(torch.tensor([[1j], [-1j]]), torch.ones(2, 1, 1))
    out = run(imm, [[NAN]], state=Mixture(modes, torch.full((2,), 0.5).log()))
    equal(out.state.modes.mean, [0, 0])
    equal(out.state.modes.covariance, [2, 2])
    equal(out.variance, 2)


def test_infeasible_theta_names_its_limit(run):
    hinf = HInfinityFilter([[1]], [[0]], theta=3)
    for module in (hinf, IMMFilter([still(), hinf], torch.eye(2))):
        with pytest.raises(ValueError, match=r"theta \(θ\) = 3 .* largest feasible .* 2$"):
            run(module, [[1]])
    equal(run(HInfinityFilter([[1]], [[0]], theta=1.5), [[1]]).variance, 2)


def test_hinf_works_inside_an_imm(run):
    imm = IMMFilter([still(), HInfinityFilter([[1]], [[0]], theta=1)], torch.eye(2))
    out = run(imm, [[1]])
    equal(out.mode_mean, [0.5, 1])
    equal(out.variance, 0.75 + 0.25**2)
