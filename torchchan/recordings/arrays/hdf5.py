"""HDF5 files: plain ones, MATLAB's v7.3, and those of Octave's ``save -hdf5``.

Octave's layout follows ``save_hdf5`` in ``ov-cell.cc`` and ``ov-struct.cc`` of its source.
"""

import importlib
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchchan.recordings.arrays.catalogue import (
    ENTRY_LIMIT,
    NESTING_LIMIT,
    Catalogue,
    Stored,
    Tree,
    flatten,
    struct_array,
    unreadable,
)
from torchchan.recordings.contents import check_size, quote, require, spell

REPEAT_LIMIT = 10_000
MOST_SOFT_LINKS = 16
# From The HDF Group's list of registered filters, for files that do not name theirs.
FILTERS = {
    4: "szip",
    307: "bzip2",
    32001: "Blosc",
    32004: "LZ4",
    32008: "bitshuffle",
    32015: "Zstd",
}


@contextmanager
def open_hdf5(path: Path, matlab: bool = False) -> Iterator[Catalogue]:
    h5py = require("h5py", "MATLAB v7.3 files" if matlab else "HDF5 files")
    with h5py.File(path, "r", locking=False) as file:
        yield dict(flatten(_Walk(h5py, file, matlab).visit(file["/"], "", (), matlab)))


