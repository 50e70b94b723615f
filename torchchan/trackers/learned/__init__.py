"""Trackers that learn: filters corrected by small recurrent networks, and two baselines."""

from torchchan.trackers.learned.baselines import GRUTracker, KalmanNetTracker
from torchchan.trackers.learned.hybrids import (
    NeuralHInfinityTracker,
    NeuralIMMTracker,
    NeuralKalmanTracker,
)

__all__ = [
    "GRUTracker",
    "KalmanNetTracker",
    "NeuralHInfinityTracker",
    "NeuralIMMTracker",
    "NeuralKalmanTracker",
]
