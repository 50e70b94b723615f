"""A link's grid whose pilots a standard fixes."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchchan.ofdm.grid import ResourceGrid


class FixedGrid(ResourceGrid):
    """A table of cells that repeats, in the middle of an FFT.

    Args:
        subcarriers: The FFT size.
        known: The pilots, 0 elsewhere, ``[streams, symbols, tones]``. The middle tone is DC.
        data: Where the data goes, boolean ``[symbols, tones]``.
        preamble: How many of the first symbols are sent only once.
    """

    def __init__(
        self, subcarriers: int, known: np.ndarray, data: np.ndarray, preamble: int = 0
    ) -> None:
        self.subcarriers, self.streams, self._preamble = subcarriers, len(known), preamble
        lower = subcarriers // 2 - known.shape[-1] // 2
        guards = (lower, subcarriers - lower - known.shape[-1])
        self._known = torch.nn.functional.pad(torch.tensor(known), guards)
        self._data = torch.nn.functional.pad(torch.tensor(data), guards)
        self.used = self._data.any(0) | (self._known != 0).any(0).any(0)

    @property
    def pilot_energy(self) -> float:
        """One stream's pilot energy, averaged over the used cells after the preamble."""
        return self._known[:, self._preamble :, self.used].abs().square().mean().item()

    def layout(
        self, symbols: int, start: int = 0, dtype: torch.dtype = torch.complex64
    ) -> tuple[Tensor, Tensor]:
        """As ``ResourceGrid.layout``."""
        times, once = torch.arange(start, start + symbols), self._preamble
        rows = torch.where(times < once, times, once + (times - once) % (len(self._data) - once))
        return self._known[:, rows].to(dtype), self._data[rows]


def refuse_layout(standard: str, arguments: dict[str, Any]) -> None:
    """Refuse those arguments of ``Link`` that the ``standard`` leaves no choice in."""
    for name in sorted({"pilots", "guard", "dc_null"} & arguments.keys()):
        raise TypeError(f"{standard} fixes the link's {name}")
