import pytest
import torch

from torchchan.channels import UWBChannel


@pytest.mark.parametrize(("model", "spread"), [("CM1", 5.28), ("CM2", 8.03), ("CM3", 14.28)])
def test_the_delay_spread_is_near_the_standard_target(model, spread):
    rooms = UWBChannel(model).draw([200], 1, torch.Generator().manual_seed(1))
    power, delay = rooms.response.square(), rooms.excess_delay
    variance = (power * delay.square()).sum(-1) - (power * delay).sum(-1).square()
    assert variance.sqrt().mean() == pytest.approx(spread, rel=0.12)


def test_shadowing_keeps_the_mean_power():
    channel = UWBChannel(shadowing=3.0, taps=16)
    gains = channel.draw([2000], 1, torch.Generator().manual_seed(1)).gains(torch.zeros(1))
    assert gains.abs().square().sum(-1).mean() == pytest.approx(1, abs=0.08)


def test_an_unknown_model_is_refused():
    with pytest.raises(ValueError, match="CM1, CM2"):
        UWBChannel("CM5")
