"""``initial_state``, ``predict``, ``update`` and ``step``, for loops with feedback."""

import pytest
import scipy.linalg
import torch
from torch.testing import assert_close

from torchchan.filters import DualHInfinityFilter, Gaussian, IMMFilter, KalmanFilter
from torchchan.filters.steps import stationary_covariance


def loop(module, state, case):
    evidence = []
    for y, H, noise in zip(
        case.y.unbind(-2), case.H.unbind(-3), case.noise.unbind(-2), strict=True
    ):
        state, log_likelihood = module.step(state, y, H, noise)
        evidence.append(log_likelihood)
    return state, torch.stack(evidence, -1)


def test_steps_give_the_joint_gaussians_answer(draw, joint_gaussian):
    case = draw()
    model = (part.expand(6, 3, 3) for part in (case.F, case.Q))
    noise = torch.diag_embed(case.noise)
    mean, variance, density = joint_gaussian(*model, case.y, case.H, noise, case.start, 6)
    state, evidence = loop(case.build("kalman"), case.start, case)
    assert_close((state.mean, state.variance, evidence.sum()), (mean[-1], variance[-1], density))


def test_steps_from_the_initial_state_equal_one_call(draw, kind, dtype, tolerance):
    case = draw(dtype, (2, 3))
    module = case.build(kind)
    whole = module(case.y, case.H, case.noise)
    found = loop(module, module.initial_state((2, 3)), case)
    assert_close(found, (whole.state, whole.log_likelihood), **tolerance)


def test_a_step_is_predict_then_update(draw, kind):
    case = draw(batch=(2,))
    module, data = case.build(kind), (case.y[:, 0], case.H[:, 0], 0.3)
    halves = module.update(module.predict(case.start), *data)
    assert_close(halves, module.step(case.start, *data), rtol=0, atol=0)


def test_a_steppers_gradients_are_the_calls(draw, kind):
    case = draw(batch=(2,))
    module = case.build(kind, trainable=True)
    stepper, parameters = module.stepper(), list(module.parameters())
    stepped = loop(stepper, stepper.initial_state([2]), case)[1]
    called = module(case.y, case.H, case.noise).log_likelihood
    assert_close(*(torch.autograd.grad(x.sum(), parameters) for x in (stepped, called)))


def test_blocks_are_one_state_with_a_diagonal_model(draw):
    case, switching = draw(batch=(4,), size=3, entries=3), [[0.9, 0.1], [0.3, 0.7]]
    poles = torch.tensor([[0.99, 0.9, 0.8], [0.5, 0.6, 0.2]], dtype=torch.float64)
    joint = IMMFilter([KalmanFilter(F.diag(), (1 - F**2).diag()) for F in poles], switching)
    blocks = IMMFilter([KalmanFilter(F, 1 - F**2) for F in poles[..., None, None]], switching)
    # One step, since mixing correlates the blocks, which only the joint filter remembers.
    y, noise = case.y[:, 0], case.noise[:, 0]
    expected, evidence = joint.step(joint.initial_state([4]), y, torch.eye(3), noise)
    data = y[..., None], torch.ones(1, 1), noise[..., None]
    found, shared = blocks.step(blocks.initial_state([4, 1]), *data, block_axes=1)
    assert_close(found.modes.mean[..., 0].mT, expected.modes.mean)
    assert_close((found.log_probability[:, 0], shared[:, 0]), (expected.log_probability, evidence))


def test_a_transition_may_change_the_states_size():
    kalman, state = KalmanFilter([[1]], [[0]]), Gaussian(torch.tensor([2.0]), torch.tensor([[3.0]]))
    grown = kalman.predict(state, transition=torch.tensor([[1], [2]]), process_noise=torch.eye(2))
    assert (grown.mean.tolist(), grown.covariance.tolist()) == ([2, 4], [[4, 6], [6, 13]])


def test_a_dual_filters_steps_equal_one_call(draw):
    case, dual = draw(batch=(2,)), DualHInfinityFilter(2, 0.05)
    state = dual.initial_state([2], signals=3)
    for y, H in zip(case.y.unbind(1), case.H.unbind(1), strict=True):
        state, evidence = dual.step(state, y, H)
    whole = dual(case.y, case.H)
    assert_close((state, evidence), (whole.state, whole.log_likelihood[:, -1]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"state": None}, "state must come from initial_state"),
        ({"state": Gaussian(torch.zeros(2), torch.eye(2))}, "the state has 2 entries"),
        ({"y": torch.tensor(1.0)}, r"y must be \[..., m\]"),
        ({"y": torch.ones(5, 2)}, "batch axes do not broadcast"),
        ({"H": torch.ones(2, 4)}, "H has shape"),
        ({"H": [torch.ones(2, 3)] * 2}, "H lists 2 tensors for 3 modes"),
        ({"noise_variance": -1}, "not negative"),
        ({"noise_variance": torch.ones(3)}, "noise_variance has shape"),
        ({"process_noise": torch.eye(2)}, "process_noise must be"),
        ({"block_axes": 2}, "block_axes must be at most 1"),
    ],
)
def test_bad_input_is_named(draw, change, message):
    imm = draw().build("imm")
    good = {"state": imm.initial_state([4]), "y": torch.ones(4, 2), "H": torch.ones(2, 3)}
    with pytest.raises((TypeError, ValueError), match=message):
        imm.step(**good | {"noise_variance": 0.1} | change)


def test_the_stationary_covariance_is_scipys(draw):
    case = draw()
    expected = scipy.linalg.solve_discrete_lyapunov(case.F.numpy(), case.Q.numpy())
    assert_close(stationary_covariance(case.F, case.Q), torch.from_numpy(expected))
