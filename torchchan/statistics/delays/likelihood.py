"""The likelihood of a set of paths, and the steps that raise it. ``search`` has the model.

These run thousands of times on small matrices, where NumPy would mostly be dispatching, so they
are compiled. They are written as loops, which compile far sooner than array expressions.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np

from torchchan.kernels.compiling import array_function, kernel, lane_function

# Nats that a path must add to the log-likelihood. Paths come in clusters and start near 0, so
# one near another, or near 0, needs less than one on its own.
EVIDENCE_NEAR, EVIDENCE_ALONE = 1.5, 6.0


class Observed(NamedTuple):
    """The arguments of ``fit_paths``, and the number of tones that the pilots span."""

    snapshots: np.ndarray
    tones: np.ndarray
    gain: np.ndarray
    noise: float
    span: int


class Fit(NamedTuple):
    """With A the paths' ramps, B those followed by their derivatives, and Y the snapshots."""

    delay: np.ndarray
    power: np.ndarray
    log_likelihood: float
    ramp: np.ndarray  # A, [pilots, paths]
    posterior: np.ndarray  # covariance of the path gains, [paths, paths]
    residual: np.ndarray  # Y less its fit, [pilots, snapshots]
    ramps: np.ndarray  # Bᴴ C⁻¹ B, [2 paths, 2 paths]
    match: np.ndarray  # Bᴴ C⁻¹ Y, [2 paths, snapshots]


@kernel
def polish(observed: Observed, delay: np.ndarray, power: np.ndarray, steps: int) -> Fit:
    """Move and prune paths ``[paths]`` until the likelihood stops rising, in at most ``steps``."""
    fit, damping = _evaluate(observed, delay, power), 0.01
    for _ in range(steps):
        if not len(fit.delay):
            break
        moved = _evaluate(observed, *_score(fit, damping, 0.3 / observed.span))
        rise = moved.log_likelihood - fit.log_likelihood
        if rise > 0:
            fit, damping = moved, damping / 4
        else:
            damping = max(damping * 16, 0.3)
        delay, power = _worth_keeping(fit, observed.span)
        if len(delay) < len(fit.delay):
            fit = _evaluate(observed, delay, power)
        elif abs(rise) < 0.5:
            break
    return fit


@array_function
def _evaluate(observed: Observed, delay: np.ndarray, power: np.ndarray) -> Fit:
    (pilots, count), size, precision = observed.snapshots.shape, len(delay), 1 / observed.noise
    ramp, basis, adjoint = _ramps(observed, delay)
    gram, posterior = adjoint @ basis, _matrix(size, size)
    for i in range(size):
        for j in range(size):
            posterior[i, j] = gram[i, j] + (1 / power[i] if i == j else 0)
    log_likelihood = -count * _invert(posterior)
    gains = posterior @ (adjoint[:size] @ observed.snapshots)
    residual = ramp @ gains
    for pilot in range(pilots):
        for snapshot in range(count):
            residual[pilot, snapshot] = (
                observed.snapshots[pilot, snapshot] - residual[pilot, snapshot]
            )
        log_likelihood -= _energy(residual[pilot]) * precision

    # For the ramps themselves Aᴴ C⁻¹ = P⁻¹ Σ Aᴴ / noise, which is free of cancellation.
    explained, slopes = posterior @ gram[:size], adjoint[size:] @ residual
    ramps, match = _matrix(2 * size, 2 * size), _matrix(2 * size, count)
    for i in range(size):
        log_likelihood -= _energy(gains[i]) / power[i] + count * math.log(power[i])
        for snapshot in range(count):
            match[i, snapshot], match[size + i, snapshot] = (
                gains[i, snapshot] * (1 / power[i]),
                slopes[i, snapshot],
            )
        for j in range(2 * size):
            ramps[i, j] = explained[i, j] * (1 / power[i])
        for j in range(size, 2 * size):
            ramps[j, i], total = ramps[i, j].conjugate(), gram[size + i, j]
            for k in range(size):
                total -= gram[size + i, k] * explained[k, j]
            ramps[size + i, j] = total
    return Fit(delay, power, log_likelihood, ramp, posterior, residual, ramps, match)


