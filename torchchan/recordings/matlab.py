"""MATLAB files: v5 to v7 through SciPy, v7.3 through h5py."""

import math
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np
import scipy.io

from torchchan.recordings.containers import NESTING_LIMIT, Catalogue, Stored
from torchchan.recordings.contents import SIZE_LIMIT, require, spell

# Element types and array classes, from MathWorks' "MAT-File Format".
MATRIX, COMPRESSED = 14, 15
VALUE_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
CONTAINER_CLASSES = {1, 2, 3}
NUMERIC_CLASSES = range(6, 16)
SPARSE_CLASS, OPAQUE_CLASS, COMPLEX_FLAG = 5, 17, 0x800
VARIABLE_LIMIT_V5 = 2**31 - 2**10
BLOCK = 2**20


@contextmanager
def open_v5(path: Path) -> Iterator[Catalogue]:
    with path.open("rb") as file:
        _check_file(file, path.stat().st_size)
        file.seek(0)
        variables = scipy.io.loadmat(file)
    yield {
        inner: stored
        for name, value in variables.items()
        if not name.startswith("__")
        for inner, stored in _members(name, value)
    }


def _members(name: str, value: object) -> Iterator[tuple[str, Stored]]:
    if not isinstance(value, np.ndarray):
        return
    if not value.dtype.hasobject:
        yield name, Stored(value.shape, value.dtype, lambda: value)
        return
    for index, item in enumerate(value.ravel(order="F"), start=1):
        prefix = name if value.size == 1 else f"{name}.{index}"
        if value.dtype.names:
            for field in value.dtype.names:
                yield from _members(f"{prefix}.{field}", item[field])
        else:
            yield from _members(prefix, item)


def _check_file(file: IO[bytes], size: int) -> None:
    """Hold every length in the file against what follows it.

    SciPy trusts them: it allocates what a header claims, and crashes on an unknown element type.
    """
    order = "<" if file.read(128)[126:] == b"IM" else ">"
    unpacked = 0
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
        _check_matrix(read, length, order, depth=0)
        file.seek(end)


def _check_matrix(read: Callable[[int], bytes], size: int, order: str, depth: int) -> None:
    if depth > NESTING_LIMIT:
        raise ValueError(f"its structs are nested more than {NESTING_LIMIT} deep")
    heads, lengths, matrices, left = [], [], 0, size
    while left > 0:
        tag = _exactly(read, 8)
        kind, length = struct.unpack(order + "II", tag)
        packed = kind >> 16  # Up to four bytes of values share the tag.
        kind, length = (kind & 0xFFFF, packed) if packed else (kind, length)
        padded = 0 if packed else -(-length // 8) * 8
        left -= 8 + padded
        if left < 0 or packed > 4:
            raise ValueError("damaged: a header promises more bytes than its variable holds")
        if kind == MATRIX and not packed:
            _check_matrix(read, length, order, depth + 1)
            matrices += 1
        elif kind in VALUE_TYPES:
            head = tag[4:] if packed else _exactly(read, min(padded, 256))
            heads.append(head[:length])
            lengths.append(length)
            for start in range(256, padded, BLOCK):
                _exactly(read, min(BLOCK, padded - start))
        else:
            raise ValueError(f"damaged: it has an element of unknown type {kind}")
    if size == 0:
        return
    if len(heads) < 3 or lengths[0] != 8:
        raise ValueError("damaged: a variable lacks its header")
    flags = struct.unpack(order + "II", heads[0])[0]
    kind = flags & 0xFF
    if kind == OPAQUE_CLASS:
        return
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
