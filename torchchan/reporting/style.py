"""One look for every figure. Nothing here touches pyplot or global settings."""

import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.text import Annotation
from matplotlib.ticker import LogFormatter

from torchchan.reporting.results import replacing

# Okabe and Ito's colours, which stay apart under colour blindness, then two of Tol's.
COLOURS = ("#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#332288", "#999933")
INK = "#222222"
GREY = "#999999"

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


def headline(canvas: Figure, title: str, note: str = "") -> None:
    """Put a title at the top left, and a smaller ``note`` below it."""
    lines = textwrap.wrap(note, int(13.5 * canvas.get_figwidth()))
    # The layout makes room for the title alone, so that has an empty line for each of the note's.
    text = canvas.suptitle(title + "\n " * len(lines), x=0.01, ha="left")
    if lines:
        canvas.add_artist(
            Annotation("\n".join(lines), (0, 0), xycoords=text, va="bottom", size=9.5, alpha=0.8)
        )


def legend_below(canvas: Figure, entries: dict[str, Any], **options: Any) -> None:
    """One legend under all panels, where it hides no data. ``entries`` has each label's line."""
    room = canvas.get_figwidth() / (0.75 + 0.063 * max(map(len, entries)))
    canvas.legend(
        list(entries.values()),
        list(entries),
        loc="outside lower center",
        ncols=max(1, min(len(entries), int(room))),
        fontsize=9,
        handlelength=3,
        **options,
    )


def plain_log_ticks(axis: Axis) -> None:
    """Label a logarithmic axis in one notation; the default is mathtext, which is turned off."""
    axis.set_major_formatter(_PlainLog())
    axis.set_minor_formatter(_PlainLog(minor_thresholds=(1, 0.4)))


class _PlainLog(LogFormatter):
    def __call__(self, x: float, pos: int | None = None) -> str:
        if self.axis is None or not super().__call__(x, pos):
            return ""
        low, high = sorted(self.axis.get_view_interval())
        return f"{x:g}" if low > 1e-4 and high < 1e6 else self.fix_minus(f"{x:.0e}")
