"""Tries the options that might have read a recording right, when none of it was predicted."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from torchchan.recordings import Recording

SYMBOLS = 128
ITEMS = 4
# Aligning fits three numbers to each symbol, which alone lowers the error a little.
HELPS_DB = -3.0

Options = dict[str, Any]


def remedy(
    recording: Recording,
    given: Options,
    read: Callable[[Options], Recording],
    prediction_error: Callable[[Recording], float | None],
) -> str:
    """A sentence that names the options which help, or else those that did not.

    Args:
        recording: The file as it was read.
        given: The options that it was read with.
        read: Reads it again with some of them changed.
        prediction_error: Tracks a recording, and returns its error in dB.
    """
    tried = {}
    for change in _changes(recording, given):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                error = prediction_error(_excerpt(read(change)))
        except (ValueError, RuntimeError):
            continue  # The option does not fit this file, or this tracker.
        if error is not None:
            tried[" ".join(f"{key}={_typed(value)}" for key, value in change.items())] = error
    single = [words for words in tried if " " not in words]
    for candidates in (single, list(tried)):
        helpful = sorted((tried[words], words) for words in candidates if tried[words] < HELPS_DB)
        if helpful:
            return "Its start is predicted to " + ", and to ".join(
                f"{error:.1f} dB with {words}" for error, words in helpful
            )
    failed = f"It was also tried with {' and with '.join(single)}, to no avail. " if single else ""
    if given.get("known") is None and bool((recording.known == 1).all()):
        return failed + "If it holds received cells, name their pilots' values with known="
    return failed + "Check the pilots' values; or the channel may change too fast to predict"


def _changes(recording: Recording, given: Options) -> Iterator[Options]:
    layouts: list[Options] = []
    if recording.received.ndim == 2:
        is_turned = (given.get("axes") or ["time"])[0] != "time"
        layouts.append({"axes": ["time", "subcarrier"] if is_turned else ["subcarrier", "time"]})
    if given.get("parts") in ("pairs", "imag_first", "halves"):
        layouts.append({"parts": "pairs" if given["parts"] == "halves" else "halves"})
    yield from layouts
    if not recording.align:
        yield from ({**layout, "align": True} for layout in [{}, *layouts])


def _excerpt(recording: Recording) -> Recording:
    """The first symbols of the first items, without what only serves for scoring."""
    batch_axes = recording.received.ndim - 2 - recording.antenna_axes
    part: Any = (*[slice(ITEMS)] * batch_axes, ..., slice(SYMBOLS), slice(None))
    unused: Options = dict.fromkeys(("sent", "channel", "hidden", "scored"))
    return replace(
        recording, received=recording.received[part], known=recording.known[part], **unused
    )


def _typed(value: object) -> str:
    return f"[{','.join(value)}]" if isinstance(value, list) else str(value).lower()
