"""Rows and claims as tables for a terminal."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from rich import box
from rich.console import Group
from rich.table import Table
from rich.text import Text

from torchchan.configs import Tree
from torchchan.reporting.columns import Metric
from torchchan.reporting.results import Row
from torchchan.reporting.selection import Selection, axis_label, varying

_MOST_LISTED = 4
_SCORES = {
    "prediction_error": "One-step prediction\nerror (dB)",
    "nmse": "NMSE against\n'channel' (dB)",
    "data_error": "Misfit of\n'sent' data (dB)",
    "hidden_error": "Misfit of\n'hidden' cells (dB)",
}


def new_table(title: str = "") -> Table:
    """An empty table in the project's style."""
    return Table(
        title=Text(title, "bold") if title else None,
        title_justify="left",
        box=box.SIMPLE_HEAD,
        collapse_padding=True,
        pad_edge=False,
    )


@dataclass(frozen=True, kw_only=True)
class TableSpec(Selection):
    """A line for each estimator and point, and a column for each metric.

    With ``across``, that swept key's values become columns instead, without intervals; so do the
    estimators, with ``across: estimator``.
    """

    metrics: list[str]
    title: str = ""
    across: str | None = None

    def render(
        self, rows: Sequence[Row], axes: Sequence[str], metrics: dict[str, Metric], note: str = ""
    ) -> Group:
        """The table, above ``note`` and a list of what each estimator is given."""
        rows = [row for row in self.pick(rows) if any(row[m] is not None for m in self.metrics)]
        if not rows:
            return Group()
        down = [axis for axis in axes if axis != self.across and axis in varying(rows, axes)]
        fixed = [axis for axis in axes if axis in rows[0] and axis not in varying(rows, axes)]
        setting = ", ".join(f"{axis_label(axis)} {_number(rows[0][axis])}" for axis in fixed)
        side_by_side = self.across == "estimator" and "estimator" not in axes
        several = len(self.metrics) > 1
        by_metric = bool(self.across) and several and not side_by_side
        only = heading(self.metrics[0], metrics[self.metrics[0]]) if self.across else ""
        if side_by_side and several:
            only = "; ".join(dict.fromkeys(window_label(metrics[name]) for name in self.metrics))
        table = new_table(", ".join(filter(None, [self.title, "" if by_metric else only, setting])))
        for axis in down:
            table.add_column(Text(axis_label(axis)), justify="right", overflow="fold")
        if not side_by_side:
            table.add_column("Estimator", overflow="fold")
        notes = list(dict.fromkeys(row["told"] for row in rows if row["told"]))

        lines: dict[tuple[str, ...], dict[str, str]] = {}
        for row in rows:
            mark = f" [{notes.index(row['told']) + 1}]" if row["told"] else ""
            line = tuple(_number(row.get(axis)) for axis in down)
            line += () if side_by_side else (row["estimator"] + mark,)
            for name in self.metrics:
                metric = metrics[name]
                if self.across is None:
                    cells = {heading(name, metric, "\n"): _with_interval(row, name, metric)}
                elif side_by_side:
                    words = (metric.label or name).split() if several else []
                    column = "\n".join([row["estimator"] + mark, *words])
                    cells = {column: _figure(row[name], metric)}
                else:
                    column = f"{axis_label(self.across)}\n{_number(row[self.across])}"
                    cells = {column: _figure(row[name], metric)}
                per_metric = (heading(name, metric),) if by_metric else ()
                lines.setdefault(line + per_metric, {}).update(cells)
        if by_metric:
            table.add_column("Metric", overflow="fold")
        columns = list(dict.fromkeys(column for cells in lines.values() for column in cells))
        for column in columns:
            table.add_column(Text(column), justify="right", overflow="fold")
        previous = None
        points = list(dict.fromkeys(line[: len(down)] for line in lines))
        for line in sorted(lines, key=lambda line: points.index(line[: len(down)])):
            cells = lines[line]
            point = line[: len(down)]
            if previous not in (None, point) and len(lines) > len(points):
                table.add_row()
            shown = ("",) * len(down) + line[len(down) :] if point == previous else line
            table.add_row(*map(Text, [*shown, *(cells.get(column, "") for column in columns)]))
            previous = point

        runs = sorted({row["runs"] for row in rows})
        count = f"{runs[0]} to {runs[-1]}" if len(runs) > 1 else f"{runs[0]}"
        legend = [note] if note else []
        legend += [f"[{place}] given: {told}" for place, told in enumerate(notes, 1)]
        legend.append(f"Runs per point: {count}. Unmarked estimators need no channel statistics.")
        if self.across is None:
            legend[-1] += " 95% intervals."
        return Group(table, Text("\n".join(legend) + "\n", "dim"))

    def check_names(self, config: Tree) -> None:
        """Refuse names that the config lacks."""
        self.check(config, self.metrics)
        if self.across and self.across != "estimator":
            self.check_axis(config, self.across)


def heading(name: str, metric: Metric, separator: str = ", ") -> str:
    """A metric's label, with its window if it has one."""
    return separator.join(filter(None, [metric.label or name, window_label(metric)]))


