"""A step of training, part by part."""

import statistics
import time

import hydra
import torch

from benchmarks.measuring import duration, table
from torchchan.training.building import build_frames, build_tracker
from torchchan.training.module import TrackerTraining

_STEPS = 5
_LEARNED = ("neural_imm", "neural_kalman", "neural_hinf", "kalmannet", "gru")
_PAPERS = ("ashour", "balaga", "balaga_dual", "banelli", "ramesh", "ye")
# What train.py adds by itself for each estimator.
_OVERRIDES = {
    **{name: [] for name in _LEARNED},
    **{name: ["mix=fixed"] for name in ("kalman", "hinf")},
    **{name: ["mix=fixed", f"experiment={name.partition('_')[0]}"] for name in _PAPERS},
}


def _parts(estimator: str) -> list[float]:
    """Median seconds to simulate, track, differentiate and optimise, and to validate a batch."""
    overrides = [f"estimator={estimator}", "validation_batches=1", *_OVERRIDES[estimator]]
    with hydra.initialize_config_module("torchchan.conf", version_base="1.3"):
        config = hydra.compose("train", overrides)
    frames = build_frames(config)
    tracker, start, _ = build_tracker(config, frames)
    if start is not None:
        tracker.start_from(start)
    frames.parent = getattr(tracker, "parent", None)
    (held_out,) = frames.validation_batches()
    module = TrackerTraining(tracker, "error", 0, 1, config.truncation, None)
    for group in module.adam.param_groups:
        group["lr"] = group["pace"] * config.learning_rate

    steps = []
    for step in range(1 + _STEPS):
        marks = [time.process_time()]
        batch = frames.training_batch(step, 0)
        marks.append(time.process_time())
        loss = module.loss(module.track(batch), batch)
        marks.append(time.process_time())
        loss.backward()
        marks.append(time.process_time())
        torch.nn.utils.clip_grad_norm_(module.parameters(), config.trainer.gradient_clip_val)
        module.adam.step()
        module.adam.zero_grad()
        marks.append(time.process_time())
        with torch.no_grad():
            module.validation_step(held_out)
        marks.append(time.process_time())
        steps.append(torch.tensor(marks, dtype=torch.float64).diff().tolist())
    # The first step loads the kernels.
    return [statistics.median(part) for part in zip(*steps[1:], strict=True)]


def training() -> None:
    """One step of train.py with its defaults: 16 frames of 96 symbols"""
    rows = []
    for estimator in _OVERRIDES:
        *step, validation = _parts(estimator)
        rows.append([f"`{estimator}`", *map(duration, [*step, sum(step), validation])])
    parts = ["Simulation", "Forward", "Backward", "Optimiser"]
    table(["Estimator", *parts, "Step", "Validation of a batch"], rows)
