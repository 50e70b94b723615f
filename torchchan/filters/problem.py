"""A filtering call in the one form that both back ends take."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchchan import checks
from torchchan.devices import moved, widest
from torchchan.filters.beliefs import Gaussian, Mixture
from torchchan.filters.cycle import HInfinityTerms
from torchchan.filters.steps import stationary_covariance, whiten

PerMode = Tensor | Sequence[Tensor]
"""One tensor for all modes, or a list with one for each."""


class ModeModel(NamedTuple):
    """One filter's values, as its constructor takes them. A Kalman filter has no θ."""

    transition: Tensor
    process_noise: Tensor
    noise_scale: Tensor
    theta: Tensor | None = None
    output_map: Tensor | None = None
    adapts_theta: bool = False


class Problem(NamedTuple):
    """A bank of ``M`` modes and its data, checked and in one precision.

    A single filter is a bank of one with no ``switching``. Leading axes broadcast to ``batch``,
    and a ``T`` or ``M`` axis may have length 1, except in ``y`` and ``start``.
    """

    batch: tuple[int, ...]
    y: Tensor  # [..., T, m]
    H: Tensor  # [..., T, M, m, n]
    noise: Tensor  # [..., T, M, m]
    transition: Tensor  # [..., T, M, n, n]
    process_noise: Tensor  # [..., T, M, n, n]
    start: Mixture
    switching: Tensor | None  # [..., M, M]
    bound: HInfinityTerms | None
    whitening: Tensor | None  # [..., T], to add to the log-likelihood


def pose(
    models: Sequence[ModeModel],
    switching: Tensor | None,
    y: Tensor,
    H: PerMode,
    noise_variance: Tensor | float | None,
    state: Gaussian | Mixture | None,
    noise_covariance: Tensor | None,
    transition: PerMode | None,
    process_noise: PerMode | None,
) -> Problem:
    """Check a call's arguments, which ``KalmanFilter.forward`` describes, and join them."""
    if checks.tensor("y", y).ndim < 2 or y.shape[-1] == 0:
        raise ValueError(f"y must be [..., T, m] with m at least 1, got shape {tuple(y.shape)}")
    dtype = torch.promote_types(y.dtype, torch.complex64)
    y = y.to(dtype)
    steps, entries = y.shape[-2:]
    size = models[0].transition.shape[-1]

    def per_mode(name: str, value: PerMode) -> list[Tensor]:
        count = None if switching is None else len(models)
        return [item.to(dtype) for item in listed(name, value, count)]

    def dynamics(name: str, given: PerMode | None) -> Tensor:
        if given is None:
            own = [getattr(model, name).to(y.device, dtype) for model in models]
            return stack_modes(name, own, -3).unsqueeze(-4)
        check = checks.square if name == "transition" else checks.covariance
        items = [check(name, checks.numbers(name, item), size) for item in per_mode(name, given)]
        items = [checks.with_axes(name, item, T=steps, rows=size, n=size) for item in items]
        return stack_modes(name, items, -3)

    maps = [checks.with_axes("H", item, T=steps, m=entries, n=size) for item in per_mode("H", H)]
    H = stack_modes("H", [item.expand(*item.shape[:-2], entries, size) for item in maps], -3)
    whitening = None
    if (noise_variance is None) == (noise_covariance is None):
        raise TypeError("give exactly one of noise_variance and noise_covariance")
    if noise_covariance is not None:
        y, H, whitening = _whitened(y, H, noise_covariance)
        noise_variance = 1.0
    noise = checks.non_negative("noise_variance", noise_variance).to(y.device, y.real.dtype)
    noise = checks.with_axes("noise_variance", noise, T=steps, m=entries)
    scale = stack_modes("noise_scale", [model.noise_scale.to(noise) for model in models], -1)
    F, Q = dynamics("transition", transition), dynamics("process_noise", process_noise)
    start = _start(state, models, switching is not None, y)
    bound = hinfinity_terms(models, y)
    batch = checks.common_batch(
        y=y.shape[:-2],
        H=H.shape[:-4],
        noise_variance=noise.shape[:-2],
        noise_scale=scale.shape[:-1],
        transition=F.shape[:-4],
        process_noise=Q.shape[:-4],
        state_mean=start.modes.mean.shape[:-2],
        state_covariance=start.modes.covariance.shape[:-3],
        state_probability=start.log_probability.shape[:-1],
        switching=() if switching is None else switching.shape[:-2],
        theta=() if bound is None else bound.theta.shape[:-1],
        output_map=() if bound is None else bound.output_map.shape[:-3],
    )
    switching = None if switching is None else switching.to(noise)
    noise = noise.unsqueeze(-2) * scale[..., None, :, None]
    return Problem(batch, y, H, noise, F, Q, start, switching, bound, whitening)


def listed(name: str, value: PerMode, modes: int | None) -> list[Tensor]:
    """One tensor for all, or one for each of the ``modes`` of an IMM."""
    if modes is None or not isinstance(value, list | tuple):
        return [checks.tensor(name, value)]
    if len(value) != modes:
        raise ValueError(f"{name} lists {len(value)} tensors for {modes} modes")
    return [checks.tensor(name, item) for item in value]


