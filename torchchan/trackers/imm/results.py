"""Collects the passes' results, and puts them on the user's grid."""

import math
from functools import cache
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

_CPU = torch.device("cpu")


class Results(NamedTuple):
    """All arrays or all tensors, each with the axes ``[items, symbols]`` first.

    Attributes:
        channel: ``[antennas, tones]``, as are the next four.
        variance: Of ``channel``.
        prediction: The channel before each symbol.
        prediction_variance: Of ``prediction``.
        cell_noise: Each cell's noise variance.
        probability: ``[modes]``.
        oscillator: The carrier offset in cycles and the clock offset, per symbol, and whether an
            offset jumped; ``[3]``.
    """

    channel: Any
    variance: Any
    prediction: Any
    prediction_variance: Any
    cell_noise: Any
    probability: Any
    oscillator: Any

    @classmethod
    def blank(cls, like: np.ndarray) -> "Results":
        """Arrays for cells of that shape and precision."""
        shape, whole, real = like.shape, like.dtype, like.real.dtype
        cells = [np.empty(shape, kind) for kind in (whole, real, whole, real, real)]
        sizes = sum(LADDER_SIZES), 3
        return cls._make(cells + [np.empty((*shape[:2], size), real) for size in sizes])

    def tensors(self) -> "Results":
        """In the same memory."""
        return Results._make(map(torch.as_tensor, self))

    def write(self, item: int, done: Pass, begin: int, written: int, tones: np.ndarray) -> int:
        """Put in a pass that starts at symbol ``begin``, and return where it ends."""
        model, trace, gains = done.model, done.trace, done.gains
        end = begin + len(trace.has_pilots)
        fields: list[Any] = [*trace[:5], np.exp(trace.log_probability)]
        if gains is not None:
            after = trace.offsets, (trace.gain, trace.gain_variance), gains[2:4]
            before = (trace.predicted_gain, trace.predicted_gain_variance), gains[:2]
            fields[:2] = _with_gains(trace[:2], model, tones, *after)
            fields[2:4] = _with_gains(trace[2:4], model, tones, trace.predicted_offsets, *before)
            fields[5] = gains.log_probability.exp()
        rates, oscillator = done.rates.tolist(), np.empty((end - begin, 3))
        oscillator[:] = rates[PHASE] / (2 * math.pi), rates[TIMING], 0.0
        oscillator[:, 2] = trace.jumped
        fields.append(oscillator)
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
        self.probability[item, span] = probability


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
    arrays, oscillator = library(results.channel), results.oscillator
    log_dopplers, order = _mode_order(arrays, results.probability.dtype)
    probability = layout.per_symbol(results.probability[:, :, order])
    if layout.off_centre:
        # A drift turns each band's middle, in proportion to its distance from the carrier.
        middles = arrays.asarray(np.tile(layout.middles, layout.batch)[:, None])
        oscillator[..., 0] += oscillator[..., 1] * middles
    oscillator, cells = layout.per_symbol(oscillator), [layout.join(part) for part in results[:5]]
    doppler = arrays.exp(probability @ log_dopplers)
    noise = cells[4].sum(-1) / layout.subcarriers
    offsets = oscillator[..., 0], oscillator[..., 1], oscillator[..., 2] > 0
    # In the order of ``Estimate``, less ``state`` and ``ici``.
    fields = [*cells[:4], probability, doppler, noise, cells[4], *offsets]
    if arrays is np:
        fields = list(map(torch.from_numpy, map(np.ascontiguousarray, fields)))
    else:
        fields = [field.contiguous() for field in fields]
    if device != _CPU:
        fields = [field.to(device) for field in fields]
    fields = [*fields[:2], state, *fields[2:7], None, *fields[7:]]
    return Estimate(*fields)


@cache
@torch.inference_mode(False)
def _mode_order(arrays: Any, dtype: Any) -> tuple[Any, np.ndarray]:
    """The logarithms of the modes' Dopplers, rising, and which modes those are."""
    dopplers, order = bank().doppler.sort()
    return arrays.asarray(dopplers.log().numpy(), dtype=dtype), order.numpy()
