import math

import numpy as np
import pytest
import torch

from torchchan.channels import FadingChannel
from torchchan.evaluation.bounds import wiener_bound
from torchchan.filters import Gaussian, HInfinityFilter
from torchchan.models.fading import tuned_model
from torchchan.ofdm import Link, Pilots
from torchchan.trackers.baselines.genie import KalmanTracker, LMMSETracker
from torchchan.trackers.baselines.interpolating import LMSTracker, LSTracker, RLSTracker
from torchchan.trackers.baselines.perfect import PerfectTracker

DELAYS, POWERS = [0.0, 1.3, 3.6], [0.6, 0.3, 0.1]
PATTERNS = {
    "comb": Pilots(4),
    "block": Pilots(1, period=3),
    "scattered": Pilots(6, stagger=3),
}
NAMES = ["ls", "lms", "rls", "lmmse", "kalman", "hinf"]


def build(name, doppler=0.02, noise=0.01, energy=0.25):
    given = (doppler, DELAYS, POWERS, noise)
    return {
        "ls": LSTracker(),
        "lms": LMSTracker(),
        "rls": RLSTracker(),
        "lmmse": LMMSETracker(*given),
        "kalman": KalmanTracker(*given, energy),
        "hinf": KalmanTracker(*given, energy, theta=0.5),
    }[name]


def simulate(runs=3, symbols=12, doppler=0.02, **options):
    channel = FadingChannel(doppler, DELAYS, POWERS)
    return Link(**options)(channel, runs, symbols, torch.Generator().manual_seed(0))


def decibels(ratio):
    return 10 * math.log10(ratio)


def irregular():
    frame = simulate(subcarriers=16, prefix=4, double=True)
    keep = torch.rand(frame.sent.shape, generator=torch.Generator().manual_seed(1)) < 0.4
    keep[0, :2] = keep[1, 4:7] = False
    frame.received[2, 3, ::2] = math.nan
    return frame.received, frame.sent * keep * torch.linspace(0.7, 1.5, 16)


@pytest.mark.parametrize("name", NAMES)
def test_gradients_are_right(name):
    received, known = (x[1, 2:8, :8] for x in irregular())
    tracker = build(name)

    def run(cells):
        estimate = tracker(cells, known)
        return estimate.channel + estimate.variance

    assert torch.autograd.gradcheck(run, received.clone().requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("name", NAMES[:5])
@pytest.mark.parametrize("pattern", PATTERNS)
@pytest.mark.parametrize("snr", [20, 40])
def test_stated_variance_is_near_the_real_error_in_fast_fading(name, pattern, snr):
    frame = simulate(8, 100, 0.05, snr=snr, pilots=PATTERNS[pattern], guard=(4, 3))
    estimate = build(name, 0.05, frame.noise_variance)(frame.received, frame.known)
    assert estimate.channel.dtype == torch.complex64
    error = (estimate.channel - frame.channel).abs().square()[:, 20:, frame.used].mean()
    assert abs(decibels(estimate.variance[:, 20:, frame.used].mean() / error)) < 1.5


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("noise", [0.0, 1e-12])
def test_no_noise_gives_finite_and_close_estimates(name, noise):
    frame = simulate(doppler=0.001, snr=300, pilots=Pilots(1))
    estimate = build(name, 0.001, noise)(frame.received, frame.known)
    assert (estimate.channel - frame.channel).abs().max() < 0.05
    assert estimate.variance.isfinite().all()
    assert (estimate.variance >= 0).all()


@pytest.mark.parametrize("name", NAMES)
def test_antennas_and_streams_broadcast(name):
    frame = simulate(2, 8, 0.002, snr=30, antennas=4, streams=2, pilots=Pilots(2))
    estimate = build(name, 0.002, 1e-3)(frame.received, frame.known)
    assert estimate.variance.shape == estimate.channel.shape == (2, 4, 2, 8, 64)
    assert (estimate.channel - frame.channel).abs().square().mean() < 0.02


def test_ls_lms_and_rls_are_the_textbook_recursions():
    frame = simulate(1, 6, double=True)
    pilots = np.arange(0, 64, 4)
    raw = (frame.received[0, :, ::4] / frame.known[:, ::4]).numpy()
    lines = np.array([np.interp(np.arange(64), pilots, row) for row in raw])
    ages = np.arange(5, -1, -1)
    for tracker, weights in [
        (LSTracker(), 1.0 * (ages == 0)),
        (LMSTracker(0.3), 0.7**ages * np.where(ages == 5, 1, 0.3)),
        (RLSTracker(0.8), 0.8**ages / (0.8**ages).sum()),
        (RLSTracker(1.0), np.full(6, 1 / 6)),
    ]:
        np.testing.assert_allclose(
            tracker(frame.received, frame.known).channel[0, -1], weights @ lines
        )


def test_lmmse_states_the_bound_of_one_symbol():
    frame = simulate(double=True)
    variance = build("lmmse")(frame.received, frame.known).variance
    bound = wiener_bound(frame.statistics, frame.known, 0.01)
    assert variance[:, 5].mean() == pytest.approx(bound[0].item())


@pytest.mark.parametrize("pattern", PATTERNS)
def test_kalman_comes_within_half_a_decibel_of_the_bound(pattern):
    frame = simulate(48, 200, snr=10, pilots=PATTERNS[pattern])
    energy = frame.known.abs().square().mean().item()
    channel = build("kalman", noise=0.1, energy=energy)(frame.received, frame.known).channel
    bound = wiener_bound(frame.statistics, frame.known, 0.1)[100:].mean()
    assert -0.2 < decibels((channel - frame.channel).abs().square()[:, 100:].mean() / bound) < 0.5


@pytest.mark.parametrize("theta", [0.0, 5.0])
def test_one_tap_is_the_shared_filter(theta):
    received = torch.randn(2, 30, 1, dtype=torch.cdouble, generator=torch.manual_seed(0))
    transition, process_noise, prior = tuned_model(0.02, 10.0)
    H = torch.eye(6, dtype=torch.float64)[:1]
    expected = HInfinityFilter(transition, process_noise, theta, output_map=H)(
        received, H, 0.1, Gaussian(torch.zeros(6), prior)
    )
    estimate = KalmanTracker(0.02, [0], None, 0.1, 1.0, theta)(received, torch.ones(1))
    torch.testing.assert_close(estimate.channel, expected.mean[..., :1])
    torch.testing.assert_close(estimate.variance, expected.variance[..., :1])


def test_perfect_returns_the_truth_and_bad_options_are_named():
    frame = simulate()
    estimate = PerfectTracker()(frame.received, frame.known, channel=frame.channel)
    assert torch.equal(estimate.channel, frame.channel)
    assert not estimate.variance.any()
    with pytest.raises(ValueError, match="largest feasible"):
        KalmanTracker(0.02, DELAYS, POWERS, 0.01, theta=1e6)(frame.received, frame.known)
    with pytest.raises(ValueError, match="noise_variance"):
        build("lmmse", noise=-1)
    with pytest.raises(ValueError, match="step"):
        LMSTracker(3)
