"""Chooses the arrays to track among those in a file, and makes them complex."""

import math
import re
from dataclasses import replace

import numpy as np

from torchchan.recordings.arrays.catalogue import Catalogue, Stored, part_fields
from torchchan.recordings.contents import MASKS, Contents, check_size, quote, spell

PARTS = ("pairs", "imag_first", "halves", "real")
LISTED = 12
REAL_NAME = re.compile(r"(?P<stem>.*?)(?P<joint>^|[._])(?P<word>real|re|Real|Re)")
IMAGINARY_WORD = {"real": "imag", "re": "im", "Real": "Imag", "Re": "Im"}


def choose(
    format: str, catalogue: Catalogue, variable: str | None, known: str | None, parts: str | None
) -> tuple[str, Contents]:
    """Load the array that ``variable`` names, or the obvious one, with those that go with it."""
    catalogue = _with_parts_joined(catalogue)
    pilots = None if known is None else _named(catalogue, "known", known)
    rest = {
        name: stored
        for name, stored in catalogue.items()
        if stored is not catalogue.get(pilots or "")
    }
    logs = [name for name, stored in catalogue.items() if stored.as_log]
    is_link = variable is not None and variable.isdigit() and len(logs) == 1 and pilots is None
    if is_link:
        name = logs[0]
    else:
        name = _obvious(rest) if variable is None else _named(catalogue, "variable", variable)
    if name not in rest:
        raise ValueError(f"variable= and known= both name {quote(name)}")
    if (as_log := catalogue[name].as_log) and pilots is None:
        return name, as_log(variable if is_link else None)
    group, dot, leaf = name.rpartition(".")
    beside = {
        role: group + dot + role
        for role in ("received", "known", "sent", "channel")
        if group + dot + role in catalogue and role != leaf
    }
    masks = {role: group + dot + role for role in MASKS if group + dot + role in catalogue}
    if leaf in ("known", "sent", "channel", *MASKS) or "received" in beside:
        beside, masks = {}, {}  # They describe another array than the one that was asked for.
    if pilots is not None:
        beside["known"] = pilots
    if "known" not in beside:
        beside.pop("sent", None)
        if leaf == "received" and variable is None:
            raise ValueError(
                f"it has 'received' but no 'known' with the pilots; it holds {_list(catalogue)}. "
                "Name them with known=NAME or, if 'received' holds channel estimates, give "
                "variable=received"
            )

    received = make_complex(quote(name), _load(name, catalogue[name]), parts)
    contents = Contents(format, received)
    if axes := catalogue[name].axes:
        contents.notes.append(f"Stacked the {len(received):,} items of {quote(name)} along time.")
        contents.axes = axes[: received.ndim]
    for role, other in beside.items():
        values = _load(other, catalogue[other])
        # Pilots may well be real, so they are split into parts only if their shape says so.
        split = not catalogue[name].is_complex and values.shape[-1:] == catalogue[name].shape[-1:]
        setattr(contents, role, make_complex(quote(other), values, parts if split else "real"))
    for role, other in masks.items():
        # A single number of that name is some setting, and no mask.
        if other != pilots and (
            catalogue[other].unreadable or math.prod(catalogue[other].shape) > 1
        ):
            setattr(contents, role, _mask(other, catalogue[other]))
    if "known" in beside:
        contents.notes.append(f"Took {quote(name)} with the pilots in {quote(beside['known'])}.")
        if catalogue[beside["known"]].dtype == bool:
            contents.notes.append(
                f"{quote(beside['known'])} is a mask, so every pilot is taken to be 1."
            )
    else:
        which = "the array" if list(catalogue) == ["array"] else quote(name)
        why = ", the only candidate," if variable is None and len(catalogue) > 1 else ""
        contents.notes.append(f"Took {which}{why} as noisy channel estimates.")
    if scoring := [quote(beside[role]) for role in ("sent", "channel") if role in beside]:
        contents.notes.append(f"Kept from the tracker, for scoring: {' and '.join(scoring)}.")
    return name, contents


