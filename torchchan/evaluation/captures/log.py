"""What is kept of each MIB or packet: all of it on disk, and an even sample for the figures."""

import csv
import shutil
from collections import defaultdict
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any, NamedTuple, Self

import numpy as np

from torchchan.reporting.results import replacing
from torchchan.standards.estimates import Decoded

_CELLS_EACH = 240


class Outcome(NamedTuple):
    """One MIB or packet, as recorded.

    Attributes:
        time: Of its start, in seconds.
        chosen: Its decoding with the chosen estimator.
        textbook: That by the textbook receiver.
        constellation: Of its cells.
        channel: Its rows of ``estimate.npy``.
        details: Its further columns of ``crc.csv``, the offsets among them.
    """

    time: float
    chosen: Decoded
    textbook: Decoded
    constellation: str
    channel: np.ndarray
    details: dict[str, Any]


class Thinned(list[Any]):
    """Keeps every item, then every second, and so on, so that it never holds over ``most``."""

    def __init__(self, most: int) -> None:
        self._most, self._step, self._offered = most, 1, 0

    def offer(self, item: Any) -> None:
        if self._offered % self._step == 0:
            self.append(item)
        self._offered += 1
        if len(self) > self._most:
            del self[1::2]
            self._step *= 2


class CaptureLog:
    """Takes outcomes in flat memory. Until ``save``, they lie in nameless files in ``folder``.

    Attributes:
        total: How many it has taken.
        passed: The good CRCs of the chosen estimator and of the textbook receiver.
        channels: A sample of times, each with a channel ``[..., subcarriers]``.
        details: A sample of the outcomes' details.
        cells: For each constellation, a sample of both receivers' equalised cells ``[2, cells]``.
    """

    def __init__(self, folder: Path) -> None:
        self.total, self.passed = 0, np.zeros(2, int)
        self.channels, self.details = Thinned(256), Thinned(4096)
        self.cells: dict[str, Thinned] = defaultdict(lambda: Thinned(64))
        self._folder, self._rows, self._shape = folder, 0, ()

    def __enter__(self) -> Self:
        self._folder.mkdir(parents=True, exist_ok=True)
        self._estimates = TemporaryFile(dir=self._folder)
        self._table = TemporaryFile("w+", encoding="utf-8", newline="", dir=self._folder)
        return self

    def __exit__(self, *_: object) -> None:
        self._estimates.close()
        self._table.close()

    def add(self, outcome: Outcome) -> None:
        passed = [int(outcome.chosen.ok), int(outcome.textbook.ok)]
        line = {"time": round(outcome.time, 9), "crc_ok": passed[0], "textbook_crc_ok": passed[1]}
        line |= outcome.details
        csv.writer(self._table).writerows([line.values()] if self.total else [line, line.values()])
        self._estimates.write(outcome.channel.astype(np.complex64).tobytes())
        self.total, self.passed = self.total + 1, self.passed + passed
        self._rows, self._shape = self._rows + len(outcome.channel), outcome.channel.shape[1:]
        self.channels.offer((outcome.time, outcome.channel[0].copy()))
        self.details.offer(outcome.details)
        cells = np.stack([outcome.chosen.symbols, outcome.textbook.symbols])
        # The first few of a kind are kept whole, so that a single packet makes a full picture.
        most = _CELLS_EACH * (16 if len(self.cells[outcome.constellation]) < 2 else 1)
        picked = np.linspace(0, cells.shape[1] - 1, min(most, cells.shape[1])).astype(int)
        self.cells[outcome.constellation].offer(cells[:, picked])

    def save(self) -> None:
        """Write ``estimate.npy`` and ``crc.csv``."""
        header = {"descr": np.dtype(np.complex64).str, "fortran_order": False}
        self._estimates.seek(0)
        with replacing(self._folder / "estimate.npy") as path, path.open("wb") as array:
            shape = (self._rows, *self._shape)
            np.lib.format.write_array_header_1_0(array, header | {"shape": shape})
            shutil.copyfileobj(self._estimates, array)
        self._table.seek(0)
        with (
            replacing(self._folder / "crc.csv") as path,
            path.open("w", encoding="utf-8", newline="") as table,
        ):
            shutil.copyfileobj(self._table, table)
