"""What the tracker finds on impaired links, and that it is never sure of a wrong answer."""

import math

import numpy as np
import pytest
import torch

from tests.trackers.imm.random_links import random_link
from torchchan import IMMTracker, channels, ofdm
from torchchan.ofdm import Link, Pilots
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


def test_a_faded_first_path_is_not_taken_for_a_late_one(error_db):
    channel = channels.FadingChannel(0.001, [0.3, 7.6, 19.2], [0.5, 0.3, 0.2])
    frame = Link(96, 24, Pilots(2), snr=30)(channel, 6, 336, torch.Generator().manual_seed(1))
    out = IMMTracker()(frame.received[1], frame.known)
    assert error_db(out.channel, frame.channel[1], LATE) < -48
    assert decibels(out.variance[LATE]) < -48


def test_a_slow_channel_keeps_room_for_paths_that_have_not_moved_yet(error_db):
    geometry = {"carrier_frequency": 3.5e9, "subcarrier_spacing": 30e3, "subcarriers": 72}
    channel = channels.tdl_channel("C", 300e-9, speed=3.0, prefix=7, **geometry)
    link = Link(72, 7, Pilots(1, period=14, symbols=(2, 11)), snr=20)
    frame = link(channel, 8, 336, torch.Generator().manual_seed(11))
    out, late = IMMTracker()(frame.received, frame.known), slice(230, None)
    error = error_db(out.channel, frame.channel, late)
    assert error < -33.4
    assert decibels(out.variance[:, late]) > error - 1.5


def test_it_follows_paths_whose_delays_move_and_knows_its_error(error_db):
    link = Link(512, 36, Pilots(4), guard=(112, 112), snr=28)
    train = channels.HighSpeedTrainChannel(30e3, 512, 36)
    frame = link(train, 1, 450, torch.Generator().manual_seed(4))
    out = IMMTracker()(frame.received[..., frame.used], frame.known[..., frame.used])
    error = error_db(out.channel, frame.channel[..., frame.used], slice(300, None))
    assert error < -48
    assert abs(decibels(out.variance[:, 300:]) - error) < 3


def test_interference_that_first_passes_for_paths_is_found_later(simulate, error_db):
    neighbour = ofdm.Interference(15, "noise", (-72, -25))
    frame = simulate(8, 200, 0.005, subcarriers=144, snr=10, impairments=[neighbour])
    out = IMMTracker()(frame.received, frame.known)
    over = out.cell_noise[:, -1, :40].mean(-1) / out.cell_noise[:, -1, 60:].mean(-1)
    assert over.min() > 15


def test_a_signal_that_has_come_back_before_is_held_through_two_dropouts(simulate, error_db):
    frame = simulate(3, 280, 0.001, pilots=Pilots(2, period=7), snr=20)
    noise = frame.received - frame.channel * frame.sent
    gone = torch.isin(torch.arange(280), torch.tensor([70, 140, 147]))[:, None]
    out = IMMTracker()(torch.where(gone, noise, frame.received), frame.known)
    assert error_db(out.channel, frame.channel, slice(140, 160)) < -20


@pytest.mark.parametrize("options", [{}, {"smooth": True}, {"constellation": "qpsk"}])
def test_a_dropout_on_one_antenna_is_held_while_the_others_go_on(simulate, error_db, options):
    steps = [ofdm.GainSteps(4, 101)]
    frame = simulate(2, 140, 0.005, antennas=3, snr=20, impairments=steps)
    received, signal = frame.received.clone(), frame.channel * frame.sent
    for antenna, symbols in ((0, slice(60, 62)), (2, slice(100, 102))):
        received[:, antenna, ..., symbols, :] -= signal[:, antenna, ..., symbols, :]
    out = IMMTracker(antenna_axes=2, **options)(received, frame.known)
    for symbols in (slice(60, 64), slice(100, 104)):
        assert error_db(out.channel, frame.channel, symbols) < -22
    if not options.get("smooth"):
        assert out.variance[:, 0, :, 60].mean() > 3 * out.variance[:, 1, :, 60].mean()


def test_an_antenna_that_stays_dead_is_followed_to_zero(simulate, error_db):
    frame = simulate(2, 140, 0.005, antennas=2, snr=20)
    frame.received[:, 0, :, 80:] -= (frame.channel * frame.sent)[:, 0, :, 80:]
    frame.channel[:, 0, :, 80:] = 0
    out = IMMTracker(antenna_axes=2)(frame.received, frame.known)
    assert error_db(out.channel, frame.channel, slice(88, None)) < -30


def test_a_fade_at_the_second_pilot_symbol_is_no_dropout(error_db):
    channel = torch.linspace(1.2, -0.25, 14, dtype=torch.complex64)[:, None].expand(8, 14, 72)
    known = torch.isin(torch.arange(14), torch.tensor([2, 11]))[:, None] * (torch.arange(72) % 2)
    noise = torch.randn(
        channel.shape, dtype=channel.dtype, generator=torch.Generator().manual_seed(0)
    )
    out = IMMTracker(smooth=True)(channel * known + 0.3 * noise, known)
    assert error_db(out.channel, channel, slice(11, 12)) < -15


@pytest.mark.parametrize("snr", [10, 35])
def test_smoothing_still_gains_under_phase_noise(simulate, error_db, snr):
    frame = simulate(3, 250, 0.005, snr=snr, impairments=[ofdm.PhaseNoise(2.0)])
    causal, smoothed = (IMMTracker(smooth=s)(frame.received, frame.known) for s in (False, True))
    error = error_db(smoothed.channel, frame.channel, LATE)
    assert error < error_db(causal.channel, frame.channel, LATE) - 2
    assert abs(decibels(smoothed.variance[:, LATE]) - error) < 2


