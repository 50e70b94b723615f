"""Which symbols are solved as a window and which are filtered. It depends on their numbers only."""

from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torchchan.trackers.hybrid.algebra import earliest, latest, pick, power
from torchchan.trackers.hybrid.changes import correction
from torchchan.trackers.hybrid.recursion.filtering import EigenmodeFilter, Running
from torchchan.trackers.hybrid.spectra import DelayBasis
from torchchan.trackers.hybrid.stages import Stages, WindowFit
from torchchan.trackers.hybrid.window import PilotWindow

SOLVED = 16
_FIRST_REFITS, _REFIT, _REMEMBERED = (SOLVED, 32, 48), 64, 256
_SMOOTHED, _LOOKAHEAD = 128, 32


class Outputs(NamedTuple):
    """Results along the symbols.

    Attributes:
        grids: The channel and its variance, and if causal the prediction and its variance, each
            ``[items, A, symbols, tones]``.
        series: The noise variance, the Doppler and the verdict for ``correction``, and if causal
            the mode probabilities, along the last axis of ``[items, symbols, ...]``.
    """

    grids: list[Tensor]
    series: Tensor


class Carried(NamedTuple):
    """All that one call hands to the next.

    Attributes:
        symbols: How many have passed.
        window: The latest pilots.
        held: The last ``correction`` of the mean and the variance, ``[items, A, 1, tones]``.
        running: The filter, once it has started.
    """

    symbols: int
    window: PilotWindow
    held: tuple[Tensor, Tensor]
    running: Running | None


