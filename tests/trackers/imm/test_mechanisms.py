"""Each part of the model meets its fault, and the test fails without it."""

import math

import pytest
import torch

from torchchan import IMMTracker, channels, ofdm
from torchchan.ofdm import Link, Pilots
from torchchan.trackers.imm.state import Mechanisms

LATE = slice(130, None)
PATHS = {"delays": [0.3, 1.6, 3.1, 5.8], "powers": [0.5, 0.25, 0.15, 0.1]}


def frame_of(*impairments, runs=3, symbols=200, channel=None, tones=96, snr=25, pilots=None):
    link = Link(tones, 12, pilots or Pilots(2), snr=snr, impairments=list(impairments))
    channel = channel or channels.FadingChannel(0.005, **PATHS)
    return link(channel, runs, symbols, torch.Generator().manual_seed(3))


def new_path():
    paths = {"delays": [*PATHS["delays"], 10.4], "powers": [*PATHS["powers"], 0.25]}
    birth = channels.PathBirth(4, 150, 0)
    return frame_of(channel=channels.FadingChannel(0.005, **paths, events=[birth])), slice(150, 152)


def new_gains():
    first, second = frame_of(), frame_of(channel=channels.FadingChannel(0.0051, **PATHS), runs=4)
    for name in ("received", "channel"):
        turned = getattr(second, name)[1:] / (second.sent[1:] if name == "received" else 1)
        getattr(first, name)[:, 150:] = (turned * (first.sent if name == "received" else 1))[
            :, 150:
        ]
    return first, slice(150, 156)


def slowing():
    channel = channels.FadingChannel([0.06, 0.004], **PATHS, changes=[150])
    return frame_of(channel=channel, runs=8, pilots=Pilots(4), snr=20), slice(155, 190)


def clusters():
    angles = {"angles": [25, 140, 70, 110], "angle_spread": 1.0}
    channel = channels.FadingChannel(0.03, [0.4, 3.3, 6.8, 10.1], **angles)
    return frame_of(channel=channel), LATE


def dense():
    channel = channels.FadingChannel(0.01, [0.2 * path for path in range(100)])
    link = Link(288, 24, Pilots(12, offset=6), snr=28)
    return link(channel, 3, 200, torch.Generator().manual_seed(3)), LATE


def bursts(width=24, power=20):
    return frame_of(ofdm.Interference(power, "noise", None, 0.33, 14, width)), LATE


def cut_edges():
    frame, response = frame_of(), torch.ones(96)
    response[:6], response[-3:] = torch.linspace(0.03, 0.9, 6) ** 2, torch.tensor([0.7, 0.3, 0.1])
    frame.received.add_(frame.channel * frame.sent * (response - 1))
    frame.channel.mul_(response)
    return frame, LATE


# The mechanism, a link with its fault, the error that it reaches, and what it gains; all in dB.
CASES = {
    "oscillator": (
        lambda: (frame_of(ofdm.TimingSteps(1, 50), ofdm.GainSteps(4, 70)), LATE),
        -37,
        4,
    ),
    "walk": (lambda: (frame_of(ofdm.PhaseNoise(1.0), tones=192), LATE), -39, 0.7),
    "phase_error": (lambda: (frame_of(ofdm.PhaseNoise(3.0), snr=35), LATE), -47, 1),
    "drift": (lambda: (frame_of(ofdm.ClockOffset(300)), LATE), -39, 1),
    "dropouts": (lambda: (frame_of(ofdm.Dropouts(0.03, 2)), LATE), -35, 10),
    "bursts": (bursts, -33, 3),
    "joint": (lambda: bursts(width=32, power=30), -33, 1),
    "noise_shape": (lambda: (frame_of(ofdm.Interference(6, "noise", (-16, 15))), LATE), -37, 0.3),
    "change": (new_gains, -32, 3),
    "correction": (new_path, -28, 8),
    "mixing": (slowing, -33, 1),
    "response": (cut_edges, -34, 8),
    "diffuse": (dense, -25, 2),
    "path_doppler": (clusters, -42, 3),
}


def without(name, **options):
    tracker = IMMTracker(**options)
    tracker._mechanisms = Mechanisms(**{name: False})
    return tracker


def test_every_mechanism_has_a_test():
    """That of the gauge is among the logs' tests."""
    assert {*CASES, "leverage", "persistence", "gauge"} == set(Mechanisms._fields)


@pytest.mark.parametrize("name", CASES)
def test_a_mechanism_meets_its_fault(error_db, name):
    make, reached, gained = CASES[name]
    frame, scored = make()
    on, off = (
        error_db(tracker(frame.received, frame.known).channel, frame.channel, scored)
        for tracker in (IMMTracker(), without(name))
    )
    assert on < reached
    assert on < off - gained


def test_the_leverage_correction_keeps_the_residuals_as_large_as_the_noise():
    """In fast fading the estimate follows a good part of the pilots' noise."""
    frame = frame_of(channel=channels.FadingChannel(0.15, **PATHS), pilots=Pilots(12), snr=20)

    def residual_db(tracker):
        histories = [
            item["history"] for item in tracker(frame.received, frame.known).state["items"]
        ]
        errors = [((h["value"] - h["estimate"]).abs().square())[h["weight"] > 0] for h in histories]
        return 10 * math.log10(torch.cat(errors).mean() / frame.noise_variance)

    assert abs(residual_db(IMMTracker())) < 0.7
    assert residual_db(without("leverage")) < -1.5


def test_a_misfit_that_lasts_is_not_taken_for_more_noise():
    """On eight pilots, one symbol cannot tell new paths from a burst of noise."""
    old, new = ([0.2, 1.1], [2.4, 3.6])
    first, second = (
        frame_of(
            channel=channels.FadingChannel(0.005, delays),
            runs=12,
            tones=32,
            snr=12,
            pilots=Pilots(4),
        )
        for delays in (old, new)
    )
    received = torch.cat([first.received[:, :130], second.received.roll(1, 0)[:, 130:170]], 1)

    def noise_db(tracker):
        noise = tracker(received, first.known[:170]).noise_variance[:, 130:]
        return 10 * math.log10(noise.mean() / first.noise_variance)

    assert noise_db(IMMTracker()) < noise_db(without("persistence")) - 1
