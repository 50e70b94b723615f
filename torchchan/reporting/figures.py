"""Rows and traces as figures."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from torchchan.configs import Tree, parse
from torchchan.reporting import style
from torchchan.reporting.captions import caption
from torchchan.reporting.columns import Metric
from torchchan.reporting.curves import PlotStyles
from torchchan.reporting.panels import (
    Panel,
    PicturePlot,
    Plot,
    RankingPlot,
    ScenarioPlot,
    SweepPlot,
    TimePlot,
)
from torchchan.reporting.results import Row
from torchchan.reporting.selection import axis_label, varying

_NOT_SWEPT = ("time", "estimator")
_MOST_LINES = 4  # a signal with more components is drawn as a picture
# Stored results carry this label in their config, whether their modes make lines or a picture.
_STORED_MODE_LABEL = "Mode, from slow to fast"


@dataclass(frozen=True)
class FigureSpec:
    """Panels in a grid of ``columns``, above one legend. A panel with no data is left out."""

    panels: list[dict[str, Any]]
    title: str = ""
    columns: int = 3
    height: float = 3.2

    def parsed_panels(self) -> list[Panel]:
        return [parse(Panel, "a figure's panel", panel) for panel in self.panels]

    def check_names(self, config: Tree) -> None:
        """Refuse names that the config lacks."""
        for panel in self.parsed_panels():
            panel.check(config, panel.metrics, "traces" if panel.x == "time" else "metrics")
            if panel.x not in _NOT_SWEPT:
                panel.check_axis(config, panel.x)

    def draw(
        self,
        path: Path,
        results: dict[str, Any],
        studies: dict[str, dict[str, Metric]],
        phrases: Mapping[str, Sequence[str]] | None = None,
    ) -> bool:
        """Save the figure if it has data, and say whether it had.

        For each study, ``studies`` has the metrics and ``phrases`` the phrases that describe it.
        """
        plots = [
            _plot(panel, entries, results["axes"], studies[panel.study])
            for panel in self.parsed_panels()
            if (entries := panel.entries(results))
        ]
        if not plots:
            return False
        columns = min(self.columns, len(plots))
        lines = math.ceil(len(plots) / columns)
        styles = PlotStyles(results["rows"], [curve for plot in plots for curve, _ in plot.curves])
        title = self.title
        across = [plot.panel.x for plot in plots if plot.panel.x not in _NOT_SWEPT]
        if across and "snr" not in across:
            title = title.replace("against SNR", f"against {axis_label(across[0])}")
        note = caption([(phrases or {}).get(plot.panel.study, ()) for plot in plots])
        with style.figure(path, max(4.2 * columns, 9), 1.45 + self.height * lines) as figure:
            legend: dict[str, Any] = {}
            scales: dict[tuple[str, ...], Axes] = {}
            for place, plot in enumerate(plots, 1):
                # A ranking has its values along the other axis, and shares neither.
                panel, ranking = plot.panel, isinstance(plot, RankingPlot)
                scale = f"ranking {place}" if ranking else plot.metric.scale
                shared = (plot.y_label, scale, panel.x, str(panel.y_limits))
                axes = figure.add_subplot(lines, columns, place, sharey=scales.get(shared))
                scales.setdefault(shared, axes)
                plot.draw(axes, styles)
                axes.set_xlabel(panel.x_label or plot.x_label)
                axes.set_ylabel(plot.y_label)
                axes.set_title(plot.title if panel.title is None else panel.title)
                if scale == "log" and any((np.array(x.get_ydata()) > 0).any() for x in axes.lines):
                    axes.set_yscale("log", nonpositive="mask")
                    style.plain_log_ticks(axes.yaxis)
                if panel.y_limits:
                    axes.set_ylim(*panel.y_limits)
                handles, labels = axes.get_legend_handles_labels()
                legend = dict(zip(labels, handles, strict=True)) | legend
            style.headline(figure, title, note)
            if legend:
                style.legend_below(figure, {x: legend[x] for x in styles.labels if x in legend})
        return True


def _plot(panel: Panel, entries: list[Row], axes: list[str], metrics: dict[str, Metric]) -> Plot:
    if panel.x == "estimator":
        return RankingPlot(panel, entries, axes, metrics)
    if panel.x == "scenario" and varying(entries, [panel.x]):
        return ScenarioPlot(panel, entries, axes, metrics)
    if panel.x != "time":
        return SweepPlot(panel, entries, axes, metrics)
    if panel.y_label == _STORED_MODE_LABEL:
        panel = replace(panel, y_label=None)
    for trace in entries:
        if np.shape(trace["values"])[1:] > (_MOST_LINES,):
            return PicturePlot(panel, [trace], axes, metrics)
    return TimePlot(panel, entries, axes, metrics)
