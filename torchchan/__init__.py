"""Tracking of time-varying OFDM channels in PyTorch."""

from torchchan.filters import Gaussian, HInfinityFilter, IMMFilter, KalmanFilter, KalmanSmoother
from torchchan.trackers import Estimate, IMMTracker

__all__ = [
    "Estimate",
    "Gaussian",
    "HInfinityFilter",
    "IMMFilter",
    "IMMTracker",
    "KalmanFilter",
    "KalmanSmoother",
]
