import math

import pytest
import torch

from torchchan import IMMTracker
from torchchan.evaluation.bounds import wiener_bound
from torchchan.ofdm import Pilots
from torchchan.trackers import LSTracker

LATE = slice(300, 600)


def bound_db(frame, symbols, **options):
    bound = wiener_bound(frame.statistics, frame.known, frame.noise_variance, **options)
    return 10 * bound[symbols].mean().log10().item()


def decibels(values):
    return 10 * values.mean().log10().item()


@pytest.mark.parametrize(
    ("doppler", "snr", "subcarriers", "pilots"),
    [
        (0.003, 20, 64, Pilots(4)),
        (0.015, 5, 48, Pilots(1)),
        (0.08, 20, 128, Pilots(4)),
        (0.02, 10, 72, Pilots(6, stagger=2)),
        (0.01, 15, 64, Pilots(1, period=6)),
    ],
)
def test_it_is_near_the_wiener_bound_and_knows_its_error(
    simulate, error_db, doppler, snr, subcarriers, pilots
):
    frame = simulate(6, 600, doppler, snr=snr, subcarriers=subcarriers, pilots=pilots)
    out = IMMTracker()(frame.received, frame.known)
    error = error_db(out.channel, frame.channel, LATE)
    assert -0.5 < error - bound_db(frame, LATE) < 1.75
    assert abs(decibels(out.variance[:, LATE]) - error) < 1.5
    assert abs(decibels(out.noise_variance[:, LATE]) + snr) < 0.5
    assert 0.7 < out.doppler[:, LATE].mean() / doppler < 1.4


def test_it_follows_a_fifteenfold_doppler_jump(simulate, error_db):
    frame = simulate(8, 260, [0.004, 0.06], channel={"changes": [200]}, snr=15)
    out, after = IMMTracker()(frame.received, frame.known), slice(220, 260)
    assert error_db(out.channel, frame.channel, after) - bound_db(frame, after) < 2


@pytest.mark.parametrize("snr", [0, 10, 30])
@pytest.mark.parametrize("pilots", [Pilots(4), Pilots(1, period=4), Pilots(6, stagger=3)])
def test_it_beats_least_squares_from_the_first_pilot(simulate, error_db, snr, pilots):
    frame = simulate(24, 6, 0.01, snr=snr, pilots=pilots)
    ours, plain = (t(frame.received, frame.known).channel for t in (IMMTracker(), LSTracker()))
    for symbol in range(6):
        now = slice(symbol, symbol + 1)
        assert error_db(ours, frame.channel, now) < error_db(plain, frame.channel, now)


@pytest.mark.parametrize(
    "change", [{"carrier_offset": 0.06}, {"k_factor": 10.0}], ids=["offset", "line of sight"]
)
def test_shifted_and_line_spectra_cost_little(simulate, error_db, change):
    errors = []
    for options in ({}, change):
        frame = simulate(4, 400, 0.01, channel=options, snr=15)
        out = IMMTracker()(frame.received, frame.known)
        errors.append(error_db(out.channel, frame.channel, slice(200, None)))
    assert errors[1] < errors[0] + 1


def test_it_follows_a_new_delay_profile_and_noise_level(simulate, error_db):
    before = simulate(4, 200, snr=10)
    after = simulate(4, 400, seed=12, channel={"delays": [1.0, 2.2, 8.4, 10.0]}, snr=25)
    state = IMMTracker()(before.received, before.known).state
    out = IMMTracker()(after.received, after.known, state)
    settled = slice(100, None)
    assert error_db(out.channel, after.channel, settled) - bound_db(after, settled) < 1.5


def test_random_pilots_do_as_well_as_a_comb_of_as_many(simulate, error_db):
    frame = simulate(3, 300, snr=20)
    keep = torch.rand(frame.sent.shape, generator=torch.Generator().manual_seed(0)) < 0.25
    out, late = IMMTracker()(frame.received, frame.sent * keep), slice(150, None)
    assert error_db(out.channel, frame.channel, late) - bound_db(frame, late) < 1.5


