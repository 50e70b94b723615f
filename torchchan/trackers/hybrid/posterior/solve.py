"""The LMMSE estimate of a window whose covariance is R_t ⊗ R_f plus noise.

Where the pilots' weights are a product of one factor for each antenna, symbol and tone, as on any
fixed comb, two small eigendecompositions diagonalise the problem. For other weights the strongest
of those modes are solved jointly, and that preconditions conjugate gradients.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchchan.trackers.hybrid.algebra import (
    eigenmodes,
    floats,
    pack,
    packed_product,
    power,
    real_product,
    unpack,
)
from torchchan.trackers.hybrid.posterior.coupling import Coupling
from torchchan.trackers.hybrid.spectra import DelayBasis

# Lets the pilots' Gram matrix be factored when it has fewer pilots than columns.
_RIDGE = 1e-5
_LEAK = 0.1
_TINY = 1e-12


class Separable:
    """The product of three factors that has the marginals of ``weight`` ``[items, A, S, tones]``.

    Attributes:
        antenna: ``[items, A, 1, 1]``, of mean 1.
        symbol: The root of its factor, ``[items, S]``.
        tone: ``[items, tones]``, of mean 1.
        scaled: ``weight`` over ``symbol``.
        root: The Cholesky factor of the basis's Gram matrix under ``tone``, ``[items, D, D]``.
        whitening: Its inverse.
        inverse: Of ``symbol``, or 0.
        mismatch: The χ² distance of the product from ``weight``, ``[items]``.
    """

    def __init__(self, weight: Tensor, delays: DelayBasis) -> None:
        per_symbol = weight.mean(-1)
        mean = per_symbol.mean((1, 2))[:, None] + _TINY
        self.antenna = (per_symbol.mean(2) / mean)[..., None, None]
        self.tone = weight.mean((1, 2)) / mean
        factor = per_symbol.mean(1)
        inverse = torch.where(factor > 0, factor.clamp_min(_TINY).rsqrt(), 0)
        self.symbol, self.scaled = factor * inverse, weight * inverse[:, None, :, None]
        self.inverse = inverse
        shares = self.scaled.square() / (self.antenna * self.tone[:, None, None] + _TINY)
        self.mismatch = (shares.sum((1, 2, 3)) / (weight.sum((1, 2, 3)) + _TINY) - 1).clamp_min(0)
        self.root = torch.linalg.cholesky_ex(delays.rows.weighted(self.tone + _RIDGE)).L
        identity = torch.eye(self.root.shape[-1], dtype=weight.dtype, device=weight.device)
        self.whitening = torch.linalg.solve_triangular(self.root, identity, upper=False)


class WindowSolution:
    """The posterior of a window, in the eigenmodes of time and of frequency.

    Args:
        value: Least-squares estimates, ``[items, A, S, tones]``.
        weights: Of those estimates.
        basis: Spans the channel across the tones, ``[tones, D]``.
        across_tones: R_f in that basis, packed, ``[items, D, D]``.
        across_time: R_t, ``[items, S, S]``.
        noise: The variance of an estimate of weight 1, ``[items]``.
        coupled: How many of the strongest modes are solved jointly.
        iterations: Of conjugate gradients.

    Attributes:
        strength: The frequency modes' eigenvalues, rising, ``[items, D]``.
        responses: The covariance of each mode with the tones, ``[items, D, tones]``.
        fitted: The estimate on the window's own pilots, shaped as ``value``.
    """

    def __init__(
        self,
        value: Tensor,
        weights: Separable,
        basis: Tensor,
        across_tones: Tensor,
        across_time: Tensor,
        noise: Tensor,
        coupled: int,
        iterations: int,
    ) -> None:
        self.weights, self.noise, self._basis = weights, noise[:, None, None, None], basis.to(value)
        root, symbol = weights.root, weights.symbol.unsqueeze(-1)
        self.strength, tone_modes = eigenmodes(unpack(root.mT @ across_tones @ root))
        self._spread, time_modes = eigenmodes(symbol * across_time * symbol.mT)
        self._time_modes, self._symbol_modes = time_modes[:, None], symbol * time_modes
        tone_modes = tone_modes.contiguous()
        self._basis_modes = real_product(root, tone_modes)
        # Rounding leaves R_f indefinite in its weakest modes. Where those would still rise above
        # the noise, conjugate gradients would diverge on them.
        rounding = 3 * torch.finfo(root.dtype).eps * self.strength[:, -1:] + _TINY
        sound = (self.strength / rounding - 1).clamp(0, 1)
        responses = unpack(across_tones) @ (self._basis_modes * sound.unsqueeze(-2))
        self.strength = self.strength * sound
        self.responses = real_product(basis.expand(len(root), -1, -1), responses).mT
        self._analysis = real_product(weights.whitening.mT, tone_modes.conj())
        self._signal = (self._spread.unsqueeze(-1) * self.strength.unsqueeze(-2))[:, None]
        self._inverse = 1 / (self.noise + weights.antenna * self._signal)
        relative = weights.scaled * weights.inverse[:, None, :, None] + _RIDGE * weights.antenna
        self._coupling = Coupling(
            relative,
            time_modes,
            self._basis,
            self._analysis,
            self._signal,
            self._inverse,
            self.noise[..., 0],
            coupled,
        )
        # The weak modes of time are rounded. The steps make up for that if they apply R_t itself,
        # but would diverge if the rounding rose above the noise.
        ideal = time_modes * (weights.inverse.unsqueeze(-1) * self._spread.unsqueeze(-2))
        risk = 10 * rounding * self._spread[:, -1:] / noise[:, None]
        share = 1 / (1 + risk.square().unsqueeze(-1))
        self._to_symbols = (ideal + share * (across_time @ self._symbol_modes - ideal))[:, None]
        # Each step would otherwise cast the one and conjugate the other anew.
        self._scaled, self._from_symbols = weights.scaled.to(value), _adjoint(self._time_modes)
        self._dual, self._refined, self.fitted = self._solve(value, iterations)

    def _analyse(self, cells: Tensor) -> Tensor:
        weighted = (cells * self._scaled).flatten(1, 2) @ self._basis @ self._analysis
        return self._from_symbols @ weighted.unflatten(1, cells.shape[1:3])

    def _synthesise(self, dual: Tensor) -> Tensor:
        gains = self._to_symbols @ dual
        return (gains.flatten(1, 2) @ self.responses).unflatten(1, dual.shape[1:3])

    def _solve(self, value: Tensor, iterations: int) -> tuple[Tensor, Tensor, Tensor]:
        """C⁻¹y in the modes, and the estimate that it gives."""

        def dot(left: Tensor, right: Tensor) -> Tensor:
            # The system is symmetric under the prior's inner product.
            return (signal * floats(left) * floats(right)).sum((-2, -1), keepdim=True)

        def preconditioned(residual: Tensor, share: Tensor | float = 1.0) -> Tensor:
            # If the weights are no product, what is not yet fitted leaks into all modes as noise.
            leak = floats(residual).square().sum((-2, -1), keepdim=True) * leakiness
            others = residual * (share * self._inverse / (1 + leak * self._inverse))
            return self._coupling.solved(residual, others)

        mismatch, residual = self.weights.mismatch[:, None, None, None], self._analyse(value)
        symbols = (self.weights.symbol > 0).sum(-1).clamp_min(12)[:, None, None, None]
        leakiness = _LEAK * mismatch / (symbols * residual.shape[-1])
        signal = torch.stack([self._signal, self._signal], -1).flatten(-2)
        # The first step then fits the coupled modes alone.
        direction = preconditioned(residual, 1 / (1 + 1e4 * mismatch.square()))
        size = dot(direction, residual)
        # Once the residual is down to rounding, as after one step on a comb, the steps fade out.
        floor = 1e-9 * size + _TINY
        dual = fitted = value.new_zeros(())
        for iteration in range(iterations):
            cells = self._synthesise(direction)
            image = self.noise * direction + self._analyse(cells)
            curvature = dot(direction, image).abs() + floor
            step = (size / curvature).to(value)
            dual, fitted = dual.addcmul(step, direction), fitted.addcmul(step, cells)
            residual = residual.addcmul(-step, image)
            if iteration + 1 < iterations:
                ahead = preconditioned(residual)
                size, direction = (
                    dot(ahead, residual),
                    ahead - dot(ahead, image) / curvature * direction,
                )
        return dual, dual + residual * (self.noise * self._inverse.square()), fitted

    def at(self, correlation: Tensor, prior: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The posterior at ``Q`` symbols.

        Args:
            correlation: Between them and the window's symbols, ``[items, Q, S]``.
            prior: The channel's power on each tone as R_f has it, ``[items, tones]``.

        Returns:
            The mean, the variance under the separable weights, and what the true weights add to
            that; each ``[items, A, Q, tones]``.
        """
        reach = (correlation @ self._symbol_modes)[:, None]
        mean = reach @ self._dual @ self.responses[:, None]
        shares = power(reach) @ (self.weights.antenna * self._inverse)
        explained = shares @ power(self.responses)[:, None]
        separable = (prior[:, None, None] - explained).clamp_min(0)
        return mean, separable, self._coupling.excess(reach[:, 0], self.strength)

    def turn(self, now: Tensor, later: Tensor) -> Tensor:
        """The estimate's mean change of phase ``[items]`` between two ``correlation``s' symbols."""
        first, second = (
            (x @ self._symbol_modes)[:, None] @ self._dual * self.strength[:, None, None]
            for x in (now, later)
        )
        return ((second * first.conj()).sum((1, 2, 3)) + 1e-6).angle()

    @property
    def hidden_degrees(self) -> Tensor:
        """How many unknowns fewer the pilots determine than if they were separable, ``[items]``."""
        return self._coupling.hidden_degrees

    @property
    def degrees(self) -> Tensor:
        """How many complex unknowns the fit has taken from the pilots, ``[items]``."""
        separable = (self.weights.antenna * self._signal * self._inverse).sum((1, 2, 3))
        return (separable - self.hidden_degrees).clamp_min(0)

    @property
    def signal_energy(self) -> Tensor:
        """The part of yᴴC⁻¹y that is not the residuals', ``[items]``."""
        return (self._signal * power(self._dual)).sum((1, 2, 3))

    @property
    def projection(self) -> Tensor:
        """From a channel across the tones to what the modes see of it, ``[items, tones, D]``."""
        return self._basis @ self._basis_modes.conj()

    def snapshots(self) -> tuple[Tensor, Tensor, Tensor]:
        """The pilots in those modes of time that rise above the noise.

        Returns:
            Rows ``[items, A × S, D]``, each times the root of a weight from 0 to 1; the sum of the
            weights ``[items]``; and the mean gain in SNR of a row over one symbol ``[items]``.
        """
        spread = self.weights.antenna * self._spread[:, None, :, None]
        signal = spread * self.strength[:, None, None, -1:] / 30
        weight = (signal / (signal + self.noise)).square()
        count = weight.sum((1, 2, 3)) + 0.01
        rows = self._dual / self._inverse * (signal / (signal + self.noise))
        return rows.flatten(1, 2), count, (weight * spread).sum((1, 2, 3)) / count + 1e-6

    def delay_terms(self) -> tuple[Tensor, Tensor]:
        """Packed ``[items, D, D]`` whose quadratic forms are xᴴC′x and tr C⁻¹C′ for a delay."""
        modes, spread = self._basis_modes, self._spread[:, None, :, None]
        data = (self._refined.flatten(1, 2) @ modes.mT).view(self._refined.shape)
        trace = (self.weights.antenna * spread * self._inverse).sum((1, 2))
        hidden = self._coupling.hidden_in_frequency(self._spread)
        return packed_product(spread * data, data), pack(_restored(modes, trace, hidden))

    def doppler_terms(self) -> tuple[Tensor, Tensor]:
        """The same for a Doppler line, Hermitian ``[items, S, S]``."""
        modes, strength = self._symbol_modes, self.strength[:, None, None]
        data = modes[:, None] @ self._refined
        trace = (self.weights.antenna * strength * self._inverse).sum((1, 3))
        hidden = self._coupling.hidden_in_time(self.strength)
        return ((data * strength) @ data.mH).sum(1), _restored(modes, trace, hidden)


def _restored(modes: Tensor, diagonal: Tensor, hidden: Tensor) -> Tensor:
    """U (diag − H) Uᴴ for ``modes`` ``[items, n, n]``, whose last few ``hidden`` couples."""
    count = hidden.shape[-1]
    shortfall = pad(modes[..., -count:] @ hidden, (modes.shape[-1] - count, 0))
    return (modes * diagonal.unsqueeze(-2) - shortfall) @ modes.mH


def _adjoint(matrix: Tensor) -> Tensor:
    return torch.complex(matrix.real.mT, -matrix.imag.mT).contiguous()
