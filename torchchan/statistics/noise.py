"""Each cell's noise, from the residuals: a level over time, a shape over tones, and bursts."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from torchchan.statistics.segments import levels

# The nats that a change of level must earn, in time and in frequency.
_TIME_PRICE, _TONE_PRICE = 15.0, 8.0
# No tone counts for more symbols than this, so that small errors of the model are not followed.
_MOST_SYMBOLS = 48


class NoiseLevels(NamedTuple):
    """Attributes:
    level: ``[symbols, antennas]``.
    shape: Each tone's noise over the level, ``[tones]``.
    cells: With the bursts, ``[symbols, antennas, tones]``.
    """

    level: np.ndarray
    shape: np.ndarray
    cells: np.ndarray


def map_noise(
    error: np.ndarray, present: np.ndarray, burst: np.ndarray, uneven: bool, coloured: bool
) -> NoiseLevels:
    """Find the noise behind squared residuals.

    Args:
        error: |pilot|² times the squared residual, ``[symbols, antennas, tones]``.
        present: Where there is a pilot.
        burst: Where the tracker took one to be hit.
        uneven: Whether the last map had a shape.
        coloured: Whether tones may differ.
    """
    used = np.flatnonzero(present.any((0, 1)))
    shape, steady = np.ones(error.shape[-1]), np.zeros(error.shape[-1], bool)
    mixed = len(used) >= 12 and (uneven or burst.sum() > 0.01 * present.sum())
    if mixed:
        energy, count = _quiet_part(error[..., used], present[..., used])
    else:
        calm = present & ~burst if (present & ~burst).any() else present
        energy, count = (error * calm).sum(-1), calm.sum(-1).astype(float)
    level = levels(energy.T.ravel(), count.T.ravel(), _TIME_PRICE).reshape(energy.T.shape).T

    if coloured and len(used) > 2:
        ratio, there = error[..., used] / level[..., None], present[..., used]
        # What nearly always hits a tone is that tone's noise, and no burst.
        steady[used] = burst[..., used].sum((0, 1)) > 0.7 * there.sum((0, 1))
        if mixed and len(error) >= 12:
            burst = burst & ~steady
            burst[..., used] |= _above_usual(ratio, there)
            steady[:] = False
        counted = there & (~burst | steady)[..., used]
        energy, count = (ratio * counted).sum((0, 1)), counted.sum((0, 1))
        share = np.minimum(_MOST_SYMBOLS / np.maximum(count, 1), 1)
        found = levels(energy * share, count * share, _TONE_PRICE)
        usual = np.quantile(found, 0.25, method="lower")
        # A few symbols' residuals are mostly the model's own errors.
        alike = 0.35 if np.median(count) > 4 else 2.0
        found = np.where(np.abs(np.log(found / usual)) < alike, 1, np.maximum(found / usual, 0.5))
        # Between two pilots, the noisier one counts.
        after = np.searchsorted(used, np.arange(len(shape))).clip(max=len(used) - 1)
        before = (np.searchsorted(used, np.arange(len(shape)), "right") - 1).clip(0)
        level, shape = level * usual, np.maximum(found[before], found[after])

    cells = level[..., None] * shape
    hit = burst & ~steady
    if hit.any():
        size = (error * hit).sum(-1, keepdims=True) / hit.sum(-1, keepdims=True).clip(1)
        cells = np.where(hit, np.maximum(cells, np.maximum(size, error / 4)), cells)
    return NoiseLevels(level, shape, cells)


def _local_mean(values: np.ndarray, present: np.ndarray, size: tuple[int, int, int]) -> np.ndarray:
    """Over the ``present`` cells nearby; infinite at the others."""
    total, count = values * present, present * 1.0
    for axis in np.flatnonzero(np.array(size) > 1):
        # Unlike a running sum, this forgets an impulse of any size.
        total, count = (ndimage.correlate1d(x, np.ones(size[axis]), axis) for x in (total, count))
    return np.where(present, total / np.maximum(count, 1), np.inf)


def _quantile(values: np.ndarray, share: float) -> np.ndarray:
    """Of the finite values along the last axis."""
    place = (share * np.isfinite(values).sum(-1, keepdims=True)).astype(int)
    return np.take_along_axis(np.sort(values), place, -1)[..., 0]


def _quiet_part(error: np.ndarray, present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The energy of each symbol's quietest stretches of tones, and the cells that it is worth."""
    count = present.sum(-1)
    width = round(6 * present.shape[-1] / max(count.mean(), 1))
    quiet = _quantile(_local_mean(error, present, (1, 1, width)), 0.2)
    return np.where(count > 0, quiet, 0) * count / 4, count / 4


def _above_usual(ratio: np.ndarray, present: np.ndarray) -> np.ndarray:
    """The cells around which a tone is far noisier than it is at its quieter times."""
    local = _local_mean(ratio, present, (round(5 / present.mean()), 1, 1))
    usual = _quantile(local.reshape(-1, local.shape[-1]).T, 0.25)
    return present & (local > 6 * usual)
