"""Runs a tracker over a recording in chunks, so that its working memory stays flat."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from torchchan.evaluation.recorded.scores import Scores, visible
from torchchan.recordings import Recording
from torchchan.trackers.interface import Estimate, State

CHUNK_CELLS = 2**18
SHORTEST_CHUNK = 64
LOOKAHEAD = 256


@dataclass(frozen=True)
class Tracking:
    """A tracker, and how it has to be fed.

    Attributes:
        tracker: The module.
        options: Those of ``tones``, ``antenna_axes`` and ``align`` that it was built with.
        smooth: Whether it uses later symbols too.
    """

    tracker: nn.Module
    options: tuple[str, ...] = ()
    smooth: bool = False

    @torch.no_grad()
    def run(
        self,
        recording: Recording,
        advance: Callable[[int], None] = lambda cells: None,
        keep: bool = True,
    ) -> tuple[Tensor, Scores]:
        """Return the estimate, shaped as ``received`` or empty unless ``keep``, and its scores."""
        received = recording.received
        symbols, scores = received.shape[-2], Scores(recording)
        estimate = torch.empty_like(received) if keep else received.new_empty(0)
        # A tracker that takes no tones gets an even grid, on which the others are missing.
        uneven = recording.tones is not None and "tones" not in self.options
        places = scores.places if uneven else None
        for items in _batches(recording):
            state = None
            step = max(SHORTEST_CHUNK, CHUNK_CELLS * symbols // received[items].numel())
            step = max(step, 4 * LOOKAHEAD) if self.smooth else step
            for start in range(0, symbols, step):
                span = slice(start, min(start + step, symbols))
                chunk = visible(recording, items, span)
                result = causal = self._call(*chunk, places, state)
                if self.smooth and span.stop < symbols:
                    # A smoother sees no further than its call, which would show at each seam.
                    longer = slice(start, span.stop + LOOKAHEAD)
                    result = self._call(*visible(recording, items, longer), places, state)
                state, columns = causal.state, slice(None) if places is None else places
                channel = result.channel[..., : span.stop - start, columns]
                prediction = None if causal.prediction is None else causal.prediction[..., columns]
                scores.add(items, span, channel, prediction, self.smooth)
                scores.add_statistics(span, causal)
                if causal.cell_noise is not None:
                    causal = replace(causal, cell_noise=causal.cell_noise[..., columns])
                scores.findings.add(items, span, causal, *chunk)
                if keep:
                    estimate[items][..., span, :] = channel
                advance(channel.numel())
        return estimate, scores

    def _call(
        self, cells: Tensor, pilots: Tensor, places: Tensor | None, state: State | None
    ) -> Estimate:
        def prepare(grid: Tensor) -> Tensor:
            if places is None:
                return grid.contiguous()
            even = grid.new_zeros(*grid.shape[:-1], int(places[-1]) + 1)
            return even.index_copy(-1, places, grid)

        return self.tracker(prepare(cells), prepare(pilots), state=state)


def _batches(recording: Recording) -> Iterator[slice]:
    """Slices of the first axis: all of it, unless it counts independent items."""
    received = recording.received
    if received.ndim - recording.antenna_axes == 2:
        yield slice(None)
        return
    step = max(1, CHUNK_CELLS // received[0, ..., : 4 * SHORTEST_CHUNK, :].numel())
    for start in range(0, len(received), step):
        yield slice(start, start + step)
