"""What the decision-directed trackers of a few channel taps share."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchchan.channels.fading import MAX_PATHS, per_path
from torchchan.checks import whole
from torchchan.ofdm import Constellation
from torchchan.ofdm.modem import steering
from torchchan.trackers.interface import Estimate


@dataclass(frozen=True)
class DirectedEstimate(Estimate):
    """An estimate with the decisions behind it, ``bits`` ``[..., symbols, subcarriers, bits]``."""

    bits: Tensor | None = None


def hard_decisions(
    constellation: Constellation, received: Tensor, known: Tensor, data: Tensor, channel: Tensor
) -> tuple[Tensor, Tensor]:
    """The bits ``[..., bits]`` of equalised cells ``[...]``, and the symbols taken as sent.

    Those are the decisions where ``data`` holds, and ``known`` elsewhere.
    """
    bits = constellation.decide(received.detach() / torch.where(channel == 0, 1, channel.detach()))
    return bits, torch.where(data, constellation(bits, received.dtype), known)


def tap_responses(taps: int, cells: Tensor) -> Tensor:
    """The response of each tap over the grid of ``cells``, ``[taps, subcarriers]``."""
    if taps > cells.shape[-1]:
        raise ValueError(f"{taps} taps are more than the {cells.shape[-1]} subcarriers")
    return steering(torch.arange(taps, device=cells.device), cells.shape[-1])


def tap_powers(delays: Sequence[float], powers: Sequence[float] | None, taps: int | None) -> Tensor:
    """A power delay profile on taps one sample apart, ``[taps]``; by default to its last path."""
    times, levels = per_path(delays, powers)
    taps = int(times.max().ceil()) + 1 if taps is None else taps
    offsets = torch.arange(whole("taps", taps, 1, MAX_PATHS))[:, None] - times
    return torch.sinc(offsets).square() @ levels


def over_time(values: list[Tensor], like: Tensor, *shape: int) -> Tensor:
    """Join each symbol's ``[..., *shape]``, in the precision and batch of the cells ``like``."""
    batch = like.shape[:-2]
    if not values:
        return like.new_zeros(*like.shape[:-1], *shape)
    return torch.stack([value.expand((*batch, *shape)) for value in values], len(batch)).to(like)
