"""The subcarriers, the training and the pilots of a packet (17.3.3 and 17.3.5.10)."""

from functools import cache

import numpy as np

SAMPLE_RATE = 20e6
FFT = 64
PREFIX = 16
SYMBOL = FFT + PREFIX
TONES = np.arange(-26, 27)
"""The columns of a packet's grid, with the empty one at DC."""
PILOT_COLUMNS = 26 + np.array([-21, -7, 7, 21])
DATA_COLUMNS = np.setdiff1d(np.flatnonzero(TONES), PILOT_COLUMNS)

SIGNAL_ROW = 2
"""A grid's rows are the two long training symbols, SIGNAL, and then the data."""
SHORT_FIELD = 160
LONG_START = SHORT_FIELD + 2 * PREFIX
"""The sample of a packet at which the first long training symbol begins."""


def _signs(text: str) -> np.ndarray:
    return np.array([{"+": 1.0, "-": -1.0, "0": 0.0}[sign] for sign in text])


LONG_TRAINING = _signs("++--++-+-++++++--++-+-++++0+--++-+-+-----++--+-+-++++")
SHORT_TRAINING = np.zeros(len(TONES), complex)
SHORT_TRAINING[2::4] = np.sqrt(13 / 6) * (1 + 1j) * _signs("+-+--+0--++++")


@cache
def scrambler(state: int) -> np.ndarray:
    """One period of the bits of x⁷ + x⁴ + 1, ``[127]``; the oldest bit of ``state`` is highest."""
    bits = [state >> place & 1 for place in range(6, -1, -1)]
    for _ in range(127):
        bits.append(bits[-7] ^ bits[-4])
    return np.array(bits[7:], np.uint8)


def pilots(rows: int) -> np.ndarray:
    """The training and the pilots of a grid, 0 elsewhere, complex64 ``[rows, 53]``."""
    known = np.zeros((rows, len(TONES)), np.complex64)
    known[:SIGNAL_ROW] = LONG_TRAINING
    polarity = 1 - 2.0 * np.resize(scrambler(127), rows - SIGNAL_ROW)
    known[SIGNAL_ROW:, PILOT_COLUMNS] = polarity[:, None] * [1, 1, 1, -1]
    return known


def row_starts(rows: int) -> np.ndarray:
    """The sample of a packet at which each row's prefix ends, ``[rows]``."""
    # The long training symbols share one prefix of twice the length.
    return LONG_START + SYMBOL * np.arange(rows) - PREFIX * (np.arange(rows) > 0)


def bodies(cells: np.ndarray) -> np.ndarray:
    """The samples ``[..., 64]`` of ``cells`` ``[..., 53]``, by a unitary FFT."""
    spectrum = np.zeros((*cells.shape[:-1], FFT), complex)
    spectrum[..., TONES] = cells
    return np.fft.ifft(spectrum, norm="ortho")
