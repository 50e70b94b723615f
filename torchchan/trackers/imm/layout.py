"""Between users' grids and the tracker's ``[items, symbols, antennas, tones]``."""

import math
from functools import lru_cache
from types import ModuleType
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

# The work grows with the cube of the rank, so wider carriers are tracked as overlapping bands.
WIDEST_BAND = 1024
_OVERLAP = 32

# NumPy's operations take a fraction of the time, so tensors serve only where gradients are wanted.
Array = TypeVar("Array", np.ndarray, Tensor)


def library(values: np.ndarray | Tensor) -> ModuleType:
    """NumPy or PyTorch, whichever ``values`` belong to."""
    return np if type(values) is np.ndarray else torch


def as_array(values: np.ndarray | Tensor) -> np.ndarray:
    """It shares the memory of ``values`` where it can."""
    if isinstance(values, np.ndarray):
        return values
    try:
        return values.numpy()
    except (RuntimeError, TypeError):
        return values.cpu().numpy(force=True)


class Layout:
    """Items are the independent batch entries times the bands. A band's tones are put in order.

    Args:
        grid: The batch and antenna axes, then the number of subcarriers.
        shared: Which of the leading axes are antennas that share their statistics.
        tones: Each subcarrier's index; consecutive if None.
    """

    def __init__(self, grid: list[int], shared: list[int], tones: np.ndarray | None) -> None:
        *leading, self.subcarriers = grid
        if tones is not None and len(tones) != self.subcarriers:
            raise ValueError(
                f"tones has {len(tones)} entries, but received has {self.subcarriers} subcarriers"
            )
        self.leading, self.shared = tuple(leading), shared
        self.order = [*(axis for axis in range(len(leading)) if axis not in shared), *shared]
        self.sorted = tuple(leading[axis] for axis in self.order)
        self.batch = math.prod(self.sorted[: len(leading) - len(shared)])
        self.antennas = math.prod(leading[axis] for axis in shared)
        self.bands = 1
        if self.subcarriers > WIDEST_BAND:
            self.bands = math.ceil((self.subcarriers - _OVERLAP) / (WIDEST_BAND - _OVERLAP))
        width = math.ceil((self.subcarriers - _OVERLAP) / self.bands) + _OVERLAP
        starts = np.linspace(0, self.subcarriers - width, self.bands).round().astype(int)
        self.columns = starts[:, None] + np.arange(width)
        # Each subcarrier's estimate comes from the band in which it lies nearest the middle.
        place = np.arange(self.subcarriers)
        self.indices = indices = place if tones is None else tones
        rising = np.argsort(indices)
        band = np.abs(place[:, None] - starts - (width - 1) / 2).argmin(1)
        self.sources = (band * width + place - starts[band])[np.argsort(rising)]
        self.columns = rising[self.columns]
        self.as_given = self.bands == 1 and bool((rising == place).all())
        tones = indices[self.columns]
        # The middle of each band, counted from the middle of them all.
        middles = (tones[:, 0] + tones[:, -1] + 1) // 2
        self.middles = middles - (indices.min() + indices.max() + 1) // 2
        self.tones = np.tile(tones - middles[:, None], (self.batch, 1))
        self.off_centre = bool(self.middles.any())
        self.in_order = self.order == sorted(self.order)
        # A plain layout is the user's own, so a reshape is all that it needs.
        self.plain = self.as_given and self.antennas == 1

    @staticmethod
    def of(grid: list[int], shared: list[int], tones: np.ndarray | None) -> "Layout":
        """A stream's calls all have the same one, so the latest few are kept."""
        return _kept(tuple(grid), tuple(shared), None if tones is None else tones.tobytes())

    def split(self, cells: Array) -> Array:
        """From ``[*leading, symbols, subcarriers, ...]`` to the tracker's axes, then ``...``."""
        axes = len(self.order)
        if self.plain:
            return cells.reshape(self.batch, cells.shape[axes], 1, *cells.shape[axes + 1 :])
        if not self.in_order:
            cells = library(cells).moveaxis(cells, self.order, list(range(axes)))
        cells = cells.reshape(self.batch, self.antennas, *cells.shape[axes:])
        if not self.as_given:
            cells = library(cells).moveaxis(cells[:, :, :, self.columns], 3, 1)
            cells = cells.reshape(self.batch * self.bands, *cells.shape[2:])
        return cells.swapaxes(1, 2)

    def join(self, cells: Array) -> Array:
        """The reverse of ``split``, for cells with no further axes."""
        if self.plain:
            return cells.reshape((*self.leading, cells.shape[1], self.subcarriers))
        if not self.as_given:
            _, symbols, antennas, width = cells.shape
            cells = cells.reshape(self.batch, self.bands, symbols, antennas, width)
            cells = library(cells).moveaxis(cells, 1, 3)
            cells = cells.reshape(self.batch, symbols, antennas, self.bands * width)
            cells = cells[..., self.sources]
        return self._restore(cells)

    def per_symbol(self, values: Array) -> Array:
        """From ``[items, symbols, ...]`` to ``[*leading, symbols, ...]``."""
        if self.plain:
            return values.reshape(self.leading + values.shape[1:])
        if self.bands > 1:
            values = values.reshape(self.batch, self.bands, *values.shape[1:]).mean(1)
        return self._restore(values[:, :, None][:, :, [0] * self.antennas])

    def _restore(self, values: Array) -> Array:
        """From ``[batch, symbols, antennas, ...]`` to ``[*leading, symbols, ...]``."""
        values = values.swapaxes(1, 2).reshape(self.sorted + values.shape[1:2] + values.shape[3:])
        if not self.in_order:
            values = library(values).moveaxis(values, list(range(len(self.order))), self.order)
        return values


@lru_cache(8)
def _kept(grid: tuple[int, ...], shared: tuple[int, ...], tones: bytes | None) -> Layout:
    return Layout(
        list(grid), list(shared), None if tones is None else np.frombuffer(tones, np.int64)
    )
