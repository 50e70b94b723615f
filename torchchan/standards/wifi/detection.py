"""Finds preambles in samples at 20 MS/s: those of OFDM, and those of 802.11b."""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from torchchan.standards.baseband import moving_sum, power, ratio, turn
from torchchan.standards.wifi.symbols import FFT, LONG_START, LONG_TRAINING, SHORT_FIELD, bodies

_PERIOD = 16  # Of the short training field.
_HOP = 8
_WINDOW = SHORT_FIELD - _PERIOD
# The short field scores SNR / (1 + SNR), less about 0.07; noise scores 0 ± 0.05.
_LEAST_REPETITION = 0.22
_TIMING_REACH = 72
# The long training's match over what noise gives; it reaches 128 SNR / (1 + SNR) on one path.
_LEAST_MATCH, _CLEAR_MATCH = 36.0, 72.0
_PATHS = 12  # Samples over which the paths' power is gathered.
_LONG = bodies(LONG_TRAINING).astype(np.complex64)

_BARKER = np.array([1, -1, 1, 1, -1, 1, 1, 1, -1, -1, -1], np.float32)
_BIT = 20  # Samples in a microsecond.


class Preamble(NamedTuple):
    """An OFDM packet's ``start`` in samples, and its ``carrier`` in cycles per sample.

    The start is that of the paths' centre, so it lies between samples. It is ``clear`` if it stands
    well above all else on the air, as a chance pattern in another packet's data does not.
    """

    start: float
    carrier: float
    clear: bool


def ofdm_preambles(samples: np.ndarray) -> list[Preamble]:
    """All that have a short and a long training field, in order."""
    count = (len(samples) - _PERIOD) // _HOP * _HOP
    if count < _WINDOW:
        return []

    def correlation(lag: int) -> np.ndarray:
        late, early = (samples[first : first + count].reshape(-1, _HOP) for first in (lag, 0))
        return moving_sum(np.vecdot(early, late), _WINDOW // _HOP)

    repeated, energy = correlation(_PERIOD), correlation(0).real
    # The later window's energy counts too, or a packet's first samples would score without limit.
    energy = np.maximum(energy, np.roll(energy, -_PERIOD // _HOP))
    # A spur repeats at any lag, and the short training field does not at half its period.
    score = ratio(
        np.abs(repeated) - np.abs(correlation(_PERIOD // 2)), energy + 1e-12 * energy.max()
    )
    peaks = (score > _LEAST_REPETITION) & (score == maximum_filter1d(score, 2 * _WINDOW // _HOP))
    found: list[Preamble] = []
    for peak in np.flatnonzero(peaks):
        carrier = float(np.angle(repeated[peak])) / (2 * np.pi * _PERIOD)
        preamble = _long_training(samples, int(peak) * _HOP, carrier)
        if preamble and not (found and preamble.start < found[-1].start + LONG_START):
            found.append(preamble)
    return found


def _long_training(samples: np.ndarray, start: int, carrier: float) -> Preamble | None:
    """Seek the long training near where a short field at ``start`` would put it."""
    first = start + LONG_START - _TIMING_REACH
    part = samples[first : first + 2 * (_TIMING_REACH + FFT)]
    if len(part) < 2 * FFT + _PATHS:
        return None
    best, found = _LEAST_MATCH, None
    # The short field tells the carrier only up to a multiple of 1.25 MHz.
    for trial in (carrier, carrier - math.copysign(1 / _PERIOD, carrier)):
        turned = part * turn(-trial * np.arange(len(part)))
        match = np.correlate(turned, _LONG) / np.linalg.norm(_LONG)
        early, late = match[:-FFT], match[FFT:]
        # One symbol alone, as in 802.11n's training, adds nothing to this product.
        products = moving_sum(late * early.conj(), _PATHS)
        place = int(np.abs(products).argmax())
        height = ratio(2 * np.abs(products[place]), power(part[place:][: 2 * FFT + _PATHS]).mean())
        if height > best:
            paths = np.abs(late * early)[place : place + _PATHS].astype(float) ** 2
            centre = place + float(np.average(np.arange(_PATHS), weights=paths))
            rest = float(np.angle(products[place])) / (2 * np.pi * FFT)
            best = float(height)
            found = Preamble(first + centre - LONG_START, trial + rest, best > _CLEAR_MATCH)
    return found


def barker_preambles(samples: np.ndarray) -> np.ndarray:
    """The samples at which 802.11b packets start, to some microseconds.

    Their preambles last at least 72 µs, and a filter matched to the Barker code peaks once in each.
    """
    bits, window = len(samples) // _BIT - 1, 8
    if bits < 2 * window:
        return np.zeros(0, int)
    code = _BARKER[(2 * np.arange(_BIT) + 1) * len(_BARKER) // (2 * _BIT)]
    # As matrices on each microsecond and the next, the filter runs far faster than tap by tap.
    shifts = np.stack([np.roll(np.pad(code, (0, _BIT)), lag) for lag in range(_BIT)], 1)
    rows = samples[: (bits + 1) * _BIT].reshape(-1, _BIT)
    match = rows[:-1] @ shifts[:_BIT] + rows[1:] @ shifts[_BIT:]
    folded = moving_sum(power(match), window)
    sharpness = ratio(folded.max(1), folded.mean(1) + 1e-12 * folded.max())
    edges = np.flatnonzero(np.diff(sharpness > 2.2, prepend=False, append=False)).reshape(-1, 2)
    return np.array([first * _BIT for first, stop in edges if stop - first > 48], int)
