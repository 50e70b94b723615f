"""After each validation: the logs, the checkpoints, and the decision to stop."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import Callback, LightningModule, Trainer

from torchchan.reporting.results import replacing, versions
from torchchan.trackers.learned.checkpoints import CHECKPOINT_FORMAT, Checkpoint
from torchchan.training.module import TrackerTraining
from torchchan.training.requeueing import slurm_job

Check = dict[str, float]


class CheckpointCallback(Callback):
    """Keeps ``best.ckpt`` and ``last.ckpt``.

    Lightning's own checkpoints hold objects, and resume only roughly between epochs. These hold
    plain values, and with the step number they fix all that follows.

    Args:
        folder: Where they go.
        description: The ``tracker``, ``estimator`` and ``config`` that each carries.
        patience: The checks without a new best after which training stops; None for never.
        history: The checks of the run that is being resumed.

    Attributes:
        resumable: False while the tracker is not yet as training will find it.
    """

    def __init__(
        self, folder: Path, description: Checkpoint, patience: int | None, history: list[Check]
    ) -> None:
        self.folder, self.description, self.patience = folder, description, patience
        self.history, self.resumable = history, True
        self._losses: list[float] = []
        self._scores: list[tuple[int, Check]] = []

    @property
    def best(self) -> Check:
        return min(self.history, key=lambda check: check["validation_loss"])

    @property
    def exhausted(self) -> bool:
        """Whether patience has run out. The checks before the first step are no rivals."""
        losses = [check["validation_loss"] for check in self.history if check["step"] > 0]
        waited = len(losses) - 1 - int(np.argmin(losses)) if losses else 0
        return self.patience is not None and waited >= self.patience

    def on_train_batch_end(self, trainer: Trainer, module: Any, outputs: Any, *_: Any) -> None:  # type: ignore[override]
        self._losses.append(float(outputs["loss"]))

    def on_validation_batch_end(  # type: ignore[override]
        self, trainer: Trainer, module: Any, outputs: Any, batch: Any, *_: Any
    ) -> None:
        scores = {name: float(value) for name, value in outputs.items()}
        self._scores.append((len(batch["inputs"]["received"]), scores))

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        assert isinstance(module, TrackerTraining)
        sizes, scores = zip(*self._scores, strict=True)
        check: Check = {"step": module.step}
        check |= {x: float(np.average([s[x] for s in scores], weights=sizes)) for x in scores[0]}
        if self._losses:
            check["training_loss"] = float(np.mean(self._losses))
        self._losses, self._scores = [], []
        # Processes that rounded differently must not stop at different steps.
        check = trainer.strategy.broadcast(check)
        if not math.isfinite(check["validation_loss"]):
            raise ValueError(
                f"the validation loss is not finite at step {module.step}; any checkpoints are "
                "from before it"
            )
        self.history.append(check)
        trainer.should_stop |= self.exhausted
        trainer.progress_bar_metrics["best"] = self.best["validation_loss"]
        if not trainer.is_global_zero:
            return
        if self.best is check:
            self._save("best.ckpt", module)
        if self.resumable:
            self._save("last.ckpt", module, optimizer=module.adam.state_dict())
        for logger in trainer.loggers:
            logger.log_metrics({k: v for k, v in check.items() if k != "step"}, module.step)
            logger.save()

    def _save(self, name: str, module: TrackerTraining, **more: Any) -> None:
        checkpoint = {
            "format": CHECKPOINT_FORMAT,
            "versions": {package: str(version) for package, version in versions().items()},
            "job": slurm_job(),
            **self.description,
            "state_dict": module.tracker.state_dict(),
            "history": self.history,
            **more,
        }
        with replacing(self.folder / name) as scratch, scratch.open("wb") as file:
            torch.save(checkpoint, file)
