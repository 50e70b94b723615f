"""Jakes and Rician fading on any delay profile."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import scipy.special
import torch
from torch import Tensor

from torchchan.channels.doppler import DopplerSchedule
from torchchan.checks import number, whole

MAX_PATHS = 1024
MAX_SINUSOIDS = 4096
_WAVES_AT_ONCE = 2**21


@dataclass(frozen=True)
class Sinusoids:
    """Drawn paths, each a sum of plane waves.

    Attributes:
        delays: In samples, ``[paths]``.
        amplitudes: ``[..., paths, waves]``.
        cosines: Of each wave's angle of arrival, ``[waves]``.
        schedule: The Doppler over time.
        carrier_offset: In cycles per symbol period.
    """

    delays: Tensor
    amplitudes: Tensor
    cosines: Tensor
    schedule: DopplerSchedule
    carrier_offset: float

    def gains(self, times: Tensor) -> Tensor:
        """complex128 ``[..., times, paths]`` at ``times`` ``[times]``, in symbol periods."""
        parts = []
        for part in times.double().split(_WAVES_AT_ONCE // len(self.cosines)):
            cycles = self.cosines[:, None] * self.schedule.distance(part)
            phase = 2 * math.pi * (cycles + self.carrier_offset * part)
            parts.append(self.amplitudes @ torch.complex(phase.cos(), phase.sin()))
        return torch.cat(parts, -1).mT


class FadingChannel:
    """Independent paths with the Jakes spectrum; the first may have a line of sight.

    The waves arrive from the Gauss-Chebyshev angles with Gaussian amplitudes. So the fading is a
    Gaussian process, and with a few more waves than π times the wavelengths travelled its
    correlation is J0 to rounding, at every lag of the run. No estimator can beat the Wiener bound
    by learning the waves, as it can with the usual handful. Past 1,280 wavelengths the number of
    waves stops growing, and only longer lags stray from J0.

    Args:
        doppler: The largest shift times the symbol period: one value, or one for each stretch.
        delays: In samples, on or off the grid.
        powers: Linear; equal shares of 1 by default.
        changes: The symbols at which the second and later ``doppler`` values begin.
        k_factor: The first path's line-of-sight power over its scattered power; ``inf`` gives a
            path that does not fade.
        los_cosine: The line of sight's Doppler over the largest.
        carrier_offset: A residual frequency offset times the symbol period.
        normalize: Scale ``powers`` to a sum of 1. No single draw is ever rescaled.
    """

    def __init__(
        self,
        doppler: float | Sequence[float],
        delays: Sequence[float] = (0.0,),
        powers: Sequence[float] | None = None,
        changes: Sequence[int] = (),
        k_factor: float = 0.0,
        los_cosine: float = 0.7,
        carrier_offset: float = 0.0,
        normalize: bool = True,
    ) -> None:
        self.schedule = DopplerSchedule(doppler, changes)
        self.delays, self.powers = per_path(delays, powers)
        if normalize:
            self.powers = self.powers / self.powers.sum()
        self.los_share = (
            1.0 if k_factor == math.inf else 1 - 1 / (1 + number("k_factor", k_factor, 0))
        )
        self.los_cosine = number("los_cosine", los_cosine, -1, 1)
        self.carrier_offset = number("carrier_offset", carrier_offset)

    def draw(self, batch: Sequence[int], symbols: int, generator: torch.Generator) -> Sinusoids:
        """Independent channels of shape ``batch``, exact over ``symbols`` symbols."""
        span = math.pi * self.schedule.distance(torch.tensor(whole("symbols", symbols))).item()
        waves = min(math.ceil(span + 6 * span ** (1 / 3)) + 6, MAX_SINUSOIDS)
        if math.prod(batch) * len(self.delays) * waves > 2**26:
            raise ValueError(
                f"{math.prod(batch):,} channels of {len(self.delays)} paths over {symbols:,} "
                "symbols are too many to draw at once"
            )
        cosines = torch.cos(math.pi * (torch.arange(waves).double() + 0.5) / waves)
        shape = (*batch, len(self.delays))
        scattered = torch.randn(*shape, waves, generator=generator, dtype=torch.complex128)
        phase = 2 * math.pi * torch.rand(*shape, 1, generator=generator, dtype=torch.float64)
        share = torch.zeros_like(self.powers)[:, None]
        share[0] = self.los_share
        amplitudes = torch.cat(
            [scattered * ((1 - share) / waves).sqrt(), torch.exp(1j * phase) * share.sqrt()], -1
        )
        return Sinusoids(
            self.delays,
            amplitudes * self.powers.sqrt()[:, None],
            torch.cat([cosines, cosines.new_tensor([self.los_cosine])]),
            self.schedule,
            self.carrier_offset,
        )

    def correlation(self, times: Tensor) -> Tensor:
        """E[g(s) g*(t)] of unit-power scattering with no carrier offset, ``[times, times]``."""
        distance = self.schedule.distance(times)
        # torch.special.bessel_j0 is only good to 1e-7, which leaves this matrix indefinite.
        return torch.from_numpy(
            scipy.special.j0(2 * math.pi * (distance[:, None] - distance).numpy())
        )

    def truth(self) -> dict[str, Any]:
        """The delay profile, and the largest Doppler of the schedule."""
        return {
            "doppler": max(self.schedule.values),
            "delays": self.delays.tolist(),
            "powers": self.powers.tolist(),
        }


def per_path(delays: Sequence[float], powers: Sequence[float] | None) -> tuple[Tensor, Tensor]:
    """Check a delay profile and return it as two float64 ``[paths]``; no powers means equal."""
    times = _numbers("delays", delays)
    levels = (
        torch.full_like(times, 1 / len(times)) if powers is None else _numbers("powers", powers)
    )
    if len(levels) != len(times):
        raise ValueError(f"got {len(times)} delays but {len(levels)} powers")
    if levels.sum() == 0:
        raise ValueError("powers must not all be 0")
    if 0 < times.max() < 1e-4:
        message = f"delays are in samples, and the longest, {times.max():.3g}, looks like seconds"
        warnings.warn(message, stacklevel=3)
    return times, levels


def _numbers(name: str, values: Sequence[float]) -> Tensor:
    values = values.tolist() if hasattr(values, "tolist") else values
    if not isinstance(values, Sequence) or not 1 <= len(values) <= MAX_PATHS:
        raise ValueError(f"{name} must be a list of 1 to {MAX_PATHS} numbers")
    return torch.tensor([number(f"each of {name}", x, 0) for x in values], dtype=torch.float64)
