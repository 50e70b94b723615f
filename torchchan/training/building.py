"""From a config to its frames and the tracker to be trained."""

import inspect
from typing import Any

import torch
from hydra.utils import get_object
from omegaconf import DictConfig
from torch import nn

from torchchan.configs import as_tree
from torchchan.evaluation.estimators import build_estimator
from torchchan.trackers import HybridTracker
from torchchan.trackers.learned.base import LearnedTracker
from torchchan.trackers.learned.checkpoints import Checkpoint, check_config
from torchchan.trackers.learned.sample_statistics import SampleStatistics
from torchchan.training import batches
from torchchan.training.batches import Frames, random_stream
from torchchan.training.recorded import RecordedFrames
from torchchan.training.simulated import SimulatedFrames


def build_frames(config: DictConfig) -> Frames:
    inputs = {"received": "received", "known": "known", **(config.estimator.get("inputs") or {})}
    return (SimulatedFrames if config.data is None else RecordedFrames)(config, inputs)


def build_tracker(config: DictConfig, frames: Frames) -> tuple[nn.Module, Any, Checkpoint]:
    """The untrained tracker, the statistics to start from, and its part of a checkpoint."""
    saved = tree = as_tree(config)
    kind = get_object(config.estimator._target_)
    accepted = inspect.signature(kind).parameters
    statistics: Any = None
    options: dict[str, Any] = {
        "trainable": True,
        "pretrained": kind is HybridTracker and config.estimator.get("pretrained", True),
        "any_width": config.estimator.get("any_width", config.data is None),
        **frames.options,
    }
    if options.get("align") and "align" not in accepted:
        raise ValueError(
            f"{config.data}: each symbol has its own gain, phase and timing, which only "
            "estimator=neural_imm can follow"
        )
    if inspect.isclass(kind) and issubclass(kind, LearnedTracker):
        examples = frames.examples()
        cells = examples["inputs"]
        grids = torch.broadcast_tensors(cells["received"], cells["known"], examples["channel"])
        received, known, truth = (grid.flatten(0, -3) for grid in grids)
        statistics = SampleStatistics(received, known, truth, examples.get("error", 0.0))
        for name in ("subcarriers", "rank"):
            options[name] = config.estimator.get(name) or getattr(statistics, name)
    if kind is HybridTracker and isinstance(frames, RecordedFrames):
        examples = frames.examples()
        statistics = examples["channel"], examples["error"]
    if isinstance(frames, SimulatedFrames):
        link, channel, draw = frames.scenario(random_stream(config.seed, batches.EXAMPLES, 0))
        tree = tree | draw | {"truth": link.truth(channel)}

    options = {name: value for name, value in options.items() if name in accepted}
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(int(random_stream(config.seed, batches.WEIGHTS).integers(2**63)))
        estimator = build_estimator(tree, **options)
    if not any(parameter.requires_grad for parameter in estimator.tracker.parameters()):
        raise ValueError(
            f"{estimator.label} has nothing to train; choose estimator=neural_imm, or another "
            "that is learned or has a trainable key"
        )
    section = estimator.arguments | options
    try:
        check_config(section)
    except ValueError as error:
        raise ValueError(f"its checkpoint could not be loaded: {error}") from None
    description = {
        "tracker": section,
        "estimator": {
            "label": estimator.label,
            "inputs": estimator.inputs,
            "told": list(estimator.given),
        },
        "config": saved | {"output_dir": None, "resume": None},
    }
    return estimator.tracker.train(), statistics, description
