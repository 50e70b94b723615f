"""The shipped weights against the true channel, on channels that they were not trained on."""

import math
import runpy
from pathlib import Path

import pytest
import torch

from torchchan import HybridTracker
from torchchan.channels import FadingChannel, tdl_channel
from torchchan.ofdm import Dropouts, Interference, Link, Pilots, SlotPhase, Spur, TimingSteps
from torchchan.trackers import KalmanTracker, LSTracker

DELAYS, POWERS = [0.0, 0.9, 2.3, 3.4], [0.5, 0.25, 0.15, 0.1]
SLOT = {"period": 14, "symbols": [2, 11]}


def tracker(**options):
    return HybridTracker(**options).requires_grad_(False)


def simulate(link, channel, runs, symbols):
    return link(channel, runs, symbols, torch.Generator().manual_seed(3))


def scores(out, channel, start=0):
    """The NMSE, and the stated variance over it, in dB."""
    error = (out.channel - channel)[..., start:, :].abs().square().mean()
    return 10 * error.log10(), 10 * (out.variance[..., start:, :].mean() / error).log10()


@pytest.mark.parametrize("snr", [0, 20])
@pytest.mark.parametrize(
    ("pilots", "lead"),
    [
        (Pilots(2, **SLOT), 6),
        (Pilots(6, stagger=3, **SLOT), 5),
        (Pilots(6, width=2, **SLOT), 6),
        (Pilots(12, offset=5, preamble=2), 6),
    ],
    ids=["comb", "staggered", "paired", "preamble"],
)
def test_a_cold_slot_is_far_ahead_of_ls_and_knows_its_error(pilots, lead, snr):
    channel = tdl_channel("A", 2e-7, 3e4, 72, 6, speed=10)
    frame = simulate(Link(72, 6, pilots, snr=snr), channel, 32, 14)
    error, stated = scores(tracker(smooth=True)(frame.received, frame.known), frame.channel)
    assert error < scores(LSTracker()(frame.received, frame.known), frame.channel)[0] - lead
    assert abs(stated) < 2.5


def test_a_long_run_nears_the_kalman_filter_that_is_given_the_statistics():
    frame = simulate(Link(32, 8, Pilots(2), snr=15), FadingChannel(0.02, DELAYS, POWERS), 4, 200)
    call, causal = (frame.received, frame.known), tracker()
    out = causal(frame.received[:, :196], frame.known[:196])
    error, stated = scores(out, frame.channel[:, :196], 128)
    genie = KalmanTracker(0.02, DELAYS, POWERS, frame.noise_variance)(
        *(x[..., :196, :] for x in call)
    )
    assert error < scores(genie, frame.channel[:, :196], 128)[0] + 1.2
    assert abs(stated) < 1.5
    assert 0.015 < out.doppler[:, -1].mean() < 0.027
    assert out.noise_variance[:, -1].mean() == pytest.approx(frame.noise_variance, rel=0.2)
    assert scores(tracker(smooth=True)(*call), frame.channel)[0] < error - 2

    held = (out.channel[:, -1:] - frame.channel[:, 196:]).abs().square().mean()
    ahead, stated = scores(causal.predict(out.state, 4), frame.channel[:, 196:])
    assert ahead < 10 * held.log10() - 5
    assert abs(stated) < 4


def test_faults_leave_it_ahead_of_ls_with_an_honest_variance():
    faults = [Spur(), Interference(10, rate=0.05), Dropouts(0.03), SlotPhase(20)]
    channel = FadingChannel(0.01, DELAYS, POWERS)
    frames = [simulate(Link(32, 8, Pilots(2), impairments=[x]), channel, 2, 90) for x in faults]
    out = tracker()(torch.stack([frame.received for frame in frames]), frames[0].known)
    error = (out.channel - torch.stack([frame.channel for frame in frames])).abs().square()
    error, variance = (10 * x[:, :, 32:].mean((1, 2, 3)).log10() for x in (error, out.variance))
    assert (error < -23).all()  # The noise is at −20 dB.
    assert (variance > error - 4).all()


@pytest.mark.parametrize("smooth", [False, True])
def test_a_steady_interferer_as_strong_as_the_signal_is_rejected(smooth):
    link = Link(96, 8, Pilots(2), snr=28, impairments=[Interference(0, band=[10, 15])])
    frame = simulate(link, FadingChannel(0.005, DELAYS, POWERS), 2, 64)
    error, stated = scores(tracker(smooth=smooth)(frame.received, frame.known), frame.channel, 32)
    assert error < -34
    assert abs(stated) < 4


