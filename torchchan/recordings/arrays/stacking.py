"""Stacks along time the cells, structs or list items that each hold one packet."""

import math
import re
from collections import defaultdict
from dataclasses import replace
from functools import partial

import numpy as np

from torchchan.recordings.arrays.catalogue import Catalogue, Stored
from torchchan.recordings.arrays.variables import make_complex
from torchchan.recordings.contents import check_size
from torchchan.recordings.wifi import cells

NUMBERED = re.compile(r"(.*\.|)([0-9]{1,9})(\..*|)", re.DOTALL)
MOST_ANTENNAS = 4


def with_stacks(format: str, catalogue: Catalogue) -> Catalogue:
    """Offer ``trace.1.csi``, ``trace.2.csi``, ... as one array ``trace.csi``."""
    series: dict[tuple[str, str], dict[int, str]] = defaultdict(dict)
    for name in catalogue:
        if match := NUMBERED.fullmatch(name):
            series[match[1], match[3]][int(match[2])] = name
    stacks = {}
    stacked: set[str] = set()
    for (before, after), names in series.items():
        stem = (before[:-1] + after).lstrip(".") or "array"
        members = {number: catalogue[names[number]] for number in sorted(names)}
        structs = [names[number].removesuffix(after) for number in members]
        is_log = after == ".csi" and cells.recognises(catalogue, structs[0])
        stack = _log(format, catalogue, structs) if is_log else _stack(members)
        if stack and stem not in catalogue:
            stacks[stem] = stack
            stacked.update(names.values())
    return stacks | {
        name: replace(stored, is_member=True) if name in stacked else stored
        for name, stored in catalogue.items()
    }


def _log(format: str, catalogue: Catalogue, structs: list[str]) -> Stored:
    as_log = partial(cells.read, format, catalogue, structs)
    shape = (
        len(structs),
        *max((catalogue[f"{each}.csi"].shape for each in structs), key=math.prod),
    )
    return Stored(shape, np.dtype(complex), lambda: as_log(None).received, as_log=as_log)


def _stack(members: dict[int, Stored]) -> Stored | None:
    """The stack, if the members are alike, each has one long axis, and they outnumber antennas."""
    members = {number: each for number, each in members.items() if math.prod(each.shape)}
    shapes = {tuple(size for size in each.shape if size > 1) for each in members.values()}
    if len(members) <= MOST_ANTENNAS or len(shapes) > 1:
        return None
    shape = shapes.pop()
    axes = ["subcarrier" if size > MOST_ANTENNAS else "antenna" for size in shape]
    are_numbers = all(each.is_complex or each.dtype.kind in "biuf" for each in members.values())
    # Numbers far apart are names or times, and not places in a list.
    first, count = min(members), max(members) - min(members) + 1
    if axes.count("subcarrier") != 1 or not are_numbers or count > 4 * len(members):
        return None
    types = {
        np.result_type(each.dtype[0], np.complex64) if each.dtype.names else each.dtype
        for each in members.values()
    }
    dtype = np.result_type(*types, *[np.float32] * (count > len(members)))

    def load() -> np.ndarray:
        check_size("the stack of packets", (count, *shape), dtype.itemsize)
        stack = np.full((count, *shape), np.nan if count > len(members) else 0, dtype)
        for number, member in members.items():
            values = member.load()
            values = make_complex("a packet", values, None) if member.is_complex else values
            stack[number - first] = values.reshape(shape)
        return stack

    return Stored((count, *shape), dtype, load, axes=("time", *axes))
