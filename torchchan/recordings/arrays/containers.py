"""Lists the arrays in NumPy and PyTorch files, and loads only those that are asked for."""

import math
import pickle
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
import torch

from torchchan.recordings.arrays.catalogue import NESTING_LIMIT, Catalogue, Stored
from torchchan.recordings.contents import SIZE_LIMIT, check_size, quote, spell

DEFLATE_RATIO = 1032  # The most that deflate can expand by.
ENTRY_LIMIT = 100_000


@contextmanager
def open_npy(path: Path) -> Iterator[Catalogue]:
    yield {"array": _npy_entry("the array", lambda: path.open("rb"), path.stat().st_size)}


@contextmanager
def open_npz(path: Path) -> Iterator[Catalogue]:
    with zipfile.ZipFile(path) as archive:
        _check_archive(archive, path)
        yield {
            member.filename[:-4].replace("/", "."): _npy_entry(
                quote(member.filename[:-4]), partial(archive.open, member), member.file_size
            )
            for member in archive.infolist()
            if member.filename.endswith(".npy")
        }


def _npy_entry(name: str, opener: Callable[[], IO[bytes]], size: int) -> Stored:
    formats = np.lib.format
    with opener() as file:
        first = formats.read_magic(file) == (1, 0)
        shape, _, dtype = (
            formats.read_array_header_1_0 if first else formats.read_array_header_2_0
        )(file)
        held = size - file.tell()

    def load() -> np.ndarray:
        promised = math.prod(shape) * dtype.itemsize
        if promised > held:
            raise ValueError(
                f"cut short: the header of {name} promises shape {spell(shape)} in "
                f"{promised:,} bytes, but {held:,} follow it"
            )
        if promised < held:
            raise ValueError(
                f"{held - promised:,} bytes follow {name} of shape {spell(shape)}: it is damaged, "
                "or several arrays were saved to one file. Save them as one array"
            )
        check_size(name, shape, dtype.itemsize)
        with opener() as file:
            return formats.read_array(file, allow_pickle=False)

    return Stored(shape, dtype, load)


def _check_archive(archive: zipfile.ZipFile, path: Path) -> None:
    size = path.stat().st_size
    for member in archive.infolist():
        ratio = 1 if member.compress_type == zipfile.ZIP_STORED else DEFLATE_RATIO
        if member.compress_size > size or member.file_size > ratio * member.compress_size:
            raise ValueError(
                f"the header of {quote(member.filename)} promises {member.file_size:,} bytes, "
                "more than the file holds"
            )
    if sum(member.file_size for member in archive.infolist()) > SIZE_LIMIT:
        raise ValueError(f"it unpacks to more than the size limit of {SIZE_LIMIT // 2**30} GiB")


@contextmanager
def open_pt(path: Path) -> Iterator[Catalogue]:
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            _check_archive(archive, path)
            # PyTorch writes checksums, unless told not to, but never reads them.
            if any(member.CRC for member in archive.infolist()) and archive.testzip():
                raise ValueError("damaged: a checksum does not match")
    try:
        with path.open("rb") as file:
            tree = torch.load(file, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise ValueError(
            "it is damaged or holds pickled objects other than tensors, which could run code and "
            "are never loaded. Save a tensor, or a dict of tensors, with torch.save"
        ) from None
    catalogue = {}
    pending = [("", tree, 0)]
    for name, value, depth in pending:
        if len(pending) > ENTRY_LIMIT:
            raise ValueError(f"it holds over {ENTRY_LIMIT:,} entries; stack them into one tensor")
        if isinstance(value, torch.Tensor):
            catalogue[name or "array"] = _tensor_entry(quote(name or "array"), value)
        elif isinstance(value, Mapping | list | tuple) and depth < NESTING_LIMIT:
            members = value.items() if isinstance(value, Mapping) else enumerate(value)
            pending += [(f"{name}.{key}".lstrip("."), item, depth + 1) for key, item in members]
    yield catalogue


def _tensor_entry(name: str, tensor: torch.Tensor) -> Stored:
    # NumPy lacks these two.
    dtype = {torch.complex32: torch.complex64, torch.bfloat16: torch.float32}.get(
        tensor.dtype, tensor.dtype
    )

    def load() -> np.ndarray:
        check_size(name, tensor.shape, dtype.itemsize)
        return tensor.detach().to_dense().to(dtype).contiguous().numpy(force=True).copy()

    return Stored(tuple(tensor.shape), torch.empty(0, dtype=dtype).numpy().dtype, load)
