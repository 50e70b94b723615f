"""Finds the header and the rows of values in a text."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from torchchan.recordings.contents import check_size, quote
from torchchan.recordings.tables.names import (
    INDEX_WORDS,
    PART_WORDS,
    part_of,
    words_of,
)
from torchchan.recordings.tables.text import Kind, find_delimiter, parse, split

NAMES = {"i", "j", "-", "--"}
# A spreadsheet's error values, such as #DIV/0!, also start with a hash.
COMMENT = re.compile(r"\s*(#(?!N/?[AV]\b|[A-Z/0]+[!?]|#+[,;\t])|%|```)")
# MATLAB's display splits wide matrices into blocks and takes a common factor out.
DISPLAYED = re.compile(r"Columns? \d+( through \d+)?|1\.0e[-+]\d+ \*")


@dataclass
class Table:
    """The rows under the header, parsed: ``kinds`` and ``values`` are ``[rows, columns]``."""

    lines: list[tuple[int, str]]
    delimiter: str
    names: list[str]
    kinds: np.ndarray
    values: np.ndarray

    def cells(self, row: int) -> list[str]:
        return split(self.lines[row][1], self.delimiter)

    def name(self, column: int) -> str:
        name = self.names[column]
        return f"column {column + 1}" + (f" ({quote(name)})" if name else "")

    def fault(self, row: int, column: int, problem: str) -> ValueError:
        cell = quote(self.cells(row)[column])
        return ValueError(f"line {self.lines[row][0]}, {self.name(column)}: {cell} {problem}")

    def is_called(self, column: int, words: set[str]) -> bool:
        found = words_of(self.names[column])
        return bool(words & set(found)) and ("unnamed" in found or not found[-1][-1].isdigit())

    def rises(self, column: int) -> bool:
        return bool((np.diff(self.values[:, column].real) > 0).all())


def parse_table(lines: list[str], decimal: str | None, notes: list[str]) -> Table:
    numbered = [(number, line) for number, line in enumerate(lines, start=1) if line.strip()]
    for number, line in numbered[:50]:
        if DISPLAYED.fullmatch(line.strip()):
            raise ValueError(
                f"line {number}, {quote(line.strip())}, is from MATLAB's display, which rescales "
                "and splits a matrix. Write it with writematrix or save"
            )
    comments = {number for number, line in numbered if COMMENT.match(line)}
    body = [(number, line) for number, line in numbered if number not in comments]
    delimiter = find_delimiter([line for _, line in body], decimal)
    rows = [(number, line) for number, line in body if line.strip(f' "{delimiter}') or line == '""']
    start = _first_data_row(rows, delimiter)
    above = [line.strip(" #%") for number, line in numbered if number < rows[start][0]]
    # Files that were joined end to end repeat their header.
    rows = [row for row in rows[start:] if start == 0 or row[1] != rows[start - 1][1]]

    width = len(split(rows[0][1], delimiter))
    check_size("the table", (len(rows), width), 16)
    kinds, values = [], []
    for number, line in rows:
        cells = split(line, delimiter)
        if len(cells) != width:
            raise ValueError(
                f"line {number}, {quote(line.strip(), 40)}, has {len(cells)} cells where line "
                f"{rows[0][0]} has {width}: the file is cut short, or that is no row of the table"
            )
        row_kinds, row_values = zip(*map(parse, cells), strict=True)
        kinds.append(np.array(row_kinds, np.uint8))
        values.append(np.array(row_values, complex))

    if above:
        notes.append(f"The values start on line {rows[0][0]}.")
    if skipped := rows[-1][0] - rows[0][0] + 1 - len(rows):
        notes.append(f"Skipped {skipped} lines without values; write NaN for a lost symbol.")
    grid = np.stack(kinds)
    return Table(rows, delimiter, _names(above, delimiter, grid), grid, np.stack(values))


def _first_data_row(rows: list[tuple[int, str]], delimiter: str) -> int:
    """Skip titles and headers, among them one that only numbers the columns."""
    sample = [split(line, delimiter) for _, line in rows[:: max(1, len(rows) // 20)] + rows[-2:]]
    numbers = (Kind.REAL, Kind.COMPLEX)
    sample = [cells for cells in sample if any(parse(cell)[0] in numbers for cell in cells)]
    if not sample:
        raise ValueError("it is text, but no table of numbers such as 1+2i or 0.5 was found in it")
    width = Counter(map(len, reversed(sample))).most_common(1)[0][0]
    usual = np.array([[parse(cell)[0] for cell in row] for row in sample if len(row) == width])
    has_numbers = np.isin(usual, numbers).mean(0) > (usual == Kind.TEXT).mean(0)
    has_complex = (usual == Kind.COMPLEX).mean(0) >= 0.5

    doubtful = None
    for index, (_, line) in enumerate(rows):
        cells = split(line, delimiter)
        # Above the values, these name a column or stand for its unit.
        kinds = np.array([Kind.TEXT if cell.lower() in NAMES else parse(cell)[0] for cell in cells])
        fits = len(cells) == width
        judged = kinds[has_numbers] if fits else kinds
        count, words = np.isin(judged, numbers).sum(), (judged == Kind.TEXT).sum()
        if _numbers_columns(cells, has_complex.any()):
            continue
        if fits and has_complex[0] and kinds[0] == Kind.REAL and not kinds[1:].any() and width > 2:
            continue  # A title that is a number, padded with empty cells.
        filled = count > 0 or Kind.MISSING in kinds
        if ((kinds == Kind.COMPLEX).any() and (fits or not words)) or (
            fits and filled and not words
        ):
            return index if doubtful is None else doubtful
        # A row that is partly numbers is a title only if a header follows. Otherwise it starts
        # the values, so that its fault is reported and not passed over.
        if count > max(words, 1) or (fits and 2 * count >= len(judged) > 0):
            doubtful = index if doubtful is None else doubtful
        elif fits and words == len(judged):
            doubtful = None
    if doubtful is not None:
        return doubtful
    raise ValueError("it has a header but no rows of numbers")


def _numbers_columns(cells: list[str], above_complex: bool) -> bool:
    """Whether a row counts the columns, as pandas writes it, or gives their frequencies."""
    while cells and parse(cells[0])[0] in (Kind.EMPTY, Kind.TEXT):
        cells = cells[1:]
    parsed = [parse(cell) for cell in cells if cell]
    if not parsed or any(kind != Kind.REAL for kind, _ in parsed):
        return False
    values = [value.real for _, value in parsed]
    if not above_complex:
        counted = [str(values[0]).removesuffix(".0")] == cells[:1] and values[0] in (0, 1)
        return counted and len(values) > 1 and all(b - a == 1 for a, b in pairwise(values))
    if len(values) == 1:
        return cells == ["0"]
    whole = all(value.is_integer() for value in values) and len(set(values)) == len(values)
    return whole or (len(values) > 3 and all(a < b for a, b in pairwise(values)))


def _names(above: list[str], delimiter: str, kinds: np.ndarray) -> list[str]:
    """The header: of the lines above with a cell for each column, the one that names most."""
    headers, width = [], kinds.shape[1]
    for line in reversed(above[-5:]):
        for mark in (delimiter, ",", " "):
            cells = split(line, mark)
            if len(cells) == width - 1 and not kinds[:, -1].any():
                cells.append("")
            elif len(cells) == width - 1 and width > 2:
                # R and pandas' display give the index no name.
                cells = ["", *cells] if mark == " " or cells[0].lower() not in INDEX_WORDS else []
            if len(cells) == width:
                headers.append(cells)
                break
    return max(
        headers,
        key=lambda cells: (any(part_of(cell, PART_WORDS[0]) for cell in cells), len(set(cells))),
        default=[""] * width,
    )
