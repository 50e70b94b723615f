"""Takes a call's cells through the streams, block by block, and collects the results."""

import math
from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchchan.filters import Mixture
from torchchan.models.bank import bank
from torchchan.trackers.imm.cores import in_processes, one_thread
from torchchan.trackers.imm.gradients import Shadow, with_gains
from torchchan.trackers.imm.layout import Layout
from torchchan.trackers.imm.smoothing import Smoothed, smooth
from torchchan.trackers.imm.state import PHASE, TIMING, Cells
from torchchan.trackers.imm.stream import Pass, Stream
from torchchan.trackers.interface import Estimate, State

# Symbols handled at a time, which keeps the working memory flat. Smoothing looks one block ahead.
BLOCK = 128
# To send a running stream to another process costs as much as to track this many symbols.
_FEWEST_SYMBOLS = 64
# Each process takes this many shares of the batch. With more, it waits for each to be sent.
_SHARES = 2


class Inputs(NamedTuple):
    """The fields of ``Cells`` on the CPU, with a first axis of items, in the caller's precision."""

    value: Tensor
    weight: Tensor
    data: Tensor | None
    log_prior: Tensor | None

    def cells(self, item: int, begin: int) -> Cells:
        """One item's block."""
        kinds = zip(self, (complex, float, complex, float), strict=True)
        parts = ((part.numpy(force=True), kind) for part, kind in kinds if part is not None)
        block = item, slice(begin, begin + BLOCK)
        return Cells(*(np.ascontiguousarray(part[block], kind) for part, kind in parts))


class Results(NamedTuple):
    """Each field starts with the axes ``[items, symbols]``.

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

    channel: Tensor
    variance: Tensor
    prediction: Tensor
    prediction_variance: Tensor
    cell_noise: Tensor
    probability: Tensor
    oscillator: Tensor


def estimate(results: Results, layout: Layout, state: State, device: torch.device) -> Estimate:
    """The results on the user's grid and ``device``."""
    if device.type != "cpu":
        results = Results(*(field.to(device) for field in results))
    log_dopplers, order = _mode_order(results.probability.dtype, device)
    probability = layout.per_symbol(results.probability.index_select(2, order).unsqueeze(2))
    channel, variance, prediction, prediction_variance, noise = map(layout.join, results[:5])
    oscillator = results.oscillator.unsqueeze(2)
    if layout.middles.any():
        # A drift turns each band's middle, in proportion to its distance from the carrier.
        middles = oscillator.new_tensor(layout.middles).repeat(layout.batch)[:, None, None]
        oscillator[..., 0] += oscillator[..., 1] * middles
    carrier, clock, jumped = layout.per_symbol(oscillator).unbind(-1)
    return Estimate(
        channel,
        variance,
        state,
        prediction,
        prediction_variance,
        mode_probability=probability,
        doppler=(probability @ log_dopplers).exp(),
        noise_variance=noise.mean(-1),
        cell_noise=noise,
        carrier_offset=carrier.contiguous(),
        clock_offset=clock.contiguous(),
        jumped=jumped > 0,
    )


