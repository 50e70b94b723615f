"""MATLAB files of v4, and of v5 to v7 through SciPy. Version 7.3 is HDF5."""

import math
import re
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse

from torchchan.recordings.arrays.catalogue import (
    NESTING_LIMIT,
    Catalogue,
    Stored,
    Tree,
    flatten,
    loaded,
    unreadable,
)
from torchchan.recordings.arrays.variables import join
from torchchan.recordings.contents import SIZE_LIMIT, check_size, quote, require, spell

# Element types and array classes, from MathWorks' "MAT-File Format".
MATRIX, COMPRESSED = 14, 15
VALUE_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
CONTAINER_CLASSES = {1, 2, 3}
NUMERIC_CLASSES = range(6, 16)
# The bytes of a value in memory, by class, however few the file spends on it.
CLASS_BYTES = {4: 4, 6: 8, 7: 4, 8: 1, 9: 1, 10: 2, 11: 2, 12: 4, 13: 4, 14: 8, 15: 8}
ARRAY_BYTES = 512  # Roughly what Python spends on an array, even an empty one.
V4_TYPES = ("f8", "f4", "i4", "i2", "u2", "u1")
V4_NAME = re.compile(rb"[A-Za-z_][ -~]{0,254}\0+")
SPARSE_CLASS, OPAQUE_CLASS, COMPLEX_FLAG = 5, 17, 0x800
VARIABLE_LIMIT_V5 = 2**31 - 2**10
BLOCK = 2**20


@contextmanager
def open_v5(path: Path) -> Iterator[Catalogue]:
    with path.open("rb") as file:
        _check_file(file, path.stat().st_size)
        file.seek(0)
        variables = scipy.io.loadmat(file)
    yield dict(flatten({key: _tree(value) for key, value in variables.items() if key[:2] != "__"}))


def _tree(value: object) -> Tree:
    if scipy.sparse.issparse(value):
        return Stored(value.shape, value.dtype, partial(_dense, value))  # type: ignore[attr-defined]
    if not isinstance(value, np.ndarray):
        return None
    if not value.dtype.hasobject:
        return loaded(value)
    fields = value.dtype.names
    return [
        {field: _tree(item[field]) for field in fields} if fields else _tree(item)
        for item in value.ravel(order="F")
    ]


def _dense(matrix: Any) -> np.ndarray:
    check_size("the sparse matrix", matrix.shape, matrix.dtype.itemsize)
    matrix = matrix.tocsc()
    matrix.check_format(full_check=True)  # SciPy would write wherever an index points.
    return matrix.toarray()


def is_v4(head: bytes) -> bool:
    return _v4_header(head) is not None


@contextmanager
def open_v4(path: Path) -> Iterator[Catalogue]:
    catalogue, start, size = {}, 0, path.stat().st_size
    with path.open("rb") as file:
        while start < size:
            file.seek(start)
            if not (header := _v4_header(file.read(20 + 256))):
                raise ValueError(f"damaged or cut short at byte {start:,}")
            name, length, kind, shape, part = header
            first, start = start + length, start + length + math.prod(shape) * part.itemsize
            if start > size:
                raise ValueError(f"cut short: {quote(name)} promises shape {spell(shape[:0:-1])}")
            if kind == 0:
                dtype = np.dtype(complex) if shape[0] == 2 else part
                load = partial(_v4_values, path, first, shape, part)
                catalogue[name] = Stored(shape[:0:-1], dtype, load)
            elif kind == 2:
                catalogue[name] = unreadable("a sparse matrix; save it with full()")
    yield catalogue


def _v4_header(data: bytes) -> tuple[str, int, int, tuple[int, ...], np.dtype] | None:
    """The name, the header's length, the kind, ``(parts, columns, rows)`` and a part's type."""
    for machine, order in enumerate("<>"):
        code, rows, columns, is_complex, letters = struct.unpack(order + "5I", data[:20].ljust(20))
        precision, kind = divmod(code - 1000 * machine, 10)
        name = data[20 : 20 + letters]
        is_sound = 0 <= precision < len(V4_TYPES) and kind <= 2 and is_complex <= 1
        if is_sound and len(name) == letters and V4_NAME.fullmatch(name):
            shape, part = (1 + is_complex, columns, rows), np.dtype(order + V4_TYPES[precision])
            return name.rstrip(b"\0").decode(), 20 + letters, kind, shape, part
    return None


def _v4_values(path: Path, first: int, shape: tuple[int, ...], part: np.dtype) -> np.ndarray:
    check_size("the array", shape[:0:-1], shape[0] * part.itemsize)
    parts = np.fromfile(path, part, math.prod(shape), offset=first).reshape(shape)
    return join(parts[0].T, parts[1].T) if len(parts) == 2 else parts[0].T


def _check_file(file: IO[bytes], size: int) -> None:
    """Hold every length in the file against what follows it.

    SciPy trusts them: it allocates what a header claims, and crashes on an unknown element type.
    """
    order = "<" if file.read(128)[126:] == b"IM" else ">"
    unpacked = in_memory = 0
    while file.tell() < size:
        kind, length = struct.unpack(order + "II", _exactly(file.read, 8))
        end = file.tell() + length
        if end > size:
            raise ValueError(f"cut short: a header promises {end:,} bytes, and it holds {size:,}")
        read: Callable[[int], bytes] = file.read
        if kind == COMPRESSED:
            read = _inflating(file, end)
            kind, length = struct.unpack(order + "II", _exactly(read, 8))
        unpacked += length
        if unpacked > SIZE_LIMIT:
            raise ValueError(f"it unpacks to more than the size limit of {SIZE_LIMIT // 2**30} GiB")
        if kind != MATRIX:
            raise ValueError("damaged: an element that should be a variable is not one")
        in_memory += _check_matrix(read, length, order, 0, SIZE_LIMIT - in_memory)
        file.seek(end)


