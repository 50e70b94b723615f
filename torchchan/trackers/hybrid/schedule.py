"""Which symbols are solved as a window and which are filtered. It depends on their numbers only."""

from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchchan.trackers.hybrid.algebra import earliest, latest, power
from torchchan.trackers.hybrid.bands import Bands
from torchchan.trackers.hybrid.posterior.changes import Spacing, correction
from torchchan.trackers.hybrid.posterior.extrapolation import remoteness, widened
from torchchan.trackers.hybrid.posterior.fit import WindowFit
from torchchan.trackers.hybrid.recursion.fading import UNFOCUSED, FadingBank
from torchchan.trackers.hybrid.recursion.filtering import (
    EigenmodeFilter,
    Running,
    realigned,
    turning_spread,
)
from torchchan.trackers.hybrid.spectra import DelayBasis
from torchchan.trackers.hybrid.stages import Stages
from torchchan.trackers.hybrid.window import PilotWindow

SOLVED = 16
_FIRST_REFITS, _REFIT, _REMEMBERED = (SOLVED, 32, 48), 64, 256
# A site's paths are known beforehand, and only the filter lets each fade in its own way.
_SITE_REFITS = (2, 6)
SMOOTHED, _LOOKAHEAD = 128, 32
# Between refits, the gains follow the pattern of this many pilot symbols, and as often.
_REALIGN = 8


class Outputs(NamedTuple):
    """Results along the symbols.

    Attributes:
        grids: The channel and its variance, and if causal the prediction and its variance, each
            ``[items, A, symbols, tones]``.
        series: The noise variance, the Doppler, the verdict for ``correction``, the caution for
            ``widened``, and if causal the mode probabilities, along the last axis of
            ``[items, symbols, ...]``.
        tone_noise: Each tone's steady noise over the nominal level, ``[items, symbols, tones]``.
    """

    grids: list[Tensor]
    series: Tensor
    tone_noise: Tensor


class Carried(NamedTuple):
    """All that one call hands to the next.

    Attributes:
        symbols: How many have passed.
        window: The latest pilots.
        held: The last ``correction`` of the mean and the variance, and the last ``remoteness``,
            each ``[items, A, 1, ...]``.
        running: The filter, once it has started.
    """

    symbols: int
    window: PilotWindow
    held: list[Tensor]
    running: Running | None


