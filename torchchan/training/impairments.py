"""The impaired link of the training mixes, with its faults as flat keys that a mix can draw."""

from dataclasses import dataclass
from typing import Any

import torch

from torchchan.checks import number
from torchchan.ofdm import Link
from torchchan.ofdm.impairments import Effect, Impairment, Scene


class ImpairedLink(Link):
    """``Link`` with noise bursts, impulses and phase noise, before any other ``impairments``.

    Args:
        burst_rate: The share of symbols that a burst hits.
        burst_power: A burst's or an impulse's noise, in dB over the link's.
        burst_band: The share of the subcarriers that a burst covers, at a random place.
        impulse_rate: The share of single cells that are hit.
        phase_noise: The standard deviation of the common phase's step from symbol to symbol, in
            radians. It counts as part of the true channel.
        **link: As for ``Link``.
    """

    def __init__(
        self,
        burst_rate: float = 0.0,
        burst_power: float = 20.0,
        burst_band: float = 1.0,
        impulse_rate: float = 0.0,
        phase_noise: float = 0.0,
        **link: Any,
    ) -> None:
        super().__init__(**link)
        if self.domain != "frequency":
            raise ValueError("an impaired link needs domain='frequency'")
        self.burst_rate = number("burst_rate", burst_rate, 0, 1)
        self.burst_power = number("burst_power", burst_power, -100, 200)
        self.burst_band = number("burst_band", burst_band, 0, 1)
        self.impulse_rate = number("impulse_rate", impulse_rate, 0, 1)
        self.phase_noise = number("phase_noise", phase_noise, 0)
        self.impairments.insert(
            0, _TrainingFaults(burst_rate, burst_power, burst_band, impulse_rate, phase_noise)
        )


@dataclass(frozen=True)
class _TrainingFaults(Impairment):
    """Not ``Interference`` and ``PhaseNoise``: a resumed training run needs these very draws."""

    burst_rate: float
    burst_power: float
    burst_band: float
    impulse_rate: float
    phase_noise: float

    def draw(self, scene: Scene, generator: torch.Generator) -> Effect:
        per_symbol, size = scene.per_run(scene.symbols), scene.subcarriers
        cells = scene.per_antenna(scene.symbols, size)
        chance, place = torch.rand(2, *per_symbol, generator=generator)
        position = (torch.arange(size) + 0.5) / size - place * (1 - self.burst_band)
        hit = (chance < self.burst_rate) & (position >= 0) & (position <= self.burst_band)
        hit = hit | (torch.rand(cells, generator=generator) < self.impulse_rate)
        power = scene.noise_variance * 10 ** (self.burst_power / 10)
        burst = power**0.5 * hit * torch.randn(cells, generator=generator, dtype=scene.dtype)
        phase = self.phase_noise * torch.randn(per_symbol, generator=generator).cumsum(-2)
        return Effect(torch.exp(1j * phase), interference=burst, interference_power=power * hit)
