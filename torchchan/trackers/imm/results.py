"""Collects the passes' results, and puts them on the user's grid."""

import math
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchchan.models.bank import LADDER_SIZES, bank
from torchchan.trackers.imm.gradients import on_cells
from torchchan.trackers.imm.layout import Layout, library
from torchchan.trackers.imm.smoothing import Smoothed
from torchchan.trackers.imm.state import PHASE, TIMING, Model
from torchchan.trackers.imm.stream import Pass
from torchchan.trackers.interface import Estimate, State

_CPU, _MODES = torch.device("cpu"), sum(LADDER_SIZES)


class Results(NamedTuple):
    """All arrays or all tensors, each with the axes ``[items, symbols]`` first.

    Attributes:
        channel: ``[antennas, tones]``, as are the next four.
        variance: Of ``channel``.
        prediction: The channel before each symbol.
        prediction_variance: Of ``prediction``.
        cell_noise: Each cell's noise variance.
        probability: In the order of the modes' Dopplers, ``[modes]``.
        carrier_offset: In cycles per symbol.
        clock_offset: As a share of the FFT length per symbol.
        jumped: 1 if an offset did, and otherwise 0.
    """

    channel: Any
    variance: Any
    prediction: Any
    prediction_variance: Any
    cell_noise: Any
    probability: Any
    carrier_offset: Any
    clock_offset: Any
    jumped: Any

    @classmethod
    def blank(cls, like: np.ndarray) -> "Results":
        """Arrays for cells of that shape and precision."""
        shape, whole, real = like.shape, like.dtype, like.real.dtype
        cells = [np.empty(shape, kind) for kind in (whole, real, whole, real, real)]
        probability = np.empty((*shape[:2], _MODES), real)
        return cls._make([*cells, probability, *[np.empty(shape[:2], real) for _ in range(3)]])

    def tensors(self) -> "Results":
        """In the same memory."""
        return Results._make(map(torch.as_tensor, self))

    def write(self, item: int, done: Pass, begin: int, written: int, tones: np.ndarray) -> int:
        """Put in a pass that starts at symbol ``begin``, and return where it ends."""
        model, trace, gains = done.model, done.trace, done.gains
        end = begin + len(trace.has_pilots)
        fields: list[Any] = [*trace[:5], np.exp(trace.log_probability.take(_mode_order(), 1))]
        if gains is not None:
            after = trace.offsets, (trace.gain, trace.gain_variance), gains[2:4]
            before = (trace.predicted_gain, trace.predicted_gain_variance), gains[:2]
            fields[:2] = _with_gains(trace[:2], model, tones, *after)
            fields[2:4] = _with_gains(trace[2:4], model, tones, trace.predicted_offsets, *before)
            fields[5] = gains.log_probability.exp()[:, _mode_order()]
        fields += done.rates[PHASE] / (2 * math.pi), done.rates[TIMING], trace.jumped
        if isinstance(self.channel, Tensor):
            fields = list(map(torch.as_tensor, fields))
        if end == written:
            # After a refit, the replay has a better estimate of the symbol that prompted it.
            for place in (0, 1, 4, 5):
                self[place][item, end - 1] = fields[place][-1]
        else:
            span = item, slice(begin, end)
            for target, field in zip(self, fields, strict=True):
                target[span] = field
        return end

    def write_smoothed(self, item: int, span: slice, smoothed: Smoothed) -> None:
        """Put in the first symbols of ``smoothed``, as that ``span`` of the item's."""
        *cells, probability, stale = (field[: span.stop - span.start] for field in smoothed)
        for target, field in zip(self[:2], cells, strict=True):
            target[item, span] = library(field).where(stale, target[item, span], field)
        self.probability[item, span] = probability[:, _mode_order()]


def _with_gains(
    cells: tuple[np.ndarray, np.ndarray],
    model: Model,
    tones: np.ndarray,
    offsets: np.ndarray,
    traced: tuple[np.ndarray, np.ndarray],
    gains: tuple[Tensor, Tensor],
) -> list[Tensor]:
    """A traced channel and its variance, with other ``gains`` in place of the ``traced`` ones."""
    old, new = on_cells(model, offsets, tones, *traced), on_cells(model, offsets, tones, *gains)
    return [torch.from_numpy(a - b) + c for a, b, c in zip(cells, old, new, strict=True)]


def estimate(results: Results, layout: Layout, state: State, device: torch.device) -> Estimate:
    """The results on the user's grid and ``device``."""
    arrays, per_symbol = library(results.channel), results[5:]
    if layout.off_centre:
        # A drift turns each band's middle, in proportion to its distance from the carrier.
        middles = arrays.asarray(np.tile(layout.middles, layout.batch)[:, None])
        results.carrier_offset[:] += results.clock_offset * middles
    probability, carrier_offset, clock_offset, jumped = map(layout.per_symbol, per_symbol)
    *cells, cell_noise = map(layout.join, results[:5])
    log_dopplers, shares = _weights(arrays, probability.dtype, layout.subcarriers)
    doppler = arrays.exp(arrays.inner(probability, log_dopplers))
    noise = arrays.inner(cell_noise, shares)
    # In the order of ``Estimate``, less ``state`` and ``ici``.
    fields = [*cells, probability, doppler, noise, cell_noise, carrier_offset, clock_offset]
    fields.append(jumped > 0)
    if arrays is np:
        fields = list(map(torch.from_numpy, map(np.ascontiguousarray, fields)))
    else:
        fields = [field.contiguous() for field in fields]
    if device != _CPU:
        fields = [field.to(device) for field in fields]
    fields = [*fields[:2], state, *fields[2:7], None, *fields[7:]]
    return Estimate(*fields)


@cache
def _mode_order() -> np.ndarray:
    """The modes by rising Doppler."""
    return bank().doppler.sort().indices.numpy()


@lru_cache(16)
@torch.inference_mode(False)
def _weights(arrays: Any, dtype: Any, subcarriers: int) -> tuple[Any, Any]:
    """The logarithms of the modes' Dopplers, rising, and each subcarrier's share of a mean."""
    parts = bank().doppler.sort().values.log().numpy(), np.full(subcarriers, 1 / subcarriers)
    return arrays.asarray(parts[0], dtype=dtype), arrays.asarray(parts[1], dtype=dtype)
