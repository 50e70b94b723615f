"""The network of one stage. It is convolutional, so it takes a band of any width."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, linear, silu

from torchchan.trackers.hybrid.spectra import SUB_BINS

FEATURES = 3
DELAY_PLACES, DOPPLER_PLACES, FACTS = 5, 4, 14
_DELAY_CHANNELS, _DOPPLER_CHANNELS, _CONTEXT = 32, 12, 64


class Hidden(NamedTuple):
    """What a stage hands to the next: ``[items, cells or lines, channels]``, and its context."""

    delay: Tensor
    doppler: Tensor
    context: Tensor


def _zeroed(inputs: int, outputs: int) -> nn.Linear:
    layer = nn.Linear(inputs, outputs)
    nn.init.zeros_(layer.weight)
    nn.init.zeros_(layer.bias)
    return layer


class _Convolutions(nn.Module):
    """Residual convolutions along a spectrum ``[items, places, channels]``, set by a context."""

    def __init__(self, channels: int, dilations: tuple[int, ...]) -> None:
        super().__init__()
        self.dilations = dilations
        self.layers = nn.ModuleList(nn.Linear(3 * channels, channels) for _ in dilations)
        self.modulation = _zeroed(_CONTEXT, 2 * channels)

    def forward(self, hidden: Tensor, context: Tensor) -> Tensor:
        scale, shift = self.modulation(context).unsqueeze(-2).chunk(2, -1)
        hidden = shift.addcmul(hidden, 1 + scale)
        for layer, step in zip(self.layers, self.dilations, strict=True):
            assert isinstance(layer, nn.Linear)
            kernel = layer.weight.view(layer.out_features, 1, 3, -1).permute(0, 3, 1, 2)
            mixed = conv2d(hidden.mT.unsqueeze(2), kernel, layer.bias, 1, (0, step), (1, step))
            hidden = hidden + silu(mixed.squeeze(2).mT)
        return hidden


def _pooled(hidden: Tensor) -> Tensor:
    """The mean and the soft maximum over the places of ``[items, places, channels]``."""
    return torch.cat([hidden.mean(1), hidden.clamp_max(70).exp().sum(1).log() / 4], -1)


class StageNetwork(nn.Module):
    """Corrections to the log power delay profile, the log Doppler spectrum and the log noise."""

    def __init__(self) -> None:
        super().__init__()
        self.read_delay = nn.Linear(SUB_BINS * FEATURES + DELAY_PLACES, _DELAY_CHANNELS)
        self.read_doppler = nn.Linear(2 * FEATURES + DOPPLER_PLACES, _DOPPLER_CHANNELS)
        pooled = 2 * (_DELAY_CHANNELS + _DOPPLER_CHANNELS) + FACTS
        self.summarise = nn.Sequential(
            nn.Linear(pooled, _CONTEXT), nn.SiLU(), nn.Linear(_CONTEXT, _CONTEXT), nn.SiLU()
        )
        self.along_delay = _Convolutions(_DELAY_CHANNELS, (1, 2, 4))
        self.along_doppler = _Convolutions(_DOPPLER_CHANNELS, (1, 3))
        self.write_delay = _zeroed(_DELAY_CHANNELS, SUB_BINS + FEATURES)
        self.write_doppler = _zeroed(_DOPPLER_CHANNELS, 1 + FEATURES)
        self.write_noise = _zeroed(_CONTEXT, 1)

    def forward(
        self,
        delay: Tensor,
        doppler: Tensor,
        places: tuple[Tensor, Tensor],
        facts: Tensor,
        earlier: Hidden | None,
    ) -> tuple[Tensor, Tensor, Tensor, Hidden]:
        """The corrections ``[items, J]``, ``[items, lines]`` and ``[items]``, and its state.

        Args:
            delay: Logarithms for each delay, ``[items, FEATURES, J]``.
            doppler: Logarithms for each Doppler line, ``[items, FEATURES, lines]``.
            places: Where each resolution cell lies, ``[items, cells, DELAY_PLACES]``, and each
                line, ``[items, DOPPLER_PLACES, lines]``.
            facts: About the window as a whole, ``[items, FACTS]``.
            earlier: From the stage before.
        """
        like, own = delay, self.read_delay.weight.dtype
        delay, doppler, facts = delay.to(own), doppler.to(own), facts.to(own)
        places = places[0].to(own), places[1].to(own)
        cells = delay.unflatten(-1, (-1, SUB_BINS))
        by_cell = torch.cat([*(cells / 3).unbind(1), places[0]], -1)
        # A Doppler spectrum is often symmetric, so each line also sees its mirror image.
        by_line = torch.cat([doppler / 3, doppler.flip(-1) / 3, places[1]], 1)
        delays = silu(self.read_delay(by_cell))
        dopplers = silu(self.read_doppler(by_line.mT.contiguous()))
        if earlier is not None:
            delays = delays.add(earlier.delay, alpha=0.5)
            dopplers = dopplers.add(earlier.doppler, alpha=0.5)
        context = self.summarise(torch.cat([_pooled(delays), _pooled(dopplers), facts], -1))
        context = context if earlier is None else context + earlier.context
        delays, dopplers = self.along_delay(delays, context), self.along_doppler(dopplers, context)
        # Besides an offset, it sets the exponent of each feature, which can sharpen a peak.
        offset, exponent = self.write_delay(delays).split([SUB_BINS, FEATURES], -1)
        centred = linear(cells, (torch.eye(SUB_BINS, dtype=own, device=like.device) - 1 / SUB_BINS))
        by_delay = offset + (exponent.mT.unsqueeze(-1) * centred).sum(1) / 2
        written = self.write_doppler(dopplers).mT.contiguous()
        by_doppler = written[:, 0] + (written[:, 1:] * doppler).sum(1) / 4
        hidden = Hidden(delays, dopplers, context)
        by_noise = self.write_noise(context).squeeze(-1).to(like)
        return by_delay.flatten(-2).to(like), by_doppler.to(like), by_noise, hidden
