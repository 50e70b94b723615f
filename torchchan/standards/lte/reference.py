"""What the reference signals in a cell's middle 72 subcarriers show before any tracking."""

from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchchan.standards.baseband import Excerpt, power, ratio, turn
from torchchan.standards.lte.frame import (
    FRAME,
    NARROW_FFT,
    NARROW_RATE,
    SPACING,
    SYMBOL_TIMES,
    TDD_SUBFRAMES,
    Cell,
    grid_tones,
    reference_signals,
)

ADVANCE = 3.5
"""Samples at 1.92 MS/s by which the FFT window leads the paths' centre. Most echoes come late."""

SUBFRAME = FRAME / 10
_DELAYS = np.arange(-12, 12.1, 0.5)  # In those samples.
_ROWS = ([0, 4, 7, 11], [0, 4, 7, 11], [1, 8], [1, 8])  # Of each port, in a subframe.
_DECOYS = (1, 2, 3, 4)
_OVER_DECOYS = 2.2
# Signals on every third subcarrier look the same this much later, but for the symbols' overlap.
_ALIAS = 1 / (3 * SPACING)


class Sounding(NamedTuple):
    """One port's reference signals, correlated along the subcarriers.

    Attributes:
        taps: ``[subframes, symbols, delays]``.
        energy: Of each symbol's reference cells, ``[subframes, symbols]``.
        times: Of the symbols within a subframe, ``[symbols]``.
    """

    taps: np.ndarray
    energy: np.ndarray
    times: np.ndarray

    def profiles(self, carriers: np.ndarray | None = None) -> np.ndarray:
        """Power delay profiles ``[subframes, carriers, delays]`` under these further offsets.

        They are scaled so that noise gives 1.
        """
        carriers = np.zeros(1) if carriers is None else carriers
        coherent = turn(-carriers[:, None] * self.times) @ self.taps
        return ratio(power(coherent), self.energy.sum(1)[:, None, None])


class Arrivals(NamedTuple):
    """When the cell's subframes arrive; all ``[subframes]``.

    Attributes:
        sent: Their times on the cell's clock, from ``Cell.start``.
        seen: Their times in the capture.
        weight: How clearly each was seen.
    """

    sent: np.ndarray
    seen: np.ndarray
    weight: np.ndarray


