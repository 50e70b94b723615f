"""Raw IQ samples, from SigMF or a headerless file, read piece by piece."""

import os
import re
import weakref
from bisect import bisect_right
from collections.abc import Sequence
from pathlib import Path
from typing import IO

import numpy as np

from torchchan.checks import number
from torchchan.recordings import sigmf
from torchchan.recordings.contents import opening, quote
from torchchan.recordings.sigmf import Run

DATATYPE = re.compile(r"([cr])(f32|f64|[iu](?:8|16|32))(?:_([lb])e)?")
DATATYPES = "cf32_le (GNU Radio), ci16_le (USRP), ci8 (HackRF) or cu8 (RTL-SDR)"
CHANNEL_LIMIT = 1024
LONGEST_GAPS = 2**28


class Samples:
    """A capture on disk. Indices count time, so samples lost between its stretches count too.

    Attributes:
        format: ``"SigMF"`` or ``"raw IQ"``.
        sample_rate: In hertz, or ``None`` if neither the file nor the caller gives it.
        frequency: The centre frequency in hertz, or ``None``.
        channels: How many receive channels are interleaved.
        stretches: The ranges of indices that were recorded without a break.
    """

    def __init__(
        self,
        format: str,
        file: IO[bytes],
        part: np.dtype,
        runs: Sequence[Run],
        sample_rate: float | None,
        frequency: float | None = None,
        channels: int = 1,
    ) -> None:
        self.format, self.sample_rate, self.frequency = format, sample_rate, frequency
        self.channels = channels
        self._file, self._part, self._runs = file, part, runs
        weakref.finalize(self, file.close)
        if not runs:
            raise ValueError("it holds no samples")
        self.stretches: list[range] = []
        for run in runs:
            joins = self.stretches and self.stretches[-1].stop == run.start
            start = self.stretches.pop().start if joins else run.start
            self.stretches.append(range(start, run.start + run.length))
        held = sum(run.length for run in runs)
        if (lost := self.stretches[-1].stop - held) > max(LONGEST_GAPS, held):
            raise ValueError(
                f"its captures hold {held:,} samples and lie {lost:,} apart; save each apart"
            )

    def __len__(self) -> int:
        return self.stretches[-1].stop

    def read(self, start: int, count: int, channel: int = 0) -> np.ndarray:
        """Return complex64 ``[count]`` from index ``start``, with an integer's full scale as 1.

        A sample is 0 if it lies outside the capture, was lost, or is not finite.
        """
        if not 0 <= channel < self.channels:
            raise ValueError(f"channel must be from 0 to {self.channels - 1}, got {channel}")
        parts = np.zeros((count, 2), np.float32)
        width = 2 * self._part.itemsize * self.channels
        earliest = max(bisect_right(self._runs, start, key=lambda run: run.start) - 1, 0)
        latest = bisect_right(self._runs, start + count, key=lambda run: run.start)
        for run in self._runs[earliest:latest]:
            first, stop = max(start, run.start), min(start + count, run.start + run.length)
            if first < stop:
                self._file.seek(run.byte + (first - run.start) * width)
                stored = np.frombuffer(self._file.read((stop - first) * width), self._part)
                stored = stored.reshape(stop - first, self.channels, 2)[:, channel]
                parts[first - start : stop - start] = _scaled(stored)
        return parts.view(np.complex64)[:, 0]


def open_samples(
    path: str | os.PathLike[str], datatype: str | None = None, sample_rate: float | None = None
) -> Samples:
    """Open a capture without loading it.

    Args:
        path: A SigMF recording (``.sigmf-meta``, ``.sigmf-data``, or ``.sigmf`` with or without
            ``.gz``, ``.xz`` or ``.zip``), or a file of nothing but samples.
        datatype: One of SigMF's names, such as ``"cu8"``, ``"ci16_le"`` or ``"cf32_le"``. A
            headerless file needs it. It outranks the metadata.
        sample_rate: In hertz. It outranks the metadata.

    Raises:
        ValueError: The file is absent or damaged, or its datatype is not known.
    """
    with opening(path, size_limit=None) as file:
        return samples_of(file, datatype, sample_rate)


def samples_of(path: Path, datatype: str | None, sample_rate: float | None) -> Samples:
    """``open_samples`` for a caller that puts the file's name before the errors itself."""
    if sample_rate is not None:
        sample_rate = number("sample_rate", sample_rate, 1e-6)
    if not sigmf.recognises(path):
        if datatype is None:
            raise ValueError(
                f"a file without SigMF's metadata needs datatype=, such as {DATATYPES}"
            )
        part = part_type(datatype)
        # A recorder that is stopped may leave a part of its last sample.
        count = path.stat().st_size // (2 * part.itemsize)
        runs = [Run(0, count, 0)] if count else []
        return Samples("raw IQ", path.open("rb"), part, runs, sample_rate)
    dataset = sigmf.open_dataset(path)
    try:
        part = part_type(datatype or dataset.fields.get("core:datatype"))
        rate, channels = sample_rate or dataset.sample_rate, dataset.channels
        if channels > CHANNEL_LIMIT or (rate or 0) < 0:
            raise ValueError(f"damaged: it claims {channels:,} channels at {rate} Hz")
        runs = dataset.runs(2 * part.itemsize * channels, rate)
        dataset.check_hash()
        return Samples("SigMF", dataset.file, part, runs, rate, dataset.frequency, channels)
    except BaseException:
        dataset.file.close()
        raise


def part_type(datatype: object) -> np.dtype:
    """The type of a sample's real or imaginary part. Without a byte order it is little-endian."""
    if not (match := DATATYPE.fullmatch(str(datatype).lower())):
        raise ValueError(
            f"the datatype {quote(str(datatype))} is not one of SigMF's, such as {DATATYPES}"
        )
    if match[1] == "r":
        raise ValueError("its samples are real, and only complex baseband is read")
    return np.dtype(f"{'>' if match[3] == 'b' else '<'}{match[2][0]}{int(match[2][1:]) // 8}")


def _scaled(stored: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        parts = stored.astype(np.float32)
    if stored.dtype.kind == "f":
        if not np.isfinite(parts).all():
            parts[~np.isfinite(parts).all(-1)] = 0
        return parts
    parts *= 2.0 ** (1 - 8 * stored.itemsize)
    return parts - 1 if stored.dtype.kind == "u" else parts
