"""A second pass over a block of symbols, with what the symbols after it have shown."""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchchan.filters import Gaussian, Mixture, backends, recursion
from torchchan.filters.problem import Problem
from torchchan.models.bank import ORDER, SWITCH_RATE, bank
from torchchan.trackers.imm.gradients import Gains, with_gains
from torchchan.trackers.imm.phase_smoothing import STRETCHES, smoothed_turn, turned_by
from torchchan.trackers.imm.state import GAIN, Trace, offset_factor
from torchchan.trackers.imm.stream import Pass, Stream

# Steps of single gains to smooth at a time, which bounds the memory for their models.
_STEPS = 8192


class Smoothed(NamedTuple):
    """One channel's symbols.

    Attributes:
        channel: ``[symbols, antennas, tones]``.
        variance: Same shape.
        probability: Of the modes, ``[symbols, modes]``.
        stale: Where the latest model did not fit, so that the causal estimate is the better one;
            ``[symbols, antennas, 1]``.
    """

    channel: Tensor
    variance: Tensor
    probability: Tensor
    stale: Tensor


def smooth(
    streams: list[Stream], starts: list[Stream], causal: list[Pass | None]
) -> list[Smoothed | None]:
    """Smooth the symbols that ``streams`` have taken in since they were forked into ``starts``.

    ``causal`` has each stream's last pass. Its latest model serves for all the symbols, and a
    stream that has none gets None.
    """
    results: list[Smoothed | None] = [None] * len(streams)
    items = [item for item, stream in enumerate(streams) if len(stream.state.model.basis)]
    if not items:
        return results
    beliefs, passes = zip(
        *(_again(streams[item], starts[item], causal[item]) for item in items), strict=True
    )
    gains = [done.gains or Gains.of(done.trace) for done in passes]
    filtered = torch.stack([own.log_probability for own in gains]).exp()
    probability = _smooth_probability(
        filtered, torch.tensor(np.stack([p.model.prior for p in passes]))
    )
    series = _GainSeries.of(beliefs, passes, gains)
    has_pilots = torch.from_numpy(np.stack([done.trace.has_pilots for done in passes]))
    stretches = list(_stretches(probability.argmax(-1), has_pilots))
    smoothed = series.gain.clone(), series.variance.clone()
    turned = torch.tensor([bool(done.trace.turned.any()) for done in passes])[:, None]
    for step in (0.0, *STRETCHES) if turned.any() else (0.0,):
        if step:
            passes, series = _realigned(passes, series, smoothed[0], step)
            stretches = [own._replace(inside=own.inside & turned) for own in stretches]
            again = turned[series.item]
            smoothed = series.gain.where(again, smoothed[0]), smoothed[1].clone()
        for stretch in stretches:
            _smooth_gains(smoothed, series, stretch, passes[0].gains is None)
    sizes = torch.bincount(series.item).tolist()
    for item, done, own, *parts in zip(
        items, passes, probability, *(s.split(sizes) for s in smoothed), strict=True
    ):
        results[item] = Smoothed(
            *_cells(done, streams[item].settings.tones, *parts),
            own,
            torch.from_numpy(_stale(done.trace)[..., None]),
        )
    return results


def _again(stream: Stream, start: Stream, last: Pass | None) -> tuple[Gaussian, Pass]:
    """The modes at ``start`` under the latest model, and the pass from there on."""
    same = start.state.model is stream.state.model
    start = start if same else stream.rewound(start.time)
    belief = start.state.belief
    modes = start.shadow.belief.modes if start.shadow else Gaussian(*map(torch.tensor, belief[:2]))
    if same and last is not None and last.time == start.time:
        return modes, last
    return modes, start.filter(stream.history.cells(start.time, stream.time)[0])[0]


def _stale(trace: Trace) -> np.ndarray:
    """Where the pilots on both sides needed a correction, ``[symbols, antennas]``."""
    times = np.arange(len(trace.has_pilots))
    upcoming = np.minimum.accumulate(np.where(trace.has_pilots, times, times[-1])[::-1])[::-1]
    return trace.corrected & trace.corrected[upcoming]


