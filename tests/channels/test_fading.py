import math

import pytest
import torch

from torchchan.channels import FadingChannel, doppler_from_speed, exponential_channel, tdl_channel


def draw(channel, runs, symbols):
    return channel.draw((runs,), symbols, torch.Generator().manual_seed(0))


def test_correlation_is_bessel():
    gains = draw(FadingChannel(0.1), 40000, 6).gains(torch.tensor([0, 1, 2, 3.827, 5]))[..., 0]
    measured = (gains[:, 1:] * gains[:, :1].conj()).mean(0)
    assert (measured - torch.tensor([0.9037, 0.6425, 0, -0.3042])).abs().max() < 0.015


def test_the_waves_give_the_exact_covariance_at_every_lag_of_a_schedule():
    channel, times = FadingChannel([0.005, 0.08], changes=[200]), torch.arange(600)
    cosines = draw(channel, 1, 600).cosines[:-1]
    waves = torch.exp(2j * math.pi * channel.schedule.distance(times)[:, None] * cosines)
    assert (waves @ waves.mH / len(cosines) - channel.correlation(times)).abs().max() < 1e-10


def test_power_is_rayleigh_at_the_start_and_much_later():
    power = draw(FadingChannel(0.01), 40000, 1001).gains(torch.tensor([0, 1000])).abs().square()
    assert (power.mean(0) - 1).abs().max() < 0.02
    assert ((power < 0.1).double().mean(0) - 0.095).abs().max() < 0.005


def test_a_doppler_step_is_continuous_and_changes_the_speed():
    paths = draw(FadingChannel([0.01, 0.1], changes=[50]), 4000, 100)
    gains = paths.gains(torch.tensor([49, 50 - 1e-9, 50 + 1e-9, 51], dtype=torch.float64))
    slow, jump, fast = gains.diff(dim=1).abs().square().mean(0)[:, 0]
    assert jump < 1e-12
    assert slow == pytest.approx(2 * (math.pi * 0.01) ** 2, rel=0.06)
    assert fast == pytest.approx(2 * (1 - 0.9037), rel=0.06)


def test_rician_power_has_the_variance_of_its_k_factor():
    power = draw(FadingChannel(0.01, k_factor=4), 40000, 2).gains(torch.ones(1)).abs().square()
    assert power.mean() == pytest.approx(1, rel=0.02)
    assert power.var() == pytest.approx(9 / 25, rel=0.04)


def test_a_carrier_offset_turns_every_path():
    gains = draw(FadingChannel(0, [0, 1], carrier_offset=0.25), 3, 2).gains(torch.arange(2))
    torch.testing.assert_close(gains[:, 1], 1j * gains[:, 0])


@pytest.mark.parametrize("model", "ABCDE")
def test_tdl_profiles_have_the_delay_spread_asked_for(model):
    channel = tdl_channel(model, 300e-9, 30e3, 128, doppler=0.01)
    seconds = channel.delays / (30e3 * 128)
    spread = (channel.powers @ seconds**2 - (channel.powers @ seconds) ** 2).sqrt()
    assert spread == pytest.approx(300e-9, rel=0.01)
    k_factor = {"D": 10**1.33, "E": 10**2.2}.get(model, 0)
    assert channel.los_share == pytest.approx(k_factor / (1 + k_factor))


def test_exponential_profile_and_speed():
    assert exponential_channel(2, 1.5, 10, doppler=0).truth() == {
        "doppler": 0,
        "delays": [0, 1.5],
        "powers": pytest.approx([10 / 11, 1 / 11]),
    }
    assert doppler_from_speed(30, 1e9, 1250, 64, 16) == pytest.approx(0.1, rel=1e-3)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"doppler": -1}, "doppler"),
        ({"doppler": [0.1, 0.2]}, "changes"),
        ({"doppler": 0, "delays": [-1]}, "delays"),
        ({"doppler": 0, "powers": [1, 1]}, "2 powers"),
        ({"doppler": 0, "powers": [0]}, "powers"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        FadingChannel(**options)
