"""Modules that turn received cells into channel estimates."""

from torchchan.trackers.ici import ICITracker
from torchchan.trackers.imm import IMMTracker
from torchchan.trackers.interface import Estimate
from torchchan.trackers.interpolating import LMSTracker, LSTracker, RLSTracker
from torchchan.trackers.papers.ashour import AshourTracker
from torchchan.trackers.papers.balaga import BalagaDualTracker, BalagaTracker
from torchchan.trackers.papers.banelli import BanelliTracker
from torchchan.trackers.papers.ramesh import DirectedRLSTracker, RameshTracker
from torchchan.trackers.papers.ye import YeTracker
from torchchan.trackers.perfect import PerfectTracker
from torchchan.trackers.told import KalmanTracker, LMMSETracker

__all__ = [
    "AshourTracker",
    "BalagaDualTracker",
    "BalagaTracker",
    "BanelliTracker",
    "DirectedRLSTracker",
    "Estimate",
    "ICITracker",
    "IMMTracker",
    "KalmanTracker",
    "LMMSETracker",
    "LMSTracker",
    "LSTracker",
    "PerfectTracker",
    "RLSTracker",
    "RameshTracker",
    "YeTracker",
]
