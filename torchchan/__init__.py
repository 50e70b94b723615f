"""Tracking of time-varying OFDM channels in PyTorch."""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from torchchan import locations

if TYPE_CHECKING:
    from torchchan.filters import Gaussian, HInfinityFilter, IMMFilter, KalmanFilter, KalmanSmoother
    from torchchan.trackers import Estimate, HybridTracker, IMMTracker
    from torchchan.trackers.interface import detach_state
    from torchchan.trackers.learned.checkpoints import load

__all__ = [
    "Estimate",
    "Gaussian",
    "HInfinityFilter",
    "HybridTracker",
    "IMMFilter",
    "IMMTracker",
    "KalmanFilter",
    "KalmanSmoother",
    "detach_state",
    "load",
]
_HOMES = "filters", "trackers", "trackers.interface", "trackers.learned.checkpoints"

sys.meta_path.insert(0, locations.Finder())


def __getattr__(name: str) -> Any:
    """Import on first use, so that the commands can answer before PyTorch has loaded."""
    if name in ("channels", "filters", "models", "ofdm", "priors", "trackers"):
        # This loads them all, so that a dotted name works to any depth.
        importlib.import_module("torchchan.trackers.learned")
        return importlib.import_module(f"torchchan.{name}")
    for home in _HOMES if name in __all__ else ():
        if hasattr(module := importlib.import_module(f"torchchan.{home}"), name):
            return globals().setdefault(name, getattr(module, name))
    raise AttributeError(f"module 'torchchan' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
