"""The filters on a mock of a GPU, also of one that has no double precision."""

import pytest
import torch
from torch.testing import assert_close

from tests.mock_device import mock_device
from torchchan.filters import DualKalmanFilter, KalmanFilter


def results(out):
    return [x.detach().cpu() for x in (out.mean, out.variance, out.log_likelihood)]


@pytest.mark.parametrize("trainable", [False, True])
@pytest.mark.parametrize("noise", [0.3, 1e-8, "coloured"])
def test_single_precision_alone_gives_the_same_results(draw, kind, trainable, noise):
    case = draw(torch.complex64, batch=(2,), steps=3)
    coloured = {"noise_covariance": torch.tensor([[1, 0.5], [0.5, 1]], dtype=torch.float64)}
    options = coloured if noise == "coloured" else {"noise_variance": noise}
    module = case.build(kind, trainable=trainable).requires_grad_(False)
    expected = results(module(case.y, case.H, **options, backend="torch"))
    with mock_device(double=False) as device:
        found = results(module.to(device)(case.y.to(device), case.H.to(device), **options))
    assert_close(found, expected, rtol=1e-3, atol=1e-3)


def test_a_filter_is_built_and_steps_on_a_default_device_without_double_precision(draw, kind):
    case = draw(torch.complex64, missing=0)

    def step(device):
        moved = type(case)(*(x.to(device) for x in (case.F, case.Q, case.y, case.H)), None, None)
        module = moved.build(kind)
        return module.step(module.initial_state(), moved.y[0], moved.H[0], 0.1)[1].cpu()

    with mock_device(double=False, default=True) as device:
        found = step(device)
    assert_close(found, step("cpu"), rtol=1e-4, atol=1e-4)


def test_the_kernel_takes_the_cpus_tensors_whatever_the_default_device(draw):
    case = draw(torch.complex64)
    expected = results(case.run("imm"))
    with mock_device(default=True):
        assert_close(results(case.run("imm")), expected)


def test_slow_fading_keeps_its_stationary_start_in_single_precision():
    with mock_device(double=False) as device:
        kalman = KalmanFilter([[0.9999, 0], [0, 0.5]], [[1 - 0.9999**2, 0], [0, 0.75]]).to(device)
        start = kalman.initial_state().variance.cpu()
    assert_close(start, torch.ones(2), rtol=5e-3, atol=0)


def test_the_dual_filters_say_that_they_need_double_precision():
    with mock_device(double=False) as device, pytest.raises(ValueError, match="double precision"):
        DualKalmanFilter(2).to(device)(*torch.ones(2, 3, 1, device=device))
