"""A paper's claims, judged from the rows of a run."""

import itertools
import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from torchchan.checks import number
from torchchan.configs import Tree, choose, parse
from torchchan.reporting.columns import Metric
from torchchan.reporting.results import Row
from torchchan.reporting.selection import Selection

Metrics = dict[str, dict[str, Metric]]
"""The metrics of each study."""


@dataclass(frozen=True)
class Operand:
    """One metric of one estimator, at each point of a study that ``where`` lets through."""

    study: str
    estimator: str
    metric: str
    where: dict[str, Any] = field(default_factory=dict)
    snr_at: float | None = None

    def __post_init__(self) -> None:
        if self.snr_at is not None:
            number("snr_at", self.snr_at)

    @property
    def selection(self) -> Selection:
        return Selection(study=self.study, estimators=[self.estimator], where=self.where)

    def rows(self, rows: Sequence[Row]) -> list[Row]:
        """The selected rows, or none if a value that ``where`` lists was not run."""
        picked = self.selection.pick(rows)
        for key, wanted in self.where.items():
            found = [row[key] for row in picked]
            if wanted not in found and isinstance(wanted, list):
                picked = picked if all(value in found for value in wanted) else []
        return picked

    def values(self, rows: Sequence[Row], axes: Sequence[str], in_db: bool) -> list[float | None]:
        """The metric at each point, or with ``snr_at`` the SNR at which each curve falls to it."""
        picked = self.rows(rows)
        if self.snr_at is None:
            return [row[self.metric] for row in picked]
        curves: dict[str, list[tuple[float, float | None]]] = {}
        for row in sorted(picked, key=lambda row: row["snr"]):
            setting = str([row.get(axis) for axis in axes if axis != "snr"])
            curves.setdefault(setting, []).append((row["snr"], row[self.metric]))
        if any(len(curve) < 2 for curve in curves.values()):
            return []
        return [_crossing(curve, self.snr_at, in_db) for curve in curves.values()]


def _crossing(curve: list[tuple[float, Any]], level: float, in_db: bool) -> float | None:
    """The SNR at which a curve first falls to ``level``, on straight lines in decibels."""
    for (start, high), (end, low) in itertools.pairwise(curve):
        if high is not None and low is not None and high > level >= low:
            if not in_db and low > 0:
                high, level, low = map(math.log, (high, level, low))
            return start + (end - start) * (high - level) / (high - low)
    return None


@dataclass(frozen=True, kw_only=True)
class Claim:
    """A comparison that must hold at every point; docs/evaluate.md describes each key."""

    claim: str
    claimed: Any
    change: str = ""
    value: dict[str, Any]
    minus: dict[str, Any] | None = None
    over: dict[str, Any] | None = None
    reduce: str | None = None
    argmin: str | None = None
    at_least: float | None = None
    at_most: float | None = None
    near: float | list[float] | None = None
    tolerance: float = 0.1
    reason: str = ""
    note: str = ""

    def __post_init__(self) -> None:
        if self.at_least is None and self.at_most is None and self.near is None:
            raise ValueError("give at_least, at_most or near, or the claim could never fail")
        for name in ("at_least", "at_most"):
            if getattr(self, name) is not None:
                number(name, getattr(self, name))
        if (self.minus and self.over) or (self.reduce and self.argmin):
            raise ValueError("give only one of minus and over, and of reduce and argmin")
        if self.argmin and self.value.get("snr_at") is not None:
            raise ValueError("give only one of argmin and snr_at")
        if self.reduce is not None:
            choose("reduce", self.reduce, _REDUCTIONS)

    @property
    def operands(self) -> list[Operand]:
        """The value, and what it is compared with, which inherits the value's keys."""
        other = self.minus or self.over
        sections = [self.value, *([self.value | other] if other else [])]
        return [parse(Operand, f"claim {self.claim!r}", section) for section in sections]

    @property
    def criterion(self) -> str:
        """What the measured values must meet, in words."""
        limits = {"at least": self.at_least, "at most": self.at_most}
        parts = [f"{words} {limit:g}" for words, limit in limits.items() if limit is not None]
        if self.near is not None:
            target = "" if self.near == self.claimed else f" of {self.near}"
            parts.append(f"within {100 * self.tolerance:g}%{target}")
        return " and ".join(parts)

    def check_names(self, config: Tree) -> None:
        """Refuse names that the config lacks."""
        for operand in self.operands:
            operand.selection.check(config, [operand.metric])
        if self.argmin:
            self.operands[0].selection.check_axis(config, self.argmin)

    def judge(
        self, rows: Sequence[Row], metrics: Metrics | None = None, axes: Sequence[str] = ()
    ) -> Row:
        """The claim as a row of the results, whose ``holds`` is None if it was not run.

        Only ``snr_at`` needs the ``metrics`` and the swept keys, ``axes``.
        """
        measured = self._measure(rows, metrics or {}, axes)
        targets = self.near if isinstance(self.near, list) else [self.near] * len(measured)
        holds, reason = None, "This run leaves out points that the claim needs."
        if measured and len(targets) == len(measured):
            faults = list(filter(None, map(self._fault, measured, targets)))
            holds = not faults
            reason = "" if holds else f"Measured {'; '.join(faults[:3])}. {self.reason}".strip()
        return {
            "claim": self.claim,
            "change": self.change,
            "claimed": self.claimed,
            "criterion": self.criterion,
            "measured": measured[0] if len(measured) == 1 else measured,
            "holds": holds,
            "reason": reason,
            "note": self.note,
        }

    def _measure(self, rows: Sequence[Row], metrics: Metrics, axes: Sequence[str]) -> list[Any]:
        def read(operand: Operand) -> list[Any]:
            metric = metrics.get(operand.study, {}).get(operand.metric)
            return operand.values(rows, axes, in_db=metric is not None and metric.scale == "db")

        first, *others = self.operands
        values = read(first)
        for sides in map(read, others):
            values *= len(sides) if len(values) == 1 and not self.argmin else 1
            sides *= len(values) if len(sides) == 1 else 1
            if len(sides) != len(values):
                return []
            values = list(map(self._compare, values, sides))
        if not values or None in values:
            return values
        if self.argmin:
            return [first.rows(rows)[values.index(min(values))][self.argmin]]
        return [_REDUCTIONS[self.reduce](values)] if self.reduce else values

    def _compare(self, value: float | None, other: float | None) -> float | None:
        if value is None or other is None:
            return None
        if self.minus:
            return value - other
        return value / other if other else None

    def _fault(self, value: float | None, target: float | None) -> str:
        if value is None:
            return "no finite value"
        if self.at_least is not None and value < self.at_least:
            return f"{value:.3g}, below {self.at_least:g}"
        if self.at_most is not None and value > self.at_most:
            return f"{value:.3g}, above {self.at_most:g}"
        if target is not None and abs(value - target) > self.tolerance * abs(target):
            return f"{value:.3g}, more than {100 * self.tolerance:g}% from {target:g}"
        return ""


_REDUCTIONS: dict[str, Any] = {"mean": statistics.fmean, "min": min, "max": max}
