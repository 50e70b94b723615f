"""Chooses between the fused CPU kernel and the PyTorch recursion."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchchan.filters import recursion
from torchchan.filters.beliefs import FilterResult
from torchchan.filters.cycle import HInfinityTerms
from torchchan.filters.problem import Problem
from torchchan.filters.steps import NEAR_LIMIT


def _tensors(values: tuple) -> Iterator[Tensor]:
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, tuple):
            yield from _tensors(value)


def _is_transformed(value: Tensor) -> bool:
    """``torch.func`` and forward-mode derivatives wrap tensors as only PyTorch can follow."""
    wrapped = torch.func.debug_unwrap(value, recurse=False) is not value
    return wrapped or forward_ad.unpack_dual(value).tangent is not None


def _fits_kernel(problem: Problem, smooth: bool) -> bool:
    transformed = any(map(_is_transformed, _tensors(problem)))
    # Only the variances show whether a θ should have yielded, and these two do not return them.
    hidden = _adapts(problem) and (smooth or problem.switching is not None)
    empty = 0 in (*problem.batch, problem.y.shape[-2])
    return problem.y.is_cpu and not (transformed or hidden or empty)


def _adapts(problem: Problem) -> bool:
    return problem.bound is not None and any(problem.bound.adapts)


def _theta_held(bound: HInfinityTerms, variance: Tensor) -> bool:
    """Whether H∞ variances ``[..., T, n]`` prove that θ was never near its limit."""
    # At least the trace of L P Lᴴ, and so its largest eigenvalue, whatever P's correlations are.
    most = (variance.sqrt() @ bound.output_map.squeeze(-3).abs().mT).square().sum(-1)
    return bool((bound.theta * most < NEAR_LIMIT / (1 - NEAR_LIMIT)).all())


def run(problem: Problem, smooth: bool) -> FilterResult:
    """Solve a problem on the fastest back end that can."""
    result = None
    if _fits_kernel(problem, smooth):
        # Importing numba takes a while, and users of other devices never need it.
        from torchchan.filters.kernels import calls, operators

        if not (torch.is_grad_enabled() and any(t.requires_grad for t in _tensors(problem))):
            result = calls.run(problem, smooth)
            if result is not None and problem.bound is not None and _adapts(problem):
                result = result if _theta_held(problem.bound, result.variance) else None
        elif problem.switching is None and problem.bound is None and not smooth:
            result = operators.run(problem)
    # The kernel only notices an infeasible θ; the recursion lowers it or finds the limit to report.
    return recursion.run(problem, smooth) if result is None else result
