"""A Doppler spectrum for each path, where the paths arrive from a few narrow directions."""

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
    series = np.zeros((time[-1] + 1, window.cells.shape[1], len(floor)), complex)
    series[time] = (window.cells @ solver.T) * taper[:, None, None]
    spectra = (np.abs(fft.fft(series, points, axis=0)) ** 2).mean(1) / (taper**2).sum()
    frequency = fft.fftshift(fft.fftfreq(points))
    # Unevenly spaced pilots copy a band to wherever their own spectrum has a line.
    lines = np.abs(fft.rfft(np.bincount(time, taper), points))[12:] > 0.2 * taper.sum()
    resolved = np.abs(frequency) <= (0.5 * (12 + lines.argmax()) / points if lines.any() else 0.5)
    spectra, frequency = fft.fftshift(spectra, 0)[resolved], frequency[resolved]

    threshold = np.maximum(floor * (1 + 9 / np.sqrt(series.shape[1])), 2e-3 * spectra.max(0))
    # Each band takes in its skirts, and so also closes the nulls that chance leaves within it.
    occupied = ndimage.maximum_filter1d(spectra > threshold, 7, axis=0)
    signal = np.maximum(spectra - floor, 0) * occupied
    labels, count = ndimage.label(occupied, [[0, 1, 0]] * 3)
    if not 1 < count <= 3 * MOST_COMPONENTS:
        return None
    power, first, second = (
        np.bincount(labels.ravel(), (signal * frequency[:, None] ** order).ravel())[1:]
        for order in range(3)
    )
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
    parts, least = [], 3 * noise / window.count
    clusters, cluster = csgraph.connected_components(near, directed=False)
    for inside in (cluster == number for number in range(clusters)):
        members = Paths(*(part[inside] for part in rays))
        shift = 2 * np.pi * np.average(centre[inside], weights=members.power)
        line = np.tensordot(taper * np.exp(-1j * shift * time), window.cells, 1)
        if np.isin(path[inside], path[~inside]).any():
            members = _recentred(members, line * window.weight, tones[window.comb.columns])
        root = path_root(members, profile.spread[path[inside]], tones)
        own_modes = modes_of(root, weight, least, 0)
        parts.append(own_modes._replace(shift=own_modes.shift + shift))
    bases, powers, residues, shifts = zip(*parts, strict=True)
    whole = Expansion(np.hstack(bases), np.hstack(powers), np.sum(residues, 0), np.hstack(shifts))
    return whole if 1 < len(whole.power) <= MOST_COMPONENTS else None


def _recentred(rays: Paths, line: np.ndarray, tones: np.ndarray) -> Paths:
    """Move a tight cluster to the delay of its own Doppler ``line`` ``[antennas, pilots]``.

    The profile's fit cannot part two clusters that differ mainly in their Doppler.
    """
    delay, resolution = np.average(rays.delay, weights=rays.power), 1 / max(np.ptp(tones), 1)
    if np.average((rays.delay - delay) ** 2, weights=rays.power) > (0.2 * resolution) ** 2:
        return rays
    moves = np.linspace(-0.2, 0.2, 9) * resolution
    match = (np.abs(line @ Paths(delay + moves, moves).ramps(tones).conj()) ** 2).sum(0)
    best = int(match.argmax())
    if not 0 < best < len(moves) - 1:
        return rays
    before, peak, after = match[best - 1 : best + 2]
    move = moves[best] + (moves[1] - moves[0]) * 0.5 * (before - after) / (
        before - 2 * peak + after
    )
    return Paths(rays.delay + move, rays.power)
