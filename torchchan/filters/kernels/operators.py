"""The fused Kalman filter and its adjoint as PyTorch custom operators.

Their ``inputs`` are a one-mode ``Problem``'s y, H, noise, F, Q, starting mean and covariance.
"""

from typing import Any, cast

import torch
from torch import Tensor

from torchchan.filters import recursion
from torchchan.filters.beliefs import FilterResult, Gaussian, Mixture
from torchchan.filters.kernels import calls
from torchchan.filters.problem import Problem
from torchchan.filters.steps import hermitian


def _problem(inputs: list[Tensor], batch: list[int]) -> Problem:
    y, H, noise, transition, process_noise, mean, covariance = inputs
    start = Mixture(Gaussian(mean, covariance), noise.new_zeros(1))
    return Problem(tuple(batch), y, H, noise, transition, process_noise, start, None, None, None)


def _outputs(result: FilterResult | None) -> list[Tensor]:
    result = cast(FilterResult, result)
    return [result.mean, result.variance, result.log_likelihood, *cast(Mixture, result.state).modes]


@torch.library.custom_op("torchchan::kalman", mutates_args=(), device_types="cpu")
def kalman(inputs: list[Tensor], batch: list[int]) -> list[Tensor]:
    """The mean, variance, log-likelihood, and final mean and covariance."""
    return _outputs(calls.run(_problem(inputs, batch), smooth=False))


@kalman.register_fake
def _kalman_shapes(inputs: list[Tensor], batch: list[int]) -> list[Tensor]:
    y, noise, length, size = inputs[0], inputs[2], inputs[0].shape[-2], inputs[5].shape[-1]
    return [
        y.new_empty(*batch, length, size),
        noise.new_empty(*batch, length, size),
        noise.new_empty(*batch, length),
        y.new_empty(*batch, 1, size),
        y.new_empty(*batch, 1, size, size),
    ]


@torch.library.custom_op("torchchan::kalman_adjoint", mutates_args=(), device_types="cpu")
def kalman_adjoint(
    inputs: list[Tensor], batch: list[int], given: list[Tensor], wanted: list[bool]
) -> list[Tensor]:
    """The gradients of the ``wanted`` inputs, from those ``given`` for ``kalman``'s outputs."""
    return calls.differentiate(_problem(inputs, batch), given, wanted)


@kalman_adjoint.register_fake
def _adjoint_shapes(
    inputs: list[Tensor], batch: list[int], given: list[Tensor], wanted: list[bool]
) -> list[Tensor]:
    return [item.new_empty(item.shape) for item, keep in zip(inputs, wanted, strict=True) if keep]


def _remember(ctx: Any, inputs: tuple[list[Tensor], list[int]], output: list[Tensor]) -> None:
    ctx.save_for_backward(*inputs[0])
    ctx.batch = inputs[1]


def _backward(ctx: Any, given: list[Tensor]) -> tuple[list[Tensor | None], Any]:
    inputs, wanted = list(ctx.saved_tensors), list(ctx.needs_input_grad[0])
    if torch.is_grad_enabled():
        # The gradient is itself to be differentiated, which only the PyTorch recursion allows.
        # Views keep the inputs apart, should one have been computed from another.
        inputs = [item.view_as(item) for item in inputs]
        outputs = _outputs(recursion.run(_problem(inputs, ctx.batch), smooth=False))
        pairs = [pair for pair in zip(outputs, given, strict=True) if pair[0].requires_grad]
        outputs, given = (list(side) for side in zip(*pairs, strict=True))
        sources = [item for item, keep in zip(inputs, wanted, strict=True) if keep]
        found = iter(torch.autograd.grad(outputs, sources, given, create_graph=True))
    else:
        found = iter(kalman_adjoint(inputs, ctx.batch, [*given[:4], hermitian(given[4])], wanted))
    # PyTorch takes an empty batch shape for a list of tensors, and wants a list back.
    return [next(found) if keep else None for keep in wanted], None if ctx.batch else []


kalman.register_autograd(_backward, setup_context=_remember)


def run(problem: Problem) -> FilterResult:
    """``calls.run`` for a single Kalman filter, with gradients."""
    (mean, covariance), log_probability = problem.start
    model = [problem.transition, hermitian(problem.process_noise), mean, hermitian(covariance)]
    outputs = kalman([problem.y, problem.H, problem.noise, *model], list(problem.batch))
    state = Mixture(Gaussian(outputs[3], outputs[4]), log_probability)
    return FilterResult(outputs[0], outputs[1], outputs[2], state)
