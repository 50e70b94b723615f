from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from omegaconf import OmegaConf
from rich.console import Console

from torchchan.evaluation.recorded.figures import draw_channel, draw_doppler
from torchchan.evaluation.recorded.scores import tracker_row
from torchchan.evaluation.recorded.tracking import Tracking
from torchchan.evaluation.report import Report
from torchchan.evaluation.studies import plan
from torchchan.recordings import read
from torchchan.reporting.columns import Metric
from torchchan.reporting.curves import Curve, PlotStyles, colour
from torchchan.reporting.figures import FigureSpec
from torchchan.reporting.results import read_results
from torchchan.trackers import LSTracker

TOLD = {"IMM": "", "LS": "", "Bound": "true statistics", "Perfect": "true channel"}
METRICS = {
    "ber": Metric(signal="ber", scale="log"),
    "modes": Metric(signal="mode_probability", label="Mode probability"),
}


@pytest.fixture
def saved(monkeypatch):
    """The figures that a test saves, laid out."""
    figures, save = [], Figure.savefig

    def keep(figure, path, dpi):
        figures.append(figure)
        save(figure, path, dpi=figure.dpi)

    monkeypatch.setattr(Figure, "savefig", keep)
    return figures


@pytest.fixture
def draw(saved, tmp_path):
    def figure(panels, rows, traces=(), title=""):
        results = {"rows": rows, "traces": traces, "axes": ["channel.doppler", "snr"]}
        spec = FigureSpec([{"study": "main"} | panel for panel in panels], title)
        assert spec.draw(tmp_path / "figure.png", results, {"main": METRICS})
        return saved[-1]

    return figure


def sweep(dopplers=(0.01,), snrs=(10,), ber=0.1):
    return [
        {"study": "main", "estimator": name, "key": name, "told": told, "snr": snr}
        | {"channel.doppler": doppler, "ber": ber, "ber_low": ber / 2, "ber_high": 2 * ber}
        for doppler in dopplers
        for snr in snrs
        for name, told in TOLD.items()
    ]


def legend(figure):
    (box,) = figure.legends
    pairs = zip(box.texts, box.legend_handles, strict=True)
    return {text.get_text(): handle for text, handle in pairs}


def test_labels_name_the_axis_that_is_drawn(draw):
    panel = {"metrics": ["ber"], "x_label": "Eb/N0 (dB)"}
    figure = draw([panel], sweep(dopplers=(0.01, 0.02)), title="BER against SNR")
    assert figure.get_suptitle() == "BER against Doppler"
    assert figure.axes[0].get_xlabel() == "Doppler"


def test_a_dash_names_a_setting_and_a_colour_an_estimator(draw):
    lines = legend(draw([{"metrics": ["ber"]}], sweep((0.01, 0.02), (0, 10))))
    assert len({(line.get_color(), line.get_linestyle()) for line in lines.values()}) == 8
    for word in ("0.01", "0.02"):
        assert len({line.get_linestyle() for text, line in lines.items() if word in text}) == 1
    for name in TOLD:
        assert len({line.get_color() for text, line in lines.items() if name in text}) == 1


@pytest.mark.parametrize("ber", [0.1, 1e-4, 1e-6])
def test_a_logarithmic_axis_keeps_to_one_notation(draw, ber):
    (axes,) = draw([{"metrics": ["ber"]}], sweep(snrs=(0, 10), ber=ber)).axes
    texts = [x.get_text() for x in axes.get_yticklabels(which="both") if x.get_text()]
    assert len(texts) > 2
    assert len({"e" in text for text in texts}) == 1


def test_the_settings_of_a_lone_estimator_differ_in_colour(draw):
    panel = {"metrics": ["ber"], "estimators": ["IMM"]}
    lines = legend(draw([panel], sweep((0.01, 0.02, 0.03, 0.04), (0, 10))))
    assert len({line.get_color() for line in lines.values()}) == 4


def test_an_estimator_has_one_legend_entry_whatever_each_panel_gives_it(draw):
    rows = sweep(snrs=(0, 10))
    rows += [row | {"channel.doppler": 0.02, "told": "sent symbols"} for row in rows[::4]]
    panels = [{"metrics": ["ber"], "where": {"channel.doppler": x}} for x in (0.01, 0.02)]
    names = [name for name in legend(draw(panels, rows)) if name.startswith("IMM")]
    assert names == ["IMM (given sent symbols in some panels)"]


def test_a_ranking_lists_the_estimators_by_their_value(draw):
    rows = [row | {"ber": ber} for row, ber in zip(sweep(), (0.1, 0.3, None, 0.01), strict=True)]
    (axes,) = draw([{"metrics": ["ber"], "x": "estimator"}], rows).axes
    assert [label.get_text() for label in axes.get_yticklabels()] == ["Perfect", "IMM", "LS"]
    assert (axes.get_xscale(), axes.get_yscale()) == ("log", "linear")


