"""The modes of a tracker's ``IMMFilter``: their settings, and their beliefs as its state."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchchan import filters
from torchchan.checks import number
from torchchan.filters import Gaussian, Mixture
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


def merged(belief: Mixture) -> Gaussian:
    """The mean and covariance over all modes."""
    if belief.log_probability.shape[-1] > 1:
        return filters.merge(*belief)
    return Gaussian(*(part[:, 0] for part in belief.modes))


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
