"""The fused adjoint of the H∞ and IMM filters, against autograd and finite differences."""

import math

import pytest
import torch
from torch.testing import assert_close

from torchchan.filters import Gaussian, HInfinityFilter, IMMFilter, KalmanFilter, Mixture
from torchchan.filters.kernels import calls, operators

SWITCHING = [[0.9, 0.1, 0.0], [0.2, 0.7, 0.1], [0.0, 0.4, 0.6]]


def leaves(**values):
    return {name: value.clone().requires_grad_() for name, value in values.items()}


def assert_back_ends_agree(run, sources, tensors, limit=1e-11):
    """``run(backend)`` has the same outputs and, for a random loss on all, the same gradients."""
    found = []
    for backend in ("auto", "torch"):
        outputs = tensors(run(backend))
        assert ("torchchan_kalman" in outputs[0].grad_fn.name()) == (backend == "auto")
        torch.manual_seed(0)
        seeds = [torch.randn(value.shape, dtype=torch.cdouble) for value in outputs]
        seeds = [
            (s if v.is_complex() else s.real).to(v) for s, v in zip(seeds, outputs, strict=True)
        ]
        gradients = torch.autograd.grad(outputs, list(sources.values()), seeds)
        found.append({**dict(enumerate(outputs)), **dict(zip(sources, gradients, strict=True))})
    for name, expected in found[1].items():
        assert 0 < expected.norm() < math.inf, name
        assert (found[0][name] - expected).norm() < limit * expected.norm(), name


def bank(draw, dtype, batch, steps, size, entries, shared):
    """Every input of an IMM of a Kalman and two H∞ filters: each item's own, or one for all."""
    case, modes = (draw(dtype, b, steps, size, entries) for b in (batch, (*batch, 3)))
    varying = draw(dtype, (3, *batch, steps), 1, size, seed=1).start.covariance
    uniform = torch.rand(*batch, 6, 3, dtype=dtype.to_real(), generator=torch.manual_seed(2))
    values = {
        "H": modes.H.movedim(len(batch), 0),
        "noise": case.noise,
        "F": 0.1 * varying @ case.F + 0.5 * case.F,
        "Q": 0.1 * varying.flip(0),
        "scale": 1 + uniform[..., 0, :].movedim(-1, 0),
        "theta": 0.01 / size * uniform[..., 1, :2].movedim(-1, 0),
        "L": case.H[..., :2, 0, :],
        "switching": uniform[..., 2:5, :] * torch.tensor(SWITCHING),
        "mean": modes.start.mean,
        "P": modes.start.covariance,
        "log_probability": uniform[..., 5, :].log_softmax(-1),
    }
    if shared:
        first = (0,) * len(batch)
        values = {
            name: value[(slice(None), *first) if name in ("scale", "theta") else first]
            for name, value in values.items()
        }
        values.update(H=case.H[first][0], noise=case.noise[first][0, 0], F=case.F, Q=case.Q)
    return leaves(y=case.y, **values)


def run_bank(v, backend="auto", kind="imm", steps=slice(None), state=None):
    def each_mode(name):
        """A list where the modes differ."""
        if v[name].ndim == 2:
            return v[name]
        values = list(v[name][..., steps, :, :])
        return values if kind == "imm" else values[2]

    unused = (torch.eye(v["mean"].shape[-1]),) * 2
    filters = [
        KalmanFilter(*unused, noise_scale=v["scale"][0]),
        HInfinityFilter(*unused, v["theta"][0], noise_scale=v["scale"][1]),
        HInfinityFilter(*unused, v["theta"][1], output_map=v["L"], noise_scale=v["scale"][2]),
    ]
    module, start = filters[2], Gaussian(v["mean"][..., 0, :], v["P"][..., 0, :, :])
    if kind == "imm":
        module = IMMFilter(filters, v["switching"] / v["switching"].sum(-1, keepdim=True))
        start = Mixture(Gaussian(v["mean"], v["P"]), v["log_probability"])
    noise = v["noise"][..., steps, :] if v["noise"].ndim else v["noise"]
    options = {"transition": each_mode("F"), "process_noise": each_mode("Q"), "backend": backend}
    return module(v["y"][..., steps, :], each_mode("H"), noise, state or start, **options)


