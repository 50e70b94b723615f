"""Gradients, trainable models, casts and compilation."""

import copy
import math
import pickle

import pytest
import torch
from torch.autograd import forward_ad
from torch.testing import assert_close

from torchchan.filters import Gaussian, HInfinityFilter, KalmanFilter
from torchchan.filters.kernels import operators


def differentiable(case, kind, backend, tensors):
    """A filter as a function of all its inputs, starting from P = I with its equal eigenvalues."""

    def function(y, H, noise, F, Q, mean, P):
        start = Gaussian(mean, P)
        changes = {"y": y, "H": H, "noise": noise, "F": F, "Q": Q, "start": start}
        return tuple(tensors(case.run(kind, backend, **changes)))

    P = torch.eye(len(case.F), dtype=case.F.dtype)
    leaves = case.y, case.H, case.noise, case.F, case.Q, case.start.mean, P
    return function, [leaf.clone().requires_grad_() for leaf in leaves]


@pytest.mark.parametrize("entries", [1, 3])
def test_gradcheck(draw, kind, backend, tensors, entries):
    case = draw(steps=3, size=2, entries=entries)
    torch.manual_seed(0)
    assert torch.autograd.gradcheck(*differentiable(case, kind, backend, tensors), fast_mode=True)


@pytest.mark.parametrize("kind", ["kalman", "imm"])
def test_second_derivatives_pass_through_the_fused_operator(draw, tensors, kind):
    function, leaves = differentiable(draw(steps=2, size=2), kind, "auto", tensors)
    torch.manual_seed(0)
    assert torch.autograd.gradgradcheck(function, leaves, fast_mode=True)


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize(("size", "entries"), [(2, 1), (5, 3), (8, 70)])
def test_fused_adjoint_equals_autograd(draw, dtype, tensors, size, entries, shared):
    case, other = draw(dtype, (2, 9), 19, size, entries), draw(dtype, (9, 19), size=size, seed=1)
    F, Q = 0.2 * other.start.covariance @ case.F, other.start.covariance[0]
    leaves = [case.y, case.H, case.noise, F, Q, *case.start]
    if shared:
        leaves[1:5] = case.H[0, 0, 0], case.noise[0, 0, 0, 0], case.F, case.Q
    y, H, noise, F, Q, *start = [leaf.clone().requires_grad_() for leaf in leaves]
    gradients = {}
    for backend in ("auto", "torch"):
        options = {"transition": F, "process_noise": Q, "backend": backend}
        outputs = tensors(case.build("kalman")(y, H, noise, Gaussian(*start), **options))
        assert ("torchchan_kalman" in outputs[0].grad_fn.name()) == (backend == "auto")
        torch.manual_seed(0)
        seeds = [torch.randn(value.shape, dtype=value.dtype) for value in outputs]
        gradients[backend] = torch.autograd.grad(outputs, (y, H, noise, F, Q, *start), seeds)
    for found, expected in zip(*gradients.values(), strict=True):
        assert (found - expected).norm() < 2000 * torch.finfo(dtype).eps * expected.norm()


def test_custom_operator_is_well_formed(draw):
    case = draw(batch=(2,), missing=0)
    data = case.y, case.H[:, :, None], case.noise[:, :, None]
    model = case.F[None, None], case.Q[None, None], *(part[:, None] for part in case.start)
    inputs = [value.clone().requires_grad_() for value in (*data, *model)]
    assert set(torch.library.opcheck(operators.kalman, (inputs, [2])).values()) == {"SUCCESS"}


def test_function_transforms_work(draw):
    case = draw()

    def loss(y):
        return case.run("kalman", y=y).log_likelihood.sum()

    y = case.y.clone().requires_grad_()
    assert_close(torch.func.grad(loss)(case.y), torch.autograd.grad(loss(y), y)[0])
    # These transform the caller's scale, and none of the filter's inputs.
    scales = torch.arange(3.0, dtype=torch.float64)
    assert_close(torch.vmap(lambda scale: scale * loss(case.y))(scales), scales * loss(case.y))
    assert_close(torch.func.grad(lambda scale: scale * loss(case.y))(scales[1]), loss(case.y))


def test_forward_derivative_of_the_mean_is_the_filter_itself(draw):
    case = draw(missing=0)
    with forward_ad.dual_level():
        mean = case.run("kalman", y=forward_ad.make_dual(case.y, 2j * case.y), start=None).mean
        mean, derivative = forward_ad.unpack_dual(mean)
    assert_close(derivative, 2j * mean)


@pytest.mark.parametrize("make", [torch.Tensor.requires_grad_, torch.nn.Parameter])
@pytest.mark.parametrize("start", [0.5, 0.5j])
def test_callers_tensor_stays_tied_to_the_filter(backend, make, start):
    F = make(torch.tensor([[start]]))
    kalman, state = KalmanFilter(F, [[0]]), Gaussian(torch.ones(1), torch.ones(1, 1))
    optimiser = torch.optim.SGD([F], lr=0.25)
    for _ in range(2):
        out = kalman(torch.tensor([[math.nan]]), torch.ones(1), 1.0, state, backend=backend)
        optimiser.zero_grad()
        out.variance.sum().backward()
        optimiser.step()
    assert F.item() == pytest.approx(start / 4)


def test_trainable_filter_starts_equal_and_learns_everything(draw, kind, dtype, tensors, tolerance):
    case = draw(dtype)
    module = case.build(kind, trainable=True)
    out = module(case.y, case.H, case.noise)
    assert_close(tensors(out), tensors(case.run(kind, start=None)), **tolerance)
    out.log_likelihood.sum().backward()
    assert len(list(module.parameters())) == {"hinf": 4, "imm": 11}.get(kind, 3)
    assert all(0 < parameter.grad.norm() < math.inf for parameter in module.parameters())
    assert not list(case.build(kind).parameters())


