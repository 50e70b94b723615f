"""Runs the tracker along a stream: sweeps with a fixed model, and refits in between."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchchan.filters import Gaussian, Mixture
from torchchan.models.bank import LEVELS_DB, ORDER, bank, mode_prior
from torchchan.statistics.statistics import Pilots, Told
from torchchan.trackers.imm.fitting import fit
from torchchan.trackers.imm.history import History
from torchchan.trackers.imm.model import LANES, Model, rebase, replace, select
from torchchan.trackers.imm.sweep import Trace, sweep

# Symbols to run again when the Doppler spectrum turns out to have moved.
_REPLAY = 1024
_BELIEF = ("mean", "covariance", "log_probability")
STATE_FIELDS = (*_BELIEF, "model", "history", "offset", "time")


class Track(NamedTuple):
    """Results over a run of symbols.

    Attributes:
        channel: ``[items, symbols, antennas, tones]``.
        variance: Same shape.
        prediction: Same shape.
        prediction_variance: Same shape.
        noise: ``[items, symbols, antennas]``.
        probability: ``[items, symbols, modes]``.
    """

    channel: Tensor
    variance: Tensor
    prediction: Tensor
    prediction_variance: Tensor
    noise: Tensor
    probability: Tensor

    @classmethod
    def join(cls, tracks: list["Track"]) -> "Track":
        """Consecutive tracks as one."""
        return cls(*(torch.cat(field, 1) for field in zip(*tracks, strict=True)))


class Run(NamedTuple):
    """One sweep: the value and weight that went in, the offset taken off them, and the results."""

    value: Tensor
    weight: Tensor
    offset: Tensor
    trace: Trace
    track: Track


@dataclass
class Stream:
    """All that the tracker knows during one call. It changes in place.

    Attributes:
        belief: Means ``[items, antennas, rank, modes, 6]``; log-probabilities ``[items, modes]``.
        model: The latest fit.
        history: What the next fit learns from.
        offset: The latest symbol's, with ``align``; ``[items, 1, 1, tones]``.
        time: Symbols so far.
        tones: The subcarrier index of each column, ``[items, tones]``.
        told: What the user knows.
        fused: Whether to sweep on the CPU kernel, which has no gradient.
    """

    belief: Mixture
    model: Model
    history: History
    offset: Tensor
    time: int
    tones: np.ndarray
    told: Told
    fused: bool

    @classmethod
    def start(cls, like: Tensor, tones: np.ndarray, told: Told, fused: bool) -> "Stream":
        """A fresh stream for cells ``like`` ``[items, symbols, antennas, tones]``."""
        items, _, antennas, width = like.shape
        ones = torch.ones(items, width, dtype=torch.float64, device=like.device)
        prior = mode_prior(1.0, told.doppler).to(like.device).repeat(items, 1)
        index = torch.zeros(items, LANES, dtype=torch.int64, device=like.device)
        model = Model(
            basis=ones.new_zeros(items, width, LANES, dtype=torch.complex128),
            weight=ones,
            residue=ones.clone(),
            power=ones.new_ones(items, LANES),
            level=index,
            rank=index[:, 0].clone(),
            noise=ones.new_ones(items),
            shift=ones.new_zeros(items),
            prior=prior,
        )
        if told.doppler is None:
            # Until a second pilot tells more, hold the first one and do not let it fade.
            prior = 0.1 * prior + 0.9 * (bank().doppler == bank().doppler.min()).to(prior)
        covariance = model.stationary(antennas)
        modes = Gaussian(model.basis.new_zeros(covariance.shape[:-1]), covariance)
        history = History.empty(items, antennas, width, like.dtype)
        return cls(
            Mixture(modes, prior.log()),
            model,
            history,
            ones[:, None, None] + 0j,
            0,
            tones,
            told,
            fused,
        )

    @classmethod
    def resume(
        cls, state: dict[str, Any], device: torch.device, tones: np.ndarray, told: Told, fused: bool
    ) -> "Stream":
        """Go on from the fields that ``state`` gave, and leave them as they are."""
        mean, covariance, log_probability = (state[name].to(device) for name in _BELIEF)
        belief = Mixture(Gaussian(mean, covariance), log_probability)
        model = Model(*(state["model"][name].to(device) for name in Model._fields))
        rings = {name: ring.cpu().numpy().copy() for name, ring in state["history"].items()}
        _check_sizes(belief, model, tones.shape)
        offset = state["offset"].to(device)
        return cls(belief, model, History(**rings), offset, state["time"], tones, told, fused)

    def state(self) -> dict[str, Any]:
        """Plain fields for ``resume``."""
        belief = dict(zip(_BELIEF, (*self.belief.modes, self.belief.log_probability), strict=True))
        model, history = self.model._asdict(), self.history.tensors()
        return {
            **belief,
            "model": model,
            "history": history,
            "offset": self.offset,
            "time": self.time,
        }

    def trial(self, belief: Mixture, value: Tensor, weight: Tensor) -> Trace:
        """Sweep from ``belief`` under the present model, and change nothing."""
        return self._sweep(belief, self.model, value, weight, commit=False)[1]

    def peek(self, value: Tensor, weight: Tensor) -> Track:
        """What the next symbols would give under the present model, without taking them in."""
        return self._track(self.trial(self.belief, value, weight))

    def _sweep(
        self, belief: Mixture, model: Model, value: Tensor, weight: Tensor, commit: bool = True
    ) -> tuple[Mixture, Trace]:
        value, weight = value.to(torch.complex128), weight.double()
        if not self.fused:
            return sweep(belief, model, value, weight)
        # Importing numba takes a while, and users of other devices never need it.
        from torchchan.trackers.imm.kernels import driver

        return driver.sweep(belief, model, value, weight, commit)

    def run(self, value: Tensor, weight: Tensor, lesson: Tensor) -> Iterator[Run]:
        """Take in ``value`` and ``weight`` ``[items, symbols, antennas, tones]``, run by run.

        ``lesson`` is ``weight`` at the cells to learn statistics from, and 0 at the others.
        """
        heard = (lesson > 0).flatten(2).any(-1).cpu().numpy()
        edges = np.union1d(self.history.pauses(heard), [0, heard.shape[1]])
        for begin, end in pairwise(edges):
            cells, weights, pilots = value[:, begin:end], weight[:, begin:end], heard[:, begin:end]
            self.meet(cells[:, 0], lesson[:, begin])
            self.belief, trace = self._sweep(self.belief, self.model, cells, weights)
            track = self._track(trace)
            estimate = _unfitted(track.channel.detach(), cells, weights, trace)
            self.history.add(pilots, self.time, cells, lesson[:, begin:end], estimate, track.noise)
            self.time += int(end - begin)
            due = self.history.due(pilots[:, -1], self.model.noise.cpu().numpy())
            self._refit(due, map(self.history.pilots, due))
            yield Run(cells, weights, self.offset, trace, track)

    def meet(self, value: Tensor, weight: Tensor) -> None:
        """Give a model to items whose first pilots are in ``[items, antennas, tones]``."""
        new = ((self.model.rank == 0) & (weight > 0).flatten(1).any(1)).nonzero()[:, 0]
        if len(new):
            cells, weights = (part[new, None].numpy(force=True) for part in (value, weight))
            self._refit(new.cpu().numpy(), map(Pilots, cells, weights, cells * 0))

    def _track(self, trace: Trace) -> Track:
        return Track(
            *self.model.cells(trace.gain, trace.variance),
            *self.model.cells(trace.prediction, trace.prediction_variance),
            trace.noise,
            trace.log_probability.exp(),
        )

    def _refit(self, items: np.ndarray, windows: Iterator[Pilots]) -> None:
        if not len(items):
            return
        old = self.model
        new = fit(items, windows, self.history, old, self.tones, self.told)
        index = torch.as_tensor(items, device=old.rank.device)
        rank = -(-int(old.rank.index_copy(0, index, new.rank).max()) // LANES) * LANES
        new = new.resize(rank)
        fields = zip(old.resize(rank), new, strict=True)
        self.model = Model(*(whole.index_copy(0, index, part) for whole, part in fields))
        if len(items) == len(old.rank) or rank != old.power.shape[-1]:
            self.belief = rebase(self.belief, old, self.model)
        else:
            belief = rebase(select(self.belief, index), old.select(index), new)
            self.belief = replace(self.belief, index, [belief])
        moved = (old.shift != self.model.shift).nonzero()[:, 0]
        if len(moved):
            self.belief = replace(self.belief, moved, [*map(self._replay, moved.tolist())])

    def _replay(self, item: int) -> Mixture:
        """The belief of an item that has just lost its own, from running its history again."""
        slots = self.history.slots(item)
        age = self.time - self.history.time[item, slots]
        slots, age = slots[age <= _REPLAY], age[age <= _REPLAY]
        index = torch.tensor([item], device=self.model.rank.device)
        columns = []
        for ring in (self.history.value, self.history.weight):
            column = np.zeros((1, age[0], *ring.shape[2:]), ring.dtype)
            column[0, age[0] - age] = ring[item, slots]
            columns.append(torch.from_numpy(column).to(index.device))
        value, weight = columns
        return self._sweep(select(self.belief, index), self.model.select(index), value, weight)[0]


@torch.no_grad()
def _unfitted(channel: Tensor, value: Tensor, weight: Tensor, trace: Trace) -> Tensor:
    """Move the estimate off the pilots by as much as it was drawn to their noise.

    Learning from residuals that are too small would lower the noise, and so shrink them further.
    """
    pilots = weight > 0
    taken = trace.prediction_variance / (trace.prediction_variance + trace.observation_variance)
    leverage = (taken * trace.observation.isfinite()).sum(-1) / pilots.sum(-1).clamp_min(1)
    stretch = (1 - leverage).clamp_min(1e-4).rsqrt()[..., None]
    return torch.where(pilots, value - (value - channel) * stretch, channel)


def _check_sizes(belief: Mixture, model: Model, grid: tuple[int, ...]) -> None:
    """Refuse a damaged state, since the kernel checks no index."""
    items, antennas, rank = belief.modes.mean.shape[:3]
    modes = len(bank().doppler)
    means = (items, antennas, rank, modes, ORDER)
    shapes = [means, (*means, ORDER), (items, modes), (*grid, rank), grid, grid]
    shapes += [(items, rank)] * 2 + [(items,)] * 3 + [(items, modes)]
    tensors = (*belief.modes, belief.log_probability, *model)
    if (
        [tuple(tensor.shape) for tensor in tensors] != shapes
        or any(tensor.dtype.to_real().itemsize != 8 for tensor in tensors)
        or not (belief.modes.mean.is_complex() and model.basis.is_complex())
        or rank % LANES
        or ((model.level < 0) | (model.level >= len(LEVELS_DB))).any()
        or ((model.rank < 0) | (model.rank > rank)).any()
    ):
        raise ValueError("state is damaged: its parts do not fit together")
