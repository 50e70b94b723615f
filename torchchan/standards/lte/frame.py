"""The downlink frame with the normal prefix, and its known signals (TS 36.211, 4 and 6.10–6.12)."""

from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

SPACING = 15e3
NARROW_FFT = 128
NARROW_RATE = NARROW_FFT * SPACING
FRAME = 0.01
SYMBOLS = 140
CELL_IDS = 504
FFT_SIZES = {6: 128, 15: 256, 25: 512, 50: 1024, 75: 1536, 100: 2048}
"""The bandwidths in resource blocks, in the MIB's order, each with its customary FFT size."""

PREFIXES = np.tile([10, 9, 9, 9, 9, 9, 9], 20)
"""Of each symbol of a frame, in samples at 1.92 MS/s."""
SYMBOL_TIMES = (np.cumsum(PREFIXES + NARROW_FFT) - NARROW_FFT) / NARROW_RATE
"""Where each prefix ends, in seconds from the start of the frame."""

TDD_SUBFRAMES = (
    "DSUUUDSUUU",
    "DSUUDDSUUD",
    "DSUDDDSUDD",
    "DSUUUDDDDD",
    "DSUUDDDDDD",
    "DSUDDDDDDD",
    "DSUUUDSUUD",
)
"""Downlink, special and uplink subframes of each configuration (Table 4.2-2)."""
PSS_SYMBOL = {"FDD": 6, "TDD": 16}
SSS_SYMBOL = {"FDD": 5, "TDD": 13}
SYNC_TONES = np.r_[-31:0, 1:32]


@dataclass(frozen=True)
class Cell:
    """An LTE cell, and where it lies in a capture.

    Attributes:
        cell_id: The physical cell identity.
        duplex: ``"FDD"`` or ``"TDD"``.
        ports: Antenna ports with reference signals.
        resource_blocks: Its bandwidth; None if no MIB has told it.
        tdd_configuration: The uplink–downlink configuration, 0 to 6.
        dwpts: The symbols of a special subframe that are downlink. From a capture it is 3, 6, 9 or
            12, since reference signals do not tell 10 and 11 from 9.
        power: Of one reference cell from each port, added up, in dB on the scale of the grid.
        start: The time in seconds at which one of its frames starts.
        carrier_offset: Its carrier, in hertz from the capture's centre.
        clock_offset: How fast the capture's sample clock runs, in ppm.
    """

    cell_id: int
    duplex: str = "FDD"
    ports: int = 1
    resource_blocks: int | None = None
    tdd_configuration: int | None = None
    dwpts: int | None = None
    power: float = 0.0
    start: float = 0.0
    carrier_offset: float = 0.0
    clock_offset: float = 0.0

    @property
    def stretch(self) -> float:
        """The capture's seconds in one of the cell's."""
        return 1 + 1e-6 * self.clock_offset

    @property
    def downlink(self) -> np.ndarray:
        """Which symbols of a frame are sure to be downlink, boolean ``[140]``."""
        kinds = "D" * 10 if self.duplex == "FDD" else TDD_SUBFRAMES[self.tdd_configuration or 0]
        lengths = {"D": 14, "S": self.dwpts or 3, "U": 0}
        return np.concatenate([np.arange(14) < lengths[kind] for kind in kinds])

    def times(self, symbols: np.ndarray) -> np.ndarray:
        """Where the prefixes of ``symbols``, counted from ``start``, end in the capture."""
        frames, within = np.divmod(symbols, SYMBOLS)
        return self.start + (frames * FRAME + SYMBOL_TIMES[within]) * self.stretch


def grid_tones(resource_blocks: int) -> np.ndarray:
    """The subcarriers of a grid, counted from the empty one at DC, which it includes."""
    return np.arange(-6 * resource_blocks, 6 * resource_blocks + 1)


def gold(seeds: np.ndarray | int, length: int) -> np.ndarray:
    """The pseudo-random sequence of section 7.2 for each c_init, bits ``[..., length]``."""
    skipped, stride = 1600, 28  # A register of 31 with taps on its first 4 gives 28 bits at once.
    first, second = np.zeros((2, skipped + length + 31 + stride, *np.shape(seeds)), np.uint8)
    first[0], second[:31] = 1, [seeds >> bit & 1 for bit in range(31)]
    for n in range(0, skipped + length, stride):
        a, b, c, d, new = (slice(n + lag, n + lag + stride) for lag in (0, 1, 2, 3, 31))
        first[new] = first[a] ^ first[d]
        second[new] = second[a] ^ second[b] ^ second[c] ^ second[d]
    return np.moveaxis((first ^ second)[skipped : skipped + length], 0, -1)


def qpsk(bits: np.ndarray) -> np.ndarray:
    """Map ``[..., 2n]`` bits to ``[..., n]`` symbols."""
    signs = (1 - 2.0 * bits) / np.sqrt(2)
    return signs[..., ::2] + 1j * signs[..., 1::2]


@lru_cache(16)
def reference_signals(cell_id: int, resource_blocks: int) -> np.ndarray:
    """The cell-specific reference signals of all four ports, ``[4, 140, tones]``, 0 elsewhere.

    A narrow grid is the middle of a wide one. The result is shared, and read-only.
    """
    slot, symbol = np.divmod(np.arange(SYMBOLS), 7)
    seeds = 2**10 * (7 * (slot + 1) + symbol + 1) * (2 * cell_id + 1) + 2 * cell_id + 1
    values = qpsk(gold(seeds, 440))[:, 110 - resource_blocks : 110 + resource_blocks]
    grid = np.zeros((4, SYMBOLS, 12 * resource_blocks), np.complex64)
    for row in range(SYMBOLS):
        odd = slot[row] % 2
        shifts = {0: {0: 0, 1: 3}, 4: {0: 3, 1: 0}, 1: {2: 3 * odd, 3: 3 + 3 * odd}}
        for port, shift in shifts.get(symbol[row], {}).items():
            grid[port, row, (shift + cell_id) % 6 :: 6] = values[row]
    grid = np.insert(grid, 6 * resource_blocks, 0, -1)
    grid.flags.writeable = False
    return grid


def pss(sector: int) -> np.ndarray:
    """The primary synchronisation signal of cells with ``cell_id % 3 == sector``, ``[62]``."""
    n = SYNC_TONES + 31
    return np.exp(-1j * np.pi * (25, 29, 34)[sector] * n * (n + 1) / 63)


@cache
def sss(sector: int) -> np.ndarray:
    """The secondary ones, by ``cell_id // 3`` and the half of the frame, ``[168, 2, 62]``."""
    group, n = np.arange(CELL_IDS // 3)[:, None], np.arange(31)
    coarse = group // 30
    q = (group + coarse * (coarse + 1) // 2) // 30
    m = group + q * (q + 1) // 2
    m0, m1 = m % 31, (m % 31 + m // 31 + 1) % 31
    s, c, z = _m_sequence(0, 2), _m_sequence(0, 3), _m_sequence(0, 1, 2, 4)
    signals = np.empty((len(group), 2, 62))
    for half, (even, odd) in enumerate([(m0, m1), (m1, m0)]):
        signals[:, half, ::2] = s[(n + even) % 31] * c[(n + sector) % 31]
        signals[:, half, 1::2] = s[(n + odd) % 31] * c[(n + sector + 3) % 31]
        signals[:, half, 1::2] *= z[(n + even % 8) % 31]
    return signals


def _m_sequence(*taps: int) -> np.ndarray:
    bits = [0, 0, 0, 0, 1]
    for place in range(26):
        bits.append(sum(bits[place + tap] for tap in taps) % 2)
    return 1 - 2 * np.array(bits)
