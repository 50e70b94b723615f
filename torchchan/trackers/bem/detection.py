"""A symbol's data cells, equalised through the ICI that a belief implies."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchchan.filters import Gaussian
from torchchan.ofdm.equalizers import equalize_ici
from torchchan.ofdm.posterior import symbol_posterior
from torchchan.trackers.bem.call import SymbolCells
from torchchan.trackers.bem.model import BEM, leakage


@torch.no_grad()
def equalized(cells: SymbolCells, ici: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Unbiased symbols and their error variance, ``[items, subcarriers]``.

    ``noise`` is each cell's, with the channel's error counted in.
    """
    if not cells.data.any():
        return cells.known, torch.ones_like(cells.known.real)
    present = cells.received.isfinite()
    received = torch.where(present, cells.received, 0)
    return equalize_ici(received, ici * present[..., None], noise, 0.0, cells.known, cells.data)


@torch.no_grad()
def interference(bem: BEM, belief: Gaussian, symbol_variance: Tensor) -> Tensor:
    """The power in each cell from symbols of ``symbol_variance``, both ``[..., subcarriers]``.

    It leaves out products of different terms, which an orthogonal basis keeps small.
    """
    terms = torch.eye(bem.basis.shape[-1]).to(belief.mean)
    power = bem.coefficients(belief.mean).abs().square()
    power = power + bem.errors(belief.covariance, terms)
    spread = torch.fft.fft(bem.basis.mT, norm="forward").abs().square()
    spectrum = torch.fft.rfft(power.mT * symbol_variance[..., None, :]) * torch.fft.rfft(spread)
    return torch.fft.irfft(spectrum.sum(-2), symbol_variance.shape[-1]).clamp_min(0)


class Guess(NamedTuple):
    """One symbol as a filter's observation y = H c + v, given a guess at what was sent.

    Attributes:
        sent: Each cell's expected symbol, ``[items, subcarriers]``.
        y: NaN where there is nothing to learn from, ``[items, subcarriers]``.
        H: ``[items, subcarriers, states]``.
        residual_ici: What the uncertain data add to the variance of v, ``[items, subcarriers]``.
    """

    sent: Tensor
    y: Tensor
    H: Tensor
    residual_ici: Tensor

    @classmethod
    def of_pilots(cls, cells: SymbolCells, bem: BEM) -> "Guess":
        """Leave the data cells out. Their leakage into the others is the caller's to add."""
        y = torch.where(cells.data, math.nan, cells.received)
        return cls(cells.known, y, bem.regressors(cells.known), torch.zeros_like(y.real))

    @classmethod
    def soft(
        cls,
        cells: SymbolCells,
        bem: BEM,
        belief: Gaussian,
        noise: Tensor,
        points: Tensor,
    ) -> "Guess":
        """Equalise with ``belief``, on an orthonormal basis whose first term is constant."""
        with torch.no_grad():
            coefficients = bem.coefficients(belief.mean)
            terms = torch.eye(coefficients.shape[-1]).to(coefficients)
            error = bem.errors(belief.covariance, terms).sum(-1)
            ici = leakage(bem.basis, coefficients, len(bem.basis))
            symbols, variance = equalized(cells, ici, noise + error)
            unit, points = ici.new_ones(()), points.to(ici)
            posterior = symbol_posterior(symbols, unit, variance.clamp_min(1e-12), points)
            soft, symbol_variance = posterior.moments(points)
            symbol_variance = symbol_variance * cells.data
            # A cell has shaped its own soft symbol, which would inflate the channel. Taking this
            # off gives the update the fixed point of expectation-maximisation.
            energy = soft.abs().square().clamp_min(1e-6)
            echo = coefficients[..., 0] * symbol_variance * soft / energy
        sent = torch.where(cells.data, soft, cells.known)
        residual_ici = interference(bem, belief, symbol_variance)
        return cls(sent, cells.received - echo, bem.regressors(sent), residual_ici)