def used(values, kind):
    ignored = () if kind == "imm" else ("switching", "log_probability")
    return {name: value for name, value in values.items() if name not in ignored}


@pytest.mark.parametrize("kind", ["hinf", "imm"])
@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize(
    ("batch", "steps", "size", "entries"),
    [((2, 9), 19, 2, 1), ((), 5, 1, 2), ((3,), 18, 5, 3), ((2,), 3, 8, 70)],
)
def test_every_gradient_equals_autograd(
    draw, dtype, tensors, kind, shared, batch, steps, size, entries
):
    values = bank(draw, dtype, batch, steps, size, entries, shared)
    limit = 1e-11 if dtype == torch.complex128 else 2e-3
    assert_back_ends_agree(lambda b: run_bank(values, b, kind), used(values, kind), tensors, limit)


@pytest.mark.parametrize("kind", ["hinf", "imm"])
@pytest.mark.parametrize("shared", [False, True])
def test_every_gradient_equals_finite_differences(draw, tensors, kind, shared):
    values = used(bank(draw, torch.complex128, (2,), 3, 2, 2, shared), kind)
    if kind == "imm":
        # A difference would step from a zero to a negative probability.
        values.update(leaves(switching=values["switching"].detach() + 0.01))

    def function(*inputs):
        named = dict(zip(values, inputs, strict=True))
        # Nor may a step leave the covariances less than Hermitian.
        named.update({name: (named[name] + named[name].mH) / 2 for name in ("P", "Q")})
        return tuple(tensors(run_bank(named, kind=kind)))

    torch.manual_seed(0)
    assert torch.autograd.gradcheck(function, list(values.values()), fast_mode=True)


@pytest.mark.parametrize("kind", ["hinf", "imm"])
def test_gradients_flow_through_a_streamed_state(draw, kind):
    values = bank(draw, torch.complex128, (3,), 20, 3, 2, shared=False)

    def gradients(backend, *parts):
        loss, state = 0, None
        for steps in parts:
            out = run_bank(values, backend, kind, steps, state)
            loss, state = loss + out.log_likelihood.sum() + out.mean.abs().sum(), out.state
        return torch.autograd.grad(loss, list(used(values, kind).values()))

    streamed = gradients("auto", slice(1), slice(1, 1), slice(1, 18), slice(18, 20))
    assert_close(streamed, gradients("torch", slice(None)), rtol=1e-9, atol=1e-11)


def test_a_history_too_long_to_keep_is_made_again(draw, tensors, monkeypatch):
    values = bank(draw, torch.complex128, (43,), 5, 2, 2, shared=False)
    monkeypatch.setattr(calls, "_LONGEST_HISTORY", 0)
    monkeypatch.setattr(calls, "_HISTORY_PIECE", 15_000)
    assert not run_bank(values).mean.grad_fn.saved_tensors[-1].numel()
    assert_back_ends_agree(lambda backend: run_bank(values, backend), values, tensors)


def test_theta_has_a_gradient_at_zero():
    # With no observation, P⁺ = 1 / (1 / P − θ), whose slope at θ = 0 is P².
    theta = torch.zeros((), requires_grad=True)
    start = Gaussian(torch.zeros(1), torch.full((1, 1), 3.0))
    out = HInfinityFilter([[1]], [[0]], theta)(torch.tensor([[math.nan]]), torch.ones(1), 1, start)
    assert torch.autograd.grad(out.variance.sum(), theta)[0].item() == pytest.approx(9)


@pytest.mark.parametrize("in_bank", [False, True])
@pytest.mark.parametrize(("size", "outputs"), [(1, 1), (3, 2), (2, 5)])
def test_a_lowered_theta_has_the_gradients_of_autograd(draw, tensors, in_bank, size, outputs):
    case = draw(batch=(11,), steps=5, size=size, entries=outputs, missing=0.4)
    # From far below the limit to so far past it that none of θ is left.
    theta = torch.logspace(-3, 2, 11, dtype=torch.float64)
    v = leaves(y=case.y, H=case.H, L=case.H[0, 0], mean=case.start.mean, P=case.start.covariance)
    module = HInfinityFilter(case.F, case.Q, theta, output_map=v["L"], trainable=True)
    if in_bank:
        others = [case.build(kind, trainable=True) for kind in ("kalman", "hinf")]
        module = IMMFilter([*others, module], SWITCHING, trainable=True)

    def run(backend):
        return module(v["y"], v["H"], case.noise, Gaussian(v["mean"], v["P"]), backend=backend)

    assert_back_ends_agree(run, {**v, **dict(module.named_parameters())}, tensors, 1e-9)