def test_the_variance_of_a_wide_cold_slot_is_not_padded_at_high_snr():
    channel = tdl_channel("B", 2e-7, 3e4, 192, 14, speed=15)
    frame = simulate(Link(192, 14, Pilots(2, **SLOT), snr=20), channel, 24, 14)
    assert abs(scores(tracker(smooth=True)(frame.received, frame.known), frame.channel)[1]) < 2.2


def test_a_sites_paths_each_fade_in_their_own_way_from_the_first_symbols():
    make = runpy.run_path(Path(__file__).parents[3] / "scripts" / "make_site.py")
    frames = make["simulate"](make["SITES"]["hall"], 72, 5)
    received, known, channel = (torch.from_numpy(x) for x in frames.values())
    tuned, loaded = tracker(), tracker()
    tuned.start_from((channel[8:], 0.0))
    loaded.load_state_dict(tuned.state_dict())
    received, known, channel = received[:8, :20], known[:8, :20], channel[:8, :20]
    out = tuned(received, known)
    # Least squares on the four true paths gives −15.8 dB between the bursts.
    assert scores(out, channel, 6)[0] < -18.8
    first = loaded(received[:, :5], known[:, :5])
    rest = loaded(received[:, 5:], known[:, 5:], first.state)
    joined = torch.cat([first.channel, rest.channel], 1)
    torch.testing.assert_close(joined, out.channel, rtol=0, atol=1e-2)

    # The filter has no statistics where pilots begin after its start, so those are solved.
    late = tuned(received[:, :15], known[:, :15] * (torch.arange(15) >= 7)[:, None])
    assert scores(late, channel[:, :15], 10)[0] < -16


def test_the_doppler_of_a_site_counts_its_paths_centroids():
    site = FadingChannel(0.04, [0, 2.3, 4.1], angles=[20, 100, 170], angle_spread=3)
    frame, tuned = simulate(Link(32, 8, snr=5), site, 24, 14), tracker()
    tuned.start_from((frame.channel[4:], 0.0))
    assert 0.03 < tuned(frame.received[:4], frame.known).doppler[:, -1].mean() < 0.05


def test_only_a_site_with_gaussian_spectra_softens_the_poles():
    make = runpy.run_path(Path(__file__).parents[3] / "scripts" / "make_site.py")
    gaussian = torch.from_numpy(make["simulate"](make["SITES"]["hall"], 24, 5)["channel"])
    jakes = simulate(Link(32, 8), FadingChannel(0.02, DELAYS), 24, 64).channel
    for channel, softer in ((gaussian, True), (jakes, False)):
        tuned = tracker()
        damping = tuned.recursion.modes.poles[0, 0, 0].item()
        tuned.start_from((channel, 0.0))
        assert (tuned.recursion.modes.poles[0, 0, 0] > damping + 0.5) == softer


def test_the_sites_genie_has_the_error_that_it_expects(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[3] / "scripts")
    script = runpy.run_path(Path(__file__).parents[3] / "scripts" / "score_site.py")
    site = script["SITES"]["hall"]
    arrays, secrets = script["draw"](site, 6, 0)
    channel, variance = script["genie"](site, arrays, secrets)
    error = (abs(channel - arrays["channel"]) ** 2).mean()
    assert error == pytest.approx(variance.mean(), rel=0.2) and error < 0.012


def test_weights_from_before_the_calibration_network_open_inside_another_model():
    frame = simulate(Link(24, 8, Pilots(2, **SLOT)), FadingChannel(0.01, DELAYS), 2, 14)
    weights = {"0.stages.trained_rough": torch.ones(())}
    for name, value in tracker().state_dict().items():
        if "write_noise" in name:
            older = name.replace("write_noise", "write_scalars")
            weights[f"0.{older}"] = torch.cat([value, *[value + 1] * 3])
        elif "stages.calibration" not in name:
            weights[f"0.{name}"] = value
    model = torch.nn.Sequential(tracker(smooth=True, pretrained=False, thorough=True))
    model.load_state_dict(weights)
    out, expected = (x(frame.received, frame.known) for x in (model[0], tracker(smooth=True)))
    assert torch.equal(out.channel, expected.channel)
    assert torch.equal(out.variance, expected.variance)


