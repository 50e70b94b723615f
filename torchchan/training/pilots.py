"""Pilot patterns of no standard's kind, to train on."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchchan.checks import number, whole
from torchchan.ofdm import Pilots

_CYCLE = 256


@dataclass(frozen=True)
class IrregularPilots(Pilots):
    """A periodic pattern that is thinned, cut to changing allocations, and now and then filled.

    Attributes:
        kept: The chance that a pilot of the pattern is sent.
        narrowest: An allocation is a random part of the band, at least this share of it.
        dwell: Symbols from one allocation to the next.
        filled: The chance that a symbol is all pilots.
        seed: Of those draws, which repeat after 256 symbols. Its whole part counts.
        widest: The largest share of the band in an allocation, if that is above ``narrowest``.
    """

    kept: float = 1.0
    narrowest: float = 1.0
    dwell: int = 14
    filled: float = 0.0
    seed: float = 0
    widest: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("kept", "narrowest", "filled", "widest"):
            number(f"pilots.{name}", getattr(self, name), 0, 1)
        whole("pilots.dwell", self.dwell)
        number("pilots.seed", self.seed, 0, 2**53)

    def mask(self, times: Tensor, subcarriers: int) -> Tensor:
        generator = torch.Generator().manual_seed(int(self.seed))
        width, place, chance = torch.rand(3, _CYCLE, 1, generator=generator)
        sent = torch.rand(_CYCLE, subcarriers, generator=generator) < self.kept
        width = self.narrowest + max(self.widest - self.narrowest, 0) * width
        position = (torch.arange(subcarriers) + 0.5) / subcarriers - place * (1 - width)
        allocated, rows = (position >= 0) & (position <= width), times % _CYCLE
        thinned = super().mask(times, subcarriers) & sent[rows] & allocated[rows // self.dwell]
        return thinned | (chance[rows] < self.filled)
