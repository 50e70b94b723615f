import math

import pytest
import torch

from torchchan.channels import FadingChannel
from torchchan.ofdm import Link, Pilots
from torchchan.trackers import ICITracker


def decibels(error):
    return 10 * error.abs().square().mean().log10().item()


def test_it_holds_lock_through_a_jump_and_beats_one_worst_case_filter(study):
    sizes, jump = ["runs=3", "symbols=100"], {"jump.doppler": 0.25}
    rows = study("ici", "pilots", ["ici", "worst_case"], *sizes, **jump)
    assert rows["ici"]["before"] < min(-36.5, rows["worst_case"]["before"] - 4)
    assert rows["ici"]["after"] < -28.5
    assert rows["ici"]["lost"] == 0


def test_it_finds_noise_doppler_and_ici_on_paths_between_the_samples():
    link = Link(64, 8, Pilots(4), "16qam", snr=25, guard=(4, 3), domain="time", ici_reach=31)
    frame = link(FadingChannel(0.14, [0.3, 1.9, 4.6]), 2, 50, torch.Generator().manual_seed(0))
    out = ICITracker(64, 8, "16qam")(frame.occupied, frame.known)
    assert out.noise_variance[:, 30:].mean() == pytest.approx(frame.noise_variance, rel=0.15)
    assert out.doppler[:, 30:].mean() == pytest.approx(0.14, rel=0.3)
    error = decibels((out.channel - frame.channel)[:, 30:, frame.used])
    assert error == pytest.approx(decibels(out.variance[:, 30:, frame.used].sqrt()), abs=1.5)
    near = slice(30, 33, 2)
    leakage = decibels(frame.ici[:, 30:, 8:-8, near])
    assert decibels((out.ici - frame.ici)[:, 30:, 8:-8, near]) < leakage - 15


def test_it_recovers_from_a_gap_an_impulse_and_gain_steps():
    link = Link(32, 4, domain="time", snr=23)
    frame = link(FadingChannel(0.1, [0, 1, 3]), 1, 70, torch.Generator().manual_seed(0))
    received = frame.received.repeat(5, 1, 1)
    received[1, 10:30] = math.nan
    received[2, 20] += 1e4
    received[3, :20] *= 0.01
    received[4, :20] *= 100
    errors = (ICITracker(32, 4)(received, frame.known).channel - frame.channel)[:, 45:]
    assert max(map(decibels, errors)) < decibels(errors[0]) + 1.5 < -26


def test_doubtful_decisions_do_not_inflate_the_channel():
    """Each cell has shaped its own soft symbol, and the tracker takes that echo off."""
    link = Link(32, 4, Pilots(4), "16qam", snr=8, domain="time")
    frame = link(FadingChannel(0.03, [0, 1, 3]), 6, 60, torch.Generator().manual_seed(0))
    estimate, truth = ICITracker(32, 4, "16qam")(frame.received, frame.known).channel, frame.channel
    scale = (estimate * truth.conj())[:, 20:].real.sum() / truth[:, 20:].abs().square().sum()
    assert scale == pytest.approx(1, abs=0.04)
