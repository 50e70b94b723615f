"""An IMM's cycle in two halves, so that a tracker can decide on symbols in between."""

from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torchchan import filters
from torchchan.checks import number
from torchchan.filters import Gaussian, IMMFilter, Mixture
from torchchan.trackers.interface import State


def sticky(modes: int, stay: float) -> Tensor:
    """The switching matrix that keeps a mode with probability ``stay``, and favours no other."""
    leave = (1 - number("stay", stay, 0, 1)) / max(modes - 1, 1)
    identity = torch.eye(modes, dtype=torch.float64)
    return leave + (1 - leave * modes) * identity


def per_mode(doppler: float | Sequence[float]) -> list[float]:
    """Check one Doppler, or one for each mode."""
    values = doppler if isinstance(doppler, Sequence) else [doppler]
    if not values:
        raise ValueError("doppler must not be an empty list")
    return [number("doppler", value, 0, 10) for value in values]


class Bank(NamedTuple):
    """The modes' models: ``[..., modes, states, states]`` twice, and ``[modes, modes]``."""

    transition: Tensor
    process_noise: Tensor
    switching: Tensor

    @classmethod
    def of(cls, imm: IMMFilter, like: Tensor) -> "Bank":
        """The present values of ``imm``, in the precision and on the device of ``like``."""
        dynamics = (values_of(imm, name).to(like) for name in ("transition", "process_noise"))
        return cls(next(dynamics), next(dynamics), imm.switching().to(like.real))

    def foresee(self, belief: Mixture) -> Mixture:
        """The belief about the next symbol, before it arrives."""
        modes, log_probability = belief
        if len(self.switching) > 1:
            modes, log_probability = filters.mix(modes, log_probability, self.switching)
        return Mixture(filters.predict(modes, self.transition, self.process_noise), log_probability)


def values_of(imm: IMMFilter, name: str) -> Tensor:
    """One value of each of the filters, stacked."""
    return torch.stack([cast(Any, getattr(member, name))() for member in imm.filters])


def observe(foreseen: Mixture, y: Tensor, H: Tensor, noise: Tensor) -> Mixture:
    """Take in ``y`` ``[items, m]``; H ``[items, modes, m, states]`` and the noise broadcast."""
    modes, log_likelihood = filters.condition(foreseen.modes, y[:, None], H, noise)
    return Mixture(modes, filters.reweigh(foreseen.log_probability, log_likelihood)[0])


def merged(belief: Mixture) -> Gaussian:
    """The mean and covariance over all modes."""
    if belief.log_probability.shape[-1] > 1:
        return filters.merge(*belief)
    return Gaussian(*(part[:, 0] for part in belief.modes))


def at_rest(covariance: Tensor, items: int) -> Mixture:
    """Equally probable modes of mean 0 and ``covariance`` ``[modes, states, states]``."""
    covariance = covariance.expand(items, *covariance.shape)
    mean = torch.zeros_like(covariance[..., 0])
    return Mixture(
        Gaussian(mean, covariance), covariance.real.new_zeros(mean.shape[:2]).log_softmax(-1)
    )


def stored(belief: Mixture) -> State:
    """A belief as fields of a tracker's state."""
    return {**belief.modes._asdict(), "log_probability": belief.log_probability}


def restored(state: State, modes: int, states: int) -> Mixture:
    """The inverse of ``stored``."""
    if state["mean"].shape[1:] != (modes, states):
        raise ValueError(
            "state comes from a tracker with other settings: its modes and states are "
            f"{tuple(state['mean'].shape[1:])}, not {(modes, states)}"
        )
    return Mixture(Gaussian(state["mean"], state["covariance"]), state["log_probability"])
