"""The tracker's recursion over a run of symbols with a fixed model, in PyTorch.

Every gain has its own small IMM, and all of an item's share their mode probabilities. Pilots that
are not the pattern the basis was made for couple the gains. So each symbol is first solved for all
gains jointly, and what that adds to each gain's prediction is its one observation (expectation
propagation). ``kernels`` is the same on the CPU's vector lanes.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchchan.filters import Gaussian, Mixture, condition, merge, mix, predict, reweigh
from torchchan.filters.steps import abs_squared
from torchchan.models.bank import ORDER, bank
from torchchan.statistics.statistics import LEAST_NOISE
from torchchan.trackers.imm.model import Model

# The chance, at each pilot symbol, that the Doppler jumps to any other.
JUMP = 1e-4
# Nats by which a symbol's residual must contradict the model's noise to get a noise of its own.
NOISE_EVIDENCE = 8.0
# A symbol with this many times the expected power is all noise, even if the basis can fit it.
IMPULSE = 100.0
# Nats by which knowing nothing must beat a mode for that mode to start afresh.
RESTART_EVIDENCE = 20.0
# A symbol that removes less than this share of a gain's variance says nothing about it.
UNSEEN = 1e-12


class Trace(NamedTuple):
    """What a sweep saw. Unless stated, each is ``[items, symbols, antennas, rank]``.

    Attributes:
        prediction: The gains before each symbol.
        prediction_variance: Their variance.
        gain: The gains after each symbol.
        variance: Their variance.
        observation: What each symbol said of each gain; NaN for nothing.
        observation_variance: Its noise variance.
        noise: Each symbol's noise variance, ``[items, symbols, antennas]``.
        log_probability: ``[items, symbols, modes]``.
        restarted: Whether each mode started afresh, ``[items, symbols, modes]``.
    """

    prediction: Tensor
    prediction_variance: Tensor
    gain: Tensor
    variance: Tensor
    observation: Tensor
    observation_variance: Tensor
    noise: Tensor
    log_probability: Tensor
    restarted: Tensor


def sweep(belief: Mixture, model: Model, value: Tensor, weight: Tensor) -> tuple[Mixture, Trace]:
    """Track least-squares ``value`` and its ``weight``, ``[items, symbols, antennas, tones]``."""
    (mean, covariance), log_probability = belief
    modes = Gaussian(mean, covariance.to(mean.dtype))
    transition, process_noise, stationary = (part.to(value.dtype) for part in model.fading())
    turn = torch.exp(1j * model.shift)[:, None, None, None, None]
    basis, power = model.basis[:, None], model.power[:, None]
    first_state = torch.eye(1, ORDER, dtype=value.dtype, device=value.device)
    switching = bank().switching.to(value.device)
    no_switch = torch.eye(len(switching), dtype=switching.dtype, device=value.device)
    steps = []
    for cells, weights in zip(value.unbind(1), weight.unbind(1), strict=True):
        modes = predict(modes, transition, process_noise)
        modes = Gaussian(modes.mean * turn, modes.covariance)
        prediction = _value(modes, log_probability)

        adjoint = basis.mH * weights[..., None, :]
        gram, matched = adjoint @ basis, (adjoint @ cells[..., None])[..., 0]
        noise = _symbol_noise(model, cells, weights, gram, matched)
        seen = _observe(gram, matched, noise, *prediction)

        tracked = _log_likelihood(*seen, modes.mean[..., 0], modes.variance[..., 0])
        untracked = _log_likelihood(*seen, 0 * power[..., None], power[..., None])[:, 0]
        lost = untracked[:, None] > tracked + RESTART_EVIDENCE
        restart = untracked > (tracked + log_probability).amax(-1) + RESTART_EVIDENCE
        restarted = lost | restart[:, None]
        lost = restarted[:, None, None, :, None]
        modes = Gaussian(
            torch.where(lost, 0, modes.mean),
            torch.where(lost[..., None], stationary, modes.covariance),
        )
        if restart.any():
            fresh = _observe(gram, matched, noise, torch.zeros_like(matched), power)
            chosen = restart[:, None, None]
            seen = fresh[0].where(chosen, seen[0]), fresh[1].where(chosen, seen[1])
            log_probability = torch.where(restart[:, None], model.prior.log(), log_probability)
            tracked = _log_likelihood(*seen, modes.mean[..., 0], modes.variance[..., 0]).where(
                restart[:, None], tracked
            )

        y, variance = (part[..., None, None] for part in seen)
        modes, _ = condition(modes, y, first_state, variance)
        log_probability, _ = reweigh(log_probability, tracked)
        estimate = _value(modes, log_probability)
        steps.append((*prediction, *estimate, *seen, noise, log_probability, restarted))

        heard = (weights > 0).flatten(1).any(1)
        if heard.any():
            matrix = torch.where(heard[:, None, None], switching, no_switch)
            modes, switched = mix(modes, log_probability[:, None, None], matrix[:, None, None])
            modes = Gaussian(modes.mean, modes.covariance.real.to(mean.dtype))
            jump = JUMP * heard[:, None].double()
            log_probability = ((1 - jump) * switched[:, 0, 0].exp() + jump * model.prior).log()
    trace = Trace(*(torch.stack(field, 1) for field in zip(*steps, strict=True)))
    return Mixture(Gaussian(modes.mean, modes.covariance.real), log_probability), trace


def _value(modes: Gaussian, log_probability: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance of the gains over all modes, ``[items, antennas, rank]``."""
    first = Gaussian(modes.mean[..., :1], modes.covariance[..., :1, :1])
    merged = merge(first, log_probability[:, None, None])
    return merged.mean[..., 0], merged.variance[..., 0]


