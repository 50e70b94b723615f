"""A filter's model, evaluated once, for a loop that takes one step at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from torchchan import checks
from torchchan.devices import widest
from torchchan.filters import problem
from torchchan.filters.beliefs import Gaussian, Mixture
from torchchan.filters.cycle import HInfinityTerms, predict_modes, update_modes
from torchchan.filters.problem import ModeModel, PerMode, stack_modes

Belief = TypeVar("Belief", Gaussian, Mixture)
"""The state of a single filter, or of an IMM."""


@dataclass(frozen=True)
class Stepper(Generic[Belief]):
    """The values of a filter's ``M`` modes, with the methods that ``KalmanFilter`` describes.

    A step checks shapes and signs only: a test of definiteness would cost more than the step.

    Attributes:
        transition: ``[..., M, n, n]``.
        process_noise: ``[..., M, n, n]``.
        noise_scale: ``[..., M]``.
        switching: ``[..., M, M]``; None for a single filter.
        hinfinity: None if all modes are Kalman filters.
    """

    transition: Tensor
    process_noise: Tensor
    noise_scale: Tensor
    switching: Tensor | None
    hinfinity: HInfinityTerms | None

    @classmethod
    def of(cls, models: Sequence[ModeModel], switching: Tensor | None) -> "Stepper[Any]":
        """Stack the modes' ``models``."""
        F = stack_modes("transition", [model.transition for model in models], -3)
        Q = stack_modes("process_noise", [model.process_noise for model in models], -3)
        scale = stack_modes("noise_scale", [model.noise_scale for model in models], -1)
        if all(model.theta is None for model in models):
            return cls(F, Q, scale, switching, None)
        # θ keeps its digits until the data set the precision.
        terms = problem.hinfinity_terms(models, F.new_empty(0, dtype=widest(F.device)))
        return cls(F, Q, scale, switching, terms)

    def initial_state(
        self,
        batch: Sequence[int] = (),
        *,
        covariance: PerMode | None = None,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> Belief:
        """See ``KalmanFilter.initial_state``."""
        if not isinstance(batch, Sequence):
            raise TypeError(f"batch must be a shape, such as (8,), got {batch!r}")
        batch = tuple(checks.whole("each length in batch", length, 0) for length in batch)
        if covariance is None:
            prior = problem.default_covariance(self.transition, self.process_noise)
        else:
            prior = checks.square("covariance", self._per_mode("covariance", covariance, 2))
        dtype = dtype or torch.promote_types(self.transition.dtype, self.process_noise.dtype)
        prior = prior.to(device or prior.device, torch.promote_types(dtype, torch.complex64))
        whole = checks.common_batch(batch=batch, covariance=prior.shape[:-3])
        prior = prior.expand(*whole, self._count, *prior.shape[-2:])
        uniform = prior.real.new_zeros(*batch, self._count).log_softmax(-1)
        return self._public(Mixture(Gaussian(torch.zeros_like(prior[..., 0]), prior), uniform))

    def predict(
        self,
        state: Belief,
        *,
        transition: PerMode | None = None,
        process_noise: PerMode | None = None,
    ) -> Belief:
        """See ``KalmanFilter.predict``."""
        return self._public(self._predict(self._mixture(state), transition, process_noise))

    def update(
        self,
        predicted: Belief,
        y: Tensor,
        H: PerMode,
        noise_variance: PerMode | float,
        *,
        block_axes: int = 0,
    ) -> tuple[Belief, Tensor]:
        """See ``KalmanFilter.update``."""
        y = _observation(y)
        return self._update(self._mixture(predicted, y), y, H, noise_variance, block_axes)

    def step(
        self,
        state: Belief,
        y: Tensor,
        H: PerMode,
        noise_variance: PerMode | float,
        *,
        transition: PerMode | None = None,
        process_noise: PerMode | None = None,
        block_axes: int = 0,
    ) -> tuple[Belief, Tensor]:
        """See ``KalmanFilter.step``."""
        y = _observation(y)
        predicted = self._predict(self._mixture(state, y), transition, process_noise)
        return self._update(predicted, y, H, noise_variance, block_axes)

    def _predict(
        self, belief: Mixture, transition: PerMode | None, process_noise: PerMode | None
    ) -> Mixture:
        mean = belief.modes.mean
        F, Q = self.transition, self.process_noise
        F = F if transition is None else self._per_mode("transition", transition, 2)
        Q = Q if process_noise is None else self._per_mode("process_noise", process_noise, 2)
        if F.shape[-1] != mean.shape[-1]:
            raise ValueError(
                f"the state has {mean.shape[-1]} entries, but transition has {F.shape[-1]} columns"
            )
        checks.square("process_noise", Q, F.shape[-2])
        checks.common_batch(
            state=mean.shape[:-2], transition=F.shape[:-3], process_noise=Q.shape[:-3]
        )
        switching = None if self.switching is None else self.switching.to(belief.log_probability)
        return predict_modes(belief, F.to(mean), Q.to(mean), switching)

    def _update(
        self, predicted: Mixture, y: Tensor, H: PerMode, noise: PerMode | float, block_axes: int
    ) -> tuple[Belief, Tensor]:
        mean, entries, real = predicted.modes.mean, y.shape[-1], predicted.log_probability
        H = self._per_mode("H", H, 2).to(y)
        checks.with_axes("H", H[..., 0, :, :], m=entries, n=mean.shape[-1])
        if not isinstance(noise, Tensor | list | tuple):
            noise = real.new_tensor(checks.number("noise_variance", noise))
        noise = self._per_mode("noise_variance", noise, 1)
        checks.with_axes("noise_variance", noise[..., 0, :], m=entries)
        if noise.is_complex() or checks.found(noise < 0):
            raise ValueError("noise_variance must be real and not negative")
        batch = checks.common_batch(
            state=mean.shape[:-2], y=y.shape[:-1], H=H.shape[:-3], noise_variance=noise.shape[:-2]
        )
        checks.whole("block_axes", block_axes, 0, len(batch))
        if (terms := self.hinfinity) is not None:
            terms = HInfinityTerms(terms.theta.to(real), terms.output_map.to(y), terms.adapts)
        H = H.expand(*H.shape[:-2], entries, mean.shape[-1])
        noise = noise.to(real) * self.noise_scale.to(real).unsqueeze(-1)
        belief, log_likelihood = update_modes(predicted, y, H, noise, terms, block_axes)
        return self._public(belief), log_likelihood

    @property
    def _count(self) -> int:
        return self.transition.shape[-3]

    def _per_mode(self, name: str, value: PerMode, axes: int) -> Tensor:
        """``value`` with an axis for the modes before its last ``axes``."""
        items = problem.listed(name, value, None if self.switching is None else self._count)
        items = [item[(None,) * (axes - item.ndim)] for item in items]
        return stack_modes(name, items, -1 - axes)

    def _mixture(self, state: Gaussian | Mixture, like: Tensor | None = None) -> Mixture:
        """A checked ``state`` as a bank's, in the precision of ``like`` or else its own."""
        modes = state.modes if isinstance(state, Mixture) else state
        if not isinstance(modes, Gaussian) or checks.tensor("state.mean", modes.mean).ndim < 1:
            raise TypeError(
                f"state must come from initial_state or a step, got {type(state).__name__}"
            )
        if like is None:
            like = modes.mean.to(torch.promote_types(modes.mean.dtype, torch.complex64))
        is_bank = self.switching is not None
        return problem.as_mixture(state, self._count, modes.mean.shape[-1], is_bank, like)

    def _public(self, belief: Mixture) -> Any:
        if self.switching is not None:
            return belief
        return Gaussian(belief.modes.mean.squeeze(-2), belief.modes.covariance.squeeze(-3))


def _observation(y: Tensor) -> Tensor:
    if checks.tensor("y", y).ndim < 1 or y.shape[-1] == 0:
        raise ValueError(f"y must be [..., m] with m at least 1, got shape {tuple(y.shape)}")
    return y.to(torch.promote_types(y.dtype, torch.complex64))
