"""Finds the symbols of a known link in raw IQ samples."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchchan.ofdm import Link
from torchchan.ofdm.grid import ResourceGrid
from torchchan.ofdm.modem import Modem
from torchchan.recordings.contents import Contents, check_size
from torchchan.recordings.samples import Samples

SCRAMBLER_PERIOD = 127  # The symbols after which a grid's pilot values repeat.
SEARCHED_SYMBOLS = 256
EDGE_SYMBOLS = 8
BLOCK_SAMPLES = 2**20


class LinkBurst(NamedTuple):
    """The link's symbols within one unbroken stretch of a capture.

    Attributes:
        samples: The stretch, ``[channels, samples]``.
        origin: Its first sample's index in the capture.
        start: Where in the stretch the first symbol starts.
        symbols: How many there are.
        number: The first one's number in the link's pilot sequence.
        window: How long after a symbol's start its FFT window begins.
        offset: The carrier frequency offset (CFO) in subcarriers.
    """

    samples: Tensor
    origin: int
    start: int
    symbols: int
    number: int
    window: int
    offset: float


def read(capture: Samples, link: Link | None) -> Contents:
    if link is None:
        raise ValueError("raw IQ needs link=, the torchchan.ofdm.Link that sent it")
    modem, grid, rate = link.modem, link.grid, capture.sample_rate
    if grid.pilots.cover > 1:
        raise ValueError("raw IQ cannot be synchronised on pilots under a cover code")
    bursts = _bursts(capture, link)
    rows = _rows(bursts, modem.length, _pilot_period(grid))
    count = rows[-1] + bursts[-1].symbols
    check_size("the grid", (capture.channels, grid.streams, count, grid.subcarriers))
    cells = torch.full((capture.channels, count, grid.subcarriers), torch.nan, dtype=torch.cfloat)
    pilots = []
    for burst, row, following in zip(bursts, rows, [*rows[1:], count], strict=True):
        samples, origin, start, symbols, number, window, offset = burst
        # The CFO kept turning the phase during the samples before this stretch.
        turn = complex(np.exp(-2j * np.pi * offset * origin / grid.subcarriers))
        cells[:, row : row + symbols] = turn * _cells(
            samples, modem, start, symbols, window, offset
        )
        pilots.append(grid.layout(following - row, number)[0])

    received = cells[:, None].expand(-1, grid.streams, -1, -1).permute(2, 3, 0, 1).squeeze((2, 3))
    known = torch.cat(pilots, -2).expand(len(cells), -1, -1, -1).permute(2, 3, 0, 1).squeeze((2, 3))
    return Contents(
        capture.format,
        received.contiguous().numpy(),
        known.contiguous().numpy(),
        axes=["time", "subcarrier", "antenna", "antenna"][: received.ndim],
        tones=np.arange(grid.subcarriers) - grid.subcarriers // 2,
        used=grid.used.numpy(),
        symbol_period=modem.length / rate if rate else None,
        prefix_ratio=modem.prefix / modem.subcarriers,
        notes=_notes(capture, modem, bursts, count),
    )


def _notes(capture: Samples, modem: Modem, bursts: list[LinkBurst], count: int) -> list[str]:
    first, last, rate = bursts[0], bursts[-1], capture.sample_rate
    hertz = f" ({first.offset * rate / modem.subcarriers:+.1f} Hz)" if rate else ""
    notes = [
        f"Symbol {first.number} of the link starts at sample {first.origin + first.start:,} of "
        f"{len(capture):,}.",
        f"Took out a CFO of {first.offset:+.4f} subcarriers{hertz}.",
    ]
    if len(capture.stretches) > 1:
        notes.append(
            f"Gaps split the capture into {len(capture.stretches)} stretches, and the link was "
            f"found in {len(bursts)}. The {count - sum(burst.symbols for burst in bursts):,} "
            "symbols between them count as missing."
        )
    end = last.origin + last.start + last.symbols * modem.length
    if len(capture) - end > 2 * EDGE_SYMBOLS * modem.length:
        notes.append(
            f"The last {1 - end / len(capture):.0%} of the samples are left out: from sample "
            f"{end:,} on, the signal is gone or has another timing."
        )
    return notes


def _bursts(capture: Samples, link: Link) -> list[LinkBurst]:
    """Synchronise to each stretch apart, since a clock may give a gap's length only roughly."""
    check_size("the recording", (sum(map(len, capture.stretches)), capture.channels))
    bursts: list[LinkBurst] = []
    faults = []
    for stretch in sorted(capture.stretches, key=len, reverse=True):
        channels = [
            capture.read(stretch.start, len(stretch), channel)
            for channel in range(capture.channels)
        ]
        try:
            burst = _synchronise(torch.from_numpy(np.stack(channels)), stretch.start, link)
        except ValueError as fault:
            faults.append(fault)
        else:
            bursts.append(_in_step(burst, bursts[0], link.modem) if bursts else burst)
    if not bursts:
        raise faults[0]
    return sorted(bursts, key=lambda burst: burst.origin)


