"""What a filter believes, and what it returns."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor


class Gaussian(NamedTuple):
    """A circular complex Gaussian with ``mean`` ``[..., n]`` and ``covariance`` ``[..., n, n]``."""

    mean: Tensor
    covariance: Tensor

    @property
    def variance(self) -> Tensor:
        """The covariance's diagonal, real, ``[..., n]``."""
        return self.covariance.diagonal(dim1=-2, dim2=-1).real


class Mixture(NamedTuple):
    """An IMM's belief: ``modes`` of mean ``[..., modes, n]`` and their ``[..., modes]`` weights."""

    modes: Gaussian
    log_probability: Tensor


@dataclass(frozen=True)
class FilterResult:
    """A filter's result over ``T`` steps.

    Attributes:
        mean: ``[..., T, n]``.
        variance: The diagonal of the error covariance, ``[..., T, n]``.
        log_likelihood: Of each step's observation given the earlier ones, ``[..., T]``.
        state: The belief after the last step. Pass it to the next call to go on.
        mode_probability: From an IMM, ``[..., T, modes]``.
        mode_mean: From an IMM, each mode's own estimate, ``[..., T, modes, n]``.
    """

    mean: Tensor
    variance: Tensor
    log_likelihood: Tensor
    state: Gaussian | Mixture
    mode_probability: Tensor | None = None
    mode_mean: Tensor | None = None


# Saved states name these classes, so they must keep their module and their fields.
torch.serialization.add_safe_globals([Gaussian, Mixture])
