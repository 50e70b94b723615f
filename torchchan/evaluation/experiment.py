"""Run every point of an experiment, keeping the finished ones until all are done."""

import hashlib
import json
import shutil
from functools import cache
from pathlib import Path
from typing import Any

from omegaconf import DictConfig
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from torchchan.configs import as_tree
from torchchan.evaluation.montecarlo import run_point
from torchchan.evaluation.report import Report
from torchchan.evaluation.studies import Point, plan
from torchchan.reporting.results import replacing, versions

UNFINISHED = ".unfinished"


def run_experiment(config: DictConfig, output_dir: Path | str) -> dict[str, Any]:
    """Simulate, write the results and figures, print the tables, and return ``results.json``.

    Each finished point is saved. After an interruption the same call takes them up, as long as
    their config and the code are unchanged.
    """
    output_dir, points = Path(output_dir), plan(tree := as_tree(config))
    report = Report(tree, points)
    results: dict[str, Any] = {"rows": [], "traces": []}
    results["axes"] = list(dict.fromkeys(axis for point in points for axis in point.axes))
    messages = Console(stderr=True, highlight=False, markup=False)
    label = TextColumn("{task.description}", markup=False)
    columns = (BarColumn(), TaskProgressColumn(), TimeRemainingColumn(), label)
    progress = Progress(
        *columns, console=messages, transient=True, disable=not messages.is_terminal
    )
    with progress:
        runs = [point.sampling.runs for point in points]
        task = progress.add_task("", total=sum(runs))
        for place, point in enumerate(points):
            progress.update(task, description=point.name, completed=sum(runs[:place]))
            saved = output_dir / UNFINISHED / f"{_fingerprint(point)}.json"
            resumed = saved.exists()
            if not resumed:
                outcome = run_point(point, lambda count: progress.advance(task, count))
                with replacing(saved) as scratch:
                    scratch.write_text(json.dumps(outcome), encoding="utf-8")
            for section, entries in json.loads(saved.read_text(encoding="utf-8")).items():
                results[section] += entries
            if resumed or not messages.is_terminal:
                verb = "resumed" if resumed else "done"
                messages.print(f"[{place + 1}/{len(points)}] {point.name}: {verb}", soft_wrap=True)
    results = report.write(output_dir, results, Console(highlight=False))
    shutil.rmtree(output_dir / UNFINISHED, ignore_errors=True)
    return results


def _fingerprint(point: Point) -> str:
    return hashlib.sha256(repr((point, versions(), _source_hash())).encode()).hexdigest()[:32]


@cache
def _source_hash() -> str:
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
