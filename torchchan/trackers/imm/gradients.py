"""The bank's recursion in PyTorch, which gives the tracker its gradient.

It follows a pass that the kernel has made, and takes the kernel's discrete choices as constants:
the offsets, each cell's noise, the decisions, and which modes were inflated or mixed. It is built
from the filters' steps and not from ``IMMFilter``, whose modes could not share one probability
among many separate gains.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchchan.filters import Gaussian, Mixture, condition, merge, predict, reweigh
from torchchan.filters.steps import abs_squared
from torchchan.models.bank import ORDER, SWITCH_RATE, bank, mixing_speeds
from torchchan.trackers.imm.kernels.equations import UNSEEN
from torchchan.trackers.imm.kernels.modes import INFLATION_PRICE, LOG_LEAD
from torchchan.trackers.imm.layout import Array, library
from torchchan.trackers.imm.model import Rebase, rebase
from torchchan.trackers.imm.state import (
    GAIN,
    Belief,
    FilterState,
    Model,
    Settings,
    Trace,
    offset_factor,
)


class Gains(NamedTuple):
    """The fields of ``Trace`` that have these names, as tensors."""

    predicted_gain: Tensor
    predicted_gain_variance: Tensor
    gain: Tensor
    gain_variance: Tensor
    observation: Tensor
    observation_variance: Tensor
    log_probability: Tensor

    @classmethod
    def of(cls, trace: Trace) -> "Gains":
        """The kernel's own."""
        return cls(*(torch.from_numpy(getattr(trace, name)) for name in cls._fields))


@dataclass
class Shadow:
    """The bank's belief as tensors, and the inputs that it depends on.

    Attributes:
        belief: Means ``[antennas, padded rank, modes, 6]``; the covariances are real.
        value: The call's least-squares estimates, ``[symbols, antennas, tones]``.
        weight: Their weights.
        time: Of the call's first symbol.
    """

    belief: Mixture
    value: Tensor
    weight: Tensor
    time: int

    @staticmethod
    def constant(belief: Belief) -> Mixture:
        """The kernel's belief as tensors."""
        mean, covariance, log_probability = (torch.tensor(field) for field in belief[:3])
        return Mixture(Gaussian(mean, covariance), log_probability)

    def restarted(self, belief: Belief) -> "Shadow":
        """From a belief that depends on no input."""
        return replace(self, belief=self.constant(belief))

    def rebased(self, change: Rebase) -> "Shadow":
        """In a new model's basis."""
        change = Rebase(*map(torch.from_numpy, change))  # type: ignore[arg-type]
        modes = Gaussian(*rebase(*self.belief.modes, change))
        log_probability = (self.belief.log_probability + change.prior).log_softmax(-1)
        return replace(self, belief=Mixture(modes, log_probability))

    def follow(
        self, state: FilterState, time: int, trace: Trace, settings: Settings
    ) -> Gains | None:
        """Take in the symbols of a pass that began at ``time`` and ended in ``state``."""
        model = state.model
        if not len(model.basis):
            return None
        value = self._live(trace.value, self.value, time)
        value = value * torch.from_numpy(offset_factor(-trace.offsets, settings.tones))
        weight = self._live(trace.weight, self.weight, time)
        taken = (trace.weight > 0) & trace.has_pilots[:, None, None]
        per_weight = np.divide(trace.precision, trace.weight, np.zeros(taken.shape), where=taken)
        self.belief, gains = _filter(
            self.belief, model, trace, value, weight * torch.tensor(per_weight), settings.align
        )
        if not trace.turned.any():
            return gains
        # The kernel's corrections for a moving phase are constants too, so its values stand.
        modes, log_probability = self.constant(state.belief)
        self.belief = Mixture(
            Gaussian(*map(_with_gradient, modes, self.belief.modes)),
            _with_gradient(log_probability, self.belief.log_probability),
        )
        return Gains(*map(_with_gradient, Gains.of(trace), gains))

    def _live(self, traced: np.ndarray, source: Tensor, time: int) -> Tensor:
        """Traced cells, with the gradient of those that belong to this call."""
        source = source[max(time - self.time, 0) : max(time + len(traced) - self.time, 0)]
        change = torch.nn.functional.pad(
            source - source.detach(), (0, 0, 0, 0, len(traced) - len(source), 0)
        )
        return torch.from_numpy(traced) + change


def _with_gradient(value: Tensor, source: Tensor) -> Tensor:
    source = torch.where(source.isfinite(), source, 0)
    return value + (source - source.detach())


