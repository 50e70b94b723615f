"""Modules that turn received cells into channel estimates."""

from torchchan.trackers.interface import Estimate
from torchchan.trackers.interpolating import LMSTracker, LSTracker, RLSTracker
from torchchan.trackers.perfect import PerfectTracker
from torchchan.trackers.told import KalmanTracker, LMMSETracker

__all__ = [
    "Estimate",
    "KalmanTracker",
    "LMMSETracker",
    "LMSTracker",
    "LSTracker",
    "PerfectTracker",
    "RLSTracker",
]