@pytest.mark.parametrize("gap", [0, 1e-12, 1e-6, 1e-3, 0.1])
def test_theta_yields_to_the_largest_of_close_eigenvalues(dtype, gap):
    variances = 2 * (1 - gap * torch.arange(4, dtype=dtype.to_real()))
    hinf = HInfinityFilter(torch.eye(4), torch.zeros(4, 4), 1.0, trainable=True)
    y = torch.full((1, 1), math.nan, dtype=dtype)
    out = hinf(y, torch.ones(4), 1.0, Gaussian(torch.zeros(4), variances.diag()))
    # The largest variance becomes 9/θ.
    expected = 1 / (1 / variances - (1 / 2 - 1 / 9))
    assert_close(out.variance[0], expected, rtol=100 * torch.finfo(dtype).eps, atol=0)


def test_a_mode_that_cannot_be_reached_leaves_the_gradients_finite(draw):
    case = draw(batch=(2,))
    v = leaves(y=case.y, switching=torch.eye(2).double(), start=torch.tensor([0, -math.inf]))
    kalman = case.build("kalman")
    modes = Gaussian(*(torch.stack([part] * 2, 1) for part in case.start))
    imm = IMMFilter([kalman, case.build("hinf")], v["switching"])
    out = imm(v["y"], case.H, case.noise, Mixture(modes, v["start"]))
    found = torch.autograd.grad(out.log_likelihood.sum(), list(v.values()))
    alone = kalman(v["y"], case.H, case.noise, case.start).log_likelihood.sum()
    assert_close(found[0], torch.autograd.grad(alone, v["y"])[0])
    # Each step of each of the two items multiplies the likelihood by P(0 → 0).
    assert_close(found[1], torch.tensor([[12.0, 0], [0, 0]]).double())
    assert_close(found[2], torch.tensor([2.0, 0]))


@pytest.mark.parametrize("kind", ["hinf", "imm"])
def test_an_infeasible_theta_is_reported_with_gradients_too(draw, kind):
    case = draw()
    with pytest.raises(ValueError, match="largest feasible value"):
        case.run(kind, y=case.y.clone().requires_grad_(), theta=50.0)


@pytest.mark.parametrize("kind", ["kalman", "imm"])
def test_pytorch_can_batch_around_the_adjoint(draw, kind):
    case = draw(steps=2)
    module, noise = case.build(kind, trainable=True), case.noise.clone().requires_grad_()

    def evidence(noise, backend="auto"):
        return module(case.y, case.H, noise, backend=backend).log_likelihood

    jacobian = torch.autograd.functional.jacobian
    expected = jacobian(lambda noise: evidence(noise, "torch"), noise)
    assert_close(jacobian(evidence, noise, vectorize=True), expected)
    out, rows = evidence(noise), torch.eye(2).double()
    pull = torch.vmap(lambda row: torch.autograd.grad(out, noise, row, retain_graph=True)[0])
    assert_close(pull(rows), expected)
    assert_close(torch.vmap(lambda row: row @ evidence(noise))(rows), out)


def test_the_operator_of_a_bank_is_well_formed(draw):
    case = draw(batch=(2,), steps=2, size=2, missing=0)
    data = (
        case.y,
        case.H[:, :, None],
        case.noise[:, :, None],
        case.F[None, None],
        case.Q[None, None],
    )
    start = (torch.stack([part] * 3, 1) for part in case.start)
    mixing = torch.zeros(3).double().log_softmax(0), torch.tensor(SWITCHING).double()
    bound = case.H[0, :1].expand(3, -1, -1), torch.tensor([0, 0.01, 0.02]).double()
    inputs = [value.clone().requires_grad_() for value in (*data, *start, *mixing, *bound)]
    arguments = [*inputs, torch.tensor([False, False, True])], [2]
    assert set(torch.library.opcheck(operators.kalman, arguments).values()) == {"SUCCESS"}
