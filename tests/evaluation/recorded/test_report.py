import json
import signal
import sys

import numpy as np
import pytest
import scipy.io
import torch

from torchchan.channels import FadingChannel
from torchchan.evaluation.recorded import report
from torchchan.evaluation.recorded import tracking as recording_tracking
from torchchan.evaluation.recorded.scores import hold_row, with_offsets
from torchchan.evaluation.recorded.tracking import Tracking
from torchchan.ofdm import Link
from torchchan.recordings import read
from torchchan.trackers import LSTracker, RLSTracker
from torchchan.trackers.interface import Estimate

NOISE = 0.1


def draw(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=(*shape, 2)).view(complex)[..., 0] / 2**0.5


def noisy(*shape):
    """A still channel of unit gain under noise of variance ``NOISE``."""
    return (1 + NOISE**0.5 * draw(*shape)).astype(np.complex64)


def rows(folder):
    found = json.loads((folder / "out" / "results.json").read_text(encoding="utf-8"))["rows"]
    return {row["estimator"]: row for row in found}


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_mat_gets_its_own_layout_back_with_figures(command, tmp_path):
    values = noisy(8, 2, 50)
    scipy.io.savemat("walk.mat", {"h": values, "g": 2 * values})
    options = ("data=walk.mat", "variable=h", "axes=[subcarrier,antenna,time]", "align=true")
    status, text = command("estimator=ls", "tones=[-9,-5,-4,-1,1,2,6,7]", *options, figures=True)
    assert status == 0
    assert "8 subcarrier, 2 antenna, 50 time" in text
    assert {path.name for path in (tmp_path / "out").iterdir()} == {*report.OUTPUTS} - {"noise.png"}
    assert np.allclose(np.load("out/estimate.npy"), values, atol=1e-6)
    assert np.array_equal(
        scipy.io.loadmat("out/estimate.mat")["estimate"], np.load("out/estimate.npy")
    )


def test_scores_match_their_closed_forms(command, tmp_path):
    sent = 1j ** np.random.default_rng(1).integers(4, size=(2000, 33))
    known = sent * (np.arange(33) % 2 == 0)
    np.savez(
        "grid.npz", received=sent * noisy(2000, 33), known=known, sent=sent, channel=np.ones(33)
    )
    assert command("estimator=ls", "data=grid.npz")[0] == 0
    found = rows(tmp_path)
    # A value midway between two pilots has half their noise.
    for row, key, ratio in (
        ("Hold the last value", "prediction_error", 2 * NOISE / (1 + NOISE)),
        ("LS", "nmse", (17 + 16 / 2) / 33 * NOISE),
        ("LS", "data_error", 1.5 * NOISE / (1 + NOISE)),
    ):
        assert found[row][key] == pytest.approx(10 * np.log10(ratio), abs=0.1)


def test_imm_reports_the_noise_and_doppler_of_a_simulated_file(command, tmp_path):
    channel = FadingChannel(0.02, delays=(0, 1.3, 4.6))
    frame = Link(subcarriers=32, prefix=8, snr=10)(
        channel, 2, 400, torch.Generator().manual_seed(0)
    )
    np.savez("grid.npz", received=frame.received, known=frame.known, channel=frame.channel)
    assert command("estimator=imm", "data=grid.npz", figures=True)[0] == 0
    found = rows(tmp_path)
    assert found["IMM"]["noise_variance"] == pytest.approx(0.1, rel=0.25)
    assert found["IMM"]["doppler"] == pytest.approx(0.02, rel=0.4)
    assert found["IMM"]["nmse"] < found["LS"]["nmse"] - 4
    assert found["IMM"]["prediction_error"] < found["Hold the last value"]["prediction_error"] - 1


def test_the_truth_changes_the_scores_and_never_the_estimate(command, tmp_path):
    estimates, errors = [], []
    for truth in (1, 2):
        arrays = {"sent": np.full(8, truth), "channel": np.full(8, truth)}
        np.savez("grid.npz", received=noisy(40, 8), known=np.arange(8) % 2, **arrays)
        assert command("estimator=rls", "data=grid.npz")[0] == 0
        estimates.append(np.load("out/estimate.npy"))
        errors.append(rows(tmp_path)["RLS"]["nmse"])
    assert np.array_equal(*estimates)
    assert errors[0] < errors[1] - 5