class References:
    """The reference signals of those downlink subframes that lie from ``begin`` to ``end``."""

    def __init__(
        self, excerpt: Excerpt, cell: Cell, begin: float, end: float, uplink_too: bool = False
    ) -> None:
        first, stop = ((time - cell.start) / (SUBFRAME * cell.stretch) for time in (begin, end))
        numbers = np.arange(round(first + 0.4), round(stop - 0.4))
        whole = cell.downlink[13::14]
        self.subframes = numbers[whole[numbers % 10] | uplink_too]
        self.cell, self._excerpt = cell, excerpt
        self._cells: dict[int, np.ndarray] = {}

    def sounding(self, port: int = 0, decoy: int = 0) -> Sounding:
        """Correlate with the port's signals, or with those sent ``decoy`` subframes later."""
        rows, tones, cell = np.array(_ROWS[port]), grid_tones(6), self.cell
        if port // 2 not in self._cells:
            times = cell.times(14 * self.subframes[:, None] + rows)
            self._cells[port // 2] = self._excerpt.cells(
                times, NARROW_FFT, tones, ADVANCE, cell.carrier_offset
            )
        known = reference_signals(cell.cell_id, 6)[port].reshape(10, 14, -1)[:, rows]
        pilots = self._cells[port // 2] * known[(self.subframes + decoy) % 10].conj()
        taps = pilots @ turn(tones[:, None] * _DELAYS / NARROW_FFT)
        return Sounding(taps, power(pilots).sum(-1), SYMBOL_TIMES[rows])

    def are_present(self, port: int = 0, carriers: np.ndarray | None = None) -> bool:
        """Whether the port's signals match far better than wrong ones.

        A neighbour's signals repeat in every frame, so averaging does not thin them as it does
        noise. Wrong sequences meet the same interference, and show how high chance can reach.
        """
        if not len(self.subframes):
            return False
        right, *wrong = (
            self.sounding(port, decoy).profiles(carriers).sum(0).max() for decoy in (0, *_DECOYS)
        )
        floor = np.count_nonzero(self.sounding(port).energy.sum(1))
        return bool(right - floor > _OVER_DECOYS * max(np.mean(wrong) - floor, floor**0.5))

    def while_in_step(self) -> "References":
        """Only the subframes before the cell vanishes or jumps, as when samples were dropped."""
        if not len(self.subframes):
            return self
        own, *aliases = (
            self._part(len(self.subframes), shift)._profiles().max(-1)
            for shift in (0, -_ALIAS, _ALIAS)
        )
        clear = np.quantile(own, 0.9)
        lead = np.cumsum(np.append(0, own - np.maximum(np.maximum(*aliases), clear / 4)))
        return self._part(int(lead.argmax())) if lead.max() - lead[-1] > 0.4 * clear else self

    def coarse_carrier(self, carriers: np.ndarray) -> float:
        """The carrier offset in hertz, from among the cell's own plus ``carriers``."""
        match = self.sounding().profiles(carriers).sum(0).max(-1)
        return self.cell.carrier_offset + float(carriers[match.argmax()])

    def carrier(self) -> float:
        """The carrier offset, from the turn between a subframe's slots. It reaches ±1 kHz."""
        product = 0j
        for sounding in self._soundings():
            slots = sounding.taps.reshape(len(self.subframes), 2, 2, -1).sum(2)
            turns = ratio(slots[:, 1] * slots[:, 0].conj(), sounding.energy.sum(1)[:, None])
            product += turns.sum(0) @ _excess(sounding.profiles().mean(0)[0])
        return self.cell.carrier_offset + float(np.angle(product)) / (np.pi * SUBFRAME)

    def arrivals(self) -> Arrivals:
        """The centre of each subframe's paths."""
        # Squares keep the noise of the many empty delays from pulling the centre.
        paths = _excess(self._profiles()) ** 2
        delays = ratio(paths @ _DELAYS, paths.sum(-1)) / NARROW_RATE
        sent = (self.subframes + 0.5) * SUBFRAME
        return Arrivals(sent, self.cell.start + sent * self.cell.stretch + delays, paths.max(-1))

    def power(self) -> float:
        """As ``Cell.power``. Noise and interference do not count."""
        total = 0.0
        for port in range(self.cell.ports):
            taps = self.sounding(port).taps
            profile = power(taps.mean(1) / 12).mean(0)
            # The floor is what the delays beyond the prefix hold.
            inside = np.abs(_DELAYS) < 8
            total += (profile[inside] - profile[~inside].mean()).sum()
        resolutions = (_DELAYS[1] - _DELAYS[0]) * 72 / NARROW_FFT
        return float(10 * np.log10(max(total * resolutions, 1e-300)))

    def tdd_pattern(self) -> Cell:
        """The cell with the TDD configuration that fits best. It needs ``uplink_too``.

        SIB1 would tell it, but that is sent like traffic. So each symbol is searched for the
        reference signals, along the paths that subframes 0 and 5 show.
        """
        numbers, match = self.subframes % 10, np.zeros((10, 4))
        for sounding in self._soundings():
            paths = _excess(sounding.profiles()[numbers % 5 == 0].mean(0)[0])
            shown = ratio(power(sounding.taps) @ paths, sounding.energy) - paths.sum()
            np.add.at(match, numbers, shown / np.bincount(numbers)[numbers, None])
        # Traffic of other cells can make a downlink symbol less clear than those two subframes.
        votes = (match - 0.4 * match[::5].mean()).ravel()
        options = [
            replace(self.cell, tdd_configuration=configuration, dwpts=dwpts)
            for configuration in range(len(TDD_SUBFRAMES))
            for dwpts in (3, 6, 9, 12)
        ]
        return max(options, key=lambda x: votes @ x.downlink.reshape(10, 14)[:, _ROWS[0]].ravel())

    def _part(self, count: int, shift: float = 0.0) -> "References":
        """The first ``count`` subframes, taken ``shift`` seconds later."""
        part = copy(self)
        part.cell = replace(self.cell, start=self.cell.start + shift)
        part.subframes, part._cells = self.subframes[:count], {}
        return part

    def _profiles(self) -> np.ndarray:
        """Of each subframe, ``[subframes, delays]``."""
        return np.sum([sounding.profiles()[:, 0] for sounding in self._soundings()], 0)

    def _soundings(self) -> list[Sounding]:
        return [self.sounding(port) for port in range(min(self.cell.ports, 2))]


def fitted_timing(cell: Cell, arrivals: Arrivals) -> Cell:
    """The cell with the start and the clock offset of a line through the ``arrivals``."""
    sent, seen, weight = arrivals
    if not weight.any():
        return cell
    late, middle = seen - cell.start - sent * cell.stretch, np.average(sent, weights=weight)
    # The added term keeps the old clock where the arrivals span too short a time to tell it.
    spread = np.average((sent - middle) ** 2, weights=weight) + SUBFRAME**2
    slope = np.average((sent - middle) * late, weights=weight) / spread
    start = cell.start + np.average(late, weights=weight) - slope * middle
    return replace(cell, start=float(start), clock_offset=float(cell.clock_offset + 1e6 * slope))


def _excess(profiles: np.ndarray) -> np.ndarray:
    """What stands above the floor of ``[..., delays]``; paths fill under half of the delays."""
    return np.maximum(profiles - np.median(profiles, -1, keepdims=True), 0)
