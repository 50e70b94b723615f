"""Picking rows for a table, a panel or a claim."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from torchchan.configs import Tree, choose
from torchchan.reporting.results import Row


@dataclass(frozen=True, kw_only=True)
class Selection:
    """The rows of a ``study``, for some ``estimators`` or all, ``where`` swept keys match."""

    study: str
    estimators: list[str] | None = None
    where: dict[str, Any] = field(default_factory=dict)

    def check(self, config: Tree, metrics: Iterable[str], kind: str = "metrics") -> None:
        """Refuse names that the config lacks, so that a slip shows before a long run."""
        study = config["studies"][choose("study", self.study, config["studies"])]
        estimators = study.get("estimators") or config["estimators"]
        for key in self.estimators or ():
            choose(f"estimator of {self.study}", key, estimators)
        for name in metrics:
            choose(f"name among the {kind} of {self.study}", name, study.get(kind, ()))
        for key in self.where:
            self.check_axis(config, key)

    def check_axis(self, config: Tree, key: str) -> None:
        """Refuse a key that the study does not sweep."""
        study = config["studies"][self.study]
        swept = ["snr", *study.get("sweep", ()), *["scenario"] * ("scenarios" in study)]
        choose(f"swept key of {self.study}", key, swept)

    def pick(self, rows: Sequence[Row]) -> list[Row]:
        """The matching rows, in the order of the run."""
        return [
            row
            for row in rows
            if row["study"] == self.study
            and (self.estimators is None or row["key"] in self.estimators)
            and all(
                row[key] == wanted or (isinstance(wanted, list) and row[key] in wanted)
                for key, wanted in self.where.items()
            )
        ]


def varying(rows: Sequence[Row], axes: Iterable[str]) -> list[str]:
    """Those of ``axes`` that take more than one value in ``rows``."""
    return [axis for axis in axes if len({str(row.get(axis)) for row in rows}) > 1]


def axis_label(axis: str) -> str:
    """A swept key as a heading."""
    name = axis.rpartition(".")[2]
    return "SNR (dB)" if axis == "snr" else "Doppler" if name == "doppler" else name