def test_a_profile_too_rich_to_resolve_is_still_tracked(simulate, error_db):
    profile = {"delays": [0.83 * path for path in range(110)], "powers": None}
    frame = simulate(1, 40, 0.01, channel=profile, subcarriers=256, prefix=100, pilots=Pilots(1))
    out, late = IMMTracker()(frame.received, frame.known), slice(20, None)
    assert error_db(out.channel, frame.channel, late) - bound_db(frame, late) < 2


def test_smoothing_is_near_the_smoother_bound(simulate, error_db):
    frame = simulate(4, 400, snr=10)
    out = IMMTracker(smooth=True)(frame.received, frame.known)
    error = error_db(out.channel, frame.channel)
    assert -0.3 < error - bound_db(frame, slice(None), smooth=True) < 1.5
    assert abs(decibels(out.variance) - error) < 1.5


def test_forecasts_are_near_the_wiener_predictor(simulate, error_db):
    frame = simulate(48, 170, snr=15)
    tracker = IMMTracker()
    forecast = tracker.predict(tracker(frame.received[:, :160], frame.known[:160]).state, 10)
    for steps in (1, 5, 10):
        error = error_db(forecast.channel, frame.channel[:, 160:], slice(steps - 1, steps))
        assert -1 < error - bound_db(frame, slice(160, None), horizon=steps) < 2.5
        assert abs(decibels(forecast.variance[:, steps - 1]) - error) < 1.5


def test_antennas_that_share_statistics_learn_sooner(simulate, error_db):
    frame = simulate(12, 16, antennas=4, snr=5)
    received, truth = frame.received[:, :, 0], frame.channel[:, :, 0]
    shared, apart = (IMMTracker(antenna_axes=n)(received, frame.known).channel for n in (1, 0))
    assert error_db(shared, truth) < error_db(apart, truth) - 0.3


def test_what_it_is_given_helps_at_the_start(simulate, error_db):
    frame = simulate(16, 8, snr=10)
    truth = frame.statistics
    given = IMMTracker(
        doppler=0.02, noise_variance=0.1, delays=truth.delays.tolist(), powers=truth.powers.tolist()
    )
    error = error_db(given(frame.received, frame.known).channel, frame.channel)
    assert abs(error - bound_db(frame, slice(None))) < 0.7


def test_wide_carriers_have_no_seams_between_bands(simulate):
    profile = {"delays": [2.0, 17.3, 40.9, 71.5]}
    frame = simulate(2, 24, channel=profile, subcarriers=2100, prefix=144, snr=10)
    out = IMMTracker()(frame.received, frame.known)
    error = (out.channel - frame.channel)[:, 8:].abs().square().mean((0, 1))
    assert error.max() < 4 * error.mean() < 0.1 * frame.noise_variance


def test_uneven_tones_in_any_order(simulate, error_db):
    frame = simulate(4, 120, snr=10, pilots=Pilots(1))
    tones = [*range(33, 60, 2), 60, *range(4, 31, 2), 31]
    received, known, truth = (x[..., tones] for x in (frame.received, frame.known, frame.channel))
    given, plain = (IMMTracker(tones=t)(received, known).channel for t in (tones, None))
    late = slice(60, None)
    assert error_db(given, truth, late) < min(error_db(plain, truth, late) - 1, -22)


def test_align_finds_each_symbols_gain_phase_and_timing(simulate, error_db):
    frame = simulate(2, 150, 0.002, antennas=3, snr=10, subcarriers=32, pilots=Pilots(1))
    draws = torch.rand(3, 2, 1, 150, 1, generator=torch.Generator().manual_seed(0))
    phase = 2 * math.pi * (draws[0] + 0.03 * draws[1] * torch.arange(32))
    offset = (0.8 + 0.4 * draws[2]) * torch.exp(1j * phase)
    truth = frame.channel[:, :, 0] * offset
    received = frame.received[:, :, 0] / frame.known - frame.channel[:, :, 0] + truth
    received[:, :, 100] = math.nan
    aligned = IMMTracker(align=True, antenna_axes=1)(received, torch.ones(1)).channel
    assert error_db(aligned, truth, slice(101, None)) < -25
    assert 0.5 < aligned[:, :, 100].norm() / truth[:, :, 100].norm() < 2


