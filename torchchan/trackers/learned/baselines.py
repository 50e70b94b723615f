"""Learned trackers that keep no covariance, to show what the filters are worth."""

import torch
from torch import Tensor, nn

from torchchan.checks import whole
from torchchan.filters.steps import abs_squared
from torchchan.trackers.learned.base import LearnedTracker, Track
from torchchan.trackers.learned.memory import Memory
from torchchan.trackers.learned.networks import Reader, bounded, level
from torchchan.trackers.learned.pilots import PackedPilots

_RIDGE = 0.02


def _on_grid(
    gains: Tensor, log_variance: Tensor, basis: Tensor, pilots: PackedPilots
) -> list[Tensor]:
    """Gains and their log-variances ``[items, symbols, rank]``, relative to the power, as cells."""
    variance = (bounded(log_variance, 12) - 3).exp() @ abs_squared(basis).mT
    return [gains @ basis.mT * pilots.power.sqrt(), variance * pilots.power]


class KalmanNetTracker(LearnedTracker):
    """A filter of each direction's value and slope, whose gains come from a GRU.

    After Revach and others, "KalmanNet: Neural Network Aided Kalman Filtering for Partially Known
    Dynamics". All directions share the network. The arguments are as for ``NeuralKalmanTracker``.
    """

    def __init__(
        self,
        subcarriers: int | None = None,
        rank: int | None = None,
        hidden: int = 28,
        any_width: bool = True,
    ) -> None:
        super().__init__(subcarriers, rank, any_width)
        self.network = nn.GRUCell(9, whole("hidden", hidden, 1, 1024))
        self.head = nn.Linear(hidden, 6)
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)

    def _track(self, value: Tensor, weight: Tensor, memory: Memory, *given: Tensor) -> Track:
        pilots = PackedPilots.pack(value, weight, memory)
        basis = self.subspace(value.shape[-1]).to(value)
        snapshots, root = pilots.project(basis, _RIDGE), pilots.power.sqrt()
        fitted = pilots.fitted(snapshots, basis)
        outside = level(pilots.mean(abs_squared(pilots.value - fitted)))[..., None] + 1
        strength, has_pilots = abs_squared(basis).mean(0), pilots.has_pilots[..., None]
        zeros = torch.zeros_like(snapshots[:, 0])
        forecast, slope, last = memory.get("belief", torch.stack([zeros] * 3)).to(snapshots)
        hidden = self.head.weight.new_zeros(zeros.numel(), self.network.hidden_size)
        hidden, steps = memory.get("hidden", hidden).to(hidden), []
        fixed = torch.broadcast_tensors(
            has_pilots.to(outside), outside * has_pilots, level(strength)
        )
        offsets = root.new_tensor([0, -1, 2, -5])
        for snapshot, size, present, shared in zip(
            *(x.unbind(1) for x in (snapshots, root, has_pilots, torch.stack(fixed, -1))),
            strict=True,
        ):
            before, rate = forecast / size, slope / size
            innovation = (snapshot - before) * present
            # In one tensor, since a step's time goes by the number of its operations.
            terms = torch.stack([innovation, last, rate, before])
            latest, earlier, pace, power = abs_squared(terms)
            both = latest + earlier + 1e-7
            levels = level(torch.stack([latest * strength, pace * strength, power])).unbind()
            agreements = 2 * (innovation * terms[1:].conj()).real
            agreements = agreements / torch.stack([both, both + pace, both + power])
            own = torch.stack(
                [(levels[0] + 1) * present, levels[1] + 2, levels[2], *agreements], -1
            )
            hidden = self.network(torch.cat([shared, own], -1).flatten(0, 1).to(hidden), hidden)
            gates, log_variances = self.head(hidden).to(root).view(*zeros.shape, -1).split(4, -1)
            gain, pull, kept, spring = (gates + offsets).sigmoid().unbind(-1)
            step = gain * innovation
            estimate = before + step
            rate = kept * (rate + pull * step) - spring * estimate
            forecast, slope = (estimate + rate) * size, rate * size
            last = torch.where(present, innovation, last)
            steps.append((estimate, before, log_variances))
        memory["belief"], memory["hidden"] = torch.stack([forecast, slope, last]), hidden
        estimate, before, log_variances = (torch.stack(x, 1) for x in zip(*steps, strict=True))
        now, later = log_variances.unbind(-1)
        ahead = _on_grid(before, memory.previous("doubt", later, 3.0), basis, pilots)
        return Track(*_on_grid(estimate, now, basis, pilots), *ahead)


class GRUTracker(LearnedTracker):
    """A plain GRU from each symbol's own estimate to a correction of it, with no filter.

    The arguments are as for ``NeuralKalmanTracker``.
    """

    def __init__(
        self,
        subcarriers: int | None = None,
        rank: int | None = None,
        hidden: int = 24,
        any_width: bool = True,
    ) -> None:
        super().__init__(subcarriers, rank, any_width)
        rank = self.subspace.rank
        self.reader = Reader(2 * rank + 1, hidden, 4 * rank + 2)

    def _track(self, value: Tensor, weight: Tensor, memory: Memory, *given: Tensor) -> Track:
        pilots = PackedPilots.pack(value, weight, memory)
        basis = self.subspace(value.shape[-1]).to(value)
        snapshots, root = pilots.project(basis, _RIDGE), pilots.power.sqrt()
        # Small inputs keep the network near linear, as the best estimator is.
        features = torch.cat(
            [snapshots.real / 2, snapshots.imag / 2, pilots.has_pilots[..., None]], -1
        )
        outputs = self.reader("hidden", features, memory)
        # Before the first pilot the signal's scale is unknown, so a correction would be arbitrary.
        parts = (2 * outputs[..., 2:] * (pilots.age > 0)[..., None]).chunk(4, -1)
        estimate, forecast = (snapshots + torch.complex(*pair) for pair in (parts[:2], parts[2:]))
        now, later = (outputs[..., index, None].expand_as(parts[0]) for index in (0, 1))
        before = memory.previous("forecast", forecast * root) / root
        ahead = _on_grid(before, memory.previous("doubt", later, 3.0), basis, pilots)
        return Track(*_on_grid(estimate, now, basis, pilots), *ahead)
