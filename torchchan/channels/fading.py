"""Jakes, clustered and Rician fading on any power delay profile."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import scipy.special
import torch
from torch import Tensor

from torchchan.channels.doppler import DopplerSchedule
from torchchan.channels.events import PathEvent, envelope
from torchchan.channels.prior import PathPrior
from torchchan.checks import listed, number, whole

MAX_PATHS = 1024
MAX_SINUSOIDS = 4096
_WAVES_AT_ONCE = 2**21
_CLUSTER_REACH = 6.5  # standard deviations; the power beyond is under 1e-10


@dataclass(frozen=True)
class Sinusoids:
    """Drawn paths, each a sum of plane waves.

    Attributes:
        delays: In samples, ``[paths]``.
        amplitudes: ``[..., paths, waves]``.
        cosines: Of each wave's angle of arrival, ``[waves]`` or ``[paths, waves]``.
        schedule: The Doppler over time.
        carrier_offset: In cycles per symbol period.
        events: Changes in the paths' powers.
    """

    delays: Tensor
    amplitudes: Tensor
    cosines: Tensor
    schedule: DopplerSchedule
    carrier_offset: float
    events: Sequence[PathEvent] = ()

    def gains(self, times: Tensor) -> Tensor:
        """complex128 ``[..., times, paths]`` at ``times`` ``[times]``, in symbol periods."""
        parts = []
        for part in times.double().split(max(1, _WAVES_AT_ONCE // self.cosines.numel())):
            waves = _plane_waves(self.cosines, self.schedule, self.carrier_offset, part)
            if waves.ndim == 2:
                parts.append(self.amplitudes @ waves)
            else:
                parts.append(torch.einsum("...pw,pwt->...pt", self.amplitudes, waves))
        gains = torch.cat(parts, -1).mT
        return gains * envelope(self.events, times, len(self.delays)) if self.events else gains


def _plane_waves(
    cosines: Tensor, schedule: DopplerSchedule, carrier_offset: float, times: Tensor
) -> Tensor:
    """Unit waves from angles with these ``cosines`` ``[..., waves]``, ``[..., waves, times]``."""
    phase = 2 * math.pi * (cosines[..., None] * schedule.distance(times) + carrier_offset * times)
    return torch.complex(phase.cos(), phase.sin())


class FadingChannel:
    """Independent paths with the Jakes spectrum or in clusters; the first may have a line of sight.

    The waves arrive from the Gauss-Chebyshev angles with Gaussian amplitudes. So the fading is a
    Gaussian process, and with a few more waves than π times the wavelengths travelled its
    correlation is J0 to rounding, at every lag of the run. No estimator can beat the Wiener bound
    by learning the waves, as it can with the usual handful. Past 1,280 wavelengths the number of
    waves stops growing, and only longer lags stray from J0.

    Args:
        doppler: The largest Doppler shift times the symbol period: one value, or one a stretch.
        delays: In samples, on or off the grid.
        powers: Linear; equal shares of 1 by default.
        changes: The symbols at which the second and later ``doppler`` values begin.
        k_factor: The first path's line-of-sight power over its scattered power; ``inf`` gives a
            path that does not fade.
        los_cosine: The line of sight's Doppler over the largest.
        carrier_offset: The residual carrier frequency offset (CFO) times the symbol period.
        normalize: Scale ``powers`` to a sum of 1. No single draw is ever rescaled.
        angles: In degrees from the direction of travel, one for each path. If given, a path's
            waves arrive in a Gaussian cluster around its angle, not from all sides.
        angle_spread: The standard deviation of each cluster, in degrees.
        events: Births, deaths and blockage of paths, in a list or by name. They scale ``powers``
            after ``normalize``.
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
        angles: Sequence[float] | None = None,
        angle_spread: float = 1.0,
        events: Sequence[PathEvent] | Mapping[str, PathEvent | None] = (),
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
        self.angles = None if angles is None else _numbers("angles", angles, -360).deg2rad()
        if self.angles is not None and len(self.angles) != len(self.delays):
            raise ValueError(f"got {len(self.delays)} delays but {len(self.angles)} angles")
        self.angle_spread = math.radians(number("angle_spread", angle_spread, 0, 180))
        self.events: list[PathEvent] = listed("events", events, PathEvent)
        envelope(self.events, torch.zeros(1), len(self.delays))

    def draw(self, batch: Sequence[int], symbols: int, generator: torch.Generator) -> Sinusoids:
        """Independent channels of shape ``batch``, exact over ``symbols`` symbols."""
        cosines, shares = self._waves(symbols)
        waves = cosines.shape[-1] - 1
        if math.prod(batch) * len(self.delays) * waves > 2**26:
            raise ValueError(
                f"{math.prod(batch):,} channels of {len(self.delays)} paths over {symbols:,} "
                "symbols are too many to draw at once"
            )
        shape = (*batch, len(self.delays))
        scattered = torch.randn(*shape, waves, generator=generator, dtype=torch.complex128)
        phase = 2 * math.pi * torch.rand(*shape, 1, generator=generator, dtype=torch.float64)
        amplitudes = torch.cat([scattered, torch.exp(1j * phase)], -1) * shares.sqrt()
        return Sinusoids(
            self.delays,
            amplitudes * self.powers.sqrt()[:, None],
            cosines,
            self.schedule,
            self.carrier_offset,
            self.events,
        )

    @property
    def is_jakes(self) -> bool:
        """Whether all paths are Rayleigh with steady powers and the spectrum of ``correlation``."""
        return self.los_share == 0 and self.angles is None and not self.events

    def prior(self, times: Tensor, symbols: int) -> PathPrior:
        """The statistics at ``times`` ``[times]`` of a draw that lasts ``symbols`` symbols."""
        cosines, shares = self._waves(symbols)
        shares = shares[:1] if self.is_jakes else shares
        if shares.numel() * len(times) > 2**26:
            raise ValueError(f"the prior of {symbols:,} symbols of this channel is too large")
        waves = _plane_waves(cosines, self.schedule, self.carrier_offset, times.double())
        waves = waves.mT * shares.sqrt()[:, None]
        if self.events:
            waves = waves * envelope(self.events, times, len(self.delays)).T[..., None]
        return PathPrior(self.delays, self.powers, waves)

    def _waves(self, symbols: int) -> tuple[Tensor, Tensor]:
        """Enough waves for ``symbols`` symbols, and last the line of sight.

        Returns:
            Their cosines, ``[waves]`` or ``[paths, waves]``, and their shares of each path's power,
            ``[paths, waves]``.
        """
        distance = self.schedule.distance(torch.tensor(whole("symbols", symbols))).item()
        los = torch.zeros_like(self.powers)[:, None]
        los[0] = self.los_share
        if self.angles is None:
            span = math.pi * distance
            waves = min(math.ceil(span + 6 * span ** (1 / 3)) + 6, MAX_SINUSOIDS)
            cosines = torch.cos(math.pi * (torch.arange(waves).double() + 0.5) / waves)
            shares = ((1 - los) / waves).expand(-1, waves)
        else:
            # An even grid of angles is exact while it samples the phase over the whole run.
            cycles = self.angle_spread * (distance + 2.5 * distance ** (1 / 3) + 1)
            waves = math.ceil(2 * _CLUSTER_REACH * (cycles + 1.5)) + 1
            grid = torch.linspace(-1, 1, min(waves, MAX_SINUSOIDS), dtype=torch.float64)
            deviations = _CLUSTER_REACH * grid
            cosines = torch.cos(self.angles[:, None] + self.angle_spread * deviations)
            shares = (1 - los) * (-deviations.square() / 2).softmax(0)
        cosines = torch.cat([cosines, torch.full_like(cosines[..., :1], self.los_cosine)], -1)
        return cosines, torch.cat([shares, los], -1)

    def correlation(self, times: Tensor) -> Tensor:
        """E[g(s) g*(t)] of unit-power Jakes fading with no CFO, ``[times, times]``."""
        distance = self.schedule.distance(times)
        # torch.special.bessel_j0 is only good to 1e-7, which leaves this matrix indefinite.
        return torch.from_numpy(
            scipy.special.j0(2 * math.pi * (distance[:, None] - distance).numpy())
        )

    def truth(self) -> dict[str, Any]:
        """The power delay profile, and the largest Doppler of the schedule."""
        return {
            "doppler": max(self.schedule.values),
            "delays": self.delays.tolist(),
            "powers": self.powers.tolist(),
        }


def per_path(delays: Sequence[float], powers: Sequence[float] | None) -> tuple[Tensor, Tensor]:
    """A checked power delay profile as two float64 ``[paths]``; no powers means equal."""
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


def _numbers(name: str, values: Sequence[float], least: float = 0) -> Tensor:
    values = values.tolist() if hasattr(values, "tolist") else values
    if not isinstance(values, Sequence) or not 1 <= len(values) <= MAX_PATHS:
        raise ValueError(f"{name} must be a list of 1 to {MAX_PATHS} numbers")
    return torch.tensor([number(f"each of {name}", x, least) for x in values], dtype=torch.float64)
