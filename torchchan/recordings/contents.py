"""What the reader of each format hands over, and the limits that all of them keep."""

import importlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from types import ModuleType

import numpy as np

SIZE_LIMIT = 8 * 2**30
TEXT_LIMIT = 2**30
SUBCARRIER_LIMIT = 2**15
MASKS = ("hidden", "scored")


@dataclass
class Contents:
    """A file's arrays in its own axis order, and what the format says about them.

    Attributes:
        format: The format's name.
        received: Received cells or, without ``known``, noisy channel estimates.
        hidden: A mask of the cells to keep from the tracker.
        scored: A mask of the cells that count in the scores.
        axes: The axes' names, where the format fixes them.
        tones: The subcarrier index of each position on the frequency axis.
        used: Which of those positions carry a signal.
        slots: The symbol at which each position on the time axis falls, where there are gaps.
        kept: Which of those positions belong to the link that is tracked.
        notes: Sentences for the user on what was read and how.
    """

    format: str
    received: np.ndarray
    known: np.ndarray | None = None
    sent: np.ndarray | None = None
    channel: np.ndarray | None = None
    hidden: np.ndarray | None = None
    scored: np.ndarray | None = None
    axes: Sequence[str] | None = None
    tones: np.ndarray | None = None
    used: np.ndarray | None = None
    slots: np.ndarray | None = None
    kept: np.ndarray | None = None
    align: bool = False
    symbol_period: float | None = None
    prefix_ratio: float | None = None
    notes: list[str] = field(default_factory=list)


def check_size(what: str, shape: Sequence[int], item_bytes: int = 8) -> None:
    """Refuse an array past the size limit. No value counts for less than a complex64."""
    size = math.prod(map(int, shape)) * max(item_bytes, 8)
    if size > SIZE_LIMIT:
        raise ValueError(
            f"{what} of shape {spell(shape)} would take {size / 2**30:,.1f} GiB, past the size "
            f"limit of {SIZE_LIMIT // 2**30} GiB"
        )


def spell(shape: Sequence[int]) -> str:
    """Write a shape as ``3 × 64``."""
    return " × ".join(map(str, shape)) or "()"


def quote(text: str, length: int = 60) -> str:
    """Make a file's text fit for a message: short, on one line, without control characters."""
    return repr(text if len(text) <= length else text[:length] + "…")


def require(package: str, purpose: str) -> ModuleType:
    """Import a package of the ``files`` extra, or say how to install it."""
    try:
        return importlib.import_module(package)
    except ImportError:
        raise ModuleNotFoundError(
            f"reading {purpose} needs {package}: run `pip install {package}`, "
            'or `pip install ".[files]"` in a clone of torchchan',
            name=package,
        ) from None
