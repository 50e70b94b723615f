"""The two halves of the IMM cycle. A single filter is a bank of one mode with no switching."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchchan.filters import steps
from torchchan.filters.beliefs import Gaussian, Mixture


class HInfinityTerms(NamedTuple):
    """A bank's θ ``[..., M]``, its L ``[..., M, outputs, n]``, and whose θ may be lowered."""

    theta: Tensor
    output_map: Tensor
    adapts: tuple[bool, ...]


def predict_modes(
    belief: Mixture, transition: Tensor, process_noise: Tensor, switching: Tensor | None
) -> Mixture:
    """Mix the ``M`` modes, then advance each by its own F and Q, ``[..., M, n, n]``."""
    if switching is not None and (switching.shape[-1] > 1 or switching.requires_grad):
        belief = steps.mix(*belief, switching)
    return Mixture(steps.predict(belief.modes, transition, process_noise), belief.log_probability)


def update_modes(
    predicted: Mixture,
    y: Tensor,
    H: Tensor,
    noise_variance: Tensor,
    hinfinity: HInfinityTerms | None,
    block_axes: int = 0,
) -> tuple[Mixture, Tensor]:
    """Update each mode, then weigh the modes by their likelihoods.

    Args:
        predicted: From ``predict_modes``.
        y: ``[..., m]``.
        H: ``[..., M, m, n]``.
        noise_variance: ``[..., M, m]``.
        hinfinity: None for Kalman filters.
        block_axes: How many of the last batch axes share their mode probabilities.

    Returns:
        The posterior and the log-likelihood ``[...]``, which has length 1 on the block axes.
    """
    modes, likelihood = steps.condition(predicted.modes, y.unsqueeze(-2), H, noise_variance)
    if hinfinity is not None:
        modes = _hinfinity_update(predicted.modes, modes, hinfinity)
    if block_axes:
        likelihood = likelihood.sum(tuple(range(-1 - block_axes, -1)), keepdim=True)
    if likelihood.shape[-1] == 1:
        certain = predicted.log_probability + torch.zeros_like(likelihood)
        return Mixture(modes, certain), likelihood.squeeze(-1)
    log_probability, evidence = steps.reweigh(predicted.log_probability, likelihood)
    return Mixture(modes, log_probability), evidence


def _hinfinity_update(predicted: Gaussian, updated: Gaussian, terms: HInfinityTerms) -> Gaussian:
    theta = terms.theta
    if any(terms.adapts):
        lowered = steps.feasible_theta(updated, theta, terms.output_map)
        theta = torch.where(torch.tensor(terms.adapts, device=theta.device), lowered, theta)
    return steps.hedge(predicted, updated, theta, terms.output_map)
