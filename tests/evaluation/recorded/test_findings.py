from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

from torchchan.channels import FadingChannel
from torchchan.evaluation.recorded import figures, tracking
from torchchan.evaluation.recorded.tracking import Tracking
from torchchan.ofdm import ClockOffset, GainSteps, Interference, Link, Pilots, Spur
from torchchan.ofdm.offsets import estimate_offsets
from torchchan.recordings import read
from torchchan.reporting.results import read_results
from torchchan.trackers import LSTracker
from torchchan.trackers.interface import Estimate

KEYS = ("carrier_offset", "carrier_offset_hz", "clock_offset", "clock_ppm", "jumps")


@pytest.fixture
def report_on(command, monkeypatch):
    """Run LS with these fields added to its estimate; return its row, the findings and the text."""
    plain = LSTracker.forward

    def run(received, known, *arguments, figures=False, **fields):
        def forward(self, received, known, state=None):
            return replace(plain(self, received, known, state), **fields)

        monkeypatch.setattr(LSTracker, "forward", forward)
        np.savez("grid.npz", received=received, known=known)
        status, text = command("estimator=ls", "data=grid.npz", *arguments, figures=figures)
        assert status == 0, text
        results = read_results(Path("out/results.json"))
        return results["rows"][0], results["findings"], text

    return run


def simulate(*impairments, symbols=400, carrier_offset=0.0, **options):
    link = Link(**{"snr": 30, "pilots": Pilots(spacing=2)} | options, impairments=impairments)
    channel = FadingChannel(0.0, delays=(0, 2.5), carrier_offset=carrier_offset)
    return link(channel, 1, symbols, torch.Generator().manual_seed(0))


def still(*shape):
    return np.ones(shape, np.complex64), np.ones(shape[-1])


def test_offsets_come_out_as_the_link_was_given_them(report_on):
    frame = simulate(ClockOffset(ppm=-40), carrier_offset=0.01)
    tones = torch.arange(64) - 32
    now, before = frame.channel.to(torch.cdouble), frame.channel.roll(1, -2).to(torch.cdouble)
    step = estimate_offsets(now, before, torch.ones(64), tones)
    fields = {
        "clock_offset": step.delay[..., 0],
        "carrier_offset": step.gain[..., 0].angle() / (2 * torch.pi),
    }
    timing = ("prefix_ratio=0.25", "symbol_period=4e-6")
    row, _, text = report_on(frame.received, frame.known, *timing, **fields)
    assert row["clock_ppm"] == pytest.approx(-40, abs=0.1)
    assert row["carrier_offset_hz"] == pytest.approx(0.01 / 4e-6, rel=0.01)
    assert "-40 ppm" in text and "1 + prefix / FFT size = 1.25" in text and " Hz" in text

    row, _, text = report_on(frame.received, frame.known, **fields)
    assert row["clock_offset"] == pytest.approx(-40e-6 * 80 / 64, rel=0.01)
    assert row["clock_ppm"] is row["carrier_offset_hz"] is None
    assert "give prefix_ratio=" in text


def test_packets_with_offsets_of_their_own_get_a_median_and_a_range(report_on):
    offsets = torch.tensor([[0.01], [-0.02], [0.003], [torch.nan]]).repeat(1, 16)
    row, findings, text = report_on(*still(4, 16, 8), carrier_offset=offsets)
    assert row["carrier_offset"] == pytest.approx(0.003)
    assert findings["carrier_offset_range"] == pytest.approx([-0.02, 0.01])
    assert "from -0.02 to +0.01" in text


def test_interfered_tones_are_those_that_the_link_hit(report_on):
    frame = simulate(
        Interference(15, over="noise", band=(8, 24)),
        Interference(20, over="noise", band=(-20, -16), rate=0.4, duration=4),
        Spur(power=0),
        guard=(4, 4),
    )
    _, findings, text = report_on(frame.occupied, frame.known, cell_noise=frame.cell_noise)
    bands = findings["interference"]
    assert [(band["first"], band["last"]) for band in bands] == [(12, 16), (32, 32), (40, 56)]
    assert [band["level"] for band in bands] == pytest.approx([20, 30, 15.1], abs=0.1)
    assert [band["share"] for band in bands] == pytest.approx([0.4, 1, 1], abs=0.12)
    assert "Subcarriers 40 to 56: 15 dB over the noise floor in 100% of symbols" in text


def test_gain_steps_and_impulses_are_no_interfered_tones(report_on):
    frame = simulate(GainSteps(decibels=20, period=100), Interference(10, rate=0.2))
    _, findings, text = report_on(frame.received, frame.known, cell_noise=frame.cell_noise)
    assert findings["interference"] == [] and "Interference found: none" in text


def test_only_a_clean_tone_with_pilots_parts_two_bands(report_on):
    noise = torch.ones(40, 32)
    noise[:, [4, 8, 12, 20]] = 100
    _, findings, _ = report_on(still(40, 32)[0], np.arange(32) % 4 == 0, cell_noise=noise)
    assert [(x["first"], x["last"]) for x in findings["interference"]] == [(4, 12), (20, 20)]


