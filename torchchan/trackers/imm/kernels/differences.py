"""The filter steps for a state that is a value and its differences, with a gain in each lane.

A mean is a complex block ``[6]``. A covariance is a real block ``[6, 6]``, of which only the upper
triangle counts. The structure makes these steps a fifth of the work of the general ones.
"""

import numpy as np

from torchchan.kernels.blocks import Block
from torchchan.kernels.compiling import inlined
from torchchan.kernels.lanes import Lanes, finite, fma, where
from torchchan.models.bank import ORDER

_LAST = ORDER - 1
# Each step adds this share to the variances, which outweighs its rounding and keeps P definite.
_LOADING = 8 * float(np.finfo(float).eps)


@inlined
def advance(mean: Block, model: Block, turn: Lanes) -> None:
    """Advance a mean by one symbol, and ``turn`` it by the spectrum's shift.

    The last difference becomes g x + w, and each of the others gains the new one above it.
    ``model`` ``[7]`` is g, then the variance of w.
    """
    difference = mean[0] * model[0]
    for i in range(1, ORDER):
        difference = fma(mean[i], model[i], difference)
    mean[_LAST] = difference * turn
    for i in range(_LAST - 1, -1, -1):
        difference += mean[i]
        mean[i] = difference * turn


@inlined
def predict(mean: Block, covariance: Block, model: Block, turn: Lanes) -> None:
    """``advance`` the mean, and the covariance with it."""
    advance(mean, model, turn)
    corner = model[ORDER]
    # The last column becomes P g from the bottom up, since a row needs the entries above it there.
    for i in range(_LAST, -1, -1):
        cross = covariance[0, i] * model[0]
        for j in range(1, ORDER):
            cross = fma(covariance[min(i, j), max(i, j)], model[j], cross)
        corner = fma(cross, model[i], corner)
        covariance[i, _LAST] = cross
    covariance[_LAST, _LAST] = fma(corner, _LOADING, corner)
    for i in range(_LAST - 1, -1, -1):
        row = covariance[i, _LAST]
        covariance[i, _LAST] = row + covariance[i + 1, _LAST]
        for j in range(_LAST - 1, i, -1):
            row += covariance[i, j]
            covariance[i, j] = row + covariance[i + 1, j]
        variance = covariance[i, i] + row + covariance[i, i + 1]
        covariance[i, i] = fma(variance, _LOADING, variance)


@inlined
def observe(mean: Block, covariance: Block, value: Lanes, noise: Lanes) -> None:
    """Update with an observation of the first state. Lanes whose ``value`` is not finite stay."""
    present = finite(value)
    inverse = where(present, 1.0 / (covariance[0, 0] + noise), 0.0)
    innovation = where(present, value - mean[0], 0.0)
    for i in range(1, ORDER):
        gain = covariance[0, i] * inverse
        mean[i] = fma(innovation, gain, mean[i])
        covariance[i, i] = fma(covariance[i, i], _LOADING, covariance[i, i])
        for j in range(i, ORDER):
            covariance[i, j] = fma(covariance[0, j], -gain, covariance[i, j])
    mean[0] = fma(innovation, covariance[0, 0] * inverse, mean[0])
    # As a product, the first row cannot cancel however exact the observation is.
    kept = where(present, noise * inverse, 1.0)
    for j in range(ORDER):
        covariance[0, j] *= kept


@inlined
def inflate(covariance: Block, stationary: Block, share: Lanes) -> None:
    """Add a share of the stationary covariance."""
    for i in range(ORDER):
        for j in range(i, ORDER):
            covariance[i, j] = fma(stationary[i, j], share, covariance[i, j])


@inlined
def take_over(
    mean: Block,
    covariance: Block,
    source: tuple[Block, Block],
    stationary: Block,
    powers: Lanes,
    speed: np.ndarray,
) -> None:
    """Start a mode from the ``source`` mode's mean and covariance.

    The channel keeps its value and goes on at another speed: ``speed[d]`` scales the d-th
    difference. ``speed[6]`` is the share of their stationary covariance that the differences gain.
    """
    for i in range(ORDER):
        mean[i] = source[0][i] * speed[i]
        for j in range(i, ORDER):
            covariance[i, j] = source[1][i, j] * (speed[i] * speed[j])
            if i:
                covariance[i, j] = fma(stationary[i, j], powers * speed[ORDER], covariance[i, j])


@inlined
def mirror(covariance: Block) -> None:
    """Fill the lower triangle."""
    for i in range(ORDER):
        for j in range(i):
            covariance[i, j] = covariance[j, i]