@pytest.mark.parametrize("axes", [["batch", "time", "subcarrier"], ["antenna", "time", "tap"]])
def test_chunks_equal_one_pass_and_stay_small(tmp_path, monkeypatch, axes):
    values = noisy(5, 300, 8)
    values[:, 60:70] = np.nan
    np.save(tmp_path / "h.npy", values)
    recording, tracker, sizes = read(tmp_path / "h.npy", axes=axes), RLSTracker(), []
    whole, whole_scores = Tracking(tracker).run(recording)
    monkeypatch.setattr(recording_tracking, "CHUNK_CELLS", 600)
    tracker.register_forward_pre_hook(lambda _, inputs: sizes.append(inputs[0].numel()))
    chunked, scores = Tracking(tracker).run(recording)
    assert max(sizes) <= 5 * 64 * 8 and len(sizes) >= 5
    assert torch.allclose(chunked, whole, atol=1e-5)
    for key in ("hold", "prediction_error"):
        assert scores.ratio(key) == pytest.approx(whole_scores.ratio(key), rel=1e-4)


class NextSymbol(torch.nn.Module):
    """A smoother that answers with the following symbol, and counts symbols in its state."""

    def forward(self, received, known, state=None):
        start = state["count"] if state else 0
        assert received[0, 0].real == start + 1
        following = torch.cat([received[1:], received[-1:]])
        return Estimate(following, following.real, {"count": start + len(received)})


def test_a_smoother_sees_across_the_seams(tmp_path, monkeypatch):
    np.save(tmp_path / "h.npy", np.arange(1, 3001) + 0j)
    monkeypatch.setattr(recording_tracking, "CHUNK_CELLS", 1)
    estimate, _ = Tracking(NextSymbol(), smooth=True).run(read(tmp_path / "h.npy"))
    assert estimate[:-1, 0].real.tolist() == list(range(2, 3001))


def test_shared_offsets_are_fitted_exactly_and_unshared_ones_are_not():
    places = torch.tensor([0, 2, 4, 5, 7, 9, 11, 12, 14, 16])
    channel, gains = torch.tensor(draw(3, 20, 10)), torch.tensor(draw(20, 1, seed=1))
    target = channel * gains * torch.exp(1j * torch.linspace(-1, 1, 20)[:, None].double() * places)
    weight = torch.ones(3, 20, 10)
    assert torch.allclose(with_offsets(channel, target, weight, places, 1), target, atol=1e-6)
    target[0] *= 1j
    assert not torch.allclose(with_offsets(channel, target, weight, places, 1), target, atol=0.1)


def test_holding_is_not_charged_for_a_packets_offsets(tmp_path):
    turns = np.exp(1j * np.random.default_rng(0).uniform(0, 7, (400, 1)))
    np.save(tmp_path / "h.npy", noisy(400, 64) * turns)
    scores = Tracking(LSTracker()).run(read(tmp_path / "h.npy", align=True))[1]
    expected = 10 * np.log10(1 - 1 / (1 + NOISE) ** 2)
    assert hold_row(scores)["prediction_error"] == pytest.approx(expected, abs=0.3)


def test_bits_are_recovered_from_raw_iq(command):
    sigmf = pytest.importorskip("sigmf")
    link, generator = Link(domain="time", snr=25), torch.Generator().manual_seed(0)
    frame = link(
        FadingChannel(0.002, delays=(0, 1.5), k_factor=10, powers=(9, 1)), 1, 200, generator
    )
    silence = 0.056 * torch.randn(1234, dtype=torch.cfloat, generator=generator)
    samples = torch.cat([silence, frame.samples.flatten()])
    samples *= torch.exp(2j * torch.pi * 2.37 / 64 * torch.arange(len(samples)))
    sigmf.fromarray(samples.numpy()).tofile("iq")
    assert command("estimator=ls", "data=iq.sigmf-meta")[0] == 0
    symbols = read("iq.sigmf-meta", link=link).received / torch.tensor(np.load("out/estimate.npy"))
    assert torch.equal(link.constellation.decide(symbols)[frame.data], frame.bits[0][frame.data])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["data=absent.npy"], "absent.npy: no such file"),
        (["data=cut.npy"], "cut.npy: cut short"),
        (["data=h.npy", "axes=time"], "axes= must be a list"),
        (["data=h.npy", "tones=[a,b]"], "tones= must be"),
        (["data=h.npy", "align=maybe"], "align= must be"),
        (["data=h.npy", "estimator=kalman"], "estimator.doppler"),
        (["data=h.npy", "estimator=perfect"], "from a simulation"),
    ],
)
def test_a_fault_takes_a_few_lines_and_leaves_no_results(command, tmp_path, arguments, cause):
    np.save("h.npy", noisy(30, 8))
    (tmp_path / "cut.npy").write_bytes((tmp_path / "h.npy").read_bytes()[:500])
    status, text = command("estimator=ls", *arguments)
    assert status == 1 and cause in text and len(text.splitlines()) <= 3
    assert not snapshot(tmp_path / "out")


