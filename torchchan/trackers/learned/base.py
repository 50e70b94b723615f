"""The call that the learned trackers share."""

from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchchan.devices import require_double
from torchchan.filters.steps import abs_squared
from torchchan.trackers.interface import Estimate, State, check_state, pack_state, pilot_cells
from torchchan.trackers.learned.memory import BLOCK, Memory
from torchchan.trackers.learned.prior import Subspace
from torchchan.trackers.learned.sample_statistics import SampleStatistics

_CELLS_AT_ONCE = 2**19


class Track(NamedTuple):
    """The first fields of an ``Estimate``, each ``[items, symbols, subcarriers]``."""

    channel: Tensor
    variance: Tensor
    prediction: Tensor
    prediction_variance: Tensor

    def times(self, factor: Tensor) -> "Track":
        """The track of the channel times ``factor``."""
        return Track(*(x * (factor if x.is_complex() else abs_squared(factor)) for x in self))


class LearnedTracker(nn.Module):
    """A tracker in a learned subspace, run in blocks so that its working memory stays flat."""

    def __init__(self, subcarriers: int | None, rank: int | None, any_width: bool) -> None:
        super().__init__()
        self.any_width = any_width
        self.subspace = Subspace(
            64 if subcarriers is None else subcarriers, 12 if rank is None else rank
        )

    @torch.no_grad()
    def start_from(self, statistics: SampleStatistics) -> None:
        """Set the prior, in closed form, to that of some example frames."""
        self.subspace.start_from(statistics.basis(self.subspace.rank))

    def _track(self, value: Tensor, weight: Tensor, memory: Memory, *given: Tensor) -> Track:
        """Track one block of ``pilot_cells``, ``[items, symbols, subcarriers]``."""
        raise NotImplementedError

    def forward(self, received: Tensor, known: Tensor, state: State | None = None) -> Estimate:
        """Track ``received`` ``[..., symbols, subcarriers]``; ``known`` is 0 where unknown."""
        track, state = self._stream(received, known, state)
        return Estimate(track.channel, track.variance, state, *track[2:])

    def _stream(self, *arguments: Any) -> tuple[Track, State]:
        # The decorator form of disable would load the compiler for everyone.
        compiling = torch.compiler.is_compiling()
        return (torch.compiler.disable(self._blocks) if compiling else self._blocks)(*arguments)

    def _blocks(
        self, received: Tensor, known: Tensor, state: State | None, *given: Tensor
    ) -> tuple[Track, State]:
        value, weight = pilot_cells(received, known)
        name, shape = type(self).__name__, value.shape
        require_double(name, value.device)
        if (dtype := self.subspace.mixing.dtype) not in (torch.float32, torch.float64):
            raise TypeError(f"{name} was cast to {dtype}; keep it in float32 or float64")
        if not self.any_width and shape[-1] != len(self.subspace.start):
            raise ValueError(
                f"this {name} was trained on a site with {len(self.subspace.start)} subcarriers, "
                f"but received has {shape[-1]}"
            )
        if state is not None:
            check_state(state, name, shape)
        stored = {} if state is None else state["memory"]
        memory = Memory({key: kept.to(value.device) for key, kept in stored.items()})
        if value.numel():
            grids = [grid.reshape(-1, *shape[-2:]) for grid in (value, weight, *given)]
            step = min(max(_CELLS_AT_ONCE * shape[-2] // value.numel(), 1), BLOCK)
            casts = torch.amp.is_autocast_available(value.device.type)
            with torch.autocast(value.device.type, enabled=False) if casts else nullcontext():
                blocks = [
                    self._track(block[0], block[1], memory, *block[2:])
                    for block in zip(*(grid.split(step, 1) for grid in grids), strict=True)
                ]
            track = Track(*(torch.cat(x, 1).reshape(shape) for x in zip(*blocks, strict=True)))
        else:
            track = Track(value, weight, value, weight)
        return track, pack_state(name, shape, memory=dict(memory))
