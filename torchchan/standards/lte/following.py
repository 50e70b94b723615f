"""Follows a cell's timing and carrier through a capture of any length."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from torchchan.checks import whole
from torchchan.standards.baseband import Baseband, Source
from torchchan.standards.lte.frame import FFT_SIZES, FRAME, NARROW_RATE, SPACING, SYMBOLS, Cell
from torchchan.standards.lte.frames import RadioFrames, cut_frames
from torchchan.standards.lte.reference import Arrivals, References, fitted_timing
from torchchan.standards.lte.search import SPAN, find_again, whole_frames

# The offsets are fitted to this many blocks, about a second. A shorter memory would turn their
# noise, and the fading of the paths, into Doppler.
_MEMORY = 12
_BLOCK_FRAMES = round(SPAN / FRAME)
# Wide grids come in fewer frames at a time, to spare memory: this many, times resource blocks.
_BLOCK_AREA = 200
# A cell that is found again this close to where it was expected has only faded.
_SAME_TIMING = 6 / NARROW_RATE


def demodulate(
    samples: Source,
    cell: Cell,
    sample_rate: float | None = None,
    resource_blocks: int | None = None,
) -> Iterator[RadioFrames]:
    """Yield every whole frame of a cell, in blocks of up to eight.

    The FFT window and the carrier's phase move smoothly from block to block. Where samples were
    dropped, the cell is sought again and the next block's ``continues`` is False.

    Args:
        samples: As for ``find_cells``.
        cell: From ``find_cells``.
        sample_rate: As for ``find_cells``.
        resource_blocks: How many to take from the cell's middle; by default the widest standard
            bandwidth that the cell has and the sample rate holds.
    """
    baseband = Baseband(samples, sample_rate)
    baseband.require_rate(NARROW_RATE, "LTE")
    held = (baseband.rate - 2 * abs(cell.carrier_offset) - SPACING) / (12 * SPACING)
    most = max(min(math.floor(held), cell.resource_blocks or 6), 6)
    if resource_blocks is None:
        resource_blocks = max(width for width in FFT_SIZES if width <= most)
    return _blocks(baseband, cell, whole("resource_blocks", resource_blocks, 6, most))


def _blocks(baseband: Baseband, cell: Cell, resource_blocks: int) -> Iterator[RadioFrames]:
    """``cell`` stays the fit to recent blocks, while ``time`` is where the last one ended."""
    arrivals: deque[Arrivals] = deque(maxlen=_MEMORY)
    carriers: deque[float] = deque(maxlen=_MEMORY)
    time, phase, continues = 0.0, 0.0, False
    while True:
        end = min(time + SPAN * cell.stretch, baseband.duration)
        excerpt = baseband.excerpt(time, end, NARROW_RATE, cell.carrier_offset)
        planned = References(excerpt, cell, time, end)
        references = planned.while_in_step()
        present = any(map(references.are_present, range(min(cell.ports, 2))))
        if not present and (found := find_again(excerpt, cell, time, end)):
            if _has_moved(cell, found, time):
                cell, continues = found, False
                arrivals.clear()
                carriers.clear()
            references = planned = References(excerpt, cell, time, end)
            present = True
        count, level = _BLOCK_FRAMES, cell.power
        if present:
            if references is not planned:
                count = int(np.ptp(references.subframes // 10)) + 1
            arrivals.append(references.arrivals())
            carriers.append(references.carrier())
            cell = fitted_timing(cell, Arrivals(*map(np.concatenate, zip(*arrivals, strict=True))))
            cell = replace(cell, carrier_offset=float(np.mean(carriers)))
            level = references.power()

        block, left = whole_frames(cell, time - continues * FRAME / 2, baseband.duration)
        if not (count := min(count, left)):
            return
        stop = block.start + count * FRAME * block.stretch
        if continues:
            # The window slides to its new place over the block; a step would jolt the channel.
            stretch = (stop - time) / (count * FRAME)
            block = replace(block, start=time, clock_offset=1e6 * (stretch - 1))
        if not time and (lead := _lead_in(baseband, block, resource_blocks)) is not None:
            yield lead
            continues = True
        most, length = _BLOCK_AREA // resource_blocks, FRAME * block.stretch
        for first in range(0, count, most):
            part = replace(block, start=block.start + first * length, power=level)
            frames = cut_frames(baseband, part, min(most, count - first), resource_blocks, phase)
            yield replace(frames, continues=continues)
            phase, continues = (phase + block.carrier_offset * len(frames) * length) % 1, True
        time = stop
        if baseband.duration - time < 0.99 * FRAME:
            return


def _lead_in(baseband: Baseband, cell: Cell, resource_blocks: int) -> RadioFrames | None:
    """The capture's symbols before ``cell.start``, if they hold any reference signal."""
    length = FRAME * cell.stretch
    cell = replace(cell, start=cell.start - length)
    frames = cut_frames(baseband, cell, 1, resource_blocks, -cell.carrier_offset * length)
    first = max(int(np.searchsorted(cell.times(np.arange(SYMBOLS)), 10 / NARROW_RATE)), 1)
    lead = replace(frames, received=frames.received[:, first:], known=frames.known[:, first:])
    return lead if lead.known.any() else None


def _has_moved(cell: Cell, found: Cell, time: float) -> bool:
    """Whether the two disagree on where the frames start, around ``time``."""
    expected, seen = (whole_frames(each, time, time)[0].start for each in (cell, found))
    return abs(math.remainder(seen - expected, FRAME * cell.stretch)) > _SAME_TIMING
