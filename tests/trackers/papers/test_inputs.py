"""Empty cells, and the messages for input that a paper's tracker cannot take."""

import math

import pytest
import torch

from torchchan import trackers
from torchchan.channels import FadingChannel
from torchchan.ofdm import Link, Pilots

DELAYS, NOISE = [0, 1, 2], 1e-3
DECIDING = {
    "ashour": lambda: trackers.AshourTracker(64, 8, 0.002, DELAYS, None, NOISE),
    "ramesh": lambda: trackers.RameshTracker(0.002, DELAYS, None, NOISE, 64),
    "rls": lambda: trackers.DirectedRLSTracker(0.3, 3),
    "balaga": lambda: trackers.BalagaTracker(DELAYS, None, NOISE, 0.002),
    "dual": lambda: trackers.BalagaDualTracker(3, predictive=True),
    "ye": lambda: trackers.YeTracker("qpsk", delays=DELAYS),
}


def simulate(isolation=0, **options):
    pilots = Pilots(16, offset=8, preamble=2, isolation=isolation)
    link = Link(64, 8, pilots, snr=30, domain="time", **options)
    return link(FadingChannel(0.002, DELAYS), 3, 24, torch.Generator().manual_seed(0))


def track(name, frame, **options):
    if name in ("balaga", "dual"):
        options.setdefault("samples", frame.samples)
    call = {"received": frame.received, "known": frame.known} | options
    return DECIDING[name]()(**call)


def error_db(out, frame):
    return 10 * (out.channel - frame.channel)[:, 8:, frame.used].abs().square().mean().log10()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", DECIDING)
def test_one_array_and_a_mask_serve_every_tracker(name):
    frame = simulate(isolation=4, guard=(3, 2), dc_null=True)
    out = track(name, frame, data=frame.data)
    # Ye decides on straight lines between the pilots, which lie too far apart here.
    assert error_db(out, frame) < (-9 if name == "ye" else -25)
    assert error_db(out, frame) < 10 * out.variance[:, 8:].mean().log10() + 6


@pytest.mark.parametrize("name", DECIDING)
def test_empty_cells_that_are_decided_get_a_warning(name):
    with pytest.warns(UserWarning, match=r"subcarriers .*look empty.*data="):
        track(name, simulate(isolation=2))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", DECIDING)
def test_a_full_grid_needs_no_mask(name):
    frame = simulate()
    assert torch.equal(track(name, frame).channel, track(name, frame, data=frame.data).channel)


@pytest.mark.parametrize("name", ["ashour", "balaga", "dual"])
def test_guards_are_named_and_not_taken_for_a_missing_preamble(name):
    with pytest.raises(ValueError, match=r"subcarriers 0 to 2, 32, 62 to 63 .*guards.*data="):
        track(name, simulate(guard=(3, 2), dc_null=True))


def test_fft_order_and_a_wrong_scale_are_named():
    frame = simulate(guard=(3, 2))
    turned = {x: torch.fft.ifftshift(getattr(frame, x), -1) for x in ("received", "known")}
    for name in ("ashour", "balaga"):
        with pytest.raises(ValueError, match=r"FFT order.*fftshift"):
            track(name, frame, **turned)
    with pytest.raises(ValueError, match=r"8 times the unitary FFT"):
        track("balaga", frame, received=8 * frame.received)


@pytest.mark.parametrize("argument", ["received", "known", "samples", "data"])
def test_a_numpy_array_is_named(argument):
    frame = simulate()
    with pytest.raises(TypeError, match=f"{argument} must be a torch.Tensor, got ndarray"):
        track("balaga", frame, **{argument: getattr(frame, argument).numpy()})


def test_banelli_asks_for_the_empty_cells_that_were_blanked():
    frame = simulate(isolation=4)
    tracker = trackers.BanelliTracker(64, 8, 0.002, DELAYS, None, NOISE)
    assert error_db(tracker(frame.received, frame.known, data=frame.data), frame) < -25
    blanked = torch.where(frame.data | (frame.known != 0), frame.received, math.nan)
    with pytest.raises(ValueError, match="all NaN"):
        tracker(blanked[:, 2:], frame.known[2:])
    with pytest.raises(ValueError, match="preamble, pass data="):
        tracker(frame.received, frame.known)
