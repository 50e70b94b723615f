"""Any pilot mask: never behind least squares, and never sure of a wrong answer."""

import math

import numpy as np
import pytest
import torch

from tests.trackers.imm.test_measured import grid, residual_db
from torchchan import HybridTracker
from torchchan.channels import FadingChannel
from torchchan.ofdm import Link, Pilots
from torchchan.trackers import LSTracker


def random_mask(random, symbols, tones):
    """Up to three stretches of time, each with a pattern and a band of its own."""
    time, tone = np.ogrid[:symbols, :tones]
    mask = np.zeros((symbols, tones), bool)
    for start in (0, *np.sort(random.integers(2, symbols, random.integers(3)))):
        spacing, stagger = random.choice([2, 3, 4, 6, 8]), random.choice([0, 0, 1, 3])
        comb = (tone - stagger * time - random.integers(8)) % spacing == 0
        pattern = comb if random.random() < 0.75 else random.random(mask.shape) < 1 / spacing
        width = random.choice([tones, tones, tones // 2])
        low, period = random.integers(tones - width + 1), random.choice([1, 1, 2, 5])
        pattern = pattern & (tone >= low) & (tone < low + width) & (time % period == 0)
        mask[start:] = pattern[start:]
    mask[: random.choice([0, 1, 2])] = True
    return torch.from_numpy(mask)


def random_link(seed, symbols, tones):
    """What is received, the pilots and the channel, each ``[symbols, tones]``."""
    random, generator = np.random.default_rng(seed), torch.Generator().manual_seed(seed)
    paths, doppler = random.integers(3, 10), math.exp(random.uniform(-6.2, -3.5))
    delays = np.sort(random.uniform(0, random.uniform(0.03, 0.1) * tones, paths))
    channel = FadingChannel(doppler, delays.tolist(), (0.75 ** np.arange(paths)).tolist())
    link = Link(tones, tones // 4, Pilots(1), snr=random.uniform(5, 30))
    frame = link(channel, 1, symbols, generator)
    return frame.received[0], frame.known * random_mask(random, symbols, tones), frame.channel[0]


def decibels(cells, start=0):
    return 10 * cells[:, start:].mean((1, 2)).log10()


def scores(smooth, received, known, channel, start=0):
    """Each run's error, its lead over LS, and its stated variance over that error, in dB."""
    out = HybridTracker(smooth).requires_grad_(False)(received, known)
    error, plain = (
        decibels((x.channel - channel).abs().square(), start)
        for x in (out, LSTracker()(received, known))
    )
    return error, plain - error, decibels(out.variance, start) - error


@pytest.mark.parametrize(
    ("smooth", "symbols", "runs"), [(True, 14, 48), (True, 64, 24), (False, 56, 12)]
)
def test_random_masks(smooth, symbols, runs):
    links = [random_link(seed, symbols, 48) for seed in range(runs)]
    _, lead, stated = scores(smooth, *map(torch.stack, zip(*links, strict=True)))
    assert lead.min() > 0
    assert stated.min() > -7 and stated.max() < 15
    assert -1 < stated.median() < 3


@pytest.mark.parametrize("smooth", [False, True])
def test_a_sparse_comb_after_a_preamble_is_no_worse_than_the_comb_alone(smooth):
    link = Link(96, 8, Pilots(8, offset=4, preamble=2, power=5.0), snr=20)
    frame = link(FadingChannel(0.03, [0, 1, 2, 3]), 2, 72, torch.Generator().manual_seed(0))
    known = torch.stack([frame.known, frame.known * (torch.arange(96) % 8 == 4)])
    cells = frame.received.repeat(2, 1, 1), known.repeat_interleave(2, 0)
    error, _, stated = scores(smooth, *cells, frame.channel.repeat(2, 1, 1), 40)
    assert (error[:2] < error[2:] + 1).all() and (error < -30).all()
    assert stated.abs().max() < 3


def test_the_variance_admits_that_half_the_band_has_had_no_pilots_for_long():
    link = Link(64, 16, Pilots(2, preamble=1), snr=25)
    channel = FadingChannel(0.005, [0, 0.7, 1.5, 2.4, 3.6], [0.4, 0.25, 0.15, 0.1, 0.1])
    frame = link(channel, 8, 48, torch.Generator().manual_seed(0))
    known = frame.known * ((torch.arange(64) < 32) | (torch.arange(48) == 0)[:, None])
    out = HybridTracker().requires_grad_(False)(frame.received, known)
    error = (out.channel - frame.channel).abs().square()
    inside, outside = (
        decibels(out.variance[..., tones], 32) - decibels(error[..., tones], 32)
        for tones in (slice(32), slice(32, 64))
    )
    assert inside.abs().max() < 4
    assert outside.min() > -4 and 0 < outside.median() < 4.5


@pytest.mark.parametrize(("lost", "spacing"), [(2, 2), (11, 2), (2, 6), (11, 6)])
def test_a_slot_with_a_dropout_is_one_with_a_single_pilot_symbol_and_admits_it(lost, spacing):
    link = Link(72, 6, Pilots(spacing, period=14, symbols=[2, 11]), snr=20)
    generator = torch.Generator().manual_seed(0)
    frame = link(FadingChannel(0.02, [0, 0.9, 2.3, 3.4]), 16, 14, generator)
    dropped = (torch.arange(14) == lost)[:, None]
    received = frame.received - dropped * frame.channel * frame.known
    error, _, stated = scores(True, received, frame.known, frame.channel)
    single = scores(True, frame.received, frame.known * ~dropped, frame.channel)[0]
    # About once in a hundred, the noise passes for a channel.
    assert ((error - single).abs() > 0.1).sum() <= 1
    assert stated.median() > -5


def test_a_dropout_that_could_as_well_be_a_burst_on_the_other_symbol_is_admitted():
    link = Link(72, 12, Pilots(6, period=14, symbols=[2, 11]), snr=20)
    frame = link(FadingChannel(0.01, list(range(10))), 32, 14, torch.Generator().manual_seed(0))
    received = frame.received - (torch.arange(14) == 11)[:, None] * frame.channel * frame.known
    # Now and then the noise passes for a channel.
    assert (scores(True, received, frame.known, frame.channel)[2] < -6).sum() <= 1


@pytest.mark.parametrize(("spacing", "snr"), [(2, 0), (6, 0), (6, 5)])
def test_a_dropout_near_the_noise_is_admitted(spacing, snr):
    link = Link(72, 12, Pilots(spacing, period=14, symbols=[2, 11]), snr=snr)
    frame = link(FadingChannel(0.01, list(range(10))), 40, 14, torch.Generator().manual_seed(0))
    received = frame.received - (torch.arange(14) == 11)[:, None] * frame.channel * frame.known
    stated = scores(True, received, frame.known, frame.channel)[2]
    assert (stated < -8).sum() <= 4 and stated.median() > -5


def test_a_packet_as_long_as_a_slot_is_as_accurate_as_a_longer_one():
    link = Link(64, 16, Pilots(16, offset=5, preamble=2), snr=28)
    frame = link(FadingChannel(0.005, [0, 1.2, 2.9, 4.4]), 8, 15, torch.Generator().manual_seed(0))
    cells = frame.received, frame.known, frame.channel
    longer, shorter = (scores(True, *(x[..., :count, :] for x in cells))[0] for count in (15, 14))
    assert shorter.mean() < longer.mean() + 0.5


def test_a_slot_admits_that_its_preamble_may_not_settle_the_aliases_of_its_comb():
    link = Link(160, 40, Pilots(8, preamble=1), snr=25)
    channel = FadingChannel(0.02, [0.83 * path for path in range(20)])
    frame = link(channel, 6, 14, torch.Generator().manual_seed(1))
    assert scores(True, frame.received, frame.known, frame.channel)[2].min() > -6


def test_an_antenna_whose_pilots_stop_on_half_the_band_has_a_variance_of_its_own():
    link = Link(48, 8, Pilots(2), snr=25, antennas=2)
    frame = link(FadingChannel(0.02, [0, 1.3, 2.9, 4.4]), 6, 28, torch.Generator().manual_seed(0))
    received = frame.received.clone()
    received[:, 1, ..., 4:, 24:] = math.nan
    out = HybridTracker(smooth=True, antenna_axes=2).requires_grad_(False)(received, frame.known)
    error = (out.channel - frame.channel).abs().square().mean((0, 2, 3, 4))
    assert error[1] > 30 * error[0]
    stated = 10 * (out.variance.mean((0, 2, 3, 4)) / error).log10()
    assert stated.min() > -3 and stated.max() < 8


def test_a_long_wifi_packet_is_smoothed_from_its_preamble_and_four_pilots(measured):
    arrays = grid(measured / "wifi_packets" / "a18_long.npz")
    received, known, sent = (arrays[name] for name in ("received", "known", "sent"))
    out = HybridTracker(smooth=True).requires_grad_(False)(received, known)
    data = (known == 0) & (sent != 0) & received.isfinite()
    assert residual_db(received, out.channel, sent, data) < -28
