"""Frames as a resource grid: the input of a tracker, and the decoding of their MIBs."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchchan.standards.baseband import Baseband, ratio, white_noise
from torchchan.standards.estimates import ChannelEstimate, Decoded, channel_and_noise
from torchchan.standards.lte import broadcast
from torchchan.standards.lte.frame import (
    FRAME,
    NARROW_FFT,
    NARROW_RATE,
    SPACING,
    SYMBOLS,
    Cell,
    grid_tones,
    reference_signals,
)
from torchchan.standards.lte.reference import ADVANCE


@dataclass(frozen=True)
class RadioFrames:
    """Consecutive 10 ms frames of one cell, with the carrier and clock offsets taken off.

    Attributes:
        cell: With the start of the first frame, and the offsets and the power in these frames.
        received: ``[1, symbols, subcarriers]``. The DC subcarrier and the TDD uplink are NaN.
        known: Each port's reference signals, 0 elsewhere, ``[ports, symbols, subcarriers]``.
        continues: Whether they go on from the frames before, so that a tracker keeps its state.
    """

    cell: Cell
    received: Tensor
    known: Tensor
    continues: bool = False

    def __len__(self) -> int:
        return self.received.shape[1] // SYMBOLS

    @property
    def delay_range(self) -> tuple[float, float]:
        """Where the paths can lie, in the samples of ``IMMTracker``'s ``delay_range``."""
        prefix = self.received.shape[-1] * 9 / NARROW_FFT
        return -prefix, prefix

    def decode(self, estimate: ChannelEstimate | Tensor) -> list[Decoded]:
        """Decode each frame's MIB by itself, with a tracker's result or a channel like ``known``."""
        return [
            Decoded(mib is not None, symbols) for mib, symbols in self.master_information(estimate)
        ]

    def master_information(
        self, estimate: ChannelEstimate | Tensor
    ) -> list[tuple[broadcast.MIB | None, np.ndarray]]:
        """For each frame the MIB, or None if its CRC fails, and its equalised cells ``[240]``."""
        rows = (SYMBOLS * np.arange(len(self))[:, None] + broadcast.ROWS).ravel()
        channel, noise = channel_and_noise(estimate, self.known.shape, rows)
        received = self.received[0, rows].numpy()
        symbols, tones = broadcast.places(self.cell.cell_id, received.shape[-1])
        found = []
        for frame in range(len(self)):
            at = (..., len(broadcast.ROWS) * frame + symbols, tones)
            matched, gain = broadcast.combine(received[at], channel[at], noise[at])
            mib = broadcast.decode(matched, self.cell.cell_id, len(channel))
            found.append((mib, ratio(matched, gain)))
        return found

    def textbook_channel(self) -> Tensor:
        """LS at the reference signals, joined by lines in frequency and then within each subframe.

        The result is shaped as ``known``, and 0 in a subframe that has no reference signal.
        """
        received, known = self.received[0].numpy(), self.known.numpy()
        channel, tones = np.zeros_like(known), np.arange(known.shape[-1])
        for port, first in np.ndindex(len(known), len(received) // 14):
            lines = {}
            for row in range(14 * first, 14 * first + 14):
                if len(at := np.flatnonzero(known[port, row] != 0)):
                    lines[row] = np.interp(tones, at, received[row, at] / known[port, row, at])
            if lines:
                rows = 14 * first + np.arange(14)
                shares = [np.interp(rows, list(lines), unit) for unit in np.eye(len(lines))]
                channel[port, rows] = np.transpose(shares) @ np.stack(list(lines.values()))
        return torch.from_numpy(channel)

    def with_noise(self, variance: float, random: np.random.Generator) -> "RadioFrames":
        """The same frames, with white noise of this ``variance`` added to each cell."""
        noise = torch.from_numpy(white_noise(self.received.shape, variance, random))
        return replace(self, received=self.received + noise)


def cut_frames(
    baseband: Baseband, cell: Cell, count: int, resource_blocks: int, phase: float = 0.0
) -> RadioFrames:
    """Demodulate the middle ``resource_blocks`` of ``count`` frames from ``cell.start`` on.

    ``phase`` is that of the carrier at their start, in cycles. A cell's value does not depend on
    the sample rate or on how many resource blocks are taken.
    """
    tones = grid_tones(resource_blocks)
    size = NARROW_FFT * -(-12 * resource_blocks // 120)
    end = cell.start + count * FRAME * cell.stretch
    excerpt = baseband.excerpt(cell.start, end, size * SPACING / cell.stretch, cell.carrier_offset)
    times, advance = cell.times(np.arange(count * SYMBOLS)), ADVANCE * size / NARROW_FFT
    received = excerpt.cells(times, size, tones, advance, cell.carrier_offset, cell.start)
    received *= np.complex64(np.exp(-2j * np.pi * phase) * np.sqrt(NARROW_RATE / SPACING / size))
    received[~np.tile(cell.downlink, count)] = received[:, tones == 0] = np.nan
    known = reference_signals(cell.cell_id, resource_blocks)[: cell.ports] * cell.downlink[:, None]
    return RadioFrames(
        cell, torch.from_numpy(received[None]), torch.from_numpy(np.tile(known, (1, count, 1)))
    )
