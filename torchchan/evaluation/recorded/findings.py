"""What a tracker found in a recording: offsets of the oscillator, jumps and interference."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor

from torchchan.recordings import Recording
from torchchan.reporting.results import Row
from torchchan.trackers.interface import Estimate

STRETCHES = 300
# The floor is a low quantile of a symbol's cells, so that it holds with most of the band hit.
FLOOR_QUANTILE = 0.25
INTERFERED_DB = 6.0
INTERFERED_SHARE = 0.05
STORED_JUMPS = 100


@dataclass(frozen=True)
class Band:
    """Neighbouring tones with interference.

    Attributes:
        first: The lowest tone, numbered as in the figures.
        last: The highest.
        level: The noise over the floor in the cells that are hit, in dB.
        share: Of the symbols in which a tone is hit.
    """

    first: int
    last: int
    level: float
    share: float


class NoiseMap:
    """``Estimate.cell_noise``, pooled over the items and over stretches of symbols.

    Attributes:
        tones: The subcarriers' indices, ``[subcarriers]``.
        step: Symbols in a stretch.
        observed: The subcarriers on which anything was received, boolean ``[subcarriers]``.
    """

    def __init__(self, symbols: int, tones: Tensor, first: int) -> None:
        self.tones, self.first = tones, first
        self.step = -(-symbols // STRETCHES)
        self.observed = torch.zeros(len(tones), dtype=torch.bool)
        self._has_pilots = torch.zeros_like(self.observed)
        self._total = torch.zeros(-(-symbols // self.step), len(tones), dtype=torch.double)
        self._count = torch.zeros_like(self._total)
        self._cells, self._excess = self._total.new_zeros(2, len(tones))
        self._hits, self._hit_excess = self._total.new_zeros(2, len(tones))

    def add(self, span: slice, noise: Tensor, received: Tensor, known: Tensor) -> None:
        """Take in one chunk; all three grids are ``[..., symbols, subcarriers]``."""
        noise, received, known = (x.reshape(-1, *x.shape[-2:]) for x in (noise, received, known))
        symbols = torch.arange(span.start, span.stop)
        stated = noise.isfinite() & (noise > 0)
        noise = torch.where(stated, noise.double(), 0)
        self._total.index_add_(0, symbols // self.step, noise.sum(0))
        self._count.index_add_(0, symbols // self.step, stated.sum(0).double())

        seen = stated & received.isfinite() & (received != 0)
        self.observed |= seen.any(0).any(0)
        self._has_pilots |= (seen & (known != 0)).any(0).any(0)
        # Each symbol has its own floor, or a step of the AGC would pass for interference.
        rank = (FLOOR_QUANTILE * seen.sum(-1, keepdim=True)).long()
        excess = noise / torch.where(seen, noise, math.inf).sort().values.gather(-1, rank)
        counted = seen & (symbols >= self.first)[:, None]
        hit = counted & (excess >= 10 ** (INTERFERED_DB / 10))
        self._cells += counted.sum((0, 1))
        self._excess += (counted * excess).sum((0, 1))
        self._hits += hit.sum((0, 1))
        self._hit_excess += (hit * excess).sum((0, 1))

    def levels(self) -> Tensor:
        """The mean noise variance, NaN where none was stated, ``[stretches, subcarriers]``."""
        return self._total / self._count

    def excess(self) -> Tensor:
        """The mean ratio of the noise to its symbol's floor, ``[subcarriers]``."""
        return self._excess / self._cells

    def bands(self) -> list[Band]:
        """The interfered tones, in rising frequency."""
        interfered = self._hits / self._cells >= INTERFERED_SHARE
        # A tone without pilots may only seem clean, so it does not part two bands.
        number = (~interfered & self._has_pilots & (self._cells > 0)).cumsum(0)
        bands = []
        for band in number[interfered].unique():
            members = interfered & (number == band)
            first, last = self.tones[members][[0, -1]].tolist()
            cells, hits, excess = (
                x[members].sum().item() for x in (self._cells, self._hits, self._hit_excess)
            )
            bands.append(Band(first, last, 10 * math.log10(excess / hits), hits / cells))
        return bands


class Findings:
    """Gathers, chunk by chunk, those fields of ``Estimate`` that the tracker fills.

    Attributes:
        first: The first symbol that counts for offsets and interference. Jumps count from 0.
    """

    def __init__(self, recording: Recording, first: int) -> None:
        self.recording, self.first = recording, first
        self.symbols, subcarriers = recording.received.shape[-2:]
        tones = torch.tensor(recording.tones or range(subcarriers))
        self._noise = NoiseMap(self.symbols, tones, first)
        self._series: dict[str, Tensor] = {}

    def add(
        self, items: slice, span: slice, estimate: Estimate, received: Tensor, known: Tensor
    ) -> None:
        """Take in the ``estimate`` made from one chunk, ``[..., symbols, subcarriers]``."""
        for name in ("carrier_offset", "clock_offset", "jumped"):
            if (values := getattr(estimate, name)) is not None:
                if name not in self._series:
                    self._series[name] = values.new_zeros(self.recording.received.shape[:-1])
                self._series[name][items][..., span] = values
        if estimate.cell_noise is not None:
            self._noise.add(span, estimate.cell_noise, received, known)

    @property
    def noise(self) -> NoiseMap | None:
        """``None`` unless the tracker gave the noise of some received cell."""
        return self._noise if self._noise.observed.any() else None

    def offsets(self, name: str) -> Tensor:
        """Each item's median ``carrier_offset`` or ``clock_offset``, ``[items that have one]``."""
        if name not in self._series:
            return torch.empty(0)
        medians = self._series[name][..., self.first :].nanmedian(-1).values.flatten().double()
        return medians[medians.isfinite()]

    def jumps(self) -> list[int] | None:
        """The symbols at which any item jumped; ``None`` if the tracker does not say."""
        if "jumped" not in self._series:
            return None
        return self._series["jumped"].reshape(-1, self.symbols).any(0).nonzero()[:, 0].tolist()

    def row(self) -> Row:
        """The single figures, for the tracker's row of the results."""
        period, prefix = self.recording.symbol_period, self.recording.prefix_ratio
        carrier, clock = (
            each.quantile(0.5).item() if len(each := self.offsets(name)) else None
            for name in ("carrier_offset", "clock_offset")
        )
        jumps = self.jumps()
        return {
            "carrier_offset": carrier,
            "carrier_offset_hz": None if carrier is None or not period else carrier / period,
            "clock_offset": clock,
            "clock_ppm": None if clock is None or prefix is None else 1e6 * clock / (1 + prefix),
            "jumps": None if jumps is None else len(jumps),
        }

    def details(self) -> dict[str, Any]:
        """The lists, for the ``findings`` section of the results."""
        ranges = {
            f"{name}_range": [each.min(), each.max()] if len(each := self.offsets(name)) else None
            for name in ("carrier_offset", "clock_offset")
        }
        jumps = self.jumps()
        return ranges | {
            "jump_symbols": jumps and jumps[:STORED_JUMPS],
            "interference": self.noise and [asdict(band) for band in self.noise.bands()],
        }
