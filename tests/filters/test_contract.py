"""Properties that hold for every filter, on both back ends and in both precisions."""

import cmath
import copy
import io
import itertools
import math

import pytest
import torch
from torch.testing import assert_close

from torchchan.filters import Gaussian, HInfinityFilter, IMMFilter, KalmanFilter

DUALS = ["dual", "dual_hinf"]
with_duals = pytest.mark.parametrize(
    ("kind", "backend"),
    [*itertools.product(["kalman", "hinf", "imm", "smoother"], ["auto", "torch"])]
    + [(kind, "torch") for kind in DUALS],
)


@pytest.mark.parametrize("seed", range(5))
def test_kernel_equals_pytorch(draw, kind, dtype, tolerance, tensors, seed):
    generator = torch.Generator().manual_seed(seed)
    batch, steps, size, entries = (
        int(torch.randint(1, top, (), generator=generator)) for top in (40, 40, 10, 20)
    )
    case = draw(dtype, (batch,), steps, size, entries, seed=seed)
    assert_close(tensors(case.run(kind)), tensors(case.run(kind, "torch")), **tolerance)


@with_duals
def test_chunks_equal_one_pass_through_a_saved_state(draw, kind, backend, dtype, tensors):
    case = draw(dtype, (3,), steps=21)
    whole, state, evidence = case.run(kind, backend), case.start, []
    for part in (slice(0, 1), slice(1, 1), slice(1, 18), slice(18, 21)):
        data = {name: getattr(case, name)[:, part] for name in ("y", "H", "noise")}
        out, file = case.run(kind, backend, start=state, **data), io.BytesIO()
        torch.save(out.state, file)
        state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
        evidence.append(out.log_likelihood)
    assert_close(torch.cat(evidence, 1), whole.log_likelihood, rtol=0, atol=0)
    assert_close(state, whole.state, rtol=0, atol=0)
    assert_close(out.mean, whole.mean[:, 18:])


@with_duals
def test_broadcast_batch_equals_loop(draw, kind, backend, dtype, tolerance, tensors):
    case, other = draw(dtype, (2, 3)), draw(dtype, seed=1)
    F, H, noise = (
        torch.stack([case.F, other.F])[:, None],
        case.H[0, :, :1],
        case.noise[:, :1, :, :1],
    )
    whole = tensors(case.run(kind, backend, F=F, H=H, noise=noise, start=other.start))
    for i, j in ((0, 0), (0, 2), (1, 1)):
        item = {"F": F[i, 0], "y": case.y[i, j], "H": H[j, 0], "noise": noise[i, 0]}
        alone = tensors(case.run(kind, backend, start=other.start, **item))
        assert_close([value[i, j] for value in whole], alone, **tolerance)


@pytest.mark.parametrize("entries", [1, 5])
@pytest.mark.parametrize("gain", [cmath.exp(1j), 1e-6, 1e6j])
def test_phase_and_scale_carry_through(draw, kind, backend, dtype, tolerance, gain, entries):
    case, power = draw(dtype, entries=entries), abs(gain) ** 2
    plain = case.run(kind, backend, start=None)
    scaled = {"y": gain * case.y, "Q": power * case.Q, "noise": power * case.noise}
    out = case.run(kind, backend, start=None, theta=case.theta / power, **scaled)
    assert_close((out.mean / gain, out.variance / power), (plain.mean, plain.variance), **tolerance)
    shift = case.y.isfinite().sum(-1).to(dtype.to_real()) * math.log(power)
    assert_close(out.log_likelihood + shift, plain.log_likelihood, **tolerance)


@pytest.mark.parametrize("kind", DUALS)
def test_phase_carries_through_a_dual_filter(draw, kind, dtype, tolerance):
    """Scale does not, since they start from a guess of unit power."""
    case, turn = draw(dtype), cmath.exp(1j)
    plain, out = case.run(kind), case.run(kind, y=turn * case.y)
    assert_close((out.mean / turn, out.variance), (plain.mean, plain.variance), **tolerance)


@with_duals
def test_only_the_smoother_sees_the_future(draw, kind, backend, dtype):
    case = draw(dtype, missing=0)
    changed = torch.cat([case.y[:4], -case.y[4:]])
    before, after = case.run(kind, backend), case.run(kind, backend, y=changed)
    assert torch.equal(before.mean[:4], after.mean[:4]) == (kind != "smoother")


@pytest.mark.parametrize(("batch", "steps"), [((0,), 4), ((2,), 0), ((1, 1), 1), ((), 1)])
@pytest.mark.parametrize("size", [1, 2])
@with_duals
def test_empty_and_length_one_axes(draw, kind, backend, dtype, batch, steps, size):
    out = draw(dtype, batch, steps, size, entries=size).run(kind, backend)
    assert out.mean.shape == out.variance.shape == (*batch, steps, size)
    assert out.log_likelihood.shape == (*batch, steps)
    assert out.mean.dtype == dtype
    assert out.variance.dtype == out.log_likelihood.dtype == dtype.to_real()


