"""Takes the channel from the columns of a table."""

import re

import numpy as np

from torchchan.recordings.arrays.variables import join, make_complex
from torchchan.recordings.contents import Contents
from torchchan.recordings.tables.labels import use_labels
from torchchan.recordings.tables.names import (
    INDEX_WORDS,
    TONE_WORDS,
    named_pairs,
    tones_in_names,
    words_of,
)
from torchchan.recordings.tables.rows import Table, parse_table
from torchchan.recordings.tables.text import Kind

GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")


def read(lines: list[str], parts: str | None, decimal: str | None) -> Contents:
    """Read a table with a row for each symbol."""
    notes: list[str] = []
    table = parse_table(lines, decimal, notes)
    pairs = None if (table.kinds == Kind.COMPLEX).any() else named_pairs(table.names)
    if pairs:
        columns = [column for pair in pairs for column in pair]
        notes.append("The header names the real and imaginary columns.")
    else:
        columns = _value_columns(table, parts)
    _check_numbers(table, columns, decimal, ends_cleanly=not lines[-1].strip())

    values, names = table.values[:, columns], [table.names[column] for column in columns]
    if pairs:
        values, names = join(values.real[:, 0::2], values.real[:, 1::2]), names[0::2]
    elif not (table.kinds == Kind.COMPLEX).any():
        values, names = make_complex("the table", values.real, parts), []
    values = np.where(np.isfinite(values), values, np.nan).reshape(len(values), -1)

    if any({"known", "sent"} & set(words_of(name)) for name in names):
        raise ValueError("a table holds channel estimates only; save a grid with pilots as .npz")
    if empty := int(np.isnan(values).all(0).sum()):
        notes.append(f"Empty columns count as null tones: {empty} of them.")

    contents = Contents("a text table", values, notes=notes)
    contents.tones = tones_in_names(names, notes)
    others = [
        column
        for column in range(len(table.names))
        if column not in columns and table.kinds[:, column].any()
    ]
    if others:
        listed = ", ".join(map(table.name, others[:6])) + (", ..." if len(others) > 6 else "")
        notes.append(f"Not taken as channel values: {listed}.")
        use_labels(table, others, contents)
    return contents


def _value_columns(table: Table, parts: str | None) -> list[int]:
    """The columns of a table whose header does not pair them, without labels and margins."""
    width = len(table.names)
    present = {kind: (table.kinds == kind).sum(0) for kind in Kind}
    is_text = present[Kind.TEXT] > present[Kind.REAL] + present[Kind.COMPLEX]
    is_blank = present[Kind.EMPTY] == len(table.kinds)
    margin = is_blank & np.array([not name for name in table.names])
    if not any(table.names):
        # Without a header only a delimiter that ends each line can be told from a null tone.
        margin[:-1] = False
        margin[-1] &= width > 1 and not is_blank[0] and not is_blank[-2]
    holds_complex = np.flatnonzero((present[Kind.COMPLEX] > 0) & ~is_text)

    def is_label(column: int) -> bool:
        if present[Kind.COMPLEX][column] and not is_text[column]:
            return False
        if is_text[column] or table.is_called(column, INDEX_WORDS | TONE_WORDS):
            return True
        values = table.values[:, column]
        if not len(holds_complex):
            steps = np.diff(values.real)
            counts = len(steps) > 1 and np.allclose(steps, steps[0], rtol=0.02, atol=0)
            odd = parts != "real" and (width - margin.sum()) % 2 == 1
            return column == margin.argmin() and table.rises(column) and (counts or odd)
        if parts == "real" or not np.nan_to_num(values).any():
            return False
        stem = re.sub(r"[-0-9]", "", table.names[column])
        named_apart = bool(stem) and stem != re.sub(r"[-0-9]", "", table.names[holds_complex[0]])
        outside = not holds_complex[0] < column < holds_complex[-1]
        if named_apart or (outside and (np.diff(values.real[np.isfinite(values)]) >= 0).all()):
            return True
        if outside and not stem:
            raise ValueError(
                f"{table.name(column)} holds only real numbers, beside complex columns. Name it in "
                "a header to have it left out, or give parts=real if it is a subcarrier"
            )
        return False

    columns = [column for column in range(width) if not margin[column] and not is_label(column)]
    if not columns:
        raise ValueError("it has no column of channel values, only text or an index")
    for column in range(columns[0], columns[-1]):
        if is_text[column] and not table.names[column]:
            raise table.fault(int(table.kinds[:, column].argmax()), column, "is not a number")
    return columns


def _check_numbers(
    table: Table, columns: list[int], decimal: str | None, ends_cleanly: bool
) -> None:
    """Refuse text among the values, a cut last cell, and marks that may group thousands."""
    kinds = table.kinds[:, columns]
    for row, index in np.argwhere(kinds == Kind.TEXT)[:1]:
        raise table.fault(row, columns[index], "is not a number such as 0.5, 1+2i or (1+2j)")
    last = table.kinds[:, -1]
    if not ends_cleanly and last[-1] == Kind.REAL and set(last[:-1]) == {Kind.COMPLEX}:
        raise table.fault(-1, len(table.names) - 1, "lacks its imaginary part: cut short")

    first: dict[str, tuple[int, int]] = {}
    proven = set()
    for row, (_, line) in enumerate(table.lines):
        marks = [mark for mark in ".," if mark in line and mark not in proven]
        if table.delimiter == "," and '"' not in line and "," in marks:
            marks.remove(",")
        cells = table.cells(row) if marks else []
        for mark in marks:
            for column in (column for column in columns if mark in cells[column]):
                first.setdefault(mark, (row, column))
                if not GROUPED.fullmatch(cells[column]):
                    proven.add(mark)
    if decimal is not None:
        if (other := "," if decimal == "point" else ".") in first:
            raise table.fault(*first[other], f"goes against decimal={decimal}; ungroup thousands")
    elif len(first) == 2:
        raise table.fault(
            *max(first.values()),
            "has another decimal mark than the cells before it, or groups "
            "thousands. Save the numbers with one decimal mark and no grouping",
        )
    elif first and not proven and ("," in first or table.delimiter == ";"):
        mark, place = first.popitem()
        raise table.fault(
            *place,
            f"may have a decimal mark or grouped thousands. Give decimal="
            f"{'comma' if mark == ',' else 'point'}, or save the numbers without grouping",
        )
