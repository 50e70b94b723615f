"""Paths off the grid of delays, fitted to a sample covariance by Fisher scoring.

Delays are in resolution cells from the middle of a ``DelayBasis``, and cells are centred.
"""

import math

import torch
from torch import Tensor

from torchchan.trackers.hybrid.algebra import power
from torchchan.trackers.hybrid.spectra import SUB_BINS

# The precision of a prior on each step in a log power and in a delay, and Marquardt's share of
# the diagonal. They keep paths that coincide from flying apart.
_POWER_PRIOR, _DELAY_PRIOR, _DAMPING = 0.3, 200.0, 0.15


def _slope(tones: int, like: Tensor) -> Tensor:
    place = torch.arange(tones, device=like.device).to(like)
    return -2j * math.pi * (place - (tones - 1) / 2) / tones


def path_responses(delay: Tensor, log_power: Tensor, tones: int) -> Tensor:
    """``[..., paths, tones]`` for gains of unit variance, from two ``[..., paths]``."""
    return ((log_power / 2).unsqueeze(-1) + delay.unsqueeze(-1) * _slope(tones, delay)).exp()


def quantiles(profile: Tensor, snr: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Delays and log powers ``[items, count]`` that share out the significant part of a profile.

    Args:
        profile: ``[items, J]``.
        snr: At which a path of unit power is seen, ``[items]``.
        count: Of paths.
    """
    density = (profile * snr[:, None]).log1p() + 1e-4
    density = (density / density.sum(-1, keepdim=True)).unsqueeze(-2)
    edges = torch.linspace(0, 1, count + 1, dtype=snr.dtype, device=snr.device)[:, None]
    below = (1 + (edges - density.cumsum(-1)) / density).clamp(0, 1)
    mass = (below[:, 1:] - below[:, :-1]) * profile.unsqueeze(-2) + 1e-14
    steps = torch.arange(profile.shape[-1], device=snr.device).to(snr) - profile.shape[-1] // 2
    return mass @ steps / (SUB_BINS * mass.sum(-1)), mass.sum(-1).log()


def scoring_step(
    delay: Tensor, log_power: Tensor, projection: Tensor, sample: Tensor, snapshots: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Likelier delays and log powers ``[items, paths]``, and the degrees of freedom ``[items]``.

    Args:
        delay: So far.
        log_power: So far.
        projection: From the tones to what is observed, ``[items, tones, D]``.
        sample: The observations' sample covariance, in noise of variance 1, ``[items, D, D]``.
        snapshots: How many it averages, ``[items]``.
    """
    count, (tones, size) = delay.shape[-1], projection.shape[-2:]
    waves = path_responses(delay, log_power, tones)
    columns = torch.cat([waves, waves * _slope(tones, delay)], 1) @ projection
    paths, identity = columns[:, :count], torch.eye(size, dtype=waves.dtype, device=waves.device)
    root = torch.linalg.cholesky_ex(paths.mT @ paths.conj() + identity).L
    solved = torch.cholesky_solve(columns.mT, root)
    gram = columns.conj() @ solved
    excess = (solved[..., :count].mH @ sample @ solved - gram[:, :count]).real
    score = torch.cat([excess.diagonal(0, -2, -1), 2 * excess.diagonal(count, -2, -1)], -1)

    plain, mixed, slopes = gram[:, :count, :count], gram[:, :count, count:], gram[:, count:, count:]
    across, delays = (
        2 * (plain.conj() * mixed).real,
        2 * (mixed * mixed.mT + plain * slopes.mT).real,
    )
    rows = torch.cat([power(plain), across], -1), torch.cat([across.mT, delays], -1)
    fisher = torch.cat(rows, -2)
    prior = torch.cat([torch.full_like(delay, x) for x in (_POWER_PRIOR, _DELAY_PRIOR)], -1)
    damping = prior / snapshots[:, None] + _DAMPING * fisher.diagonal(0, -2, -1).abs()
    inverse = torch.linalg.inv_ex(fisher + damping.diag_embed()).inverse
    step = (inverse @ score.unsqueeze(-1)).squeeze(-1).nan_to_num(0, 0, 0)
    return (
        delay + (4 * step[:, count:]).tanh() / 4,
        log_power + 2 * (step[:, :count] / 2).tanh(),
        plain.diagonal(0, -2, -1).real.sum(-1).nan_to_num(0, 0, 0),
    )