def window_label(metric: Metric) -> str:
    """A metric's window in words."""
    first, end = metric.window or (None, None)
    if (first, end) == (-1, None):
        return "last symbol"
    if end is None:
        return (
            "" if not first else f"last {-first} symbols" if first < 0 else f"from symbol {first}"
        )
    if end > 0 and end == (first or 0) + 1:
        return f"symbol {end - 1}"
    return f"symbols {first or 0}–{end - 1}" if end > 0 else f"symbols {first or 0}:{end}"


def _number(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_number, value))
    return f"{value:.3g}" if isinstance(value, float) else "–" if value is None else str(value)


def _summary(measured: Any) -> Any:
    """A claim's values, or their range if there are too many to read."""
    if not isinstance(measured, list) or len(measured) <= _MOST_LISTED:
        return measured
    finite = [value for value in measured if value is not None]
    span = f"{_number(min(finite))} to {_number(max(finite))}" if finite else "–"
    lacking = f", {len(measured) - len(finite)} with no value" * (len(finite) < len(measured))
    return f"{span} ({len(measured)} points{lacking})"


def _figure(value: float | None, metric: Metric) -> str:
    if value is not None and metric.statistic == "share_above":
        return f"{value:.1%}" if 0 < value < 0.01 else f"{value:.0%}"
    if value is None or metric.scale == "linear" or value == 0:
        return _number(value)
    return f"{value:.1f}" if metric.scale == "db" else f"{value:.2e}"


def _with_interval(row: Row, name: str, metric: Metric) -> str:
    value, low, high = row[name], row[f"{name}_low"], row[f"{name}_high"]
    text = _figure(value, metric)
    if value is None or low is None or high is None:
        return text
    if math.isclose(low, high):
        # The padding keeps an exact figure in line with those that have an interval.
        return text + "\N{NO-BREAK SPACE}" * 5 * (metric.scale == "db")
    # So lopsided an interval cannot be read as a margin.
    if metric.statistic != "mean" or (metric.scale == "log" and 0 < 2 * low < value):
        return f"{text} ({_figure(low, metric)} to {_figure(high, metric)})"
    if metric.scale == "log":
        return f"{text} ±{(high - low) / 2 / value:3.0%}" if value else f"< {high:.1e}"
    return f"{text} ±{(high - low) / 2:{'.1f' if metric.scale == 'db' else '.2g'}}"


def scores_table(rows: Sequence[Row], settings: Sequence[str] = ()) -> Table:
    """The scores on recordings, after a column for each of the rows' ``settings``."""
    table = new_table()
    keys = [key for key in _SCORES if any(row.get(key) is not None for row in rows)]
    for name in (*settings, "Estimator"):
        table.add_column(Text(name), overflow="fold")
    for key in keys:
        table.add_column(_SCORES[key], justify="right")
    for row in rows:
        names = (Text(_number(row.get(key))) for key in (*settings, "estimator"))
        table.add_row(*names, *("–" if row.get(key) is None else f"{row[key]:.1f}" for key in keys))
    return table


def crc_table(rows: Sequence[Row], settings: Sequence[str] = ()) -> Table:
    """The good CRCs in captures: a column for each receiver, and a line for each added noise."""
    table, labels = new_table(), list(dict.fromkeys(row["estimator"] for row in rows))
    for name in (*settings, "Good CRCs"):
        table.add_column(Text(name), overflow="fold")
    for label in labels:
        table.add_column(Text(label), justify="right")
    lines: dict[tuple[str, ...], dict[str, str]] = {}
    for row in rows:
        noise = "As recorded" if row["added_snr"] is None else f"SNR {row['added_snr']:g} dB"
        line = lines.setdefault((*(_number(row.get(key)) for key in settings), noise), {})
        line[row["estimator"]] = f"{row['crc_ok']:,} of {row['crc_total']:,}"
    for names, line in lines.items():
        table.add_row(*map(Text, names), *(line.get(label, "–") for label in labels))
    return table


def claims_table(claims: Sequence[Row]) -> Group:
    """Claimed beside measured, with the reasons and notes below."""
    table, remarks = new_table("Claims"), []
    for column in ("", "Claim", "Claimed", "Must be", "Measured"):
        table.add_column(column, overflow="fold")
    table.add_column("Holds", no_wrap=True)
    verdicts = {True: Text("yes", "green"), False: Text("NO", "bold red"), None: Text("not run")}
    for place, claim in enumerate(claims, 1):
        # Stored results may lack the change and the criterion.
        words = claim["claim"] + (f" [ours: {claim['change']}]" if claim.get("change") else "")
        cells = place, words, claim["claimed"], claim.get("criterion"), _summary(claim["measured"])
        table.add_row(*(Text(_number(cell)) for cell in cells), verdicts[claim["holds"]])
        if remark := f"{claim['reason']} {claim['note']}".strip():
            remarks.append(Text(f"{place}. {remark}"))
    return Group(table, *remarks, Text())