@pytest.mark.parametrize("delays", [[0.3, 1.6, 3.1, 5.8], [0.0, 2.2, 7.5, 12.6]])
@pytest.mark.parametrize("advance", [0, 2.5])
def test_a_comb_that_skips_dc_and_early_timing(simulate, error_db, delays, advance):
    frame = simulate(6, 120, channel={"delays": delays}, guard=(4, 3), dc_null=True)
    ramp = torch.exp(2j * math.pi * advance * torch.arange(64) / 64)
    out = IMMTracker()(frame.received * ramp, frame.known).channel / ramp
    late = slice(60, None)
    error = error_db(out[..., frame.used], frame.channel[..., frame.used], late)
    assert error - bound_db(frame, late, used=frame.used) < 1.75


@pytest.mark.parametrize("period", [14, 1000])
def test_full_pilot_symbols_beside_a_comb_do_no_harm(simulate, error_db, period):
    frame = simulate(4, 120, pilots=Pilots(8))
    both = torch.where(torch.arange(120)[:, None] % period < 2, frame.sent, frame.known)
    comb, more = (IMMTracker()(frame.received, known).channel for known in (frame.known, both))
    late = slice(8, None)
    assert error_db(more, frame.channel, late) < error_db(comb, frame.channel, late) + 0.5


def test_smoothing_across_a_jump_from_a_rough_mode_to_a_smooth_one(simulate, error_db):
    """One of these runs starts in a one-pole mode, and leaves it in the fourth slot."""
    paths = {"delays": [0.3, 1.6], "powers": [0.7, 0.3]}
    frame = simulate(192, 98, 0.04, 110, paths, subcarriers=24, prefix=8, snr=20)
    known = frame.sent * torch.isin(torch.arange(98) % 14, torch.tensor([2, 11]))[:, None]
    tracker = IMMTracker(smooth=True)
    state = tracker(frame.received[:, :42], known[:, :42]).state
    out = tracker(frame.received[:, 42:56], known[:, 42:56], state)
    assert max(map(error_db, out.channel, frame.channel[:, 42:56])) < -6


@pytest.mark.parametrize(
    ("dopplers", "snr", "period"),
    [([0.005, 0.05], 10, 1), ([0.06, 0.004], 25, 1), ([0.002, 0.02], 15, 7)],
)
def test_smoothing_beats_filtering_all_around_a_doppler_jump(
    simulate, error_db, dopplers, snr, period
):
    frame = simulate(8, 200, dopplers, channel={"changes": [100]}, snr=snr)
    known = frame.known * (torch.arange(200) % period == 0)[:, None]
    causal, smooth = (IMMTracker(smooth=s)(frame.received, known).channel for s in (False, True))
    for span in (slice(first, first + 20) for first in range(0, 200, 20)):
        assert error_db(smooth, frame.channel, span) < error_db(causal, frame.channel, span) - 2


@pytest.mark.parametrize("doppler", [0.003, 0.02, 0.08])
def test_a_far_forecast_knows_its_error(simulate, error_db, doppler):
    frame, tracker = simulate(8, 400, doppler, snr=15), IMMTracker()
    ahead = tracker.predict(tracker(frame.received[:, :100], frame.known[:100]).state, 300)
    error = error_db(ahead.channel, frame.channel[:, 100:], slice(200, None))
    assert 10 * ahead.variance[:, 200:].mean().log10() == pytest.approx(error, abs=3)


def test_a_cold_slot_is_interpolated_smoothly_and_states_its_error(simulate, error_db):
    pilots = Pilots(2, period=14, symbols=(2, 11))
    frame = simulate(32, 14, 0.01, subcarriers=72, pilots=pilots, snr=20)
    out = IMMTracker(smooth=True)(frame.received, frame.known)
    error = error_db(out.channel, frame.channel)
    assert error < -26
    assert abs(10 * out.variance.mean().log10() - error) < 2
