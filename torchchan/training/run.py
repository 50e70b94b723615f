"""A whole training, from a composed config to its checkpoints."""

import logging
import math
import re
import shutil
import signal
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import current_thread, main_thread
from typing import Any, cast

from lightning import Callback, Trainer
from lightning.pytorch.callbacks import RichProgressBar
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from omegaconf import DictConfig, OmegaConf
from rich.console import Console

from torchchan.checks import number, whole
from torchchan.configs import Tree, choose, literal, reachable
from torchchan.trackers.learned.checkpoints import (
    Checkpoint,
    check_config,
    read_checkpoint,
    restore,
)
from torchchan.training.batches import Frames
from torchchan.training.building import build_frames, build_tracker
from torchchan.training.checkpointing import Check, CheckpointCallback
from torchchan.training.losses import LOSSES
from torchchan.training.module import TrackerTraining
from torchchan.training.report import draw_curve, print_summary
from torchchan.training.requeueing import own_run

_MOST_FRAMES = 2**20
_PRECISIONS = ("32", "32-true", "64", "64-true")
# What the shipped mixes name besides the trackers' parts.
_MIX_PARTS = (
    "torchchan.training.impairments.ImpairedLink",
    "torchchan.training.pilots.IrregularPilots",
)
# What may change when a run resumes: how long it goes on, where it runs, where its file now is.
_CHANGEABLE = ("trainer", "patience", "data", "learning_rate", "half_life")


def train(config: DictConfig, output_dir: Path, earlier: Checkpoint | None = None) -> list[Check]:
    """Train ``config.estimator``, from ``earlier`` if given, and return each check's scores."""
    for key, least in (("seed", 0), ("symbols", 2), ("truncation", 1)):
        whole(key, config[key], least)
    whole("batch", config.batch, 1, _MOST_FRAMES)
    patience = None if config.patience is None else whole("patience", config.patience)
    if earlier is None and (output_dir / "last.ckpt").exists():
        raise ValueError(
            f"{output_dir} holds an earlier training: go on with resume={output_dir}, "
            "or give another output_dir"
        )
    options = _trainer_options(config)
    frames = build_frames(config)
    loss = _loss(config, frames)
    tracker, statistics, description = build_tracker(config, frames)
    frames.parent = getattr(tracker, "parent", None)
    if earlier is not None:
        restore(tracker, earlier, str(output_dir))
    module = TrackerTraining(
        tracker,
        loss,
        number("learning_rate", config.learning_rate, 0),
        number("half_life", config.half_life, 1),
        config.truncation,
        options.pop("gradient_clip_val"),
    )
    history: list[Check] = []
    if earlier is not None:
        history = earlier["history"]
        # Weights that gained a part when they were read start with fresh moments.
        if len(earlier["optimizer"]["param_groups"]) == len(module.adam.param_groups):
            module.adam.load_state_dict(earlier["optimizer"])
        module.step = int(history[-1]["step"])
    checkpoints, label = (
        CheckpointCallback(output_dir, description, patience, history),
        config.estimator.get("label"),
    )

    with _quiet(), _interruptible(output_dir), TemporaryDirectory() as scratch:
        # Under Slurm, Lightning would load any hpc_ckpt_N.ckpt that it found in its root folder.
        trainer = _trainer(options | {"default_root_dir": scratch}, checkpoints, module.step)
        console = Console(highlight=False, markup=False, quiet=not trainer.is_global_zero)
        console.print(
            f"Training {label} with the {loss} loss on {frames.description}", soft_wrap=True
        )
        if earlier is not None:
            console.print(f"Resuming at step {module.step}")
        started, first_step = time.perf_counter(), module.step
        if earlier is None:
            checkpoints.resumable = statistics is None
            trainer.validate(module, frames, verbose=False)
            if statistics is not None:
                cast(Any, tracker).start_from(statistics)
                if hasattr(tracker, "paces"):
                    module.set_paces()
                checkpoints.resumable = True
                trainer.validate(module, frames, verbose=False)
        elif trainer.is_global_zero:
            for check in history:
                scores = {name: value for name, value in check.items() if name != "step"}
                trainer.loggers[0].log_metrics(scores, int(check["step"]))
        if not checkpoints.exhausted:
            trainer.fit(module, datamodule=frames)
        if module.step > history[-1]["step"]:
            trainer.validate(module, frames, verbose=False)

    if trainer.is_global_zero:
        draw_curve(output_dir / "learning.png", label, loss, history, checkpoints.best)
    print_summary(console, history, checkpoints.best)
    if earlier is not None and module.step == first_step:
        console.print("No step was left: raise trainer.max_steps or patience to go on.")
    console.print(
        f"Stopped at step {module.step} after {time.perf_counter() - started:.0f} s. Wrote "
        f"best.ckpt, last.ckpt, metrics.csv, learning.png and tensorboard/ to {output_dir}",
        soft_wrap=True,
    )
    return history


