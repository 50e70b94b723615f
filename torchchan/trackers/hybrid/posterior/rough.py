"""A stand-in for the window's solve that serves only the statistics, at a third of the cost.

Across the tones it treats all modes of time as equally strong, and across time all modes of
frequency. Their strength is chosen so that each fixed-point ratio still has a mean of 1 when the
statistics are right. That takes two small inverses and no eigendecomposition. It sees only the
separable part of the weights, so pilots that move make it overrate the noise.
"""

import torch
from torch import Tensor

from torchchan.trackers.hybrid.algebra import inverse, pack, packed_product, unpack
from torchchan.trackers.hybrid.posterior.solve import Separable

# Of the signal's whole power. It keeps what is inverted definite in single precision.
_ROUNDING = 1e-6
_TINY = 1e-12


class RoughSolution:
    """Takes the first six arguments of ``WindowSolution``, and gives what a stage reads of it.

    Attributes:
        fitted: The pilots, smoothed across the tones and then across time, shaped as ``value``.
        degrees: How many complex unknowns that has taken from them, ``[items]``.
    """

    def __init__(
        self,
        value: Tensor,
        weights: Separable,
        basis: Tensor,
        across_tones: Tensor,
        across_time: Tensor,
        noise: Tensor,
    ) -> None:
        self._root, symbol, noise = weights.root, weights.symbol[..., None], noise[:, None, None]
        self._symbols, self._antennas = symbol * symbol.mT, weights.antenna.sum(1)
        tones, self._time = self._root.mT @ across_tones @ self._root, self._symbols * across_time
        basis, whitening = basis.to(value), weights.whitening.to(value)
        level = (weights.antenna + _TINY).rsqrt()
        seen = (value * (weights.scaled * level)) @ basis
        seen = _applied(seen, whitening.mT)

        self._spread, strength = _trace(self._time), _trace(tones)
        typical = pack(self._time).square().sum((1, 2), keepdim=True) / self._spread
        self._over_tones, floor = _inverse(typical * tones, noise)
        self._dual = _applied(seen, self._over_tones.mT)
        smoothed = seen - floor[:, None] * self._dual
        self._in_tones = (len(basis.T) - floor * _trace(self._over_tones)).clamp_min(1e-3)

        # The mean strength of the frequency modes, each counted as far as it was let through.
        self._strength = (strength / self._in_tones - floor / (typical + _TINY)).abs()
        self._over_time, floor = _inverse(self._strength * pack(self._time), noise)
        self._sample = (smoothed @ seen.mH).sum(1)
        smoothed = smoothed - (floor * self._over_time)[:, None] @ smoothed
        smoothed = smoothed * (level * weights.inverse[:, None, :, None])
        self.fitted = _applied(smoothed, whitening) @ basis.T
        in_time = (value.shape[2] - floor * _trace(self._over_time)).clamp_min(0)
        self.degrees = (self._antennas * self._in_tones * in_time).flatten()

    def delay_terms(self) -> tuple[Tensor, Tensor]:
        """As ``WindowSolution``'s."""
        data = packed_product(self._time[:, None] @ self._dual, self._dual)
        trace = pack(self._over_tones) * (self._antennas * self._spread)
        return self._root @ data @ self._root.mT, self._root @ trace @ self._root.mT

    def doppler_terms(self) -> tuple[Tensor, Tensor]:
        """As ``WindowSolution``'s."""
        scale = self._symbols * self._strength
        data = self._over_time @ self._sample @ self._over_time
        return data * scale, self._over_time * (scale * self._antennas * self._in_tones)


def _trace(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1).sum(-1).real[:, None, None] + _TINY


def _inverse(signal: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Of a packed ``signal`` ``[items, n, n]`` plus ``noise``, and that noise with rounding."""
    noise = noise + _ROUNDING * _trace(signal)
    identity = torch.eye(signal.shape[-1], dtype=noise.dtype, device=noise.device)
    return inverse(unpack(signal.addcmul(noise, identity))), noise


def _applied(rows: Tensor, matrix: Tensor) -> Tensor:
    """``[items, A, S, D]`` times each item's ``[items, D, D]``."""
    return (rows.flatten(1, 2) @ matrix).view(rows.shape)