class _Walk:
    """Follows every link and reference within one file. Two names of an array share its entry."""

    def __init__(self, h5py: Any, file: Any, matlab: bool) -> None:
        self.h5py, self.file, self.matlab = h5py, file, matlab
        self.arrays: dict[Any, Stored] = {}
        self.seen: set[Any] = set()
        self.visits = self.repeats = 0

    def visit(self, node: Any, name: str, parents: tuple[Any, ...], reverse: bool) -> Tree:
        """``reverse`` says that the writer stores by columns, so HDF5 shows the axes backwards."""
        if isinstance(node, Stored):
            return node
        self.visits += 1
        if self.visits > ENTRY_LIMIT or self.repeats > REPEAT_LIMIT:
            raise ValueError("it holds too many entries or links; stack them into one array")
        if isinstance(node, self.h5py.Dataset) and node.dtype.kind != "O":
            return self._array(node, name, reverse)
        if node.id in parents:
            return None
        if len(parents) > 2 * NESTING_LIMIT:
            return unreadable("nested too deep")
        self.repeats += node.id in self.seen
        self.seen.add(node.id)
        if isinstance(node, self.h5py.Group):
            return self._group(node, name, (*parents, node.id), reverse)
        if isinstance(node, self.h5py.Dataset):
            return self._cell(node, name, (*parents, node.id), reverse)
        return None

    def _array(self, node: Any, name: str, reverse: bool) -> Stored | None:
        if node.id not in self.arrays:
            attributes = set(node.attrs)
            if node.shape is None or attributes & {"MATLAB_empty", "OCTAVE_EMPTY_MATRIX"}:
                return None
            if "MATLAB_int_decode" in attributes and node.attrs.get("MATLAB_class") == b"char":
                return None
            reverse |= "MATLAB_class" in attributes
            load = partial(self._load, node, quote(name), reverse)
            self.arrays[node.id] = Stored(node.shape[:: -1 if reverse else 1], node.dtype, load)
        return self.arrays[node.id]

    def _cell(self, node: Any, name: str, parents: tuple[Any, ...], reverse: bool) -> Tree:
        if self.h5py.check_ref_dtype(node.dtype) is not self.h5py.Reference or not node.size:
            return unreadable("text, or rows of uneven length")
        if node.size > ENTRY_LIMIT:
            raise ValueError(f"{quote(name)} has over {ENTRY_LIMIT:,} cells")
        return [
            self.visit(self.file[reference], name, parents, reverse) if reference else None
            for reference in np.ravel(self._load(node, quote(name), False))
        ]

    def _group(self, group: Any, name: str, parents: tuple[Any, ...], reverse: bool) -> Tree:
        if "MATLAB_sparse" in group.attrs:
            return unreadable("a sparse matrix; save it with full()")
        children = {
            key: self._follow(group, key)
            for key in group
            if isinstance(key, str) and not (self.matlab and key.startswith("#"))
        }
        if "OCTAVE_NEW_FORMAT" in group.attrs and children.keys() >= {"type", "value"}:
            return self._octave(children["type"], children["value"], name, parents)
        members = {
            key: self.visit(child, f"{name}/{key}".lstrip("/"), parents, reverse)
            for key, child in children.items()
        }
        # The fields of a struct array are references too, but have no class of their own.
        is_array = self.matlab and not any(
            isinstance(child, Stored) or "MATLAB_class" in child.attrs
            for child in children.values()
        )
        return struct_array(members) if is_array and name else members

    def _octave(self, label: Any, value: Any, name: str, parents: tuple[Any, ...]) -> Tree:
        kind = np.asarray(self._load(label, quote(name), False)).tobytes().rstrip(b"\0").decode()
        if "string" in kind:
            return None
        if any(word in kind for word in ("sparse", "range", "diagonal", "permutation", "function")):
            return unreadable(f"Octave's {quote(kind)}; save it with full()")
        tree = self.visit(value, name, parents, True)
        if isinstance(tree, dict) and kind == "cell":
            return [tree[key] for key in sorted(tree) if key != "dims"]
        return struct_array(tree) if isinstance(tree, dict) and kind == "struct" else tree

    def _follow(self, node: Any, key: str) -> Any:
        """A group's member. HDF5 itself would follow a soft link on into another file."""
        steps, hops = [key], 0
        while steps:
            step = steps.pop(0)
            link = node.get(step, getlink=True) if isinstance(node, self.h5py.Group) else None
            if isinstance(link, self.h5py.ExternalLink):
                return unreadable("a link to another file; copy its values into this one")
            if link is None or hops > MOST_SOFT_LINKS:
                return unreadable("a link that leads nowhere")
            if isinstance(link, self.h5py.SoftLink):
                node, hops = self.file["/"] if link.path.startswith("/") else node, hops + 1
                steps[:0] = [part for part in link.path.split("/") if part not in ("", ".")]
            else:
                node = node[step]
        return node

    def _load(self, dataset: Any, name: str, reverse: bool) -> np.ndarray:
        _check_dataset(dataset, name)
        properties = dataset.id.get_create_plist()
        filters = [properties.get_filter(index) for index in range(properties.get_nfilters())]
        if not all(self.h5py.h5z.filter_avail(code) for code, *_ in filters):
            with suppress(ImportError):
                importlib.import_module("hdf5plugin")  # It registers its filters with h5py.
        try:
            return dataset[()].T if reverse else dataset[()]
        except OSError:
            for code, _, _, label in filters:
                if not self.h5py.h5z.filter_avail(code):
                    label = FILTERS.get(code) or label.decode(errors="replace")
                    raise ValueError(
                        f"{name} is compressed with HDF5 filter {code}"
                        f"{f' ({quote(label)})' if label else ''}, which is not installed. Run "
                        "`pip install hdf5plugin`, or save it with gzip"
                    ) from None
            raise


def _check_dataset(dataset: Any, name: str) -> None:
    check_size(name, dataset.shape, dataset.dtype.itemsize)
    if dataset.external or dataset.is_virtual:
        raise ValueError(f"the values of {name} lie in other files; copy them into this one")
    dtype = dataset.dtype
    if sum(dtype[field].itemsize for field in dtype.names or ()) > dtype.itemsize:
        # HDF5 would write past the end of its buffer.
        raise ValueError(f"damaged: the real and imaginary parts of {name} overlap")
    if dataset.chunks:
        check_size(f"a chunk of {name}", dataset.chunks, dataset.dtype.itemsize)
        counts = zip(dataset.shape, dataset.chunks, strict=True)
        whole = dataset.id.get_num_chunks() >= math.prod(-(-size // step) for size, step in counts)
    else:
        whole = dataset.id.get_storage_size() >= dataset.nbytes
    if not whole:
        raise ValueError(
            f"the header of {name} promises shape {spell(dataset.shape)}, but not all of those "
            "values were written"
        )
