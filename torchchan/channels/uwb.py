"""The IEEE 802.15.3a channels CM1 to CM4: clusters of rays, low-passed and sampled."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchchan.channels.fading import MAX_PATHS, FadingChannel, Sinusoids
from torchchan.checks import number, whole


class _Clusters(NamedTuple):
    """Arrival rates in 1/ns and decay times in ns."""

    cluster_rate: float
    ray_rate: float
    cluster_decay: float
    ray_decay: float
    line_of_sight: bool


_MODELS = {
    "CM1": _Clusters(0.0233, 2.5, 7.1, 4.3, True),
    "CM2": _Clusters(0.4, 0.5, 5.5, 6.7, False),
    "CM3": _Clusters(0.0667, 2.1, 14.0, 7.9, False),
    "CM4": _Clusters(0.0667, 2.1, 24.0, 12.0, False),
}
_FADING_DB = 3.3941
_OVERSAMPLING = 32
_FILTER_REACH = 10
_PROFILE_DRAWS = 1000
_DRAWS_AT_ONCE = 100


@dataclass(frozen=True)
class Rooms:
    """Drawn impulse responses, and their fading.

    Attributes:
        response: The real taps before fading, of unit energy, ``[..., taps]``.
        excess_delay: Of each tap after the first ray, in ns, ``[..., taps]``.
        fading: The taps over time.
    """

    response: Tensor
    excess_delay: Tensor
    fading: Sinusoids

    @property
    def delays(self) -> Tensor:
        """In samples, ``[taps]``."""
        return self.fading.delays

    def gains(self, times: Tensor) -> Tensor:
        """complex128 ``[..., times, taps]`` at ``times`` ``[times]``, in symbol periods."""
        return self.fading.gains(times)


class UWBChannel:
    """The modified Saleh-Valenzuela model of Foerster's IEEE 802.15.3a channel report.

    That model is real and still. Here each tap is multiplied by a Jakes process of its own, and
    tap 0 is the last sample before the first ray.

    Args:
        model: ``"CM1"`` to ``"CM4"``.
        doppler: As for ``FadingChannel``.
        changes: As for ``FadingChannel``.
        bandwidth: The sample rate, in Hz.
        taps: Later taps are cut off.
        shadowing: The log-normal spread of a draw's power, in dB; 3 in the standard. The mean
            power stays 1.
    """

    def __init__(
        self,
        model: str = "CM1",
        doppler: float | Sequence[float] = 0.0,
        changes: Sequence[int] = (),
        bandwidth: float = 528e6,
        taps: int = 128,
        shadowing: float = 0.0,
    ) -> None:
        if not isinstance(model, str) or model not in _MODELS:
            raise ValueError(f"model must be one of {', '.join(_MODELS)}, got {model!r}")
        self.clusters = _MODELS[model]
        self.period = 1e9 / number("bandwidth", bandwidth, 1e6, 1e11)
        self.taps = whole("taps", taps, 1, MAX_PATHS)
        self.shadowing = number("shadowing", shadowing, 0, 20)
        self.fading = FadingChannel(doppler, range(taps), [1.0] * taps, changes, normalize=False)

    def draw(self, batch: Sequence[int], symbols: int, generator: torch.Generator) -> Rooms:
        """Independent channels of shape ``batch``, exact over ``symbols`` symbols."""
        response, excess_delay = (
            part.view(*batch, -1)
            for part in _responses(
                self.clusters, self.period, self.taps, math.prod(batch), generator
            )
        )
        spread = self.shadowing * math.log(10) / 20
        shadow = torch.randn(*batch, 1, generator=generator, dtype=torch.float64)
        gain = response * torch.exp(spread * shadow - spread**2)
        fading = self.fading.draw(batch, symbols, generator)
        fading = replace(fading, amplitudes=fading.amplitudes * gain[..., None])
        return Rooms(response, excess_delay, fading)

    def truth(self) -> dict[str, Any]:
        """The largest Doppler, and the model's mean power delay profile, not that of any draw."""
        return self.fading.truth() | {"powers": [*_profile(self.clusters, self.period, self.taps)]}


@cache
def _profile(clusters: _Clusters, period: float, taps: int) -> tuple[float, ...]:
    response, _ = _responses(
        clusters, period, taps, _PROFILE_DRAWS, torch.Generator().manual_seed(0)
    )
    return tuple(response.square().mean(0).tolist())


def _responses(
    clusters: _Clusters, period: float, taps: int, count: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Unit-energy taps ``period`` ns apart and their excess delays, both ``[count, taps]``."""
    reach = _FILTER_REACH * _OVERSAMPLING
    low_pass = torch.sinc(torch.arange(-reach, reach + 1).double() / _OVERSAMPLING)
    low_pass *= torch.kaiser_window(len(low_pass), False, 5.0, dtype=torch.float64)
    responses, firsts = [], []
    for done in range(0, count, _DRAWS_AT_ONCE):
        delays, gains = _rays(clusters, min(_DRAWS_AT_ONCE, count - done), generator)
        delays = delays / period
        delays = delays - delays[:, :1].floor()
        # The last bin gathers the rays that no kept tap can see.
        fine = gains.new_zeros(len(gains), taps * _OVERSAMPLING + 2 * reach + 1)
        bins = (delays * _OVERSAMPLING).long() + reach
        fine.scatter_add_(1, bins.clamp_max(fine.shape[1] - 1), gains)
        responses.append(fine.unfold(1, len(low_pass), _OVERSAMPLING)[:, :taps] @ low_pass)
        firsts.append(delays[:, :1])
    response = torch.nn.functional.normalize(torch.cat(responses), dim=-1)
    return response, (torch.arange(taps) - torch.cat(firsts)) * period


def _rays(clusters: _Clusters, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Delays in ns and real gains, ``[count, rays]``. The first ray is the earliest."""

    def arrivals(rate: float, decay: float, *shape: int) -> Tensor:
        """A Poisson process from 0 that outlasts ten decay times in all but the rarest draws."""
        expected = 10 * decay * rate
        gaps = torch.empty(*shape, math.ceil(expected + 4 * math.sqrt(expected)) + 1)
        times = gaps.exponential_(rate, generator=generator).cumsum(-1)
        return times - times[..., :1]

    def normal(like: Tensor) -> Tensor:
        return torch.randn(like.shape, generator=generator)

    cluster = arrivals(clusters.cluster_rate, clusters.cluster_decay, count)[..., None]
    ray = arrivals(clusters.ray_rate, clusters.ray_decay, *cluster.shape[:2])
    fading = (normal(cluster) + normal(ray)) * _FADING_DB * math.log(10) / 20
    level = fading - (cluster / clusters.cluster_decay + ray / clusters.ray_decay) / 2
    gains = level.exp() * (2 * torch.randint(2, ray.shape, generator=generator) - 1)
    first = torch.empty(count, 1, 1).exponential_(clusters.cluster_rate, generator=generator)
    delays = cluster + ray + (0 if clusters.line_of_sight else first)
    return delays.flatten(1).double(), gains.flatten(1).double()
