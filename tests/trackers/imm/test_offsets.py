"""The timing offset and the delays must keep to the right alias, however long the stream."""

import copy

import pytest

from torchchan import IMMTracker, ofdm
from torchchan.trackers.imm.state import TIMING

# The pilots resolve 8 samples.
LINK = {"subcarriers": 32, "prefix": 4, "pilots": ofdm.Pilots(4), "snr": 20}
PATHS = {"delays": [0.2, 1.1, 2.7], "powers": None}


@pytest.mark.parametrize("options", [{}, {"delay_range": (0, 4)}])
@pytest.mark.parametrize("aliases", [1, -10])
def test_timing_that_has_slipped_by_whole_aliases_is_read_right_again(
    simulate, error_db, filters_of, options, aliases
):
    frame, tracker = simulate(2, 330, channel=PATHS, **LINK), IMMTracker(**options)
    state = tracker(frame.received[:, :120], frame.known[:120]).state
    state = copy.deepcopy(state)
    for own in filters_of(state):
        own.oscillator.offsets[:, TIMING] += aliases / 4
    out = tracker(frame.received[:, 120:], frame.known[120:], state)
    assert error_db(out.channel, frame.channel[:, 120:], slice(5)) > -3
    assert error_db(out.channel, frame.channel[:, 120:], slice(-60, None)) < -24


@pytest.mark.parametrize("follow", [False, True])
def test_a_drift_over_several_aliases_is_followed(simulate, error_db, follow):
    clock = ofdm.ClockOffset(300, follow)
    frame = simulate(2, 2000, channel=PATHS, impairments=[clock], **LINK)
    out = IMMTracker()(frame.received, frame.known)
    assert error_db(out.channel, frame.channel, slice(-500, None)) < -23


def test_after_a_long_pause_the_window_is_taken_to_be_aimed_anew(simulate, error_db):
    frame = simulate(2, 500, channel=PATHS, impairments=[ofdm.ClockOffset(100)], **LINK)
    tracker = IMMTracker()
    state = tracker(frame.received, frame.known).state
    out = tracker(frame.received, frame.known, tracker.predict(state, 3000).state)
    assert error_db(out.channel, frame.channel, slice(-150, None)) < -23
