"""Chooses between the fused CPU kernel and the PyTorch recursion."""

from collections.abc import Iterator
from contextlib import suppress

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
    transformed = any(map(recursion.is_transformed, _tensors(problem)))
    empty = 0 in (*problem.batch, problem.y.shape[-2])
    return problem.y.is_cpu and not (transformed or empty)


def run(problem: Problem, smooth: bool) -> FilterResult:
    """Solve a problem on the fastest back end that can."""
    if _fits_kernel(problem):
        # Importing numba takes a while, and users of other devices never need it.
        from torchchan.filters.kernels import calls, operators

        with suppress(calls.InfeasibleThetaError):
            if not (torch.is_grad_enabled() and any(t.requires_grad for t in _tensors(problem))):
                return calls.run(problem, smooth)
            if not smooth:
                return operators.run(problem)
    return recursion.run(problem, smooth)
