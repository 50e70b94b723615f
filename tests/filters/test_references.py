"""The filters against the joint Gaussian, textbook recursions and filterpy."""

import filterpy.hinfinity
import filterpy.kalman
import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal
from torch.testing import assert_close

from torchchan.filters import (
    Gaussian,
    HInfinityFilter,
    IMMFilter,
    KalmanFilter,
    KalmanSmoother,
    condition,
    merge,
    mix,
    predict,
    reweigh,
)


@pytest.mark.parametrize("coloured", [False, True])
@pytest.mark.parametrize(("size", "entries"), [(3, 1), (4, 2), (2, 5)])
def test_time_varying_model_matches_the_joint_gaussian(
    draw, joint_gaussian, backend, dtype, tolerance, size, entries, coloured
):
    steps = 19
    case = draw(dtype, steps=steps, size=size, entries=entries)
    others = [draw(dtype, size=size, seed=seed) for seed in range(steps)]
    F, Q = torch.stack([c.F for c in others]), torch.stack([c.Q for c in others])
    R, noise = torch.diag_embed(case.noise), {"noise_variance": case.noise}
    if coloured:
        R = draw(dtype, batch=(steps,), size=entries).start.covariance + R
        noise = {"noise_covariance": R}
    options = {"state": case.start, "transition": F, "process_noise": Q, "backend": backend}
    filtered = case.build("kalman")(case.y, case.H, **noise, **options)
    smoothed = case.build("smoother")(case.y, case.H, **noise, **options)
    for seen in (1, 2, 11, steps):
        mean, variance, density = joint_gaussian(F, Q, case.y, case.H, R, case.start, seen)
        found = filtered.mean[seen - 1], filtered.variance[seen - 1]
        assert_close(found, (mean[seen - 1], variance[seen - 1]), check_dtype=False, **tolerance)
        assert_close(filtered.log_likelihood[:seen].sum().double(), density, **tolerance)
    assert_close(
        (smoothed.mean, smoothed.variance), (mean, variance), check_dtype=False, **tolerance
    )
    assert_close(smoothed.state, filtered.state)


@pytest.mark.parametrize("seed", range(4))
def test_smoother_takes_singular_predictions(draw, joint_gaussian, backend, dtype, seed):
    case = draw(size=4, seed=seed)
    # Noise and prior live in a plane that the transition keeps.
    plane = torch.linalg.qr(case.F).Q[:, :2]
    small = draw(size=2, seed=seed)
    F, Q, P = (plane @ part @ plane.mH for part in (small.F, small.Q, small.start.covariance))
    start = Gaussian(case.start.mean, P)
    out = KalmanSmoother(F, Q)(case.y.to(dtype), case.H, case.noise, start, backend=backend)
    R = torch.diag_embed(case.noise)
    expected = joint_gaussian(F.expand(6, 4, 4), Q.expand(6, 4, 4), case.y, case.H, R, start, 6)
    limit = 1e-4 if dtype == torch.complex64 else 1e-10
    assert_close((out.mean, out.variance), expected[:2], check_dtype=False, atol=limit, rtol=0)


@pytest.mark.parametrize("outputs", [1, 4])
def test_weighted_hinf_matches_the_information_form(draw, backend, dtype, tolerance, outputs):
    case, L = draw(missing=0), draw(entries=outputs, seed=1).H[0]
    hinf = HInfinityFilter(case.F, case.Q, 0.1, output_map=L)
    out = hinf(case.y.to(dtype), case.H, case.noise, case.start, backend=backend)
    x, P = case.start
    for y, H, noise in zip(case.y, case.H, case.noise, strict=True):
        x, P = case.F @ x, case.F @ P @ case.F.mH + case.Q
        P = (P.inverse() + H.mH / noise @ H - 0.1 * L.mH @ L).inverse()
        x = x + P @ (H.mH / noise) @ (y - H @ x)
    assert_close(tuple(out.state), (x, P), check_dtype=False, **tolerance)


