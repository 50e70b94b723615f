"""State-space models of one fading tap, with poles tuned for tracking.

The state is the tap's value and its backward differences. These mean the same in every model, so
an IMM can mix them, and they stay well conditioned at low Doppler, where past values do not.
"""

from functools import cache
from importlib.resources import files
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchchan.filters.steps import stationary_covariance


class FadingModel(NamedTuple):
    """A tap of unit power, x' = F x + w, whose value is ``x[0]``. All are real ``[..., n, n]``."""

    transition: Tensor
    process_noise: Tensor
    covariance: Tensor


def tuned_model(doppler: Tensor | float, snr: Tensor | float) -> FadingModel:
    """The six-pole model that tracks Jakes fading best, in double precision.

    Args:
        doppler: Largest Doppler shift times the symbol period, ``[...]``.
        snr: The tap's power over the noise variance of one symbol's snapshot of it, ``[...]``.
    """
    doppler = torch.as_tensor(doppler, dtype=torch.float64).clamp(1e-7, 0.4)
    snr = torch.as_tensor(snr, dtype=torch.float64)
    return all_pole_model(jakes_poles(doppler, snr), 2 * torch.pi * doppler)


def jakes_poles(doppler: Tensor, snr: Tensor) -> Tensor:
    """Logarithms of the six tuned poles, ``[..., 6]``, for ``doppler`` and ``snr`` ``[...]``."""
    table = _pole_table()
    in_band_db = (10 * torch.log10(snr / (2 * doppler))).detach().cpu().numpy()
    columns = [np.interp(in_band_db, table[:, 0], column) for column in table.T[1:]]
    tuned = torch.as_tensor(np.stack(columns, -1), device=doppler.device)
    upper = 2 * torch.pi * doppler[..., None] * torch.complex(-tuned[..., :3].exp(), tuned[..., 3:])
    return torch.cat([upper, upper.conj()], -1)


def difference_transition(log_poles: Tensor) -> Tensor:
    """F ``[..., n, n]`` on plain differences, for ``log_poles`` ``[..., n]``."""
    order = log_poles.shape[-1]
    # With the difference ∇ = 1 − 1/z, each pole p is a factor (1 − p) + p ∇.
    polynomial = torch.ones_like(log_poles[..., :1])
    for pole in log_poles[..., None].unbind(-2):
        padded = torch.nn.functional.pad(polynomial, (0, 1))
        polynomial = -pole.expm1() * padded + pole.exp() * padded.roll(1, -1)
    feedback = polynomial.real.cumsum(-1)[..., None, :order]
    return feedback.new_ones(order, order).triu() - feedback


def all_pole_model(log_poles: Tensor, scale: Tensor) -> FadingModel:
    """The autoregressive process with the given poles, on differences.

    Args:
        log_poles: ``[..., n]``, real or in conjugate pairs.
        scale: The k-th state is the k-th difference over ``scale**k``, ``[...]``. The process's
            bandwidth in radians per symbol gives all states about the same size.
    """
    size = scale[..., None] ** torch.arange(log_poles.shape[-1], device=scale.device)
    transition = difference_transition(log_poles) * size[..., None, :] / size[..., :, None]
    noise = 1 / (size[..., :, None] * size[..., None, :])
    covariance = stationary_covariance(transition, noise.expand_as(transition))
    power = covariance[..., :1, :1]
    return FadingModel(transition, noise / power, covariance / power)


@cache
def _pole_table() -> np.ndarray:
    text = files("torchchan.models").joinpath("fading_poles.csv").read_text()
    return np.loadtxt(text.splitlines(), delimiter=",")