def smoothed(
    stages: Stages, new: PilotWindow, carried: Carried, pilot_symbols: list[int] | None
) -> tuple[Outputs, Carried]:
    """Solve stretches of ``new``, each from a window that reaches past it.

    If ``pilot_symbols`` names the places that have pilots, one window holds just those.
    """
    count, window = new.times.shape[1], carried.window
    delays = DelayBasis(new.value.shape[-1], new.weight)
    places = [place for place in pilot_symbols or [] if place < count]
    pilots = new.only(places) if places else new
    step = count if pilots.times.shape[1] <= SMOOTHED else SMOOTHED - 2 * _LOOKAHEAD
    parts, seen, most = [], 0, min(count + SMOOTHED // 2, SMOOTHED)
    for begin, end in pairwise([*range(0, count, step), count]):
        ahead = min(max(end + _LOOKAHEAD, SMOOTHED), count)
        window, seen = window.extended(pilots.symbols(seen, ahead), most), ahead
        fit = stages(window, delays, carried.symbols + count)
        times = new.times[:, begin:end]
        tone_noise = fit.tone_noise[:, None].expand(-1, end - begin, -1)
        *grids, caution = fit.at(times)
        parts.append(Outputs(grids, _series(fit, times, caution), tone_noise))
    outputs, held = _corrected(_joined(parts), new, carried.held)
    return outputs, Carried(carried.symbols + count, window, held, None)


def causal(
    stages: Stages, recursion: EigenmodeFilter, new: PilotWindow, carried: Carried
) -> tuple[Outputs, Carried]:
    """Solve the first ``SOLVED`` symbols of a stream, and filter the rest between refits.

    On a fitted site the filter starts sooner, and the solve serves the items that had no pilots by
    then. Up to ``SOLVED``, each refit runs the filter again from the first symbol.
    """
    start, window, running = carried.symbols, carried.window, carried.running
    stop = start + new.times.shape[1]
    regular = range(max(start // _REFIT, 1) * _REFIT, stop, _REFIT)
    first = (*_SITE_REFITS, *_FIRST_REFITS) if stages.site.fitted else _FIRST_REFITS
    refits = {x for x in (*first, *regular) if start <= x < stop}
    if refits:
        delays = DelayBasis(new.value.shape[-1], new.weight)
    if refits or running is not None:
        bank = recursion.modes(new.value)
    turns = {x for x in range(start, stop) if x > SOLVED and x % _REALIGN == 0}
    parts = []
    for begin, end in pairwise(sorted({start, *refits, *turns, stop})):
        if begin in refits:
            old = None if begin <= SOLVED else running
            fit = stages(window, delays, begin)
            running = recursion.refitted(fit, stages.site, old, bank, window.recent(_REALIGN))
            if old is None:
                running = recursion(window.value, window.weight, running, bank)[2]
        elif begin in turns and running is not None:
            running = realigned(running, window.recent(_REALIGN))
        cells = new.symbols(begin - start, end - start)
        window = window.extended(cells, _REMEMBERED)
        if begin < SOLVED:
            part = _solved(stages, window, begin, len(recursion.modes.dopplers))
        if running is not None:
            filtered, running = _filtered(recursion, cells, running, bank)
            part = filtered if begin >= SOLVED else _either(running.noise > 0, filtered, part)
        parts.append(part)
    outputs, held = _corrected(_joined(parts), new, carried.held)
    return outputs, Carried(stop, window, held, running)


def _filtered(
    recursion: EigenmodeFilter, cells: PilotWindow, running: Running, bank: FadingBank
) -> tuple[Outputs, Running]:
    grids, series, running = recursion(cells.value, cells.weight, running, bank)
    verdict, probability, focus = series[..., 0], series[..., 1:], running.focus
    doppler = (probability * bank.ladder(focus)[:, None]).sum(-1).exp()
    doppler = (doppler.square() + 2 * turning_spread(running)[:, None]).sqrt()
    noise = (running.noise * running.scale)[:, None].expand_as(doppler)
    # The caller knows the modes by their Dopplers at rest.
    probability = probability @ bank.nearest(focus, torch.full_like(focus, UNFOCUSED))
    series = torch.stack([noise, doppler, verdict, torch.ones_like(noise)], -1)
    series = torch.cat([series, probability], -1)
    tone_noise = running.tone_noise[:, None].expand(-1, series.shape[1], -1)
    return Outputs(grids, series, tone_noise), running


def _either(chosen: Tensor, first: Outputs, second: Outputs) -> Outputs:
    """``first`` for the items that are ``chosen`` ``[items]``, and ``second`` for the others."""
    pairs = zip(first.grids, second.grids, strict=True)
    return Outputs(
        [torch.where(chosen[:, None, None, None], *pair) for pair in pairs],
        torch.where(chosen[:, None, None], first.series, second.series),
        torch.where(chosen[:, None, None], first.tone_noise, second.tone_noise),
    )


def _solved(stages: Stages, window: PilotWindow, begin: int, modes: int) -> Outputs:
    """The symbols of ``window`` from ``begin`` on, each from a fit of its own to those up to it."""
    bands = Bands([*window.value.shape[:2], window.value.shape[-1]], [1], None)
    end = window.times.shape[1]
    # A solve's effort follows its length, which must not depend on how a stream is cut into calls.
    value, weight = (bands.split(pad(x, (0, 0, 0, SOLVED - end))) for x in window[:2])
    items, delays = len(value), DelayBasis(bands.width, weight)
    window = PilotWindow(value, weight, torch.arange(SOLVED, device=value.device).expand(items, -1))
    # The fit before the first of them gives its prediction.
    last = torch.arange(begin - 1, end, device=window.times.device)

    def each(value: Tensor) -> Tensor:
        return value[:, None].expand(items, end - begin + 1, *value.shape[1:])

    seen = (each(window.times) <= last[:, None])[:, :, None, :, None]
    copies = each(window.value), each(window.weight) * seen, each(window.times)
    fit = stages(PilotWindow(*(x.flatten(0, 1) for x in copies)), delays, SOLVED + 1)
    times = torch.stack([last, last + 1], -1).repeat(items, 1)
    *found, caution = fit.at(times)
    mean, variance = (x.unflatten(0, (items, -1)).transpose(1, 2) for x in found)
    grids = [mean[:, :, 1:, 0], variance[:, :, 1:, 0], mean[:, :, :-1, 1], variance[:, :, :-1, 1]]
    series = _series(fit, times, caution)[:, 0]
    series, tone_noise = (x.unflatten(0, (items, -1))[:, 1:] for x in (series, fit.tone_noise))
    series = pad(bands.per_symbol(series)[:, 0], (0, modes), value=1 / modes)
    tone_noise = bands.join(tone_noise[:, None].expand_as(grids[1]))[:, 0]
    return Outputs([bands.join(x) for x in grids], series, tone_noise)


def _series(fit: WindowFit, times: Tensor, caution: Tensor) -> Tensor:
    verdict = -fit.lost_at(times).to(fit.noise)
    steady = (x[:, None].expand_as(verdict) for x in (fit.noise_variance, fit.doppler))
    return torch.stack([*steady, verdict, caution], -1)


def _joined(parts: list[Outputs]) -> Outputs:
    if len(parts) == 1:
        return parts[0]
    grids, series, tone_noise = zip(*parts, strict=True)
    joined = [torch.cat(x, 2) for x in zip(*grids, strict=True)]
    return Outputs(joined, torch.cat(series, 1), torch.cat(tone_noise, 1))


def _corrected(
    outputs: Outputs, new: PilotWindow, held: list[Tensor]
) -> tuple[Outputs, list[Tensor]]:
    """Add what the residuals show the model to have missed, and hold it until the next pilots."""
    grids, noise, smooth = outputs.grids, outputs.series[..., 0], len(outputs.grids) == 2
    blind, spacing = noise == 0, Spacing(new.weight)
    # With no statistics, all of a symbol counts as channel.
    own = (new.weight * power(new.value)).mean((1, 3))
    noise = torch.where(blind, torch.where(own > 0, 1e-3 * own, 1), noise)
    unit, verdict = noise[:, None, :, None], torch.where(blind, 1, outputs.series[..., 2])
    estimate = power(grids[0])
    signal = (estimate + grids[1]).mean((1, 3)) * ~blind
    # Where a tone has an interferer, only the nominal share of its residual may be channel.
    residual = (new.value - grids[0]) * (unit.rsqrt() / outputs.tone_noise[:, None])
    shift, spread = correction(residual, spacing, signal / noise, verdict)
    has_pilots = spacing.left[..., -1] >= 0
    index = latest(has_pilots) + 1
    if smooth:
        index = torch.where(index > 0, index, (earliest(has_pilots) + 1) % (index.shape[-1] + 1))
    shift, spread = (
        torch.cat([first, x], 2).gather(2, index.unsqueeze(-1).expand(x.shape))
        for first, x in ((held[0], shift * unit.sqrt()), (held[1], spread * unit))
    )
    remote = remoteness(spacing, grids[0], outputs.series[..., 1], held[2], smooth)
    # With no statistics the variance was a mere placeholder.
    variance = grids[1] * ~(blind[:, None, :, None] & (spread > 0)) + spread
    caution = outputs.series[:, None, :, 3:4]
    found = [grids[0] + shift, widened(variance, remote[:, :, 1:], estimate, signal, caution)]
    if not smooth:
        estimate = power(grids[2])
        signal = (estimate + grids[3]).mean((1, 3)) * ~blind
        variance = grids[3] + torch.cat([held[1], spread[:, :, :-1]], 2)
        found.append(grids[2] + torch.cat([held[0], shift[:, :, :-1]], 2))
        found.append(widened(variance, remote[:, :, :-1], estimate, signal, 1.0))
    return outputs._replace(grids=found), [x[:, :, -1:] for x in (shift, spread, remote)]