def _check_matrix(
    read: Callable[[int], bytes], size: int, order: str, depth: int, room: int
) -> int:
    """Return the bytes that the variable will take in memory, which must fit in ``room``."""
    if depth > NESTING_LIMIT:
        raise ValueError(f"its structs are nested more than {NESTING_LIMIT} deep")
    heads, lengths, matrices, left, taken = [], [], 0, size, ARRAY_BYTES
    while True:
        if taken > room:
            raise ValueError(
                f"its arrays would take more than the size limit of {SIZE_LIMIT // 2**30} GiB"
            )
        if left < 8:  # Octave counts 4 bytes too many for some short strings.
            break
        tag = _exactly(read, 8)
        kind, length = struct.unpack(order + "II", tag)
        packed = kind >> 16  # Up to four bytes of values share the tag.
        kind, length = (kind & 0xFFFF, packed) if packed else (kind, length)
        padded = 0 if packed else -(-length // 8) * 8
        left -= 8 + padded
        if left < 0 or packed > 4:
            raise ValueError("damaged: a header promises more bytes than its variable holds")
        if kind == MATRIX and not packed:
            taken += _check_matrix(read, length, order, depth + 1, room - taken)
            matrices += 1
        elif kind in VALUE_TYPES:
            head = tag[4:] if packed else _exactly(read, min(padded, 256))
            heads.append(head[:length])
            lengths.append(length)
            taken += _value_bytes(heads, length, order)
            for start in range(256, padded, BLOCK):
                _exactly(read, min(BLOCK, padded - start))
        else:
            raise ValueError(f"damaged: it has an element of unknown type {kind}")
    if size == 0:
        return taken
    if len(heads) < 3 or lengths[0] != 8:
        raise ValueError("damaged: a variable lacks its header")
    flags = struct.unpack(order + "II", heads[0])[0]
    kind = flags & 0xFF
    if kind == OPAQUE_CLASS:
        return taken
    shape = np.frombuffer(heads[1], order + "u4", len(heads[1]) // 4).tolist()
    if kind in CONTAINER_CLASSES:
        whole = math.prod(shape) <= max(matrices, 1)
    elif kind in NUMERIC_CLASSES:
        parts = 2 if flags & COMPLEX_FLAG else 1
        whole = not matrices and len(lengths) == 3 + parts and math.prod(shape) <= lengths[3]
    elif kind == SPARSE_CLASS:
        whole = not matrices and len(lengths) == (7 if flags & COMPLEX_FLAG else 6)
    else:
        whole = matrices + len(lengths) > 3 and math.prod(shape) <= size
    if not whole or len(shape) < 2:
        raise ValueError(f"damaged: a header promises shape {spell(shape[:8])}, more than it holds")
    return taken


def _value_bytes(heads: list[bytes], length: int, order: str) -> int:
    """The memory for the latest element of a variable: its real or its imaginary parts."""
    if len(heads) < 4 or len(heads[0]) != 8:
        return 0
    flags = struct.unpack(order + "II", heads[0])[0]
    if flags & 0xFF not in CLASS_BYTES:
        return 8 * length if flags & 0xFF == SPARSE_CLASS else length
    shape = np.frombuffer(heads[1], order + "u4", len(heads[1]) // 4).tolist()
    # SciPy makes double precision of any complex numbers but those stored as single.
    width = 8 if flags & COMPLEX_FLAG and flags & 0xFF != 7 else CLASS_BYTES[flags & 0xFF]
    return min(math.prod(shape), length) * width


def _exactly(read: Callable[[int], bytes], count: int) -> bytes:
    data = read(count)
    if len(data) < count:
        raise ValueError("cut short: a header promises more bytes than follow it")
    return data


def _inflating(file: IO[bytes], end: int) -> Callable[[int], bytes]:
    inflater = zlib.decompressobj()

    def read(count: int) -> bytes:
        data = b""
        while len(data) < count and not inflater.eof:
            packed = inflater.unconsumed_tail or file.read(min(2**14, end - file.tell()))
            more = inflater.decompress(packed, count - len(data))
            if not packed and not more:
                break
            data += more
        return data

    return read


def write_mat(path: Path, name: str, array: np.ndarray) -> None:
    """Write one complex variable, as v5 unless it is too large for that."""
    if array.nbytes < VARIABLE_LIMIT_V5:
        with path.open("wb") as file:
            scipy.io.savemat(file, {name: array})
        return
    part = array.real.dtype
    records = np.ascontiguousarray(array.T).view([("real", part), ("imag", part)])
    with require("h5py", "MATLAB v7.3 files").File(path, "w", userblock_size=512) as hdf5:
        hdf5[name] = records
        hdf5[name].attrs["MATLAB_class"] = np.bytes_("single" if part == np.float32 else "double")
    with path.open("r+b") as header:
        header.write(b"MATLAB 7.3 MAT-file".ljust(116) + bytes(8) + b"\x00\x02IM")
