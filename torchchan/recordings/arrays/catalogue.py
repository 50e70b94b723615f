"""The arrays in a file by name, before any of them is loaded."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from torchchan.recordings.contents import Contents

PART_FIELDS = [("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q")]
NESTING_LIMIT = 16
ENTRY_LIMIT = 2_000_000


@dataclass(frozen=True)
class Stored:
    """An array as its file's header describes it.

    Attributes:
        unreadable: What it is, if that cannot be read. It is listed so that it is not passed over.
        is_member: Whether it is one packet of a stack, which is offered in its place.
        axes: The axes' names, for a stack.
        as_log: Reads a stack that a CSI tool made as that tool's log, given a link's number.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    load: Callable[[], np.ndarray]
    unreadable: str | None = None
    is_member: bool = False
    axes: tuple[str, ...] | None = None
    as_log: Callable[[str | None], Contents] | None = None

    @property
    def is_complex(self) -> bool:
        return self.dtype.kind == "c" or part_fields(self.dtype) is not None


Catalogue = dict[str, Stored]
"""Arrays by name, with a dot between a struct or group and its member."""

Tree: TypeAlias = "Stored | Mapping[str, Tree] | list[Tree] | None"
"""A variable: an array, a struct, a cell array in MATLAB's order, or nothing of use."""


def loaded(values: np.ndarray) -> Stored:
    return Stored(values.shape, values.dtype, lambda: values)


def unreadable(what: str) -> Stored:
    return Stored((), np.dtype(object), lambda: np.empty(0), unreadable=what)


def struct_array(fields: Mapping[str, Tree]) -> Tree:
    """Turn a struct array that is stored field by field into its structs."""
    cells = {name: cell for name, cell in fields.items() if isinstance(cell, list)}
    if len(cells) < len(fields) or len(set(map(len, cells.values()))) != 1:
        return fields
    return [dict(zip(cells, values, strict=True)) for values in zip(*cells.values(), strict=True)]


def flatten(tree: Tree, name: str = "") -> Iterator[tuple[str, Stored]]:
    """Name each array. Cells count from 1, and the only cell of its array has no number."""
    if isinstance(tree, Stored):
        yield name, tree
    elif isinstance(tree, list):
        for number, member in enumerate(tree, start=1):
            yield from flatten(member, name if len(tree) == 1 else f"{name}.{number}")
    elif tree is not None:
        for key, member in tree.items():
            yield from flatten(member, f"{name}.{key}" if name else key)


def part_fields(dtype: np.dtype) -> tuple[str, str] | None:
    """The real and the imaginary field, if ``dtype`` is a record of just those."""
    names = {name.lower(): name for name in dtype.names or ()}
    for real, imaginary in PART_FIELDS:
        if names.keys() == {real, imaginary}:
            return names[real], names[imaginary]
    return None
