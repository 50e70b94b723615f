"""Every tracker on a mock of a GPU, also of one that has no double precision."""

import pytest
import torch

from tests.mock_device import mock_device
from tests.trackers.test_contract import CASES, simulate

IN_SINGLE = ["imm", "imm_decided", "hybrid", "ls", "lms", "rls", "perfect", "ye"]
IN_DOUBLE = [
    name for name in CASES if name not in IN_SINGLE and not name.startswith(("imm", "hybrid"))
]


def prepared(name, device):
    kind, build = CASES[name]
    call = {key: x[:1, :2].to(device, torch.complex64) for key, x in simulate(kind).items()}
    tracker = build(1.0).float().to(device)
    return tracker, call


@pytest.mark.parametrize("name", IN_SINGLE)
def test_it_needs_no_double_precision(name):
    tracker, call = prepared(name, "cpu")
    expected = tracker(**call).channel
    with mock_device(double=False) as device:
        found = tracker.to(device)(**{key: x.to(device) for key, x in call.items()}).channel
        assert found.device.type == device.type
        torch.testing.assert_close(found.cpu(), expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("name", IN_DOUBLE)
def test_it_says_that_it_needs_double_precision(name):
    tracker, call = prepared(name, "cpu")
    with mock_device(double=False) as device, pytest.raises(ValueError, match="on the CPU"):
        tracker.to(device)(**{key: x.to(device) for key, x in call.items()})


@pytest.mark.parametrize("name", ["imm_decided", "hybrid_smooth", "ici", "ashour", "banelli"])
def test_it_is_built_and_called_under_another_default_device(name):
    tracker, call = prepared(name, "cpu")
    with mock_device(default=True) as device:
        there, moved = prepared(name, device)
        found = there(**moved).channel.cpu()
    torch.testing.assert_close(found, tracker(**call).channel, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("name", ["imm", "hybrid"])
def test_an_absurd_forecast_is_refused_before_it_takes_memory(name):
    tracker, call = prepared(name, "cpu")
    with pytest.raises(ValueError, match="steps must be at most 2,097,152 for a grid of 32 cells"):
        tracker.predict(tracker(**call).state, 10**12)
