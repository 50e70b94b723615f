"""The tables, figures and claims that an experiment's config declares."""

from functools import partial
from pathlib import Path
from typing import Any

from omegaconf import DictConfig
from rich.console import Console

from torchchan.configs import Tree, as_tree, parse, resolved
from torchchan.evaluation.studies import Point
from torchchan.reporting.captions import caption, describe
from torchchan.reporting.claims import Claim
from torchchan.reporting.columns import Metric
from torchchan.reporting.figures import FigureSpec
from torchchan.reporting.results import file_name, write_results
from torchchan.reporting.tables import TableSpec, claims_table


class Report:
    """Reads and checks the declarations at once, so that a slip shows before a long run."""

    def __init__(self, config: DictConfig | Tree, points: list[Point]) -> None:
        self.config = as_tree(config)
        section = partial(resolved, self.config)
        self.points = {point.study: point for point in points}
        self.tables = [parse(TableSpec, f"tables.{k}", v) for k, v in section("tables").items()]
        self.figures = {
            file_name("figures", k): parse(FigureSpec, f"figures.{k}", v)
            for k, v in section("figures").items()
        }
        self.claims = [parse(Claim, f"claims.{k}", v) for k, v in section("claims").items()]
        parts: list[Any] = [*self.tables, *self.figures.values(), *self.claims]
        for part in parts:
            part.check_names(self.config)
        self.metrics: dict[str, dict[str, Metric]] = {
            point.study: point.metrics | point.traces for point in points
        }

    def _changed(self, study: str, swept: list[str]) -> list[str]:
        """The ``swept`` keys, with those that the study's scenarios set in place of their name."""
        if not (scenarios := self.config["studies"][study].get("scenarios")):
            return swept
        keys = [key for settings in scenarios.values() for key in settings]
        return [key for key in dict.fromkeys([*swept, *keys]) if key != "scenario"]

    def write(self, output_dir: Path, results: dict[str, Any], console: Console) -> dict[str, Any]:
        """Draw the figures, write the results files and print the tables.

        Args:
            output_dir: Where the files go.
            results: ``rows``, ``traces``, the swept keys as ``axes``, and any further sections.
            console: Where the tables go.
        """
        rows, axes = results["rows"], results["axes"]
        # The rows of a merged sweep have swept keys that their study does not know of.
        swept = {row.get("study"): [axis for axis in axes if axis in row] for row in rows}
        phrases = {
            study: describe(point.config, self._changed(study, swept.get(study, [])))
            for study, point in self.points.items()
        }
        names = ["results.json", "results.csv"]
        for name, figure in self.figures.items():
            if figure.draw(output_dir / f"{name}.png", results, self.metrics, phrases):
                names.append(f"{name}.png")
        claims = [claim.judge(rows, self.metrics, axes) for claim in self.claims]
        results = write_results(output_dir, self.config, **{"claims": claims} | results)
        for table in self.tables:
            note = caption([phrases.get(table.study, [])])
            console.print(table.render(rows, axes, self.metrics.get(table.study, {}), note))
        if results["claims"]:
            console.print(claims_table(results["claims"]))
        console.print(f"Wrote {', '.join(names)} to {output_dir}", markup=False, soft_wrap=True)
        return results
