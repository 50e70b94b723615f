"""A symbol's data cells, equalised through the ICI that a belief implies."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchchan.filters import Gaussian
from torchchan.ofdm.equalizers import equalize_ici
from torchchan.ofdm.posterior import symbol_posterior
from torchchan.trackers.bem.call import SymbolCells
from torchchan.trackers.bem.model import Expansion, leakage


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
def interference(expansion: Expansion, belief: Gaussian, doubt: Tensor) -> Tensor:
    """The power in each cell from symbols of variance ``doubt``, both ``[..., subcarriers]``.

    It leaves out products of different terms, which an orthogonal basis keeps small.
    """
    terms = torch.eye(expansion.basis.shape[-1]).to(belief.mean)
    power = expansion.coefficients(belief.mean).abs().square()
    power = power + expansion.errors(belief.covariance, terms)
    spread = torch.fft.fft(expansion.basis.mT, norm="forward").abs().square()
    spectrum = torch.fft.rfft(power.mT * doubt[..., None, :]) * torch.fft.rfft(spread)
    return torch.fft.irfft(spectrum.sum(-2), doubt.shape[-1]).clamp_min(0)


class Guess(NamedTuple):
    """One symbol as a filter's observation y = H c + v, given a guess at what was sent.

    Attributes:
        sent: Each cell's expected symbol, ``[items, subcarriers]``.
        y: NaN where there is nothing to learn from, ``[items, subcarriers]``.
        H: ``[items, subcarriers, states]``.
        spill: What the doubt about the data adds to the variance of v, ``[items, subcarriers]``.
    """

    sent: Tensor
    y: Tensor
    H: Tensor
    spill: Tensor

    @classmethod
    def of_pilots(cls, cells: SymbolCells, expansion: Expansion) -> "Guess":
        """Leave the data cells out. Their leakage into the others is the caller's to add."""
        y = torch.where(cells.data, math.nan, cells.received)
        return cls(cells.known, y, expansion.regressors(cells.known), torch.zeros_like(y.real))

    @classmethod
    def soft(
        cls,
        cells: SymbolCells,
        expansion: Expansion,
        belief: Gaussian,
        noise: Tensor,
        points: Tensor,
    ) -> "Guess":
        """Equalise with ``belief``, on an orthonormal basis whose first term is constant."""
        with torch.no_grad():
            coefficients = expansion.coefficients(belief.mean)
            terms = torch.eye(coefficients.shape[-1]).to(coefficients)
            error = expansion.errors(belief.covariance, terms).sum(-1)
            ici = leakage(expansion.basis, coefficients, len(expansion.basis))
            symbols, variance = equalized(cells, ici, noise + error)
            unit, points = ici.new_ones(()), points.to(ici)
            posterior = symbol_posterior(symbols, unit, variance.clamp_min(1e-12), points)
            soft, doubt = posterior.moments(points)
            doubt = doubt * cells.data
            # A cell has shaped its own soft symbol, which would inflate the channel. Taking this
            # off gives the update the fixed point of expectation-maximisation.
            echo = coefficients[..., 0] * doubt * soft / soft.abs().square().clamp_min(1e-6)
        sent = torch.where(cells.data, soft, cells.known)
        spill = interference(expansion, belief, doubt)
        return cls(sent, cells.received - echo, expansion.regressors(sent), spill)
