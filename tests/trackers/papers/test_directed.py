"""The trackers of Ye, Ramesh and Balaga."""

import math

import pytest
import torch

from torchchan.channels import FadingChannel
from torchchan.filters import Gaussian, KalmanFilter
from torchchan.ofdm import Link, Pilots, ZeroPaddedLink
from torchchan.ofdm.modem import steering
from torchchan.trackers import (
    BalagaDualTracker,
    BalagaTracker,
    DirectedRLSTracker,
    RameshTracker,
    YeTracker,
)

DELAYS = [0, 1, 2]
TRAINABLE = {
    "ye": lambda **options: YeTracker(**options),
    "ye_decided": lambda **options: YeTracker("qpsk", **options),
    "ramesh": lambda **options: RameshTracker(0.005, DELAYS, None, 0.01, 32, **options),
    "balaga": lambda **options: BalagaTracker(DELAYS, None, 0.01, 0.005, **options),
    "balaga_hinf": lambda **options: BalagaTracker(DELAYS, None, 0.01, 0.005, theta=1, **options),
    "dual": lambda **options: BalagaDualTracker(3, **options),
    "dual_hinf": lambda **options: BalagaDualTracker(3, theta=1, predictive=True, **options),
}
ALL = TRAINABLE | {"rls": lambda: DirectedRLSTracker(0.6, 3)}


def simulate(symbols=12, kind=Link, preamble=3, **link):
    link |= {"domain": "time"} if kind is Link else {}
    link = kind(32, 8, pilots=Pilots(spacing=4, preamble=preamble), **link)
    return link(FadingChannel(0.005, DELAYS), 3, symbols, torch.Generator().manual_seed(0))


def track(tracker, frame, received=None):
    received = frame.occupied if received is None else received
    observes = isinstance(tracker, BalagaTracker | BalagaDualTracker)
    samples = {"samples": frame.samples} if observes else {}
    return tracker(received, frame.known, **samples)


@pytest.mark.parametrize("name", ALL)
def test_it_tracks_around_guards_and_through_lost_symbols(name):
    frame = simulate(30, guard=(2, 1), antennas=2)
    frame.received[..., 10:12, :] = frame.samples[..., 10:12, :] = math.nan
    out = track(ALL[name](), frame)
    assert out.channel.isfinite().all() and (out.variance >= 0).all()
    assert (out.channel - frame.channel)[..., 20:, frame.used].abs().square().median() < 0.01


@pytest.mark.parametrize("name", TRAINABLE)
def test_a_trainable_tracker_starts_as_the_fixed_one_and_survives_casts(name):
    frame, fixed = simulate(6), TRAINABLE[name]()
    assert not list(fixed.parameters())
    expected = track(fixed, frame).channel
    tracker = TRAINABLE[name](trainable=True).to(torch.float64)
    torch.testing.assert_close(track(tracker, frame).channel, expected, atol=1e-4, rtol=0)
    received = frame.received.clone().requires_grad_()
    out = track(tracker.float(), frame, received=received)
    torch.testing.assert_close(out.channel, expected, atol=1e-4, rtol=0)
    (out.channel - frame.channel).abs().square().sum().backward()
    for parameter in tracker.parameters():
        assert parameter.grad.isfinite().all()
    assert sum(bool(parameter.grad.any()) for parameter in tracker.parameters()) >= 2
    assert received.grad is None or received.grad.isfinite().all()


def test_the_dynamic_filter_equals_the_dense_kalman_filter():
    frame = simulate(preamble=12, double=True)
    tracker = RameshTracker(0.005, DELAYS, None, 0.01, 32, modes=["dynamic"])
    scalars, responses = tracker.filter.filters[0], steering(torch.arange(3), 32)
    dense = KalmanFilter(
        scalars.transition().flatten().diag(), scalars.process_noise().flatten().diag()
    )
    start = Gaussian(torch.zeros(3), torch.eye(3).double() / 3)
    out = dense(frame.received, frame.sent[..., None] * responses.mT, 0.01, start, backend="torch")
    torch.testing.assert_close(track(tracker, frame).channel, out.mean @ responses)


def test_rls_is_weighted_least_squares():
    frame = simulate(preamble=12, double=True)
    weights = 0.7 ** torch.arange(11, -1, -1).double()[:, None]
    expected = (weights * frame.received / frame.sent).sum(1) / weights.sum()
    torch.testing.assert_close(track(DirectedRLSTracker(0.7), frame).channel[:, -1], expected)


@pytest.mark.parametrize("name", ["ye", "ramesh", "rls", "balaga", "dual"])
def test_the_stated_variance_is_near_the_real_error(name):
    frame = simulate(80, preamble=80 if name != "ye" else 0)
    out = track(ALL[name](), frame)
    ratio = (
        out.variance[:, 30:].mean() / (out.channel - frame.channel)[:, 30:].abs().square().mean()
    )
    assert abs(10 * ratio.log10()) < 3


def test_an_unsuitable_link_is_named():
    comb, padded = simulate(preamble=0), simulate(kind=ZeroPaddedLink)
    with pytest.raises(ValueError, match="training symbol"):
        track(ALL["balaga"](), comb)
    with pytest.raises(ValueError, match=r"link\.domain=time"):
        ALL["dual"]()(comb.received, comb.known)
    with pytest.raises(ValueError, match="cyclic prefix"):
        track(ALL["balaga"](), padded)
    with pytest.raises(ValueError, match="32 known cells"):
        track(DirectedRLSTracker(), comb)
    with pytest.raises(ValueError, match="one stream"):
        track(ALL["ramesh"](), simulate(streams=2))
    with pytest.raises(ValueError, match="pilots in every symbol"):
        YeTracker()(comb.received, comb.known * (torch.arange(12)[:, None] % 2))
