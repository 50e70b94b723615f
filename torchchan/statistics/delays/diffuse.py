"""Power delay profiles that are a smooth shape and not separate paths.

A few snapshots cannot place many paths, and a fit that tries is sure of ghosts. So the fitted paths
compete with flat, exponential and Lorentzian profiles of every width and position. What comes out
is the posterior mean of the covariance, which keeps the doubt among them and among their aliases.
"""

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

    def correlation(self, lags: np.ndarray) -> np.ndarray:
        """E h(k + lag) conj h(k) for ``lags`` ``[lags]`` in positions."""
        likely = self.probability.sum(0) > 1e-9
        turns = np.exp(-2j * np.pi * self.start[likely, None] * lags)
        shapes = _correlations(lags * self.period)
        return self.power * ((self.probability[:, likely] @ turns) * shapes).sum(0)


def _correlations(lags: np.ndarray) -> np.ndarray:
    """Of each shape from delay 0 on, ``[shapes, lags]``."""
    flat, decay, width = (w[:, None] * lags for w in (_FLAT, _EXPONENTIAL, _LORENTZIAN))
    shapes = np.sinc(flat) * np.exp(-1j * np.pi * flat), 1 / (1 + 2j * np.pi * decay)
    return np.concatenate([*shapes, np.exp(-2 * np.pi * np.abs(width))])


class _Family(NamedTuple):
    """The shapes' eigendecompositions, and a matrix's entries in order of their lag."""

    values: np.ndarray
    vectors: np.ndarray
    order: np.ndarray
    edges: np.ndarray
    lags: np.ndarray


@lru_cache(6)
def _family(positions: tuple[int, ...], period: float, steps: tuple[int, ...]) -> _Family:
    lag = np.subtract.outer(positions, positions).ravel()
    matrices = _correlations(lag * period).reshape(-1, len(positions), len(positions))
    group = np.searchsorted(steps, np.arange(len(positions)), "right")
    values, vectors = np.linalg.eigh(matrices * (group[:, None] == group))
    order = np.argsort(lag, kind="stable")
    lags, edges = np.unique(lag[order], return_index=True)
    return _Family(values.clip(0), vectors, order, edges, lags)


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
    family, count = _family(tuple(comb.positions.tolist()), comb.period, steps), snapshots.shape[1]
    sample = snapshots.conj() @ snapshots.T
    power = max(sample.trace().real / snapshots.size - noise, 0.1 * noise / len(snapshots))
    variances = power * family.values + noise
    inverse = (family.vectors / variances[:, None]) @ family.vectors.conj().swapaxes(1, 2)
    terms = (inverse * sample).reshape(len(inverse), -1)[:, family.order]
    points = fft.next_fast_len(6 * (int(comb.positions.max()) + 1))
    by_lag = np.zeros((len(inverse), points), complex)
    by_lag[:, family.lags] = np.add.reduceat(terms, family.edges, 1)
    likelihood = -fft.fft(by_lag).real - count * np.log(variances).sum(1, keepdims=True)

    origin = allowed[0] if allowed else 0.0
    reach = points * comb.period
    places = np.arange(round((origin - 0.7) * reach), round((origin + 1) * reach))
    start = places / reach
    price = start_price(start, allowed) + _PRICE[:, None]
    price += range_price(start, allowed) + range_price(start + _EXTENT[:, None], allowed)
    log_prior = -price - np.logaddexp.reduce(-price, None)
    joint = likelihood[:, places % points] + log_prior
    probability = np.exp(joint - joint.max())
    evidence = joint.max() + np.log(probability.sum())
    return Diffuse(
        probability / probability.sum(), places / points, comb.period, power, noise, steps
    ), evidence
