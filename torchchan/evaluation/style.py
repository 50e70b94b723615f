"""One look for every figure. Nothing here touches pyplot or global settings."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from torchchan.evaluation.results import replacing

# Okabe and Ito's colours, which stay apart under colour blindness, then two of Tol's.
COLOURS = ("#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#332288", "#999933")
INK = "#222222"

_STYLE: dict[Any, Any] = {
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#888888",
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "figure.titlesize": 13,
    "figure.titleweight": "bold",
    "font.size": 10,
    "grid.color": "#E6E6E6",
    "image.cmap": "magma",
    "legend.frameon": False,
    "lines.linewidth": 1.8,
    "lines.markersize": 5,
    "text.color": INK,
    # Labels can come from a user's file, where a dollar sign is only a dollar sign.
    "text.parse_math": False,
}


@contextmanager
def figure(path: Path, width: float, height: float) -> Iterator[Figure]:
    """Yield an empty figure of this size in inches, and save it to ``path`` afterwards."""
    with matplotlib.rc_context(_STYLE):
        canvas = Figure((width, height), layout="constrained")
        yield canvas
        with replacing(path) as scratch:
            canvas.savefig(scratch, dpi=140)
