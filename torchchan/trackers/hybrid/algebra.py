"""Small tensor operations whose shapes never depend on values."""

import torch
from torch import Tensor


def power(value: Tensor) -> Tensor:
    """|x|² of a complex tensor."""
    # Squaring both parts in one pass is faster than reading each with a stride.
    squares = torch.view_as_real(value.resolve_conj()).square()
    return squares[..., 0] + squares[..., 1]


def root(weight: Tensor) -> Tensor:
    """The square root of weights, many of which are 0, where ``sqrt`` is slow and has no slope."""
    return weight * (weight + 1e-22).rsqrt()


def pack(hermitian: Tensor) -> Tensor:
    """Re + Im, which holds all of a Hermitian ``[..., n, n]``; tr(XY) becomes a dot product."""
    return hermitian.real + hermitian.imag


def packed_product(left: Tensor, right: Tensor) -> Tensor:
    """The packed Σ l rᴴ ``[items, D, D]`` over the rows of two ``[items, A, S, D]``."""
    first = torch.cat([left.real + left.imag, left.imag - left.real], 1).flatten(1, 2)
    return first.mT @ torch.cat([right.real, right.imag], 1).flatten(1, 2)


def unpack(packed: Tensor) -> Tensor:
    """The inverse of ``pack``."""
    half = packed / 2
    mirror = half.mT.contiguous()
    return torch.complex(half + mirror, half - mirror)


def inverse(definite: Tensor) -> Tensor:
    """Of a positive definite ``[..., n, n]``. Unlike ``cholesky_inverse``, it never raises."""
    identity = torch.eye(definite.shape[-1], dtype=definite.dtype, device=definite.device)
    factor = torch.linalg.cholesky_ex(definite, upper=True).L
    whitening = torch.linalg.solve_triangular(factor, identity, upper=True)
    return whitening @ whitening.mH


def floats(value: Tensor) -> Tensor:
    """The parts of a complex ``[..., n]`` side by side, ``[..., 2n]``."""
    return torch.view_as_real(value.resolve_conj()).flatten(-2)


def real_product(real: Tensor, value: Tensor) -> Tensor:
    """``real @ value`` for a complex ``value`` ``[..., n, m]``, in half the products of a cast."""
    return torch.view_as_complex((real @ floats(value)).unflatten(-1, (-1, 2)))


class OuterProducts:
    """Sums over the outer products vvᵀ of the real rows of ``vectors`` ``[n, D]``."""

    def __init__(self, vectors: Tensor) -> None:
        self.vectors = vectors
        self._table: Tensor | None = None

    def _tabled(self, items: int) -> Tensor | None:
        # One table of all the products pays once it is about as large as the items' own would be.
        if self._table is None and 2 * items >= self.vectors.shape[1]:
            self._table = (self.vectors.unsqueeze(-1) * self.vectors.unsqueeze(-2)).flatten(1)
        return self._table

    def weighted(self, weights: Tensor) -> Tensor:
        """Σ w vvᵀ ``[items, D, D]`` for ``weights`` ``[items, n]``."""
        if (table := self._tabled(len(weights))) is None:
            return (weights.unsqueeze(-2) * self.vectors.T) @ self.vectors
        return (weights @ table).unflatten(1, (self.vectors.shape[1], -1))

    def quadratic(self, matrix: Tensor) -> Tensor:
        """vᵀ Q v ``[items, n]`` for a Q ``[items, D, D]``."""
        if (table := self._tabled(len(matrix))) is None:
            return (matrix @ self.vectors.T * self.vectors.T).sum(-2)
        return matrix.flatten(1) @ table.T


def eigenmodes(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The rising eigenvalues ``[..., n]`` and the eigenvectors of a semidefinite ``[..., n, n]``.

    The gradient is that of first-order perturbation theory, less the pairs of eigenvalues that
    rounding cannot tell apart. PyTorch's own is infinite for those.
    """
    fixed = matrix.detach()
    # One batch item that has gone NaN must not make the solver raise for all. AOTAutograd
    # cannot trace a complex nan_to_num.
    finite = torch.view_as_complex(torch.view_as_real(fixed.resolve_conj()).nan_to_num(0, 0, 0))
    # LAPACK can fail on a matrix of exactly low rank, so rounding is added to its diagonal.
    diagonal = finite.diagonal(dim1=-2, dim2=-1).real
    eps, size = torch.finfo(diagonal.dtype).eps, matrix.shape[-1]
    grades = torch.linspace(1, 3, size, dtype=diagonal.dtype, device=matrix.device)
    jitter = (eps * diagonal.amax(-1, keepdim=True) + 1e-18) * grades
    values, vectors = torch.linalg.eigh(finite + jitter.to(finite).diag_embed(), "U")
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
