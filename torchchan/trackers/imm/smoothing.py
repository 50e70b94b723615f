"""A second pass over each block of symbols, with what the symbols after it have shown."""

import torch
from torch import Tensor

from torchchan.filters import Gaussian, KalmanSmoother, Mixture
from torchchan.priors.bank import ORDER, bank
from torchchan.trackers.imm.model import Model, rebase
from torchchan.trackers.imm.stream import Run, Stream, Track
from torchchan.trackers.imm.sweep import JUMP, Trace

# Steps of single gains to smooth at a time, which bounds the memory for their models.
_STEPS = 20_000


def smooth(stream: Stream, start: tuple[Mixture, Model], runs: list[Run]) -> Track:
    """Smooth the symbols that ``stream`` has just taken in.

    Args:
        stream: Its model, being the latest, serves for all the symbols.
        start: Its snapshot from before them.
        runs: The causal pass over them.
    """
    model, (belief, old) = stream.model, start
    value, weight = (
        torch.cat([run.value for run in runs], 1),
        torch.cat([run.weight for run in runs], 1),
    )
    causal = Track.join([run.track for run in runs])
    if old is model:
        trace = Trace(
            *(torch.cat(field, 1) for field in zip(*(r.trace for r in runs), strict=True))
        )
    else:
        belief = rebase(belief, old, model)
        _, trace = stream.sweep(belief, model, value, weight, commit=False)
    probability = _smooth_probability(trace.log_probability.exp(), model.prior)
    mode = probability.argmax(-1)
    items = max(1, _STEPS // trace.gain[0].numel())
    parts = [
        _smooth_gains(belief, model, trace, mode, slice(first, first + items))
        for first in range(0, len(mode), items)
    ]
    channel, variance = model.cells(*(torch.cat(part) for part in zip(*parts, strict=True)))

    # Where the delay profile has changed since, the latest model fits worse than the one then.
    heard = (weight > 0).any(-1)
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


def _smooth_gains(
    belief: Mixture, model: Model, trace: Trace, mode: Tensor, items: slice
) -> tuple[Tensor, Tensor]:
    """Smooth some items' gains along their likeliest modes ``[items, symbols]``."""
    model, mode = model.select(items), mode[items]
    index = (model.level[:, None, :, None], mode[:, None, None, :])
    transition, noise, stationary = (table.to(mode.device)[index] for table in bank().models)
    restarted = trace.restarted[items, None, None, :, None, None] > 0
    transition = torch.where(restarted, 0, transition)
    noise = torch.where(restarted, stationary, noise) * model.power[:, None, :, None, None, None]

    times = torch.arange(1, mode.shape[1] + 1, device=mode.device)
    turn = torch.exp(1j * model.shift[:, None] * times)[..., None, None]
    y = (trace.observation[items] / turn).movedim(1, -1)[..., None]
    variance = trace.observation_variance[items].movedim(1, -1)[..., None]
    rows = torch.arange(len(mode), device=mode.device)
    first = Gaussian(*(part[items][rows, :, :, mode[:, 0]] for part in belief.modes))
    identity = torch.eye(ORDER, dtype=torch.float64, device=mode.device)
    out = KalmanSmoother(identity, identity)(
        y, identity[:1], variance, first, transition=transition, process_noise=noise
    )
    return out.mean[..., 0].movedim(-1, 1) * turn, out.variance[..., 0].movedim(-1, 1)