@pytest.mark.parametrize(
    ("symbols", "words"),
    [
        ([], "found: none"),
        ([3], "at symbol 3\n"),
        ([100, 200], "at symbols 100, 200\n"),
        (range(0, 2000, 100), "at 20 of 2,000 symbols, first at 0, 100,"),
        (range(60, 2000), "at 1,940 of 2,000 symbols (97%)\n"),
    ],
)
def test_jumps_take_one_short_line(report_on, symbols, words):
    jumped = torch.zeros(2, 2000, dtype=torch.bool)
    jumped[1, list(symbols)] = True
    row, findings, text = report_on(*still(2, 2000, 8), jumped=jumped)
    assert row["jumps"] == len(symbols) and findings["jump_symbols"] == list(symbols)[:100]
    assert words in text and len(text) < 1200


def test_many_bands_are_cut_to_the_strongest_in_print(report_on):
    noise = torch.ones(40, 64)
    noise[:, ::8] = 10 * torch.arange(1, 9)
    _, findings, text = report_on(*still(40, 64), cell_noise=noise)
    assert len(findings["interference"]) == 8
    assert "Subcarrier 56:" in text and "Subcarrier 0:" not in text and "and 4 weaker" in text


def test_a_tracker_that_does_not_look_claims_nothing(report_on):
    row, findings, text = report_on(*still(40, 8), figures=True)
    assert {row[key] for key in KEYS} == set(findings.values()) == {None}
    assert "found" not in text and not Path("out/noise.png").exists()


@pytest.mark.parametrize("value", [0.0, torch.nan, torch.inf])
def test_noise_levels_that_say_nothing_give_no_picture(report_on, value):
    noise = torch.full((40, 8), value)
    _, findings, text = report_on(*still(40, 8), cell_noise=noise, figures=True)
    assert findings["interference"] is None and "Interference" not in text
    assert not Path("out/noise.png").exists()


def test_the_picture_shows_the_noise_where_and_when_it_was(report_on, monkeypatch):
    noise, drawn = torch.full((600, 16), 0.01), []
    noise[200:400, 10:12], noise[50] = 1.0, torch.inf
    monkeypatch.setattr(figures.style, "headline", lambda canvas, *_: drawn.append(canvas))
    jumped = torch.arange(600) == 450
    report_on(*still(600, 16), cell_noise=noise, jumped=jumped, figures=True)
    picture = drawn[-1].axes[0]
    expected = np.zeros((16, 300))
    expected[10:12, 100:200] = 20
    np.testing.assert_allclose(picture.collections[0].get_array(), expected, atol=1e-4)
    assert picture.get_xlim() == (-0.5, 599.5) and list(picture.lines[0].get_xdata()) == [450]
    mean = drawn[-1].axes[1].patches[0].get_data().values
    assert mean[9:11] == pytest.approx([0, 10 * np.log10((200 * 100 + 325) / 525)], abs=1e-4)
    assert Path("out/noise.png").stat().st_size > 10_000


def test_a_spur_among_thousands_of_tones_fills_a_row_of_the_picture(report_on, monkeypatch):
    noise, drawn = torch.ones(10, 3276), []
    noise[:, 1001] = 100
    monkeypatch.setattr(figures.style, "headline", lambda canvas, *_: drawn.append(canvas))
    report_on(*still(10, 3276), cell_noise=noise, figures=True)
    picture = drawn[-1].axes[0]
    shown = picture.collections[0].get_array()
    assert len(shown) < picture.get_position().height * drawn[-1].get_figheight() * 140
    assert shown.max() == pytest.approx(20)


class Echo(torch.nn.Module):
    """Reads its findings off the cells, so that they show which cell went where."""

    def forward(self, received, known, state=None):
        first = received[..., 0]
        found = {"cell_noise": received.real, "clock_offset": first.imag, "jumped": first.real > 1}
        return Estimate(received, received.real, {}, **found)


def test_findings_keep_their_places_across_chunks_items_and_uneven_tones(tmp_path, monkeypatch):
    values = np.ones((3, 400, 8)) + 1j * np.array([1, 2, 5])[:, None, None]
    values[:, 225:, 5] += 99
    values[2, 333] += 1
    np.save(tmp_path / "h.npy", values)
    monkeypatch.setattr(tracking, "CHUNK_CELLS", 600)
    recording = read(tmp_path / "h.npy", tones=[-9, -5, -4, -1, 1, 2, 6, 7])
    findings = Tracking(Echo()).run(recording)[1].findings
    assert findings.offsets("clock_offset").tolist() == [1, 2, 5] and findings.jumps() == [333]
    (band,) = findings.noise.bands()
    assert (band.first, band.last, band.share) == (2, 2, 0.5)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["data=h.npy", "symbol_period=0"], "symbol_period must be at least"),
        (["data=h.npy", "prefix_ratio=144"], "prefix_ratio must be at most"),
        (["data=h.npy", "prefix_ratio=1/4"], "prefix_ratio must be a number"),
        (["prefix_ratio=0.25"], "needs data=FILE"),
    ],
)
def test_bad_timing_is_refused(command, arguments, cause):
    np.save("h.npy", still(40, 8)[0])
    status, text = command("estimator=ls", *arguments)
    assert status == 1 and cause in text
