"""The Lightning module: truncated backpropagation through any tracker."""

from dataclasses import replace
from typing import Any

import torch
from lightning import LightningModule
from lightning.pytorch.core.optimizer import LightningOptimizer
from lightning_utilities import apply_to_collection
from torch import Tensor, nn

from torchchan.filters.parameters import Stable
from torchchan.trackers.interface import Estimate, State, detach_state
from torchchan.training.batches import Batch, during, length, parent_estimate
from torchchan.training.losses import LOSSES, nmse, prediction_error


def _pace(transition: Stable) -> float:
    """A transition's share of the learning rate.

    Its entries are learned as they stand, and a hundredth added to them ruins a filter. Entries
    far above 1 cancel each other in a stable matrix, and so bear far less.
    """
    return 0.005 / max(transition.free.abs().max().item(), 1) ** 4


def _evened(step: Tensor) -> Tensor:
    """A matrix of the same norm and singular vectors, whose singular values are all about equal.

    Adam's step for a layer lies mostly in a few directions. Spreading it evenly, by the
    Newton–Schulz iteration of Jordan et al.'s Muon, trains small networks several times faster.
    """
    tall, size = step.shape[0] > step.shape[1], step.norm()
    even = (step.T if tall else step) / (size + 1e-20)
    for _ in range(5):
        gram = even @ even.T
        even = even.addmm(gram.addmm(gram, gram, beta=-4.775, alpha=2.0315), even, beta=3.4445)
    return (even.T if tall else even) * (size / (even.norm() + 1e-20))


class TrackerTraining(LightningModule):
    """Takes one step of Adam for each batch, and evens it out for any ``tracker.layer_weights``.

    Args:
        tracker: Any module with the trackers' call.
        loss: A key of ``LOSSES``.
        learning_rate: At the first step.
        half_life: The steps in which the rate halves.
        truncation: The symbols that a gradient flows back through.
        clip: The largest norm of a step's gradient; None for no limit.

    Attributes:
        step: The steps taken so far, in this run and those that it resumes.
    """

    def __init__(
        self,
        tracker: nn.Module,
        loss: str,
        learning_rate: float,
        half_life: float,
        truncation: int,
        clip: float | None,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.tracker, self.loss, self.truncation = tracker, LOSSES[loss], truncation
        self.learning_rate, self.half_life, self.clip = learning_rate, half_life, clip
        groups = [{"params": [each]} for each in tracker.parameters() if each.requires_grad]
        self.adam = torch.optim.Adam(groups, betas=(0.9, 0.98))
        self.set_paces()
        self.step = 0

    def set_paces(self) -> None:
        """Take each parameter's share of the learning rate from the tracker as it now is."""
        parts = self.tracker.modules()
        paces = {part.free: _pace(part) for part in parts if isinstance(part, Stable)}
        paces |= getattr(self.tracker, "paces", {})
        for group in self.adam.param_groups:
            group["pace"] = paces.get(group["params"][0], 1.0)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.adam

    def on_after_batch_transfer(self, batch: Batch, dataloader_idx: int) -> Batch:
        """Lightning widens only real tensors, and the cells set a tracker's precision."""
        if not str(self.trainer.precision).startswith("64"):
            return batch
        return apply_to_collection(batch, Tensor, lambda x: x.cdouble() if x.is_complex() else x)

    def track(self, batch: Batch, state: State | None = None) -> Estimate:
        inputs = dict(batch["inputs"])
        if "parent" in batch:
            inputs["parent"] = parent_estimate(batch["parent"])
        if "smooth" in batch:
            if not hasattr(self.tracker, "smooth"):
                raise ValueError("this mix sets smooth, which only estimator=hybrid can train with")
            self.tracker.smooth = batch["smooth"]
        estimate = self.tracker(inputs.pop("received"), inputs.pop("known"), state=state, **inputs)
        if "channel" in batch and estimate.channel.shape != batch["channel"].shape:
            raise ValueError(
                f"the estimate has shape {tuple(estimate.channel.shape)}, but this link's channel "
                f"has {tuple(batch['channel'].shape)}"
            )
        return estimate

    def training_step(self, batch: Batch) -> Tensor:
        optimizer = self.optimizers()
        assert isinstance(optimizer, LightningOptimizer)
        optimizer.zero_grad()
        state, symbols, losses = None, length(batch), []
        for begin in range(0, symbols, self.truncation):
            part = during(batch, begin, begin + self.truncation)
            estimate = self.track(part, state)
            loss = self.loss(estimate, part) * length(part) / symbols
            # Some trackers learn only where they start, which a later stretch does not reach.
            if loss.requires_grad:
                self.manual_backward(loss)
            state = detach_state(estimate.state)
            losses.append(loss.detach())
        total = torch.stack(losses).sum()
        norm = nn.utils.clip_grad_norm_(self.parameters(), self.clip or torch.inf)
        if not (total + norm).isfinite():
            raise ValueError(
                f"the {'gradient' if total.isfinite() else 'loss'} is not finite at step "
                f"{self.step + 1}; the checkpoints are from before it. Try a lower learning_rate"
            )
        for group in optimizer.param_groups:
            group["lr"] = group["pace"] * self.learning_rate * 0.5 ** (self.step / self.half_life)
        layers = getattr(self.tracker, "layer_weights", [])
        before = [weight.detach().clone() for weight in layers]
        optimizer.step()
        with torch.no_grad():
            for weight, old in zip(layers, before, strict=True):
                weight.copy_(old + _evened(weight - old))
        self.step += 1
        return total

    def validation_step(self, batch: Batch) -> dict[str, Tensor]:
        estimate, first = self.track(batch), batch.get("settling", 0)
        fields = ("channel", "variance", "prediction", "prediction_variance")
        grids: dict[str, Any] = {name: getattr(estimate, name) for name in fields}
        grids = {name: x[..., first:, :] for name, x in grids.items() if x is not None}
        estimate, batch = replace(estimate, **grids), during(batch, first, length(batch))
        scores = {"validation_loss": self.loss(estimate, batch)}
        if "channel" in batch:
            scores["nmse"] = nmse(estimate, batch)
        if estimate.prediction is not None:
            scores["prediction_error"] = prediction_error(estimate, batch)
        return scores
