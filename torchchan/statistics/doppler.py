"""A Doppler spectrum for each path, where the paths arrive from a few narrow directions."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage
from scipy.sparse import csgraph

from torchchan.statistics.delays.paths import Paths
from torchchan.statistics.delays.profile import Profile
from torchchan.statistics.eigenmodes import Expansion, modes_of, path_root
from torchchan.statistics.periodogram import hann
from torchchan.statistics.window import Window

MOST_COMPONENTS = 24
_LEAST_SYMBOLS = 24
# The paths' own bands must be this narrow beside the band that they span together.
_NARROW = 0.45


def by_path(
    window: Window, profile: Profile, tones: np.ndarray, weight: np.ndarray, noise: float
) -> Expansion | None:
    """A gain for each Doppler band of each path, or None if the paths share their band.

    Args:
        window: The pilots that ``profile`` was fitted to.
        profile: Its likeliest paths are used.
        tones: Centred subcarrier indices, ``[tones]``.
        weight: Each tone's mean pilot weight, ``[tones]``.
        noise: The noise variance at weight 1.
    """
    paths, time = profile.paths, window.time - window.time[0]
    gap = time[-1] / max(len(time) - 1, 1)
    if len(time) < _LEAST_SYMBOLS or len(paths.delay) > MOST_COMPONENTS or gap > 32:
        return None
    ramps = paths.ramps(tones[window.comb.columns])
    adjoint = ramps.conj().T * (window.weight / noise)
    posterior = np.linalg.inv(adjoint @ ramps + np.diag(1 / paths.power))
    solver = posterior @ adjoint
    floor = (np.abs(solver) ** 2) @ (noise / window.weight)
    taper, points = hann(time, time[-1] + 1), fft.next_fast_len(3 * int(time[-1] + gap))
    antennas = window.cells.shape[1]
    series = np.zeros((len(floor), antennas, points), complex)
    series[..., time] = window.project(solver.T).T * taper
    series = fft.fft(series, overwrite_x=True)
    spectra = (series.real**2 + series.imag**2).sum(1).T / (antennas * (taper @ taper))
    bins = np.arange(points) - points // 2
    # Unevenly spaced pilots copy a band to wherever their own spectrum has a line.
    lines = np.abs(fft.rfft(np.bincount(time, taper), points))[12:] > 0.2 * taper.sum()
    bins = bins[np.abs(bins) <= 0.5 * (12 + lines.argmax())] if lines.any() else bins
    spectra, frequency = spectra[bins], bins / points

    threshold = np.maximum(floor * (1 + 9 / np.sqrt(antennas)), 2e-3 * spectra.max(0))
    # Each band takes in its skirts, and so also closes the nulls that chance leaves within it.
    occupied = ndimage.maximum_filter1d(spectra > threshold, 7, axis=0)
    signal = np.maximum(spectra - floor, 0) * occupied
    starts = occupied.copy()
    starts[1:] &= ~occupied[:-1]
    labels, count = starts.T.cumsum().reshape(starts.T.shape).T * occupied, np.count_nonzero(starts)
    if not 1 < count <= 3 * MOST_COMPONENTS:
        return None
    filled = occupied.nonzero()
    band, size, place = labels[filled] - 1, signal[filled], frequency[filled[0]]
    power, first, second = (np.bincount(band, size * place**order) for order in range(3))
    centre = first / power
    own = np.sqrt((second.sum() - power @ centre**2) / power.sum())
    if not own < _NARROW * np.sqrt(second.sum() / power.sum() - (first.sum() / power.sum()) ** 2):
        return None

    path = np.zeros(count + 1, int)
    path[labels] = np.arange(len(floor))
    # A path too weak to show a band keeps one gain, in the middle of the spectrum.
    weak = np.flatnonzero(~occupied.any(0))
    share = np.append(power / signal.sum(0)[path[1:]], np.ones(len(weak)))
    path, centre = np.append(path[1:], weak), np.append(centre, np.zeros(len(weak)))
    rays = Paths(paths.delay[path], paths.power[path] * share)
    # Rays that neither their delays nor their Dopplers tell apart are one cluster.
    near = np.abs(rays.delay[:, None] - rays.delay) * np.ptp(tones) < 1.5
    near &= np.abs(centre[:, None] - centre) * time[-1] < 1
    cluster = csgraph.connected_components(near, directed=False)[1]
    clusters = [
        _Cluster(
            Paths(*(part[inside] for part in rays)),
            profile.spread[path[inside]],
            2 * np.pi * np.average(centre[inside], weights=rays.power[inside]),
        )
        for inside in (cluster == number for number in range(cluster.max() + 1))
    ]
    parts = []
    for members, spread, shift in _followed(clusters, window, tones[window.comb.columns], noise):
        own_modes = modes_of(path_root(members, spread, tones), weight, 3 * noise / window.count, 0)
        parts.append(own_modes._replace(shift=own_modes.shift + shift))
    bases, powers, residues, shifts = zip(*parts, strict=True)
    whole = Expansion(np.hstack(bases), np.hstack(powers), np.sum(residues, 0), np.hstack(shifts))
    return whole if 1 < len(whole.power) <= MOST_COMPONENTS else None


class _Cluster(NamedTuple):
    """Rays, how uncertain their delays are ``[rays]``, and their Doppler in radians per symbol."""

    rays: Paths
    spread: np.ndarray
    shift: float

    @property
    def delay(self) -> float:
        return float(np.average(self.rays.delay, weights=self.rays.power))


def _followed(
    clusters: list[_Cluster], window: Window, tones: np.ndarray, noise: float
) -> Iterator[_Cluster]:
    """Each tight cluster as one ray, at the delay that its own Doppler line has lately had.

    The profile's fit cannot part two clusters that differ mainly in their Doppler, and it takes a
    path whose delay moves for several. The move between the window's halves goes into the spread.
    """
    time, resolution = window.time - window.time[0], 1 / max(np.ptp(tones), 1)
    length = 0.6 * (time[-1] + 1)
    places = np.stack([time, time[-1] - time])
    halves = hann(places, length) * (places < length)
    shifts = np.array([own.shift for own in clusters])
    gain = np.sqrt(window.weight / noise)
    for index, own in enumerate(clusters):
        rays, power = own.rays, own.rays.power.sum()
        width = (rays.delay - own.delay) ** 2 @ rays.power / power
        if width > (0.2 * resolution) ** 2:
            yield own
            continue
        tapers = halves * np.exp(-1j * own.shift * time) / np.linalg.norm(halves, axis=1)[:, None]
        lines = np.tensordot(tapers, window.cells, 1) * gain
        # Whatever else the line lets through is fitted beside it.
        leak = np.abs(np.exp(1j * shifts[:, None] * time) @ tapers[1]) ** 2
        others = [
            path_root(
                other.rays._replace(power=other.rays.power * share),
                other.spread + 0.05 * resolution,
                tones,
            )
            for other, share in zip(clusters, leak.clip(1e-3 * leak[index]), strict=True)
            if other is not own and abs(other.shift - own.shift) * length < 8 * np.pi
        ]
        moves, variance = _delay_moves(lines, own.delay, others, tones, gain)
        trust = 1 / (1 + variance / (0.2 * resolution) ** 2)
        early, late = moves * trust
        # By the next fit, a moving delay is about twice as far on.
        doubt = min(4 * (late - early) ** 2 + 4 * variance[1] * trust[1], (0.3 * resolution) ** 2)
        delay = own.delay + np.clip(late, -0.3 * resolution, 0.3 * resolution)
        yield _Cluster(
            Paths(np.array([delay]), np.array([power])), np.sqrt([doubt + width]), own.shift
        )


def _delay_moves(
    lines: np.ndarray, delay: float, others: list[np.ndarray], tones: np.ndarray, gain: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """How far a ray lies from ``delay`` in each line, and the variance of that; both ``[lines]``.

    Args:
        lines: ``[lines, antennas, pilots]``, times ``gain`` ``[pilots]``, which whitens the noise.
        delay: Near the ray's.
        others: Roots of the covariance of other rays, each ``[pilots, any]``.
        tones: Of the pilots.
        gain: See ``lines``.
    """
    own = path_root(Paths(np.array([delay]), np.ones(1)), np.ones(1), tones)
    design = np.hstack([own, *others]) * gain[:, None]
    prior = np.diag(np.arange(design.shape[1]) >= 2)
    posterior = np.linalg.inv(design.conj().T @ design + prior + 1e-12 * np.eye(len(prior)))
    level, slope = np.moveaxis(lines @ (design.conj() @ posterior[:2].T), -1, 0)
    energy = (np.abs(level) ** 2).sum(1) + 1e-300
    return (slope * level.conj()).real.sum(1) / energy, 0.5 * posterior[1, 1].real / energy
