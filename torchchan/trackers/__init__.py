"""Modules that turn received cells into channel estimates."""

from torchchan.trackers.baselines.genie import KalmanTracker, LMMSETracker
from torchchan.trackers.baselines.interpolating import LMSTracker, LSTracker, RLSTracker
from torchchan.trackers.baselines.perfect import PerfectTracker
from torchchan.trackers.bem.tracker import ICITracker
from torchchan.trackers.hybrid.tracker import HybridTracker
from torchchan.trackers.imm import IMMTracker
from torchchan.trackers.interface import Estimate
from torchchan.trackers.papers.ashour import AshourTracker
from torchchan.trackers.papers.balaga import BalagaDualTracker, BalagaTracker
from torchchan.trackers.papers.banelli import BanelliTracker
from torchchan.trackers.papers.ramesh import DirectedRLSTracker, RameshTracker
from torchchan.trackers.papers.ye import YeTracker

__all__ = [
    "AshourTracker",
    "BalagaDualTracker",
    "BalagaTracker",
    "BanelliTracker",
    "DirectedRLSTracker",
    "Estimate",
    "HybridTracker",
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