def make_complex(what: str, values: np.ndarray, parts: str | None) -> np.ndarray:
    """Return complex ``values``, joining real ones along the last axis as ``parts`` says."""
    if fields := part_fields(values.dtype):
        return join(values[fields[0]], values[fields[1]])
    if values.dtype.kind == "c":
        return values.astype(np.complex64 if values.itemsize == 8 else np.complex128, copy=False)
    if parts is None:
        raise ValueError(
            f"{what} holds real numbers only, and a channel is complex. Say what they are: "
            "parts=pairs (real, imaginary, real, imaginary, ...), parts=imag_first (the other way "
            "round, as an ESP32 has them), parts=halves (all real parts, then all imaginary "
            "parts) or parts=real (no imaginary part)"
        )
    if parts == "real":
        return join(values, np.zeros((), values.dtype))
    width = values.shape[-1] if values.ndim else 1
    if width % 2:
        raise ValueError(f"parts={parts} needs an even count of columns, but {what} has {width}")
    if width == 2:
        first, second = values[..., 0], values[..., 1]
    elif parts == "halves":
        first, second = values[..., : width // 2], values[..., width // 2 :]
    else:
        first, second = values[..., 0::2], values[..., 1::2]
    return join(second, first) if parts == "imag_first" else join(first, second)


def join(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    """Make complex values in the precision of their parts."""
    double = real.dtype.itemsize > 4
    check_size("the array", real.shape, 16 if double else 8)
    joined = np.empty(real.shape, np.complex128 if double else np.complex64)
    joined.real, joined.imag = real, imaginary
    return joined


def _with_parts_joined(catalogue: Catalogue) -> Catalogue:
    """List ``h_re`` and ``h_im``, or ``h.real`` and ``h.imag``, as one array ``h``."""
    joined = dict(catalogue)
    for name, real in catalogue.items():
        if not (match := REAL_NAME.fullmatch(name)):
            continue
        other = match["stem"] + match["joint"] + IMAGINARY_WORD[match["word"]]
        stem, imaginary = match["stem"] or "array", catalogue.get(other)
        if imaginary is None or imaginary.shape != real.shape or stem in catalogue:
            continue
        if {real.dtype.kind, imaginary.dtype.kind} <= set("iuf"):

            def load(real: Stored = real, imaginary: Stored = imaginary) -> np.ndarray:
                return join(real.load(), imaginary.load())

            joined[stem] = replace(real, dtype=np.dtype(complex), load=load)
            del joined[name], joined[other]
    return joined


def _obvious(catalogue: Catalogue) -> str:
    catalogue = _offered(catalogue)
    if len(catalogue) == 1:
        return next(iter(catalogue))
    arrays = {name: stored for name, stored in catalogue.items() if math.prod(stored.shape) > 1}
    candidates = [name for name in catalogue if name.rpartition(".")[2] == "received"]
    if not candidates and any(name.rpartition(".")[2] == "known" for name in catalogue):
        raise ValueError(
            f"it has 'known' but no 'received'. Name the received cells with variable=NAME; "
            f"it holds {_list(catalogue)}"
        )
    candidates = (
        candidates
        or [name for name, stored in arrays.items() if stored.as_log]
        or [name for name, stored in arrays.items() if stored.is_complex]
        or [name for name, stored in arrays.items() if stored.dtype.kind in "iuf"]
    )
    if not candidates:
        raise ValueError(f"it has no array of numbers; it holds {_list(catalogue)}")
    # Of several links to one array, the one beside the pilots says most.
    candidates.sort(key=lambda name: re.sub("[^.]*$", "known", name, count=1) not in catalogue)
    if len({id(catalogue[name]) for name in candidates}) > 1:
        listed = _list({name: catalogue[name] for name in candidates})
        raise ValueError(
            f"several arrays could be meant: {listed}. Choose one with variable=NAME; if it holds "
            "received cells and not channel estimates, also name their pilots with known=NAME"
        )
    return candidates[0]


def _offered(catalogue: Catalogue) -> Catalogue:
    """Leave out single packets, where their stack is there."""
    return {name: stored for name, stored in catalogue.items() if not stored.is_member} or catalogue


def _named(catalogue: Catalogue, key: str, variable: str) -> str:
    wanted = variable.strip("/").replace("/", ".")
    if wanted in catalogue:
        return wanted
    if matches := [name for name in catalogue if name.startswith(wanted + ".")]:
        return _obvious({name: catalogue[name] for name in matches})
    matches = [name for name in _offered(catalogue) if name.endswith("." + wanted)]
    if len({id(catalogue[name]) for name in matches}) != 1:
        problem = "fits several arrays" if matches else "is not in the file"
        raise ValueError(f"{key}={variable} {problem}; it holds {_list(catalogue)}")
    return matches[0]


def _load(name: str, stored: Stored) -> np.ndarray:
    if stored.unreadable:
        raise ValueError(f"{quote(name)} cannot be read: it is {stored.unreadable}")
    if stored.dtype.hasobject:
        raise ValueError(
            f"{quote(name)} holds pickled objects, which could run code and are never loaded. "
            "Save plain arrays, with numpy.savez for several"
        )
    if not stored.is_complex and stored.dtype.kind not in "biuf":
        raise ValueError(f"{quote(name)} holds {quote(str(stored.dtype))}, not numbers")
    values = np.asarray(stored.load())
    check_size(quote(name), values.shape)
    return values


def _mask(name: str, stored: Stored) -> np.ndarray:
    values = _load(name, stored)
    if part_fields(values.dtype) or not ((values == 0) | (values == 1)).all():
        raise ValueError(
            f"{quote(name)} must be a mask of the cells, with only true and false or 1 and 0"
        )
    return values != 0


def _list(catalogue: Catalogue) -> str:
    def describe(stored: Stored) -> str:
        if stored.dtype.hasobject:
            return stored.unreadable or "pickled objects"
        return spell(stored.shape)

    catalogue = _offered(catalogue)
    entries = [f"{quote(name)} ({describe(catalogue[name])})" for name in list(catalogue)[:LISTED]]
    more = f" and {len(catalogue) - LISTED:,} more" if len(catalogue) > LISTED else ""
    return (", ".join(entries) or "no arrays") + more
