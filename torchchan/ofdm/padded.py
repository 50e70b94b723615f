"""OFDM whose guard is silence after each symbol, undone by overlap-add."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchchan.ofdm.link import Channel, Link
from torchchan.ofdm.modem import DrawnPaths, Modem, steering


class _ZeroPaddedModem(Modem):
    """Samples have unit mean power, guard included, so a cell and a sample have the same noise."""

    def modulate(self, cells: Tensor) -> Tensor:
        body = super().modulate(cells)[..., self.prefix :]
        return pad(body, (0, self.prefix)) * math.sqrt(self.length / self.subcarriers)

    def demodulate(self, samples: Tensor) -> Tensor:
        body, tail = samples.split([self.subcarriers, self.prefix], -1)
        folded = body + pad(tail, (0, self.subcarriers - self.prefix))
        cells = super().demodulate(pad(folded, (self.prefix, 0)))
        return cells * math.sqrt(self.subcarriers / self.length)


class ZeroPaddedLink(Link):
    """A time-domain ``Link`` with ``prefix`` zeros after each symbol in place of a cyclic prefix.

    The channel's paths lie on whole samples and stand still within a symbol. Those beyond the
    guard interfere with the next symbol. The arguments are those of ``Link``, except ``domain``
    and ``ici_reach``.
    """

    def __init__(self, subcarriers: int = 128, prefix: int = 32, **link: Any) -> None:
        for name in {"domain", "ici_reach"} & link.keys():
            raise TypeError(f"a zero-padded link has no {name}")
        super().__init__(subcarriers, prefix, domain="time", **link)
        self.modem = _ZeroPaddedModem(subcarriers, prefix)

    def propagate(
        self, sent: Tensor, paths: DrawnPaths, start: int = 0, previous: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """As ``Link.propagate``."""
        modem, delays = self.modem, paths.delays
        if (delays != delays.round()).any() or delays.max() > modem.length:
            raise ValueError(
                f"a zero-padded link needs delays of whole samples, up to {modem.length}, as in "
                "channel=uwb or channel=exponential"
            )
        gains = paths.gains(torch.arange(start, start + sent.shape[-2]).double() + 0.5).to(sent)
        previous = torch.zeros_like(sent[..., :1, :]) if previous is None else previous
        stream = modem.modulate(torch.cat([previous, sent], -2))
        pairs = torch.cat([stream[..., :-1, :], stream[..., 1:, :]], -1)
        taps = gains.new_zeros(*gains.shape[:-1], 2 * modem.length)
        taps = taps.index_add(-1, delays.long(), gains)
        samples = torch.fft.ifft(torch.fft.fft(pairs) * torch.fft.fft(taps))[..., modem.length :]
        # A path beyond the guard carries part of its symbol out of the receiver's window.
        kept = ((modem.length - delays) / modem.subcarriers).clamp_max(1)
        channel = gains @ (kept[:, None] * steering(delays, modem.subcarriers)).to(sent)
        return samples, channel[..., None]

    def truth(self, channel: Channel) -> dict[str, Any]:
        """As ``Link.truth``; ``noise_and_ici`` counts what the paths beyond the guard leak."""
        facts, modem = super().truth(channel), self.modem
        leaked = sum(
            power * (1 - min((modem.length - delay) / modem.subcarriers, 1) ** 2)
            for delay, power in zip(facts["delays"], facts["powers"], strict=True)
        )
        return facts | {"noise_and_ici": self.noise_variance + leaked * self.grid.streams}
