"""Behind a tracker: uses the correlation between the antennas of an array.

The pilots are projected on the array's joint eigenmodes in angle and delay, which are far fewer
than the gains of all antennas. A second tracker follows those, and its estimate is taken wherever
it explains the pilots better than the first one's.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchchan.trackers.interface import State, detach_state
from torchchan.trackers.mimo.schedule import due
from torchchan.trackers.mimo.subspace import ArrayModes, subspace
from torchchan.trackers.slots.algebra import energy
from torchchan.trackers.slots.arrays import Shape
from torchchan.trackers.slots.patterns import split

# The pilot symbols that are kept, and the most symbols that they may reach back.
_KEPT, _REPLAY = 192, 2048
# Smoothing takes so many symbols at a time, and looks ahead by half as many.
_SPAN = 128
# The most eigenmodes in one inner tracker, and the share of its lead that a symbol forgets.
_CHUNK, _FORGOTTEN = 48, 0.1


class Tracked(NamedTuple):
    """One item's pilots and what a tracker made of them; all ``[symbols, antennas, tones]``."""

    value: Tensor
    weight: Tensor
    noise: Tensor
    channel: Tensor
    variance: Tensor
    prediction: Tensor
    prediction_variance: Tensor

    def during(self, begin: int, end: int) -> "Tracked":
        """Some symbols, in double precision."""
        return Tracked._make(
            x[begin:end].to(torch.promote_types(x.dtype, torch.float64)) for x in self
        )

    def misfit(self, channel: Tensor) -> Tensor:
        """The pilots' squared distance from ``channel`` in units of the noise, ``[symbols]``."""
        return (energy(self.value - channel) * self.weight / self.noise).sum((1, 2)).detach()


