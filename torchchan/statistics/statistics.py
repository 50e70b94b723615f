"""Learns a channel's noise level, delay profile and frequency shift from recent pilots."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from torchchan.statistics.aliases import near_period, regular_pilots, unwrap, widest_comb
from torchchan.statistics.paths import Paths
from torchchan.statistics.periodogram import noise_floor, spectrum_centre

MAX_SNAPSHOTS = 32
_FEW_CELLS = 48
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


class Profile(NamedTuple):
    """Paths, and the span of delays that their pilots could tell apart; in cycles per tone."""

    paths: Paths
    reach: float


class Statistics(NamedTuple):
    """The channel as ``basis @ gains``, with uncorrelated gains.

    Attributes:
        basis: ``[tones, rank]``, orthonormal under ``weight``.
        power: Of each gain, ``[rank]``.
        residue: The channel's power outside the basis, ``[tones]``.
        weight: Each tone's mean pilot weight, ``[tones]``.
        noise: The noise variance at weight 1.
        shift: The centre of the Doppler spectrum, in radians per pilot symbol.
        profile: Where the next fit starts.
    """

    basis: np.ndarray
    power: np.ndarray
    residue: np.ndarray
    weight: np.ndarray
    noise: float
    shift: float
    profile: Profile


class _Window:
    """The pilots on their widest comb; cells are ``[symbols, antennas, pilots]``."""

    def __init__(self, pilots: Pilots, tones: np.ndarray, weight: np.ndarray) -> None:
        self.used, self.spacing = widest_comb(tones, weight * regular_pilots(pilots.weight))
        self.positions = (tones[self.used] - tones[self.used].min()) // self.spacing
        self.period = near_period(self.positions, len(self.used) / len(tones))
        self.weight = weight[self.used]
        self.share = pilots.weight[..., self.used] / self.weight
        self.fixed = bool((self.share > 0).all())
        self.value = pilots.value[..., self.used].astype(complex)
        self.estimate = pilots.estimate[..., self.used]
        self.looks = self.share[..., 0].size

    def fill(self, estimate: np.ndarray) -> np.ndarray:
        """Cells that are unbiased whatever the estimate, and free of aliases if it is right."""
        return estimate + self.share * (self.value - estimate)


def learn(pilots: Pilots, tones: np.ndarray, last: Profile, shift: float, told: Told) -> Statistics:
    """Fit the statistics of one channel, with the integer ``tones`` ``[tones]`` of its columns."""
    weight = pilots.weight.mean((0, 1), dtype=float)
    window = _Window(pilots, tones, weight)
    cells = window.fill(window.estimate)
    power = float(np.vdot(cells, cells * window.weight).real) / cells.size or 1.0
    noise = told.noise_variance
    if noise is None:
        noise = noise_floor(cells, window.positions, window.weight)
    noise = max(noise, LEAST_NOISE * power)

    centred = tones - tones[window.used].mean()
    if told.delays is None:
        last, spread, left = _fit_profile(window, noise, shift, last)
        if told.noise_variance is None:
            noise = max(min(noise, left), LEAST_NOISE * power)
        # The least that a path must have for the window to show it.
        faint = noise / (window.looks * weight.sum())
        paths = _with_echo(last.paths, window, faint) if cells.size <= _FEW_CELLS else last.paths
        spread = np.pad(spread, (0, len(paths.delay) - len(spread)))
        basis, powers, residue = _eigenmodes(paths, spread, centred, weight, 0.8 * faint)
        residue = residue + 3 * faint
    else:
        equal = np.full(len(told.delays), power / window.weight.mean() / len(told.delays))
        paths = Paths(told.delays, equal if told.powers is None else told.powers)
        faint = 1e-5 * noise / weight.sum()
        basis, powers, residue = _eigenmodes(paths, 0 * equal, centred, weight, faint)

    if (window.share > 0).mean() * len(cells) >= 16 and told.doppler is None:
        strong = basis[window.used, : (powers >= 0.01 * powers[0]).sum()]
        gains = cells @ (strong.conj() * window.weight[:, None])
        shift = spectrum_centre(gains.reshape(len(cells), -1), noise, shift)
    return Statistics(basis, powers, residue, weight, noise, shift, last)


def _fit_profile(
    window: _Window, noise: float, shift: float, last: Profile
) -> tuple[Profile, np.ndarray, float]:
    """The profile, how uncertain each delay is, and the noise variance that it leaves."""
    # This loads numba, which importing the package should not.
    from torchchan.statistics.search import fit_paths

    reach = window.period / window.spacing
    delay, power = last.paths
    beyond = power[(delay < -0.5 * reach) | (delay > 0.95 * reach)].sum()
    if last.reach > 1.5 * reach and beyond > 0.05 * power.sum():
        # Denser pilots, such as a preamble, have shown paths that these would take for aliases.
        return last, np.zeros(len(delay)), noise
    snapshots, dilution = _snapshots(window, noise, shift)
    start = Paths(delay * window.spacing, power / dilution)
    # Where estimates stand in for pilots, their errors lift the floor above the noise.
    floor = noise if window.fixed else 1.5 * noise
    gain = np.sqrt(window.weight)
    paths, variance, left = fit_paths(
        snapshots, window.positions, gain, floor, start, window.period
    )
    if not len(paths.delay):
        paths, variance = Paths(np.zeros(1), np.array([noise / window.weight.sum()])), np.ones(1)
    resolution = 1 / (window.positions.max() + 1)
    spread = np.sqrt(2 * variance).clip(max=0.3 * resolution) / window.spacing
    paths = Paths(unwrap(paths, resolution) / window.spacing, paths.power * dilution)
    return Profile(paths, reach), spread, left


def _with_echo(paths: Paths, window: _Window, faint: float) -> Paths:
    """Add a decaying echo, for the part of the signal that so few cells make look like noise."""
    delay = np.linspace(0, 0.7, 2 * len(window.used))
    power = np.exp(-2 * delay)
    return Paths(
        np.append(paths.delay, delay * window.period / window.spacing),
        np.append(paths.power, 12 * faint * power / power.sum()),
    )


def _snapshots(window: _Window, noise: float, shift: float) -> tuple[np.ndarray, float]:
    """Gather the signal into the few Doppler bins that hold it, which leaves most noise behind.

    Returns:
        Those bins, ``[pilots, snapshots]`` with white noise, and the factor from a path's power
        in them to its power in a symbol.
    """
    symbols, antennas, pilots = window.value.shape
    turn = np.exp(-1j * shift * np.arange(symbols))[:, None, None]
    estimate, band = window.estimate, symbols
    if not window.fixed:
        # A repeating pattern copies each path to a false delay at the pattern's own frequency, so
        # only the bins below half of that are safe.
        pattern = np.zeros((symbols, window.positions.max() + 1), np.float32)
        pattern[:, window.positions] = window.share.mean(1)
        pattern = np.abs(fft.fft(fft.rfft(pattern, axis=0), 2 * pattern.shape[1])).max(1)
        lines = np.flatnonzero(pattern[1:] > 0.5 * pattern[0])
        band = lines[0] + 1 if len(lines) else symbols
        slow = fft.dct(estimate * turn, axis=0, norm="ortho")[:band]
        estimate = fft.idct(slow, n=symbols, axis=0, norm="ortho") * turn.conj()
    # The cosine transform leaks less than the Fourier transform and keeps the noise white.
    bins = fft.dct(window.fill(estimate) * turn, axis=0, norm="ortho")[:band]
    bins *= np.sqrt(window.weight)
    power = (bins.real**2 + bins.imag**2).mean(-1)
    level = power.mean(-1)
    holds_signal = (level > noise * (1 + 5 / np.sqrt(antennas * pilots))) | (level == level.max())
    bins, power = bins[holds_signal].reshape(-1, pilots), power[holds_signal].ravel() + noise * 1e-9
    best = np.argsort(-power)[:MAX_SNAPSHOTS]
    return bins[best].T, len(best) / window.looks * power.sum() / power[best].sum()


def _eigenmodes(
    paths: Paths, spread: np.ndarray, tones: np.ndarray, weight: np.ndarray, faint: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The basis, powers and residue of paths whose delays are uncertain by ``spread``.

    Modes with less power than a ``faint`` path are not worth a filter, and go to the residue.
    """
    slope = -2j * np.pi * tones[:, None]
    ramps = np.exp(slope * paths.delay) * np.sqrt(paths.power)
    root = np.concatenate([ramps, ramps * slope * spread], 1)
    seen = weight > 0
    _, gains, right = np.linalg.svd(root[seen] * np.sqrt(weight[seen, None]), full_matrices=False)
    rank = max(1, int((gains**2 > max(faint * weight.sum(), 1e-13 * gains[0] ** 2)).sum()))
    kept = root @ right[:rank].conj().T
    residue = (np.abs(root - kept @ right[:rank]) ** 2).sum(1)
    return kept / gains[:rank], gains[:rank] ** 2, residue
