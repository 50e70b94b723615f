"""SigMF recordings: where their samples lie in the file, and when each was taken.

The fields follow the specification's schema (sigmf/SigMF, ``sigmf-schema.json``, v1.2). The
``sigmf`` package unpacks a compressed archive into memory and ignores gaps, so it is not used.
"""

import hashlib
import json
import math
import re
import shutil
import tarfile
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from fractions import Fraction
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from torchchan.recordings.contents import SIZE_LIMIT, quote

META, DATA = ".sigmf-meta", ".sigmf-data"
ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
META_LIMIT = 2**28
BLOCK = 2**20
TIMESTAMP = re.compile(r"(.{19})(?:[.,](\d{1,18})\d*)?(Z|[+-]\d\d:?\d\d)?", re.IGNORECASE)


class Run(NamedTuple):
    """``length`` samples that follow each other from ``byte`` in the file and ``start`` in time."""

    start: int
    length: int
    byte: int


@dataclass(frozen=True)
class SigMFDataset:
    """A recording's metadata, and its ``size`` bytes from ``first`` in an open file."""

    fields: dict[str, Any]
    captures: list[dict[str, Any]]
    annotations: list[dict[str, Any]]
    file: IO[bytes]
    first: int
    size: int

    @property
    def channels(self) -> int:
        return _whole(self.fields, "core:num_channels", 1, least=1)

    @property
    def sample_rate(self) -> float | None:
        return _real(self.fields, "core:sample_rate") or None

    @property
    def frequency(self) -> float | None:
        tunings = {_real(capture, "core:frequency") for capture in self.captures} - {None}
        if len(tunings) > 1:
            raise ValueError("its captures are tuned to different frequencies; save each apart")
        return next(iter(tunings), None)

    def check_hash(self) -> None:
        if not (promised := self.fields.get("core:sha512")):
            return
        digest = hashlib.sha512()
        self.file.seek(self.first)
        for start in range(0, self.size, BLOCK):
            digest.update(self.file.read(min(BLOCK, self.size - start)))
        if digest.hexdigest() != str(promised).lower():
            raise ValueError("damaged: its samples do not match the hash in its metadata")

    def runs(self, sample_bytes: int, sample_rate: float | None) -> list[Run]:
        """One run for each capture, placed in time with the samples lost before it."""
        captures = self.captures or [{}]
        starts = [_whole(capture, "core:sample_start") for capture in captures]
        headers = [_whole(capture, "core:header_bytes") for capture in captures]
        if starts != sorted(starts):
            raise ValueError("its captures are not in the order of their core:sample_start")
        # Indices count from core:offset, though some writers count from the file's start anyway.
        offset = _whole(self.fields, "core:offset")
        offset = offset if starts[0] >= offset or not self.captures else 0
        held = self.size - sum(headers) - _whole(self.fields, "core:trailing_bytes")
        count = max(held, 0) // sample_bytes
        ends = (
            _whole(mark, "core:sample_start") + _whole(mark, "core:sample_count") - offset
            for mark in [*captures, *self.annotations]
        )
        if (promised := max(ends)) > count:
            raise ValueError(f"cut short: its metadata promises {promised:,} samples of {count:,}")

        edges = [0, *(start - offset for start in starts[1:]), count]
        runs, lost, byte = [], 0, self.first
        for index, header in enumerate(headers):
            if index:
                lost += _lost(captures[index - 1], captures[index], sample_rate)
            length = edges[index + 1] - edges[index]
            runs.append(Run(edges[index] + lost, length, byte + header))
            byte += header + length * sample_bytes
        return [run for run in runs if run.length]


def recognises(path: Path) -> bool:
    return path.name.lower().endswith((META, DATA, *ARCHIVES))


def open_dataset(path: Path) -> SigMFDataset:
    """Open a pair of files, by either's name, or an archive. The caller closes ``file``."""
    if path.name.lower().endswith(ARCHIVES):
        return _open_archive(path)
    meta = path if path.suffix.lower() == META else path.with_suffix(META)
    if not meta.is_file():
        raise ValueError(f"its metadata, {meta.name}, is not beside it")
    with meta.open("rb") as file:
        metadata = _parse(file)
    data = path.with_name(_data_name(metadata[0], meta.name))
    if not data.is_file():
        raise ValueError(f"its samples, {quote(data.name, 255)}, are not beside it")
    return SigMFDataset(*metadata, data.open("rb"), 0, data.stat().st_size)


class _Member(NamedTuple):
    size: int
    open: Callable[[], Any]
    first: int | None  # Its place in the archive, unless it is compressed.


def _open_archive(path: Path) -> SigMFDataset:
    with _members(path) as members:
        # macOS adds a "._" twin of each file.
        metas = [name for name in members if name.suffix == META and name.name[:2] != "._"]
        if len(metas) != 1:
            raise ValueError(
                f"it holds {len(metas)} {META} files, and one is needed; unpack it and name one"
            )
        with members[metas[0]].open() as file:
            metadata = _parse(file)
        name = metas[0].with_name(_data_name(metadata[0], metas[0].name))
        if (data := members.get(name)) is None:
            raise ValueError(f"its samples, {quote(name.name, 255)}, are not in it")
        if data.first is not None:
            return SigMFDataset(*metadata, path.open("rb"), data.first, data.size)
        unpacked = tempfile.TemporaryFile()  # noqa: SIM115
        try:
            with data.open() as file:
                shutil.copyfileobj(file, unpacked, BLOCK)
        except BaseException:
            unpacked.close()
            raise
        return SigMFDataset(*metadata, unpacked, 0, unpacked.tell())


