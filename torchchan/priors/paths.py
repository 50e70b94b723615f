"""Maximum-likelihood delays and powers of uncorrelated paths, from a few channel snapshots.

The snapshots have covariance C = I + Σ power · a aᴴ, where a is a path's phase ramp across the
subcarriers. Paths are added where they raise the likelihood, moved off any grid by Fisher scoring,
and dropped when they stop paying. On a grid, two points would stand in for each
true path, and the tracker would have to follow both.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.linalg import lapack

# Nats that a path must add to the log-likelihood. Paths come in clusters and start near 0, so
# one near another, or near 0, needs less than one on its own.
EVIDENCE_NEAR, EVIDENCE_ALONE = 1.5, 6.0
MAX_PATHS = 64
MAX_ROUNDS = 12
MAX_STEPS = 8
# Where within a period a profile may start: on time, early, or centred on 0.
_EARLIEST = (-0.07, -0.25, -0.5)


class Paths(NamedTuple):
    """Delays in cycles per unit of tone, and powers; both ``[paths]``."""

    delay: np.ndarray
    power: np.ndarray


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
    """
    ranges = [(0.0, 1.0)] if period == 1 else [(e * period, period) for e in _EARLIEST]
    fits = [_Problem(snapshots, tones, gain, noise, *limits).solve(start) for limits in ranges]
    return max(fits, key=lambda fit: fit[0])[1]


class _Fit(NamedTuple):
    """With B the paths' ramps followed by their derivatives, and Y the snapshots."""

    paths: Paths
    log_likelihood: float
    basis: np.ndarray  # B, [pilots, 2 paths]
    posterior: np.ndarray  # covariance of the path gains, [paths, paths]
    residual: np.ndarray  # Y less its fit, [pilots, snapshots]
    ramps: np.ndarray  # Bᴴ C⁻¹ B, [2 paths, 2 paths]
    match: np.ndarray  # Bᴴ C⁻¹ Y, [2 paths, snapshots]

    @property
    def size(self) -> int:
        return len(self.paths.delay)