def _solve(
    gram: Tensor, matched: Tensor, noise: Tensor, mean: Tensor, variance: Tensor
) -> tuple[Tensor, Tensor]:
    """How far the pilots move independent gains, and the share of each variance that remains."""
    deviation = (variance / noise[..., None]).sqrt()
    identity = torch.eye(gram.shape[-1], device=gram.device)
    inverse = torch.linalg.inv(identity + deviation[..., None] * gram * deviation[..., None, :])
    pull = deviation * (matched - (gram @ mean[..., None])[..., 0])
    return deviation * (inverse @ pull[..., None])[..., 0], inverse.diagonal(0, -2, -1).real


def _observe(
    gram: Tensor, matched: Tensor, noise: Tensor, mean: Tensor, variance: Tensor
) -> tuple[Tensor, Tensor]:
    """The lone observation of each gain, and its variance, that would do what the pilots do."""
    move, remains = _solve(gram, matched, noise, mean, variance)
    removed = (1 - remains).clamp_min(UNSEEN)
    observation = torch.where(removed > UNSEEN, mean + move / removed, torch.nan)
    return observation, variance * remains / removed


def _symbol_noise(
    model: Model, cells: Tensor, weights: Tensor, gram: Tensor, matched: Tensor
) -> Tensor:
    """The model's noise variance, unless this symbol clearly has another: ``[items, antennas]``."""
    usual, power = model.noise[:, None], model.power[:, None]
    fit, remains = _solve(gram, matched, usual, torch.zeros_like(matched), power)
    pilots = (weights > 0).sum(-1)
    freedom = pilots - (1 - remains).sum(-1)
    residual = (weights * abs_squared(cells - fit @ model.basis.mT)).sum(-1)
    energy = (weights * abs_squared(cells)).sum(-1)
    expected = (gram.diagonal(0, -2, -1).real * power).sum(-1) + pilots * usual
    least = LEAST_NOISE * expected / pilots.clamp_min(1)
    ratio = (residual / freedom.clamp_min(0.5)).maximum(least).clamp_min(1e-300) / usual
    differs = (freedom > 0.5) & (freedom * (ratio - 1 - ratio.log()) > NOISE_EVIDENCE)
    noise = torch.where(differs, ratio * usual, usual)
    return torch.where(energy > IMPULSE * expected, energy / pilots.clamp_min(1), noise)


def _log_likelihood(observation: Tensor, noise: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
    """Of observations ``[items, antennas, rank]`` under several hypotheses, less a constant."""
    present, total = observation.isfinite()[..., None], variance + noise[..., None]
    error = torch.where(present, observation[..., None], 0) - mean
    return -((total.log() + abs_squared(error) / total) * present).sum((1, 2))
