"""A simulated link with LTE's reference signals, and its waveform."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchchan.checks import whole
from torchchan.ofdm import Link
from torchchan.standards.grid import FixedGrid, refuse_layout
from torchchan.standards.lte import broadcast
from torchchan.standards.lte.frame import (
    CELL_IDS,
    FFT_SIZES,
    NARROW_FFT,
    PREFIXES,
    PSS_SYMBOL,
    SPACING,
    SSS_SYMBOL,
    SYMBOLS,
    SYNC_TONES,
    TDD_SUBFRAMES,
    Cell,
    grid_tones,
    pss,
    reference_signals,
    sss,
)


class LTELink(Link):
    """A ``Link`` on the LTE downlink's grid. Each stream is an antenna port.

    A run starts with a frame. All other downlink cells carry uncoded data, and every prefix has
    the same length; ``waveform`` has the standard's prefixes, synchronisation and broadcast.

    Args:
        subcarriers: The FFT size, a multiple of 128.
        prefix: In samples; 9 in 128 by default.
        resource_blocks: 6, 15, 25, 50, 75 or 100; by default the most that is customary for the
            FFT size.
        cell_id: The physical cell identity; 0 if None.
        tdd_configuration: The uplink–downlink configuration, 0 to 6; None for FDD.
        dwpts: With TDD, the downlink symbols of a special subframe.
        streams: 1, 2 or 4.
        link: The other arguments of ``Link``, except ``pilots``, ``guard`` and ``dc_null``.
    """

    def __init__(
        self,
        subcarriers: int = NARROW_FFT,
        prefix: int | None = None,
        resource_blocks: int | None = None,
        cell_id: int | None = None,
        tdd_configuration: int | None = None,
        dwpts: int = 10,
        streams: int = 1,
        **link: Any,
    ) -> None:
        refuse_layout("LTE", link)
        if whole("subcarriers", subcarriers, NARROW_FFT) % NARROW_FFT:
            raise ValueError(f"subcarriers is LTE's FFT size, a multiple of 128, got {subcarriers}")
        if resource_blocks is None:
            resource_blocks = max(n for n, size in FFT_SIZES.items() if size <= subcarriers)
        for name, value, allowed in (
            ("resource_blocks", resource_blocks, FFT_SIZES),
            ("streams", streams, (1, 2, 4)),
            ("dwpts", dwpts, (3, 6, 9, 10, 11, 12)),
        ):
            if whole(name, value) not in allowed:
                raise ValueError(
                    f"{name} must be one of {', '.join(map(str, allowed))}, got {value}"
                )
        if 12 * resource_blocks >= subcarriers:
            raise ValueError(
                f"{resource_blocks} resource blocks do not fit an FFT of {subcarriers}: "
                f"set subcarriers={FFT_SIZES[resource_blocks]}"
            )
        prefix = 9 * subcarriers // NARROW_FFT if prefix is None else prefix
        super().__init__(subcarriers, prefix, streams=streams, **link)
        cell_id = 0 if cell_id is None else whole("cell_id", cell_id, 0, CELL_IDS - 1)
        self.cell = Cell(cell_id, "FDD", streams, resource_blocks)
        if tdd_configuration is not None:
            whole("tdd_configuration", tdd_configuration, 0, len(TDD_SUBFRAMES) - 1)
            self.cell = Cell(cell_id, "TDD", streams, resource_blocks, tdd_configuration, dwpts)
        self.sample_rate = subcarriers * SPACING
        self._tones, downlink = grid_tones(resource_blocks), self.cell.downlink[:, None]
        known = reference_signals(cell_id, resource_blocks)[:streams] * downlink
        data = downlink & (self._tones != 0) & ~known.any(0)
        self.grid = FixedGrid(subcarriers, known, data)

    def waveform(self, frames: int, generator: torch.Generator, first_frame: int = 0) -> Tensor:
        """What each port sends at ``sample_rate``, ``[ports, samples]``, with random data.

        Args:
            frames: How many, of 10 ms each.
            generator: Draws the data.
            first_frame: The system frame number of the first.
        """
        cell, size = self.cell, self.grid.subcarriers
        known, data = self.grid.layout(whole("frames", frames) * SYMBOLS, dtype=self.dtype)
        bits = torch.randint(2, (*known.shape, self.constellation.bits), generator=generator)
        traffic = self.constellation(bits, self.dtype) / cell.ports**0.5
        cells = torch.where(data, traffic, known).unflatten(1, (frames, SYMBOLS))
        grid, middle = cells.numpy(), slice(size // 2 - 36, size // 2 + 37)
        for half in (0, 1):
            sector, group = cell.cell_id % 3, cell.cell_id // 3
            for first, signal in (
                (PSS_SYMBOL, pss(sector)),
                (SSS_SYMBOL, sss(sector)[group, half]),
            ):
                row = first[cell.duplex] + half * SYMBOLS // 2
                grid[:, :, row, middle] = 0
                grid[0, :, row][:, size // 2 + SYNC_TONES] = signal
        rows, columns = broadcast.places(cell.cell_id, size)
        reserved = known.unflatten(1, (frames, SYMBOLS)).numpy()[:, :, broadcast.ROWS, middle]
        grid[:, :, broadcast.ROWS, middle] = reserved
        for frame in range(frames):
            mib = broadcast.MIB(len(self._tones) // 12, first_frame + frame)
            sent = broadcast.encode(mib, cell.cell_id, cell.ports)
            grid[:, frame, rows, columns] = sent
        bodies = torch.fft.ifft(torch.fft.ifftshift(cells, -1), norm="ortho").flatten(2)
        prefixes = PREFIXES * size // NARROW_FFT
        order = [row * size + np.arange(-n, size) % size for row, n in enumerate(prefixes)]
        return bodies[..., np.concatenate(order)].flatten(1)
