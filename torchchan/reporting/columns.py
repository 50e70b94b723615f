"""A metric as a config declares it: one column of the results."""

from dataclasses import dataclass
from typing import Any

from torchchan.checks import number
from torchchan.configs import choose

CONFIDENCE = 0.95
STATISTICS = ("mean", "median", "max", "envelope", "share_above")


@dataclass(frozen=True)
class Metric:
    """One column of the results; docs/evaluate.md describes each key."""

    signal: str | dict[str, Any]
    label: str = ""
    window: list[int | None] | None = None
    index: int | None = None
    statistic: str = "mean"
    threshold: float | None = None
    delay: bool | str = False
    scale: str = "linear"
    over: str | None = None

    def __post_init__(self) -> None:
        choose("statistic", self.statistic, STATISTICS)
        choose("scale", self.scale, ("linear", "log", "db"))
        if not isinstance(self.delay, bool) and self.delay != "below":
            raise ValueError(f"delay must be true, false or below, got {self.delay!r}")
        if self.delay or self.statistic == "share_above":
            number("threshold", self.threshold)
        if self.delay and self.statistic in ("envelope", "share_above"):
            raise ValueError(f"a delay has a mean, a median or a max, but no {self.statistic}")
        window = [None, None] if self.window is None else self.window
        if not isinstance(window, list) or len(window) != 2:
            raise ValueError(f"window must be [first, end], got {window!r}")
        if not all(edge is None or isinstance(edge, int) for edge in window):
            raise ValueError(f"window must hold symbol numbers or null, got {window!r}")

    @property
    def symbols(self) -> slice:
        """The window."""
        return slice(*(self.window or [None]))
