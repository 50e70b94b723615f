"""A link with faults that the model-based trackers do not expect."""

from dataclasses import replace
from typing import Any

import torch

from torchchan.checks import number
from torchchan.ofdm import Frame, Link
from torchchan.ofdm.link import Channel


class ImpairedLink(Link):
    """``Link`` with noise bursts and phase noise, which act on the received cells.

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

    def forward(
        self, channel: Channel, runs: int, symbols: int, generator: torch.Generator
    ) -> Frame:
        frame = super().forward(channel, runs, symbols, generator)
        shape = frame.received.shape
        per_symbol = (runs, *[1] * (len(shape) - 3), symbols, 1)
        chance, place = torch.rand(2, *per_symbol, generator=generator)
        position = (torch.arange(shape[-1]) + 0.5) / shape[-1] - place * (1 - self.burst_band)
        hit = (chance < self.burst_rate) & (position >= 0) & (position <= self.burst_band)
        hit = hit | (torch.rand(shape, generator=generator) < self.impulse_rate)
        size = (self.noise_variance * 10 ** (self.burst_power / 10)) ** 0.5
        burst = size * hit * torch.randn(shape, generator=generator, dtype=self.dtype)
        phase = self.phase_noise * torch.randn(per_symbol, generator=generator).cumsum(-2)
        turn = torch.exp(1j * phase)
        return replace(frame, received=frame.received * turn + burst, channel=frame.channel * turn)