class KeptRows(NamedTuple):
    """Symbols with pilots.

    Attributes:
        time: ``[rows]``.
        prediction: The first tracker's, ``[rows, antennas, tones]``.
        innovation: The pilots' departure from it, times their weight; likewise.
        weight: Averaged over the antennas, ``[rows, tones]``.
    """

    time: Tensor
    prediction: Tensor
    innovation: Tensor
    weight: Tensor

    @classmethod
    def of(cls, tracked: Tracked, time: int) -> "KeptRows":
        """Those of symbols that begin at ``time``."""
        rows = (tracked.weight > 0).any(1).any(1).nonzero()[:, 0]
        prediction, weight = tracked.prediction[rows], tracked.weight[rows]
        innovation = (tracked.value[rows] - prediction) * weight
        return cls(rows + time, prediction, innovation, weight.mean(1).detach())

    def then(self, later: "KeptRows") -> "KeptRows":
        """Followed by ``later``."""
        return KeptRows._make(map(torch.cat, zip(self, later, strict=True)))

    def recent(self) -> "KeptRows":
        """The part that is kept."""
        kept = self.time > self.time[-1:] - _REPLAY
        return KeptRows._make(field[kept][-_KEPT:].detach() for field in self)

    def on(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Least-squares estimates on all of those tones, and their weight ``[rows]``.

        Where a symbol has no pilot the prediction stands in, and its other pilots count for more.
        """
        weight = self.weight[:, columns].mean(1)
        scaled = self.innovation[..., columns] / torch.where(weight > 0, weight, 1)[:, None, None]
        return self.prediction[..., columns] + scaled, weight


class Options(NamedTuple):
    """What a call fixes.

    Attributes:
        tracker: Builds a tracker from ``smooth``, ``noise_variance``, ``delays`` and ``powers``.
        tones: The rising index of each subcarrier.
        array: The antennas' rows and columns, if known.
        smooth: Whether the estimates may use later symbols.
    """

    tracker: Callable[..., nn.Module]
    tones: Tensor
    array: Shape | None
    smooth: bool


@dataclass
class ArrayFollower:
    """One item's second tracker. It changes in place, but none of its tensors does.

    Attributes:
        rows: The latest symbols with pilots.
        bands: The eigenmodes of each band whose antennas are correlated.
        states: Those of the inner trackers, band by band.
        noise: The variance of a cell's at the last refit.
        count: Of the symbols with pilots so far.
        lead: Over the first tracker, in the recent pilots' log-likelihood.
    """

    rows: KeptRows
    bands: list[ArrayModes]
    states: list[State]
    noise: float = 1.0
    count: int = 0
    lead: float = 0.0

    def stored(self) -> State:
        """As plain tensors and numbers."""
        bands = [band._asdict() for band in self.bands]
        return {**vars(self), "rows": self.rows._asdict(), "bands": bands}

    @classmethod
    def resumed(cls, stored: State | None, like: Tracked) -> "ArrayFollower":
        """From ``stored``, or before any symbol if that is None."""
        if stored is None:
            return cls(KeptRows.of(like.during(0, 0), 0), [], [])
        bands = [ArrayModes(**band) for band in stored["bands"]]
        return cls(**{**stored, "rows": KeptRows(**stored["rows"]), "bands": bands})

    def run(self, tracked: Tracked, time: int, options: Options) -> list[Tensor]:
        """The four estimates of ``tracked``, improved. Its first symbol is at ``time``."""
        if not len(tracked.value):
            return list(tracked[3:])
        parts = []
        for begin in range(0, len(tracked.value), _SPAN):
            span, before = tracked.during(begin, begin + _SPAN), self.rows
            parts.append(self._filtered(span, time + begin, options))
            if options.smooth:
                ahead = tracked.during(begin, begin + 3 * _SPAN // 2)
                smoothed = self._smoothed(before, ahead, time + begin, options)
                parts[-1][:2] = (part[:_SPAN] for part in smoothed)
        fields = zip(zip(*parts, strict=True), tracked[3:], strict=True)
        return [torch.cat(field).to(like.dtype) for field, like in fields]

    def _filtered(self, tracked: Tracked, time: int, options: Options) -> list[Tensor]:
        pilots = (KeptRows.of(tracked, 0).time + 1).tolist()
        refits = [end for number, end in enumerate(pilots, self.count + 1) if due(number)]
        begin, parts = 0, []
        for end in sorted({*refits, len(tracked.value)}):
            part = tracked.during(begin, end)
            rows = KeptRows.of(part, time + begin)
            parts.append(self._better(part, rows, time + begin, options))
            self.rows, self.count = self.rows.then(rows).recent(), self.count + len(rows.time)
            if end in refits:
                self._refit(float(part.noise[-1].median()), options)
            begin = end
        return [torch.cat(field) for field in zip(*parts, strict=True)]

    def _better(
        self, tracked: Tracked, rows: KeptRows, time: int, options: Options
    ) -> list[Tensor]:
        """Go on under the present eigenmodes, and choose between the trackers at each symbol."""
        if not self.bands:
            return list(tracked[3:])
        own = self._followed(rows, time, time + len(tracked.value), options, tracked)
        ahead, with_pilots = [self.lead > 0], (tracked.weight > 0).any(1).any(1).tolist()
        gains = (tracked.misfit(tracked.prediction) - tracked.misfit(own[2])).tolist()
        for gain, counted in zip(gains, with_pilots, strict=True):
            self.lead += gain - _FORGOTTEN * counted * self.lead
            ahead.append(self.lead > 0)
        before, after = torch.tensor(ahead[:-1]), torch.tensor(ahead[1:]) & _fits(tracked, own[0])
        return [
            torch.where(taken[:, None, None], new, old)
            for taken, new, old in zip(
                (after, after, before, before), own, tracked[3:], strict=True
            )
        ]

    def _smoothed(
        self, before: KeptRows, tracked: Tracked, time: int, options: Options
    ) -> list[Tensor]:
        """The channel and its variance, from a smoother that starts at the rows ``before``."""
        if not self.bands or not len(self.rows.time):
            return [tracked.channel, tracked.variance]
        rows = before.then(KeptRows.of(tracked, time))
        begin, end = min(int(rows.time[0]), time), time + len(tracked.value)
        begin = max(begin, time - _REPLAY)
        own = replace(self, states=[])._followed(rows, begin, end, options, tracked, smooth=True)
        lead = (tracked.misfit(tracked.prediction) - tracked.misfit(own[2])).sum()
        doubt = (tracked.prediction_variance * tracked.weight / tracked.noise).sum().sqrt()
        taken = (_fits(tracked, own[0]) & (lead > -3 * doubt))[:, None, None]
        return [
            torch.where(taken, new, old) for new, old in zip(own[:2], tracked[3:5], strict=True)
        ]

    def _refit(self, noise: float, options: Options) -> None:
        """Learn the eigenmodes anew, and take the inner trackers through the kept symbols."""
        used = (self.rows.weight > 0).any(0)
        self.bands, self.states, self.noise, self.lead = [], [], noise, 1.0
        for band in split(used[None, None].to(torch.complex128), options.tones):
            cells, weight = self.rows.on(band.columns)
            found = subspace(band, cells, weight / noise, options.array)
            self.bands += [] if found is None else [found]
        self._followed(self.rows, int(self.rows.time[0]), int(self.rows.time[-1]) + 1, options)

    def _followed(
        self,
        rows: KeptRows,
        begin: int,
        end: int,
        options: Options,
        first: Tracked | None = None,
        smooth: bool = False,
    ) -> list[Tensor]:
        """Take the inner trackers from ``begin`` to ``end``.

        Returns:
            The four estimates of ``first``, whose symbols are the last of those, with the inner
            trackers' in the bands that they serve.
        """
        fields = [] if first is None else [field.clone() for field in first[3:]]
        rows = KeptRows._make(field[rows.time >= begin] for field in rows)
        states, self.states, places = iter(self.states), [], (rows.time - begin,)
        for band in self.bands:
            cells, weight = rows.on(band.columns)
            known = weight.new_zeros(end - begin).index_put(places, weight.sqrt())[:, None]
            gains = cells.new_zeros(end - begin, len(band.power)).index_put(
                places, band.gains(cells)
            )
            parts, chunks = [], math.ceil(len(band.power) / _CHUNK)
            pieces = gains.tensor_split(chunks, 1), band.power.tensor_split(chunks)
            for own, power in zip(*pieces, strict=True):
                # To a tracker, the modes are paths at whole delays on as many tones.
                tracker = options.tracker(
                    smooth=smooth,
                    noise_variance=self.noise,
                    delays=range(len(power)),
                    powers=(power / len(power)).tolist(),
                )
                out = tracker(torch.fft.fft(own, norm="ortho") * known, known, next(states, None))
                self.states.append(detach_state(out.state))
                parts.append((out.channel, out.variance, out.prediction, out.prediction_variance))
            for field, part in zip(fields, zip(*parts, strict=True), strict=False):
                if field.is_complex():
                    each = [torch.fft.ifft(x[-len(field) :], norm="ortho") for x in part]
                    field[..., band.served] = band.channel(torch.cat(each, 1))
                else:
                    error = torch.cat(part, 1)[-len(field) :].mean(1)[:, None, None]
                    field[..., band.served] = error * band.footprint + band.unseen
        return fields


def _fits(tracked: Tracked, channel: Tensor) -> Tensor:
    """Where ``channel`` has missed nothing that the first tracker has found, ``[symbols]``.

    It is then about as near that one's estimate as the truth is. Or else it fits the pilots better,
    in which case it is the first tracker that is further off than it says.
    """
    near = energy(channel - tracked.channel).sum((1, 2)) < 2.5 * tracked.variance.sum((1, 2))
    return near | (tracked.misfit(channel) < tracked.misfit(tracked.channel))
