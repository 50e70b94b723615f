"""One Kalman filter over all of an antenna's gains, in one mode.

The bank keeps each gain's covariance apart. That forgets which combinations of the gains the
pilots have missed, which matters when they keep missing the same ones. State ``rank * d + i`` is
the d-th difference of gain i.
"""

import numpy as np

from torchchan.kernels.compiling import array_function, lane_function, vectorised
from torchchan.kernels.vectors import phasor, scaled, substitute
from torchchan.models.bank import ORDER


@vectorised
def _advance(rows: np.ndarray, feedback: np.ndarray, turn: np.ndarray) -> None:
    """Multiply ``rows`` ``[6 rank, width]`` by the transition, as ``differences.predict`` does."""
    rank, width = len(feedback), np.uintp(rows.shape[1])
    for i in range(rank):
        for k in range(width):
            difference = 0j
            for d in range(ORDER):
                difference += scaled(rows[rank * d + i, k], feedback[i, d])
            rows[rank * (ORDER - 1) + i, k] = difference * turn[i]
            for d in range(ORDER - 2, -1, -1):
                difference += rows[rank * d + i, k]
                rows[rank * d + i, k] = difference * turn[i]


@array_function
def predict_joint(
    mean: np.ndarray, covariance: np.ndarray, dynamics: np.ndarray, shift: np.ndarray
) -> None:
    """Advance one symbol. ``dynamics`` ``[rank, 7]`` is as ``differences.predict`` takes it."""
    rank, turn = len(dynamics), np.empty(len(dynamics), np.complex128)
    for i in range(rank):
        turn[i] = phasor(shift[i])
    _advance(mean.reshape(-1, 1), dynamics, turn)
    _advance(covariance, dynamics, turn)
    for i in range(len(mean)):
        for j in range(i + 1):
            lower, upper = covariance[i, j], covariance[j, i]
            covariance[i, j], covariance[j, i] = upper.conjugate(), lower.conjugate()
    _advance(covariance, dynamics, turn)
    for i in range(len(mean)):
        for j in range(i % rank, len(mean), rank):
            covariance[i, j] += dynamics[i % rank, ORDER]
        covariance[i, i] = covariance[i, i].real * (1 + 1e-13)


@lane_function
def inflate_joint(covariance: np.ndarray, stationary: np.ndarray, inflation: float) -> None:
    """Add a share of each gain's ``stationary`` covariance ``[rank, 6, 6]``."""
    rank = len(stationary)
    for i in range(rank):
        for d in range(ORDER):
            for e in range(ORDER):
                covariance[rank * d + i, rank * e + i] += inflation * stationary[i, d, e]


@array_function
def update_joint(
    mean: np.ndarray,
    covariance: np.ndarray,
    root: np.ndarray,
    factor: np.ndarray,
    white: np.ndarray,
) -> None:
    """Condition on solved pilots; the last three are the fields of ``Equations``.

    The covariance loses all that the gains' values explain, and gets back their posterior's part.
    """
    rank, size = len(root), len(mean)
    rows = np.empty((2 * rank, size), np.complex128)
    for i in range(rank):
        for k in range(size):
            rows[i, k] = covariance[i, k]
    substitute(root, rows, rank, size)
    for i in range(rank):
        for k in range(size):
            rows[rank + i, k] = rows[i, k]
    substitute(factor, rows[rank:], rank, size)
    adjoint = np.empty((size, 2 * rank), np.complex128)
    for k in range(size):
        for i in range(rank):
            adjoint[k, i] = -rows[i, k].conjugate()
            adjoint[k, rank + i] = rows[rank + i, k].conjugate()
            mean[k] += adjoint[k, rank + i] * white[i]
    change = adjoint @ rows
    for i in range(size):
        loading = 1e-14 * covariance[i, i].real
        for j in range(i + 1):
            covariance[i, j] += change[i, j]
            covariance[j, i] = covariance[i, j].conjugate()
        covariance[i, i] = covariance[i, i].real + loading
