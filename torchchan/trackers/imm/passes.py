"""Takes one call's cells through the stream: offsets, decisions, the causal pass and smoothing."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchchan.models.bank import bank
from torchchan.trackers.imm.decisions import soft_pilots
from torchchan.trackers.imm.offsets import find_offsets
from torchchan.trackers.imm.smoothing import smooth
from torchchan.trackers.imm.stream import Run, Stream, Track

# Symbols handled at a time, which keeps the working memory flat. Smoothing looks one block ahead.
BLOCK = 128


class Cells(NamedTuple):
    """A call's inputs, each ``[items, symbols, antennas, tones]``.

    Attributes:
        value: Least-squares estimates at the pilots.
        weight: Their weights.
        data: For decisions, what the cells with an unknown symbol received, and 0 elsewhere.
        log_prior: A decoder's belief in each point, with a further axis.
    """

    value: Tensor
    weight: Tensor
    data: Tensor | None = None
    log_prior: Tensor | None = None

    def during(self, begin: int, end: int) -> "Cells":
        """The cells of some symbols."""
        value, weight, data, log_prior = self
        span = (slice(None), slice(begin, end))
        rest = (None if part is None else part[span] for part in (data, log_prior))
        return Cells(value[span], weight[span], *rest)


@dataclass
class Passes:
    """What to do with the cells of a call; the options are ``IMMTracker``'s."""

    stream: Stream
    smooth: bool
    align: bool
    points: Tensor | None

    def run(self, cells: Cells) -> Track:
        """The results, in the precision of the cells."""
        like, real = cells.value, cells.weight.new_empty
        whole = Track(
            like.new_empty(like.shape),
            real(like.shape),
            like.new_empty(like.shape),
            real(like.shape),
            real(like.shape[:3]),
            real(*like.shape[:2], len(bank().doppler)),
        )
        for number, block in enumerate(self._blocks(cells) if like.numel() else ()):
            for target, field in zip(whole, block, strict=True):
                target[:, number * BLOCK : number * BLOCK + field.shape[1]] = field
        return whole

    def _blocks(self, cells: Cells) -> Iterator[Track]:
        symbols = cells.value.shape[1]
        starts, blocks = [], []
        for begin in range(0, symbols, BLOCK):
            if not self.smooth:
                runs = self._filter(cells.during(begin, begin + BLOCK))
                yield self._with_offsets(Track.join([run.track for run in runs]), runs)
                continue
            starts.append((self.stream.belief, self.stream.model))
            blocks.append(self._filter(cells.during(begin, begin + BLOCK)))
            last = begin + BLOCK >= symbols
            if len(blocks) == 2 or last:
                runs = [run for block in blocks for run in block]
                track = self._with_offsets(smooth(self.stream, starts[0], runs), runs)
                yield track if last else Track(*(field[:, :BLOCK] for field in track))
                del starts[0], blocks[0]

    def _filter(self, cells: Cells) -> list[Run]:
        """The causal pass. Offsets and decisions need the estimate, and so go symbol by symbol."""
        if self.align or self.points is not None:
            return [self._feed_back(cells.during(t, t + 1)) for t in range(cells.value.shape[1])]
        return list(self.stream.run(cells.value, cells.weight, cells.weight))

    def _feed_back(self, cells: Cells) -> Run:
        stream, (value, weight, data, log_prior) = self.stream, cells
        if self.align:
            expected = stream.peek(value, torch.zeros_like(weight)).prediction
            tones = torch.as_tensor(stream.tones, device=value.device)
            stream.offset = find_offsets(value, weight, expected, tones, stream.offset)
        gain = stream.offset.abs().square()
        value, weight = value / stream.offset, weight * gain
        lesson = weight
        if self.points is not None and data is not None:
            stream.meet(value[:, 0], weight[:, 0])
            data = data / stream.offset * _among_pilots(stream)[:, None, None]
            soft = soft_pilots(data, stream.peek(value, weight), gain, self.points, log_prior)
            # Doubtful decisions would teach false paths, so they teach only where they must.
            scarce = (weight > 0).sum(-1, True) <= stream.model.rank[:, None, None, None]
            lesson = weight + soft.weight * (scarce & soft.trusted)
            value, weight = value + soft.value, weight + soft.weight
        (run,) = stream.run(value, weight, lesson)
        return run

    def _with_offsets(self, track: Track, runs: list[Run]) -> Track:
        if not self.align:
            return track
        offset = torch.cat([run.offset for run in runs], 1)
        gain = offset.abs().square()
        return track._replace(
            channel=track.channel * offset,
            variance=track.variance * gain,
            prediction=track.prediction * offset,
            prediction_variance=track.prediction_variance * gain,
        )


def _among_pilots(stream: Stream) -> Tensor:
    """The tones ``[items, tones]`` from the lowest pilot to the highest. Others may be guards."""
    model = stream.model
    tones = torch.as_tensor(stream.tones, device=model.weight.device).double()
    pilots = (model.weight > 0) & (model.rank > 0)[:, None]
    lowest = tones.where(pilots, torch.inf).amin(1, keepdim=True)
    highest = tones.where(pilots, -torch.inf).amax(1, keepdim=True)
    return (lowest <= tones) & (tones <= highest)
