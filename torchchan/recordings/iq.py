"""Raw IQ samples in SigMF: finds the symbols of a known link in them."""

import math
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchchan.ofdm import Link
from torchchan.ofdm.grid import ResourceGrid
from torchchan.ofdm.modem import Modem
from torchchan.recordings.contents import Contents, check_size
from torchchan.recordings.samples import samples_of

SCRAMBLER_PERIOD = 127  # The symbols after which a grid's pilot values repeat.
SEARCHED_SYMBOLS = 256
EDGE_SYMBOLS = 8
BLOCK_SAMPLES = 2**20


def read(path: Path, link: Link | None) -> Contents:
    if link is None:
        raise ValueError("raw IQ needs link=, the torchchan.ofdm.Link that sent it")
    samples, rate = _samples(path)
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
    start, offset = start + first * modem.length, offset + shift

    check_size("the grid", (len(samples), grid.streams, stop - first, grid.subcarriers))
    cells = _cells(samples, modem, start, stop - first, window, offset)
    known = grid.layout(stop - first, number)[0]
    received = cells[:, None].expand(-1, grid.streams, -1, -1).permute(2, 3, 0, 1).squeeze((2, 3))
    known = known.expand(len(cells), -1, -1, -1).permute(2, 3, 0, 1).squeeze((2, 3))
    hertz = f" ({offset * rate / grid.subcarriers:+.1f} Hz)" if rate else ""
    return Contents(
        "SigMF",
        received.contiguous().numpy(),
        known.contiguous().numpy(),
        axes=["time", "subcarrier", "antenna", "antenna"][: received.ndim],
        tones=np.arange(grid.subcarriers) - grid.subcarriers // 2,
        used=grid.used.numpy(),
        symbol_period=modem.length / rate if rate else None,
        prefix_ratio=modem.prefix / modem.subcarriers,
        notes=[
            f"Symbol {number} of the link starts at sample {start:,} of {len(samples[0]):,}.",
            f"Took out a CFO of {offset:+.4f} subcarriers{hertz}.",
        ],
    )


def _samples(path: Path) -> tuple[Tensor, float | None]:
    """The samples ``[channels, samples]`` and their rate in hertz."""
    samples = samples_of(path, None, None)
    check_size("the recording", (len(samples), samples.channels))
    if len(samples.stretches) > 1:
        raise ValueError("its captures are not one unbroken stream; save each apart")
    channels = [samples.read(0, len(samples), channel) for channel in range(samples.channels)]
    return torch.from_numpy(np.stack(channels)), samples.sample_rate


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
            "link.prefix and link.pilots, and that it is sampled at the link's rate"
        )
    number, shift = divmod(int(score.argmax()), grid.subcarriers)
    half = grid.subcarriers // 2
    return number, (half - shift) % grid.subcarriers - half
