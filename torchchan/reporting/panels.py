"""One panel of a figure: what its config asks for, and the ways to draw it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from torchchan.reporting import style
from torchchan.reporting.columns import Metric
from torchchan.reporting.curves import Curve, PlotStyles
from torchchan.reporting.results import Row
from torchchan.reporting.selection import Selection, axis_label, varying
from torchchan.reporting.tables import window_label

_MOST_TICKS = 9
_FILLS = ("full", "none", "left", "top")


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


class Plot(ABC):
    """A panel with its rows or traces. Its curves are known before any is drawn.

    Attributes:
        curves: Each line with its data.
    """

    def __init__(
        self, panel: Panel, entries: list[Row], swept: list[str], metrics: dict[str, Metric]
    ) -> None:
        self.panel, self.entries, self.metrics = panel, entries, metrics
        self.metric = metrics[panel.metrics[0]]
        self.title, self.x_label = _setting(entries[0], swept), "Symbol"
        self.y_label = panel.y_label or self.metric.label or panel.metrics[0]
        self.curves: list[tuple[Curve, Any]] = []
        self.arrange(swept)

    @abstractmethod
    def arrange(self, swept: list[str]) -> None:
        """Find the curves and the labels."""

    @abstractmethod
    def draw(self, axes: Axes, styles: PlotStyles) -> None:
        """Draw the data."""

    def _which(self, name: str) -> str:
        return (self.metrics[name].label or name) if len(self.panel.metrics) > 1 else ""


class SweepPlot(Plot):
    """Metrics against the panel's key, or against another if only that varies."""

    def arrange(self, swept: list[str]) -> None:
        rows, moving = self.entries, varying(self.entries, swept)
        if moving and self.panel.x not in moving:
            self.panel = replace(self.panel, x=moving[0], x_label=None, x_log=False)
        x = self.panel.x
        points: dict[tuple[Curve, str], list[Row]] = {}
        for row in rows:
            for name in self.panel.metrics:
                parts = _setting(row, [axis for axis in moving if axis != x]), self._which(name)
                curve = Curve(row["estimator"], row["told"], ", ".join(filter(None, parts)))
                points.setdefault((curve, name), []).append(row)
        self.curves = [(curve, (name, found)) for (curve, name), found in points.items()]
        fixed = _setting(rows[0], [axis for axis in swept if axis not in moving and axis != x])
        title = ", ".join(filter(None, [window_label(self.metric), fixed]))
        self.title, self.x_label = title[:1].upper() + title[1:], axis_label(x)

    def draw(self, axes: Axes, styles: PlotStyles) -> None:
        x = self.panel.x
        if not varying(self.entries, [x]):
            self._side_by_side(axes, styles)
            return
        numeric = all(isinstance(row[x], Real) for row in self.entries)
        for curve, (name, rows) in self.curves:
            rows = sorted(rows, key=lambda row: row[x]) if numeric else rows
            places = [row[x] if numeric else str(row[x]) for row in rows]
            self._draw_points(axes, places, rows, name, styles(curve))
        if self.panel.x_log:
            axes.set_xscale("log")
            style.plain_log_ticks(axes.xaxis)
        few = numeric and len(ticks := sorted({row[x] for row in self.entries})) <= _MOST_TICKS
        if few and (self.panel.x_log or x == "snr"):
            axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
            axes.set_xticks([], minor=True)

    def _draw_points(
        self, axes: Axes, places: list[Any], rows: list[Row], name: str, pen: dict[str, Any]
    ) -> None:
        """A curve with its intervals: a band, or a bar where one point leaves a band no width."""
        value, low, high = (
            np.array([row[name + end] for row in rows], float) for end in ("", "_low", "_high")
        )
        if self.metrics[name].scale == "log":
            # A band that reaches 0 has no lower edge on this axis, and would be drawn twisted.
            low[low <= 0] = np.nan
        (line,) = axes.plot(places, value, **pen)
        lone = np.isfinite(value).sum() == 1
        if "marker" not in pen:
            line.set(marker="_" if lone else "", markersize=16)
        elif lone:
            axes.vlines(places, low, high, pen["color"], pen["linestyle"], linewidth=1.2)
        else:
            axes.fill_between(places, low, high, color=pen["color"], alpha=0.15, linewidth=0)

    def _side_by_side(self, axes: Axes, styles: PlotStyles) -> None:
        """At one point the intervals would hide each other. A bound becomes a level."""
        count = sum("marker" in styles(curve) for curve, _ in self.curves)
        places = iter(np.linspace(-1, 1, count + 2)[1:-1] / 2)
        for curve, (name, rows) in self.curves:
            if "marker" in (pen := styles(curve)):
                self._draw_points(axes, [next(places)], rows[:1], name, pen)
            else:
                axes.plot([-1, 1], np.full(2, rows[0][name], float), **pen)
        value = self.entries[0][self.panel.x]
        axes.set_xticks([0], [f"{value:g}" if isinstance(value, Real) else str(value)])
        axes.set_xlim(-1, 1)
        axes.grid(False, axis="x")