@array_function
def _ramps(observed: Observed, delay: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A, B and Bᴴ / noise, with the phases counted from the middle of the pilots."""
    pilots, size, precision, middle = len(observed.tones), len(delay), 1 / observed.noise, 0.0
    for tone in observed.tones:
        middle += tone / pilots
    # Tones are whole numbers, so one product takes the place of each exponential.
    turns = _matrix(observed.span, size)
    for i in range(size):
        step = cmath.exp(-2j * math.pi * delay[i])
        turns[0, i] = cmath.exp(2j * math.pi * delay[i] * middle)
        for tone in range(1, observed.span):
            turns[tone, i] = turns[tone - 1, i] * step
    ramp, basis = _matrix(pilots, size), _matrix(pilots, 2 * size)
    adjoint = _matrix(2 * size, pilots)
    for pilot, tone in enumerate(observed.tones):
        slope = -2j * math.pi * (tone - middle)
        for i in range(size):
            ramp[pilot, i] = basis[pilot, i] = turns[tone, i] * observed.gain[pilot]
            basis[pilot, size + i] = slope * ramp[pilot, i]
        for i in range(2 * size):
            adjoint[i, pilot] = basis[pilot, i].conjugate() * precision
    return ramp, basis, adjoint


@array_function
def _score(fit: Fit, damping: float, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """The delays and powers after a damped Fisher scoring step; no delay moves beyond ``reach``."""
    size, count = len(fit.delay), fit.match.shape[1]
    fisher, gradient = np.empty((2 * size, 2 * size)), np.empty(2 * size)
    for i in range(size):
        along = 0.0
        for snapshot in range(count):
            along += (fit.match[i, snapshot] * fit.match[size + i, snapshot].conjugate()).real
        gradient[i] = fit.power[i] * (_energy(fit.match[i]) / count - fit.ramps[i, i].real)
        gradient[size + i] = 2 * fit.power[i] * (along / count - fit.ramps[i, size + i].real)
        for j in range(size):
            plain, cross = fit.ramps[i, j], fit.ramps[i, size + j]
            slopes = cross * fit.ramps[j, size + i] + plain * fit.ramps[size + j, size + i]
            both = fit.power[i] * fit.power[j]
            fisher[i, j] = both * (plain * fit.ramps[j, i]).real
            fisher[i, size + j] = fisher[size + j, i] = 2 * both * (plain * cross.conjugate()).real
            fisher[size + i, size + j] = 2 * both * slopes.real
    for i in range(2 * size):
        fisher[i, i] = abs(fisher[i, i]) * (1 + damping) + 1e-12
    _invert(fisher)
    delay, power = np.empty(size), np.empty(size)
    for i in range(size):
        growth = move = 0.0
        for j in range(2 * size):
            growth += fisher[i, j] * gradient[j]
            move += fisher[size + i, j] * gradient[j]
        delay[i] = fit.delay[i] + min(max(move, -reach), reach)
        power[i] = fit.power[i] * (1 + min(max(growth, -0.9), 30.0))
    return delay, power


@array_function
def _worth_keeping(fit: Fit, span: int) -> tuple[np.ndarray, np.ndarray]:
    """The delays and powers of the paths that pay their way."""
    size, count = len(fit.delay), fit.match.shape[1]
    worth, delay, power, kept = np.empty(size), np.empty(size), np.empty(size), 0
    for i in range(size):
        unexplained = max(fit.posterior[i, i].real / fit.power[i], 1e-15)
        worth[i] = _energy(fit.match[i]) * fit.power[i] / unexplained
        worth[i] += count * math.log(unexplained)
    for i in range(size):
        stays = not worth[i] < 0.75 * _evidence(fit.delay[i], fit.delay, i, span)
        # Each of two twins seems needless beside the other, so only the lesser one goes.
        for j in range(size):
            lesser = worth[j] < worth[i] or (worth[j] == worth[i] and j < i)
            stays |= lesser and _distance(fit.delay[i], fit.delay[j]) < 2 / span
        if stays:
            delay[kept], power[kept], kept = fit.delay[i], fit.power[i], kept + 1
    return delay[:kept], power[:kept]


@kernel
def strongest_peaks(
    observed: Observed, fit: Fit, scan: np.ndarray, allowed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The delays and powers at which one more path would raise the likelihood most.

    Args:
        observed: What ``fit`` was fitted to.
        fit: The paths so far.
        scan: Its residuals, then its ramps, each matched with a path at every point of a grid of
            delays and divided by the noise; ``[snapshots + paths, points]``.
        allowed: Where a path may lie, ``[points]``.
    """
    (pilots, count), size, points = observed.snapshots.shape, len(fit.delay), len(allowed)
    whole, highest = _energy(observed.gain) / observed.noise, 1.0
    ratio, room, worth = np.empty(points), np.empty(points), np.empty(points)
    overlap = scan[count:]
    spread = fit.posterior.T @ overlap
    for point in range(points):
        taken = 0.0
        for i in range(size):
            taken += (spread[i, point] * overlap[i, point].conjugate()).real
        room[point] = max(whole - taken, 1e-11 * whole)
        seen = _energy(scan[:count, point]) / count if allowed[point] else 0.0
        ratio[point] = max(seen / room[point], 1.0)
        worth[point] = count * (ratio[point] - 1 - math.log(ratio[point]))
        highest = max(highest, ratio[point])

    peaks = np.empty(points)
    for point in range(points):
        peak = worth[point - 1] < worth[point] >= worth[(point + 1) % points]
        # A strong path's sidelobes are no paths: weaker peaks wait until it is in the model.
        strong = peak and ratio[point] > 0.1 * highest
        strong = strong and worth[point] > _evidence(point / points, fit.delay, size, observed.span)
        peaks[point] = worth[point] if strong else 0.0
    delay, power, found = np.empty(pilots), np.empty(pilots), 0
    while size + found < pilots:
        best = 0
        for point in range(points):
            best = point if peaks[point] > peaks[best] else best
        if not peaks[best]:
            break
        delay[found], power[found], found = best / points, (ratio[best] - 1) / room[best], found + 1
        for point in range(best - 5, best + 6):
            peaks[point % points] = 0.0
    return delay[:found], power[:found]


@lane_function
def _evidence(delay: float, others: np.ndarray, own: int, span: int) -> float:
    """What a path at ``delay`` must add. It is not compared with ``others[own]``."""
    nearest = _distance(delay, 0.0)
    for index in range(len(others)):
        nearest = nearest if index == own else min(nearest, _distance(delay, others[index]))
    return EVIDENCE_NEAR if nearest < 2.5 / span else EVIDENCE_ALONE


@lane_function
def _distance(first: float, second: float) -> float:
    """Between two delays, which are known only modulo 1."""
    return abs(first - second - np.rint(first - second))


@lane_function
def _energy(values: np.ndarray) -> float:
    total = 0.0
    for value in values:
        total += value.real * value.real + value.imag * value.imag
    return total


@array_function
def _matrix(rows: int, columns: int) -> np.ndarray:
    return np.empty((rows, columns), np.complex128)


@lane_function
def _invert(matrix: np.ndarray) -> float:
    """Invert a positive definite matrix in place, and return its log-determinant."""
    size, log_determinant = np.uintp(len(matrix)), 0.0
    for k in range(size):
        inverse = 1 / matrix[k, k].real
        log_determinant -= math.log(abs(inverse))
        matrix[k, k] = 1
        for j in range(size):
            matrix[k, j] *= inverse
        for i in range(size):
            if i != k:
                factor, matrix[i, k] = matrix[i, k], 0
                for j in range(size):
                    matrix[i, j] -= factor * matrix[k, j]
    return log_determinant
