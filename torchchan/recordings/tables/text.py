"""Decodes text files, splits their lines into cells, and reads the numbers in them."""

import codecs
import csv
import re
from collections import Counter
from enum import IntEnum
from pathlib import Path

from torchchan.recordings.contents import TEXT_LIMIT

MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
TYPOGRAPHY = {
    **dict.fromkeys("\u2212\u2013\u2010\u2011", "-"),
    **dict.fromkeys("\u00a0\u202f\u2009\u3000", " "),
    **dict.fromkeys("\u201c\u201d", '"'),
    **dict.fromkeys("\ufeff\u200b\u200e\u200f\x1a", ""),
    "\r\n": "\n",
    "\r": "\n",
}
DELIMITERS = "\t;|, "
MISSING = {"", "na", "n/a", "#n/a", "#nv", "<na>", "null", "none", "missing", "-", "--"}

UNSIGNED = r"(?:(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:e[-+]?[0-9]+)?|nan|inf(?:inity)?)"
REAL = re.compile(rf"[-+]?{UNSIGNED}")
# Excel leaves out a zero real part and a factor of 1, and older NumPy writes "+-".
COMPLEX = re.compile(
    rf"(?:([-+]?{UNSIGNED}) *(?=[-+]))?(\+ *-|[-+])? *({UNSIGNED})?\*?(?:[ij]|(?<=[0-9*])im)"
)
SPACED_CELL = re.compile(
    rf'"[^"]*"|\([^()]*\)(?!\S)|[-+]?{UNSIGNED}\s*(?:\+\s*-|[-+])\s*{UNSIGNED}?\*?(?:[ij]|im)(?!\S)|\S+',
    re.IGNORECASE,
)


class Kind(IntEnum):
    """What a cell holds."""

    EMPTY = 0
    MISSING = 1
    REAL = 2
    COMPLEX = 3
    TEXT = 4


def encoding_of(head: bytes) -> str | None:
    """The encoding of a file that starts with ``head``, or ``None`` if it is not text."""
    for mark, encoding in MARKS.items():
        if head.startswith(mark):
            return encoding
    for start, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[start::2].count(0) > 0.4 * len(head) and head[1 - start :: 2].count(0) == 0:
            return encoding
    controls = len(re.findall(rb"[\x00-\x08\x0e-\x19\x1c-\x1f]", head))
    # A serial console's log has a few stray bytes.
    return "utf-8" if controls <= 0.01 * len(head) else None


def read_lines(path: Path, encoding: str) -> list[str]:
    if path.stat().st_size > TEXT_LIMIT:
        raise ValueError(f"it is past the size limit for text, {TEXT_LIMIT // 2**30} GiB")
    data = path.read_bytes()
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise ValueError(f"its {encoding.upper()} text is damaged or cut short") from None
        # Numbers are spelled alike in all code pages, so a wrong guess can only garble a title.
        text = data.decode("cp1252", errors="replace")
    for old, new in TYPOGRAPHY.items():
        text = text.replace(old, new)
    return text.split("\n")


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        cells = [cell.strip('"') for cell in SPACED_CELL.findall(line)]
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def find_delimiter(lines: list[str], decimal: str | None) -> str:
    """The delimiter that, on most lines, puts the most digits into cells that are numbers."""
    sample = [line[:2000] for line in lines[:: max(1, len(lines) // 50)] + lines[-5:]]

    def digits(line: str, delimiter: str) -> int:
        cells = split(line, delimiter)
        numbers = (cell for cell in cells if parse(cell)[0] in (Kind.REAL, Kind.COMPLEX))
        return sum(character.isdigit() for cell in numbers for character in cell)

    present = [
        delimiter
        for delimiter in DELIMITERS
        if 2 * sum(delimiter in line for line in sample) > len(sample)
        and (delimiter, decimal) != (",", "comma")
    ]
    if decimal == "comma" and any('",' in line for line in sample):
        present.append(",")
    present.append(" ")
    votes: Counter[str] = Counter()
    for line in sample:
        counts = {delimiter: digits(line, delimiter) for delimiter in present}
        votes.update(mark for mark, count in counts.items() if count == max(counts.values()) > 0)
    # Spaces would also split a title or a header into numbers, so they need a clear lead.
    return next(mark for mark in present if votes[mark] >= 0.6 * max(votes.values(), default=0))


def parse(cell: str) -> tuple[Kind, complex]:
    """Read a real or complex number with either decimal mark; anything else has the value NaN."""
    cell = cell.lower().removeprefix("'")  # Spreadsheets keep a cell as text with an apostrophe.
    if cell.startswith("(") and cell.endswith("j)"):
        cell = cell[1:-1].strip()
    if cell.endswith(("i", "j")) and cell.isascii() and "_" not in cell:
        try:
            return Kind.COMPLEX, complex(cell[:-1] + "j")
        except ValueError:
            pass  # The patterns below are several times slower, and know more spellings.
    if REAL.fullmatch(cell):
        value = float(cell.replace(",", "."))
        return Kind.REAL if value == value else Kind.MISSING, value
    if match := COMPLEX.fullmatch(cell):
        real, sign, size = (part.replace(",", ".") for part in match.groups(""))
        imaginary = float(size or 1)
        return Kind.COMPLEX, complex(float(real or 0), -imaginary if "-" in sign else imaginary)
    if cell in MISSING:
        return Kind.MISSING if cell else Kind.EMPTY, float("nan")
    return Kind.TEXT, float("nan")