def _filter(
    belief: Mixture, model: Model, trace: Trace, value: Tensor, precision: Tensor, align: bool
) -> tuple[Mixture, Gains]:
    """Track ``value`` and its ``precision``, ``[symbols, antennas, tones]`` without offsets."""
    (mean, covariance), log_probability = belief
    modes = Gaussian(mean, covariance.to(mean.dtype))
    power, prior = torch.from_numpy(model.power), torch.from_numpy(model.prior)
    transition, noise, stationary = (table[model.level] + 0j for table in bank().models)
    noise, stationary = (table * power[:, None, None, None] for table in (noise, stationary))
    turn = torch.from_numpy(np.exp(1j * model.shift))[:, None, None]
    basis = torch.nn.functional.pad(
        torch.from_numpy(model.basis).T, (0, len(power) - len(model.basis))
    )
    first_state = torch.eye(1, ORDER, dtype=mean.dtype)
    steps = []
    for t, (cells, weights) in enumerate(zip(value, precision, strict=True)):
        modes = predict(modes, transition, noise)
        modes = Gaussian(modes.mean * turn, modes.covariance)
        predicted = _value(modes, log_probability)
        if not trace.has_pilots[t]:
            nothing = predicted[0].detach() * torch.nan, torch.ones_like(predicted[1])
            steps.append((*predicted, *predicted, *nothing, log_probability))
            continue

        inflation = torch.from_numpy(trace.inflation[t])[:, None]
        seen = _observe(basis, cells, weights, predicted[0], predicted[1] + inflation * power)
        inflated = torch.from_numpy(trace.inflated[t]).double()
        if inflated.any():
            added = stationary * (inflation[..., None] * inflated)[..., None, None]
            modes = Gaussian(modes.mean, modes.covariance + added)
        evidence = _log_likelihood(*seen, modes.mean[..., 0], modes.variance[..., 0])
        evidence = evidence - INFLATION_PRICE * inflated
        if align:
            evidence = evidence.minimum(evidence[log_probability.argmax()] + LOG_LEAD)
        log_probability, _ = reweigh(log_probability, evidence)
        y, variance = (part[..., None, None] for part in seen)
        modes, _ = condition(modes, y, first_state, variance)
        steps.append((*predicted, *_value(modes, log_probability), *seen, log_probability))

        log_probability = torch.lerp(log_probability.exp(), prior, SWITCH_RATE).log()
        if (trace.mixed_from[t] >= 0).any():
            modes = _mix(modes, torch.from_numpy(trace.mixed_from[t]), stationary)
    gains = Gains(*(torch.stack(field) for field in zip(*steps, strict=True)))
    return Mixture(Gaussian(modes.mean, modes.covariance.real), log_probability), gains


def _value(modes: Gaussian, log_probability: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance of the gains over all modes, ``[antennas, rank]``."""
    merged = merge(Gaussian(modes.mean[..., :1], modes.covariance[..., :1, :1]), log_probability)
    return merged.mean[..., 0], merged.variance[..., 0]


def _observe(
    basis: Tensor, cells: Tensor, precision: Tensor, mean: Tensor, variance: Tensor
) -> tuple[Tensor, Tensor]:
    """The lone observation of each gain, and its variance, that would do what the pilots do."""
    deviation, adjoint = variance.sqrt(), basis.mH * precision[:, None]
    system = deviation[..., None] * (adjoint @ basis) * deviation[:, None]
    inverse = torch.linalg.inv(system + torch.eye(basis.shape[1]))
    pull = deviation[..., None] * (adjoint @ (cells - mean @ basis.T)[..., None])
    move, remains = deviation * (inverse @ pull)[..., 0], inverse.diagonal(0, -2, -1).real
    removed = (1 - remains).clamp_min(UNSEEN)
    observation = torch.where(removed > UNSEEN, mean + move / removed, torch.nan)
    return observation, variance * remains / removed


def _log_likelihood(observation: Tensor, noise: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
    """Of observations ``[antennas, rank]`` under each mode, less a constant."""
    present, total = observation.isfinite()[..., None], variance + noise[..., None]
    error = torch.where(present, observation[..., None], 0) - mean
    return -((total.log() + abs_squared(error) / total) * present).sum((0, 1))


def _mix(modes: Gaussian, source: Tensor, stationary: Tensor) -> Gaussian:
    """Let each mode take over the state of its ``source`` ``[modes]``, unless that is −1."""
    own, mixed = torch.arange(len(source)), source >= 0
    source = torch.where(mixed, source, own)
    speed, share = mixing_speeds()[own, source].split(ORDER, -1)
    differences = (torch.arange(ORDER) > 0) * (share * mixed[:, None]).sqrt()
    speed = torch.where(mixed[:, None], speed, 1)
    covariance = modes.covariance[:, :, source] * (speed[..., None] * speed[:, None])
    added = stationary * (differences[..., None] * differences[:, None])
    return Gaussian(modes.mean[:, :, source] * speed, covariance + added)


def on_cells(
    model: Model, offsets: np.ndarray, tones: np.ndarray, gain: Array, variance: Array
) -> tuple[Array, Array]:
    """What the gains add to the channel and to its variance, ``[symbols, antennas, tones]``.

    Args:
        model: The pass's.
        offsets: ``[symbols, antennas, 3]``.
        tones: Centred, ``[tones]``.
        gain: ``[symbols, antennas, rank or more]``.
        variance: Of ``gain``.
    """
    arrays, (rank, width) = library(gain), model.basis.shape
    shape, power = (*gain.shape[:2], width), np.exp(2 * offsets[..., GAIN, None])
    basis, factor, power, most = map(
        arrays.asarray, (model.basis, offset_factor(offsets, tones), power, model.power[:rank])
    )
    gain, variance = (part[..., :rank].reshape(-1, rank) for part in (gain, variance))
    # The kernel bounds a variance by the error of an unrelated forecast.
    variance = arrays.minimum(variance, most + gain.real**2 + gain.imag**2)
    spread = variance @ (basis.real**2 + basis.imag**2)
    return (gain @ basis).reshape(shape) * factor, spread.reshape(shape) * power
