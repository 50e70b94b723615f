"""A model's values as modules: fixed, or trainable and valid by construction.

Calling one returns the value. Complex values are held as real pairs, because casting a module
would otherwise drop their imaginary parts or skip them.
"""

from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor, nn

from torchchan.devices import has_double, narrowed, widest
from torchchan.filters.steps import hermitian


def _pairs(value: Tensor) -> Tensor:
    value = value.detach().to(torch.promote_types(value.dtype, torch.complex64))
    return torch.view_as_real(value.resolve_conj()).clone()


def _real(stored: Tensor) -> Tensor:
    if stored.dtype in (torch.float16, torch.bfloat16):
        raise TypeError(
            f"the filter was cast to {stored.dtype}, which is too coarse for a covariance "
            "recursion; keep it in float32 or float64"
        )
    return stored.real


def _complex(pairs: Tensor) -> Tensor:
    return torch.view_as_complex(_real(pairs).contiguous())


class _ModelValue(nn.Module):
    """Python's numbers are kept in double precision, but not where a device would refuse it."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        if not has_double(fn(torch.empty(0, dtype=torch.float32, device="cpu")).device):
            super()._apply(narrowed, recurse)
        return super()._apply(fn, recurse)


class Fixed(_ModelValue):
    """A constant. One that requires a gradient stays tied to the caller's tensor."""

    value: Tensor

    def __init__(self, value: Tensor, *, real: bool = False) -> None:
        super().__init__()
        self.paired = value.is_complex() or not (real or value.requires_grad)
        if value.requires_grad:
            stored = torch.view_as_real(value.resolve_conj()) if self.paired else value[...]
        else:
            stored = _pairs(value) if self.paired else value.clone()
        self.register_buffer("value", stored)

    def forward(self) -> Tensor:
        return _complex(self.value) if self.paired else _real(self.value)


class Stable(_ModelValue):
    """A square matrix with no eigenvalue outside the unit circle."""

    def __init__(self, start: Tensor) -> None:
        super().__init__()
        self.free = nn.Parameter(_pairs(start))
        radius = _log_radius(_complex(self.free.detach())).exp()
        if (radius > 1 + 1e-4).any():
            raise ValueError(
                "a trainable transition must start stable, but its spectral radius is "
                f"{radius.max().item():.6g}"
            )

    def forward(self) -> Tensor:
        free = _complex(self.free)
        # Reflecting in the circle, unlike projecting on it, leaves a gradient that leads back in.
        shrink = torch.exp(-2 * _log_radius(free).clamp_min(0))
        return (free * shrink[..., None, None]).to(free.dtype)


def _log_radius(matrix: Tensor) -> Tensor:
    """Gelfand's bound log ‖Fᵏ‖ / k at k = 2³⁶; eigenvalues have no gradient where they repeat."""
    power = matrix.to(widest(matrix.device))
    bound = power.real.new_zeros(power.shape[:-2])
    least = max(1e-100, torch.finfo(power.dtype).tiny)
    for squarings in range(37):
        norm = torch.view_as_real(power).square().sum((-3, -2, -1)).clamp_min(least).sqrt()
        bound = bound + norm.log() / 2**squarings
        power = power / norm[..., None, None]
        power = power @ power
    return bound


class Semidefinite(_ModelValue):
    """A covariance A Q Aᴴ of the rank of its start Q, learned relative to Q's own scales."""

    start: Tensor

    def __init__(self, start: Tensor) -> None:
        super().__init__()
        self.register_buffer("start", _pairs(start))
        self.free = nn.Parameter(torch.zeros_like(self.start))

    def forward(self) -> Tensor:
        start = _complex(self.start)
        scale = start.diagonal(dim1=-2, dim2=-1).real.clamp_min(0).sqrt()
        ratio = scale.unsqueeze(-1) / torch.where(scale > 0, scale, 1).unsqueeze(-2)
        factor = torch.linalg.matrix_exp(_complex(self.free)) * ratio
        return hermitian(factor @ start @ factor.mH)


class Positive(_ModelValue):
    """Real values learned on a log scale, so that zeros stay zero."""

    start: Tensor

    def __init__(self, start: Tensor) -> None:
        super().__init__()
        self.register_buffer("start", start.detach().clone())
        self.free = nn.Parameter(torch.zeros_like(self.start))

    def forward(self) -> Tensor:
        return _real(self.start) * _real(self.free).exp()


class Stochastic(Positive):
    """A matrix whose rows are probabilities."""

    def forward(self) -> Tensor:
        return (_real(self.start).log() + _real(self.free)).softmax(-1)
