"""Power delay profiles that are a smooth shape and not separate paths.

A few snapshots cannot place many paths, and a fit that tries is sure of ghosts. So the fitted paths
compete with flat, exponential and Lorentzian profiles of every width and position. What comes out
is the posterior mean of the covariance, which keeps the doubt among them and among their aliases.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from torchchan.statistics.delays.aliases import Range, range_price, start_price
from torchchan.statistics.window import Comb

MOST_PILOTS = 160
# Widths as shares of the span that the pilots resolve.
_FLAT = np.array([3, 5, 8, 12, 17, 23, 30, 38, 46, 55, 64, 72, 79, 86, 93]) / 100
_EXPONENTIAL = np.array([0.005, 0.01, 0.02, 0.035, 0.06, 0.1, 0.16, 0.25])
# These are for a channel that is continuous over the tones, but not smooth.
_LORENTZIAN = np.array([0.001, 0.003, 0.008, 0.02, 0.05])
_EXTENT = np.concatenate([_FLAT, 2 * _EXPONENTIAL, 0 * _LORENTZIAN])
_PRICE = np.concatenate([0 * _FLAT, 0 * _EXPONENTIAL - 1, 0 * _LORENTZIAN + 3])
# The shapes are weighed at the nearest power of this SNR, so that channels share the inverses.
_SNR_RATIO = 1.6


class Diffuse(NamedTuple):
    """A posterior over shapes and their starts.

    Attributes:
        probability: ``[shapes, starts]``.
        start: In cycles per position, ``[starts]``.
        period: The unit of the shapes' widths, likewise.
        power: Of the channel in the snapshots.
        noise: The noise variance that it was weighed with.
        steps: The pilots that start a new group of tones, unrelated to the one before.
    """

    probability: np.ndarray
    start: np.ndarray
    period: float
    power: float
    noise: float
    steps: tuple[int, ...]

    def correlation(self, span: int, spacing: int) -> np.ndarray:
        """E h(k + lag) conj h(k) at lags of 0 to ``span`` tones; a position is ``spacing``."""
        likely = self.probability.sum(0) > 1e-9
        steps = np.exp(-2j * np.pi * self.start[likely] / spacing)
        turns = np.vander(steps, span + 1, increasing=True)
        shapes = _correlations(span, self.period / spacing)
        return self.power * ((self.probability[:, likely] @ turns) * shapes).sum(0)


@lru_cache(8)
def _correlations(span: int, step: float) -> np.ndarray:
    """Of each shape from delay 0 on, at 0 to ``span`` steps, ``[shapes, lags]``."""
    lags = step * np.arange(span + 1)
    flat, decay, width = (w[:, None] * lags for w in (_FLAT, _EXPONENTIAL, _LORENTZIAN))
    shapes = np.sinc(flat) * np.exp(-1j * np.pi * flat), 1 / (1 + 2j * np.pi * decay)
    return np.concatenate([*shapes, np.exp(-2 * np.pi * np.abs(width))])


class _Pattern(NamedTuple):
    """The pilots' positions, the unit of the shapes' widths, and the starts of the groups."""

    positions: tuple[int, ...]
    period: float
    steps: tuple[int, ...]


class _Family(NamedTuple):
    """The shapes' eigendecompositions, and a lower triangle's entries in order of their lag."""

    values: np.ndarray
    vectors: np.ndarray
    order: np.ndarray
    edges: np.ndarray
    lags: np.ndarray


@lru_cache(6)
def _family(pattern: _Pattern) -> _Family:
    positions, period, steps = pattern
    lag = np.subtract.outer(positions, positions)
    group = np.searchsorted(steps, np.arange(len(positions)), "right")
    # Only the lower triangle is read.
    matrices = _correlations(positions[-1], period)[:, np.abs(lag)]
    values, vectors = np.linalg.eigh(matrices * (group[:, None] == group))
    order = np.argsort(lag.ravel(), kind="stable")[(lag < 0).sum() :]
    lags, edges = np.unique(lag.ravel()[order], return_index=True)
    return _Family(values.clip(0), vectors, order, edges, lags)


@lru_cache(24)
def _inverses(pattern: _Pattern, snr_step: int) -> tuple[np.ndarray, np.ndarray]:
    """Of the shapes' covariances in unit noise: the family's entries, and the log-determinants."""
    family = _family(pattern)
    variances = _SNR_RATIO**snr_step * family.values + 1
    inverse = (family.vectors / variances[:, None]) @ family.vectors.conj().swapaxes(1, 2)
    entries = inverse.reshape(len(inverse), -1).take(family.order, 1)
    return entries, np.log(variances).sum(1, keepdims=True)


@lru_cache(8)
def _starts(points: int, period: float, allowed: Range | None) -> tuple[np.ndarray, np.ndarray]:
    """Where on a grid of ``points`` a shape may start, and the log prior ``[shapes, starts]``."""
    origin, reach = allowed[0] if allowed else 0.0, points * period
    places = np.arange(round((origin - 0.7) * reach), round((origin + 1) * reach))
    start = places / reach
    price = start_price(start, allowed) + _PRICE[:, None]
    price += range_price(start, allowed) + range_price(start + _EXTENT[:, None], allowed)
    return places, -price - np.logaddexp.reduce(-price, None)


def fit_diffuse(
    snapshots: np.ndarray, comb: Comb, noise: float, allowed: Range | None, steps: tuple[int, ...]
) -> tuple[Diffuse, float]:
    """Weigh every shape at every start.

    Args:
        snapshots: Of the channel, with white ``noise``; ``[pilots, snapshots]``.
        comb: Where the pilots lie.
        noise: Its variance.
        allowed: The range of delays, in units of the comb's period.
        steps: The pilots that start a new group.

    Returns:
        The posterior, and the log-likelihood of the snapshots under the whole family.
    """
    pattern = _Pattern(tuple(comb.positions.tolist()), comb.period, steps)
    family, sample = _family(pattern), snapshots.conj() @ snapshots.T / noise
    snr = max(sample.trace().real / snapshots.size - 1, 0.1 / len(snapshots))
    inverses, log_determinant = _inverses(pattern, round(math.log(snr, _SNR_RATIO)))
    points = fft.next_fast_len(6 * (pattern.positions[-1] + 1))
    by_lag = np.zeros((len(inverses), points // 2 + 1), complex)
    by_lag[:, family.lags] = np.add.reduceat(inverses * sample.take(family.order), family.edges, 1)
    likelihood = -fft.hfft(by_lag, points) - snapshots.shape[1] * log_determinant

    places, log_prior = _starts(points, comb.period, allowed)
    joint = likelihood.take(places, 1, mode="wrap") + log_prior
    peak = joint.max()
    # Most shapes and starts are ruled out, and the exponential is the costly part.
    probability = np.exp(joint - peak, np.zeros(joint.shape), where=joint > peak - 40)
    total = probability.sum()
    shape = Diffuse(probability / total, places / points, comb.period, snr * noise, noise, steps)
    return shape, peak + math.log(total) - snapshots.size * math.log(noise)
