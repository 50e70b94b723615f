"""The fused Kalman, H∞ and IMM filters and their adjoint as PyTorch custom operators.

Their ``inputs`` are the values of ``layout.inputs_of``. If a θ is among them, a mask ``[M]`` of the
modes whose θ may be lowered comes last.
"""

from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torchchan.filters import recursion
from torchchan.filters.beliefs import FilterResult, Gaussian, Mixture
from torchchan.filters.cycle import HInfinityTerms
from torchchan.filters.kernels import calls
from torchchan.filters.kernels.layout import inputs_of
from torchchan.filters.problem import Problem
from torchchan.filters.steps import hermitian


def _mixes(inputs: list[Tensor]) -> bool:
    return len(inputs) in (9, 12)


def _history_shape(inputs: list[Tensor], batch: list[int]) -> tuple[int, ...]:
    return calls.history_shape(inputs[0], batch, *inputs[5].shape[-2:])


def _problem(inputs: list[Tensor], batch: list[int]) -> Problem:
    y, H, noise, transition, process_noise, mean, covariance, *rest = inputs
    log_probability, switching, bound = noise.new_zeros(1), None, None
    if _mixes(inputs):
        log_probability, switching, *rest = rest
    if rest:
        output_map, theta, adapts = rest
        bound = HInfinityTerms(theta, output_map, tuple(adapts.tolist()))
    start = Mixture(Gaussian(mean, covariance), log_probability)
    return Problem(
        tuple(batch), y, H, noise, transition, process_noise, start, switching, bound, None
    )


def _outputs(result: FilterResult) -> list[Tensor]:
    modes, log_probability = cast(Mixture, result.state)
    outputs = [result.mean, result.variance, result.log_likelihood, *modes]
    if result.mode_probability is None or result.mode_mean is None:
        return outputs
    return [*outputs, log_probability, result.mode_probability, result.mode_mean]


@torch.library.custom_op("torchchan::kalman", mutates_args=(), device_types="cpu")
def kalman(inputs: list[Tensor], batch: list[int]) -> list[Tensor]:
    """The mean, variance, log-likelihood, and final mean and covariance.

    An IMM adds its final log-probabilities, and the modes' probabilities and means over time. Last
    comes the history, which is only for the adjoint.
    """
    # NumPy asks for huge pages, which spares a large history most of its page faults.
    history = np.empty(_history_shape(inputs, batch), inputs[2].numpy(force=True).dtype)
    result = calls.run(_problem(inputs, batch), False, history if len(history) else None)
    return [*_outputs(result), torch.from_numpy(history)]


@kalman.register_fake
def _kalman_shapes(inputs: list[Tensor], batch: list[int]) -> list[Tensor]:
    y, noise, length = inputs[0], inputs[2], inputs[0].shape[-2]
    count, size = inputs[5].shape[-2:]
    outputs = [
        y.new_empty(*batch, length, size),
        noise.new_empty(*batch, length, size),
        noise.new_empty(*batch, length),
        y.new_empty(*batch, count, size),
        y.new_empty(*batch, count, size, size),
    ]
    if _mixes(inputs):
        outputs += [
            noise.new_empty(*batch, count),
            noise.new_empty(*batch, length, count),
            y.new_empty(*batch, length, count, size),
        ]
    return [*outputs, noise.new_empty(_history_shape(inputs, batch))]


@torch.library.custom_op("torchchan::kalman_adjoint", mutates_args=(), device_types="cpu")
def kalman_adjoint(
    inputs: list[Tensor], batch: list[int], history: Tensor, given: list[Tensor], wanted: list[bool]
) -> list[Tensor]:
    """The gradients of the ``wanted`` inputs, from those ``given`` for ``kalman``'s outputs."""
    problem = _problem(inputs, batch)
    names = [name for name, keep in zip(inputs_of(problem), wanted, strict=False) if keep]
    found = calls.differentiate(problem, history, given, set(names))
    return [found[name].contiguous() for name in names]


@kalman_adjoint.register_fake
def _adjoint_shapes(
    inputs: list[Tensor], batch: list[int], history: Tensor, given: list[Tensor], wanted: list[bool]
) -> list[Tensor]:
    return [item.new_empty(item.shape) for item, keep in zip(inputs, wanted, strict=True) if keep]


def _remember(ctx: Any, inputs: tuple[list[Tensor], list[int]], output: list[Tensor]) -> None:
    ctx.save_for_backward(*inputs[0], output[-1])
    ctx.mark_non_differentiable(output[-1])
    # Zeros for every output that the loss ignores would cost as much as a small filter.
    ctx.set_materialize_grads(False)
    ctx.batch, ctx.kinds = inputs[1], [(value.shape, value.dtype) for value in output[:-1]]


def _backward(ctx: Any, seeds: list[Tensor | None]) -> tuple[list[Tensor | None], Any]:
    (*inputs, history), wanted = ctx.saved_tensors, list(ctx.needs_input_grad[0])
    given = [
        history.new_zeros((), dtype=dtype).expand(shape) if seed is None else seed
        for seed, (shape, dtype) in zip(seeds[:-1], ctx.kinds, strict=True)
    ]
    # Only the PyTorch recursion lets the gradient itself be differentiated or batched.
    if (again := torch.is_grad_enabled()) or any(map(recursion.is_transformed, given)):
        with torch.enable_grad():
            # Views keep the inputs apart, should one have been computed from another.
            inputs = [item.view_as(item) for item in inputs]
            outputs = _outputs(recursion.run(_problem(inputs, ctx.batch), smooth=False))
        pairs = [pair for pair in zip(outputs, given, strict=True) if pair[0].requires_grad]
        outputs, given = (list(side) for side in zip(*pairs, strict=True))
        sources = [item for item, keep in zip(inputs, wanted, strict=True) if keep]
        found = iter(torch.autograd.grad(outputs, sources, given, create_graph=again))
    else:
        given[4] = hermitian(given[4])
        found = iter(kalman_adjoint(inputs, ctx.batch, history, given, wanted))
    # PyTorch takes an empty batch shape for a list of tensors, and wants a list back.
    return [next(found) if keep else None for keep in wanted], None if ctx.batch else []


kalman.register_autograd(_backward, setup_context=_remember)


def run(problem: Problem) -> FilterResult:
    """``calls.run`` for a filter, with gradients."""
    inputs = inputs_of(problem)
    for name in ("process_noise", "covariance"):
        inputs[name] = hermitian(inputs[name])
    adapts = [] if problem.bound is None else [torch.tensor(problem.bound.adapts, device="cpu")]
    outputs = kalman([*inputs.values(), *adapts], list(problem.batch))
    log_probability, *per_mode = outputs[5:-1] or [problem.start.log_probability]
    state = Mixture(Gaussian(outputs[3], outputs[4]), log_probability)
    return FilterResult(outputs[0], outputs[1], outputs[2], state, *per_mode)
