"""Splits a slot's pilots into parts that can be estimated apart."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from torchchan.trackers.slots.algebra import energy

# The work grows with the cube of a covariance's size, so wider carriers are cut into bands.
_LARGEST = 168
_NARROWEST = 24
# Delays to a resolution cell.
_OVERSAMPLING = 6


@dataclass(frozen=True)
class PilotGroup:
    """The pilots of streams that share cells, in one band.

    Attributes:
        streams: Their places among all streams, ``[streams]``.
        symbols: Those with pilots, ``[pilot symbols]``.
        columns: The subcarriers with pilots, ``[pilot tones]``.
        pilots: ``[streams, pilot symbols, pilot tones]``, 0 where a stream sends none.
        tones: The index of each subcarrier in ``columns``.
        served: The subcarriers whose estimates come from this band.
        served_tones: Their indices.
        delays: The size of the grid of delays.
    """

    streams: Tensor
    symbols: Tensor
    columns: Tensor
    pilots: Tensor
    tones: Tensor
    served: slice
    served_tones: Tensor
    delays: int

    @cached_property
    def key(self) -> tuple[tuple[int, ...], ...]:
        """Patterns with one key see the same streams on the same tones, and so share a memory."""
        parts = self.streams, self.tones, self.served_tones
        return tuple(tuple(part.tolist()) for part in parts)

    @cached_property
    def weight(self) -> Tensor:
        """Each stream's mean pilot energy on one tone of an occasion, ``[streams]``."""
        return energy(self.pilots).mean((1, 2)) * self.occasions.shape[1]

    @cached_property
    def occasions(self) -> Tensor:
        """The pilot symbols that observe each stream once, ``[occasions, 1 or 2]``.

        A cover code in time spends two neighbouring symbols on telling streams apart, so they show
        nothing of how one stream moves between them.
        """
        pairs = self.symbols[: len(self.symbols) // 2 * 2].view(-1, 2)
        paired = pairs.numel() == len(self.symbols) and bool((pairs.diff() == 1).all())
        covered = paired and len(self.streams) > 1 and self.scrambling is None
        return pairs if covered else self.symbols[:, None]

    @cached_property
    def scrambling(self) -> Tensor | None:
        """The phases ``[pilot symbols, pilot tones]`` without which all symbols are the same.

        None if there are no such phases, as under a cover code in time or on staggered pilots.
        """
        product = (self.pilots * self.pilots[:, :1].conj()).sum(0)
        phases = product.sgn()
        misfit = energy(self.pilots - phases * self.pilots[:, :1]).max()
        if (phases == 0).any() or misfit > 1e-10 * energy(self.pilots).max():
            return None
        strongest = self.pilots[:, 0].gather(0, (self.pilots[:, 0] != 0).byte().argmax(0)[None])
        return phases * strongest.sgn()

    @cached_property
    def regular(self) -> bool:
        """Whether it is one stream, with a pilot of the same energy in each of its cells."""
        spread = (energy(self.pilots) / energy(self.pilots).mean() - 1).abs().max()
        return len(self.streams) == 1 and bool(spread < 1e-5)

    @cached_property
    def cells(self) -> tuple[Tensor, Tensor]:
        """The pilot symbol and the pilot tone of each cell that is used, both ``[cells]``."""
        rows, columns = (self.pilots != 0).any(0).nonzero().T
        return rows, columns

    @cached_property
    def span(self) -> float:
        """The range of delays that the pilots tell apart, in cycles per tone."""
        steps = self.tones.diff().tolist()
        # An unused DC tone shifts half of a comb, which hardly tells its aliases apart.
        common = [step for step in steps if steps.count(step) > 1] or steps
        return 1 / max(math.gcd(*common), 1)


def delay_grid(width: int) -> int:
    """The number of delays in one cycle per tone that resolves a band of ``width`` tones."""
    return _OVERSAMPLING * 12 * math.ceil(max(width, 48) / 12)


def split(pilots: Tensor, tones: Tensor) -> list[PilotGroup]:
    """The patterns of ``pilots`` ``[streams, symbols, subcarriers]``, on rising ``tones``."""
    used = (pilots != 0).flatten(1).float()
    _, labels = connected_components((used @ used.T > 0).numpy())
    groups = (torch.from_numpy(np.flatnonzero(labels == label)) for label in np.unique(labels))
    return [
        pattern
        for streams in groups
        if used[streams].any()
        for pattern in _bands(streams, pilots[streams], tones)
    ]


def _bands(streams: Tensor, pilots: Tensor, tones: Tensor) -> list[PilotGroup]:
    """Overlapping bands with equally many pilot tones, each serving its middle."""
    columns = (pilots != 0).any(0).any(0).nonzero()[:, 0]

    def band(chosen: Tensor, served: slice) -> PilotGroup:
        part = pilots[..., chosen]
        symbols = (part != 0).any(0).any(1).nonzero()[:, 0]
        own, covered = tones[chosen], torch.cat([tones[chosen], tones[served]])
        delays = delay_grid(int(covered.max() - covered.min()) + 1)
        return PilotGroup(
            streams, symbols, chosen, part[:, symbols], own, served, tones[served], delays
        )

    whole = band(columns, slice(0, len(tones)))
    depth = len(whole.cells[0]) / len(columns)
    widest = _LARGEST / (1 if whole.regular else max(depth / 2, 1))
    widest = max(int(widest if whole.scrambling is not None else _LARGEST / depth), _NARROWEST)
    if len(columns) <= widest:
        return [whole]
    overlap = widest // 8
    count = math.ceil((len(columns) - overlap) / (widest - overlap))
    # Multiples of four keep the cells of a cover code together, and make the bands alike.
    width = 4 * math.ceil(((len(columns) - overlap) / count + overlap) / 4)
    starts = [4 * round(x / 4) for x in np.linspace(0, len(columns) - width, count)[:-1]]
    starts.append(len(columns) - width)
    middles = ((left + right + width) // 2 for left, right in itertools.pairwise(starts))
    edges = [0, *(int(columns[middle]) for middle in middles), len(tones)]
    return [
        band(columns[start : start + width], slice(*edges[place : place + 2]))
        for place, start in enumerate(starts)
    ]