@with_duals
def test_any_memory_layout_is_read_and_left_alone(draw, kind, backend, dtype, tolerance, tensors):
    case = draw(dtype, (3,))
    views = {
        "y": case.y.conj().resolve_conj().conj(),
        "H": case.H.permute(3, 1, 0, 2).contiguous().permute(2, 1, 3, 0),
        "noise": case.noise.repeat_interleave(2, -1)[..., ::2],
        "start": Gaussian(case.start.mean.T.contiguous().T, case.start.covariance.mH),
    }
    kept = copy.deepcopy((views, vars(case)))
    found, expected = case.run(kind, backend, **views), case.run(kind, backend)
    assert_close(tensors(found), tensors(expected), **tolerance)
    assert_close((views, vars(case)), kept, rtol=0, atol=0, equal_nan=True)


def test_expanded_input_equals_its_copy(draw, kind, dtype, tensors):
    case = draw(dtype, (3,), steps=20)
    y, H = case.y[:, :1].expand_as(case.y), case.H[:1].expand_as(case.H)
    assert_close(tensors(case.run(kind, y=y, H=H)), tensors(case.run(kind, y=y + 0, H=H + 0)))


@pytest.mark.parametrize("entries", [1, 3])
@pytest.mark.parametrize(("name", "value"), [("y", 1e30), ("H", math.nan), ("H", math.inf)])
@with_duals
def test_bad_item_touches_no_other(draw, kind, backend, dtype, tolerance, name, value, entries):
    case = draw(dtype, (3,), entries=entries, missing=0)
    spoiled = getattr(case, name).clone()
    spoiled[1, 2] = value
    # In an IMM, an outlier spreads the modes until no positive θ is feasible, which is an error.
    theta = 0.0 if kind == "imm" else case.theta
    found = case.run(kind, backend, theta=theta, **{name: spoiled})
    expected = case.run(kind, backend, theta=theta)
    assert_close(found.mean[::2], expected.mean[::2], **tolerance)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"y": [[1.0]]}, TypeError, "y must be a torch.Tensor"),
        ({"y": torch.ones(6)}, ValueError, r"y must be \[..., T, m\]"),
        ({"H": torch.ones(2, 4)}, ValueError, r"H has shape \(2, 4\).*n=3"),
        ({"H": torch.ones(5, 2, 3)}, ValueError, "H has shape.*T=6"),
        ({"H": torch.ones(3, 6, 2, 3)}, ValueError, r"batch axes.*y \(2,\), H \(3,\)"),
        ({"noise_variance": -0.1}, ValueError, "noise_variance must not be negative"),
        ({"noise_variance": math.nan}, ValueError, "noise_variance must be finite"),
        ({"noise_variance": 1j}, TypeError, "noise_variance must be real"),
        ({"noise_variance": torch.ones(6)}, ValueError, "noise_variance has shape"),
        ({"noise_variance": None}, TypeError, "exactly one"),
        ({"noise_covariance": torch.eye(2)}, TypeError, "exactly one"),
        ({"noise_variance": None, "noise_covariance": torch.ones(2, 2)}, ValueError, "definite"),
        ({"transition": torch.ones(5, 3, 3)}, ValueError, "transition has shape"),
        ({"process_noise": -torch.eye(3)}, ValueError, "process_noise must be positive"),
        ({"state": (torch.zeros(3), torch.eye(3))}, TypeError, "state must be a Gaussian"),
        ({"state": Gaussian(torch.zeros(2), torch.eye(3))}, ValueError, "state.mean"),
        ({"state": Gaussian(torch.zeros(3), -torch.eye(3))}, ValueError, "negative variance"),
        ({"backend": "numba"}, ValueError, "backend"),
    ],
)
def test_bad_call_names_its_cause(draw, kind, changes, error, message):
    case = draw(batch=(2,))
    with pytest.raises(error, match=message):
        case.build(kind)(**{"y": case.y, "H": case.H, "noise_variance": 0.1, **changes})


ONE = KalmanFilter([[1]], [[0]])


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: KalmanFilter(torch.ones(2, 3), torch.eye(2)), ValueError, "transition must be"),
        (lambda: KalmanFilter([[math.nan]], [[1]]), ValueError, "transition must be finite"),
        (lambda: KalmanFilter("fast", [[1]]), TypeError, "transition must be a tensor"),
        (lambda: KalmanFilter(torch.eye(2), torch.eye(3)), ValueError, "process_noise must be"),
        (lambda: KalmanFilter(torch.eye(2), [[1, 1j], [1j, 1]]), ValueError, "Hermitian"),
        (lambda: KalmanFilter(torch.eye(2), [[1, 2], [2, 1]]), ValueError, "semidefinite"),
        (lambda: KalmanFilter([[1.1]], [[1]], trainable=True), ValueError, "spectral radius"),
        (lambda: HInfinityFilter([[1]], [[1]], -1), ValueError, "theta must not be negative"),
        (lambda: HInfinityFilter([[1]], [[1]], 1, output_map=[[1, 1]]), ValueError, "output_map"),
        (lambda: IMMFilter([], [[1]]), ValueError, "at least one"),
        (lambda: IMMFilter([IMMFilter([ONE], [[1]])], [[1]]), TypeError, "IMMFilter"),
        (lambda: IMMFilter([ONE, ONE], [[1]]), ValueError, "switching must be"),
        (lambda: IMMFilter([ONE, ONE], [[2, -1], [0, 1]]), ValueError, "not be negative"),
    ],
)
def test_bad_model_names_its_cause(build, error, message):
    with pytest.raises(error, match=message):
        build()
