"""Each cell's noise, from the residuals: a level over time, a shape over tones, and bursts."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from torchchan.statistics.ranks import lower_quantile, median
from torchchan.statistics.segments import levels

# The nats that a change of level must earn, in time and in frequency.
_TIME_PRICE, _TONE_PRICE = 15.0, 8.0
# No tone counts for more symbols than this, so that small errors of the model are not followed.
_MOST_SYMBOLS = 48


class Residuals(NamedTuple):
    """On the tones that ever have a pilot.

    Attributes:
        error: |pilot|² times the squared residual, ``[symbols, antennas, used]``.
        weight: |pilot|², and 0 where there is none; same shape.
        burst: Where the tracker took a pilot to be hit; same shape.
        used: Their places among all tones, ``[used]``.
        tones: The number of all tones.
    """

    error: np.ndarray
    weight: np.ndarray
    burst: np.ndarray
    used: np.ndarray
    tones: int


class NoiseLevels(NamedTuple):
    """Attributes:
    level: ``[symbols, antennas]``.
    shape: Each tone's noise over the level, ``[tones]``.
    precision: Each pilot's weight over its noise, bursts included, ``[symbols, antennas, tones]``.
    partly_hit: The share of the pilots that lie in bursts on only a part of the band.
    """

    level: np.ndarray
    shape: np.ndarray
    precision: np.ndarray
    partly_hit: float


def map_noise(
    residuals: Residuals, uneven: bool, coloured: bool, given: float | None
) -> NoiseLevels:
    """Find the noise behind squared residuals.

    Args:
        residuals: Of the pilots.
        uneven: Whether the last map had a shape.
        coloured: Whether tones may differ.
        given: The level, if it is known.
    """
    error, weight, burst, used, tones = residuals
    present, shape, steady = weight > 0, np.ones(len(used)), np.zeros(len(used), bool)
    mixed = len(used) >= 12 and (uneven or burst.sum() > 0.01 * present.sum())
    if mixed:
        energy, count = _quiet_part(error, present)
    else:
        calm = present & ~burst if (present & ~burst).any() else present
        energy, count = (error * calm).sum(-1), calm.sum(-1).astype(float)
    level = levels(energy.T.ravel(), count.T.ravel(), _TIME_PRICE).reshape(energy.T.shape).T

    if coloured and len(used) > 2:
        ratio = error / level[..., None]
        # What nearly always hits a tone is that tone's noise, and no burst.
        steady = burst.sum((0, 1)) > 0.7 * present.sum((0, 1))
        if mixed and len(error) >= 12:
            burst = (burst & ~steady) | _above_usual(ratio, present)
            steady[:] = False
        counted = present & (~burst | steady)
        energy, count = (ratio * counted).sum((0, 1)), counted.sum((0, 1))
        share = np.minimum(_MOST_SYMBOLS / np.maximum(count, 1), 1)
        found = levels(energy * share, count * share, _TONE_PRICE)
        usual = lower_quantile(found, 0.25)
        # A few symbols' residuals are mostly the model's own errors.
        alike = 0.35 if median(count) > 4 else 2.0
        shape = np.where(np.abs(np.log(found / usual)) < alike, 1, np.maximum(found / usual, 0.5))
        level = level * usual

    excess, partly, hit = shape, 0.0, burst & ~steady
    if hit.any():
        size = (error * hit).sum(-1, keepdims=True) / hit.sum(-1, keepdims=True).clip(1)
        excess = np.maximum(shape, hit * np.maximum(size, error / 4) / level[..., None])
        strong = (excess > 3 * shape).sum(-1)
        partly = strong[strong < 0.9 * present.sum(-1)].sum() / present.sum()
    level = level if given is None else np.full(level.shape, given)
    precision = np.zeros((*level.shape, tones))
    precision[..., used] = weight / (level[..., None] * excess)
    # Between two pilots, the noisier one counts.
    before, after = nearest_pilots(used, tones)
    return NoiseLevels(level, np.maximum(shape[before], shape[after]), precision, partly)


def nearest_pilots(used: np.ndarray, tones: int) -> tuple[np.ndarray, np.ndarray]:
    """Which of the rising places ``used`` lie at or before each tone, and at or after it.

    Both are ``[tones]``. Beyond the outermost pilot, both are that one.
    """
    places = np.arange(tones)
    before = np.maximum(used.searchsorted(places, "right") - 1, 0)
    return before, np.minimum(used.searchsorted(places), len(used) - 1)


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
