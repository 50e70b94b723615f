"""Index and time columns: what a row is, and which rows were lost."""

import numpy as np

from torchchan.recordings.contents import Contents, check_size
from torchchan.recordings.tables.names import INDEX_WORDS, TIME_WORDS, TONE_WORDS, as_indices
from torchchan.recordings.tables.rows import Table
from torchchan.recordings.tables.text import Kind


def use_labels(table: Table, others: list[int], contents: Contents) -> None:
    """Take from the index columns what the rows mean, and which of them were lost."""
    labels = [column for column in others if (table.kinds[:, column] == Kind.REAL).mean() > 0.5]
    for column in labels:
        for row in np.flatnonzero(table.kinds[:, column] == Kind.TEXT)[:1]:
            raise table.fault(row, column, "is not a number; remove rows that are not symbols")
    labels = [column for column in labels if np.isfinite(table.values[:, column]).all()]
    varying = [column for column in labels if np.ptp(table.values[:, column].real) > 0]
    tone = next((column for column in varying if table.is_called(column, TONE_WORDS)), None)
    clocks = [column for column in varying if table.is_called(column, TIME_WORDS)]
    time = next(iter(clocks + [column for column in varying if column == others[0]]), None)

    if tone is not None and len(np.unique(table.values[:, tone])) < len(table.values):
        if not clocks or contents.received.shape[1] != 1:
            raise ValueError(
                f"{table.name(tone)} repeats, so a row is not a symbol. Such a table needs one "
                "column named time and one complex value in each row"
            )
        _pivot(table, clocks[0], tone, contents)
    elif tone is not None and not clocks and not table.is_called(tone, {"k"}):
        contents.axes = ["subcarrier", "time"]
        contents.tones = as_indices(table.values[:, tone].real)
        contents.notes.append(f"By {table.name(tone)}, each row is a subcarrier.")
    elif time is not None and (not table.names[time] or table.is_called(time, INDEX_WORDS)):
        steps = np.diff(table.values[:, time].real)
        repeats = (steps == 0).mean() >= 0.5 and contents.received.shape[1] == 1
        if repeats or (steps < 0).mean() >= 0.25:
            raise ValueError(
                f"{table.name(time)} does not rise. Give each symbol one row, in order of time"
            )
        _find_lost_rows(steps, table.name(time), contents)
        if clocks:
            contents.axes = ["time", "subcarrier"]


def _find_lost_rows(steps: np.ndarray, label: str, contents: Contents) -> None:
    counts = steps / np.quantile(steps, 0.5, method="lower")
    if (steps <= 0).any() or np.abs(counts - counts.round()).max() > 0.1 or counts.min() < 0.5:
        contents.notes.append(f"The rows count as evenly spaced, although {label} is not.")
    elif counts.max() > 1.5 and counts.sum() < 4 * len(counts):
        contents.slots = np.r_[0, counts.round().cumsum()].astype(int)
        lost = contents.slots[-1] - len(steps)
        contents.notes.append(f"Rows absent from {label} count as missing: {lost} of them.")


def _pivot(table: Table, time: int, tone: int, contents: Contents) -> None:
    """Rearrange a table with one row for each cell."""
    times, rows = np.unique(table.values[:, time].real, return_inverse=True)
    tones, columns = np.unique(table.values[:, tone].real, return_inverse=True)
    if len(np.unique(rows * len(tones) + columns)) < len(rows):
        raise ValueError(
            f"several rows share {table.name(time)} and {table.name(tone)}. Save a table for each "
            "antenna, or one array with more axes"
        )
    check_size("the table", (len(times), len(tones)), 16)
    grid = np.full((len(times), len(tones)), np.nan, complex)
    grid[rows, columns] = contents.received[:, 0]
    contents.received, contents.tones = grid, as_indices(tones)
    contents.notes.append(f"Each row is one cell, placed by {table.name(time)} and the subcarrier.")
    _find_lost_rows(np.diff(times), table.name(time), contents)
