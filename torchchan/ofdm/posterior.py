"""Soft decisions: the probability of each constellation point, given an uncertain channel."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchchan.filters.steps import abs_squared


class SymbolPosterior(NamedTuple):
    """Each field broadcasts to ``[..., points]``.

    Attributes:
        probability: That the point was sent.
        residual: y − h x for each point x.
        residual_variance: Its variance, if x was sent.
    """

    probability: Tensor
    residual: Tensor
    residual_variance: Tensor

    def moments(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance of the sent symbol, ``[...]``."""
        mean = self.probability.to(points.dtype) @ points
        return mean, (self.probability @ abs_squared(points) - abs_squared(mean)).clamp_min(0)


def symbol_posterior(
    received: Tensor,
    channel: Tensor,
    noise_variance: Tensor,
    points: Tensor,
    *,
    channel_variance: Tensor | None = None,
    log_prior: Tensor | None = None,
    present: Tensor | None = None,
    antenna_axis: int | None = None,
) -> SymbolPosterior:
    """P(x | y) for y = h x + n, where h ~ CN(``channel``, ``channel_variance``).

    Args:
        received: y, finite, ``[...]``. The other tensors of cells broadcast with it.
        channel: The mean of h.
        noise_variance: E|n|², above 0.
        points: The constellation, ``[points]``.
        channel_variance: The variance of h; 0 by default.
        log_prior: Of each point, ``[..., points]``; they are equally likely by default.
        present: False for the cells that say nothing.
        antenna_axis: An axis of ``received`` along which the same symbol arrives through
            independent channels. It has length 1 in the probability.
    """
    residual = received[..., None] - channel[..., None] * points
    variance = noise_variance[..., None]
    if channel_variance is not None:
        variance = variance + channel_variance[..., None] * abs_squared(points)
    log_likelihood = -(abs_squared(residual) / variance + variance.log())
    if present is not None:
        log_likelihood = torch.where(present[..., None], log_likelihood, 0)
    if antenna_axis is not None:
        axis = antenna_axis % received.ndim - received.ndim - 1
        log_likelihood = log_likelihood.sum(axis, keepdim=True)
    joint = log_likelihood if log_prior is None else log_likelihood + log_prior
    return SymbolPosterior(joint.softmax(-1), residual, variance)
