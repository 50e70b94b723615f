"""What the reader of each format hands over, and the limits that all of them keep."""

import importlib
import math
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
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
        rotation: A factor that was divided out of ``received``, to be put back in the estimate.
        notes: Sentences for the user on what was read and how.
        doubts: Sentences on what may have been misread, each with the option that settles it.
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
    rotation: np.ndarray | None = None
    align: bool = False
    symbol_period: float | None = None
    prefix_ratio: float | None = None
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)


@contextmanager
def opening(path: str | os.PathLike[str], size_limit: int | None = SIZE_LIMIT) -> Iterator[Path]:
    """Check that a file can be read, and put its name before any fault found while reading it."""
    file = Path(path).expanduser()
    try:
        if not file.exists():
            raise ValueError("no such file")
        if not file.is_file():
            raise ValueError("it is a folder" if file.is_dir() else "it is not a regular file")
        size = file.stat().st_size
        if size == 0:
            raise ValueError("the file is empty")
        if size_limit is not None and size > size_limit:
            raise ValueError(
                f"its {size / 2**30:,.1f} GiB are past the size limit of {size_limit // 2**30} GiB"
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield file
    except ImportError as error:
        raise ModuleNotFoundError(f"{path}: {error}", name=error.name) from None
    except MemoryError:
        raise ValueError(f"{path}: it does not fit in this machine's memory") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    except PermissionError as error:
        raise ValueError(f"{path}: no permission to read it") from error
    except Exception as error:
        # The formats' libraries answer a damaged file with errors of nearly every type.
        cause = str(error).partition("\n")[0][:200] or type(error).__name__
        raise ValueError(f"{path}: it is damaged or cut short ({cause})") from error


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
