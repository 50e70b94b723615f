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
    SYMBOL_TIMES,
    SYMBOLS,
    Cell,
    grid_tones,
    reference_signals,
)
from torchchan.standards.lte.reference import ADVANCE

# The textbook filter is made for paths all over the prefix, a car, and the SNR of 0 dB near which
# a MIB starts to fail.
_TEXTBOOK_DELAYS, _TEXTBOOK_DOPPLER, _TEXTBOOK_NOISE = 4.7e-6, 200.0, 1.0


@dataclass(frozen=True)
class RadioFrames:
    """Consecutive 10 ms frames of one cell, with the carrier and clock offsets taken off.

    Where a capture starts within a frame, the rest of that frame comes first, so that a tracker has
    settled by the first MIB. That block has a ``len`` of 0.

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

    def decode(self, estimate: ChannelEstimate | Tensor | None = None) -> list[Decoded]:
        """Decode each frame's MIB by itself.

        Args:
            estimate: A tracker's result, or a channel shaped as ``known``. None stands for the
                textbook receiver, a fixed Wiener filter over the MIB's own subframe.
        """
        return [Decoded(mib is not None, cells) for mib, cells in self.master_information(estimate)]

    def master_information(
        self, estimate: ChannelEstimate | Tensor | None = None
    ) -> list[tuple[broadcast.MIB | None, np.ndarray]]:
        """As ``decode``: each frame's MIB, or None if its CRC fails, and its cells ``[240]``."""
        if not len(self):
            return []
        middle = self.received.shape[-1] // 2 + grid_tones(6)
        received = self.received[0].numpy().reshape(len(self), SYMBOLS, -1)[:, :14, middle]
        rows, columns = broadcast.places(self.cell.cell_id, len(middle))
        if estimate is None:
            channel = _textbook(received, self.known[:, :14, middle].numpy(), rows, columns)
            noise = np.ones(channel.shape)
        else:
            cells = SYMBOLS * np.arange(len(self))[:, None] + rows, middle[columns]
            channel, noise = channel_and_noise(estimate, self.known.shape, cells)
        found = []
        for frame, cells in enumerate(received[:, rows, columns]):
            matched, gain = broadcast.combine(cells, channel[:, frame], noise[:, frame])
            mib = broadcast.decode(matched, self.cell.cell_id, len(channel))
            found.append((mib, ratio(matched, gain)))
        return found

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


def _textbook(
    received: np.ndarray, known: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """A two-dimensional Wiener filter for flat delay and Doppler spectra.

    Args:
        received: Each frame's first subframe, ``[frames, 14, 73]``.
        known: ``[ports, 14, 73]``.
        rows: The symbols of the cells to estimate, ``[cells]``.
        columns: Their subcarriers.

    Returns:
        ``[ports, frames, cells]``.
    """

    def correlation(cells: tuple[np.ndarray, ...], others: tuple[np.ndarray, ...]) -> np.ndarray:
        seconds = SYMBOL_TIMES[cells[0], None] - SYMBOL_TIMES[others[0]]
        hertz = SPACING * (cells[1][:, None] - others[1])
        return np.sinc(2 * _TEXTBOOK_DOPPLER * seconds) * np.sinc(_TEXTBOOK_DELAYS * hertz)

    channels = []
    for port in known:
        pilots = np.nonzero(port)
        covariance = correlation(pilots, pilots) + _TEXTBOOK_NOISE * np.eye(len(pilots[0]))
        weights = np.linalg.solve(covariance, correlation(pilots, (rows, columns)))
        channels.append(received[:, pilots[0], pilots[1]] / port[pilots] @ weights)
    return np.stack(channels)
