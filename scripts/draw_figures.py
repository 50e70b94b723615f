"""Redraw the manual's figures, as docs/figures.yaml lists them."""

import argparse
import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import yaml

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"


def recipes() -> dict[str, dict]:
    return yaml.safe_load((DOCS / "figures.yaml").read_text(encoding="utf-8"))


def draw(recipe: dict, recordings: Path | None) -> list[Path]:
    """Run one recipe and return the figures that it replaced. A * in a place is the file's stem."""
    with TemporaryDirectory() as out:
        words = [word.format(out=out, recordings=recordings) for word in recipe["run"].split()]
        subprocess.run([sys.executable, *words], cwd=ROOT, check=True)
        kept = []
        for pattern, place in recipe["keep"].items():
            if not (drawn := sorted(Path(out).glob(pattern))):
                raise FileNotFoundError(f"{recipe['run']} drew no {pattern}")
            kept += [shutil.copyfile(path, DOCS / place.replace("*", path.stem)) for path in drawn]
        return kept


def main() -> None:
    listed = recipes()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(listed)}; all by default")
    parser.add_argument("--recordings", type=Path, help="the folder of the measured files")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(listed):
        parser.error(f"unknown {', '.join(sorted(unknown))}; choose from {', '.join(listed)}")
    recordings, failed = arguments.recordings and arguments.recordings.resolve(), []
    for name in arguments.names or listed:
        if "{recordings}" in listed[name]["run"] and recordings is None:
            print(f"{name}: left as it is, since it needs --recordings", flush=True)
            continue
        try:
            kept = draw(listed[name], recordings)
        except (subprocess.CalledProcessError, FileNotFoundError) as error:
            failed.append(f"{name}: {error}")
        else:
            print(f"{name}: drew", *(path.relative_to(ROOT) for path in kept), flush=True)
    sys.exit("\n".join(failed) or None)


if __name__ == "__main__":
    main()
