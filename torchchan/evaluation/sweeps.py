"""Join the folders of a Hydra sweep into one report."""

import itertools
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from omegaconf import OmegaConf
from rich.console import Console

from torchchan.evaluation.report import Report
from torchchan.evaluation.studies import plan
from torchchan.reporting.results import FAILURE, Row, read_results
from torchchan.reporting.selection import varying
from torchchan.reporting.tables import crc_table, scores_table


def merge_sweep(folder: Path, output_dir: Path) -> dict[str, Any]:
    """Write one set of results and figures for the jobs under ``folder``, and list the failed.

    Each override that differs between jobs becomes a column. Claims keep each job's verdict.
    """
    jobs = sweep_jobs(folder)
    swept = varying(jobs, jobs[0])
    # The rows name the SNR and the estimator already.
    columns = [key for key in swept if key not in ("snr", "estimator", "runs")]
    merged: dict[str, list[Any]] = {"rows": [], "traces": [], "claims": [], "failed": []}
    axes, first = dict.fromkeys(columns), None
    for number, overrides in enumerate(jobs):
        setting = " ".join(f"{key}={overrides[key]}" for key in swept)
        try:
            results = _read_job(folder / str(number))
        except ValueError as error:
            merged["failed"].append({"job": number, "overrides": setting, "reason": str(error)})
            continue
        first = first or results
        axes |= dict.fromkeys(results.get("axes", ()))
        for section in ("rows", "traces"):
            entries = [
                {key: overrides[key] for key in columns} | x for x in results.get(section, ())
            ]
            # Jobs that differ only in their estimator repeat the baselines.
            merged[section] += [entry for entry in entries if entry not in merged[section]]
        for claim in results.get("claims", ()):
            merged["claims"].append(claim | {"claim": f"{claim['claim']} ({setting})"})

    console = Console(highlight=False)
    for failure in merged["failed"]:
        line = "Job {job} ({overrides}) failed: {reason}".format(**failure)
        console.print(line, markup=False, soft_wrap=True)
    if first is None:
        raise ValueError(f"none of the {len(jobs)} jobs in {folder} has results")
    config = first["config"] | {"claims": {}}
    if config["data"] is not None or "experiment" in swept:
        # These rows share no declared tables or figures.
        config |= {"tables": {}, "figures": {}}
    if config["data"] is not None:
        table = crc_table if all("crc_ok" in row for row in merged["rows"]) else scores_table
        console.print(table(merged["rows"], columns))
    return Report(config, plan(config)).write(output_dir, merged | {"axes": list(axes)}, console)


def sweep_jobs(folder: Path) -> list[Row]:
    """Each job's overrides, from the sweep's own record: a job that never started has no folder."""
    record = folder / "multirun.yaml"
    if not record.is_file():
        raise ValueError(f"{folder} is not the output_dir of a sweep: it has no multirun.yaml")
    parser = OverridesParser.create()
    lines = OmegaConf.select(OmegaConf.load(record), "hydra.overrides.task")
    overrides = parser.parse_overrides(OmegaConf.to_container(lines))  # type: ignore[arg-type]
    # Hydra numbers the jobs along the product of the keys' values, with the last key fastest.
    latest = {override.get_key_element(): override for override in overrides}.values()
    keys = [override.key_or_group for override in latest]
    return [dict(zip(keys, job, strict=True)) for job in itertools.product(*map(_values, latest))]


def _values(override: Override) -> list[Any]:
    """What one override gives its key over a sweep, as plain values."""
    if not override.is_sweep_override():
        return [override.value()]
    if not override.is_discrete_sweep():
        raise ValueError(f"cannot merge a sweep that lists no values: {override.input_line}")
    parse = OverridesParser.create().parse_override
    return [parse(f"key={text}").value() for text in override.sweep_string_iterator()]


def _read_job(folder: Path) -> dict[str, Any]:
    if (folder / FAILURE).is_file():
        raise ValueError((folder / FAILURE).read_text(encoding="utf-8").strip())
    if not (folder / "results.json").is_file():
        raise ValueError("it left no results, so it was stopped or has yet to finish")
    return read_results(folder / "results.json")
