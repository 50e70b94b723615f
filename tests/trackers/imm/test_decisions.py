import pytest
import torch

from tests.trackers.imm.random_links import random_link
from torchchan import IMMTracker, ofdm
from torchchan.ofdm import Pilots
from torchchan.ofdm.constellation import points

LATE = slice(50, None)


def gain_db(frame, error_db, constellation, **call):
    pilots = IMMTracker()(frame.received, frame.known).channel
    both = IMMTracker(constellation=constellation)(frame.received, frame.known, **call).channel
    pilots, both, truth = (part[..., frame.used] for part in (pilots, both, frame.channel))
    return error_db(pilots, truth, LATE) - error_db(both, truth, LATE)


def test_qpsk_data_gains_over_three_decibels_even_with_unmarked_guards(simulate, error_db):
    assert gain_db(simulate(4, 110, guard=(4, 3), dc_null=True), error_db, "qpsk") > 3


@pytest.mark.parametrize(
    ("constellation", "snr"), [("bpsk", -5), ("qpsk", 0), ("16qam", 8), ("256qam", 18)]
)
def test_doubtful_decisions_do_no_harm(simulate, error_db, constellation, snr):
    frame = simulate(4, 110, constellation=constellation, snr=snr)
    assert gain_db(frame, error_db, constellation) > -0.3


def test_a_decoders_certainty_is_worth_known_symbols(simulate, error_db):
    frame = simulate(4, 110, constellation="64qam", snr=8)
    sent = (frame.sent[..., None] - points("64qam")).abs().argmin(-1)
    probability = torch.nn.functional.one_hot(sent, 64).float()
    alone = gain_db(frame, error_db, "64qam")
    assert gain_db(frame, error_db, "64qam", symbol_probability=probability) > max(alone + 1.5, 3.5)


@pytest.mark.parametrize(("doppler", "snr"), [(0.005, 25), (0.01, 40)])
def test_decisions_carry_it_on_from_a_preamble(simulate, error_db, doppler, snr):
    frame = simulate(4, 120, doppler, snr=snr, pilots=Pilots(1))
    known = frame.known * (torch.arange(120) < 2)[:, None]
    out = IMMTracker(constellation="qpsk")(frame.received, known)
    assert error_db(out.channel, frame.channel, LATE) < -snr - 13


def test_decisions_teach_the_profile_where_pilots_are_too_few(simulate, error_db):
    frame = simulate(4, 100, 0.01, snr=23, pilots=Pilots(16, preamble=2))
    out = IMMTracker(constellation="qpsk")(frame.received, frame.known)
    assert error_db(out.channel, frame.channel, LATE) < -36


def test_below_the_noise_false_jumps_do_not_leave_it_on_a_wrong_alias(simulate, error_db):
    channel = {
        "delays": [0, 0.7, 1.9, 3.2, 4.6, 6.3],
        "powers": [0.36, 0.26, 0.17, 0.11, 0.06, 0.04],
    }
    frame = simulate(48, 150, seed=77, channel=channel, constellation="16qam", snr=-5)
    out = IMMTracker(constellation="16qam")(frame.received[32:], frame.known)
    assert error_db(out.channel, frame.channel[32:], slice(50, None)) < -6.5


SLOTS = Pilots(2, period=14, symbols=(2, 11))


@pytest.mark.parametrize(
    "fault",
    [ofdm.TimingSteps(0.9, 45), ofdm.Dropouts(0.03, 2), ofdm.Interference(5, rate=0.03)],
    ids=["timing steps", "dropouts", "impulses"],
)
def test_a_fault_between_the_pilots_does_not_lead_decisions_astray(simulate, error_db, fault):
    frame = simulate(3, 112, 0.003, snr=22, pilots=SLOTS, impairments=[fault])
    rows = (frame.known != 0).any(-1) & (torch.arange(112) > 28)
    trackers = IMMTracker(), IMMTracker(constellation="qpsk")
    alone, both = (tracker(frame.received, frame.known) for tracker in trackers)
    assert error_db(both.channel, frame.channel, rows) < error_db(
        alone.channel, frame.channel, rows
    )
    stated = 10 * both.variance[:, 28:].mean().log10()
    assert stated > error_db(both.channel, frame.channel, slice(28, None)) - 4


@pytest.mark.parametrize("seed", [118, 119, 8010])
def test_uneven_decisions_after_a_change_teach_no_false_paths(error_db, seed):
    frame, _ = random_link(seed)
    out = IMMTracker(constellation="qpsk")(frame.received, frame.known)
    assert error_db(out.channel, frame.channel, slice(28, None)) < -30
