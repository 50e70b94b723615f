"""Grids as captures leave them: with masks, missing cells, packets and offsets."""

import numpy as np
import pytest
import scipy.io
import torch

from tests.evaluation.recorded.test_report import NOISE, draw, noisy, rows
from torchchan.channels import FadingChannel
from torchchan.evaluation.recorded.scores import hold_row
from torchchan.evaluation.recorded.tracking import Tracking
from torchchan.ofdm import Link
from torchchan.recordings import read
from torchchan.trackers import LSTracker

HIDDEN = np.arange(33) % 4 == 1


def misfit(received, estimate, sent, cells):
    cells = np.broadcast_to(cells, received.shape) & np.isfinite(received)
    error, power = (np.abs(x[cells]) ** 2 for x in (received - estimate * sent, received))
    return 10 * np.log10(error.sum() / power.sum())


def csi(packets=150, chain_db=0.0):
    """``[packets, 64, 2]`` at 30 dB, each packet with its own phase and timing."""
    random = np.random.default_rng(0)
    tones = np.arange(64)[:, None]
    shape = 1 + 0.5 * np.exp(-2j * np.pi * tones * np.array([3, 5]) / 64)
    phase, delay = random.uniform(size=(2, packets, 1, 1))
    gains = 10 ** (chain_db * random.normal(size=(packets, 1, 2)) / 20)
    turned = shape * np.exp(2j * np.pi * (phase + delay * tones / 64))
    return gains * (turned + (1.25e-3) ** 0.5 * draw(packets, 64, 2))


@pytest.mark.parametrize("smooth", ["false", "true"])
def test_hidden_cells_never_reach_the_tracker(command, tmp_path, smooth):
    estimates, errors = [], []
    for factor in (1, -3):
        scale = np.where(HIDDEN, factor, 1)
        np.savez("grid.npz", received=noisy(40, 33) * scale, known=abs(scale), hidden=HIDDEN)
        options = ("estimator.constellation=qpsk", f"estimator.smooth={smooth}")
        assert command("data=grid.npz", *options)[0] == 0
        estimates.append(np.load("out/estimate.npy"))
        errors.append(rows(tmp_path)["IMM"]["hidden_error"])
    assert np.array_equal(*estimates)
    assert errors[0] < -8 and errors[1] > 4


def test_the_hidden_error_matches_its_closed_form(command, tmp_path):
    scipy.io.savemat("grid.mat", {"h": noisy(2000, 33), "hidden": HIDDEN})
    status, text = command("estimator=ls", "data=grid.mat")
    assert status == 0 and "16,000 of the 66,000 pilots" in text
    # A value midway between two pilots has half their noise.
    expected = 10 * np.log10(1.5 * NOISE / (1 + NOISE))
    assert rows(tmp_path)["LS"]["hidden_error"] == pytest.approx(expected, abs=0.1)


def test_scored_picks_the_cells_of_each_score_that_it_touches(command, tmp_path):
    received, known = noisy(80, 33), np.arange(33) % 2
    received[4] *= 3
    received[:, 16] = np.nan
    symbols = np.arange(80)[:, None]
    scored = HIDDEN & (symbols < 6)
    masks = {"hidden": HIDDEN, "scored": scored}
    np.savez("grid.npz", received=received, known=known, sent=np.ones(33), **masks)
    assert command("estimator=rls", "data=grid.npz")[0] == 0
    row, estimate = rows(tmp_path)["RLS"], np.load("out/estimate.npy")
    assert row["hidden_error"] == pytest.approx(misfit(received, estimate, 1, scored), abs=1e-3)
    data = (known == 0) & (symbols >= 10)
    assert row["data_error"] == pytest.approx(misfit(received, estimate, 1, data), abs=1e-3)


def test_a_packet_is_scored_from_the_end_of_its_preamble(command, tmp_path):
    known = np.zeros((80, 33))
    known[:2], known[:, 4::8] = 1, 1
    received = noisy(3, 80, 33)
    received[:, 2:6, :4] *= 5
    np.savez("grid.npz", received=received, known=known, sent=np.ones(33))
    assert "Scored from symbol 2 on" in command("estimator=ls", "data=grid.npz")[1]
    expected = misfit(received, np.load("out/estimate.npy"), 1, known == 0)
    assert rows(tmp_path)["LS"]["data_error"] == pytest.approx(expected, abs=1e-3)

    known[::8] = 1
    np.savez("grid.npz", received=received, known=known)
    assert "Scored from symbol 10 on" in command("estimator=ls", "data=grid.npz")[1]


def test_fading_too_fast_to_predict_is_no_misread_file(command):
    np.savez("grid.npz", received=draw(60, 1) * noisy(60, 33), known=np.ones(33), hidden=HIDDEN)
    status, text = command("estimator=ls", "data=grid.npz")
    assert status == 0 and "warning" not in text


