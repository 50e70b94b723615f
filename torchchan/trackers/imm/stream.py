"""Runs the tracker along a stream: sweeps with a fixed model, and refits in between."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchchan.filters import Gaussian, Mixture
from torchchan.priors.bank import LEVELS_DB, ORDER, bank, mode_prior
from torchchan.priors.statistics import Pilots, Statistics, Told, learn

from torchchan.trackers.imm.history import History
from torchchan.trackers.imm.model import LANES, Model, rebase
from torchchan.trackers.imm.sweep import Trace, sweep

# Symbols to run again when the Doppler spectrum turns out to have moved.
_REPLAY = 1024
# The longest sweep, which bounds the memory of a long stretch without pilots.
_LONGEST = 256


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


@dataclass
class Stream:
    """All that the tracker knows during one call. It owns its memory and changes it in place.

    Attributes:
        belief: Modes ``[items, antennas, rank, modes, 6]`` and log-probabilities ``[items, modes]``.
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
        """A stream that has seen nothing, for cells ``like`` ``[items, symbols, antennas, tones]``."""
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
        covariance = (model.stationary() + 0j).repeat(1, antennas, 1, 1, 1, 1)
        modes = Gaussian(covariance.new_zeros(covariance.shape[:-1]), covariance)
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
        rings = {name: ring.cpu().clone().numpy() for name, ring in state["history"].items()}
        belief = _copy(belief) if fused else belief
        return cls(
            belief,
            model,
            History(**rings),
            state["offset"].to(device),
            state["time"],
            tones,
            told,
            fused,
        )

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

    def snapshot(self) -> tuple[Mixture, Model]:
        """The belief and model of this moment, safe from later sweeps."""
        return _copy(self.belief) if self.fused else self.belief, self.model

    def sweep(
        self, belief: Mixture, model: Model, value: Tensor, weight: Tensor, commit: bool = True
    ) -> tuple[Mixture, Trace]:
        """``sweep`` on this stream's back end. With ``commit`` it may overwrite ``belief``."""
        value, weight = value.to(torch.complex128), weight.double()
        if not self.fused:
            return sweep(belief, model, value, weight)
        # Importing numba takes a while, and users of other devices never need it.
        from torchchan.trackers.imm.kernels import driver

        return belief, driver.sweep(belief, model, value.detach(), weight.detach(), commit)

    def peek(self, value: Tensor, weight: Tensor) -> Track:
        """What the next symbols would give under the present model, without taking them in."""
        return self._track(self.sweep(self.belief, self.model, value, weight, commit=False)[1])

    def run(self, value: Tensor, weight: Tensor, lesson: Tensor) -> Iterator[Track]:
        """Take in ``value`` and ``weight`` ``[items, symbols, antennas, tones]``, run by run.

        ``lesson`` is ``weight`` at the cells to learn statistics from, and 0 at the others.
        """
        heard = (lesson > 0).flatten(2).any(-1).cpu().numpy()
        symbols = heard.shape[1]
        edges = np.union1d(self.history.pauses(heard), [*range(0, symbols, _LONGEST), symbols])
        for begin, end in pairwise(edges):
            cells, weights, pilots = value[:, begin:end], weight[:, begin:end], heard[:, begin:end]
            self.meet(cells[:, 0], lesson[:, begin])
            self.belief, trace = self.sweep(self.belief, self.model, cells, weights)
            track = self._track(trace)
            estimate = _unfitted(track.channel.detach(), cells, weights, trace)
            self.history.add(pilots, self.time, cells, lesson[:, begin:end], estimate, track.noise)
            self.time += int(end - begin)
            due = self.history.due(pilots[:, -1], self.model.noise.cpu().numpy())
            self._refit(due, map(self.history.pilots, due))
            yield track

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
        fits = [self._fit(item, pilots) for item, pilots in zip(items, windows, strict=True)]
        ranks = self.model.rank.tolist()
        for item, fit in zip(items, fits, strict=True):
            ranks[item] = int(fit.rank)
        rank = -(-max(ranks) // LANES) * LANES
        index = torch.as_tensor(items, device=self.model.rank.device)
        fields = zip(*(fit.resize(rank) for fit in fits), strict=True)
        new = Model(*(torch.cat(field).to(index.device) for field in fields))
        old = self.model.select(index)
        belief = rebase(_select(self.belief, index), old, new)
        self.model = Model(*map(_put, self.model.resize(rank), [index] * len(new), new))
        self._set_belief(index, belief)
        for item in items[(old.shift != new.shift).cpu().numpy()]:
            self._replay(item)

    def _fit(self, item: int, pilots: Pilots) -> Model:
        """The model of one item, with an items axis of length 1."""
        gap, shift = self.history.gap(item), self.model.shift[item].item()
        start = self.history.last_paths(item)
        found: Statistics = learn(pilots, self.tones[item], start, shift * gap, self.told)
        self.history.keep_paths(item, found.paths)
        snr_db = 10 * np.log10(found.power / (found.noise * gap))
        fields = (
            found.basis,
            found.weight,
            found.residue,
            found.power,
            np.abs(snr_db[:, None] - LEVELS_DB.numpy()).argmin(1),
            len(found.power),
            found.noise,
            shift if found.shift == shift * gap else found.shift / gap,
            mode_prior(gap, self.told.doppler).numpy(),
        )
        return Model(*(torch.from_numpy(np.array(field)[None]) for field in fields))

    def _set_belief(self, items: Tensor, belief: Mixture) -> None:
        """Replace the belief of some items; the others follow its rank."""
        if len(items) < len(self.model.rank):
            rank, modes = belief.modes.mean.shape[2], self.belief.modes
            if rank != modes.mean.shape[2]:
                prior = (self.model.stationary() + 0j).expand(
                    -1, modes.mean.shape[1], -1, -1, -1, -1
                )
                kept = min(rank, modes.mean.shape[2])
                padding = (0 * prior[..., 0], prior)
                modes = Gaussian(
                    *(
                        torch.cat([a[:, :, :kept], b[:, :, kept:]], 2)
                        for a, b in zip(modes, padding, strict=True)
                    )
                )
            modes = Gaussian(*map(_put, modes, [items] * 2, belief.modes))
            belief = Mixture(
                modes, _put(self.belief.log_probability, items, belief.log_probability)
            )
        self.belief = belief

    def _replay(self, item: int) -> None:
        """Run an item, which has just lost its belief, over its history again."""
        slots = self.history.slots(item)
        age = self.time - self.history.time[item, slots]
        slots, age = slots[age <= _REPLAY], age[age <= _REPLAY]
        index = torch.tensor([item], device=self.model.rank.device)
        columns = []
        for ring in (self.history.value, self.history.weight):
            column = np.zeros((1, age[0], *ring.shape[2:]), ring.dtype)
            column[0, age[0] - age] = ring[item, slots]
            columns.append(torch.from_numpy(column).to(index.device))
        belief, _ = self.sweep(_select(self.belief, index), self.model.select(index), *columns)
        self._set_belief(index, belief)


_BELIEF = ("mean", "covariance", "log_probability")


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


def _copy(belief: Mixture) -> Mixture:
    mean, covariance, log_probability = (
        part.detach().clone(memory_format=torch.contiguous_format)
        for part in (*belief.modes, belief.log_probability)
    )
    return Mixture(Gaussian(mean, covariance), log_probability)


def _select(belief: Mixture, items: Tensor) -> Mixture:
    if len(items) == len(belief.log_probability):
        return belief
    modes = Gaussian(belief.modes.mean[items], belief.modes.covariance[items])
    return Mixture(modes, belief.log_probability[items])


def _put(whole: Tensor, items: Tensor, part: Tensor) -> Tensor:
    return whole.index_copy(0, items, part)