@contextmanager
def _members(path: Path) -> Iterator[dict[PurePosixPath, _Member]]:
    with path.open("rb") as file:
        head = file.read(262)
    members, unpacked = {}, 0
    if head.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as zipped:
            _check_unpacked(sum(entry.file_size for entry in zipped.infolist()))
            yield {
                PurePosixPath(e.filename): _Member(e.file_size, partial(zipped.open, e), None)
                for e in zipped.infolist()
            }
        return
    with tarfile.open(path) as tar:
        for member in tar:
            first = member.offset_data if head[257:] == b"ustar" and not member.issparse() else None
            unpacked += member.size if first is None else 0
            _check_unpacked(unpacked)
            if member.isfile():
                opener = partial(tar.extractfile, member)
                members[PurePosixPath(member.name)] = _Member(member.size, opener, first)
        yield members


def _check_unpacked(size: int) -> None:
    if size > SIZE_LIMIT:
        raise ValueError(
            f"it unpacks to more than the size limit of {SIZE_LIMIT // 2**30} GiB; unpack it first"
        )


def _parse(file: IO[bytes]) -> tuple[dict[str, Any], list[dict[str, Any]], list[dict[str, Any]]]:
    """The global fields, the captures and the annotations."""
    try:
        tree = json.loads(b"".join(_blocks(file)))
    except (json.JSONDecodeError, UnicodeDecodeError) as error:
        raise ValueError(f"its metadata is not JSON ({error})") from None
    if not isinstance(tree, dict) or not isinstance(tree.get("global"), dict):
        raise ValueError('its metadata lacks the "global" object')
    captures, annotations = tree.get("captures") or [], tree.get("annotations") or []
    for marks in (captures, annotations):
        if not isinstance(marks, list) or not all(isinstance(mark, dict) for mark in marks):
            raise ValueError("its captures and annotations must be lists of objects")
    return tree["global"], captures, annotations


def _blocks(file: IO[bytes]) -> Iterator[bytes]:
    while block := file.read(BLOCK):
        if file.tell() > META_LIMIT:
            raise ValueError(f"its metadata is past the limit of {META_LIMIT // 2**20} MiB")
        yield block


def _data_name(fields: dict[str, Any], meta_name: str) -> str:
    name = fields.get("core:dataset") or meta_name[: -len(META)] + DATA
    if not isinstance(name, str) or re.search(r"[/\\]", name):
        raise ValueError(f"core:dataset must name a file in the same folder: {quote(str(name))}")
    return name


def _lost(earlier: dict[str, Any], later: dict[str, Any], sample_rate: float | None) -> int:
    """How many samples were lost between two captures, by their counts or else by their clock."""
    starts = [_whole(capture, "core:sample_start") for capture in (earlier, later)]
    step = starts[1] - starts[0]
    if "core:global_index" in later:
        before = _whole(earlier, "core:global_index", starts[0])
        if (lost := _whole(later, "core:global_index") - before - step) < 0:
            raise ValueError("its captures overlap, by their core:global_index; save each apart")
        return lost
    if not (sample_rate and earlier.get("core:datetime") and later.get("core:datetime")):
        return 0
    (began, tick), (resumed, other_tick) = _instant(earlier), _instant(later)
    gap = resumed - began - step / Fraction(sample_rate)
    # A difference below the stamps' last digit is their rounding.
    return round(gap * Fraction(sample_rate)) if gap >= min(tick, other_tick) else 0


def _instant(capture: dict[str, Any]) -> tuple[Fraction, Fraction]:
    """A capture's time and its resolution, in seconds. ``datetime`` would drop nanoseconds."""
    stamp = str(capture["core:datetime"])
    try:
        if not (match := TIMESTAMP.fullmatch(stamp)):
            raise ValueError
        second = datetime.fromisoformat((match[1] + (match[3] or "Z")).upper()).astimezone(UTC)
    except ValueError:
        raise ValueError(f"core:datetime is not an ISO 8601 time: {quote(stamp)}") from None
    tick = Fraction(1, 10 ** len(match[2] or ""))
    return int(second.timestamp()) + int(match[2] or 0) * tick, tick


def _real(fields: dict[str, Any], key: str) -> float | None:
    if (value := fields.get(key)) is None:
        return None
    try:
        if math.isfinite(number := float(value)):
            return number
    except (TypeError, ValueError, OverflowError):
        pass
    raise ValueError(f"{key} must be a number, got {quote(str(value))}")


def _whole(fields: dict[str, Any], key: str, default: int = 0, least: int = 0) -> int:
    if (value := _real(fields, key)) is None:
        return default
    if value < least or not value.is_integer():
        raise ValueError(f"{key} must be a whole number from {least}, got {value:g}")
    return fields[key] if isinstance(fields[key], int) else int(value)
