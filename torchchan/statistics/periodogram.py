"""What the delay–Doppler spectrum of the pilots says about the noise and the Doppler centroid."""

import numpy as np
from scipy import fft

from torchchan.statistics.ranks import median


def noise_floor(cells: np.ndarray, positions: np.ndarray, weight: np.ndarray) -> float:
    """The noise variance at weight 1, from the empty part of the spectrum.

    Args:
        cells: Least-squares estimates, ``[symbols, antennas, pilots]``.
        positions: Integer places of the pilots from 0 up, ``[pilots]``.
        weight: Each pilot's mean weight, ``[pilots]``.
    """
    symbols, antennas, _ = cells.shape
    along_time = hann(np.arange(symbols), symbols) if symbols > 4 else np.ones(symbols)
    # A rarely sent pilot is so noisy that it would be all that is measured.
    across = hann(positions, positions.max() + 1) * (weight > 0.1 * median(weight))
    grid = np.zeros((symbols, antennas, positions.max() + 1), complex)
    grid[..., positions] = cells * (along_time[:, None, None] * across)
    spectrum = fft.fft(grid, overwrite_x=True)
    spectrum = (fft.fft(spectrum, axis=0, overwrite_x=True) if symbols > 1 else spectrum).ravel()
    power = spectrum.real**2 + spectrum.imag**2
    if grid[:, 0].size < 4:
        # Too few cells to tell; assuming little noise falls back on least squares.
        floor = 0.01 * power.mean()
    else:
        # Noise bins are exponential: a quarter lie below 0.288, and those below 2 average 0.687.
        ordered = np.sort(power)
        floor = ordered[len(power) // 4] / 0.288
        for _ in range(3):
            quiet = ordered[: ordered.searchsorted(2 * floor, "right")]
            floor = quiet.sum() / len(quiet) / 0.687
        # While the signal fills most bins, only the delays well before 0 are likely to be empty.
        span = grid.shape[-1]
        early = power.reshape(-1, span)[:, span // 2 : round(0.85 * span)]
        if early.size >= 4:
            floor = min(floor, early.sum() / early.size)
    return float(floor / ((along_time**2).sum() * (across**2 / weight).sum()))


def delay_floor(rows: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The white part of the power of each of ``rows`` ``[..., pilots]``, from its quiet delays."""
    window = hann(positions, positions.max() + 1)
    grid = np.zeros((*rows.shape[:-1], positions.max() + 1), complex)
    grid[..., positions] = rows * window
    power = np.sort(np.abs(fft.fft(grid, overwrite_x=True)) ** 2, -1)
    # The lower half of exponential variables averages 0.307.
    return power[..., : -(-power.shape[-1] // 2)].mean(-1) / (0.307 * (window**2).sum())


def spectrum_centre(gains: np.ndarray, noise: float, shift: float) -> float:
    """The middle of the occupied Doppler band in radians per row, or ``shift`` if it is near that.

    The band's edges count and not its power, since a strong line may lie anywhere within it.

    Args:
        gains: Of the channel's eigenmodes, ``[rows, series]``.
        noise: The variance of the noise in ``gains``.
        shift: The centre assumed so far.
    """
    rows = len(gains)
    window, points = hann(np.arange(rows), rows), 4 * rows
    bins = fft.fft(gains.T * window, points)
    spectrum = (bins.real**2 + bins.imag**2).sum(0) / (len(bins) * (window @ window))
    peak = int(spectrum.argmax())
    if spectrum[peak] < 30 * noise:
        return shift
    threshold = max(noise * (1 + 7 / np.sqrt(gains.shape[1])), 3e-3 * spectrum[peak])
    occupied = (spectrum > threshold)[np.arange(points) + (peak - points // 2) % points - points]
    # The band is the run around the peak, in which narrow gaps do not count.
    places = np.flatnonzero(occupied)
    run = np.append(0, (places[1:] - places[:-1] > max(points // 16, 1)).cumsum())
    inside = places[run == run[places.searchsorted(points // 2)]]
    band = np.arange(inside[0], inside[-1] + 1) - points // 2 + peak
    signal = np.maximum(spectrum - noise, 0)
    if len(band) > 0.8 * points or signal[band % points].sum() < 0.9 * signal.sum():
        return shift
    centre = 2 * np.pi * (band[0] + band[-1]) / 2 / points
    # The window alone smears a line over three bins, and a short stretch of fading is lopsided.
    doubt = 2 * np.pi * (0.1 * len(band) / points + 0.3 / rows)
    # A shift that is no nearer than 0 is given up.
    if abs(wrap(centre - shift)) < min(doubt, max(abs(wrap(centre)), 3 * np.pi / points)):
        return shift
    return wrap(centre) if abs(wrap(centre)) > doubt else 0.0


def hann(positions: np.ndarray, length: int) -> np.ndarray:
    """The Hann window over ``length`` places, at some of them."""
    return np.sin(np.pi * (positions + 1) / (length + 1)) ** 2


def wrap(angle: float) -> float:
    """To between −π and π."""
    return float((angle + np.pi) % (2 * np.pi) - np.pi)
