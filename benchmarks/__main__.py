"""Time the filters and the tracker, and print Markdown. Needs Linux and the ``bench`` extra."""

import argparse
import importlib
import os
import subprocess
import sys

# Each section is a function of that name: its module, and the cores that it may use.
SECTIONS = {
    "kalman": ("against_peers", 1),
    "gradient": ("against_peers", 1),
    "imm": ("against_peers", 1),
    "family": ("alone", 1),
    "adjoint": ("alone", 1),
    "shared": ("alone", 1),
    "cores": ("alone", 2),
    "latency": ("alone", 1),
    "start": ("alone", 1),
    "growth": ("alone", 1),
    "batches": ("streaming", 1),
    "options": ("streaming", 2),
    "airtime": ("streaming", 1),
    "tracker": ("tracking", 1),
    "sionna": ("in_sionna", 1),
    "pusch": ("in_sionna", 1),
    "leaderboard": ("in_sionna", 1),
    "lmmse": ("in_sionna", 1),
    "arrays": ("on_arrays", 1),
    "ports": ("on_lte", 1),
    "endurance": ("tracking", 1),
    "training": ("training", 1),
}


def run(name: str) -> None:
    module, cores = SECTIONS[name]
    # Libraries size their thread pools when imported, so this comes first.
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[-cores:])
    os.environ["OMP_NUM_THREADS"] = str(cores)
    section = getattr(importlib.import_module(f"benchmarks.{module}"), name)
    print(f"### {section.__doc__}\n")
    section()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--sections", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    names = parser.parse_args().sections
    if len(names) == 1:
        return run(names[0])
    for name in names:
        if status := subprocess.call([sys.executable, "-m", "benchmarks", "--sections", name]):
            sys.exit(status)


if __name__ == "__main__":
    main()
