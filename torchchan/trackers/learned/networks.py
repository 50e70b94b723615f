"""The small networks that correct a filter, and the scale-free features that they read."""

import torch
from torch import Tensor, nn

from torchchan.checks import whole
from torchchan.filters.steps import abs_squared
from torchchan.trackers.learned.base import Track
from torchchan.trackers.learned.memory import Memory
from torchchan.trackers.learned.pilots import PackedPilots

# Keeps features of ordinary signals near the range in which a recurrent network is linear.
LOG_UNIT = 3.0


def level(ratio: Tensor) -> Tensor:
    """A ratio of powers as a feature."""
    return (ratio + 1e-7).log() / LOG_UNIT


def bounded(correction: Tensor, limit: float) -> Tensor:
    """``correction`` where it is small, and never beyond ±``limit``."""
    return limit * torch.tanh(correction / limit)


class Reader(nn.Module):
    """A GRU with a linear head that also sees its input. Untrained, it returns zeros."""

    def __init__(self, features: int, hidden: int, outputs: int) -> None:
        super().__init__()
        self.network = nn.GRU(features, whole("hidden", hidden, 1, 1024), batch_first=True)
        self.head = nn.Linear(features + hidden, outputs)
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)

    def forward(self, name: str, features: Tensor, memory: Memory) -> Tensor:
        """From ``[items, symbols, features]`` to ``[items, symbols, outputs]``."""
        seen = features.to(self.head.weight).clamp(-8, 8)
        hidden = memory.recur(name, self.network, seen)
        return self.head(torch.cat([seen, hidden], -1)).to(features)


class Corrector(nn.Module):
    """Reads a first pass's innovations, and says how far to trust each pilot of a second pass."""

    def __init__(self, hidden: int, outputs: int) -> None:
        super().__init__()
        self.reader = Reader(12, hidden, outputs)
        self.neighbours = nn.Conv1d(3, 8, 3, padding=1)
        self.cells = nn.Linear(8 + 3, 1, bias=False)
        nn.init.zeros_(self.cells.weight)

    def forward(
        self, pilots: PackedPilots, first: Track, basis: Tensor, memory: Memory
    ) -> tuple[Tensor, Tensor]:
        """Each pilot's log-noise, and each symbol's outputs, both ``[items, symbols, ...]``."""
        has_pilots, root = pilots.has_pilots, pilots.power.sqrt()
        fitted = pilots.fitted(pilots.project(basis, 1e-3), basis)
        guesses = pilots.take(first.prediction), pilots.take(first.channel), fitted
        errors = [abs_squared(pilots.value - guess) for guess in guesses]
        innovation, residual, outside = (level(pilots.mean(error)) for error in errors)
        usual = memory.average("innovation", innovation, has_pilots, 0.9)
        usual_outside = memory.average("outside", outside, has_pilots, 0.9)

        # A filter that lags is corrected the same way twice, and one that chases noise is not.
        update = (first.channel - first.prediction) / root
        earlier = memory.previous("update", update)
        size = abs_squared(update).mean(-1)
        agreement = (update * earlier.conj()).real.mean(-1)
        agreement = 2 * agreement / (size + abs_squared(earlier).mean(-1) + 1e-7)
        smooth = memory.previous("channel", first.channel)
        moved = abs_squared((first.channel - smooth) / root).mean(-1)
        drift = abs_squared((first.prediction - smooth) / root).mean(-1)
        at_pilots = [
            torch.ones_like(usual),
            innovation - usual,
            outside - usual_outside,
            residual - innovation,
            level(pilots.mean(abs_squared(pilots.value))),
            level(size) - usual,
            agreement,
        ]
        always = [usual + 1, usual_outside + 1, level(moved) + 1, level(drift) + 2]
        features = [*(x * has_pilots for x in at_pilots), *always, 2 / (1 + pilots.age)]
        outputs = self.reader("corrector", torch.stack(features, -1), memory)

        typical = (LOG_UNIT * usual).exp()[..., None]
        ratios = [error / (pilots.mean(error)[..., None] + 1e-7) for error in errors[::2]]
        cells = torch.stack([errors[0] / typical, *ratios], -1) * pilots.weight[..., None]
        cells = cells.log1p().to(self.cells.weight).flatten(0, 1)
        near = self.neighbours(cells.mT).mT.relu()
        noise = self.cells(torch.cat([cells, near], -1)).view_as(pilots.weight)
        return noise.to(outputs), outputs


class Gate(nn.Module):
    """Blends a learned track into its parent's, by how well each has been predicting.

    Untrained, it is shut.
    """

    def __init__(self, hidden: int) -> None:
        super().__init__()
        self.reader = Reader(10, hidden, 2)
        self.opening = nn.Parameter(torch.zeros(()))

    def forward(self, pilots: PackedPilots, parent: Track, learned: Track, memory: Memory) -> Track:
        has_pilots, power = pilots.has_pilots, pilots.power[..., 0]

        def misfit(grid: Tensor) -> Tensor:
            return level(pilots.mean(abs_squared(pilots.value - pilots.take(grid))))

        behind = misfit(learned.prediction) - misfit(parent.prediction)
        lately = memory.average("behind", behind, has_pilots, 0.9)
        apart = abs_squared((learned.channel - parent.channel) / pilots.power.sqrt()).mean(-1)
        parent_level, learned_level = (
            level(x.variance.mean(-1) / power) for x in (parent, learned)
        )
        features = [
            has_pilots.to(behind),
            3 * behind,
            10 * lately,
            10 * memory.average("long behind", behind, has_pilots, 0.98),
            3 * (misfit(learned.channel) - misfit(parent.channel)),
            (misfit(parent.channel) - parent_level) * has_pilots,
            level(apart) - parent_level,
            learned_level - parent_level,
            parent_level + 1,
            2 / (1 + pilots.age),
        ]
        logit, calibration = self.reader("gate", torch.stack(features, -1), memory).split(1, -1)
        # On a channel unlike the training's, the network's judgement is not to be relied on.
        guard = (-(15 * lately.relu()).square()).exp()[..., None]
        share = torch.tanh(3 * self.opening).to(logit) * (logit + 2).sigmoid() * guard
        earlier = memory.previous("share", share)

        def between(first: Tensor, second: Tensor, share: Tensor) -> Tensor:
            floor = 1e-12 * pilots.power
            return first * ((second + floor) / (first + floor)) ** share

        return Track(
            parent.channel + share * (learned.channel - parent.channel),
            between(parent.variance, learned.variance * bounded(calibration, 5).exp(), share),
            parent.prediction + earlier * (learned.prediction - parent.prediction),
            between(parent.prediction_variance, learned.prediction_variance, earlier),
        )
