"""Learns a channel's noise level, delay profile and frequency shift from recent pilots."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from torchchan.priors.paths import PathFit, Paths, fit_paths
from torchchan.priors.periodogram import noise_floor, spectrum_centre

MAX_SNAPSHOTS = 32
# Even noiseless input gets this much noise, relative to its power, to keep all sums in range.
LEAST_NOISE = 1e-10


class Pilots(NamedTuple):
    """The latest symbols that had pilots, oldest first; each is ``[symbols, antennas, tones]``.

    Attributes:
        value: Least-squares estimates.
        weight: The noise variance over each value's own; 0 where there is no pilot.
        estimate: The tracker's estimate, which stands in where there is no pilot.
    """

    value: np.ndarray
    weight: np.ndarray
    estimate: np.ndarray


class Told(NamedTuple):
    """What the user knows. Delays are in cycles per subcarrier."""

    doppler: float | None = None
    noise_variance: float | None = None
    delays: np.ndarray | None = None
    powers: np.ndarray | None = None


class Statistics(NamedTuple):
    """The channel as ``basis @ gains``, with uncorrelated gains.

    Attributes:
        basis: ``[tones, rank]``, orthonormal under ``weight``.
        power: Of each gain, ``[rank]``.
        residue: The channel's power outside the basis, ``[tones]``.
        weight: Each tone's mean pilot weight, ``[tones]``.
        noise: The noise variance at weight 1.
        shift: The centre of the Doppler spectrum, in radians per pilot symbol.
        paths: Where the next fit starts.
    """

    basis: np.ndarray
    power: np.ndarray
    residue: np.ndarray
    weight: np.ndarray
    noise: float
    shift: float
    paths: Paths


def learn(pilots: Pilots, tones: np.ndarray, start: Paths, shift: float, told: Told) -> Statistics:
    """Fit the statistics of one channel, with the integer ``tones`` ``[tones]`` of its columns."""
    weight = pilots.weight.mean((0, 1), dtype=float)
    used, spacing = _comb(tones, weight)
    positions = (tones[used] - tones[used].min()) // spacing
    share = pilots.weight[..., used] / weight[used]
    value, estimate = pilots.value[..., used].astype(complex), pilots.estimate[..., used]
    # Unbiased whatever the estimate's errors, and free of the pattern's aliases if it has none.
    cells = estimate + share * (value - estimate)
    power = float(np.mean(np.abs(cells) ** 2 * weight[used]))
    noise = told.noise_variance
    if noise is None:
        noise = noise_floor(cells, positions, weight[used])
    least_noise = LEAST_NOISE * (power or 1.0)
    noise = max(noise, least_noise)

    if told.delays is None:
        snapshots, dilution = _snapshots(
            value, estimate, share, positions, weight[used], noise, shift
        )
        start = Paths(start.delay * spacing, start.power / dilution)
        # Where estimates stand in for pilots, their errors lift the floor above the noise.
        floor = noise if _fixed(share) else 1.5 * noise
        fit = fit_paths(snapshots, positions, np.sqrt(weight[used]), floor, start)
        if told.noise_variance is None:
            noise = max(min(noise, fit.noise), least_noise)
        if not len(fit.paths.delay):
            faint = Paths(np.zeros(1), np.array([noise / weight.sum()]))
            fit = PathFit(faint, np.ones(1), noise)
        resolution = 1 / (positions.max() + 1)
        paths = Paths(_unwrap(fit.paths, resolution) / spacing, fit.paths.power * dilution)
        spread = np.sqrt(2 * fit.delay_variance).clip(max=0.3 * resolution) / spacing
    else:
        equal = np.full(len(told.delays), (power or 1.0) / weight[used].mean() / len(told.delays))
        paths = Paths(told.delays, equal if told.powers is None else told.powers)
        spread = np.zeros(len(told.delays))

    # A mode with less energy in the whole window than one look's noise is not worth a filter.
    floor = noise / share[..., 0].size * (1 if told.delays is None else 1e-3)
    basis, powers, residue = _eigenmodes(paths, spread, tones - tones[used].mean(), weight, floor)
    if told.delays is None:
        # The paths too weak to be found yet add up to about this.
        residue = residue + 3 * floor / weight.sum()
    if len(cells) * share.astype(bool).mean() >= 16 and told.doppler is None:
        strong = basis[used, : max(1, (powers > 0.01 * powers[0]).sum())]
        gains = cells @ (strong.conj() * weight[used, None])
        shift = spectrum_centre(gains.reshape(len(cells), -1), noise, shift)
    return Statistics(basis, powers, residue, weight, noise, shift, paths)


def _comb(tones: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, int]:
    """The columns on the widest comb that holds nearly all pilots, and its spacing.

    A few pilots off the comb cannot tell a delay from its alias reliably, so they are left out.
    """
    used = np.flatnonzero(weight > 0)
    widest = int(np.diff(np.sort(tones[used])).max(initial=1))
    for spacing in range(min(2 * widest, int(np.ptp(tones[used]))), 1, -1):
        held = np.bincount(tones[used] % spacing, weight[used])
        if held.max() > 0.85 * held.sum():
            return used[tones[used] % spacing == held.argmax()], spacing
    return used, 1


def _fixed(share: np.ndarray) -> bool:
    """Whether all symbols have their pilots in the same places."""
    return bool((share > 0).all())


def _snapshots(
    value: np.ndarray,
    estimate: np.ndarray,
    share: np.ndarray,
    positions: np.ndarray,
    weight: np.ndarray,
    noise: float,
    shift: float,
) -> tuple[np.ndarray, float]:
    """Gather the signal into the few Doppler bins that hold it, which leaves most noise behind.

    Returns:
        Those bins, ``[pilots, snapshots]`` with white noise, and the factor from a path's power
        in them to its power in a symbol.
    """
    symbols, antennas, pilots = value.shape
    turn = np.exp(-1j * shift * np.arange(symbols))[:, None, None]
    cells, band = value * turn, symbols
    if not _fixed(share):
        # A repeating pattern copies each path to a false delay, half-way to its own first line.
        pattern = np.zeros((symbols, positions.max() + 1), np.float32)
        pattern[:, positions] = share.mean(1)
        pattern = np.abs(fft.fft(fft.rfft(pattern, axis=0), 2 * pattern.shape[1])).max(1)
        lines = np.flatnonzero(pattern[1:] > 0.5 * pattern[0])
        band = lines[0] + 1 if len(lines) else symbols
        slow = fft.dct(estimate * turn, axis=0, norm="ortho")[:band]
        slow = fft.idct(slow, n=symbols, axis=0, norm="ortho")
        cells = slow + share * (cells - slow)
    # The cosine transform leaks less than the Fourier transform and keeps the noise white.
    bins = fft.dct(cells, axis=0, norm="ortho")[:band] * np.sqrt(weight)
    power = (bins.real**2 + bins.imag**2).mean(-1)
    level = power.mean(-1)
    holds_signal = (level > noise * (1 + 5 / np.sqrt(antennas * pilots))) | (level == level.max())
    bins, power = bins[holds_signal].reshape(-1, pilots), power[holds_signal].ravel() + noise * 1e-9
    best = np.argsort(-power)[:MAX_SNAPSHOTS]
    return bins[best].T, len(best) / (symbols * antennas) * power.sum() / power[best].sum()


def _unwrap(paths: Paths, resolution: float) -> np.ndarray:
    """Choose among the aliases of delays that are known only modulo 1.

    The choice is the profile that starts nearest to 0 and decays soonest, without cutting a cluster
    in two or taking a path just before 0 for a very late one.
    """
    delay = paths.delay % 1
    first = np.where(delay > 0.5, delay - 1, delay)
    excess = (delay - delay[:, None]) % 1
    amplitude = np.sqrt(paths.power)
    cost = excess @ amplitude / amplitude.sum() + 0.5 * np.abs(first)
    cost += 0.3 * (excess.max(1) > 1 - 1.5 * resolution)
    cost += 0.3 * (first[:, None] + excess > 0.93).sum(1)
    return first[cost.argmin()] + excess[cost.argmin()]


def _eigenmodes(
    paths: Paths, spread: np.ndarray, tones: np.ndarray, weight: np.ndarray, floor: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The basis, powers and residue of paths whose delays are uncertain by ``spread``."""
    slope = -2j * np.pi * tones[:, None]
    ramps = np.exp(slope * paths.delay) * np.sqrt(paths.power)
    root = np.concatenate([ramps, ramps * slope * spread], 1)
    seen = weight > 0
    _, gains, right = np.linalg.svd(root[seen] * np.sqrt(weight[seen, None]), full_matrices=False)
    rank = max(1, int((gains**2 > max(floor, 1e-13 * gains[0] ** 2)).sum()))
    kept = root @ right[:rank].conj().T
    residue = (np.abs(root - kept @ right[:rank]) ** 2).sum(1)
    return kept / gains[:rank], gains[:rank] ** 2, residue