class ScenarioPlot(SweepPlot):
    """A line of dots for each scenario, from the top down. A further setting's dots are hollow."""

    def arrange(self, swept: list[str]) -> None:
        super().arrange(swept)
        self.x_label, self.y_label = self.y_label, ""

    def draw(self, axes: Axes, styles: PlotStyles) -> None:
        names = list(dict.fromkeys(str(row[self.panel.x]) for row in self.entries))
        variants = list(dict.fromkeys(curve.variant for curve, _ in self.curves))
        for curve, (name, rows) in self.curves:
            variant = variants.index(curve.variant)
            lane = (variant + 1) / (len(variants) + 1) - 0.5
            places = [names.index(str(row[self.panel.x])) + lane for row in rows]
            pen: dict[str, Any] = {"marker": "|"} | styles(curve) | {"linestyle": ""}
            fill = _FILLS[variant % len(_FILLS)]
            axes.plot(np.array([row[name] for row in rows], float), places, fillstyle=fill, **pen)
        for place in range(0, len(names), 2):
            axes.axhspan(place - 0.5, place + 0.5, color=style.GREY, alpha=0.12, linewidth=0)
        axes.axvline(0, color=style.INK, linewidth=0.8)
        axes.set_yticks(range(len(names)), [name.replace("_", " ") for name in names])
        axes.set_ylim(len(names) - 0.5, -0.5)
        axes.tick_params(axis="y", length=0, labelleft=axes.get_subplotspec().is_first_col())  # type: ignore[union-attr]
        axes.grid(False, axis="y")


class RankingPlot(SweepPlot):
    """A dot for each estimator, from the lowest value at the top to the highest."""

    def arrange(self, swept: list[str]) -> None:
        # Like traces, this shows the last point that is selected.
        last = self.entries[-1]
        self.entries = [x for x in self.entries if all(x.get(k) == last.get(k) for k in swept)]
        super().arrange(swept)
        self.x_label, self.y_label = self.y_label, ""

    def draw(self, axes: Axes, styles: PlotStyles) -> None:
        values = [(rows[0][name], curve) for curve, (name, rows) in self.curves]
        dots = sorted((dot for dot in values if dot[0] is not None), key=lambda dot: dot[0])
        for place, (value, curve) in enumerate(dots):
            pen: dict[str, Any] = {"marker": "|"} | styles(curve) | {"markersize": 8}
            axes.plot([value], [place], **pen)
        if self.metric.scale == "log":
            axes.set_xscale("log")
            style.plain_log_ticks(axes.xaxis)
        axes.set_yticks(range(len(dots)), [curve.name for _, curve in dots], fontsize=9)
        axes.set_ylim(len(dots) - 0.5, -0.5)
        axes.tick_params(axis="y", length=0)


class TimePlot(Plot):
    """Traces as lines, one for each component."""

    def arrange(self, swept: list[str]) -> None:
        for trace in self.entries:
            name, values = trace["metric"], np.array(trace["values"], float)
            curve = Curve(trace["estimator"], trace["told"], self._which(name))
            if values.ndim == 1:
                self.curves.append((curve, values))
                continue
            noun = "mode" if _is_modes(self.metrics[name]) else name
            given = dict(enumerate(self.panel.components or ()))
            for index, column in enumerate(values.T):
                component = str(given.get(index, f"{noun} {index}"))
                self.curves.append((replace(curve, component=component), column))

    def draw(self, axes: Axes, styles: PlotStyles) -> None:
        axes.margins(x=0)
        for curve, values in self.curves:
            (line,) = axes.plot(values, **styles(curve))
            line.set(marker="", linewidth=1.2)


class PicturePlot(Plot):
    """One trace of many components as a picture. Its ``dopplers``, if it has any, name the rows."""

    def arrange(self, swept: list[str]) -> None:
        (trace,) = self.entries
        self.metric = self.metrics[trace["metric"]]
        rows = "Mode" if _is_modes(self.metric) else "Index"
        rows = "Mode's Doppler per symbol" if trace.get("dopplers") else rows
        self.title, self.y_label = f"{trace['estimator']}, {self.title}", self.panel.y_label or rows

    def draw(self, axes: Axes, styles: PlotStyles) -> None:
        (trace,) = self.entries
        values = np.array(trace["values"], float).T
        picture = axes.imshow(values, aspect="auto", origin="lower", interpolation="nearest")
        axes.figure.colorbar(picture, label=self.metric.label or trace["metric"], pad=0.01)
        if dopplers := trace.get("dopplers"):
            ticks = range(0, len(dopplers), -(-len(dopplers) // _MOST_TICKS))
            axes.set_yticks(ticks, [_two_digits(dopplers[tick]) for tick in ticks])
        else:
            axes.yaxis.set_major_locator(MaxNLocator(integer=True))
        axes.grid(False)


def _is_modes(metric: Metric) -> bool:
    return metric.signal == "mode_probability"


def _two_digits(value: float) -> str:
    return np.format_float_positional(value, 2, fractional=False, trim="-")


def _setting(row: Row, axes: Sequence[str]) -> str:
    words = {"snr": "SNR {} dB"}
    return ", ".join(
        words.get(axis, axis_label(axis) + " {}").format(row[axis]) for axis in axes if axis in row
    )
