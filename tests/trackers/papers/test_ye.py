import numpy as np
import pytest
import torch

from torchchan.channels import FadingChannel
from torchchan.ofdm import Link, Pilots
from torchchan.trackers import LMMSETracker, YeTracker

DELAYS = [0, 1.5, 4]


def simulate(snr, symbols, doppler=0.02):
    link = Link(64, 8, Pilots(4, offset=2), snr=snr, double=True)
    return link(FadingChannel(doppler, DELAYS), 6, symbols, torch.Generator().manual_seed(0))


def test_the_refinement_is_the_textbook_mmse_estimate_from_the_filtered_pilots():
    frame = simulate(10, 30)
    plain = YeTracker()(frame.received[0], frame.known)
    refined = YeTracker(delays=DELAYS)(frame.received[0], frame.known).channel[-1]
    paths = np.exp(-2j * np.pi * np.outer(np.arange(64) - 32, DELAYS) / 64)
    cross = paths @ paths[2::4].conj().T / 3
    errors = np.diag(plain.state["covariance"][2::4, 0, 0].numpy())
    expected = cross @ np.linalg.solve(cross[2::4] + errors, plain.channel[-1, 2::4].numpy())
    np.testing.assert_allclose(refined, expected, atol=1e-9)


def test_the_refinement_removes_the_floor_of_the_interpolation():
    frame = simulate(40, 30)
    trackers = YeTracker(), YeTracker(delays=DELAYS), LMMSETracker(0.02, DELAYS, None, 1e-4)
    plain, refined, mmse = (
        (tracker(frame.received, frame.known).channel - frame.channel)[:, 10:].abs().square().mean()
        for tracker in trackers
    )
    assert refined < min(plain / 50, 1.5 * mmse)


@pytest.mark.parametrize("process_noise", ["tuned", "yule_walker"])
@pytest.mark.parametrize("delays", [None, DELAYS])
@pytest.mark.parametrize("snr", [0, 15])
def test_the_stated_variance_counts_the_lag(snr, delays, process_noise):
    frame = simulate(snr, 120)
    out = YeTracker(delays=delays, process_noise=process_noise)(frame.received, frame.known)
    error = (out.channel - frame.channel)[:, 60:].abs().square().mean()
    assert abs(10 * (out.variance[:, 60:].mean() / error).log10()) < 2.5


def test_a_state_from_before_the_lag_was_measured_goes_on():
    frame, tracker = simulate(10, 20), YeTracker()
    state = tracker(frame.received[:, :10], frame.known[:10]).state
    del state["lag"]
    later = tracker(frame.received[:, 10:], frame.known[10:], state).channel
    torch.testing.assert_close(later, tracker(frame.received, frame.known).channel[:, 10:])
