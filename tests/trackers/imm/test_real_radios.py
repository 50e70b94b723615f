"""What the tracker finds on impaired links, and that it is never sure of a wrong answer."""

import math

import pytest
import torch

from tests.trackers.imm.random_links import random_link
from torchchan import IMMTracker, ofdm
from torchchan.ofdm import Pilots
from torchchan.trackers import LSTracker

LATE = slice(100, None)


def decibels(values):
    return 10 * values.mean().log10().item()


def test_on_random_faulty_links_it_keeps_up_with_least_squares_and_knows_its_error():
    behind, misstated = [], []
    for seed in range(60):
        frame, description = random_link(seed)
        rows = (frame.known != 0).any(-1) & (torch.arange(len(frame.known)) >= 28)
        ours, plain = (t(frame.received, frame.known) for t in (IMMTracker(), LSTracker()))
        error, least_squares = (
            decibels((out.channel - frame.channel)[:, rows].abs().square()) for out in (ours, plain)
        )
        behind += [description] * (not error < least_squares + 1)
        misstated += [description] * (not abs(decibels(ours.variance[:, rows]) - error) < 4)
    assert not behind
    assert len(misstated) <= 3, misstated


def test_it_reports_the_offsets_the_jumps_and_the_interference(simulate):
    faults = [ofdm.ClockOffset(60), ofdm.GainSteps(6, 150), ofdm.Interference(20, "noise", (8, 19))]
    options = {"subcarriers": 128, "prefix": 16, "pilots": Pilots(2), "impairments": faults}
    frame = simulate(2, 260, 0.002, channel={"carrier_offset": 0.02}, snr=25, **options)
    out = IMMTracker()(frame.received, frame.known)
    assert out.clock_offset[:, -1].tolist() == pytest.approx([60e-6 * 144 / 128] * 2, rel=0.1)
    assert out.carrier_offset[:, -1].tolist() == pytest.approx([0.02] * 2, abs=0.002)
    assert out.jumped[:, 20:].nonzero()[:, 1].tolist() == [130, 130]
    over = 10 * (out.cell_noise[:, 100:150].mean((0, 1)) / frame.noise_variance).log10()
    assert (over[72:83] - 20).abs().max() < 2
    assert over[:70].abs().max() < 1


def test_variance_shows_a_doubtful_alias_and_delay_range_settles_it(simulate, error_db):
    frame = simulate(6, 150, 0.01, channel={"delays": [10, 11.3, 13.6], "powers": None}, snr=20)
    doubtful = IMMTracker()(frame.received, frame.known)
    assert (
        decibels(doubtful.variance[:, LATE]) > error_db(doubtful.channel, frame.channel, LATE) - 4
    )
    settled = IMMTracker(delay_range=(0, 16))(frame.received, frame.known)
    assert error_db(settled.channel, frame.channel, LATE) < -30
    assert decibels(settled.variance[:, LATE]) < -29


def test_one_pilot_states_no_more_than_the_channels_power(simulate, error_db):
    frame = simulate(8, 200, 0.005, channel={"delays": [0], "powers": None}, snr=25)
    out = IMMTracker()(frame.received, frame.sent * (torch.arange(64) == 7))
    assert out.variance[:, LATE].mean() < frame.channel[:, LATE].abs().square().mean()
    assert error_db(out.channel, frame.channel, LATE) < -28


@pytest.mark.parametrize(("ppm", "target"), [(0, -32), (20, -25)])
def test_four_pilots_do_not_overwrite_a_preamble(simulate, error_db, ppm, target):
    options = {"guard": (6, 5), "pilots": Pilots(14, offset=5, preamble=2), "snr": 28}
    frame = simulate(6, 150, 0.0, impairments=[ofdm.ClockOffset(ppm)], **options)
    out = IMMTracker()(frame.received, frame.known).channel
    assert error_db(out[..., frame.used], frame.channel[..., frame.used], slice(2, None)) < target


def test_a_precoders_groups_are_tracked_apart(simulate, error_db):
    frame = simulate(4, 120, 0.003, subcarriers=144, pilots=Pilots(2), snr=25)
    turns = torch.tensor([1, -1, 1j, 1, -1j, 1j]).repeat_interleave(24)
    out = IMMTracker()(frame.received * turns, frame.known)
    assert error_db(out.channel, frame.channel * turns, slice(60, None)) < -30


def test_align_costs_little_when_there_is_nothing_to_align(simulate, error_db):
    frame = simulate(6, 250, snr=20)
    aligned, plain = (
        IMMTracker(align=a)(frame.received, frame.known).channel for a in (True, False)
    )
    assert error_db(aligned, frame.channel, LATE) < error_db(plain, frame.channel, LATE) + 0.5


@pytest.mark.parametrize("shared", [True, False])
def test_align_finds_whether_antennas_share_their_offsets(simulate, error_db, shared):
    frame = simulate(2, 200, 0.001, antennas=3, snr=20, subcarriers=32, pilots=Pilots(1))
    shape = (2, 2, 1 if shared else 3, 200, 1)
    draws = torch.rand(shape, generator=torch.Generator().manual_seed(0))
    truth = frame.channel[:, :, 0] * torch.exp(0.5 * draws[0] + 2j * math.pi * draws[1])
    received = frame.received[:, :, 0] / frame.known - frame.channel[:, :, 0] + truth
    out = IMMTracker(align=True, antenna_axes=1)(received, torch.ones(1))
    # A gain and a phase of its own cost each antenna a 32nd of the noise, or -35 dB.
    assert error_db(out.channel, truth, LATE) < (-35 if shared else -31)


def test_cells_that_data_leaves_out_are_never_decided(simulate):
    frame = simulate(2, 30, snr=15)
    data = (frame.known == 0) & (torch.arange(64) % 8 != 1)
    tracker, empty = IMMTracker(constellation="qpsk"), (frame.known == 0) & ~data
    results = [
        tracker(torch.where(empty, value, frame.received), frame.known, data=data).channel
        for value in (0.7 + 0.7j, -3.0 + 0j)
    ]
    torch.testing.assert_close(*results, rtol=0, atol=0)
    assert not torch.equal(results[0], IMMTracker()(frame.received, frame.known).channel)