def test_under_phase_noise_chunks_and_gradients_change_nothing(simulate, filters_of):
    frame = simulate(1, 60, 0.005, snr=30, impairments=[ofdm.PhaseNoise(3.0)])
    tracker, state, parts = IMMTracker(), None, []
    whole = tracker(frame.received, frame.known).channel
    received = frame.received.clone().requires_grad_()
    for cells in zip(received.split(23, -2), frame.known.split(23, -2), strict=True):
        out = tracker(*cells, state)
        state, parts = out.state, [*parts, out.channel]
    assert filters_of(state)[0].belief.phase_memory[0] > 0
    torch.testing.assert_close(torch.cat(parts, -2), whole, rtol=1e-4, atol=1e-4)
    parts[-1].abs().sum().backward()
    assert 0 < received.grad.abs().max() < 10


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


def test_with_align_a_tone_that_stays_out_of_line_is_channel(simulate, error_db):
    """As a card's filter leaves the outermost tones of a Wi-Fi log."""
    frame = simulate(3, 40, 0.002, subcarriers=32, pilots=Pilots(1), snr=30)
    draws = torch.rand(3, 40, 1, generator=torch.Generator().manual_seed(0))
    edges = torch.ones(32).index_fill(0, torch.tensor([0, 31]), 0.6)
    truth = frame.channel * edges * torch.exp(2j * math.pi * draws)
    received = frame.received / frame.known - frame.channel + truth
    assert error_db(IMMTracker(align=True)(received, torch.ones(1)).channel, truth) < -31


def test_few_pilots_do_not_take_fast_paths_for_noise(simulate):
    frame = simulate(4, 130, 0.15, subcarriers=96, pilots=Pilots(12), snr=20)
    noise = IMMTracker()(frame.received, frame.known).noise_variance[:, 32:]
    assert noise.max() < 3 * frame.noise_variance


COMBS = {
    "adjacent": [[np.s_[:, 0::4]], [np.s_[:, 1::4]]],
    "interleaved": [[np.s_[:, offset::8]] for offset in (0, 2, 4, 6)],
    "two LTE ports": [[np.s_[::7, ::6], np.s_[4::7, 3::6]], [np.s_[::7, 3::6], np.s_[4::7, ::6]]],
    "unequal": [[np.s_[:, ::4]], [np.s_[:, 1::8]]],
    "in turns": [[np.s_[::2, ::4]], [np.s_[1::2, 2::4]]],
}


@pytest.mark.parametrize("name", COMBS)
def test_antennas_with_pilots_on_different_tones_lose_nothing_by_sharing(simulate, error_db, name):
    frame = simulate(len(COMBS[name]), 140, 0.003, subcarriers=96, snr=30)
    known = torch.zeros_like(frame.received)
    for antenna, patterns in enumerate(COMBS[name]):
        for cells in patterns:
            known[antenna][cells] = frame.sent[antenna][cells]
    alone, shared = (IMMTracker(antenna_axes=axes)(frame.received, known) for axes in (0, 1))
    late = slice(70, None)
    error = error_db(shared.channel, frame.channel, late)
    assert error < error_db(alone.channel, frame.channel, late) + 1.5
    assert abs(10 * shared.variance[:, late].mean().log10() - error) < 3


def test_a_receive_chain_with_less_gain_does_not_mislead_the_others(simulate, error_db):
    frame = simulate(4, 200, 0.01, subcarriers=96, snr=15)
    gain, late = torch.tensor([1, 0.1, 0.2, 0.05])[:, None, None], slice(100, None)
    equal, unequal = (
        IMMTracker(antenna_axes=1)(frame.received * scale, frame.known) for scale in (1, gain)
    )
    error = error_db(unequal.channel / gain, frame.channel, late)
    assert error < error_db(equal.channel, frame.channel, late) + 0.5
    assert abs(10 * (unequal.variance / gain**2)[:, late].mean().log10() - error) < 1.5


def test_an_impulse_soon_after_real_steps_is_not_taken_for_another(error_db):
    frame, _ = random_link(5083)
    out, rows = IMMTracker()(frame.received, frame.known), (frame.known != 0).any(-1).flatten()
    assert error_db(out.channel[:, rows], frame.channel[:, rows]) < -15


@pytest.mark.parametrize("seed", [6005, 6033], ids=["dropouts under bursts", "impulses"])
def test_noise_does_not_hide_a_dropout_or_pass_for_a_timing_jump(error_db, seed):
    frame, _ = random_link(seed)
    rows = (frame.known != 0).any(-1) & (torch.arange(len(frame.known)) >= 28)
    assert error_db(IMMTracker()(frame.received, frame.known).channel, frame.channel, rows) < -27


@pytest.mark.parametrize("seed", [103, 116, 128])
def test_pilots_that_hop_between_the_halves_of_the_band(seed):
    frame, _ = random_link(seed)
    symbols, tones = frame.known.shape
    sent = (torch.arange(symbols)[:, None] // 14 % 2 == 1) == (torch.arange(tones) >= tones // 2)
    known = frame.known * sent
    scored = sent & (known != 0).any(-1, keepdim=True) & (torch.arange(symbols) >= 28)[:, None]
    ours, plain = (tracker(frame.received, known) for tracker in (IMMTracker(), LSTracker()))
    error, least_squares = (
        decibels((out.channel - frame.channel)[:, scored].abs().square()) for out in (ours, plain)
    )
    assert error < least_squares - 8
    assert abs(decibels(ours.variance[:, scored]) - error) < 4