def test_zero_theta_is_kalman(draw, backend, dtype, tensors, tolerance):
    case = draw(dtype)
    found, expected = case.run("hinf", backend, theta=0.0), case.run("kalman", backend)
    assert_close(tensors(found), tensors(expected), **tolerance)


def test_default_state_is_stationary(draw, backend):
    case = draw(steps=1, missing=1)
    P = case.run("kalman", backend, start=None).state.covariance
    assert_close(case.F @ P @ case.F.mH + case.Q, P)
    walk = KalmanFilter([[1]], [[0.5]])(case.y, torch.ones(1), 1.0, backend=backend)
    assert walk.variance.item() == pytest.approx(1.5)


def test_modes_without_switching_are_separate_filters(draw, backend):
    cases = [draw(seed=0), draw(seed=1)]
    y, noise, start = cases[0].y, cases[0].noise, cases[0].start
    alone = [case.run("kalman", y=y, noise=noise, start=start) for case in cases]
    imm = IMMFilter([cases[0].build("kalman")] * 2, torch.eye(2))
    model = {"transition": [c.F for c in cases], "process_noise": [c.Q for c in cases]}
    out = imm(y, [c.H for c in cases], noise, start, backend=backend, **model)
    assert_close(out.mode_mean, torch.stack([one.mean for one in alone], -2))
    evidence = torch.stack([one.log_likelihood for one in alone], -1).cumsum(0)
    assert_close(out.mode_probability, evidence.softmax(-1))
    assert_close(out.log_likelihood.cumsum(0), evidence.exp().mean(-1).log())


def test_steps_compose_into_the_imm(draw):
    case = draw(batch=(5,))
    F, Q = torch.stack([case.F, 0.5 * case.F]), torch.stack([case.Q, 3 * case.Q])
    switching = torch.tensor([[0.75, 0.25], [0.5, 0.5]], dtype=torch.float64)
    modes = Gaussian(torch.zeros_like(F[:, 0]), Q)
    weights = switching[0].log()
    state = mix(modes, weights, torch.eye(2))
    imm = IMMFilter([KalmanFilter(*model) for model in zip(F, Q, strict=True)], switching)
    out = imm(case.y, case.H, 0.3, state)
    for step in range(6):
        modes, weights = mix(modes, weights, switching)
        data = case.y[:, step, None], case.H[:, step, None]
        modes, evidence = condition(predict(modes, F, Q), *data, 0.3)
        weights, _ = reweigh(weights, evidence)
    merged = merge(modes, weights)
    assert_close((merged.mean, merged.variance), (out.mean[:, -1], out.variance[:, -1]))


def real_matrix(matrix):
    return np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


def filterpy_kalman(F, Q, R, P):
    peer = filterpy.kalman.KalmanFilter(len(F), len(R))
    peer.F, peer.Q, peer.R, peer.P = F, Q, R, P.copy()
    return peer


