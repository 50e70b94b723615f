"""Timing, agreement checks and Markdown tables."""

import math
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch import Tensor


class Timing(NamedTuple):
    """The best time of a call, the extra time that its first run took, and its result."""

    seconds: float
    start_up: float
    result: Any


def timed(
    call: Callable[[], Any], budget: float = 1.0, clock: Callable[[], float] = time.process_time
) -> Timing:
    """Run once to warm up, then at least twice and for ``budget`` seconds."""
    times: list[float] = []
    while len(times) < 3 or sum(times[1:]) < budget:
        before = clock()
        result = call()
        times.append(clock() - before)
    best = min(times[1:])
    return Timing(best, max(times[0] - best, 0.0), result)


def timed_in_turns(calls: Sequence[Callable[[], Any]], rounds: int = 4) -> list[float]:
    """Each call's best CPU time. They take turns, so that a busy spell of the host slows all."""
    best = [math.inf] * len(calls)
    for _ in range(rounds):
        for index, call in enumerate(calls):
            before = time.process_time()
            call()
            best[index] = min(best[index], time.process_time() - before)
    return best


def peak_megabytes() -> float:
    """The most memory that this process has held; NaN on Windows."""
    if sys.platform == "win32":
        return math.nan
    import resource

    unit = 1e6 if sys.platform == "darwin" else 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def difference(name: str, found: Tensor, expected: Tensor, limit: float = 2e-3) -> float:
    """The relative RMS difference of two results. One above ``limit`` stops the run."""
    relative = float((found - expected).norm() / expected.norm())
    if not relative < limit:
        raise SystemExit(f"{name} disagrees with torchchan by {relative:.1e}")
    return relative


def duration(seconds: float) -> str:
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def ratio(value: float) -> str:
    return f"{value:,.0f}×" if value >= 10 else f"{value:.2f}×"


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)
