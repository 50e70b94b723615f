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

__all__ = [  # noqa: RUF022 (the reference lists them in this order)
    "KalmanFilter",
    "KalmanSmoother",
    "HInfinityFilter",
    "IMMFilter",
    "FilterResult",
    "Gaussian",
    "Mixture",
    "DualKalmanFilter",
    "DualHInfinityFilter",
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