def test_kalman_and_smoother_match_filterpy(draw, backend):
    case = draw(missing=0)
    start = case.start._replace(mean=0 * case.start.mean)
    # The equivalent real model has the same density: each part has half of a complex variance.
    F, Q, P = (real_matrix(v.numpy()) for v in (case.F, case.Q / 2, start.covariance / 2))
    peer, history = filterpy_kalman(F, Q, 0.15 * np.eye(4), P), []
    for y, H in zip(case.y.numpy(), case.H.numpy(), strict=True):
        peer.H = real_matrix(H)
        peer.predict()
        peer.update(np.concatenate([y.real, y.imag]))
        density = multivariate_normal(cov=peer.S).logpdf(peer.y[:, 0])
        history.append((peer.x.copy(), peer.P.copy(), density))
    means, covariances, evidence = map(np.array, zip(*history, strict=True))
    smoothed = peer.rts_smoother(means, covariances)[:2]
    for kind, (x, P) in {"kalman": (means, covariances), "smoother": smoothed}.items():
        out = case.run(kind, backend, start=start, noise=0.3)
        np.testing.assert_allclose(out.mean, x[:, :3, 0] + 1j * x[:, 3:, 0], atol=1e-10)
        np.testing.assert_allclose(out.variance, 2 * P.diagonal(0, 1, 2)[:, :3], atol=1e-10)
        np.testing.assert_allclose(out.log_likelihood, evidence, atol=1e-10)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_hinf_matches_filterpy(draw, backend):
    case = draw(missing=0)
    Q, y, H, P = case.Q.real, case.y.real, case.H[0].real, case.start.covariance.real
    out = HInfinityFilter(torch.eye(3), Q, 0.05)(y, H, 0.3, Gaussian(0 * P[0], P), backend=backend)
    # filterpy's update also predicts P and multiplies its gain by F, so F = I compares like terms.
    peer = filterpy.hinfinity.HInfinityFilter(3, 2, 0, gamma=0.05)
    peer.F, peer.Q, peer.W, peer.H, peer.P = (
        np.eye(3),
        np.eye(3),
        Q.numpy(),
        H.numpy(),
        (P + Q).numpy(),
    )
    peer.V = 0.3 * np.eye(2)
    for step, value in enumerate(y.numpy()):
        peer.update(value[:, None])
        np.testing.assert_allclose(out.mean[step], peer.x[:, 0], atol=1e-10)
        np.testing.assert_allclose(out.variance[step], (peer.P - peer.W).diagonal(), atol=1e-10)


class CircularFilter(filterpy.kalman.KalmanFilter):
    """filterpy's filter with the circular complex density that a real model has in torchchan."""

    @property
    def likelihood(self):
        return np.exp(-(self.y.T @ self.SI @ self.y).item()) / np.linalg.det(np.pi * self.S)


def test_imm_matches_filterpy(draw, backend):
    case = draw(steps=20, missing=0)
    y, H, P = case.y.real, case.H[0].real, case.start.covariance.real
    models = [(case.F.real, case.Q.real), (0.3 * case.F.real, 5 * case.Q.real)]
    switching = np.array([[0.9, 0.1], [0.3, 0.7]])
    imm = IMMFilter([KalmanFilter(*model) for model in models], switching)
    out = imm(y, H, 0.3, Gaussian(0 * P[0], P), backend=backend)
    modes = [CircularFilter(3, 2), CircularFilter(3, 2)]
    for mode, (F, Q) in zip(modes, models, strict=True):
        mode.F, mode.Q, mode.H, mode.P = (v.numpy().copy() for v in (F, Q, H, P))
        mode.R = 0.3 * np.eye(2)
    peer = filterpy.kalman.IMMEstimator(modes, np.ones(2), switching)
    for step, value in enumerate(y.numpy()):
        peer.predict()
        peer.update(value)
        np.testing.assert_allclose(out.mean[step], peer.x[:, 0], atol=1e-10)
        np.testing.assert_allclose(out.variance[step], peer.P.diagonal(), atol=1e-10)
        np.testing.assert_allclose(out.mode_probability[step], peer.mu, atol=1e-10)


@pytest.mark.parametrize("build", [KalmanFilter, KalmanSmoother])
@pytest.mark.parametrize("noise", [0.3, 1e-9])
def test_rounding_in_a_singular_covariance_does_not_grow(draw, backend, build, noise):
    case, small = draw(batch=(64,), size=8), draw(batch=(64,), size=3)
    plane = torch.linalg.qr(case.start.covariance).Q[..., :3]
    F, Q, P = (plane @ part @ plane.mH for part in (small.F, small.Q, small.start.covariance))
    module, arguments = build(F, Q), (case.H, noise, Gaussian(case.start.mean, P))
    single, double = (
        module(case.y.cfloat(), *arguments, backend=backend),
        module(case.y, *arguments),
    )
    found, expected = (single.mean, single.variance), (double.mean, double.variance)
    assert_close(found, expected, check_dtype=False, atol=2e-3, rtol=0)
