"""Maximum-likelihood delays and powers of uncorrelated paths, from a few channel snapshots.

The snapshots have covariance C = I + Σ power · a aᴴ, where a is a path's phase ramp across the
subcarriers. Paths are added where they raise the likelihood, moved off any grid by Fisher scoring,
and dropped when they stop paying. On a grid, two points would stand in for each
true path, and the tracker would have to follow both.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from torchchan.statistics.delays.likelihood import (
    EVIDENCE_ALONE,
    Fit,
    Observed,
    polish,
    strongest_peaks,
)
from torchchan.statistics.delays.paths import MAX_PATHS, Paths

MAX_ROUNDS = 12
MAX_STEPS = 8
# Where within a period a profile may start, and the price in nats: on time, early, or around 0.
_EARLIEST = ((-0.07, 0.0), (-0.25, 2.0), (-0.5, 5.0))


class PathFit(NamedTuple):
    """The paths, each delay's variance ``[paths]``, and the noise variance that they leave."""

    paths: Paths
    delay_variance: np.ndarray
    noise: float


def fit_paths(
    snapshots: np.ndarray,
    tones: np.ndarray,
    gain: np.ndarray,
    noise: float,
    start: Paths,
    period: float = 1.0,
    origin: float = 0.0,
) -> PathFit:
    """Fit paths to snapshots of the channel.

    Args:
        snapshots: ``[pilots, snapshots]``, with white noise.
        tones: Integer positions of the pilots from 0 up, ``[pilots]``.
        gain: The factor on the channel at each pilot, ``[pilots]``.
        noise: An upper bound on the noise variance. The fit lowers it if it leaves less.
        start: Paths to begin with, such as the last fit's.
        period: If below 1, delays this far apart look nearly alike, as on a comb that skips DC.
            A greedy search would mix them up, so all paths are sought within one period.
        origin: The delay near which that period starts.
    """
    fits = []
    for earliest, price in _EARLIEST[: 1 if period == 1 else None]:
        problem = _PathSearch(snapshots, tones, gain, noise, origin + earliest * period, period)
        evidence, fit = problem.solve(start)
        fits.append((evidence - price, fit))
    return max(fits, key=lambda fit: fit[0])[1]


class _PathSearch:
    def __init__(
        self,
        snapshots: np.ndarray,
        tones: np.ndarray,
        gain: np.ndarray,
        noise: float,
        earliest: float,
        width: float,
    ) -> None:
        self.earliest, self.width, self.count = earliest, width, snapshots.shape[1]
        # Below this, C⁻¹ drowns in rounding error.
        self.least_noise = max(1e-9 * _energy(snapshots) / self.count, 1e-12 * noise)
        noise, span = max(noise, self.least_noise), int(tones.max()) + 1
        self.observed = Observed(np.ascontiguousarray(snapshots), tones, gain, noise, span)
        points = fft.next_fast_len(4 * span)
        self.allowed = self._allows(np.arange(points) / points)

    def solve(self, start: Paths) -> tuple[float, PathFit]:
        """The fit, after its log-likelihood less a price for each path."""
        inside = self._allows(start.delay)
        delay, power = start.delay[inside], start.power[inside]
        for _ in range(MAX_ROUNDS):
            fit = polish(self.observed, delay, power, MAX_STEPS)
            lowered = self.lower_noise(fit)
            if lowered:
                fit = polish(self.observed, fit.delay, fit.power, 0)
            delay, power = map(np.concatenate, zip(fit[:2], self.discover(fit), strict=True))
            if len(delay) > MAX_PATHS:
                return -np.inf, self.on_grid()
            if len(delay) == len(fit.delay) and not lowered:
                break
        else:
            fit = polish(self.observed, delay, power, 0)
        noise = self.observed.noise
        information = 2 * self.count * power * fit.ramps.diagonal()[len(delay) :].real
        price = self.observed.snapshots.size * math.log(noise) + EVIDENCE_ALONE * len(delay)
        found = PathFit(Paths(delay, power), 1 / np.maximum(information, 1e-30), noise)
        return fit.log_likelihood - price, found

    def _allows(self, delay: np.ndarray) -> np.ndarray:
        return (delay - self.earliest) % 1 <= self.width

    def lower_noise(self, fit: Fit) -> bool:
        """Take the residual's variance for the noise if it is clearly less."""
        size = len(fit.delay)
        fitted = size - fit.posterior.diagonal().real @ (1 / fit.power)
        freedom = self.count * (len(self.observed.tones) - fitted) - 1.5 * size
        if freedom < 2:
            return False
        left = max(_energy(fit.residual) / freedom, self.least_noise)
        if left * (1.1 + 2 / math.sqrt(freedom)) > self.observed.noise:
            return False
        self.observed = self.observed._replace(noise=left)
        return True

    def discover(self, fit: Fit) -> Paths:
        """The paths to add to a fit."""
        _, tones, gain, noise, _ = self.observed
        columns = np.zeros((self.count + len(fit.delay), len(self.allowed)), complex)
        columns[:, tones] = np.concatenate([fit.residual, fit.ramp], 1).T * (gain / noise)
        scan = fft.ifft(columns, norm="forward", overwrite_x=True)
        return Paths(*strongest_peaks(self.observed, fit, scan, self.allowed))

    def on_grid(self) -> PathFit:
        """A path wherever the periodogram has signal, for profiles too rich to resolve."""
        snapshots, tones, gain, noise, span = self.observed
        window = np.sin(np.pi * (tones + 1) / (span + 1)) * gain
        columns = np.zeros((span, self.count), complex)
        columns[tones] = window[:, None] * snapshots
        scan = (np.abs(fft.ifft(columns, 2 * span, axis=0, norm="forward")) ** 2).mean(1)
        scan *= self._allows(np.arange(2 * span) / (2 * span))
        floor = noise * _energy(window)
        found = np.flatnonzero(
            (scan > floor * (1 + 3 / np.sqrt(self.count))) | (scan == scan.max())
        )
        power = np.abs(scan[found] - floor) / (2 * span * _energy(window * gain))
        return PathFit(Paths(found / (2 * span), power), np.zeros(len(found)), noise)


def _energy(values: np.ndarray) -> float:
    return float(np.vdot(values, values).real)
