"""Which cells carry pilots, which carry data and which stay empty."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchchan.checks import number, whole
from torchchan.ofdm.constellation import points

MAX_SUBCARRIERS = 32768


@dataclass(frozen=True)
class Pilots:
    """A periodic pilot pattern.

    Comb is ``Pilots(spacing=4)``, block ``Pilots(spacing=1, period=7)`` and scattered
    ``Pilots(spacing=12, stagger=3)``.

    Attributes:
        spacing: Used subcarriers from one pilot to the next.
        period: Symbols after which ``symbols`` repeats.
        symbols: The symbols of a period that carry pilots; empty for none.
        offset: The first pilot's place among the used subcarriers.
        stagger: How far the pilots move from one symbol that has them to the next.
        preamble: Symbols at the start that are all pilots.
        power: A pilot's energy over a data cell's.
        isolation: Subcarriers on each side of a pilot that carry no data.
        width: Neighbouring pilots at each place of the comb; 5G's DMRS type 2 has 2 in every 6.
        cover: So many streams share their pilots' cells. A cover code over as many of those cells
            along the subcarriers tells them apart; that of 5G's ports 0 and 1 has 2.
    """

    spacing: int = 4
    period: int = 1
    symbols: Sequence[int] = (0,)
    offset: int = 0
    stagger: int = 0
    preamble: int = 0
    power: float = 1.0
    isolation: int = 0
    width: int = 1
    cover: int = 1

    def __post_init__(self) -> None:
        whole("pilots.spacing", self.spacing, 1, MAX_SUBCARRIERS)
        whole("pilots.period", self.period, 1, 2**31)
        for name in ("offset", "stagger", "preamble"):
            whole(f"pilots.{name}", getattr(self, name), 0, 2**31)
        for symbol in self.symbols:
            whole("each of pilots.symbols", symbol, 0, self.period - 1)
        whole("pilots.isolation", self.isolation, 0, 1024)
        whole("pilots.width", self.width, 1, self.spacing)
        whole("pilots.cover", self.cover, 1, 16)
        number("pilots.power", self.power, 1e-6, 1e6)

    def mask(self, times: Tensor, subcarriers: int) -> Tensor:
        """Where the symbols numbered ``times`` have pilots, ``[symbols, subcarriers]``."""
        places = torch.tensor(list(self.symbols), dtype=torch.long)
        phase = times[:, None] % self.period
        earlier = times[:, None] // self.period * len(places) + (places < phase).sum(-1, True)
        comb = (torch.arange(subcarriers) - self.offset - self.stagger * earlier) % self.spacing
        return (comb < self.width) & torch.isin(phase, places) | (times[:, None] < self.preamble)


class ResourceGrid:
    """The layout of a link's cells, ``[symbols, subcarriers]`` in rising frequency.

    Args:
        subcarriers: The FFT size. Guards and DC stay in the grid, as empty cells.
        pilots: The pattern, laid over the used subcarriers.
        guard: Empty subcarriers at the lower and the upper edge.
        dc_null: Leave subcarrier ``subcarriers // 2`` empty.
        streams: A symbol's pilots are dealt in turn to the streams, or to groups of
            ``pilots.cover`` of them, and the others stay silent.
    """

    def __init__(
        self,
        subcarriers: int,
        pilots: Pilots,
        guard: Sequence[int] = (0, 0),
        dc_null: bool = False,
        streams: int = 1,
    ) -> None:
        self.subcarriers = whole("subcarriers", subcarriers, 1, MAX_SUBCARRIERS)
        self.streams = whole("streams", streams, 1, 16)
        if not isinstance(pilots, Pilots):
            raise TypeError(f"pilots must be a Pilots, got {pilots!r}")
        if streams % pilots.cover:
            raise ValueError(
                f"streams must be a multiple of pilots.cover, {pilots.cover}, got {streams}"
            )
        self.pilots = pilots
        if not isinstance(guard, Sequence) or len(guard) != 2:
            raise ValueError(f"guard must be [lower, upper], got {guard!r}")
        lower, upper = (whole("guard", edge, 0, subcarriers) for edge in guard)
        index = torch.arange(subcarriers)
        self.used = (index >= lower) & (index < subcarriers - upper)
        if dc_null:
            self.used[subcarriers // 2] = False
        if not self.used.any():
            raise ValueError(f"guard {list(guard)} leaves none of {subcarriers} subcarriers")

    @property
    def pilot_energy(self) -> float:
        """One stream's pilot energy, averaged over the used cells after the preamble."""
        pilots = self.pilots
        energy = pilots.power * pilots.width * pilots.cover * len(pilots.symbols)
        return energy / (pilots.period * pilots.spacing * self.streams)

    def layout(
        self, symbols: int, start: int = 0, dtype: torch.dtype = torch.complex64
    ) -> tuple[Tensor, Tensor]:
        """The cells of ``symbols`` symbols from number ``start`` on.

        Returns:
            The pilots, 0 elsewhere, ``[streams, symbols, subcarriers]``; and where the data goes,
            boolean ``[symbols, subcarriers]``.
        """
        times = torch.arange(start, start + symbols)
        mask = torch.zeros(symbols, self.subcarriers, dtype=torch.bool)
        mask[:, self.used] = self.pilots.mask(times, int(self.used.sum()))
        cover, count = self.pilots.cover, mask.cumsum(-1) - 1
        groups, stream = self.streams // cover, torch.arange(self.streams)[:, None, None]
        owner = count % groups == stream // cover
        # Equal pilots would add up to an impulse in time, and their ICI would add coherently.
        scrambler = torch.randint(
            4, (127, self.subcarriers), generator=torch.Generator().manual_seed(0)
        )
        values = points("qpsk", dtype)[scrambler[times % 127]] * self.pilots.power**0.5
        if cover > 1:
            chips = (stream * (count // groups) % cover).double() / cover
            values = values * torch.exp(2j * torch.pi * chips).to(dtype)
        reach = self.pilots.isolation
        taken = torch.stack([mask.roll(by, -1) for by in range(-reach, reach + 1)]).any(0)
        return values * (mask & owner), self.used & ~taken
