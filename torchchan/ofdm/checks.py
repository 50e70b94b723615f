"""Refusal of sizes and levels that make no sense, by name."""

import math
from numbers import Integral, Real
from typing import Any


def whole(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    """Return ``value`` if it is an integer from ``least`` to ``most``."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    number(name, value, least, most)
    return int(value)


def number(name: str, value: Any, least: float = -math.inf, most: float = math.inf) -> float:
    """Return ``value`` if it is a finite real number from ``least`` to ``most``."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, got {value}")
    if float(value) < least:
        raise ValueError(f"{name} must be at least {least:,}, got {value}")
    if float(value) > most:
        raise ValueError(f"{name} must be at most {most:,}, got {value}")
    return float(value)