def _cells(done: Pass, tones: np.ndarray, gain: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """The channel and its variance from smoothed gains ``[antennas × rank, symbols]``."""
    model, trace = done.model, done.trace
    symbols, antennas, padded = trace.gain.shape
    padding = (0, padded - len(model.basis))
    gain, variance = (
        torch.nn.functional.pad(part.T.unflatten(1, (antennas, -1)), padding)
        for part in (gain, variance)
    )
    shape, power = trace.channel.shape, np.exp(2 * trace.offsets[..., GAIN, None])
    cells, none = (
        (np.zeros(shape, complex), model.residue * power),
        (0 * trace.gain, 0 * trace.gain_variance),
    )
    channel, variance = with_gains(model, trace.offsets, tones, cells, none, (gain, variance))
    # Offsets that are found symbol by symbol keep the error that they had.
    doubt = trace.doubt[..., :2].sum(-1, keepdims=True) + trace.doubt[..., 2:] * tones**2 / (
        tones**2
    ).mean().clip(1)
    if not trace.moved.any():
        return channel, variance + channel.detach().abs().square() * torch.from_numpy(doubt)

    # An offset may have moved at any time between two symbols with pilots.
    taken = np.flatnonzero(trace.has_pilots)
    place = np.searchsorted(taken, np.arange(symbols))
    before, after = taken[(place - 1).clip(0)], taken[place.clip(max=len(taken) - 1)]
    between = (before < np.arange(symbols)) & (np.arange(symbols) < after)
    share = np.where(between, (np.arange(symbols) - before) / np.maximum(after - before, 1), 0)[
        :, None, None
    ]
    move = (
        trace.offsets[after]
        - trace.offsets
        - (after - np.arange(symbols))[:, None, None] * done.rates
    )
    step = offset_factor(move * between[:, None, None], tones) - 1
    doubt = np.where(
        between[:, None, None], doubt[after] + share * (1 - share) * np.abs(step) ** 2, doubt
    )
    variance = variance + channel.detach().abs().square() * torch.from_numpy(doubt.clip(max=2))
    return channel * torch.from_numpy(1 + share * step), variance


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
    def of(
        cls, beliefs: Sequence[Gaussian], passes: Sequence[Pass], gains: Sequence[Gains]
    ) -> "_GainSeries":
        rows = []
        for item, (belief, (model, _, trace, *_), own) in enumerate(
            zip(beliefs, passes, gains, strict=True)
        ):
            rank, antennas = len(model.basis), len(belief.mean)
            constants = np.full(rank, item), model.power, model.level, model.shift
            mixed = np.roll(trace.mixed_from >= 0, 1, 0)
            mixed[0] = False
            rows.append(
                (
                    *(torch.from_numpy(np.tile(part[:rank], antennas)) for part in constants),
                    *(part[:, :rank].flatten(0, 1) for part in belief),
                    *(part[..., :rank].flatten(1).T for part in own[2:6]),
                    torch.from_numpy(trace.inflation.T.repeat(rank, 0)),
                    *(torch.from_numpy(part[None]) for part in (trace.inflated, mixed)),
                )
            )
        return cls(*(torch.cat(field) for field in zip(*rows, strict=True)))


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


def _smooth_probability(filtered: Tensor, prior: Tensor) -> Tensor:
    """The backward pass of a hidden Markov chain over ``[items, symbols, modes]``."""
    later = [filtered[:, -1]]
    for now in filtered.unbind(1)[-2::-1]:
        ratio = later[-1] / ((1 - SWITCH_RATE) * now + SWITCH_RATE * prior)
        later.append(
            now * ((1 - SWITCH_RATE) * ratio + SWITCH_RATE * (prior * ratio).sum(-1, keepdim=True))
        )
    return torch.stack(later[::-1], 1)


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
