"""A second pass over a block of symbols, with what the symbols after it have shown."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchchan.filters import Gaussian, Mixture, backends, recursion
from torchchan.filters.problem import Problem
from torchchan.models.bank import ORDER, bank
from torchchan.trackers.imm.model import Model, rebase
from torchchan.trackers.imm.stream import Run, Stream, Track
from torchchan.trackers.imm.sweep import JUMP, Trace

# Steps of single gains to smooth at a time, which bounds the memory for their models.
_STEPS = 8192


def smooth(stream: Stream, start: tuple[Mixture, Model], runs: list[Run]) -> Track:
    """Smooth the symbols that ``stream`` has just taken in.

    Args:
        stream: Its model, being the latest, serves for all the symbols.
        start: Its belief and model from before them.
        runs: The causal pass over them.
    """
    model, (belief, old) = stream.model, start
    weight = torch.cat([run.weight for run in runs], 1)
    causal = Track.join([run.track for run in runs])
    if old is model:
        fields = zip(*(run.trace for run in runs), strict=True)
        trace = Trace(*(torch.cat(field, 1) for field in fields))
    else:
        belief, value = rebase(belief, old, model), torch.cat([run.value for run in runs], 1)
        trace = stream.trial(belief, value, weight)
    probability = _smooth_probability(trace.log_probability.exp(), model.prior)
    heard = (weight > 0).any(-1)
    gains = trace.gain.clone(), trace.variance.clone()
    for stretch in _stretches(probability.argmax(-1), heard.any(-1)):
        _smooth_gains(gains, belief, model, trace, stretch, stream.fused)
    channel, variance = model.cells(*gains)

    # Where the delay profile has changed since, the latest model fits worse than the one then.
    times = torch.arange(heard.shape[1], device=heard.device)[:, None]
    last_heard = (times * heard).cummax(1).values
    stale = ((trace.noise > 3 * causal.noise) & heard).gather(1, last_heard)[..., None]
    return causal._replace(
        channel=torch.where(stale, causal.channel, channel),
        variance=torch.where(stale, causal.variance, variance),
        noise=trace.noise,
        probability=probability,
    )


def _smooth_probability(filtered: Tensor, prior: Tensor) -> Tensor:
    """The backward pass of a hidden Markov chain over ``[items, symbols, modes]``."""
    later = [filtered[:, -1]]
    for now in filtered.unbind(1)[-2::-1]:
        ratio = later[-1] / ((1 - JUMP) * now + JUMP * prior)
        later.append(now * ((1 - JUMP) * ratio + JUMP * (prior * ratio).sum(-1, keepdim=True)))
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


def _stretches(mode: Tensor, heard: Tensor) -> Iterator[_Stretch]:
    """Cut each item's ``mode`` ``[items, symbols]`` where it jumps to one that is no neighbour.

    No state crosses such a jump: a smooth mode would ring to meet a rough one's differences, or be
    sent far off by them. As in the causal pass, the new mode goes on from its own past. It also
    takes the symbols since the last one that was ``heard``, since it has seen both their ends.
    """
    symbols = mode.shape[1]
    times = torch.arange(symbols, device=mode.device).where(heard, symbols)
    upcoming = times.flip(1).cummin(1).values.flip(1)
    mode = mode.gather(1, upcoming.clamp_max(symbols - 1))
    jumps = bank().switching.to(mode.device)[mode[:, :-1], mode[:, 1:]] == 0
    # After the last symbol heard there is nothing to add to the causal forecast.
    count = torch.nn.functional.pad(jumps.cumsum(1), (1, 0)).where(upcoming < symbols, symbols)
    for number in count[count < symbols].unique().tolist():
        first = mode.gather(1, (count < number).sum(1, keepdim=True).clamp_max(symbols - 1))
        yield _Stretch(torch.where(count < number, first, mode), count == number, count > number)


def _smooth_gains(
    results: tuple[Tensor, Tensor],
    belief: Mixture,
    model: Model,
    trace: Trace,
    stretch: _Stretch,
    fused: bool,
) -> None:
    """Smooth each gain, scaled to unit power, and put it and its variance into ``results``."""
    (gains, variances), (mode, inside, later) = results, stretch
    _, symbols, antennas, rank = gains.shape
    used = (torch.arange(rank, device=mode.device) < model.rank[:, None]) & inside.any(1, True)
    times = torch.arange(1, symbols + 1, device=mode.device)
    transitions, process_noises = (table.to(mode.device) for table in _tables())
    first_state = torch.eye(1, ORDER, dtype=gains.dtype, device=mode.device)[None, None]
    # Nothing is learned backwards across a fresh start.
    fresh = trace.restarted.gather(2, mode[..., None])[..., 0] | later
    chosen = mode + fresh * len(bank().doppler)
    series = used[:, None].expand(-1, antennas, -1).nonzero()
    for part in series.split(max(_STEPS // symbols, 32)) if len(series) else ():
        item, antenna, gain = part.unbind(1)
        power, where = model.power[item, gain, None], (item, slice(None), antenna, gain)
        size = power.sqrt() * torch.exp(1j * model.shift[item, None] * times)
        mean, covariance = (
            field[item, antenna, gain, mode[item, 0], None] for field in belief.modes
        )
        start = Gaussian(mean / power.sqrt()[..., None], covariance / power[..., None, None] + 0j)
        index = (model.level[item, gain, None, None], chosen[item, :, None])
        problem = Problem(
            batch=(len(part),),
            y=(trace.observation[where] / size)[..., None],
            H=first_state,
            noise=(trace.observation_variance[where] / power)[..., None, None],
            transition=transitions[index],
            process_noise=process_noises[index],
            start=Mixture(start, power.new_zeros(1)),
            switching=None,
            bound=None,
            whitening=None,
        )
        out = (backends.run if fused else recursion.run)(problem, smooth=True)
        gains[where] = torch.where(inside[item], out.mean[..., 0] * size, gains[where])
        variances[where] = torch.where(inside[item], out.variance[..., 0] * power, variances[where])


@cache
@torch.inference_mode(False)
def _tables() -> tuple[Tensor, Tensor]:
    """F and Q ``[levels, 2 modes, 6, 6]``: the bank's, then those that start each mode afresh."""
    transition, noise, stationary = bank().models
    return torch.cat([transition, 0 * transition], 1) + 0j, torch.cat([noise, stationary], 1) + 0j
