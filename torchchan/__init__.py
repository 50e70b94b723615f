"""Tracking of time-varying OFDM channels in PyTorch."""

from torchchan.filters import Gaussian, HInfinityFilter, IMMFilter, KalmanFilter, KalmanSmoother
from torchchan.trackers import Estimate, IMMTracker
from torchchan.trackers.learned.checkpoints import load

__all__ = [
    "Estimate",
    "Gaussian",
    "HInfinityFilter",
    "IMMFilter",
    "IMMTracker",
    "KalmanFilter",
    "KalmanSmoother",
    "load",
]