def smoothed(stages: Stages, new: PilotWindow, carried: Carried) -> tuple[Outputs, Carried]:
    """Solve stretches of ``new``, each from a window that reaches past it."""
    count, window = new.times.shape[1], carried.window
    delays = DelayBasis(new.value.shape[-1], new.weight)
    edges = (
        [0, count] if count <= _SMOOTHED else [*range(0, count, _SMOOTHED - 2 * _LOOKAHEAD), count]
    )
    parts, seen, most = [], 0, min(count + _SMOOTHED // 2, _SMOOTHED)
    for begin, end in pairwise(edges):
        ahead = min(max(end + _LOOKAHEAD, _SMOOTHED), count)
        window, seen = window.extended(new.symbols(seen, ahead), most), ahead
        fit = stages(window, delays, carried.symbols + count)
        series = _series(fit)[:, None]
        grids = list(fit.at(new.times[:, begin:end]))
        parts.append(Outputs(grids, series.expand(-1, end - begin, -1)))
    outputs, held = _corrected(_joined(parts), new, carried.held)
    return outputs, Carried(carried.symbols + count, window, held, None)


def causal(
    stages: Stages, recursion: EigenmodeFilter, new: PilotWindow, carried: Carried
) -> tuple[Outputs, Carried]:
    """Solve the first ``SOLVED`` symbols of a stream, and filter the rest between refits."""
    start, window, running = carried.symbols, carried.window, carried.running
    stop = start + new.times.shape[1]
    regular = range(max(start // _REFIT, 1) * _REFIT, stop, _REFIT)
    refits = [x for x in (*_FIRST_REFITS, *regular) if start <= x < stop]
    if start < SOLVED or refits:
        delays = DelayBasis(new.value.shape[-1], new.weight)
    if stop > SOLVED:
        bank = recursion.modes(new.value)
    parts = []
    for begin, end in pairwise([start, *(x for x in refits if x > start), stop]):
        if begin in refits:
            running = recursion.refitted(stages(window, delays, begin), stages.site, running, bank)
            if begin == SOLVED:
                running = recursion(window.value, window.weight, running, bank)[2]
        cells = new.symbols(begin - start, end - start)
        window = window.extended(cells, _REMEMBERED)
        if running is None:
            parts.append(_solved(stages, window, delays, begin, len(recursion.modes.dopplers)))
            continue
        grids, series, running = recursion(cells.value, cells.weight, running, bank)
        doppler = (series[..., 1:] @ recursion.modes.dopplers.log().to(series)).exp()
        noise = (running.noise * running.scale)[:, None].expand_as(doppler)
        parts.append(Outputs(grids, torch.cat([torch.stack([noise, doppler], -1), series], -1)))
    outputs, held = _corrected(_joined(parts), new, carried.held)
    return outputs, Carried(stop, window, held, running)


def _solved(
    stages: Stages, window: PilotWindow, delays: DelayBasis, begin: int, modes: int
) -> Outputs:
    """The symbols of ``window`` from ``begin`` on, each from a fit of its own to those up to it."""
    items, end = window.times.shape
    # The fit before the first of them gives its prediction.
    last = torch.arange(begin - 1, end, device=window.times.device)

    def each(value: Tensor) -> Tensor:
        return value[:, None].expand(items, end - begin + 1, *value.shape[1:])

    seen = (each(window.times) <= last[:, None])[:, :, None, :, None]
    copies = each(window.value), each(window.weight) * seen, each(window.times)
    fit = stages(PilotWindow(*(x.flatten(0, 1) for x in copies)), delays, end + 1)
    found = fit.at(torch.stack([last, last + 1], -1).repeat(items, 1))
    mean, variance = (x.unflatten(0, (items, -1)).transpose(1, 2) for x in found)
    grids = [mean[:, :, 1:, 0], variance[:, :, 1:, 0], mean[:, :, :-1, 1], variance[:, :, :-1, 1]]
    series = _series(fit).unflatten(0, (items, -1))[:, 1:]
    return Outputs(grids, torch.nn.functional.pad(series, (0, modes), value=1 / modes))


def _series(fit: WindowFit) -> Tensor:
    return torch.stack([fit.noise_variance, fit.doppler, torch.zeros_like(fit.noise)], -1)


def _joined(parts: list[Outputs]) -> Outputs:
    if len(parts) == 1:
        return parts[0]
    grids = [torch.cat(x, 2) for x in zip(*(part.grids for part in parts), strict=True)]
    return Outputs(grids, torch.cat([part.series for part in parts], 1))


def _corrected(
    outputs: Outputs, new: PilotWindow, held: tuple[Tensor, Tensor]
) -> tuple[Outputs, tuple[Tensor, Tensor]]:
    """Add what the residuals show the model to have missed, and hold it until the next pilots."""
    grids, noise = outputs.grids, outputs.series[..., 0]
    blind = noise == 0
    # With no statistics, all of a symbol counts as channel.
    own = (new.weight * power(new.value)).mean((1, 3))
    noise = torch.where(blind, torch.where(own > 0, 1e-3 * own, 1), noise)
    unit, verdict = noise[:, None, :, None], torch.where(blind, 1, outputs.series[..., 2])
    signal = (power(grids[0]) + grids[1]).mean((1, 3)) / noise
    signal = torch.where(blind, 0, signal)
    shift, spread = correction((new.value - grids[0]) * unit.rsqrt(), new.weight, signal, verdict)
    found = shift * unit.sqrt(), spread * unit
    has_pilots = new.weight.sum(-1) > 0
    index = latest(has_pilots) + 1
    if len(grids) == 2:
        index = torch.where(index > 0, index, (earliest(has_pilots) + 1) % (index.shape[-1] + 1))
    now = [
        pick(torch.cat(pair, 2), index.unsqueeze(-1), 2) for pair in zip(held, found, strict=True)
    ]
    added = list(now)
    if len(grids) == 4:
        added += [torch.cat([first, x[:, :, :-1]], 2) for first, x in zip(held, now, strict=True)]
    grids = [grid + more for grid, more in zip(grids, added, strict=True)]
    for place in range(1, len(grids), 2):
        # With no statistics the variance was a mere placeholder.
        alone = blind[:, None, :, None] & (added[place] > 0) & (place == 1)
        grids[place] = torch.where(alone, added[place], grids[place])
    return Outputs(grids, outputs.series), (now[0][:, :, -1:], now[1][:, :, -1:])
