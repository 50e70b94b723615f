"""Dense complex algebra on one small problem, for kernels that have no batch to fill the lanes.

Vectors and matrices are NumPy arrays, of which the first ``size`` entries count.
"""

import math

import numpy as np

from torchchan.kernels.compiling import inlined, vectorised


@inlined
def squared(value: complex) -> float:
    """|value|²."""
    return value.real * value.real + value.imag * value.imag


@inlined
def scaled(value: complex, factor: float) -> complex:
    """A product that numba would otherwise take as one of two complex numbers."""
    return complex(value.real * factor, value.imag * factor)


@inlined
def phasor(angle: float) -> complex:
    """exp(j angle)."""
    return complex(math.cos(angle), math.sin(angle))


@vectorised
def inner(left: np.ndarray, right: np.ndarray, size: int) -> complex:
    """Σ conj(left) · right."""
    real = imaginary = 0.0
    for k in range(np.uintp(size)):
        a, b = left[k], right[k]
        real += a.real * b.real + a.imag * b.imag
        imaginary += a.real * b.imag - a.imag * b.real
    return complex(real, imaginary)


@vectorised
def accumulate(total: np.ndarray, factor: complex, vector: np.ndarray, size: int) -> None:
    """total += factor · vector."""
    for k in range(np.uintp(size)):
        total[k] += factor * vector[k]


@vectorised
def cholesky(matrix: np.ndarray, size: int) -> float:
    """Put the Cholesky factor in place of the lower triangle, and return the log-determinant.

    A pivot that rounding has all but cancelled is raised, so the factor is always invertible.
    """
    log_determinant = 0.0
    for i in range(size):
        for j in range(i):
            entry = matrix[i, j] - inner(matrix[j], matrix[i], j)
            matrix[i, j] = scaled(entry, 1 / matrix[j, j].real)
        whole = matrix[i, i].real
        pivot = max(whole - inner(matrix[i], matrix[i], i).real, 1e-14 * abs(whole), 1e-300)
        matrix[i, i] = math.sqrt(pivot)
        log_determinant += math.log(pivot)
        for j in range(i + 1, size):
            matrix[i, j] = 0
    return log_determinant


@vectorised
def substitute(factor: np.ndarray, rows: np.ndarray, size: int, width: int) -> None:
    """Replace ``rows`` ``[size, width]`` with factor⁻¹ rows, for a lower triangular factor."""
    for i in range(size):
        for j in range(i):
            accumulate(rows[i], -factor[i, j], rows[j], width)
        inverse = 1 / factor[i, i].real
        for k in range(width):
            rows[i, k] = scaled(rows[i, k], inverse)
