"""Chooses between the fused CPU kernel and the PyTorch recursion."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchchan.filters import recursion
from torchchan.filters.beliefs import FilterResult
from torchchan.filters.problem import Problem


def _tensors(values: tuple) -> Iterator[Tensor]:
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, tuple):
            yield from _tensors(value)


def _fits_kernel(problem: Problem) -> bool:
    # torch.func and forward-mode differentiation wrap tensors in ways that only PyTorch can follow.
    transformed = (
        torch._C._are_functorch_transforms_active() or torch.autograd.forward_ad._current_level >= 0
    )
    adapts = problem.bound is not None and any(problem.bound.adapts)
    empty = 0 in (*problem.batch, problem.y.shape[-2])
    return problem.y.is_cpu and not (transformed or adapts or empty)


def run(problem: Problem, smooth: bool) -> FilterResult:
    """Solve a problem on the fastest back end that can."""
    result = None
    if _fits_kernel(problem):
        # Importing numba takes a while, and users of other devices never need it.
        from torchchan.filters.kernels import calls, operators

        if not (torch.is_grad_enabled() and any(t.requires_grad for t in _tensors(problem))):
            result = calls.run(problem, smooth)
        elif problem.switching is None and problem.bound is None and not smooth:
            result = operators.run(problem)
    # The kernel only notices an infeasible θ; the recursion finds the limit to report.
    return recursion.run(problem, smooth) if result is None else result
