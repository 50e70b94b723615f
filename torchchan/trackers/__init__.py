"""Modules that turn received cells into channel estimates."""

from torchchan.trackers.imm import IMMTracker
from torchchan.trackers.interface import Estimate
from torchchan.trackers.interpolating import LMSTracker, LSTracker, RLSTracker
from torchchan.trackers.perfect import PerfectTracker
from torchchan.trackers.told import KalmanTracker, LMMSETracker

__all__ = [
    "Estimate",
    "IMMTracker",
    "KalmanTracker",
    "LMMSETracker",
    "LMSTracker",
    "LSTracker",
    "PerfectTracker",
    "RLSTracker",
]