def stack_modes(name: str, items: Sequence[Tensor], axis: int) -> Tensor:
    """Broadcast the modes' ``items`` together, and stack them on a new ``axis``."""
    if len(items) == 1:
        return items[0].unsqueeze(axis)
    shape = checks.common_batch(**{f"{name}[{i}]": item.shape for i, item in enumerate(items)})
    return torch.stack([item.expand(shape) for item in items], axis)


def _whitened(y: Tensor, H: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    name, (steps, entries) = "noise_covariance", y.shape[-2:]
    covariance = checks.covariance(name, checks.numbers(name, covariance), entries)
    covariance = checks.with_axes(name, covariance, T=steps, rows=entries, m=entries)
    covariance = moved(covariance, y.device)
    checks.common_batch(y=y.shape[:-2], H=H.shape[:-4], noise_covariance=covariance.shape[:-3])
    try:
        y, H, offset = whiten(y.unsqueeze(-2), H, covariance.unsqueeze(-3))
    except torch.linalg.LinAlgError:
        raise ValueError("noise_covariance must be positive definite") from None
    return y.squeeze(-2), H, offset.squeeze(-1)


def hinfinity_terms(models: Sequence[ModeModel], y: Tensor) -> HInfinityTerms | None:
    """The modes' θ and L in the precision of ``y``; None if all are Kalman filters."""
    if all(model.theta is None for model in models):
        return None
    identity = torch.eye(models[0].transition.shape[-1], device=y.device)
    maps = [(identity if m.output_map is None else m.output_map).to(y) for m in models]
    outputs = max(item.shape[-2] for item in maps)
    maps = [torch.nn.functional.pad(item, (0, 0, 0, outputs - item.shape[-2])) for item in maps]
    thetas = [(y.real.new_zeros(()) if m.theta is None else m.theta).to(y.real) for m in models]
    adapts = tuple(model.adapts_theta for model in models)
    return HInfinityTerms(
        stack_modes("theta", thetas, -1), stack_modes("output_map", maps, -3), adapts
    )


def _start(
    state: Gaussian | Mixture | None, models: Sequence[ModeModel], is_bank: bool, y: Tensor
) -> Mixture:
    count, size = len(models), models[0].transition.shape[-1]
    if state is not None:
        start = as_mixture(state, count, size, is_bank, y)
        # A full test of definiteness would cost more than a streamed step.
        variance = start.modes.variance.detach()
        if checks.found(variance < 0) and (variance < -1e-4 * variance.amax(-1, True)).any():
            raise ValueError("state.covariance has a negative variance")
        return start
    priors = [default_covariance(model.transition, model.process_noise).to(y) for model in models]
    modes = Gaussian(y.new_zeros(count, size), stack_modes("transition", priors, -3))
    return Mixture(modes, y.real.new_zeros(count).log_softmax(-1))


def as_mixture(
    state: Gaussian | Mixture, count: int, size: int, is_bank: bool, y: Tensor
) -> Mixture:
    """Check a state's shapes, and give it ``count`` modes and the precision of ``y``."""
    if is_bank and isinstance(state, Mixture):
        mean, covariance = _checked(state.modes, size, y)
        log_probability = checks.tensor("state.log_probability", state.log_probability).to(y.real)
        counts = mean.shape[-2:-1], covariance.shape[-3:-2], log_probability.shape[-1:]
        if any(found != (count,) for found in counts):
            raise ValueError(f"state must hold {count} modes, got means {tuple(mean.shape)}")
        return Mixture(Gaussian(mean, covariance), log_probability)
    mean, covariance = _checked(state, size, y)
    mean = mean.unsqueeze(-2).expand(*mean.shape[:-1], count, size)
    covariance = covariance.unsqueeze(-3).expand(*covariance.shape[:-2], count, size, size)
    return Mixture(Gaussian(mean, covariance), y.real.new_zeros(count).log_softmax(-1))


def _checked(state: Gaussian | Mixture, size: int, y: Tensor) -> Gaussian:
    if not isinstance(state, Gaussian):
        raise TypeError(f"state must be a Gaussian, got {type(state).__name__}")
    mean = checks.tensor("state.mean", state.mean).to(y)
    covariance = checks.tensor("state.covariance", state.covariance).to(y)
    if mean.shape[-1:] != (size,):
        raise ValueError(f"state.mean must be [..., {size}], got shape {tuple(mean.shape)}")
    return Gaussian(mean, checks.square("state.covariance", covariance, size))


def default_covariance(transition: Tensor, process_noise: Tensor) -> Tensor:
    """The stationary covariance ``[..., n, n]``, or the identity where there is none but 0."""
    wide = widest(transition.device)
    F, Q = transition.to(wide), process_noise.to(wide)
    margin = 1e-7 if wide == torch.complex128 else 1e-6
    # Not every device has this solver.
    radius = torch.linalg.eigvals(F.detach() if F.is_meta else F.detach().cpu()).abs().amax(-1)
    settles = (radius < 1 - margin)[..., None, None].to(F.device)
    total = stationary_covariance(torch.where(settles, F, 0), Q)
    usable = settles & (total != 0).any((-2, -1), keepdim=True)
    return torch.where(usable, total, torch.eye(total.shape[-1], device=total.device))
