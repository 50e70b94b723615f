"""The configured estimator, as a capture's receiver calls it."""

import inspect
from typing import Any

import torch
from hydra.utils import get_object
from omegaconf import DictConfig
from torch import Tensor

from torchchan.evaluation.estimators import Estimator, build_estimator
from torchchan.trackers.interface import Estimate, State

_OF_A_CAPTURE = {"received", "occupied", "known", "data"}


class Chosen:
    """Builds ``config.estimator`` once for each constellation that it decides on.

    With ``share_ports``, an estimator that takes ``antenna_axes`` has one such axis. The ports
    then share their statistics in a call whose ``received`` is expanded along them.
    """

    def __init__(self, config: DictConfig, share_ports: bool = False) -> None:
        self._config, self._built = config, dict[str | None, Estimator]()
        self._options = inspect.signature(get_object(config.estimator._target_)).parameters
        estimator = build_estimator(config)
        if needs := sorted(set(estimator.inputs.values()) - _OF_A_CAPTURE):
            raise ValueError(
                f"{estimator.label} takes {', '.join(map(repr, needs))} from a simulation, so it "
                f"cannot track {config.data}; choose estimator=imm"
            )
        self.label, self.told = estimator.label, estimator.told()
        self.shares_ports = share_ports and "antenna_axes" in self._options
        self.decides = "constellation" in self._options
        self._takes_data = "data" in inspect.signature(estimator.tracker.forward).parameters

    @torch.no_grad()
    def __call__(
        self,
        received: Tensor,
        known: Tensor,
        state: State | None = None,
        constellation: str | None = None,
        data: Tensor | None = None,
    ) -> Estimate:
        """Track a grid; without a ``constellation`` and its ``data`` cells, from pilots alone."""
        if constellation not in self._built:
            # An estimator that cannot do without decisions keeps its own constellation.
            optional = self.decides and self._options["constellation"].default is None
            options: dict[str, Any] = {"antenna_axes": 1} if self.shares_ports else {}
            if constellation or optional:
                options["constellation"] = constellation
            self._built[constellation] = build_estimator(self._config, **options)
        mask = {}
        if self._takes_data:
            mask["data"] = torch.zeros(known.shape[-2:], dtype=torch.bool) if data is None else data
        try:
            return self._built[constellation].tracker(received, known, state=state, **mask)
        except (ValueError, TypeError) as error:
            raise ValueError(f"{self.label} cannot track it: {error}") from error