def test_a_genie_aided_estimator_runs_once_it_has_its_settings(command, tmp_path):
    np.save("h.npy", noisy(200, 8))
    settings = {"doppler": 0.001, "delays": [0], "powers": [1], "noise_variance": NOISE}
    given = [f"estimator.{key}={value}" for key, value in settings.items()]
    assert command("estimator=lmmse", "data=h.npy", *given)[0] == 0
    assert np.mean(np.abs(np.load("out/estimate.npy") - 1) ** 2) == pytest.approx(
        NOISE / 8, rel=0.2
    )


@pytest.mark.skipif(sys.platform == "win32", reason="a symbolic link needs a privilege")
@pytest.mark.parametrize("name", ["estimate.npy", "results.csv"])
def test_an_input_with_an_outputs_name_is_never_replaced(command, tmp_path, name):
    (tmp_path / "out").mkdir()
    with (tmp_path / "out" / name).open("wb") as file:
        np.save(file, noisy(30, 8))
    (tmp_path / "alias").symlink_to(tmp_path / "out" / name)
    before = snapshot(tmp_path)
    for data in (f"out/{name}", "alias"):
        status, text = command("estimator=ls", f"data={data}")
        assert status == 1 and "another output_dir" in text
    assert snapshot(tmp_path) == before


def test_earlier_results_outlive_an_interrupt_and_a_failed_write(command, tmp_path, monkeypatch):
    resource = pytest.importorskip("resource")
    np.save("h.npy", noisy(3000, 8))
    assert command("estimator=ls", "data=h.npy")[0] == 0
    before = snapshot(tmp_path)

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
    try:
        status, text = command("estimator=rls", "data=h.npy")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert status == 1 and "cannot write to" in text

    monkeypatch.setattr(
        report, "write_results", lambda *_, **__: signal.default_int_handler(2, None)
    )
    assert command("estimator=rls", "data=h.npy")[0] == 130
    assert snapshot(tmp_path) == before


def test_pilots_may_have_any_name_and_leaving_them_out_gets_a_warning(command):
    sent = np.exp(0.5j * np.pi * np.random.default_rng(1).integers(4, size=(64, 16)))
    received, pilots = noisy(64, 16) * sent, sent * (np.arange(16) % 2)
    np.savez("own.npz", Y=received, X=pilots)
    np.savez("usual.npz", received=received, known=pilots)
    assert "known=NAME" in command("data=own.npz")[1]
    assert "predicts next to nothing" in command("data=own.npz", "variable=Y")[1]
    assert "known=Z is not in the file" in command("data=own.npz", "known=Z")[1]
    assert "both name 'X'" in command("data=own.npz", "variable=X", "known=X")[1]
    assert "warning" not in command("data=own.npz", "known=X")[1]
    estimate = np.load("out/estimate.npy")
    command("data=usual.npz")
    np.testing.assert_array_equal(estimate, np.load("out/estimate.npy"))


def test_a_genie_aided_filter_takes_the_pilots_energy_from_the_file(command):
    np.savez("grid.npz", received=noisy(32, 8), known=2.0 * (np.arange(8) % 4 == 0))
    given = (f"estimator.{key}" for key in ("doppler=0.01", "delays=[0]", "powers=[1]"))
    assert (
        command("data=grid.npz", "estimator=kalman", "estimator.noise_variance=1", *given)[0] == 0
    )
    with open("out/results.json", encoding="utf-8") as file:
        assert json.load(file)["config"]["estimator"]["pilot_energy"] == pytest.approx(1)
