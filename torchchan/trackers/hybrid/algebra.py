"""Small tensor operations whose shapes never depend on values."""

import torch
from torch import Tensor


def power(value: Tensor) -> Tensor:
    """|x|² of a complex tensor."""
    return value.real.square() + value.imag.square()


def pack(hermitian: Tensor) -> Tensor:
    """Re + Im, which holds all of a Hermitian ``[..., n, n]``; tr(XY) becomes a dot product."""
    return hermitian.real + hermitian.imag


def unpack(packed: Tensor) -> Tensor:
    """The inverse of ``pack``."""
    return torch.complex(packed + packed.mT, packed - packed.mT) / 2


def eigenmodes(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The rising eigenvalues ``[..., n]`` and the eigenvectors of a semidefinite ``[..., n, n]``.

    The gradient is that of first-order perturbation theory, less the pairs of eigenvalues that
    rounding cannot tell apart. PyTorch's own is infinite for those.
    """
    fixed = matrix.detach()
    # One batch item that has gone NaN must not make the solver raise for all. AOTAutograd
    # cannot trace a complex nan_to_num.
    finite = torch.where((fixed.real + fixed.imag).isfinite(), fixed, 0)
    # LAPACK can fail on a matrix of exactly low rank, so rounding is added to its diagonal.
    diagonal = finite.diagonal(dim1=-2, dim2=-1).real
    eps, size = torch.finfo(diagonal.dtype).eps, matrix.shape[-1]
    grades = torch.linspace(1, 3, size, dtype=diagonal.dtype, device=matrix.device)
    jitter = (eps * diagonal.amax(-1, keepdim=True) + 1e-18) * grades
    values, vectors = torch.linalg.eigh(finite + jitter.diag_embed())
    if torch.is_grad_enabled():
        change = vectors.mH @ (matrix - fixed) @ vectors
        gap = values.unsqueeze(-2) - values.unsqueeze(-1)
        blur = 8 * eps * values[..., -1:, None] + 1e-15
        vectors = vectors + vectors @ (change * (gap / (gap.square() + blur.square())))
        values = values + change.diagonal(dim1=-2, dim2=-1).real
    return values.clamp_min(0), vectors


def latest(present: Tensor) -> Tensor:
    """The index of the last True at or before each place of ``[..., n]``; −1 if there is none."""
    places = torch.arange(present.shape[-1], device=present.device)
    return torch.where(present, places, -1).cummax(-1).values


def earliest(present: Tensor) -> Tensor:
    """The index of the first True at or after each place of ``[..., n]``; n if there is none."""
    return present.shape[-1] - 1 - latest(present.flip(-1)).flip(-1)


def previous(present: Tensor) -> Tensor:
    """As ``latest``, but strictly before each place."""
    return torch.nn.functional.pad(latest(present)[..., :-1], (1, 0), value=-1)


def pick(values: Tensor, index: Tensor, axis: int = -1) -> Tensor:
    """``values`` at ``index`` along ``axis``, clamped to its ends; the other axes broadcast."""
    shape = list(values.shape)
    shape[axis] = index.shape[axis]
    return values.gather(axis, index.clamp(0, values.shape[axis] - 1).expand(shape))


def typical_gap(present: Tensor, places: Tensor, default: float) -> Tensor:
    """The harmonic mean of the steps between those ``places`` ``[..., n]`` that are ``present``."""
    before = previous(present)
    counted = present & (before >= 0)
    steps = (places - pick(places.expand(present.shape), before)).clamp_min(1)
    return (counted.sum(-1).to(steps) + 0.01) / ((counted / steps).sum(-1) + 0.01 / default)
