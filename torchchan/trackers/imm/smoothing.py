"""A second pass over a block of symbols, with what the symbols after it have shown."""

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchchan.filters import Gaussian, Mixture, backends, recursion
from torchchan.filters.problem import Problem
from torchchan.models.bank import ORDER, SWITCH_RATE, bank
from torchchan.trackers.imm.cores import one_thread
from torchchan.trackers.imm.gradients import on_cells
from torchchan.trackers.imm.layout import Array, as_array, library
from torchchan.trackers.imm.phase_smoothing import STRETCHES, smoothed_turn, turned_by
from torchchan.trackers.imm.state import GAIN, PHASE, TIMING, Trace, offset_factor
from torchchan.trackers.imm.stream import Pass, Stream

# Steps of single gains to smooth at a time, which bounds the memory for their models.
_STEPS = 8192


class Smoothed(NamedTuple):
    """One channel's symbols, as tensors if gradients are wanted and otherwise as arrays.

    Attributes:
        channel: ``[symbols, antennas, tones]``.
        variance: Same shape.
        probability: Of the modes, ``[symbols, modes]``.
        stale: Where the latest model did not fit or the signal had not yet arrived, so that the
            causal estimate is the better one; ``[symbols, antennas, 1]``.
    """

    channel: Any
    variance: Any
    probability: Any
    stale: Any


@one_thread()
def smooth(
    streams: list[Stream], starts: list[Stream], causal: list[Pass | None]
) -> list[tuple[int, Smoothed]]:
    """Smooth the symbols that ``streams`` have taken in since they were forked into ``starts``.

    ``causal`` has each stream's last pass. Its latest model serves for all the symbols.

    Returns:
        The place and the result of each stream that has a model.
    """
    items = [item for item, stream in enumerate(streams) if len(stream.state.model.basis)]
    if not items:
        return []
    beliefs, passes = zip(
        *(_again(streams[item], starts[item], causal[item]) for item in items), strict=True
    )
    fused, prior = passes[0].gains is None, np.stack([done.model.prior for done in passes])
    # Both have the same fields.
    gains: list[Any] = [done.gains or done.trace for done in passes]
    arrays = library(gains[0].gain)
    filtered = arrays.exp(arrays.stack([own.log_probability for own in gains]))
    probability = _smooth_probability(filtered, arrays.asarray(prior))
    series = _GainSeries.of(beliefs, passes, gains)
    has_pilots = torch.from_numpy(np.stack([done.trace.has_pilots for done in passes]))
    stretches = list(_stretches(torch.as_tensor(probability).argmax(-1), has_pilots))
    smoothed = series.gain.clone(), series.variance.clone()
    turned = torch.tensor([bool(done.trace.turned.any()) for done in passes])[:, None]
    for step in (0.0, *STRETCHES) if turned.any() else (0.0,):
        if step:
            passes, series = _realigned(passes, series, smoothed[0], step)
            stretches = [own._replace(inside=own.inside & turned) for own in stretches]
            again = turned[series.item]
            smoothed = series.gain.where(again, smoothed[0]), smoothed[1].clone()
        for stretch in stretches:
            _smooth_gains(smoothed, series, stretch, fused)
    gain, variance = (part.numpy() if fused else part for part in smoothed)
    ends = torch.bincount(series.item).cumsum(0).tolist()
    results = []
    for item, done, own, span in zip(items, passes, probability, pairwise([0, *ends]), strict=True):
        rows, tones = slice(*span), streams[item].settings.tones
        stale = _stale(done.trace)
        stale[: max(streams[item].arrived - done.time, 0)] = True
        stale = arrays.asarray(stale[..., None])
        results.append(
            (item, Smoothed(*_cells(done, tones, gain[rows], variance[rows]), own, stale))
        )
    return results


def _again(stream: Stream, start: Stream, last: Pass | None) -> tuple[Sequence[Any], Pass]:
    """The modes' means and covariances at ``start`` under the latest model, and the pass after."""
    same = start.state.model is stream.state.model
    start = start if same else stream.rewound(start.time)
    modes: Sequence[Any] = start.shadow.belief.modes if start.shadow else start.state.belief[:2]
    if same and last is not None and last.time == start.time:
        return modes, last
    modes = modes if start.shadow else [part.copy() for part in modes]
    return modes, start.filter(stream.history.cells(start.time, stream.time)[0])[0]


def _stale(trace: Trace) -> np.ndarray:
    """Where the pilots on both sides needed a correction, ``[symbols, antennas]``."""
    times = np.arange(len(trace.has_pilots))
    upcoming = np.minimum.accumulate(np.where(trace.has_pilots, times, times[-1])[::-1])[::-1]
    return trace.corrected & trace.corrected[upcoming]


