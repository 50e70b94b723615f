"""Bases of a basis expansion model (BEM) within one symbol, and how their coefficients fade.

All of it is in double precision: at low Doppler the coefficients are almost linearly dependent.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.special
import torch
from torch import Tensor

from torchchan.checks import number, whole


class CoefficientModel(NamedTuple):
    """c' = A c + u from symbol to symbol: A, E[u uᴴ] and E[c cᴴ], each ``[..., terms, terms]``."""

    transition: Tensor
    process_noise: Tensor
    covariance: Tensor


def exponential_basis(samples: int, frequencies: Sequence[float] | Tensor) -> Tensor:
    """Complex exponentials ``[samples, terms]``, at ``frequencies`` in subcarrier spacings."""
    cycles = torch.as_tensor(frequencies, dtype=torch.float64)
    return torch.exp(2j * math.pi * torch.arange(samples).double()[:, None] * cycles / samples)


def orthonormal(basis: Tensor) -> Tensor:
    """Gram-Schmidt on ``[samples, terms]``, to columns of unit mean power."""
    columns, triangle = torch.linalg.qr(basis)
    return columns * triangle.diagonal().sgn() * math.sqrt(len(basis))


def legendre_basis(samples: int, terms: int) -> Tensor:
    """Legendre polynomials from order 0 up, of unit mean power, ``[samples, terms]``."""
    times = torch.linspace(-1, 1, samples, dtype=torch.float64)
    return orthonormal(times[:, None] ** torch.arange(terms)).to(torch.complex128)


def _jakes(samples: int, cycles_per_sample: float, lag: int = 0) -> Tensor:
    """E[g(m + lag) g*(n)], ``[samples, samples]``."""
    lags = np.arange(samples)[:, None] - np.arange(samples) + lag
    return torch.from_numpy(scipy.special.j0(2 * math.pi * cycles_per_sample * lags) + 0j)


def band_window(samples: int, band: int, shift: float) -> Tensor:
    """The receiver window that leaves the least ICI beyond ``band`` subcarriers on each side.

    It is the best sum of ``2 * band + 1`` exponentials for Jakes fading whose largest Doppler is
    ``shift`` subcarrier spacings. Real, of unit mean power, ``[samples]``.
    """
    band = whole("band", band, 0, (samples - 1) // 2)
    waves = exponential_basis(samples, range(-band, band + 1))
    kept = _jakes(samples, number("shift", shift, 1e-3) / samples) * (waves @ waves.mH)
    window = waves @ torch.linalg.eigh(waves.mH @ kept @ waves).eigenvectors[:, -1]
    return (window / window.sum().sgn()).real


def yule_walker(
    basis: Tensor, doppler: float, prefix: int, window: Tensor | None = None
) -> CoefficientModel:
    """The vector AR(1) model of a Jakes tap of unit power, fitted to ``basis`` by least squares.

    Args:
        basis: ``[samples, terms]``.
        doppler: Largest Doppler shift times the symbol period, prefix included.
        prefix: In samples.
        window: Weighs the samples in the fit, ``[samples]``.
    """
    samples, terms = basis.shape
    weight = torch.ones(samples) if window is None else window
    fit = torch.linalg.pinv(weight[:, None] * basis) * weight
    same, lagged = (
        fit @ _jakes(samples, doppler / (samples + prefix), lag) @ fit.mH
        for lag in (0, samples + prefix)
    )
    # The load only lifts what rounding has already swamped.
    same = same + 1e-13 * same.trace().real * torch.eye(terms)
    # A factor of two symbols' joint covariance gives a stable A and a positive U at any Doppler.
    root = torch.linalg.cholesky(
        torch.cat([torch.cat([same, lagged.mH], 1), torch.cat([lagged, same], 1)])
    )
    earlier, carried, fresh = root[:terms, :terms], root[terms:, :terms], root[terms:, terms:]
    transition = torch.linalg.solve_triangular(earlier, carried, upper=False, left=False)
    return CoefficientModel(transition, fresh @ fresh.mH, earlier @ earlier.mH)


def independent_terms(shares: Tensor, doppler: float) -> CoefficientModel:
    """Coefficients of power ``shares`` ``[terms]``, each an AR(1) of correlation J0(2π doppler)."""
    kept = float(scipy.special.j0(2 * math.pi * doppler))
    covariance = torch.diag(shares).to(torch.complex128)
    identity = torch.eye(len(shares), dtype=torch.complex128)
    return CoefficientModel(kept * identity, (1 - kept**2) * covariance, covariance)
