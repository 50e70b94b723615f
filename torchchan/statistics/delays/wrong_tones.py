"""Tones that are out of line with the paths: spurs, and edges that a receiver's filter cuts."""

import numpy as np

from torchchan.statistics.delays.paths import MAX_PATHS, NO_PATHS
from torchchan.statistics.delays.search import PathFit, fit_paths
from torchchan.statistics.periodogram import delay_floor
from torchchan.statistics.ranks import median
from torchchan.statistics.response import from_edges
from torchchan.statistics.segments import LADDER, segment
from torchchan.statistics.window import Comb

# Among more pilots than this, one wrong tone hardly shows at any delay.
_MOST_MENDED = 128
# The share of the pilots at each end that a receiver's filter may cut.
_EDGE = 0.1


def without_wrong_tones(
    values: np.ndarray, comb: Comb, gain: np.ndarray, noise: float, plain: PathFit, origin: float
) -> tuple[PathFit, np.ndarray]:
    """The paths, and the snapshots with the fit in place of any tones that are out of line.

    One wrong tone is white over delay, so the ``plain`` fit answers it with a path at every delay.
    """
    positions, limits = comb.positions, (comb.period, origin)
    fit = plain
    if not 10 <= len(positions) <= _MOST_MENDED:
        return plain, values
    rich = len(fit.paths.delay) > min(0.4 * len(positions), MAX_PATHS / 2)
    if rich and (inner := _within_edges(values, comb, gain, noise, plain, origin)):
        return inner
    floor = first_floor = float(delay_floor(values.T, positions).mean()) if rich else 0.0
    mended, excess = values, np.ones(len(gain))
    for _ in range(4 if rich else 1):
        if rich:
            fit = fit_paths(mended, positions, gain, max(2 * floor, noise), NO_PATHS, *limits)
        mended, excess = _mend(values, fit.paths.covariance(positions, gain), fit.noise, excess)
        if excess.max() == 1 or (excess > 1).mean() > 0.3:
            return plain, values
        before, floor = floor, float(delay_floor(mended.T, positions).mean()) if rich else 0.0
        if not noise < floor < 0.5 * before:
            break
    if floor > 0.3 * first_floor:
        return plain, values
    return fit_paths(mended, positions, gain, max(floor, noise), fit.paths, *limits), mended


def _within_edges(
    values: np.ndarray, comb: Comb, gain: np.ndarray, noise: float, plain: PathFit, origin: float
) -> tuple[PathFit, np.ndarray] | None:
    """Likewise, if it is only the band's edges, where filters cut, that need so many paths."""
    positions, limits = comb.positions, (comb.period, origin)
    edge = round(_EDGE * len(positions))
    inner = slice(edge, -edge)
    fit = fit_paths(values[inner], positions[inner], gain[inner], noise, NO_PATHS, *limits)
    if not 0 < len(fit.paths.delay) < 0.4 * len(plain.paths.delay):
        return None
    excess = np.full(len(gain), 1e6)
    excess[inner] = 1
    mended, _ = _mend(values, fit.paths.covariance(positions, gain), fit.noise, excess)
    fit = fit_paths(mended, positions, gain, noise, fit.paths, *limits)
    return (fit, mended) if len(fit.paths.delay) < 0.6 * len(plain.paths.delay) else None


def _mend(
    values: np.ndarray, covariance: np.ndarray, noise: float, excess: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Find each tone's ``excess`` noise ``[pilots]``, and shrink its residual to match."""
    pilots, count = values.shape
    path, counts = np.empty((pilots + 1, LADDER)), np.full(pilots, float(min(count, 2)))
    for _ in range(3):
        inverse = np.linalg.inv(covariance / noise + np.diag(excess))
        whitened, kept = inverse @ values, inverse.diagonal().real
        energy = (np.abs(whitened) ** 2).sum(1) / (count * noise * kept**2) * counts
        before, excess = excess, np.ones(pilots)
        if energy.max() > 4 * counts[0]:
            # The noise may be an upper bound, and the tones in line show how far it is too high.
            floor = np.maximum(1 / kept - before, 0)
            scale = max(median(energy / (floor + 1)) / counts[0] / 0.7, 1e-3)
            segment(energy / min(scale, 1), counts, floor, 1.0, 6.0, 6.0, excess, path)
        if (np.abs(excess - before) <= 0.5 * before).all():
            break
    residual = whitened * before[:, None]
    return values - residual * (1 - 1 / before)[:, None], before


def cut_edges(values: np.ndarray, mended: np.ndarray) -> np.ndarray | None:
    """The factor ``[pilots]`` from ``mended`` snapshots to ``values``, where it cuts an edge."""
    factor = (values * mended.conj()).sum(1) / ((np.abs(mended) ** 2).sum(1) + 1e-300)
    left = (np.abs(values - factor[:, None] * mended) ** 2).sum(1)
    cut = (np.abs(factor) < 0.9) & (left < 0.2 * (np.abs(values - mended) ** 2).sum(1))
    cut = from_edges(cut)
    return np.where(cut, factor, 1) if cut.any() else None
