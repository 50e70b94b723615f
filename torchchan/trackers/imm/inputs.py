"""A call's inputs on the tracker's axes, and each block of them as the kernel takes it."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchchan.kernels.compiling import kernel
from torchchan.trackers.imm.layout import Layout, as_array
from torchchan.trackers.imm.state import Cells
from torchchan.trackers.interface import pilot_cells

# Symbols handled at a time, which keeps the working memory flat. Smoothing looks one block ahead.
BLOCK = 128


class Inputs(NamedTuple):
    """Each is ``[items, symbols, antennas, tones]``, in the caller's precision.

    Attributes:
        received: The cells.
        known: The sent symbols, or 0.
        data: Which other cells may be decided; None without decisions.
        log_prior: A decoder's belief, ``[items, symbols, tones, points]``, or None.
    """

    received: np.ndarray
    known: np.ndarray
    data: np.ndarray | None = None
    log_prior: np.ndarray | None = None

    @classmethod
    def of(cls, received: Tensor, known: Tensor, shape: torch.Size, layout: Layout) -> "Inputs":
        """From the user's tensors, which broadcast to ``shape``."""
        known = known if known.dtype == received.dtype else known.to(received.dtype)
        return cls(_split(received, shape, layout), _split(known, shape, layout))

    def deciding(
        self, data: Tensor | None, probability: Tensor | None, shape: torch.Size, layout: Layout
    ) -> "Inputs":
        """With decisions on the ``data`` cells, or on all, given a decoder's ``probability``."""
        log_prior = None
        if probability is not None:
            logs = probability.detach().clamp_min(1e-30).log().log_softmax(-1)
            log_prior = as_array(layout.split(logs.expand(*shape, -1))[:, :, 0].cpu().double())
        chosen = np.ones(self.known.shape, bool) if data is None else _split(data, shape, layout)
        return Inputs(self.received, self.known, chosen, log_prior)

    def items(self, share: slice) -> "Inputs":
        """Some of the items."""
        return Inputs._make(None if part is None else part[share] for part in self)

    def cells(self, item: int, begin: int) -> Cells:
        """One item's block."""
        block = item, slice(begin, begin + BLOCK)
        value, known = self.received[block].astype(complex, "C"), self.known[block]
        decided = []
        if self.data is not None:
            decided.append(value.copy())
            decided[0][(known != 0) | ~(self.data[block] & np.isfinite(value))] = 0
        if self.log_prior is not None:
            decided.append(self.log_prior[block].copy())
        weight = np.empty(value.shape)
        _least_squares(value, known.astype(complex, "C"), weight, known.itemsize == 8)
        return Cells(value, weight, *decided)


def _split(cells: Tensor, shape: torch.Size, layout: Layout) -> np.ndarray:
    array = as_array(cells)
    if array.size != shape.numel():
        return layout.split(np.broadcast_to(array, shape))
    return layout.split(array.reshape(shape))


@kernel
def _least_squares(value: np.ndarray, known: np.ndarray, weight: np.ndarray, single: bool) -> None:
    """Divide the received ``value`` in place and set its ``weight``, as ``PilotCells.of`` does."""
    symbols, antennas, tones = value.shape
    for t in range(symbols):
        for a in range(antennas):
            silent = True
            for k in range(tones):
                cell, sent = value[t, a, k], known[t, a, k]
                size, estimate = sent.real**2 + sent.imag**2, 0j
                if 0 < size < math.inf and math.isfinite(cell.real) and math.isfinite(cell.imag):
                    estimate = cell / sent
                else:
                    size = 0.0
                # A replay, from the history in the caller's precision, must see the same numbers.
                value[t, a, k] = np.complex64(estimate) if single else estimate
                weight[t, a, k] = np.float32(size) if single else size
                silent &= value[t, a, k] == 0
            for k in range(tones if silent else 0):
                weight[t, a, k] = 0.0


class PilotCells(NamedTuple):
    """The least-squares estimates and their weights as tensors on the CPU, with any gradient.

    Both are ``[items, symbols, antennas, tones]``.
    """

    value: Tensor
    weight: Tensor

    @classmethod
    def of(cls, received: Tensor, known: Tensor, layout: Layout) -> "PilotCells":
        """From the user's tensors."""
        value, weight = (layout.split(part).cpu() for part in pilot_cells(received, known))
        # A receiver that has lost its input gives zeros, which no channel with noise does.
        return cls(value, weight * (value != 0).any(-1, keepdim=True))
