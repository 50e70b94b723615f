"""What the names in a header say about their columns."""

import re

import numpy as np

from torchchan.recordings.contents import quote
from torchchan.recordings.tables.text import REAL

PART_WORDS = [
    ({"re", "real", "realteil"}, {"im", "imag", "imaginary", "img", "imaginärteil"}),
    ({"i"}, {"q"}),
    ({"r"}, {"i"}),
]
TIME_WORDS = {"t", "time", "timestamp", "symbol", "packet", "frame", "sample", "snapshot", "zeit"}
INDEX_WORDS = TIME_WORDS | {"index", "idx", "id", "n", "no", "row", "unnamed"}
TONE_WORDS = {"subcarrier", "carrier", "tone", "sc", "k", "f", "freq", "frequency", "bin"}
WORD = re.compile(r"[A-Z]?[a-zà-ÿ]+|[A-Z]+(?![a-z])|-?[0-9]+")


def words_of(name: str) -> list[str]:
    return [word.lower() for word in WORD.findall(name)]


def part_of(name: str, scheme: tuple[set[str], set[str]]) -> tuple[int, tuple[str, ...]] | None:
    """Whether a name means a real (0) or an imaginary (1) part, and what else it says."""
    words = words_of(name)
    for index, word in reversed(list(enumerate(words))):
        if word in scheme[0] | scheme[1]:
            return int(word in scheme[1]), (*words[:index], *words[index + 1 :])
    return None


def named_pairs(names: list[str]) -> list[tuple[int, int]] | None:
    """The real and the imaginary column of each value, if the header names them."""
    for scheme in PART_WORDS:
        found: dict[tuple[str, ...], tuple[list[int], list[int]]] = {}
        for column, name in enumerate(names):
            if part := part_of(name, scheme):
                found.setdefault(part[1], ([], []))[part[0]].append(column)
        if not any(real and imaginary for real, imaginary in found.values()):
            continue
        pairs: list[tuple[int, int]] = []
        for rest, (real, imaginary) in found.items():
            if len(real) == len(imaginary):
                pairs += zip(real, imaginary, strict=True)
            elif not INDEX_WORDS & set(rest) and (rest or scheme is PART_WORDS[0]):
                lone = max(real, imaginary, key=len)[-1]
                raise ValueError(
                    f"column {lone + 1} ({quote(names[lone])}) lacks its "
                    f"{'imaginary' if lone in real else 'real'} part"
                )
        return sorted(pairs)
    return None


def tones_in_names(names: list[str], notes: list[str]) -> np.ndarray | None:
    """Subcarrier indices from names such as ``h-28``, unless they just count the columns."""
    if any(re.search(r"[0-9][.,eE][-+]?[0-9]", name) for name in names):
        return None
    found = [re.findall(r"-?[0-9]{1,15}", name) for name in names]
    if len(names) < 3 or len({len(numbers) for numbers in found}) != 1 or not found[0]:
        return None
    numbers = np.array(found, dtype=np.int64)
    varying = numbers[:, (numbers != numbers[0]).any(0)]
    if varying.shape[1] > 1 or 0 < len(np.unique(varying)) < len(names):
        raise ValueError(
            f"the header, from {quote(names[0])} to {quote(names[-1])}, numbers more than the "
            "subcarriers, perhaps antennas. Save a table for each, or one array with more axes"
        )
    if varying.size == 0:
        return None
    indices = varying[:, 0]
    if (indices <= 0).all() and not REAL.fullmatch(names[0]):
        indices = -indices  # The sign in h-1, h-2, ... is a hyphen.
    if len(steps := set(np.diff(indices))) == 1 and min(steps) > 0:
        return None
    notes.append("The numbers in the header are taken as subcarrier indices; tones= overrides.")
    return as_indices(indices)


def as_indices(frequencies: np.ndarray) -> np.ndarray:
    if (frequencies == frequencies.round()).all() and np.abs(frequencies).max() < 2**13:
        return frequencies.astype(int)
    spacing = np.diff(np.unique(frequencies)).min()
    return np.round((frequencies - frequencies.min()) / spacing).astype(int)
