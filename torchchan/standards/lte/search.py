"""Cell search: the PSS proposes, the SSS names, and the reference signals confirm."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import fft

from torchchan.checks import whole
from torchchan.standards.baseband import Baseband, Excerpt, Source, moving_sum, power, ratio
from torchchan.standards.lte.frame import (
    CELL_IDS,
    FRAME,
    NARROW_FFT,
    NARROW_RATE,
    PSS_SYMBOL,
    SSS_SYMBOL,
    SYMBOL_TIMES,
    SYNC_TONES,
    Cell,
    pss,
    sss,
)
from torchchan.standards.lte.frames import cut_frames
from torchchan.standards.lte.reference import ADVANCE, References, fitted_timing

SPAN = 8 * FRAME
"""The seconds that one search looks at."""
_MOST_SEARCHES = 5
_CARRIER_REACH, _CARRIER_STEP = 150e3, 5e3
_CLOCK_REACH = 130.0
_FINE_CARRIERS = np.arange(-5e3, 5001, 200)
# A Zadoff–Chu sequence also matches at whole subcarriers from its own, at other times.
_PEAKS_WITH_GHOSTS, _PEAKS = 12, 4
_NAMES_PER_PEAK = 2
# Noise gives each SSS a score of 1 on average, and the best of all about 7.
_LEAST_SSS_SCORE = 10.0
# A frame counts as whole if it lacks no more than this, which its prefixes absorb.
_SLACK = 4 / NARROW_RATE


class _Peak(NamedTuple):
    """A PSS that repeats every half frame: its ``time`` is that of the one in the middle."""

    height: float
    sector: int
    time: float
    carrier: float
    clock: float


def find_cells(
    samples: Source, sample_rate: float | None = None, cell_id: int | None = None
) -> list[Cell]:
    """The LTE cells in a capture, the strongest first.

    It searches the first 80 ms, and up to four later stretches if those hold no cell.

    Args:
        samples: Complex ``[samples]``, or a file from ``torchchan.recordings.open_samples``.
        sample_rate: In hertz, at least 1.92 MS/s. A file may know its own.
        cell_id: Search on until this cell is among those found.

    Raises:
        ValueError: There is no cell, or not the one asked for.
    """
    baseband = Baseband(samples, sample_rate)
    baseband.require_rate(NARROW_RATE, "LTE")
    if cell_id is not None:
        whole("cell_id", cell_id, 0, CELL_IDS - 1)
    if baseband.duration < FRAME - _SLACK:
        raise ValueError(f"it lasts {1e3 * baseband.duration:.3g} ms, and an LTE frame takes 10 ms")
    carriers = np.arange(-_CARRIER_REACH, _CARRIER_REACH + 1, _CARRIER_STEP)
    searches = min(math.ceil(baseband.duration / SPAN), _MOST_SEARCHES)
    cells: dict[int, Cell] = {}
    for begin in np.linspace(0, max(baseband.duration - SPAN, 0), searches):
        end = min(begin + SPAN, baseband.duration)
        for cell in _search(baseband, begin, end, carriers, cell_id):
            cells.setdefault(cell.cell_id, _described(baseband, cell, begin, end))
        if cells and (cell_id is None or cell_id in cells):
            return sorted(cells.values(), key=lambda cell: -cell.power)
    if cells:
        raise ValueError(f"cell {cell_id} was not found, only {', '.join(map(str, cells))}")
    raise ValueError(
        "no LTE cell was found. Looked for the PSS, SSS and reference signals of an FDD or TDD "
        f"downlink with the normal prefix, within {_CARRIER_REACH / 1e3:g} kHz of the centre, at "
        f"{baseband.rate / 1e6:.6g} MS/s. Check the sample rate, the datatype and link="
    )


def find_again(excerpt: Excerpt, cell: Cell, begin: float, end: float) -> Cell | None:
    """A known cell whose timing was lost, as when the recorder dropped samples."""
    carriers, clocks = np.array([cell.carrier_offset]), np.array([cell.clock_offset])
    for peak in _pss_peaks(excerpt, begin, end, carriers, clocks, _PEAKS):
        for named in _named(excerpt, peak, begin, end, cell.cell_id):
            if named.cell_id == cell.cell_id and (found := _confirmed(excerpt, named, begin, end)):
                # Its clock is known from a longer time than this stretch.
                middle = ((begin + end) / 2 - found.start) * (1 - cell.stretch / found.stretch)
                return replace(
                    cell, start=found.start + middle, carrier_offset=found.carrier_offset
                )
    return None


def whole_frames(cell: Cell, begin: float, end: float) -> tuple[Cell, int]:
    """The cell with its first frame from ``begin`` on as ``start``, and how many fit by ``end``."""
    length = FRAME * cell.stretch
    start = cell.start + math.ceil((begin - _SLACK - cell.start) / length) * length
    return replace(cell, start=start), max(math.floor((end + _SLACK - start) / length), 0)


def _search(
    baseband: Baseband, begin: float, end: float, carriers: np.ndarray, wanted: int | None
) -> list[Cell]:
    """The cells from ``begin`` to ``end``, with their timing."""
    excerpt = baseband.excerpt(begin, end, NARROW_RATE)
    # Neighbouring clocks part by two samples from one end to the other.
    steps = math.ceil(1e-6 * _CLOCK_REACH * (end - begin) * NARROW_RATE / 2)
    clocks = np.linspace(-_CLOCK_REACH, _CLOCK_REACH, 2 * steps + 1)

    def cells_at(peaks: list[_Peak]) -> Iterator[Cell]:
        for peak in peaks:
            for cell in _named(excerpt, peak, begin, end, wanted):
                if cell.cell_id not in found and (sure := _confirmed(excerpt, cell, begin, end)):
                    yield sure

    found: dict[int, Cell] = {}
    peaks = _pss_peaks(excerpt, begin, end, carriers, clocks, _PEAKS_WITH_GHOSTS)
    if (first := next(cells_at(peaks), None)) is None:
        return []
    # The offsets are the receiver's, so the other cells have them too.
    found[first.cell_id] = first
    carriers, clocks = np.array([first.carrier_offset]), np.array([first.clock_offset])
    for cell in cells_at(_pss_peaks(excerpt, begin, end, carriers, clocks, _PEAKS)):
        found[cell.cell_id] = cell
    return list(found.values())


def _pss_peaks(
    excerpt: Excerpt, begin: float, end: float, carriers: np.ndarray, clocks: np.ndarray, count: int
) -> list[_Peak]:
    """The ``count`` best matches of each PSS, summed in power over the half frames."""
    size, period = fft.next_fast_len(len(excerpt.samples)), round(NARROW_RATE * FRAME / 2)
    spectrum = fft.fft(excerpt.samples, size)
    bins = np.rint((carriers - excerpt.centre) * size / excerpt.rate).astype(int)
    # Each match is relative to the power around it, or a phone's uplink nearby would drown it.
    band = np.abs(fft.fftfreq(size, 1 / size) - bins.mean()) < size / 4 + np.ptp(bins) / 2
    energy = moving_sum(np.pad(power(fft.ifft(spectrum * band)), (0, NARROW_FFT - 1)), NARROW_FFT)
    scale = ratio(1.0, energy + 1e-3 * energy.mean()).astype(np.float32)

    halves = np.arange(max(round((end - begin) / (FRAME / 2)), 1)) * FRAME / 2
    middle = halves[len(halves) // 2]
    starts = begin + middle + (halves - middle) * (1 + 1e-6 * clocks[:, None])
    firsts = np.rint((starts - excerpt.begin) * excerpt.rate).astype(int)
    peaks = []
    for sector in range(3):
        symbol = np.zeros(NARROW_FFT, np.complex64)
        symbol[SYNC_TONES] = pss(sector)
        matched = fft.fft(fft.ifft(symbol), size).conj()
        height, best = np.zeros((2, len(carriers), period), np.float32)
        for row, shift in enumerate(bins):
            match = np.pad(
                power(fft.ifft(np.roll(spectrum, -shift) * matched)) * scale, (0, period)
            )
            for clock, places in zip(clocks, firsts, strict=True):
                folded = sum(match[first : first + period] for first in places)
                best[row, folded > height[row]] = clock
                height[row] = np.maximum(height[row], folded)
        for _ in range(count):
            row, place = divmod(int(height.argmax()), period)
            time = excerpt.begin + (firsts[0, len(halves) // 2] + place) / excerpt.rate
            offsets = float(carriers[row]), float(best[row, place])
            peaks.append(_Peak(float(height[row, place]), sector, time, *offsets))
            height[max(row - 2, 0) : row + 3, np.arange(place - 8, place + 9) % period] = 0
    return sorted(peaks, reverse=True)


def _named(
    excerpt: Excerpt, peak: _Peak, begin: float, end: float, wanted: int | None
) -> list[Cell]:
    """The cells whose SSS comes before this PSS, the likeliest first."""
    stretch = 1 + 1e-6 * peak.clock
    halves = np.arange(*(math.ceil((t - peak.time) / (FRAME / 2)) for t in (begin, end)))

    def symbols(lead: float) -> np.ndarray:
        times = peak.time + (halves * FRAME / 2 - lead) * stretch
        return excerpt.cells(times, NARROW_FFT, SYNC_TONES, ADVANCE, peak.carrier)

    # The PSS gives the channel, once it is smoothed to the delays that a prefix allows.
    smoother = np.sinc((SYNC_TONES[:, None] - SYNC_TONES) * 12 / NARROW_FFT)
    channel = (symbols(0) * pss(peak.sector).conj()) @ smoother
    scored = []
    for duplex, row in PSS_SYMBOL.items():
        seen = symbols(SYMBOL_TIMES[row] - SYMBOL_TIMES[SSS_SYMBOL[duplex]]) * channel.conj()
        seen = ratio(seen, np.sqrt(power(seen).sum(-1, keepdims=True)))
        folded = np.stack([seen[halves % 2 == half].sum(0) for half in (0, 1)])
        for late in (0, 1):  # Whether the peak is the second PSS of its frame.
            match = sss(peak.sector).reshape(-1, folded.size) @ np.roll(folded, late, 0).ravel()
            scores = ratio(power(match), power(folded).sum())
            start = peak.time - (SYMBOL_TIMES[row] + late * FRAME / 2) * stretch
            timing = {"start": start, "carrier_offset": peak.carrier, "clock_offset": peak.clock}
            for group, score in enumerate(scores.tolist()):
                if score > _LEAST_SSS_SCORE or 3 * group + peak.sector == wanted:
                    scored.append((score, replace(Cell(3 * group + peak.sector, duplex), **timing)))
    ranked = [cell for _, cell in sorted(scored, key=lambda pair: -pair[0])]
    # The cell that was asked for goes before the reference signals however weak its SSS is.
    return ranked[:_NAMES_PER_PEAK] + [cell for cell in ranked if cell.cell_id == wanted][:1]


def _confirmed(excerpt: Excerpt, cell: Cell, begin: float, end: float) -> Cell | None:
    """The cell with its offsets refined, if its reference signals are there."""
    references = References(excerpt, cell, begin, end)
    if not references.are_present(carriers=_FINE_CARRIERS):
        return None
    cell = replace(cell, carrier_offset=references.coarse_carrier(_FINE_CARRIERS))
    for _ in range(2):
        references = References(excerpt, cell, begin, end)
        cell = replace(cell, carrier_offset=references.carrier())
        cell = fitted_timing(cell, references.arrivals())
    return cell


def _described(baseband: Baseband, cell: Cell, begin: float, end: float) -> Cell:
    """The cell with its ports, its bandwidth, its TDD configuration and its power."""
    excerpt, (cell, count) = (
        baseband.excerpt(begin, end, NARROW_RATE),
        whole_frames(cell, begin, end),
    )
    votes: Counter[tuple[int, int]] = Counter()
    if count:
        frames = cut_frames(baseband, replace(cell, ports=4), count, 6)
        for ports in (1, 2, 4):
            mibs = replace(frames, known=frames.known[:ports]).master_information()
            votes.update((ports, mib.resource_blocks) for mib, _ in mibs if mib)
    if votes:
        ports, resource_blocks = votes.most_common(1)[0][0]
        cell = replace(cell, ports=ports, resource_blocks=resource_blocks)
    else:
        present = References(excerpt, cell, begin, end).are_present
        cell = replace(cell, ports=4 if present(2) or present(3) else 2 if present(1) else 1)
    if cell.duplex == "TDD":
        cell = References(excerpt, cell, begin, end, uplink_too=True).tdd_pattern()
    return replace(cell, power=References(excerpt, cell, begin, end).power())
