"""Frames from a user's file: the earlier part trains, and the later part validates."""

import math
from typing import Any

import torch
from omegaconf import DictConfig
from torch import Tensor

from torchchan.checks import number, whole
from torchchan.evaluation.recorded.report import read_configured
from torchchan.evaluation.recorded.scores import visible
from torchchan.filters.steps import abs_squared
from torchchan.ofdm.link import MAX_CELLS
from torchchan.trackers import IMMTracker
from torchchan.trackers.interface import pilot_cells
from torchchan.trackers.learned.alignment import offsets
from torchchan.trackers.learned.memory import Memory
from torchchan.training import batches
from torchchan.training.batches import Batch, Frames, during, join, parent_fields, random_stream

# A file with fewer frames is split along time.
_FEWEST_FRAMES = 8
_SHORTEST = 8
_EXAMPLE_SYMBOLS = 2**15
_ESTIMATED_SYMBOLS = 2**13
_VALIDATION_FRAMES = 64


class RecordedFrames(Frames):
    """Random windows of the frames of ``config.data``."""

    def __init__(self, config: DictConfig, inputs: dict[str, str]) -> None:
        super().__init__(config.seed, inputs)
        if needs := sorted(set(inputs.values()) - {"received", "occupied", "known"}):
            raise ValueError(
                f"the estimator takes {', '.join(needs)} from a simulation, so it cannot train on "
                f"{config.data}; choose estimator=neural_imm"
            )
        recording = read_configured(config)
        self.has_truth = recording.channel is not None
        self.options = {"align": recording.align, "antenna_axes": recording.antenna_axes}
        *antennas, symbols, width = recording.received.shape[-2 - recording.antenna_axes :]
        places = torch.tensor(recording.tones or range(width))
        places = places - places[0]

        def even(grid: Tensor, missing: float) -> Tensor:
            grid = grid.reshape(-1, *antennas, symbols, width)
            if recording.tones is None:
                return grid
            wide = grid.new_full((*grid.shape[:-1], int(places[-1]) + 1), missing)
            return wide.index_copy(-1, places, grid)

        received, known = visible(recording, slice(None), slice(None))
        cells = {"received": even(received, 0), "known": even(known, 0)}
        self.all: Batch = {"inputs": cells}
        if recording.channel is not None:
            self.all["channel"] = even(recording.channel, torch.nan)
        self._parents: dict[int, dict[str, Tensor]] = {}
        self.size, self.window = max(config.batch // math.prod(antennas), 1), config.symbols

        share = number("share", config.share, 0, 1)
        kept = 1 - number("held_out", config.held_out, 0, 1)
        frames = len(cells["received"])
        if frames >= _FEWEST_FRAMES:
            most = max(whole("most_symbols", config.most_symbols) // symbols, _FEWEST_FRAMES)
            used = min(int(share * frames), most)
            split = min(int(kept * used), used - 1)
            self.training, self.validation = range(split), range(split, used)
            self.split, self.begin, self.end = symbols, 0, symbols
            parts = f"{len(self.training):,} frames train and the next {len(self.validation):,}"
        else:
            self.training = self.validation = range(frames)
            self.end = int(share * symbols)
            self.split = self.begin = int(kept * self.end)
            parts = f"{self.split:,} symbols train and the next {self.end - self.split:,}"
        if not self.training or self.split < _SHORTEST or self.end <= self.begin:
            raise ValueError(
                f"{config.data}: too little to train on, with {frames:,} frames of {symbols:,} "
                f"symbols at share={share:g} and held_out={config.held_out:g}"
            )
        frame = cells["received"][0, ..., : min(self.window, self.split), :].numel()
        whole("batch", config.batch, 1, max(8 * MAX_CELLS // frame, 1) * math.prod(antennas))
        self.all = during(self.all, 0, self.end)
        later = during(_select(self.all, list(self.validation)), self.begin, self.end)
        if not pilot_cells(**later["inputs"])[1].any():
            raise ValueError(
                f"{config.data}: the part that validates has no pilots; raise held_out"
            )
        self.description = "\n  ".join([f"{config.data}: {parts} validate", *recording.notes])

    def training_batch(self, step: int, rank: int) -> Batch:
        random = random_stream(self.seed, batches.TRAINING, step, rank)
        window = min(self.window, self.split)
        frames = random.choice(self.training, self.size, len(self.training) < self.size).tolist()
        starts = random.integers(self.split - window + 1, size=self.size)
        chosen = zip(self._frames(frames), starts, strict=True)
        return join([during(frame, start, start + window) for frame, start in chosen])

    def validation_batches(self) -> list[Batch]:
        start = max(self.begin - self.window, 0)
        groups = torch.tensor(self.validation).split(_VALIDATION_FRAMES)
        found = [during(join(self._frames(group.tolist())), start, self.end) for group in groups]
        return [batch | {"settling": self.begin - start} for batch in found]

    def examples(self) -> Batch:
        budget = _EXAMPLE_SYMBOLS if self.has_truth else _ESTIMATED_SYMBOLS
        frames = self.training[:: max(len(self.training) * self.split // budget, 1)]
        batch = during(_select(self.all, list(frames)), 0, min(self.split, budget))
        inputs, channel, error = batch["inputs"], batch.get("channel"), 0.0
        if channel is None:
            smoothed = IMMTracker(smooth=True, **self.options)(**inputs)
            channel = smoothed.channel
            error = (smoothed.variance.mean(-1) / abs_squared(channel).mean(-1)).nanmedian().item()
        if self.options["align"]:
            weight = pilot_cells(**inputs)[1].flatten(0, -3)
            items = channel.nan_to_num().flatten(0, -3)
            factor = offsets(items, items, weight, Memory()).view_as(channel)
            inputs, channel = inputs | {"received": inputs["received"] / factor}, channel / factor
        return {"inputs": inputs, "channel": channel, "error": error}

    def _frames(self, frames: list[int]) -> list[Batch]:
        found = [_select(self.all, slice(frame, frame + 1)) for frame in frames]
        if self.parent is None:
            return found
        if new := sorted(set(frames) - self._parents.keys()):
            fields = parent_fields(self.parent, _select(self.all["inputs"], new))
            self._parents |= {at: _select(fields, slice(i, i + 1)) for i, at in enumerate(new)}
        return [x | {"parent": self._parents[at]} for x, at in zip(found, frames, strict=True)]


def _select(value: Any, frames: slice | list[int]) -> Any:
    if isinstance(value, dict):
        return {key: _select(child, frames) for key, child in value.items()}
    return value[frames]
