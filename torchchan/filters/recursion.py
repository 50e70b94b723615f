"""The PyTorch time loop: differentiable, and for any device."""

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchchan.filters import steps
from torchchan.filters.beliefs import FilterResult, Gaussian, Mixture
from torchchan.filters.cycle import predict_modes, update_modes
from torchchan.filters.problem import Problem


def is_transformed(value: Tensor) -> bool:
    """Whether ``value`` is wrapped as only PyTorch's own operators can follow.

    ``torch.func``, forward-mode derivatives and autograd's batched gradients all do that.
    """
    if torch.func.debug_unwrap(value, recurse=False) is not value:
        return True
    try:
        value.untyped_storage()
    except NotImplementedError:
        # The only public sign of a batched gradient.
        return True
    return forward_ad.unpack_dual(value).tangent is not None


def run(problem: Problem, smooth: bool) -> FilterResult:
    """Filter, and smooth if asked. The result always has a ``Mixture`` as its state."""
    batch, length = problem.batch, problem.y.shape[-2]
    (mean, covariance), log_probability = problem.start
    count, size = mean.shape[-2:]
    modes = Gaussian(mean.expand(*batch, count, size), covariance.expand(*batch, count, size, size))
    state = Mixture(modes, log_probability.expand(*batch, count))

    def each_step(value: Tensor, axis: int) -> tuple[Tensor, ...]:
        return value.unbind(axis) * (length if value.shape[axis] == 1 else 1)

    transitions = each_step(problem.transition, -4)
    process_noises = each_step(problem.process_noise, -4)
    ys, maps = problem.y.unbind(-2), each_step(problem.H, -4)
    noises = each_step(problem.noise, -3)
    filtered, means, variances, evidences, log_probabilities = [], [], [], [], []
    for step in range(length):
        predicted = predict_modes(state, transitions[step], process_noises[step], problem.switching)
        state, evidence = update_modes(predicted, ys[step], maps[step], noises[step], problem.bound)
        modes = state.modes
        log_probabilities.append(state.log_probability)
        evidences.append(evidence.reshape(batch))
        means.append(modes.mean)
        variances.append(modes.variance.clone())
        if smooth:
            filtered.append(modes)
    later = modes
    for step in reversed(range(len(filtered) - 1)):
        later = steps.smooth(filtered[step], later, transitions[step + 1], process_noises[step + 1])
        means[step], variances[step] = later.mean, later.variance

    def over_time(values: list[Tensor], like: Tensor, *shape: int) -> Tensor:
        return torch.stack(values, len(batch)) if values else like.new_empty(*batch, 0, *shape)

    mode_mean = over_time(means, mean, count, size)
    mode_variance = over_time(variances, log_probability, count, size).clamp_min(0)
    evidence = over_time(evidences, log_probability)
    if problem.switching is None:
        return FilterResult(mode_mean.squeeze(-2), mode_variance.squeeze(-2), evidence, state)
    history = over_time(log_probabilities, log_probability, count)
    # Only variances are returned, so each entry of the state merges as a scalar of its own.
    scalars = Gaussian(mode_mean.mT[..., None], mode_variance.mT[..., None, None].to(mean.dtype))
    merged = steps.merge(scalars, history.unsqueeze(-2))
    mean, variance = merged.mean.squeeze(-1), merged.variance.squeeze(-1)
    return FilterResult(mean, variance, evidence, state, history.exp(), mode_mean)
