import math

import pytest
import torch

from torchchan.channels import HighSpeedTrainChannel
from torchchan.ofdm import Link
from torchchan.ofdm.modem import steering

PERIOD = 548 / 15.36e6


def draw(symbols=10, **options):
    train = HighSpeedTrainChannel(30e3, 512, 36, **options)
    return train.draw((), symbols, torch.Generator().manual_seed(0))


@pytest.mark.parametrize(
    ("position", "ahead"),
    [(None, [-350, 350, 1050, -1050]), (800, [-800, -100, 600, 1300])],
)
def test_power_doppler_and_delay_follow_the_four_nearest_masts(position, ahead):
    paths, ahead = draw(1, position=position), torch.tensor(ahead).double()
    distance = (ahead.square() + 150**2).sqrt()
    first, second = paths.gains(torch.tensor([0, 0.01]).double())
    torch.testing.assert_close(first.abs().square(), distance**-2 / (distance**-2).sum())
    hertz = (second / first).angle() / (2 * math.pi * 0.01 * PERIOD)
    torch.testing.assert_close(hertz, 1667 * ahead / distance, atol=0.01, rtol=0)
    seconds = (distance - distance.min()) / 299_792_458
    torch.testing.assert_close(paths.delays, seconds * 15.36e6, atol=1e-3, rtol=0)


def test_the_doppler_of_a_mast_changes_sign_as_the_train_passes_it():
    paths = draw(4000, position=690)
    gains = paths.gains(torch.arange(4000))[:, 1]
    turn = (gains[1:] / gains[:-1]).angle()
    assert (turn.diff() < 0).all() and turn[0] > 0 > turn[-1]
    assert paths.moving_delays(torch.arange(4000)).min().item() == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("domain", ["frequency", "time"])
def test_the_link_follows_the_moving_delays(domain):
    link = Link(64, 16, domain=domain, double=True)
    train = HighSpeedTrainChannel(30e3, 64, 16, speed=30_000, max_doppler=0)
    frame = link(train, 2, 50, torch.Generator().manual_seed(0))
    last = link.modem.middles(1, 49)
    delays = frame.paths.moving_delays(last)[0]
    assert (delays - frame.paths.delays).abs().min() > 0.3
    expected = frame.paths.gains(last)[:, 0, 0, 0] @ steering(delays, 64)
    torch.testing.assert_close(frame.channel[:, -1], expected, atol=1e-4, rtol=0)