def test_a_tracker_with_an_optional_data_mask_runs_without_it(command, monkeypatch):
    plain, masks = LSTracker.forward, []

    def forward(self, received, known, state=None, *, data=None):
        masks.append(data)
        return plain(self, received, known, state)

    monkeypatch.setattr(LSTracker, "forward", forward)
    np.savez("grid.npz", received=noisy(40, 8), known=np.arange(8) % 2, sent=np.ones(8))
    assert command("estimator=ls", "++estimator.inputs={data:data}", "data=grid.npz")[0] == 0
    assert masks == [None]


@pytest.mark.parametrize(
    ("arrays", "options", "cause"),
    [
        ({"hidden": np.array([3, 5])}, {}, "'hidden' must be a mask"),
        ({"scored": np.ones(7, bool)}, {}, "'scored' has shape 7"),
        ({"hidden": np.ones(8, bool)}, {}, "covers every pilot"),
        ({"scored": np.zeros(8, bool)}, {}, "marks no cell"),
        ({"hidden": np.arange(8) == 1}, {"axes": ["time", "tap"]}, "delay taps"),
    ],
)
def test_bad_masks_are_refused(tmp_path, arrays, options, cause):
    np.savez(tmp_path / "h.npz", h=noisy(40, 8), **arrays)
    with pytest.raises(ValueError, match=cause):
        read(tmp_path / "h.npz", **options)


def test_masks_follow_the_axes_and_the_tones(tmp_path):
    hidden = np.zeros((8, 40), np.uint8)
    hidden[1, 30] = 1
    np.savez(tmp_path / "h.npz", h=noisy(8, 40), hidden=hidden, scored=64)
    recording = read(tmp_path / "h.npz", axes=["subcarrier", "time"], tones="fft")
    assert recording.hidden.nonzero().tolist() == [[30, 5]] and recording.scored is None


def test_an_array_of_csi_needs_no_options(tmp_path):
    np.save(tmp_path / "h.npy", csi())
    recording = read(tmp_path / "h.npy")
    assert recording.align and recording.antenna_axes == 1
    assert np.array_equal(recording.received.permute(1, 2, 0), csi())
    assert not read(tmp_path / "h.npy", align=False).align

    np.save(tmp_path / "h.npy", csi().swapaxes(0, 1))
    with pytest.raises(ValueError, match="Name its axes"):
        read(tmp_path / "h.npy")
    assert read(tmp_path / "h.npy", axes=["subcarrier", "time", "antenna"]).align


@pytest.mark.parametrize(
    "options",
    [
        {"doppler": 0.001, "carrier_offset": 0.25},
        {"doppler": 0.2},
        {"doppler": 0.4, "delays": (0, 3, 5, 9)},
    ],
)
def test_fading_and_a_carrier_offset_are_not_aligned_away(tmp_path, options):
    frame = Link()(FadingChannel(**options), 1, 200, torch.Generator().manual_seed(0))
    np.save(tmp_path / "h.npy", frame.channel[0])
    assert not read(tmp_path / "h.npy").align


@pytest.mark.parametrize(("chain_db", "shared"), [(0, 1), (2, 0)])
def test_holding_is_not_charged_for_each_chains_own_gain(tmp_path, chain_db, shared):
    np.save(tmp_path / "h.npy", csi(chain_db=chain_db))
    scores = Tracking(LSTracker()).run(read(tmp_path / "h.npy"))[1]
    assert scores.shared_axes == shared
    assert hold_row(scores)["prediction_error"] == pytest.approx(-27, abs=0.3)


def test_a_single_packet_is_estimated_and_has_no_prediction(command, tmp_path):
    np.save("h.npy", csi(1))
    options = ("axes=[time,subcarrier,antenna]", "align=true")
    assert command("estimator=ls", "data=h.npy", *options)[0] == 0
    assert np.allclose(np.load("out/estimate.npy"), csi(1))
    assert rows(tmp_path)["LS"]["prediction_error"] is None


@pytest.mark.parametrize(
    "name", ["lte/fdd5_a_free", "underwater/zp_174623", "wifi_packets/cable_a24_16q"]
)
def test_measured_grids_run_with_the_defaults_and_score_as_by_hand(
    command, tmp_path, measured, name
):
    assert command(f"data={measured / name}.npz")[0] == 0
    grid, row = np.load(f"{measured / name}.npz"), rows(tmp_path)["IMM"]
    if "hidden" in grid:
        cells = grid.get("scored", grid["hidden"] & (np.arange(len(grid["known"])) >= 2)[:, None])
        key, sent = "hidden_error", grid["known"]
    else:
        key, sent, cells = "data_error", grid["sent"], (grid["known"] == 0) & (grid["sent"] != 0)
    expected = misfit(grid["received"], np.load("out/estimate.npy"), sent, cells)
    assert row[key] == pytest.approx(expected, abs=0.01) and expected < -9
