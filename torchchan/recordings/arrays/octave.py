"""The text format that Octave's ``save`` writes by default.

It follows ``ls-oct-text.cc`` in Octave's source, and ``save_ascii`` in ``ov-cell.cc`` and
``ov-struct.cc``.
"""

import math
import re

import numpy as np

from torchchan.recordings.arrays.catalogue import (
    NESTING_LIMIT,
    Catalogue,
    Tree,
    flatten,
    loaded,
    struct_array,
    unreadable,
)
from torchchan.recordings.contents import quote, spell

KEYWORD = re.compile(r"\s*[#%][#% \t]*(name|type|rows|columns|ndims|length|elements) *:(.*)")
NUMERIC = re.compile(r"(float )?(complex )?(scalar|matrix)|bool( matrix)?|u?int\d+ (scalar|matrix)")
CONTAINERS = ("cell", "struct", "scalar struct")
VALUE = re.compile(r"\(([^(),]*),([^(),]*)\)|(\S+)")
MOST_AXES = 32


def recognises(lines: list[str]) -> bool:
    """Whether a name is followed by one of Octave's types, as a table's comments would not be."""
    keywords = [match.groups() for line in lines[:200] if (match := KEYWORD.match(line))]
    if [key for key, _ in keywords[:2]] != ["name", "type"]:
        return False
    kind = _kind(keywords[1][1])
    is_other = kind in CONTAINERS or kind.endswith(
        ("string", "range", " matrix", "_matrix", "handle")
    )
    return is_other or bool(NUMERIC.fullmatch(kind))


def read(lines: list[str]) -> Catalogue:
    parser, variables = _OctaveParser(lines), {}
    while parser.skip_to_name():
        name, tree = parser.variable(depth=0)
        variables[name] = tree
    return dict(flatten(variables))


def _kind(text: str) -> str:
    return " ".join(text.split()).removeprefix("global ")


class _OctaveParser:
    def __init__(self, lines: list[str]) -> None:
        self.lines, self.place = lines, 0

    def variable(self, depth: int) -> tuple[str, Tree]:
        if depth > NESTING_LIMIT:
            raise self._fault(f"its structs are nested more than {NESTING_LIMIT} deep")
        self.skip_to_name()
        name, kind = self._keyword("name"), _kind(self._keyword("type"))
        if "string" in kind:
            self._skip_string()
        elif NUMERIC.fullmatch(kind):
            return name, loaded(self._array(name, kind))
        elif kind == "cell":
            return name, [self.variable(depth + 1)[1] for _ in range(math.prod(self._shape()[0]))]
        elif kind in CONTAINERS:
            if self._next_key() == "ndims":
                self._shape()
            fields = dict(self.variable(depth + 1) for _ in range(self._count("length")))
            return name, struct_array(fields) if kind == "struct" else fields
        elif kind != "null_matrix":
            self._skip_other(depth)
            return name, unreadable(f"Octave's {quote(kind)}; save it with full()")
        return name, None

    def skip_to_name(self) -> bool:
        while (key := self._next_key()) not in ("name", None):
            if key == "type":
                raise self._fault("a variable lacks its name")
            self.place += 1
        return key is not None

    def _next_key(self) -> str | None:
        """The keyword of the next line that has any text: "" for values, ``None`` at the end."""
        while self.place < len(self.lines):
            line = self.lines[self.place].strip()
            if match := KEYWORD.match(line):
                return match[1]
            if line and line[0] not in "#%":
                return ""
            self.place += 1
        return None

    def _keyword(self, key: str) -> str:
        if self._next_key() != key:
            raise self._fault(f"'# {key}:' is missing: the file is damaged or cut short")
        self.place += 1
        return self.lines[self.place - 1].partition(":")[2].strip()

    def _count(self, key: str) -> int:
        return self._whole(self._keyword(key), self.place - 1)

    def _whole(self, text: str, place: int) -> int:
        if not re.fullmatch("[0-9]{1,15}", text):
            raise self._fault(f"{quote(text)} is not a size", place)
        return int(text)

    def _shape(self) -> tuple[list[int], bool]:
        """The sizes, and whether the values run down the columns."""
        if self._next_key() != "ndims":
            return [self._count("rows"), self._count("columns")], False
        count = self._count("ndims")
        sizes = self.lines[self.place].split() if self._next_key() == "" else []
        if len(sizes) != count or count > MOST_AXES:
            raise self._fault(f"{count} sizes should follow '# ndims:'")
        self.place += 1
        return [self._whole(size, self.place - 1) for size in sizes], True

    def _array(self, name: str, kind: str) -> np.ndarray:
        shape, by_columns = self._shape() if kind.endswith("matrix") else ([1, 1], False)
        is_complex, first, numbers = "complex" in kind, self.place, []
        while self._next_key() == "":
            line = self.lines[self.place].replace("NA", "NaN")
            try:
                if is_complex:
                    row = [
                        complex(float(alone or real), 0 if alone else float(imaginary))
                        for real, imaginary, alone in VALUE.findall(line)
                    ]
                else:
                    row = list(map(float, line.split()))
            except ValueError:
                raise self._fault(f"{quote(name)} has a value that is cut or no number") from None
            numbers += row
            self.place += 1
        if len(numbers) != math.prod(shape):
            raise self._fault(
                f"{quote(name)} promises shape {spell(shape)}, but {len(numbers):,} values follow",
                first - 1,
            )
        types = (np.complex64, np.float32) if "float" in kind else (np.complex128, np.float64)
        values = np.array(numbers, bool if "bool" in kind else types[not is_complex])
        return values.reshape(shape if numbers else (0, 0), order="F" if by_columns else "C")

    def _skip_string(self) -> None:
        """Go by the lengths, since a string may hold lines that look like keywords."""
        if self._next_key() == "ndims":
            self._skip_characters(math.prod(self._shape()[0]))
            return
        for _ in range(self._count("elements") if self._next_key() == "elements" else 1):
            self._skip_characters(self._count("length"))

    def _skip_characters(self, count: int) -> None:
        while count > 0 and self.place < len(self.lines):
            count -= len(self.lines[self.place].encode(errors="replace")) + 1
            self.place += 1

    def _skip_other(self, depth: int) -> None:
        """An object, or a function that holds variables, counts them before it lists them."""
        while (key := self._next_key()) not in ("name", "length", None):
            self.place += 1
        for _ in range(self._count("length") if key == "length" else 0):
            self.variable(depth + 1)

    def _fault(self, problem: str, place: int | None = None) -> ValueError:
        line = min((self.place if place is None else place) + 1, len(self.lines))
        return ValueError(f"line {line}: {problem}")
