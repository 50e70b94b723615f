"""Fresh frames at every step, from a mix of scenarios."""

import copy
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from hydra.utils import get_object
from omegaconf import DictConfig

from torchchan.checks import number, whole
from torchchan.configs import Tree, as_tree, assign, parse, reachable, resolved
from torchchan.ofdm import Frame, Link
from torchchan.ofdm.link import Channel
from torchchan.trackers.learned.checkpoints import construct
from torchchan.training import batches
from torchchan.training.batches import Batch, Frames, join, parent_fields, random_stream

_EXAMPLE_BATCHES = 24
_FEW_BATCHES, _MOST_BATCHES = 8, 100_000
_MOST_VALIDATION_CELLS = 2**28


@dataclass(frozen=True)
class Mix:
    """The ``mix`` section of a config."""

    draws: int
    vary: dict[str, Any]
    scenarios: dict[str, dict[str, Any]]
    batches: dict[str, dict[str, Any]] = field(default_factory=dict)


@dataclass(frozen=True)
class BatchKind:
    """One of a mix's ``batches``, which sets what all the draws of a batch must share.

    Attributes:
        share: Of the batches, relative to the other kinds.
        symbols: Replaces the config's.
        batch: Likewise.
        smooth: Replaces the tracker's option.
        once: Keys that are drawn once for the batch.
        vary: Keys that each draw sets after those of the mix's ``vary``.
    """

    share: float = 1.0
    symbols: Any = None
    batch: int | None = None
    smooth: bool | None = None
    once: dict[str, Any] = field(default_factory=dict)
    vary: dict[str, Any] = field(default_factory=dict)


def drawn(value: Any, random: np.random.Generator) -> Any:
    """``value`` with each ``uniform``, ``log_uniform`` or ``choice`` in it replaced by a draw."""
    match value:
        case {"uniform": [low, high]}:
            return float(random.uniform(low, high))
        case {"log_uniform": [low, high]} if min(low, high) > 0:
            return math.exp(random.uniform(math.log(low), math.log(high)))
        case {"choice": [*options]} if options:
            return drawn(options[random.integers(len(options))], random)
        case {"uniform": _} | {"log_uniform": _} | {"choice": _}:
            raise ValueError(
                f"mix: cannot draw from {value}; give [low, high] or a list of choices"
            )
        case list():
            return [drawn(child, random) for child in value]
        case dict():
            return {key: drawn(child, random) for key, child in value.items()}
    return value