def _in_step(burst: LinkBurst, longest: LinkBurst, modem: Modem) -> LinkBurst:
    """Take the longest burst's timing and CFO where they agree, lest the channel jump."""
    distance = burst.origin + burst.start - longest.origin - longest.start
    late = (distance + modem.length // 2) % modem.length - modem.length // 2
    if abs(late) <= max(1, modem.prefix // 4):
        burst = burst._replace(start=burst.start - late, window=longest.window)
    is_near = abs(burst.offset - longest.offset) < 0.02
    return burst._replace(offset=longest.offset) if is_near else burst


def _rows(bursts: list[LinkBurst], length: int, period: int) -> list[int]:
    """Each burst's first row in the grid: by the clock, and then by the pilots' sequence."""
    rows = [0]
    for earlier, later in pairwise(bursts):
        step = round((later.origin + later.start - earlier.origin - earlier.start) / length)
        slip = (later.number - earlier.number - step + period // 2) % period - period // 2
        step += slip if step + slip >= earlier.symbols else 0
        rows.append(rows[-1] + max(step, earlier.symbols))
    return rows


def _synchronise(samples: Tensor, origin: int, link: Link) -> LinkBurst:
    modem, grid = link.modem, link.grid
    if modem.prefix < 2 or len(samples[0]) < 4 * modem.length:
        raise ValueError(
            f"finding the symbols takes a link.prefix of 2 or more and 4 symbols of "
            f"{modem.length} samples, but there are {len(samples[0]):,} samples"
        )
    start, window, offset = _timing(samples, modem)
    evidence = _prefix_evidence(samples, modem, start, offset)
    first, stop = _burst(evidence)

    searched = min(stop - first, SEARCHED_SYMBOLS)
    cells = _cells(samples, modem, start + first * modem.length, searched, window, offset)
    number, shift = _match_pilots(cells, grid)
    # The burst's edge is uncertain by a few symbols, and the pilots' count is not.
    early, burst = -number % _pilot_period(grid), evidence[first:stop]
    if number <= min(first, EDGE_SYMBOLS):
        first, number = first - number, 0
    elif 0 < early < len(burst) and (
        (early <= EDGE_SYMBOLS and first > 0) or burst[:early].mean() < burst[early:].mean() / 4
    ):
        first, number = first + early, 0
    start += first * modem.length
    return LinkBurst(samples, origin, start, stop - first, number, window, offset + shift)


def _symbols(samples: Tensor, start: int, count: int, length: int, width: int) -> Tensor:
    """``[channels, count, width]`` samples, every ``length`` from ``start``; 0 past the ends."""
    stop = start + (count - 1) * length + width
    part = samples[:, max(start, 0) : stop]
    return torch.nn.functional.pad(part, (max(-start, 0), max(stop - samples.shape[-1], 0))).unfold(
        -1, width, length
    )


def _blocks(count: int, length: int) -> list[range]:
    step = max(1, BLOCK_SAMPLES // length)
    return [range(first, min(first + step, count)) for first in range(0, count, step)]


def _timing(samples: Tensor, modem: Modem) -> tuple[int, int, float]:
    """Find the cyclic prefix, after van de Beek, Sandell and Börjesson.

    Returns:
        The sample where a symbol starts on the first path; how long after it the FFT window meets
        the least interference; and the carrier frequency offset (CFO) within ±0.5 subcarriers.
    """
    size, prefix, length = modem.subcarriers, modem.prefix, modem.length
    folds = []
    for block in _blocks(samples.shape[-1] // length, length):
        rows = _symbols(samples, block.start * length, len(block), length, length + size).to(
            torch.cdouble
        )
        folds.append((rows[..., size:] * rows[..., :length].conj()).sum((0, 1)))
    fold = torch.stack(folds).sum(0)
    # A receiver's DC offset correlates at every lag.
    fold = fold - samples.mean(-1).to(torch.cdouble).abs().square().sum() * (
        samples.shape[-1] // length
    )

    def running(values: Tensor, width: int) -> Tensor:
        return torch.cat([values, values]).unfold(0, width, 1)[:length].mean(-1)

    peak = running(fold, prefix)[running(fold, prefix).abs().argmax()]
    height = (fold * peak.sgn().conj()).real
    span = max(1, prefix // 2)
    window = start = int(running(height, span).argmax()) + span // 2
    while window - start < prefix and height[(start - 1) % length] > 0.2 * peak.abs():
        start -= 1
    # A symbol counts if its window lies within the recording.
    return window % length - (window - start), window - start, float(peak.angle()) / (2 * math.pi)


def _prefix_evidence(samples: Tensor, modem: Modem, start: int, offset: float) -> Tensor:
    """For each symbol, how well its prefix repeats: from 0 in noise up to 1."""
    count = (samples.shape[-1] - start + modem.prefix // 4) // modem.length
    scores = []
    for block in _blocks(count, modem.length):
        first = start + block.start * modem.length
        rows = _symbols(samples, first, len(block), modem.length, modem.length).to(torch.cdouble)
        head, tail = rows[..., : modem.prefix], rows[..., modem.subcarriers :]
        product = (tail * head.conj()).sum((0, 2)) * np.exp(-2j * np.pi * offset)
        energy = (head.abs().square() + tail.abs().square()).sum((0, 2)) / 2
        scores.append((product.real / energy).nan_to_num())
    return torch.cat(scores)


def _burst(evidence: Tensor) -> tuple[int, int]:
    """The first and the last-plus-one symbol of the stretch that holds the signal."""
    level = evidence.quantile(0.99) if len(evidence) < 2**24 else evidence.max()
    total = torch.cat([evidence.new_zeros(1), (evidence - 0.4 * level).cumsum(0)])
    lowest = total.cummin(0)
    stop = int((total - lowest.values).argmax())
    first = int(lowest.indices[stop])
    # A fade can hide the signal for a while, so a side is dropped only if it holds none at all.
    noise = evidence.diff().std() / math.sqrt(2)

    def holds_signal(side: Tensor) -> bool:
        return len(side) > 0 and bool(side.sum() > 4 * noise * math.sqrt(len(side)))

    if stop - first < 2:
        return 0, len(evidence)
    if holds_signal(evidence[:first]):
        first = _burst(evidence[:first])[0]
    if holds_signal(evidence[stop:]):
        stop += _burst(evidence[stop:])[1]
    return first, stop


def _cells(
    samples: Tensor, modem: Modem, start: int, count: int, window: int, offset: float
) -> Tensor:
    """Demodulate ``count`` symbols to ``[channels, count, subcarriers]``."""
    size, length = modem.subcarriers, modem.length
    cells = samples.new_empty(len(samples), count, size)
    for block in _blocks(count, length):
        first = start + window + block.start * length
        times = first + length * torch.arange(len(block))[:, None] + torch.arange(size)
        turn = torch.exp(-2j * math.pi * offset / size * times.double()).to(samples.dtype)
        body = (_symbols(samples, first, len(block), length, size) * turn).roll(
            window - modem.prefix, -1
        )
        cells[:, block.start : block.stop] = Modem(size, 0).demodulate(body)
    return cells


def _pattern_period(grid: ResourceGrid) -> int:
    pilots = grid.pilots
    moved = pilots.stagger * len(pilots.symbols)
    return pilots.period * pilots.spacing // math.gcd(moved, pilots.spacing)


def _pilot_period(grid: ResourceGrid) -> int:
    return math.lcm(SCRAMBLER_PERIOD, _pattern_period(grid))


def _match_pilots(cells: Tensor, grid: ResourceGrid) -> tuple[int, int]:
    """The number of the first symbol, and the CFO in whole subcarriers.

    The product of two neighbouring pilots cancels the channel's phase and keeps their scrambling,
    which one two-dimensional correlation then finds.
    """
    numbers = grid.pilots.preamble + _pilot_period(grid)
    shape = (numbers + cells.shape[-2], grid.subcarriers)
    check_size("the search for this pilot pattern", shape, 64)
    known = grid.layout(shape[0])[0].sum(0)
    cells = cells / cells.abs().max().clamp_min(1e-30)

    def products(values: Tensor, symbols: int, subcarriers: int) -> Tensor:
        later = values[..., symbols:, :].roll(subcarriers, -1)
        return later * values[..., : later.shape[-2], :].conj()

    score = torch.zeros(numbers, grid.subcarriers)
    for lag in ((0, grid.pilots.spacing * grid.streams), (_pattern_period(grid), 0)):
        if lag[0] < cells.shape[-2]:
            seen = torch.fft.fft2(products(cells, *lag).sum(0), shape)
            match = torch.fft.ifft2(torch.fft.fft2(products(known, *lag), shape) * seen.conj())
            power = match[:numbers].abs().square()
            score += (power / power.mean()).nan_to_num()
    if not score.max() > 1.5 * math.log(score.numel()) + 15:
        raise ValueError(
            f"no pilots of the link were found in it. Check link.subcarriers ({grid.subcarriers}), "
            "link.prefix and link.pilots, and that it is sampled at the link's rate. "
            "An LTE or Wi-Fi capture needs link=lte or link=wifi"
        )
    number, shift = divmod(int(score.argmax()), grid.subcarriers)
    half = grid.subcarriers // 2
    return number, (half - shift) % grid.subcarriers - half
