"""Batches of frames, and the data module that serves them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule
from torch import Tensor

from torchchan.trackers.interface import Estimate

Batch = dict[str, Any]
"""Values by name. A tensor that runs along the symbols has them on its last axis but one.

``inputs`` holds the tracker's arguments, and ``parent`` perhaps the results of its fixed part.
``channel``, ``bits`` (one axis more), ``data`` and ``noise_variance`` are for the losses alone.
``settling`` counts the first symbols, which are tracked but not scored.
``smooth`` sets that option of the tracker.
"""

TRAINING, VALIDATION, EXAMPLES, WEIGHTS = range(4)


def random_stream(seed: int, purpose: int, *place: int) -> np.random.Generator:
    """Draws that depend on nothing but the arguments, so that a resumed run repeats them."""
    return np.random.default_rng([seed, purpose, *place])


def length(batch: Batch) -> int:
    return batch["inputs"]["received"].shape[-2]


def during(batch: Batch, begin: int, end: int) -> Batch:
    """The symbols from ``begin`` up to ``end``."""
    symbols = length(batch)

    def cut(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: cut(child) for key, child in value.items()}
        timed = isinstance(value, Tensor) and value.shape[-2:-1] == (symbols,)
        return value[..., begin:end, :] if timed else value

    return cut(batch) | ({"bits": batch["bits"][..., begin:end, :, :]} if "bits" in batch else {})


def join(parts: list[Any]) -> Any:
    """Join batches, or like values of theirs, whose first axis counts frames."""
    if isinstance(parts[0], dict):
        return {key: join([part[key] for part in parts]) for key in parts[0]}
    return torch.cat(parts) if isinstance(parts[0], Tensor) else parts[0]


@torch.no_grad()
def parent_fields(parent: torch.nn.Module, inputs: dict[str, Tensor]) -> dict[str, Tensor]:
    """What a tracker's fixed part makes of ``inputs``, as the ``parent`` of a batch."""
    estimate = parent(inputs["received"], inputs["known"])
    names = ("channel", "variance", "prediction", "prediction_variance")
    fields = {name: getattr(estimate, name) for name in names}
    return fields | {"noise_variance": estimate.noise_variance[..., None]}


def parent_estimate(fields: dict[str, Any]) -> Estimate:
    return Estimate(**fields | {"noise_variance": fields["noise_variance"][..., 0]}, state={})


class Frames(LightningDataModule):
    """A source whose batch at each step depends only on the seed, the step and the process.

    Attributes:
        description: What it is, for the console.
        has_truth: Whether its batches hold ``channel``.
        inputs: For each keyword of the tracker's call, the field of a frame that goes there.
        options: What a tracker should be built with, if it takes them.
        parent: A fixed part of the tracker, whose results are worth keeping.
    """

    description: str
    has_truth: bool

    def __init__(self, seed: int, inputs: dict[str, str]) -> None:
        super().__init__()
        self.seed, self.inputs = seed, inputs
        self.options: dict[str, Any] = {}
        self.parent: torch.nn.Module | None = None
        self._validation: list[Batch] = []

    def training_batch(self, step: int, rank: int) -> Batch:
        raise NotImplementedError

    def validation_batches(self) -> list[Batch]:
        raise NotImplementedError

    def examples(self) -> Batch:
        """Frames from which to take a starting prior, perhaps with their channel's ``error``."""
        raise NotImplementedError

    def train_dataloader(self) -> "_Steps":
        return _Steps(self)

    def val_dataloader(self) -> "_Once":
        self._validation = self._validation or self.validation_batches()
        return _Once(self._validation)


class _Steps:
    def __init__(self, frames: Frames) -> None:
        self.frames = frames

    def __iter__(self) -> Iterator[Batch]:
        trainer = self.frames.trainer
        assert trainer is not None
        step: Any = trainer.lightning_module.step
        while True:
            yield self.frames.training_batch(step, trainer.global_rank)
            step += 1

    def __len__(self) -> int:
        # With a length, Lightning shows a bar and draws no batch ahead.
        return 2**31


class _Once:
    """Lightning would take a plain list for several loaders."""

    def __init__(self, batches: list[Batch]) -> None:
        self.batches = batches

    def __iter__(self) -> Iterator[Batch]:
        return iter(self.batches)

    def __len__(self) -> int:
        return len(self.batches)