class SimulatedFrames(Frames):
    """Each batch joins ``mix.draws`` draws of the link and the channel."""

    has_truth = True

    def __init__(self, config: DictConfig, inputs: dict[str, str]) -> None:
        super().__init__(config.seed, inputs)
        tree = as_tree(config)
        self.mix = parse(Mix, "mix", tree["mix"])
        kinds = self.mix.batches.items()
        self.kinds = [parse(BatchKind, f"mix.batches.{name}", kind) for name, kind in kinds]
        # A draw copies the tree, so it holds only what the link and the channel can reach.
        needed = {"link", "channel", "snr"}
        needed |= reachable(tree, [tree[key] for key in (*needed, "mix")])
        self.tree = {key: value for key, value in tree.items() if key in needed}
        if isinstance(tree["snr"], list):
            self.mix.vary.setdefault("snr", {"choice": tree["snr"]})
        self.size, self.symbols = config.batch, config.symbols
        self.draws = min(whole("mix.draws", self.mix.draws), self.size)
        self.batches = whole("validation_batches", config.validation_batches, 1, _MOST_BATCHES)
        if self.draws > 1 and set(inputs.values()) - {"received", "occupied", "known"}:
            raise ValueError("this estimator takes more than cells and pilots; set mix.draws=1")
        varied = ", ".join(self.mix.scenarios or self.mix.vary)
        self.description = f"a simulated mix of {varied}" if varied else "the simulated link"
        if self.batches > _FEW_BATCHES:
            cells = self._several(batches.VALIDATION, 1)[0]["channel"].numel()
            if self.batches > (most := max(_MOST_VALIDATION_CELLS // cells, _FEW_BATCHES)):
                raise ValueError(
                    f"validation_batches must be at most {most:,}, got {self.batches:,}: all stay "
                    f"in memory, and each holds {cells:,} cells"
                )

    def scenario(
        self, random: np.random.Generator, *more: dict[str, Any]
    ) -> tuple[Link, Channel, Tree]:
        """One draw of the link and the channel with ``more`` keys set, and its config."""
        tree, scenarios = copy.deepcopy(self.tree), list(self.mix.scenarios.values()) or [{}]
        for settings in (self.mix.vary, *more, scenarios[random.integers(len(scenarios))]):
            for key, value in settings.items():
                assign(tree, key, drawn(value, random))
        link, channel = (construct(resolved(tree, key), get_object) for key in ("link", "channel"))
        return link, channel, tree

    def training_batch(self, step: int, rank: int) -> Batch:
        return self._batch(random_stream(self.seed, batches.TRAINING, step, rank))

    def validation_batches(self) -> list[Batch]:
        found = self._several(batches.VALIDATION, self.batches)
        if self.parent is None:
            return found
        return [each | {"parent": parent_fields(self.parent, each["inputs"])} for each in found]

    def examples(self) -> Batch:
        found = self._several(batches.EXAMPLES, _EXAMPLE_BATCHES)
        return _joined([_per_frame(batch) for batch in found])

    def _several(self, purpose: int, count: int) -> list[Batch]:
        return [self._batch(random_stream(self.seed, purpose, index)) for index in range(count)]

    def _batch(self, random: np.random.Generator) -> Batch:
        parts, kind = [], self._kind(random)
        size = whole("batch", kind.batch or self.size)
        symbols, once = drawn(kind.symbols or self.symbols, random), drawn(kind.once, random)
        for runs in np.array_split(range(size), min(self.draws, size)):
            link, channel, _ = self.scenario(random, once, kind.vary)
            generator = torch.Generator().manual_seed(int(random.integers(2**63)))
            frame = link(channel, len(runs), symbols, generator)
            parts.append(self._fields(frame, link.constellation.name))
        batch = parts[0] if self.draws == 1 else _joined([_per_frame(part) for part in parts])
        return batch if kind.smooth is None else batch | {"smooth": kind.smooth}

    def _kind(self, random: np.random.Generator) -> BatchKind:
        if not self.kinds:
            return BatchKind()
        shares = np.array([number("a batch's share", kind.share, 1e-9) for kind in self.kinds])
        return self.kinds[random.choice(len(shares), p=shares / shares.sum())]

    def _fields(self, frame: Frame, constellation: str) -> Batch:
        for name in self.inputs.values():
            if getattr(frame, name, None) is None:
                raise ValueError(f"the estimator needs {name!r}, which this link does not provide")
        return {
            "inputs": {keyword: getattr(frame, name) for keyword, name in self.inputs.items()},
            "channel": torch.where(frame.used, frame.channel, torch.nan),
            "bits": frame.bits,
            "data": frame.data,
            "noise_variance": torch.tensor(frame.noise_variance),
            "constellation": constellation,
        }


def _per_frame(batch: Batch) -> Batch:
    """Give each frame its own copy of what the frames of a draw share."""
    shape = batch["channel"].shape
    spread = {name: batch[name].expand(shape) for name in ("data", "noise_variance")}
    return batch | spread | {"inputs": {k: v.expand(shape) for k, v in batch["inputs"].items()}}


def _joined(parts: list[Batch]) -> Batch:
    if len({(part["channel"].shape[1:], part["constellation"]) for part in parts}) > 1:
        raise ValueError("the draws of a mix must share one grid size and one constellation")
    return join(parts)