def test_naming_the_pilot_symbols_changes_no_estimate():
    frame = simulate(Link(48, 8, Pilots(2, **SLOT), snr=10), FadingChannel(0.01, DELAYS), 4, 14)
    named = tracker(smooth=True, pilot_symbols=[11, 2])
    out, expected = (x(frame.received, frame.known) for x in (named, tracker(smooth=True)))
    torch.testing.assert_close(out.channel, expected.channel, rtol=0, atol=5e-3)
    torch.testing.assert_close(out.variance, expected.variance, rtol=0.03, atol=0)
    assert out.state["window"]["times"].tolist() == [[2, 11]] * 4
    assert (named.predict(out.state, 2).variance > out.variance[:, 11:12]).all()


def test_a_network_that_errs_widely_cannot_hide_the_power_that_the_pilots_show():
    frame = simulate(Link(48, 8, Pilots(2, **SLOT), snr=15), FadingChannel(0.01, DELAYS), 4, 14)
    sound, erring = tracker(smooth=True), tracker(smooth=True)
    erring.stages.networks[-1].write_delay.bias[:8] -= 6
    error, stated = scores(erring(frame.received, frame.known), frame.channel)
    assert error < scores(sound(frame.received, frame.known), frame.channel)[0] + 1.5
    assert stated > -4


def test_a_skewed_doppler_spectrum_does_not_rotate_a_channel_whose_lines_balance():
    symbols, tones = torch.arange(40.0)[:, None], torch.arange(32)
    waves = (0.055 * symbols - tones / 32, -0.055 * symbols - tones / 11)
    channel = sum(torch.exp(2j * math.pi * wave) for wave in waves)
    noise = torch.randn(40, 32, dtype=channel.dtype, generator=torch.Generator().manual_seed(0))
    skewed, ramp = tracker(), torch.linspace(-6, 6, 65)
    last = skewed.stages.networks[-1]
    last.register_forward_hook(lambda _, __, out: (out[0], out[1] + ramp, *out[2:]))
    state = skewed(channel + 0.05 * noise, torch.ones(32)).state
    assert state["filter"]["rotation"].abs() < 0.02


def test_impulses_far_above_the_signal_cost_little():
    channel, impulses = FadingChannel(0.004, DELAYS, POWERS), Interference(10, rate=0.04)
    links = [Link(64, 8, snr=28, impairments=x) for x in ([], [impulses])]
    frames = [simulate(link, channel, 3, 72) for link in links]
    out = tracker()(torch.stack([frame.received for frame in frames]), frames[0].known)
    error = (out.channel - torch.stack([frame.channel for frame in frames]))[:, :, 48:]
    clean, hit = 10 * error.abs().square().mean((2, 3)).log10()
    assert (hit < clean + 2).all()


def test_a_timing_step_is_not_taken_for_fast_fading():
    link = Link(64, 8, Pilots(2), snr=28, impairments=[TimingSteps(0.2, 40)])
    frame = simulate(link, FadingChannel(0.003, [0, 0.3], [0.9, 0.1]), 4, 48)
    out = tracker()(frame.received, frame.known)
    assert out.doppler[:, 41:].max() < 0.02
    assert (out.prediction - frame.channel)[:, 42:].abs().square().mean() < 3e-3


@pytest.mark.parametrize("smooth", [False, True])
def test_a_path_beyond_the_modelled_delays_is_not_lost(smooth):
    frame = simulate(Link(48, 24, Pilots(1)), FadingChannel(0.01, [0, 22], [0.7, 0.3]), 4, 20)
    error, stated = scores(tracker(smooth=smooth)(frame.received, frame.known), frame.channel)
    assert error < -16
    assert stated > -3


def test_pilots_that_begin_after_the_last_refit_are_used_at_any_scale():
    frame = simulate(Link(32, 8, Pilots(1)), FadingChannel(0.01, DELAYS, POWERS), 2, 24)
    known = frame.known * (torch.arange(24) >= 18)[:, None]
    error, stated = scores(tracker()(1e-4 * frame.received, known), 1e-4 * frame.channel, 18)
    assert error < -80 - 18
    assert -3 < stated < 10


def test_antennas_gain_by_sharing_statistics_and_streams_stay_apart():
    link = Link(48, 8, Pilots(1, **SLOT), snr=5, antennas=4, streams=2)
    frame = simulate(link, FadingChannel(0.01, DELAYS, POWERS), 6, 14)
    apart, shared = (
        tracker(smooth=True, antenna_axes=axes)(frame.received, frame.known) for axes in (0, 2)
    )
    assert scores(shared, frame.channel)[0] < scores(apart, frame.channel)[0] - 0.2
    one = tracker(smooth=True, antenna_axes=1)(frame.received[:, :, 0], frame.known[1])
    torch.testing.assert_close(shared.channel[:, :, 1], one.channel, rtol=0, atol=1e-3)


