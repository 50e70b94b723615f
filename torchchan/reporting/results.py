"""Results files: JSON for programs, CSV for spreadsheets, and never half of either."""

import csv
import io
import json
import math
import os
import platform
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path, PureWindowsPath
from typing import Any

from omegaconf import DictConfig

from torchchan.configs import Tree, as_tree, resolved

RESULTS_FORMAT = 1
FAILURE = "error.txt"
"""Where a job of a sweep leaves the reason why it has no results."""

Row = dict[str, Any]


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path with the same suffix; it becomes ``path`` if the block finishes."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{os.getpid()}.{path.name}")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def file_name(where: str, name: Any) -> str:
    """Return ``name`` if, on any system, it names a file and no folder."""
    if set(text := str(name)) & set("/\\\0") or PureWindowsPath(text).drive:
        raise ValueError(f"{where}: {name!r} is not a plain file name, so it may leave output_dir")
    return text


def refuse_overwriting(data: str, output_dir: Path, names: Sequence[str]) -> None:
    """Refuse a run whose files, with these ``names``, would replace its own input."""
    source = Path(data).expanduser()
    for name in names:
        if source.exists() and (output_dir / name).exists() and source.samefile(output_dir / name):
            raise ValueError(
                f"{data}: the run's own {name} would replace it; give another output_dir"
            )


def write_results(
    output_dir: Path, config: DictConfig | Tree, rows: Sequence[Row], **sections: Any
) -> dict[str, Any]:
    """Write ``results.json`` and ``results.csv``, and return what the first holds.

    ``rows`` go in both files, further ``sections`` only in the JSON. A number that is not finite
    becomes null.
    """
    tree = as_tree(config)
    results = plain(
        {
            "format": RESULTS_FORMAT,
            "seed": resolved(tree, "seed"),
            "versions": versions(),
            "config": tree,
            "rows": rows,
            **sections,
        }
    )
    with (
        replacing(output_dir / "results.json") as json_file,
        replacing(output_dir / "results.csv") as csv_file,
    ):
        json_file.write_text(json.dumps(results, indent=1) + "\n", encoding="utf-8")
        csv_file.write_text(_as_csv(results["rows"]), encoding="utf-8", newline="")
    return results


def read_results(path: Path) -> dict[str, Any]:
    """Load a ``results.json`` of this format."""
    try:
        results = json.loads(path.read_text(encoding="utf-8"))
    except ValueError as error:
        raise ValueError(f"{path} is not valid JSON: {error}") from None
    found = results.get("format") if isinstance(results, dict) else None
    if found != RESULTS_FORMAT:
        raise ValueError(f"{path} has format {found}, and this torchchan reads {RESULTS_FORMAT}")
    return results


def plain(value: Any) -> Any:
    """``value`` in the types of strict JSON."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, Sequence) and not isinstance(value, str | bytes):
        return [plain(item) for item in value]
    return value if value is None or isinstance(value, str | int) else str(value)


def versions() -> dict[str, str]:
    """The versions that a result depends on."""
    found = {"python": platform.python_version()}
    for package in ("torchchan", "torch", "numpy", "scipy", "numba"):
        try:
            found[package] = version(package)
        except PackageNotFoundError:
            found[package] = "not installed"
    return found


def _as_csv(rows: Sequence[Row]) -> str:
    columns = list(dict.fromkeys(column for row in rows for column in row))
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(map(_cell, columns))
    writer.writerows([_cell(row.get(column)) for column in columns] for row in rows)
    return text.getvalue()


def _cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if isinstance(value, list | dict):
        value = json.dumps(value)
    if isinstance(value, str) and (
        value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r", "\n"))
    ):
        return "'" + value
    return value
