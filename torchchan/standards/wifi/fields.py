"""The SIGNAL and DATA fields: from bytes to cells, and from soft cells back (17.3.4 and 17.3.5)."""

import math
import zlib
from typing import NamedTuple

import numpy as np

from torchchan.standards import convolutional
from torchchan.standards.wifi.symbols import DATA_COLUMNS, scrambler

LONGEST = 4095
FCS_BYTES = 4
_GENERATORS = (0o133, 0o171)
_SERVICE_BITS, _TAIL_BITS = 16, 6
_CELLS = len(DATA_COLUMNS)


class Rate(NamedTuple):
    """A row of Table 17-4.

    Attributes:
        constellation: Its name among the trackers' constellations.
        bits: In one cell.
        kept: Which of the code's bits, in turn, are sent.
        label: Its four bits in SIGNAL, the first sent lowest.
    """

    constellation: str
    bits: int
    kept: tuple[int, ...]
    label: int


_HALF, _TWO_THIRDS, _THREE_QUARTERS = (1, 1), (1, 1, 1, 0), (1, 1, 1, 0, 0, 1)
RATES = {
    6: Rate("bpsk", 1, _HALF, 0b1011),
    9: Rate("bpsk", 1, _THREE_QUARTERS, 0b1111),
    12: Rate("qpsk", 2, _HALF, 0b1010),
    18: Rate("qpsk", 2, _THREE_QUARTERS, 0b1110),
    24: Rate("16qam", 4, _HALF, 0b1001),
    36: Rate("16qam", 4, _THREE_QUARTERS, 0b1101),
    48: Rate("64qam", 6, _TWO_THIRDS, 0b1000),
    54: Rate("64qam", 6, _THREE_QUARTERS, 0b1100),
}
"""By Mbit/s."""


def data_symbols(rate: int, length: int) -> int:
    """How many symbols ``length`` bytes take. One symbol lasts 4 µs."""
    return math.ceil((_SERVICE_BITS + 8 * length + _TAIL_BITS) / (4 * rate))


def with_fcs(frame: bytes) -> bytes:
    """``frame`` followed by its frame check sequence."""
    return frame + zlib.crc32(frame).to_bytes(FCS_BYTES, "little")


def encode_signal(rate: int, length: int) -> np.ndarray:
    """SIGNAL's data cells, ``[1, 48]``."""
    word = RATES[rate].label | length << 5
    word |= word.bit_count() % 2 << 17
    return _encode((word >> np.arange(24) & 1).astype(np.uint8), RATES[6])


def decode_signal(matched: np.ndarray, gain: np.ndarray) -> tuple[int, int] | None:
    """The rate and the length, or None if they make no sense. The arguments are as below."""
    word = int(_decode(matched, gain, RATES[6], 24) @ (1 << np.arange(24)))
    # The bit after the rate is reserved, and 0.
    rate = next((rate for rate, row in RATES.items() if row.label == word & 31), None)
    length = word >> 5 & LONGEST
    return (rate, length) if rate and length and word.bit_count() % 2 == 0 else None


def encode_data(psdu: bytes, rate: int, scrambler_state: int) -> np.ndarray:
    """The data cells ``[symbols, 48]`` that carry ``psdu``."""
    bits = np.zeros(4 * rate * data_symbols(rate, len(psdu)), np.uint8)
    end = _SERVICE_BITS + 8 * len(psdu)
    bits[_SERVICE_BITS:end] = np.unpackbits(np.frombuffer(psdu, np.uint8), bitorder="little")
    bits ^= np.resize(scrambler(scrambler_state), len(bits))
    bits[end : end + _TAIL_BITS] = 0
    return _encode(bits, RATES[rate])


def fcs_is_good(matched: np.ndarray, gain: np.ndarray, rate: int, length: int) -> bool:
    """Decode the data and check it.

    Args:
        matched: conj(H) Y over the noise power, ``[symbols, 48]``.
        gain: |H|² over the noise power, same shape.
        rate: From SIGNAL.
        length: From SIGNAL.
    """
    end = _SERVICE_BITS + 8 * length
    bits = _decode(matched, gain, RATES[rate], end + _TAIL_BITS)[:end]
    # SERVICE starts with seven zeros, so what arrives there is the scrambler's next state.
    state = int(bits[:7] @ (1 << np.arange(6, -1, -1)))
    bits[7:] ^= np.resize(scrambler(state), end - 7)
    psdu = np.packbits(bits[_SERVICE_BITS:], bitorder="little").tobytes()
    return length > FCS_BYTES and psdu == with_fcs(psdu[:-FCS_BYTES])


def _encode(bits: np.ndarray, rate: Rate) -> np.ndarray:
    coded = convolutional.encode(bits, _GENERATORS).ravel()
    sent = coded[np.resize(rate.kept, len(coded)) > 0].reshape(-1, _CELLS * rate.bits)
    levels, labels = _levels(rate)
    depth = labels.shape[1]
    groups = sent[:, np.argsort(_interleaved(rate))].reshape(len(sent), _CELLS, -1, depth)
    weights = 1 << np.arange(depth)
    parts = levels[np.argsort(labels @ weights)][groups @ weights]
    return parts @ np.array([1, 1j])[: parts.shape[-1]]


def _decode(matched: np.ndarray, gain: np.ndarray, rate: Rate, count: int) -> np.ndarray:
    """The first ``count`` bits, which end with the tail, by max-log soft decisions."""
    levels, labels = _levels(rate)
    parts = np.stack([matched.real, matched.imag][: rate.bits], -1)[..., None]
    score = 2 * parts * levels - gain[..., None, None] * levels**2
    soft = np.stack([score[..., x].max(-1) - score[..., ~x].max(-1) for x in labels.T > 0], -1)
    soft = soft.reshape(len(soft), -1)[:, _interleaved(rate)].ravel()
    coded = np.zeros(len(soft) * len(rate.kept) // sum(rate.kept))
    coded[np.resize(rate.kept, len(coded)) > 0] = soft
    return convolutional.decode(coded.reshape(-1, 2)[:count], _GENERATORS)


def _levels(rate: Rate) -> tuple[np.ndarray, np.ndarray]:
    """The rising amplitudes ``[levels]`` of one axis, and their Gray bits ``[levels, bits]``."""
    depth = max(rate.bits // 2, 1)
    place = np.arange(2**depth)
    levels = 2.0 * place + 1 - len(place)
    levels /= np.sqrt(np.mean(levels**2) * min(rate.bits, 2))
    return levels, (place ^ place >> 1)[:, None] >> np.arange(depth - 1, -1, -1) & 1


def _interleaved(rate: Rate) -> np.ndarray:
    """Where each code bit of a symbol goes (17.3.5.7)."""
    size, depth = _CELLS * rate.bits, max(rate.bits // 2, 1)
    k = np.arange(size)
    i = size // 16 * (k % 16) + k // 16
    return depth * (i // depth) + (i + size - 16 * i // size) % depth