def test_a_wide_carrier_has_no_seams():
    frame = simulate(Link(700, 50, Pilots(2, **SLOT)), FadingChannel(0.005, [0, 11, 37]), 4, 14)
    out = tracker(smooth=True)(frame.received, frame.known)
    error = 10 * (out.channel - frame.channel).abs().square().mean((0, 1)).log10()
    assert error.max() < -26


def test_uneven_tones_are_an_even_grid_with_gaps():
    frame = simulate(Link(24, 8, Pilots(1)), FadingChannel(0.01, DELAYS), 2, 4)
    tones = [20, 0, 2, 3, 5, 8, 9, 12, 15, 16, 18, 23]
    gaps = torch.where(torch.isin(torch.arange(24), torch.tensor(tones)), frame.received, math.nan)
    out = tracker(tones=[x - 12 for x in tones])(frame.received[..., tones], frame.known[:, tones])
    torch.testing.assert_close(out.channel, tracker()(gaps, frame.known).channel[..., tones])


@pytest.mark.parametrize("tones", [1, 2, 5])
@pytest.mark.parametrize("smooth", [False, True])
def test_a_noiseless_constant_on_the_narrowest_grids(tones, smooth):
    received = torch.full((18, tones), 2 - 1j)
    out = tracker(smooth=smooth)(received, torch.ones(tones))
    assert (out.channel - received)[8:].abs().max() < 0.2
    assert (out.variance > 0).all() and out.variance.isfinite().all()


def test_a_smoothed_stream_keeps_a_bounded_state_and_gains_from_it():
    frame = simulate(Link(24, 8, Pilots(2, **SLOT), snr=5), FadingChannel(0.002, DELAYS), 8, 154)
    smoother, state, sizes = tracker(smooth=True), None, []
    for received, known in zip(frame.received.split(14, 1), frame.known.split(14), strict=True):
        out = smoother(received, known, state)
        state = out.state
        sizes.append(state["window"]["value"].numel())
    assert sizes[-1] == sizes[-4]
    cold = scores(smoother(received, known), frame.channel[:, -14:])[0]
    assert scores(out, frame.channel[:, -14:])[0] < cold - 1


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"smooth": 1}, TypeError, "smooth must be True or False"),
        ({"antenna_axes": 2}, ValueError, "antenna_axes is 2"),
        ({"tones": [0, 1]}, ValueError, "2 tones for 4 subcarriers"),
        ({"tones": [0, 1, 1, 2]}, ValueError, "distinct"),
        ({"tones": [0, 3e4, 6e4, 9e4]}, ValueError, "not frequencies"),
        ({"pilot_symbols": [0]}, ValueError, "needs smooth=True"),
        ({"smooth": True, "pilot_symbols": 2}, TypeError, "list of whole numbers"),
        ({"smooth": True, "pilot_symbols": [-1]}, ValueError, "pilot_symbols"),
        ({"smooth": True, "pilot_symbols": []}, ValueError, "must name 1 to 128"),
        ({"smooth": True}, ValueError, "state comes from a tracker with smooth=False"),
    ],
)
def test_bad_options_are_named(options, error, message):
    cells = torch.ones(1, 2, 4, dtype=torch.complex64)
    state = (
        tracker()(cells, cells).state
        if options == {"smooth": True} and error is ValueError
        else None
    )
    with pytest.raises(error, match=message):
        tracker(**options)(cells, cells, state)


def test_gains_that_have_run_away_are_brought_back_and_not_taken_for_interference():
    frame = simulate(Link(96, 8, Pilots(4), snr=28), FadingChannel(0.004, DELAYS), 4, 48)
    causal = tracker()
    state = causal(frame.received[:, :33], frame.known[:33]).state
    size = state["filter"]["responses"].abs().square().mean(-1)
    state["filter"]["mean"][..., 0] += 40 * ((size > 1e-5) & (size < 3e-4))[:, None, :, None]
    out = causal(frame.received[:, 33:], frame.known[33:], state)
    error, stated = scores(out, frame.channel[:, 33:], 8)
    assert error < -36 and stated > -2