@cache
@torch.inference_mode(False)
def _mode_order(dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """The logarithms of the modes' Dopplers, rising, and which modes those are."""
    dopplers, order = bank().doppler.sort()
    return dopplers.log().to(dtype).to(device), order.to(device)


def shadow(streams: list[Stream], inputs: Inputs, beliefs: list[Mixture]) -> None:
    """Make the streams follow their passes in PyTorch too, from stored ``beliefs`` if any."""
    for item, stream in enumerate(streams):
        cells = inputs.value[item].to(torch.complex128), inputs.weight[item].double()
        belief = beliefs[item] if beliefs else Shadow.constant(stream.state.belief)
        stream.shadow = Shadow(belief, *cells, stream.time)


def track(streams: list[Stream], inputs: Inputs, smoothing: bool, processes: int = 1) -> Results:
    """Take the ``streams`` through a call. Several ``processes`` put new ones into the list."""
    items, symbols = inputs.value.shape[:2]
    worthwhile = items > 1 and symbols >= (_FEWEST_SYMBOLS if streams[0].time else 1)
    if processes == 1 or not worthwhile or streams[0].shadow is not None:
        return _track(streams, inputs, smoothing)
    arrays = [None if part is None else part.numpy(force=True) for part in inputs]
    edges = np.linspace(0, items, min(items, _SHARES * processes) + 1).astype(int).tolist()
    shares, results = [slice(*pair) for pair in pairwise(edges)], _blank(inputs)
    calls = (
        (streams[share], [None if part is None else part[share] for part in arrays], smoothing)
        for share in shares
    )
    for share, done in zip(shares, in_processes(_track_share, calls, processes), strict=True):
        streams[share], fields = done
        for target, field in zip(results, fields, strict=True):
            target.numpy()[share] = field
    return results


def _track_share(
    streams: list[Stream], arrays: list[Any], smoothing: bool
) -> tuple[list[Stream], list[np.ndarray]]:
    """In another process. It takes arrays, since a tensor's slice is sent with all its storage."""
    inputs = Inputs._make(None if part is None else torch.from_numpy(part) for part in arrays)
    return streams, [field.numpy() for field in _track(streams, inputs, smoothing)]


def _blank(inputs: Inputs) -> Results:
    like, real = inputs.value, inputs.weight
    cells = (part.new_empty(like.shape) for part in (like, real, like, real, real))
    sizes = len(bank().doppler), 3
    return Results(*cells, *(real.new_empty(*like.shape[:2], size) for size in sizes))


@one_thread()
@np.errstate(over="ignore")
def _track(streams: list[Stream], inputs: Inputs, smoothing: bool) -> Results:
    """Estimate the statistics and filter, block by block, and smooth if asked."""
    like, results = inputs.value, _blank(inputs)
    items, symbols = like.shape[:2]
    starts: list[list[Stream]] = []
    causal: list[Pass | None] = [None] * items
    for begin in range(0, symbols if like.numel() else 0, BLOCK):
        starts.append([stream.fork() for stream in streams if smoothing])
        for item, stream in enumerate(streams):
            origin, written = stream.time - begin, begin
            for done in stream.run(inputs.cells(item, begin)):
                causal[item] = done if smoothing else None
                written = _write(
                    results, item, done, done.time - origin, written, stream.settings.tones
                )
        last = begin + BLOCK >= symbols
        if smoothing and (len(starts) == 2 or last):
            first = begin - BLOCK * (len(starts) - 1)
            span = slice(first, symbols if last else begin)
            _write_smoothed(results, span, smooth(streams, starts.pop(0), causal))
    return results


def _write(
    results: Results, item: int, done: Pass, begin: int, written: int, tones: np.ndarray
) -> int:
    """Put in a pass that starts at symbol ``begin``, and return where it ends."""
    model, trace, gains = done.model, done.trace, done.gains
    end = begin + len(trace.has_pilots)
    fields: list[np.ndarray | Tensor] = [*trace[:5], np.exp(trace.log_probability)]
    if gains is not None:
        traced = (
            trace.gain,
            trace.gain_variance,
            trace.predicted_gain,
            trace.predicted_gain_variance,
        )
        fields[:2] = with_gains(model, trace.offsets, tones, trace[:2], traced[:2], gains[2:4])
        fields[2:4] = with_gains(
            model, trace.predicted_offsets, tones, trace[2:4], traced[2:], gains[:2]
        )
        fields[5] = gains.log_probability.exp()
    if end == written:
        # After a refit, the replay has a better estimate of the symbol that prompted it.
        for place in (0, 1, 4, 5):
            _put(results[place], (item, end - 1), fields[place][-1])
        return end
    oscillator = np.empty((end - begin, 3))
    oscillator[:, :2] = done.rates[PHASE] / (2 * math.pi), done.rates[TIMING]
    oscillator[:, 2] = trace.jumped
    for target, field in zip(results, (*fields, oscillator), strict=True):
        _put(target, (item, slice(begin, end)), field)
    return end


def _put(target: Tensor, index: tuple[int, int | slice], values: np.ndarray | Tensor) -> None:
    """NumPy converts the precision several times faster, where no gradient is at stake."""
    if isinstance(values, Tensor) or target.requires_grad:
        target[index] = torch.as_tensor(values)
    else:
        target.numpy()[index] = values


def _write_smoothed(results: Results, span: slice, items: list[Smoothed | None]) -> None:
    length = span.stop - span.start
    for item, smoothed in enumerate(items):
        if smoothed is not None:
            *cells, probability, stale = (field[:length] for field in smoothed)
            for target, field in zip(results[:2], cells, strict=True):
                target[item, span] = torch.where(stale, target[item, span], field)
            results.probability[item, span] = probability