def test_a_single_point_has_its_intervals_side_by_side(draw):
    (axes,) = draw([{"metrics": ["ber"]}], sweep()).axes
    first, second = (bar.get_segments()[0] for bar in axes.collections)
    assert first[:, 1].tolist() == [0.05, 0.2]
    assert first[0, 0] < second[0, 0]


def test_modes_as_lines_are_probabilities_in_colours_of_their_own(draw):
    rows = sweep()
    traces = [row | {"metric": "ber", "values": [0.1, 0.2]} for row in rows]
    traces.append(rows[0] | {"metric": "modes", "values": [[0.5, 0.5], [0.1, 0.9]]})
    modes = {"metrics": ["modes"], "x": "time", "y_label": "Mode, from slow to fast"}
    figure = draw([{"metrics": ["ber"], "x": "time"}, modes], rows, traces)
    assert figure.axes[1].get_ylabel() == "Mode probability"
    assert len({line.get_color() for line in legend(figure).values()}) == 6


def test_modes_as_a_picture_are_named_by_their_dopplers(draw):
    trace = sweep()[0] | {"metric": "modes", "values": np.eye(5).tolist()}
    trace["dopplers"] = [0, 0.00123, 0.01, 0.1, 0.3]
    axes = draw([{"metrics": ["modes"], "x": "time"}], sweep(), [trace]).axes[0]
    assert [x.get_text() for x in axes.get_yticklabels()] == ["0", "0.0012", "0.01", "0.1", "0.3"]


def colours(names):
    curves = [Curve(name, "") for name in names]
    styles = PlotStyles([{"estimator": name, "told": ""} for name in names], curves)
    return {curve.estimator: styles(curve)["color"] for curve in curves}


@pytest.mark.parametrize(
    "names", [["LS", "LMMSE"], ["Kalman", "LMMSE", "LS"], ["IMM", "Kalman", "LS"]]
)
def test_an_estimator_keeps_its_colour_between_runs(names):
    assert colours(names) == {name: colour(name) for name in names}


def test_a_crowded_run_repeats_no_colour():
    found = colours([*"abcdefghijkl", "LS"])
    assert len(set(found.values())) == 13
    assert found["LS"] == colour("LS")


def test_released_results_are_drawn_with_their_caption(saved, tmp_path):
    results = read_results(Path(__file__).parents[1] / "promises" / "results_1.json")
    config = OmegaConf.create(results["config"])
    sections = {key: results[key] for key in ("rows", "traces", "axes")}
    Report(config, plan(config)).write(tmp_path, sections, Console())
    assert len(saved) == 2
    assert all("Doppler 0.005" in figure.artists[0].get_text() for figure in saved)


@pytest.fixture
def tracked(tmp_path):
    channel = np.ones((2, 3, 500, 8), np.complex64)
    noise = np.random.default_rng(0).normal(size=channel.shape)
    np.savez(tmp_path / "grid.npz", received=channel + 0.1 * noise, known=channel, channel=channel)
    recording = read(tmp_path / "grid.npz", axes=["batch", "antenna", "time", "subcarrier"])
    return recording, *Tracking(LSTracker()).run(recording)


def test_a_recordings_figure_says_what_it_shows(saved, tmp_path, tracked):
    draw_channel(tmp_path / "channel.png", "grid", "LS", *tracked)
    (figure,) = saved
    panels = {axes.get_title("left"): axes for axes in figure.axes}
    assert "first of 2 batch items and the first of 3 antennas" in figure.artists[0].get_text()
    assert "True channel" in panels.keys() & legend(figure).keys()
    assert panels["Subcarrier 2"].get_xlabel() == "Symbol (the last 400 of 500)"
    assert panels["One-step prediction error"].get_xlabel() == "Symbol (all 500)"
    box = figure.legends[0].get_window_extent()
    assert not any(axes.get_legend() or box.overlaps(axes.bbox) for axes in figure.axes)


def test_the_doppler_curve_agrees_with_the_printed_figure(saved, tmp_path, tracked):
    recording, estimate, scores = tracked
    spiky = torch.where(torch.arange(500) % 4 == 0, 0.1, 0.002).double()
    scores.sums["doppler"] = torch.stack([spiky, torch.ones(500)])
    draw_doppler(tmp_path / "doppler.png", "grid", recording, estimate, scores)
    _, found, bar = saved[0].axes
    for line in found.lines:
        assert line.get_ydata() == pytest.approx(tracker_row("", "", scores, None)["doppler"])
    gap = found.get_tightbbox().x0 - bar.get_tightbbox().x1
    assert gap > 0.25 * saved[0].dpi