class _Problem:
    def __init__(
        self,
        snapshots: np.ndarray,
        tones: np.ndarray,
        gain: np.ndarray,
        noise: float,
        earliest: float,
        width: float,
    ) -> None:
        self.earliest, self.width = earliest, width
        self.snapshots, self.tones, self.gain = snapshots, tones, gain[:, None]
        self.count = snapshots.shape[1]
        # Below this, C⁻¹ drowns in rounding error.
        self.least_noise = max(1e-9 * _energy(snapshots) / self.count, 1e-12 * noise)
        self.noise = max(noise, self.least_noise)
        self.slope = -2j * np.pi * (tones - tones.mean())[:, None]
        self.resolution = 1 / (tones.max() + 1)

    def solve(self, start: Paths) -> tuple[float, PathFit]:
        """The fit, after its log-likelihood less a price for each path."""
        inside = self._allows(start.delay)
        fit = self.evaluate(Paths(start.delay[inside], start.power[inside]))
        for _ in range(MAX_ROUNDS):
            fit = self.polish(fit)
            lowered = self.lower_noise(fit)
            if lowered:
                fit = self.evaluate(fit.paths)
            new = self.discover(fit)
            if fit.size + len(new.delay) > MAX_PATHS:
                return -np.inf, self.on_grid()
            if len(new.delay):
                fit = self.evaluate(Paths(*map(np.concatenate, zip(fit.paths, new, strict=True))))
            elif not lowered:
                break
        information = 2 * self.count * fit.paths.power * fit.ramps.diagonal()[fit.size :].real
        price = self.snapshots.size * np.log(self.noise) + EVIDENCE_ALONE * fit.size
        found = PathFit(fit.paths, 1 / np.maximum(information, 1e-30), self.noise)
        return fit.log_likelihood - price, found

    def _allows(self, delay: np.ndarray) -> np.ndarray:
        return (delay - self.earliest) % 1 <= self.width

    def evaluate(self, paths: Paths) -> _Fit:
        size = len(paths.delay)
        ramp = self.gain * np.exp(self.slope * paths.delay)
        basis = np.concatenate([ramp, self.slope * ramp], 1)
        adjoint = basis.conj().T / self.noise
        gram = adjoint @ basis
        posterior, log_determinant = _invert(gram[:size, :size] + np.diag(1 / paths.power))
        gains = posterior @ (adjoint[:size] @ self.snapshots)
        residual = self.snapshots - ramp @ gains
        misfit = _energy(residual) / self.noise + _energy(gains / np.sqrt(paths.power)[:, None])
        log_likelihood = -misfit - self.count * (log_determinant + np.log(paths.power).sum())
        # For the ramps themselves Aᴴ C⁻¹ = P⁻¹ Σ Aᴴ / noise, which is free of cancellation.
        explained = posterior @ gram[:size]
        top = explained / paths.power[:, None]
        bottom = gram[size:] - gram[size:, :size] @ explained
        bottom[:, :size] = top[:, size:].conj().T
        match = np.concatenate([gains / paths.power[:, None], adjoint[size:] @ residual])
        ramps = np.concatenate([top, bottom])
        return _Fit(paths, log_likelihood, basis, posterior, residual, ramps, match)

    def polish(self, fit: _Fit) -> _Fit:
        """Move and prune the paths until the likelihood stops rising."""
        damping = 0.01
        for _ in range(MAX_STEPS):
            if not fit.size:
                break
            moved = self.evaluate(self._score(fit, damping))
            rise = moved.log_likelihood - fit.log_likelihood
            fit, damping = (moved, damping / 4) if rise > 0 else (fit, max(damping * 16, 0.3))
            kept = self._worth_keeping(fit)
            if not kept.all():
                fit = self.evaluate(Paths(fit.paths.delay[kept], fit.paths.power[kept]))
            elif abs(rise) < 0.5:
                break
        return fit

    def _score(self, fit: _Fit, damping: float) -> Paths:
        """One damped Fisher scoring step on the powers and delays."""
        size, (delay, power) = fit.size, fit.paths
        weighted = fit.ramps * np.tile(np.sqrt(np.outer(power, power)), (2, 2))
        plain, cross, slope = weighted[:size, :size], weighted[:size, size:], weighted[size:, size:]
        seen = (fit.match[:size] * fit.match.conj().reshape(2, size, -1)).real.mean(-1) * power
        gradient = np.concatenate(
            [seen[0] - plain.diagonal().real, 2 * (seen[1] - cross.diagonal().real)]
        )
        fisher = np.empty((2 * size, 2 * size))
        fisher[:size, :size] = (plain * plain.T).real
        fisher[:size, size:] = 2 * (plain * cross.conj()).real
        fisher[size:, :size] = fisher[:size, size:].T
        fisher[size:, size:] = 2 * (cross * cross.T + plain * slope.T).real
        fisher.flat[:: 2 * size + 1] = np.abs(fisher.diagonal()) * (1 + damping) + 1e-12
        step = lapack.dgesv(fisher, gradient)[2]
        reach = 0.3 * self.resolution
        return Paths(
            delay + step[size:].clip(-reach, reach), power * (1 + step[:size].clip(-0.9, 30))
        )

    def _worth_keeping(self, fit: _Fit) -> np.ndarray:
        size, (delay, power) = fit.size, fit.paths
        unexplained = (fit.posterior.diagonal().real / power).clip(1e-15)
        seen = (np.abs(fit.match[:size]) ** 2).mean(-1) * power
        worth = self.count * (seen / unexplained + np.log(unexplained))
        # Each of two twins looks needless beside the other, so only the lesser one goes.
        distance = _distance(delay, delay)
        near = distance < 2 * self.resolution
        needed = self._evidence(delay, distance + np.eye(size))
        least = np.where(near, worth, np.inf).argmin(1) == np.arange(size)
        return ~(least & (worth < 0.75 * needed))

    def _evidence(self, delay: np.ndarray, distance: np.ndarray) -> np.ndarray:
        """What paths at ``delay`` must add, given their ``distance`` ``[paths, others]``."""
        nearest = np.minimum(distance.min(1, initial=1), _distance(delay, np.zeros(1))[:, 0])
        return np.where(nearest < 2.5 * self.resolution, EVIDENCE_NEAR, EVIDENCE_ALONE)

    def lower_noise(self, fit: _Fit) -> bool:
        """Take the residual's variance for the noise if it is clearly less."""
        fitted = fit.size - (fit.posterior.diagonal().real / fit.paths.power).sum()
        freedom = self.count * (len(self.tones) - fitted) - 1.5 * fit.size
        if freedom < 2:
            return False
        left = max(_energy(fit.residual) / freedom, self.least_noise)
        if left * (1.1 + 2 / np.sqrt(freedom)) > self.noise:
            return False
        self.noise = left
        return True

    def discover(self, fit: _Fit) -> Paths:
        """The delays at which one more path would raise the likelihood most."""
        points = fft.next_fast_len(4 * (self.tones.max() + 1))
        columns = np.zeros((self.count + fit.size, points), complex)
        columns[:, self.tones] = (
            self.gain * np.concatenate([fit.residual, fit.basis[:, : fit.size]], 1)
        ).T
        scan = fft.ifft(columns, norm="forward", overwrite_x=True) / self.noise
        seen = (scan[: self.count].real ** 2 + scan[: self.count].imag ** 2).mean(0)
        overlap = scan[self.count :]
        whole = _energy(self.gain) / self.noise
        room = whole - (overlap * (fit.posterior @ overlap.conj())).real.sum(0)
        room = np.maximum(room, 1e-11 * whole)
        delay = np.arange(points) / points
        ratio = np.maximum(seen / room * self._allows(delay), 1)
        worth = self.count * (ratio - 1 - np.log(ratio))
        # A strong path's sidelobes are no paths: weaker peaks wait until it is in the model.
        peak = (worth > np.roll(worth, 1)) & (worth >= np.roll(worth, -1))
        chosen: list[int] = []
        needed = self._evidence(delay, _distance(delay, fit.paths.delay))
        strong = peak & (worth > needed) & (ratio > 0.1 * ratio.max())
        for index in sorted(np.flatnonzero(strong).tolist(), key=lambda index: -worth[index]):
            apart = all(6 <= abs(index - other) <= points - 6 for other in chosen)
            if apart and fit.size + len(chosen) < len(self.tones):
                chosen.append(index)
        return Paths(np.array(chosen) / points, (ratio[chosen] - 1) / room[chosen])

    def on_grid(self) -> PathFit:
        """A path wherever the periodogram has signal, for profiles too rich to resolve."""
        span = self.tones.max() + 1
        window = np.sin(np.pi * (self.tones[:, None] + 1) / (span + 1))
        columns = np.zeros((span, self.count), complex)
        columns[self.tones] = window * self.gain * self.snapshots
        scan = (np.abs(fft.ifft(columns, 2 * span, axis=0, norm="forward")) ** 2).mean(1)
        scan *= self._allows(np.arange(2 * span) / (2 * span))
        floor = self.noise * _energy(window * self.gain)
        found = np.flatnonzero(
            (scan > floor * (1 + 3 / np.sqrt(self.count))) | (scan == scan.max())
        )
        power = np.abs(scan[found] - floor) / (2 * span * _energy(window * self.gain**2))
        return PathFit(Paths(found / (2 * span), power), np.zeros(len(found)), self.noise)


def _distance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Between each pair of delays, which are known only modulo 1."""
    difference = first[:, None] - second
    return np.abs(difference - np.rint(difference))


def _energy(values: np.ndarray) -> float:
    return float(np.vdot(values, values).real)


def _invert(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """Inverse and log-determinant of a positive definite matrix."""
    if not len(matrix):
        return matrix, 0.0
    factor, pivots, _ = lapack.zgetrf(matrix)
    return lapack.zgetri(factor, pivots)[0], float(np.log(np.abs(factor.diagonal())).sum())
