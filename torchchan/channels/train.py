"""A high-speed train between masts that all send the same signal."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchchan.channels.doppler import SPEED_OF_LIGHT
from torchchan.channels.events import PathEvent, envelope
from torchchan.channels.prior import PathPrior
from torchchan.checks import listed, number, whole
from torchchan.ofdm.impairments import random_phasors

MASTS = 4


class HighSpeedTrainChannel:
    """HST-SFN of 3GPP TS 38.101-4, annex B.3.2: one path that does not fade from each of 4 masts.

    A mast at the distance d has a share of the power that goes as 1/d², the phase −2π d / λ, and
    the delay d / c, counted from the first arrival. Mast k is path k mod 4. Each path of each
    antenna starts with a random phase.

    Args:
        subcarrier_spacing: In Hz.
        subcarriers: The link's FFT size.
        prefix: The link's prefix, in samples.
        speed: In m/s.
        max_doppler: The speed over the wavelength, in Hz.
        mast_spacing: Along the track, in metres.
        mast_offset: From the track, in metres.
        position: Metres past mast 0 at the first symbol; midway between two masts if None.
        events: Births, deaths and blockage of paths.
    """

    def __init__(
        self,
        subcarrier_spacing: float,
        subcarriers: int,
        prefix: int,
        speed: float = 500 / 3.6,
        max_doppler: float = 1667.0,
        mast_spacing: float = 700.0,
        mast_offset: float = 150.0,
        position: float | None = None,
        events: Sequence[PathEvent] | Mapping[str, PathEvent | None] = (),
    ) -> None:
        spacing = number("subcarrier_spacing", subcarrier_spacing, 1e-9)
        sample_rate = spacing * whole("subcarriers", subcarriers)
        period = (subcarriers + whole("prefix", prefix, 0)) / sample_rate
        self.samples_per_metre = sample_rate / SPEED_OF_LIGHT
        self.metres_per_symbol = number("speed", speed, 1e-9) * period
        self.doppler = number("max_doppler", max_doppler, 0) * period
        self.mast_spacing = number("mast_spacing", mast_spacing, 1e-9)
        self.mast_offset = number("mast_offset", mast_offset, 1e-9)
        self.position = mast_spacing / 2 if position is None else number("position", position)
        self.events = listed("events", events, PathEvent)
        envelope(self.events, torch.zeros(1), MASTS)

    def draw(self, batch: Sequence[int], symbols: int, generator: torch.Generator) -> "TrainPaths":
        """Independent channels of shape ``batch``; they differ only in their phases."""
        phasors = random_phasors((*batch, 1, MASTS), generator)
        return TrainPaths(self, phasors, self._nearest(whole("symbols", symbols)))

    def prior(self, times: Tensor, symbols: int) -> PathPrior:
        """The statistics at ``times`` ``[times]`` of a draw that lasts ``symbols`` symbols."""
        delays = (self.distances(times) - self._nearest(symbols)) * self.samples_per_metre
        return PathPrior(delays, torch.ones(MASTS).double(), self.gains(times).T[..., None])

    def distances(self, times: Tensor) -> Tensor:
        """To the two masts behind and the two ahead, in metres, ``[times, paths]``."""
        place = (self.position + self.metres_per_symbol * times.double())[:, None]
        first = (place / self.mast_spacing).floor() - 1
        masts = first + (torch.arange(MASTS) - first) % MASTS
        return ((masts * self.mast_spacing - place).square() + self.mast_offset**2).sqrt()

    def gains(self, times: Tensor) -> Tensor:
        """The gains less their random phases, complex128 ``[times, paths]``."""
        distance = self.distances(times)
        power = distance**-2 / (distance**-2).sum(-1, keepdim=True)
        cycles = -distance * self.doppler / self.metres_per_symbol
        return torch.polar(power.sqrt() * envelope(self.events, times, MASTS), 2 * math.pi * cycles)

    def truth(self) -> dict[str, Any]:
        """The power delay profile at the first symbol, and the largest Doppler."""
        distance = self.distances(torch.zeros(1))[0]
        return {
            "doppler": self.doppler,
            "delays": ((distance - distance.min()) * self.samples_per_metre).tolist(),
            "powers": (distance**-2 / (distance**-2).sum()).tolist(),
        }

    def _nearest(self, symbols: int) -> float:
        """The least distance to any mast within ``symbols`` symbols."""
        start = self.position % self.mast_spacing
        end = start + self.metres_per_symbol * symbols
        return math.hypot(max(0.0, min(start, self.mast_spacing - end)), self.mast_offset)


@dataclass(frozen=True)
class TrainPaths:
    """A draw of ``HighSpeedTrainChannel``.

    Attributes:
        train: The geometry.
        phasors: ``[..., 1, paths]``.
        nearest: The distance that counts as no delay, in metres.
    """

    train: HighSpeedTrainChannel
    phasors: Tensor
    nearest: float

    @property
    def delays(self) -> Tensor:
        """At the first symbol, in samples, ``[paths]``."""
        return self.moving_delays(torch.zeros(1))[0]

    def moving_delays(self, times: Tensor) -> Tensor:
        """In samples, ``[times, paths]``."""
        excess = self.train.distances(times) - self.nearest
        return excess.clamp_min(0) * self.train.samples_per_metre

    def gains(self, times: Tensor) -> Tensor:
        """complex128 ``[..., times, paths]`` at ``times`` ``[times]``, in symbol periods."""
        return self.phasors * self.train.gains(times)