@pytest.mark.parametrize("seed", range(5))
def test_any_parameters_give_a_valid_model(draw, seed):
    case = draw(steps=30, seed=seed)
    imm = case.build("imm", trainable=True)
    torch.manual_seed(seed)
    with torch.no_grad():
        for parameter in imm.parameters():
            parameter += 2 * torch.randn_like(parameter)
    for mode in imm.filters:
        assert torch.linalg.eigvals(mode.transition()).abs().max() <= 1
        eigenvalues = torch.linalg.eigvalsh(mode.process_noise())
        assert eigenvalues[0] > -1e-12 * eigenvalues[-1]
        assert mode.noise_scale() > 0
    assert_close(imm.switching().sum(-1), torch.ones(3, dtype=torch.float64))
    assert imm.switching()[0, 2] == 0
    assert imm(case.y, case.H, case.noise).mean.isfinite().all()


def test_trainable_theta_stays_feasible_through_a_gap():
    y = torch.cat([torch.ones(5, 1), torch.full((200, 1), math.nan), torch.ones(5, 1)])
    out = HInfinityFilter([[0.99]], [[0.02]], 3.0, trainable=True)(y, torch.ones(1), 0.1)
    assert 0 < out.variance.min() <= out.variance.max() <= 9 / 3.0 + 1e-4
    assert out.mean[-1].real.item() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("theta", [0.5, 2.0, 2.8, 3.0, 3.2, 3.5, 50.0])
@torch.no_grad()
def test_trainable_theta_yields_alike_on_both_back_ends(theta):
    # The limit of θ is about 3.2 at the first step, so these lie on both sides of 90% of it.
    y = torch.randn(2, 3, 1, dtype=torch.cdouble, generator=torch.manual_seed(0))
    hinf = HInfinityFilter([[0.1]], [[0.45]], theta, trainable=True).double()
    fused, stepped = (hinf(y, torch.ones(1), 1.0, backend=x) for x in ("auto", "torch"))
    assert_close((fused.mean, fused.variance), (stepped.mean, stepped.variance))


def test_training_finds_the_true_model():
    generator = torch.Generator().manual_seed(0)
    states, noise = torch.randn(2, 100, 64, dtype=torch.complex64, generator=generator)
    pole = 0.9 + 0.3j
    for step in range(1, 100):
        states[step] = pole * states[step - 1] + math.sqrt(0.1) * states[step]
    y = (states + math.sqrt(0.2) * noise).T[..., None]
    # A random walk starts on the edge of the stable set, and must be able to leave it.
    kalman = KalmanFilter([[1.0]], [[1.0]], trainable=True)
    optimiser = torch.optim.Adam(kalman.parameters(), lr=0.05)
    for _ in range(150):
        optimiser.zero_grad()
        (-kalman(y, torch.ones(1), 1.0).log_likelihood.mean()).backward()
        optimiser.step()
    assert kalman.transition().item() == pytest.approx(pole, abs=0.02)
    assert kalman.process_noise().real.item() == pytest.approx(0.1, rel=0.2)
    assert kalman.noise_scale().item() == pytest.approx(0.2, rel=0.2)


@pytest.mark.parametrize("trainable", [False, True])
def test_casts_keep_imaginary_parts_or_refuse(trainable):
    def fresh():
        return KalmanFilter(torch.tensor([[0.25 + 0.5j]]), [[1]], trainable=trainable)

    for module, dtype in (
        (fresh().to(torch.float64), torch.complex128),
        (fresh().double(), torch.complex128),
        (fresh().double().float(), torch.complex64),
    ):
        assert_close(module.transition(), torch.tensor([[0.25 + 0.5j]], dtype=dtype))
    for module in (fresh().bfloat16(), fresh().half()):
        with pytest.raises(TypeError, match=r"float16.*float32 or float64"):
            module(torch.ones(1, 1), torch.ones(1), 1.0)


def test_autocast_changes_nothing(draw, kind, backend, tensors):
    case = draw(torch.complex64)
    with torch.autocast("cpu", torch.bfloat16):
        found = case.run(kind, backend)
    assert_close(tensors(found), tensors(case.run(kind, backend)))


def test_complex_strings_from_a_config_are_numbers():
    assert KalmanFilter([["1+2j", 0], [0, 1]], torch.eye(2)).transition()[0, 0] == 1 + 2j


@pytest.mark.parametrize("trainable", [False, True])
def test_copies_give_the_same_result(draw, kind, trainable):
    case = draw()
    module = case.build(kind, trainable=trainable)
    loaded = draw(seed=1).build(kind, trainable=trainable)
    loaded.load_state_dict(module.state_dict())
    for twin in (loaded, copy.deepcopy(module), pickle.loads(pickle.dumps(module))):
        assert torch.equal(twin(case.y, case.H, 0.1).mean, module(case.y, case.H, 0.1).mean)


def test_surrounding_model_compiles(draw):
    case = draw(missing=0)
    kalman = case.build("kalman")

    def model(y):
        return kalman(2 * y, case.H, 0.1).mean.abs().sum()

    compiled, y = torch.compile(model, backend="aot_eager"), case.y.clone().requires_grad_()
    assert_close(compiled(case.y), model(case.y))
    assert_close(torch.autograd.grad(compiled(y), y), torch.autograd.grad(model(y), y))
