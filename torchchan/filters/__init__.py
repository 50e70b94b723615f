"""Batched complex Kalman, H∞ and IMM filters, as modules and as single steps."""

from torchchan.filters.beliefs import FilterResult, Gaussian, Mixture
from torchchan.filters.dual import DualHInfinityFilter, DualKalmanFilter
from torchchan.filters.modules import HInfinityFilter, IMMFilter, KalmanFilter, KalmanSmoother
from torchchan.filters.steps import (
    condition,
    feasible_theta,
    hedge,
    merge,
    mix,
    predict,
    reweigh,
    smooth,
    whiten,
)

__all__ = [
    "DualHInfinityFilter",
    "DualKalmanFilter",
    "FilterResult",
    "Gaussian",
    "HInfinityFilter",
    "IMMFilter",
    "KalmanFilter",
    "KalmanSmoother",
    "Mixture",
    "condition",
    "feasible_theta",
    "hedge",
    "merge",
    "mix",
    "predict",
    "reweigh",
    "smooth",
    "whiten",
]
