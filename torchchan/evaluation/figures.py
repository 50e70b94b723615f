"""Rows and traces as figures."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogFormatter, MaxNLocator
from omegaconf import DictConfig

from torchchan.evaluation import style
from torchchan.evaluation.configs import parse
from torchchan.evaluation.metrics import Metric
from torchchan.evaluation.results import Row
from torchchan.evaluation.selection import Selection, axis_label, varying
from torchchan.evaluation.tables import window_label

_MARKERS = "osD^vPX*"
_DASHES = ("-", "--", ":", "-.")
_MOST_LINES = 4  # a signal with more components is drawn as a picture


@dataclass(frozen=True, kw_only=True)
class Panel(Selection):
    """Metrics against a swept key, or against time; docs/evaluate.md describes each key."""

    metrics: list[str]
    x: str = "snr"
    title: str | None = None
    x_label: str | None = None
    y_label: str | None = None
    x_log: bool = False
    y_limits: list[float] | None = None
    components: list[str] | None = None

    def entries(self, results: dict[str, Any]) -> list[Row]:
        """The rows or traces to draw. Traces are those of the last point that is selected."""
        if self.x != "time":
            rows = self.pick(results["rows"])
            return [row for row in rows if any(row[name] is not None for name in self.metrics)]
        traces = [
            trace for trace in self.pick(results["traces"]) if trace["metric"] in self.metrics
        ]
        return [
            trace
            for trace in traces
            if all(trace.get(axis) == traces[-1].get(axis) for axis in results["axes"])
            and any(value is not None for value in trace["values"])
        ]


@dataclass(frozen=True)
class FigureSpec:
    """Panels in a grid of ``columns``, above one legend. A panel with no data is left out."""

    panels: list[dict[str, Any]]
    title: str = ""
    columns: int = 3

    def parsed_panels(self) -> list[Panel]:
        return [parse(Panel, "a figure's panel", panel) for panel in self.panels]

    def check_names(self, config: DictConfig) -> None:
        """Refuse names that the config lacks."""
        for panel in self.parsed_panels():
            panel.check(config, panel.metrics, "traces" if panel.x == "time" else "metrics")
            if panel.x != "time":
                panel.check_axis(config, panel.x)

    def draw(
        self, path: Path, results: dict[str, Any], studies: dict[str, dict[str, Metric]]
    ) -> bool:
        """Save the figure if it has data, and say whether it had. ``studies`` has the metrics."""
        panels = [(p, entries) for p in self.parsed_panels() if (entries := p.entries(results))]
        if not panels:
            return False
        columns = min(self.columns, len(panels))
        lines = math.ceil(len(panels) / columns)
        looks = _Looks(results["rows"])
        with style.figure(path, max(4.2 * columns, 9), 1.2 + 3.2 * lines) as figure:
            legend: dict[str, Any] = {}
            scales: dict[tuple[str, ...], Axes] = {}
            for place, (panel, entries) in enumerate(panels, 1):
                metrics = studies[panel.study]
                first = metrics[panel.metrics[0]]
                y_label = panel.y_label or first.label or panel.metrics[0]
                scale = (y_label, first.scale, panel.x, str(panel.y_limits))
                plot = figure.add_subplot(lines, columns, place, sharey=scales.get(scale))
                scales.setdefault(scale, plot)
                plot.set_ylabel(y_label)
                draw = _against_time if panel.x == "time" else _against_sweep
                x_label, title = draw(plot, panel, entries, results["axes"], metrics, looks)
                plot.set_xlabel(panel.x_label or x_label)
                plot.set_title(title if panel.title is None else panel.title)
                if first.scale == "log" and any(
                    (np.array(x.get_ydata()) > 0).any() for x in plot.lines
                ):
                    plot.set_yscale("log", nonpositive="mask")
                    _plain_ticks(plot.yaxis)
                if panel.y_limits:
                    plot.set_ylim(*panel.y_limits)
                handles, labels = plot.get_legend_handles_labels()
                legend = dict(zip(labels, handles, strict=True)) | legend
            figure.suptitle(self.title, x=0.01, ha="left")
            if legend:
                labels = sorted(legend, key=looks.order.index)
                room = figure.get_figwidth() / (0.75 + 0.063 * max(map(len, labels)))
                figure.legend(
                    [legend[label] for label in labels],
                    labels,
                    loc="outside lower center",
                    ncols=max(1, min(len(labels), int(room))),
                    fontsize=9,
                    handlelength=3,
                )
        return True


class _Looks:
    """Each estimator keeps its colour in all figures. Bounds and oracles are dark and broken."""

    def __init__(self, rows: Sequence[Row]) -> None:
        trackers = [row["estimator"] for row in rows if "true " not in row["told"]]
        self.colours = list(dict.fromkeys(trackers))
        self.limits = list(dict.fromkeys(r["estimator"] for r in rows if "true " in r["told"]))
        self.order: list[str] = []

    def __call__(self, row: Row, detail: str, variant: int, alone: bool) -> dict[str, Any]:
        """The keywords of a curve: the ``variant``-th of this estimator, maybe the only one."""
        name = row["estimator"]
        label = ", ".join(filter(None, [name, detail]))
        label += f" (told {row['told']})" if row["told"] else ""
        self.order.append(label)
        if name in self.limits and not alone:
            dash = _DASHES[1 + (self.limits.index(name) + variant) % 3]
            return {"label": label, "color": style.INK, "linestyle": dash, "linewidth": 1.3}
        place = variant if alone else self.colours.index(name)
        return {
            "label": label,
            "color": style.COLOURS[place % len(style.COLOURS)],
            "linestyle": "-" if alone else _DASHES[(variant + place // len(style.COLOURS)) % 4],
            "marker": _MARKERS[place % len(_MARKERS)],
            "zorder": 3 - place / 100,
        }


def _plain_ticks(axis: Any) -> None:
    # The default labels are mathtext, which the style turns off.
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(LogFormatter(minor_thresholds=(1, 0.4)))


def _setting(row: Row, axes: Sequence[str]) -> str:
    words = {"snr": "SNR {} dB"}
    return ", ".join(
        words.get(axis, axis_label(axis) + " {}").format(row[axis]) for axis in axes if axis in row
    )


def _against_sweep(
    plot: Axes,
    panel: Panel,
    rows: list[Row],
    axes: list[str],
    metrics: dict[str, Metric],
    looks: _Looks,
) -> tuple[str, str]:
    moving = varying(rows, axes)
    x = panel.x if panel.x in moving or not moving else moving[0]
    curves: dict[tuple[str, str, str], list[Row]] = {}
    for row in rows:
        for name in panel.metrics:
            which = (metrics[name].label or name) if len(panel.metrics) > 1 else ""
            detail = ", ".join(filter(None, [_setting(row, [a for a in moving if a != x]), which]))
            curves.setdefault((row["estimator"], name, detail), []).append(row)
    variants = list(dict.fromkeys(detail for _, _, detail in curves))
    alone = len(variants) > 1 and len({row["estimator"] for row in rows}) == 1
    numeric = all(isinstance(row[x], Real) for row in rows)
    for (_, name, detail), points in curves.items():
        points = sorted(points, key=lambda row: row[x]) if numeric else points
        places = [row[x] if numeric else str(row[x]) for row in points]
        value, low, high = (
            np.array([row[name + end] for row in points], float) for end in ("", "_low", "_high")
        )
        look = looks(points[0], detail, variants.index(detail), alone)
        (curve,) = plot.plot(places, value, **look)
        if "marker" in look:
            plot.fill_between(places, low, high, color=look["color"], alpha=0.15, linewidth=0)
        elif len(points) == 1:
            curve.set(marker="_", markersize=16)
    if panel.x_log:
        plot.set_xscale("log")
        _plain_ticks(plot.xaxis)
    few = numeric and len(ticks := sorted({row[x] for row in rows})) <= 9
    if few and (panel.x_log or x == "snr"):
        plot.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        plot.set_xticks([], minor=True)
    fixed = _setting(rows[0], [axis for axis in axes if axis not in moving and axis != x])
    title = ", ".join(filter(None, [window_label(metrics[panel.metrics[0]]), fixed]))
    return axis_label(x), title[:1].upper() + title[1:]


def _against_time(
    plot: Axes,
    panel: Panel,
    traces: list[Row],
    axes: list[str],
    metrics: dict[str, Metric],
    looks: _Looks,
) -> tuple[str, str]:
    title = _setting(traces[0], axes)
    alone = len({trace["estimator"] for trace in traces}) == 1
    plot.margins(x=0)
    for trace in traces:
        name, values = trace["metric"], np.array(trace["values"], float)
        if values.ndim == 2 and values.shape[1] > _MOST_LINES:
            picture = plot.imshow(values.T, aspect="auto", origin="lower", interpolation="nearest")
            plot.figure.colorbar(picture, label=metrics[name].label or name, pad=0.01)
            plot.set_ylabel(panel.y_label or "Index")
            plot.yaxis.set_major_locator(MaxNLocator(integer=True))
            plot.grid(False)
            return "Symbol", f"{trace['estimator']}, {title}"
        which = (metrics[name].label or name) if len(panel.metrics) > 1 else ""
        columns = values.reshape(len(values), -1).T
        names = panel.components or [f"{name} {index}" for index in range(len(columns))]
        for index, column in enumerate(columns):
            detail = ", ".join(filter(None, [which, names[index] if values.ndim == 2 else ""]))
            variant = panel.metrics.index(name) * len(columns) + index
            look = looks(trace, detail, variant, alone and bool(detail))
            look.update(marker="", linewidth=1.2)
            plot.plot(column, **look)
    return "Symbol", title
