"""A signal that starts late, and pilots that are not where they should be."""

import pytest
import torch

from torchchan import IMMTracker, ofdm
from torchchan.ofdm import Pilots

SCATTERED = Pilots(6, stagger=3, period=7, symbols=(0, 4))


def silent_before(frame, start):
    signal = frame.channel * frame.sent
    signal[:, start:] = 0
    return frame.received - signal


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize(
    "link",
    [
        {"subcarriers": 48, "pilots": SCATTERED},
        {"subcarriers": 144, "pilots": Pilots(2), "impairments": [ofdm.Spur(-8)]},
    ],
)
def test_a_signal_that_starts_late_is_tracked_as_from_a_cold_start(simulate, link, smooth):
    frame, tracker = simulate(4, 112, 0.01, snr=18, **link), IMMTracker(smooth=smooth)
    out = tracker(silent_before(frame, 56), frame.known)
    cold = tracker(frame.received[:, 56:], frame.known[56:])
    torch.testing.assert_close(out.channel[:, 56:], cold.channel, atol=0.02, rtol=0)
    assert out.channel[:, 14:56].abs().square().mean() < 0.003


def test_a_late_start_is_found_alike_in_any_chunks(simulate):
    frame, tracker = simulate(2, 60, 0.01, snr=10), IMMTracker()
    received, state, parts = silent_before(frame, 37), None, []
    for cells in zip(received.split(3, -2), frame.known.split(3), strict=True):
        out = tracker(*cells, state)
        state, parts = out.state, [*parts, out.channel]
    torch.testing.assert_close(torch.cat(parts, -2), tracker(received, frame.known).channel)


def test_an_impulse_does_not_make_it_forget_a_faint_channel(simulate, error_db):
    frame = simulate(4, 200, 0.003, snr=-5, pilots=Pilots(2))
    received = frame.received.clone()
    received[:, 150] += 10 * (frame.received - frame.channel * frame.sent)[:, 3]
    out = IMMTracker()(received, frame.known)
    assert error_db(out.channel, frame.channel, slice(150, 156)) < -11


def test_data_in_place_of_the_pilots_leave_the_channel_to_its_prediction(simulate, error_db):
    """So it is in an LTE cell's multicast subframes."""
    frame = simulate(3, 182, 0.003, snr=20, subcarriers=144, pilots=Pilots(3))
    turns = torch.randint(4, (3, 14, 144), generator=torch.Generator().manual_seed(0))
    received, hidden = frame.received.clone(), slice(140, 154)
    received[:, hidden] *= 1j**turns
    out = IMMTracker()(received, frame.known)
    error = error_db(out.channel, frame.channel, hidden)
    assert error < -23
    assert 10 * out.variance[:, hidden].mean().log10() > error
    assert error_db(out.channel, frame.channel, slice(154, None)) < -32


def test_when_loud_noise_ends_its_level_falls_at_once(simulate):
    frame = simulate(3, 120, 0.005, snr=25, pilots=Pilots(2))
    noise, received = frame.received - frame.channel * frame.sent, frame.received.clone()
    received[:, 70:100] += 9 * noise[:, 70:100]
    level = IMMTracker()(received, frame.known).noise_variance / frame.noise_variance
    assert level[:, 99].min() > 50
    assert level[:, 101].max() < 4
