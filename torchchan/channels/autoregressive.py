"""Taps that follow an autoregressive process and stand still within a symbol."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from torchchan.channels.fading import per_path
from torchchan.checks import number, whole


class Autoregression:
    """The process s[t] + a₁ s[t−1] + … + aₚ s[t−p] = u[t], scaled to unit power.

    Args:
        doppler: Largest Doppler shift times the symbol period. It gives Wu and Duel-Hallen's AR(2)
            stand-in for Jakes fading, with poles (1 − 2 doppler) exp(±1.4πj doppler).
        coefficients: a₁ … aₚ, in place of ``doppler``.

    Attributes:
        transition: The companion matrix for the state s[t], s[t−1], …, ``[p, p]``.
        covariance: That state's stationary covariance.
        process_variance: E|u|².
    """

    def __init__(self, doppler: float | None, coefficients: Sequence[float] | None) -> None:
        if (doppler is None) == (coefficients is None):
            raise ValueError("give exactly one of doppler and coefficients")
        if doppler is not None:
            # Slower than this, the poles round onto the unit circle.
            speed = max(number("doppler", doppler, 0, 0.4), 1e-5)
            radius = 1 - 2 * speed
            coefficients = [-2 * radius * math.cos(1.4 * math.pi * speed), radius**2]
        if not isinstance(coefficients, Sequence) or not 1 <= len(coefficients) <= 64:
            raise ValueError(f"coefficients must list 1 to 64 numbers, got {coefficients!r}")
        self.coefficients = [number("each of coefficients", value) for value in coefficients]
        self.transition = scipy.linalg.companion([1.0, *self.coefficients])
        if (largest := np.abs(np.linalg.eigvals(self.transition)).max()) >= 1:
            raise ValueError(f"coefficients must be stable, but a pole has radius {largest:.4g}")
        drive = np.zeros_like(self.transition)
        drive[0, 0] = 1
        # The filters' solver squares the transition, which a companion matrix with close poles does
        # not survive: at order 8 it was 7% off, where this is within 1e-9.
        covariance = scipy.linalg.solve_discrete_lyapunov(self.transition, drive, "bilinear")
        self.process_variance = float(1 / covariance[0, 0])
        self.covariance = covariance * self.process_variance


@dataclass(frozen=True)
class HeldTaps:
    """Drawn paths with ``delays`` ``[paths]`` and ``values`` ``[..., symbols, paths]``."""

    delays: Tensor
    values: Tensor

    def gains(self, times: Tensor) -> Tensor:
        """complex128 ``[..., times, paths]`` at ``times`` ``[times]``, in symbol periods."""
        if times.numel() and times.max() >= self.values.shape[-2]:
            raise ValueError(f"this channel was drawn for only {self.values.shape[-2]} symbols")
        return self.values.index_select(-2, times.long())


class AutoregressiveChannel:
    """Independent Rayleigh taps one sample apart, stationary from the first symbol.

    Args:
        powers: Of the taps. They are not rescaled.
        doppler: As for ``Autoregression``.
        coefficients: As for ``Autoregression``.
    """

    def __init__(
        self,
        powers: Sequence[float] = (1.0,),
        doppler: float | None = None,
        coefficients: Sequence[float] | None = None,
    ) -> None:
        self.delays, self.powers = per_path(range(len(powers)), powers)
        self.doppler = doppler
        self.process = Autoregression(doppler, coefficients)

    def draw(self, batch: Sequence[int], symbols: int, generator: torch.Generator) -> HeldTaps:
        """Independent channels of shape ``batch`` that last ``symbols`` symbols."""
        process, order = self.process, len(self.process.coefficients)
        shape = (*batch, len(self.delays), order + whole("symbols", symbols))
        white = torch.randn(shape, generator=generator, dtype=torch.complex128).numpy()
        variances, axes = np.linalg.eigh(process.covariance)
        past = (white[..., :order] * np.sqrt(variances.clip(0))) @ axes.T
        values = white[..., order:] * math.sqrt(process.process_variance)
        for step in range(symbols):
            past = past @ process.transition.T
            past[..., 0] += values[..., step]
            values[..., step] = past[..., 0]
        return HeldTaps(self.delays, torch.from_numpy(values).mT * self.powers.sqrt())

    def truth(self) -> dict[str, Any]:
        """The power delay profile, the coefficients, and the Doppler if one was given."""
        return {
            **({} if self.doppler is None else {"doppler": self.doppler}),
            "coefficients": self.process.coefficients,
            "delays": self.delays.tolist(),
            "powers": self.powers.tolist(),
        }