def resume(config: DictConfig, given: Sequence[str]) -> list[Check]:
    """Go on from ``config.resume`` with its own config; the ``given`` keys were overridden."""
    path = Path(str(config.resume)).expanduser()
    path = path / "last.ckpt" if path.is_dir() else path
    earlier = read_checkpoint(path)
    if "optimizer" not in earlier:
        raise ValueError(f"{path} holds no optimiser state; resume from last.ckpt")
    own = re.findall(r"_target_: (\S+)", OmegaConf.to_yaml(config))
    # A paper's link comes with its whole experiment, of which a training builds nothing.
    stored = {key: value for key, value in earlier["config"].items() if key in config}
    try:
        stored |= {key: earlier["config"][key] for key in reachable(earlier["config"], stored)}
        check_config(stored, [*own, *_MIX_PARTS])
    except ValueError as error:
        raise ValueError(f"{path}: {error}; if it is yours, name it on the command line") from None
    saved = DictConfig(stored)
    for key in given:
        now, before = (OmegaConf.select(each, key) for each in (config, saved))
        if key.partition(".")[0] in _CHANGEABLE:
            OmegaConf.update(saved, key, literal(now), merge=False)
        elif key not in ("resume", "output_dir") and not OmegaConf.is_dict(now) and now != before:
            raise ValueError(f"{path} was trained with {key}={before}, which a resumed run keeps")
    if "estimator" in given and config.estimator._target_ != saved.estimator._target_:
        raise ValueError(f"{path} holds {saved.estimator.get('label')}, not the chosen estimator")
    output_dir = Path(str(config.output_dir)).expanduser() if "output_dir" in given else path.parent
    output_dir, earlier = own_run(saved, output_dir, False) or (output_dir, earlier)
    best = path.with_name("best.ckpt")
    if best.exists() and not (output_dir / best.name).exists():
        output_dir.mkdir(parents=True, exist_ok=True)
        shutil.copy(best, output_dir)
    return train(saved, output_dir, earlier)


def _loss(config: DictConfig, frames: Frames) -> str:
    name = choose("loss", config.loss or ("error" if frames.has_truth else "prediction"), LOSSES)
    if name == "bits" and config.data is not None:
        raise ValueError("loss=bits needs a simulated link, whose bits are known")
    if name != "prediction" and not frames.has_truth:
        raise ValueError(f"{config.data} has no 'channel' for loss={name}; use loss=prediction")
    return name


def _trainer_options(config: DictConfig) -> dict[str, Any]:
    options = cast(Tree, OmegaConf.to_container(config.trainer, resolve=True))
    if str(options["precision"]) not in _PRECISIONS:
        raise ValueError(
            f"trainer.precision={options['precision']} is too coarse for a covariance recursion; "
            "use 32-true or 64-true"
        )
    whole("trainer.limit_train_batches", options["limit_train_batches"])
    whole("trainer.max_steps", options["max_steps"], -1)
    limit = options["max_time"]
    if isinstance(limit, int | float):
        options["max_time"] = {"seconds": limit}
    elif isinstance(limit, str) and not re.fullmatch(r"\d+:\d+:\d+:\d+", limit):
        raise ValueError(f"trainer.max_time must be DD:HH:MM:SS or seconds, got {limit!r}")
    return options


def _trainer(options: dict[str, Any], checkpoints: CheckpointCallback, done: int) -> Trainer:
    """A Trainer for the steps that remain after ``done``."""
    steps, epochs, length = (options[x] for x in ("max_steps", "max_epochs", "limit_train_batches"))
    limits = [steps, -1 if epochs is None else epochs * length]
    left = min((max(limit - done, 0) for limit in limits if limit >= 0), default=-1)
    options |= {"max_steps": left, "max_epochs": -1 if left < 0 else math.ceil(left / length)}
    several = options["devices"] != 1 or options["num_nodes"] > 1
    if options["strategy"] == "ddp" or (options["strategy"] == "auto" and several):
        # Which parameters a stretch of symbols uses can depend on its pilots.
        options["strategy"] = DDPStrategy(find_unused_parameters=True)
    options["enable_progress_bar"] &= Console().is_terminal
    bars = [RichProgressBar()] * options["enable_progress_bar"]
    loggers = [
        CSVLogger(checkpoints.folder, name="", version=""),
        TensorBoardLogger(checkpoints.folder, "tensorboard", version="", default_hp_metric=False),
    ]
    try:
        return Trainer(
            **options,
            callbacks=[checkpoints, _KeepSigterm(), *bars],
            logger=loggers,
            enable_checkpointing=False,
            enable_model_summary=False,
            num_sanity_val_steps=0,
            # Tables that trackers cache during a validation must be usable with gradients later.
            inference_mode=False,
        )
    except MisconfigurationException as error:
        where = ", ".join(f"trainer.{key}={options[key]}" for key in ("accelerator", "devices"))
        raise ValueError(f"Lightning refuses the trainer.* keys ({where}): {error}") from error


class _KeepSigterm(Callback):
    """Puts back the process's answer to SIGTERM. Lightning's own exits with 0, or not at all."""

    def __init__(self) -> None:
        self.handler = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, *_: Any) -> None:
        if self.handler is not None and current_thread() is main_thread():
            signal.signal(signal.SIGTERM, self.handler)

    def on_validation_start(self, *_: Any) -> None:
        self.on_train_start()


@contextmanager
def _interruptible(output_dir: Path) -> Iterator[None]:
    """Lightning answers Ctrl-C by exiting without a word."""
    try:
        yield
    except (SystemExit, KeyboardInterrupt) as stop:
        if not any(isinstance(each, KeyboardInterrupt) for each in (stop, stop.__context__)):
            raise
        saved = (output_dir / "last.ckpt").exists()
        raise KeyboardInterrupt(*[f"to go on, give resume={output_dir}"] * saved) from None


@contextmanager
def _quiet() -> Iterator[None]:
    """Hold back Lightning's advice, none of which a user of this command can act on."""
    logs = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [log.level for log in logs]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        try:
            for log in logs:
                log.setLevel(logging.WARNING)
            yield
        finally:
            for log, level in zip(logs, levels, strict=True):
                log.setLevel(level)