def _cells(done: Pass, tones: np.ndarray, gain: Any, variance: Any) -> tuple[Any, Any]:
    """The channel and its variance from smoothed gains ``[antennas × rank, symbols]``."""
    model, trace, constant = done.model, done.trace, library(gain).asarray
    shape = (*trace.gain.shape[:2], len(model.basis))
    gains = gain.T.reshape(shape), variance.T.reshape(shape)
    channel, variance = on_cells(model, trace.offsets, tones, *gains)
    # Offsets that are found symbol by symbol keep the error that they had.
    slope = tones**2 / max(tones @ tones / len(tones), 1)
    doubt = trace.doubt[..., GAIN, None] + trace.doubt[..., PHASE, None]
    doubt, power = doubt + trace.doubt[..., TIMING, None] * slope, np.abs(as_array(channel)) ** 2
    if trace.moved.any():
        factor, doubt = _between_pilots(done, tones, doubt)
        channel = channel * constant(factor)
    residue = model.residue * np.exp(2 * trace.offsets[..., GAIN, None])
    return channel, variance + constant(residue + power * doubt)


def _between_pilots(
    done: Pass, tones: np.ndarray, doubt: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """An offset may have moved at any time between two symbols with pilots.

    Returns:
        The factor that this puts on the channel, and the offsets' ``doubt`` with it; both
        ``[symbols, antennas, tones]``.
    """
    offsets, (taken,) = done.trace.offsets, done.trace.has_pilots.nonzero()
    times = np.arange(taken[0], taken[-1])
    times = times[~done.trace.has_pilots[times]]
    place = taken.searchsorted(times)
    before, after = taken[place - 1], taken[place]
    share = ((times - before) / (after - before))[:, None, None]
    move = offsets[after] - offsets[times] - (after - times)[:, None, None] * done.rates
    step, factor = offset_factor(move, tones) - 1, np.ones(doubt.shape, complex)
    factor[times] += share * step
    doubt[times] = doubt[after] + share * (1 - share) * np.abs(step) ** 2
    return factor, np.minimum(doubt, 2)


class _GainSeries(NamedTuple):
    """Every gain of every antenna and item, each with a first axis of these.

    Attributes:
        item: Which pass it belongs to.
        power: Its power.
        level: Its SNR as an index into the bank.
        shift: Its Doppler centroid.
        mean: Its modes before the first symbol, ``[modes, 6]``.
        covariance: ``[modes, 6, 6]``.
        gain: Filtered, ``[symbols]``, as are the next four.
        variance: Of ``gain``.
        observation: NaN for none.
        observation_variance: Of ``observation``.
        inflation: The share of its power by which it changed.
        inflated: For each item, which modes took that, ``[items, symbols, modes]``.
        mixed: For each item, which modes had just taken over another's state; same shape.
    """

    item: Tensor
    power: Tensor
    level: Tensor
    shift: Tensor
    mean: Tensor
    covariance: Tensor
    gain: Tensor
    variance: Tensor
    observation: Tensor
    observation_variance: Tensor
    inflation: Tensor
    inflated: Tensor
    mixed: Tensor

    @classmethod
    def of(cls, beliefs: Sequence[Any], passes: Sequence[Pass], gains: list[Any]) -> "_GainSeries":
        rows = []
        for item, (belief, done, own) in enumerate(zip(beliefs, passes, gains, strict=True)):
            model, trace = done.model, done.trace
            rank, (symbols, antennas) = len(model.basis), trace.inflation.shape
            gain, mixed = np.arange(antennas * rank) % rank, np.zeros(trace.inflated.shape, bool)
            mixed[1:] = trace.mixed_from[:-1] >= 0
            traced = own.gain, own.gain_variance, own.observation, own.observation_variance
            rows.append(
                (
                    np.full(len(gain), item),
                    *(part[gain] for part in (model.power, model.level, model.shift)),
                    *(part[:, :rank].reshape(-1, *part.shape[2:]) for part in belief),
                    *(part[..., :rank].reshape(symbols, -1).T for part in traced),
                    trace.inflation.T.repeat(rank, 0),
                    trace.inflated[None],
                    mixed[None],
                )
            )
        fields = (library(field[0]).concatenate(field) for field in zip(*rows, strict=True))
        return cls._make(map(torch.as_tensor, fields))


def _realigned(
    passes: tuple[Pass, ...], series: _GainSeries, gain: Tensor, step: float
) -> tuple[tuple[Pass, ...], _GainSeries]:
    """Move to the oscillator ``step`` times the phase that the symbols have over their ``gain``."""
    weighted = (gain.conj() / series.observation_variance).detach()
    terms = torch.stack([weighted * series.observation.detach(), weighted * gain.detach()], 1)
    terms = terms.where(terms.isfinite().all(1, keepdim=True), 0)
    sums = terms.new_zeros(len(passes), *terms.shape[1:]).index_add(0, series.item, terms).numpy()
    turns = step * np.stack(list(map(smoothed_turn, passes, sums[:, 0], sums[:, 1].real)))
    back = torch.from_numpy(np.exp(-1j * turns))[series.item]
    moved = series._replace(gain=series.gain * back, observation=series.observation * back)
    return tuple(map(turned_by, passes, turns)), moved


def _smooth_probability(filtered: Array, prior: Array) -> Array:
    """The backward pass of a hidden Markov chain over ``[items, symbols, modes]``."""
    later = [filtered[:, -1]]
    for now in list(filtered.swapaxes(0, 1))[-2::-1]:
        ratio = later[-1] / ((1 - SWITCH_RATE) * now + SWITCH_RATE * prior)
        switched = (prior * ratio).sum(-1)[:, None]
        later.append(now * ((1 - SWITCH_RATE) * ratio + SWITCH_RATE * switched))
    return library(prior).stack(later[::-1], 1)


class _Stretch(NamedTuple):
    """Symbols that are smoothed together; all ``[items, symbols]``.

    Attributes:
        mode: The mode to follow at each symbol.
        inside: The symbols themselves.
        later: Those after them, which the mode no longer fits and must not see.
    """

    mode: Tensor
    inside: Tensor
    later: Tensor


def _stretches(mode: Tensor, has_pilots: Tensor) -> Iterator[_Stretch]:
    """Cut each item's ``mode`` ``[items, symbols]`` where it jumps to one that is no neighbour.

    No state crosses such a jump: a smooth mode would ring to meet a rough one's differences, or be
    sent far off by them. As in the causal pass, the new mode goes on from its own past. It also
    takes the symbols since the last one that ``has_pilots``, since it has seen both their ends.
    """
    symbols = mode.shape[1]
    times = torch.arange(symbols).where(has_pilots, symbols)
    upcoming = times.flip(1).cummin(1).values.flip(1)
    mode = mode.gather(1, upcoming.clamp_max(symbols - 1))
    jumps = ~bank().neighbours[mode[:, :-1], mode[:, 1:]]
    # After the last symbol with pilots there is nothing to add to the causal forecast.
    count = torch.nn.functional.pad(jumps.cumsum(1), (1, 0)).where(upcoming < symbols, symbols)
    for number in count[count < symbols].unique().tolist():
        first = mode.gather(1, (count < number).sum(1, keepdim=True).clamp_max(symbols - 1))
        yield _Stretch(torch.where(count < number, first, mode), count == number, count > number)


def _smooth_gains(
    results: tuple[Tensor, Tensor], series: _GainSeries, stretch: _Stretch, fused: bool
) -> None:
    """Smooth each gain, scaled to unit power, and put it and its variance into ``results``."""
    (gains, variances), (mode, inside, later) = results, stretch
    times = torch.arange(1, mode.shape[1] + 1)
    transitions, process_noises = _tables()
    first_state = torch.eye(1, ORDER, dtype=gains.dtype)[None, None]
    mixed, inflated = (
        flag.gather(2, mode[..., None])[..., 0] for flag in (series.mixed, series.inflated)
    )
    # Nothing is learned backwards across a fresh start.
    chosen = mode + (mixed | later) * len(bank().doppler)
    for part in inside.any(1)[series.item].nonzero()[:, 0].split(max(_STEPS // len(times), 32)):
        item, power, level = (
            series.item[part],
            series.power[part, None],
            series.level[part, None, None],
        )
        size = power.sqrt() * torch.exp(1j * series.shift[part, None] * times)
        mean, covariance = (
            field[part, mode[item, 0], None] for field in (series.mean, series.covariance)
        )
        start = Gaussian(mean / power.sqrt()[..., None], covariance / power[..., None, None] + 0j)
        process_noise, share = (
            process_noises[level, chosen[item, :, None]],
            series.inflation[part] * inflated[item],
        )
        if share.any():
            stationary = process_noises[level, mode[item, :, None] + len(bank().doppler)]
            process_noise = process_noise + stationary * share[..., None, None, None]
        problem = Problem(
            batch=(len(part),),
            y=(series.observation[part] / size)[..., None],
            H=first_state,
            noise=(series.observation_variance[part] / power)[..., None, None],
            transition=transitions[level, chosen[item, :, None]],
            process_noise=process_noise,
            start=Mixture(start, power.new_zeros(1)),
            switching=None,
            bound=None,
            whitening=None,
        )
        out = (backends.run if fused else recursion.run)(problem, smooth=True)
        gains[part] = torch.where(inside[item], out.mean[..., 0] * size, gains[part])
        variances[part] = torch.where(inside[item], out.variance[..., 0] * power, variances[part])


@cache
@torch.inference_mode(False)
def _tables() -> tuple[Tensor, Tensor]:
    """F and Q ``[levels, 2 modes, 6, 6]``: the bank's, then those that start each mode afresh."""
    transition, noise, stationary = bank().models
    return torch.cat([transition, 0 * transition], 1) + 0j, torch.cat([noise, stationary], 1) + 0j
