"""Between the caller's axes and ``[items, antennas, symbols, tones]``."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

# The widest carrier that stays whole, and the widest band of one that does not. A solve's cost
# grows with the cube of the width. A filter seldom solves, and each band costs it accuracy.
_NARROW, _WIDE, _OVERLAP = (320, 168), (528, 336), 16


class Bands:
    """Cuts a wide carrier into overlapping bands, which are tracked as items of their own.

    Args:
        grid: The leading axes and the number of subcarriers.
        shared: Those leading axes that share their statistics.
        tones: The index of each subcarrier, if they are unevenly spaced.
        wide: Cut for a filter, and not for a solve.
    """

    def __init__(
        self, grid: Sequence[int], shared: list[int], tones: list[int] | None, wide: bool = False
    ) -> None:
        *self.leading, subcarriers = grid
        self.shared = shared
        self.own = [axis for axis in range(len(self.leading)) if axis not in shared]
        self.places = None if tones is None else [tone - min(tones) for tone in tones]
        self.span = subcarriers if self.places is None else max(self.places) + 1
        self.count, (whole, band) = 1, _WIDE if wide else _NARROW
        if self.span > whole:
            self.count = math.ceil((self.span - _OVERLAP) / (band - _OVERLAP))
        self.width = math.ceil((self.span + (self.count - 1) * _OVERLAP) / self.count)
        room = self.span - self.width
        self.starts = [x * room // max(self.count - 1, 1) for x in range(self.count)]
        self.items = math.prod([self.leading[axis] for axis in self.own])
        self.antennas = math.prod([self.leading[axis] for axis in shared])

    def split(self, cells: Tensor) -> Tensor:
        """``[..., symbols, subcarriers]`` as ``[items × bands, antennas, symbols, width]``."""
        cells = cells.permute(*self.own, *self.shared, -2, -1)
        cells = cells.reshape(self.items, self.antennas, *cells.shape[-2:])
        if self.places is not None:
            even = cells.new_zeros(*cells.shape[:-1], self.span)
            cells = even.index_add(-1, torch.tensor(self.places, device=cells.device), cells)
        if self.count == 1:
            return cells
        return torch.stack([cells[..., x : x + self.width] for x in self.starts], 1).flatten(0, 1)

    def join(self, cells: Tensor) -> Tensor:
        """The inverse of ``split``. Two bands meet in the middle of their overlap."""
        if self.count > 1:
            seams = [
                (self.starts[i] + self.width + self.starts[i + 1]) // 2
                for i in range(self.count - 1)
            ]
            bands = cells.unflatten(0, (self.items, self.count)).unbind(1)
            parts = zip(bands, self.starts, [0, *seams], [*seams, self.span], strict=True)
            cells = torch.cat([band[..., low - x : high - x] for band, x, low, high in parts], -1)
        if self.places is not None:
            cells = cells.index_select(-1, torch.tensor(self.places, device=cells.device))
        return self._restored(cells)

    def per_symbol(self, series: Tensor) -> Tensor:
        """``[items × bands, symbols, n]`` as ``[..., symbols, n]``, averaged over the bands."""
        mean = series.unflatten(0, (self.items, self.count)).mean(1, keepdim=True)
        return self._restored(mean.expand(-1, self.antennas, -1, -1))

    def _restored(self, cells: Tensor) -> Tensor:
        order = [*self.own, *self.shared]
        cells = cells.reshape(*[self.leading[axis] for axis in order], *cells.shape[-2:])
        return cells.permute(*[order.index(axis) for axis in range(len(order))], -2, -1)
