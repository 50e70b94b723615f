"""Between users' grids and the tracker's ``[items, symbols, antennas, tones]``."""

import math

import numpy as np
from torch import Tensor

# The work grows with the cube of the rank, so wider carriers are tracked as overlapping bands.
WIDEST_BAND = 1024
_OVERLAP = 32


class Layout:
    """Items are the independent batch entries times the bands.

    Args:
        grid: The batch and antenna axes, then the number of subcarriers.
        antenna_axes: How many of the leading axes, counted from the last, are antennas.
        tones: Each subcarrier's index; consecutive if None.
    """

    def __init__(self, grid: list[int], antenna_axes: int, tones: np.ndarray | None) -> None:
        *self.leading, self.subcarriers = grid
        if antenna_axes > len(self.leading):
            raise ValueError(
                f"antenna_axes is {antenna_axes}, but received has only {len(self.leading)} axes "
                "before [symbols, subcarriers]"
            )
        if tones is not None and len(tones) != self.subcarriers:
            raise ValueError(
                f"tones has {len(tones)} entries, but received has {self.subcarriers} subcarriers"
            )
        split = len(self.leading) - antenna_axes
        self.batch, self.antennas = math.prod(self.leading[:split]), math.prod(self.leading[split:])
        self.bands = 1
        if self.subcarriers > WIDEST_BAND:
            self.bands = math.ceil((self.subcarriers - _OVERLAP) / (WIDEST_BAND - _OVERLAP))
        width = math.ceil((self.subcarriers - _OVERLAP) / self.bands) + _OVERLAP
        starts = np.linspace(0, self.subcarriers - width, self.bands).round().astype(int)
        self.columns = starts[:, None] + np.arange(width)
        # Each subcarrier's estimate comes from the band in which it lies nearest the middle.
        place = np.arange(self.subcarriers)
        band = np.abs(place[:, None] - starts - (width - 1) / 2).argmin(1)
        self.sources = band * width + place - starts[band]
        self.tones = np.tile((place if tones is None else tones)[self.columns], (self.batch, 1))

    def split(self, cells: Tensor) -> Tensor:
        """From ``[*leading, symbols, subcarriers, ...]`` to the tracker's axes, then ``...``."""
        symbols, _, *rest = cells.shape[len(self.leading) :]
        cells = cells.reshape(self.batch, self.antennas, symbols, self.subcarriers, *rest)
        cells = cells[:, None] if self.bands == 1 else cells[:, :, :, self.columns].movedim(3, 1)
        return cells.flatten(0, 1).transpose(1, 2)

    def join(self, cells: Tensor) -> Tensor:
        """The reverse of ``split``, for cells with no further axes."""
        cells = cells.unflatten(0, (self.batch, self.bands)).permute(0, 3, 2, 1, 4).flatten(3)
        cells = cells if self.bands == 1 else cells[..., self.sources]
        return cells.reshape(*self.leading, cells.shape[2], self.subcarriers)

    def per_symbol(self, values: Tensor) -> Tensor:
        """From ``[items, symbols, antennas or 1, ...]`` to ``[*leading, symbols, ...]``."""
        values = values.unflatten(0, (self.batch, self.bands)).mean(1).transpose(1, 2)
        values = values.expand(self.batch, self.antennas, *values.shape[2:])
        return values.reshape(*self.leading, *values.shape[2:])
