"""A bank of models of fading in time, and the evidence for each."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import j0
from torch import Tensor

from torchchan.trackers.slots.algebra import eigenmodes, turn

# Fast fading is predictable only with the right Doppler, so the steps get finer as it rises.
_JAKES = np.concatenate(
    [np.geomspace(1e-4, 8e-4, 5), np.geomspace(1.05e-3, 5e-3, 8), np.geomspace(5.8e-3, 0.03, 14)]
)
_JAKES = np.append(_JAKES, [0.036, 0.045, 0.06, 0.08])
# Further models renew a share of the channel at each slot, as after an idle time of unknown length.
_RENEWED = [(d, share) for d in (5e-4, 1.5e-3, 4e-3, 0.01) for share in (1e-3, 1e-2, 0.1)]
DOPPLER = torch.tensor([*_JAKES, *(doppler for doppler, _ in _RENEWED)], device="cpu")
_RENEWAL = DOPPLER.new_tensor([0.0] * len(_JAKES) + [share for _, share in _RENEWED])


def _prior() -> Tensor:
    """Uniform in log Doppler up to the speed of a car in town, and falling from there."""
    width = DOPPLER.new_tensor([*np.gradient(np.log(_JAKES)), *[0.03] * len(_RENEWED)])
    density = width / (1 + (DOPPLER / 0.003) ** 2)
    return density / density.sum()


PRIOR = _prior()
RENEWED = _RENEWAL > 0
VAGUE = 0.9 * PRIOR + 0.1 / len(PRIOR)
# The largest carrier offset or Doppler centroid, in cycles per symbol.
LARGEST_CENTROID = 0.05


class Clock(NamedTuple):
    """The time of some symbols, and the number of the slot that each lies in; ``[symbols]``."""

    time: Tensor
    slot: Tensor

    def of(self, symbols: Tensor | slice) -> "Clock":
        """Some of the symbols."""
        return Clock(self.time[symbols], self.slot[symbols])

    def amid(self, occasions: Tensor) -> "Clock":
        """The middle of each row of symbols in ``occasions``."""
        return Clock(self.time[occasions].mean(1), self.slot[occasions[:, 0]])

    @classmethod
    def of_slot(cls, symbols: int, start: float = 0, slot: int = 0) -> "Clock":
        """All symbols of one slot."""
        return cls(start + torch.arange(symbols).double(), torch.full((symbols,), slot))


def covariances(rows: Clock, columns: Clock) -> Tensor:
    """Each model's correlation between two sets of symbols, ``[models, rows, columns]``."""
    lags, place = (rows.time[:, None] - columns.time).abs().unique(return_inverse=True)
    jakes = torch.from_numpy(j0((2 * math.pi * DOPPLER[:, None] * lags).numpy()))[:, place]
    return jakes * (1 - _RENEWAL[:, None, None]) ** (rows.slot[:, None] - columns.slot).abs()


def covariance(probability: Tensor, rows: Clock, columns: Clock) -> Tensor:
    """The mean of ``covariances`` under each link's ``probability`` ``[links, models]``."""
    return torch.tensordot(probability, covariances(rows, columns), 1)


@lru_cache(64)
def _time_modes(time: tuple[float, ...], slot: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    clock = Clock(torch.tensor(time, dtype=torch.float64), torch.tensor(slot))
    power, vectors = eigenmodes(covariances(clock, clock))
    return power.float(), vectors.transpose(0, 1).flatten(1).float()


class ModeGains(NamedTuple):
    """Observations of the eigenmodes' gains, in units of the noise's standard deviation.

    Attributes:
        values: ``[links, modes, symbols]``.
        power: ``[links, modes]``.
    """

    values: Tensor
    power: Tensor

    def of(self, links: Tensor | slice, symbols: Tensor | slice = slice(None)) -> "ModeGains":
        """Those of some links and symbols."""
        return ModeGains(self.values[links][..., symbols], self.power[links])


def evidence(gains: ModeGains, clock: Clock, newest: int = 0) -> tuple[Tensor, Tensor]:
    """The log-likelihood of each model, and how it depends on the phase of the ``newest`` symbols.

    Returns:
        ``rest`` and ``pull``, both ``[links, models]``. With those symbols turned by φ, the
        log-likelihood is ``rest + Re(pull exp(jφ))``.
    """
    power, vectors = _time_modes(*(tuple((part - part[0]).tolist()) for part in clock))
    links, _, symbols = gains.values.shape
    precision = (gains.power.float()[:, :, None] * power.flatten()).add_(1).reciprocal_()
    parts = torch.view_as_real(gains.values.to(torch.complex64)).movedim(-1, 0).contiguous()

    def total(terms: Tensor) -> Tensor:
        return terms.sum(1).view(links, -1, symbols).sum(-1).double()

    def weighed(left: Tensor, right: Tensor) -> Tensor:
        """The real part of the inner product under each model's precision."""
        return total((left[0] * right[0]).addcmul_(left[1], right[1]).mul_(precision))

    both = parts @ vectors
    as_given = total(precision.log()) - weighed(both, both)
    if not newest:
        return as_given, torch.zeros_like(as_given)
    new = parts[..., -newest:].contiguous() @ vectors[-newest:]
    old = both.sub_(new)
    pull = -2 * torch.complex(weighed(old, new), weighed(old, torch.stack([new[1], -new[0]])))
    return as_given - pull.real, pull


def centroid(gains: ModeGains, clock: Clock, used: Tensor) -> Tensor:
    """The turn from each symbol to the next, in cycles per symbol, ``[links]``.

    Args:
        gains: The observations.
        clock: Of their symbols.
        used: Which symbols count, ``[links, symbols]``.
    """
    weight = gains.power / (1 + gains.power)
    products = gains.values[..., 1:] * gains.values[..., :-1].conj()
    products = (products * weight[..., None]).sum(1) * used[:, :-1]
    lags = clock.time.diff()
    grid = torch.linspace(-LARGEST_CENTROID, LARGEST_CENTROID, 101, dtype=torch.float64)
    # Long gaps would turn too far between the points of the grid. Of aliases, the smallest wins.
    near = products * (lags <= 4 * lags.min().clamp_min(7))
    fit = (near @ turn(-lags[:, None] * grid)).real - 0.1 * near.abs().sum(1)[:, None] * grid.abs()
    coarse = grid[fit.argmax(1)]
    left = near * turn(-coarse[:, None] * lags)
    slope = (left.imag * lags).sum(1) / (left.abs() * lags**2).sum(1).clamp_min(1e-300)
    return coarse + slope / (2 * math.pi)


def time_modes(probability: Tensor, clock: Clock, whitening: Tensor) -> tuple[Tensor, Tensor]:
    """Diagonalise each link's fading in white noise.

    Args:
        probability: Of the models, ``[links, models]``.
        clock: Of the symbols.
        whitening: One over each symbol's noise deviation, or 0 to leave it out,
            ``[links, symbols]``.

    Returns:
        The modes' powers ``[links, modes]``, 0 only for those left out, and the weights that form
        them from the symbols, ``[links, symbols, modes]``.
    """
    whitened = covariance(probability, clock, clock) * whitening[:, None] * whitening[..., None]
    largest = whitening.amax(1, keepdim=True).square()
    # A negative diagonal keeps the symbols left out apart from the weak modes of the others.
    power, vectors = torch.linalg.eigh(whitened - torch.diag_embed(largest * (whitening == 0)))
    power = torch.where(power > -largest / 2, power.clamp_min(1e-15 * largest), 0)
    return power, whitening[..., None] * vectors * (power > 0)[:, None]
