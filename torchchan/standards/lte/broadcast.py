"""The broadcast channel, which carries the MIB (TS 36.212, 5.3.1; TS 36.211, 6.6 and 6.3.4.3)."""

import binascii
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from torchchan.standards import convolutional
from torchchan.standards.baseband import power, ratio
from torchchan.standards.lte.frame import FFT_SIZES, gold, qpsk

ROWS = slice(7, 11)
"""Its symbols in the frame."""

_GENERATORS = (0o133, 0o171, 0o165)
_CRC_MASKS = {1: 0x0000, 2: 0xFFFF, 4: 0x5555}
_BITS = 40
_FRAME_BITS = 480


class MIB(NamedTuple):
    """What a master information block tells of the cell."""

    resource_blocks: int
    frame_number: int


def places(cell_id: int, tones: int) -> tuple[np.ndarray, np.ndarray]:
    """Its 240 cells in order, as symbols and as columns of a grid that is ``tones`` wide."""
    free = np.ones((4, 72), bool)
    free[:2, cell_id % 3 :: 3] = False  # The reference signals of four ports, however many exist.
    rows, columns = np.nonzero(free)
    return rows + ROWS.start, columns + (columns >= 36) + tones // 2 - 36


def encode(mib: MIB, cell_id: int, ports: int) -> np.ndarray:
    """One frame's cells on each port, ``[ports, 240]``."""
    # The three bits after the bandwidth set up the PHICH, and the last ten are spare.
    word = list(FFT_SIZES).index(mib.resource_blocks) << 21 | mib.frame_number // 4 % 256 << 10
    bits = np.unpackbits(np.frombuffer(_with_crc(word.to_bytes(3), ports), np.uint8))
    coded = convolutional.encode(bits, _GENERATORS, tail_biting=True).ravel()
    symbols = qpsk(
        np.resize(coded[_order()], _FRAME_BITS) ^ _scrambling(cell_id)[mib.frame_number % 4]
    )
    if ports == 1:
        return symbols[None]
    sent, cell = np.zeros((ports, len(symbols)), complex), np.arange(len(symbols))
    first, second = _port_pairs(ports)
    sent[first, cell] = symbols
    sent[second, cell] = symbols[cell ^ 1].conj() * np.where(cell % 2, 1, -1)
    return sent / np.sqrt(2)


def combine(
    received: np.ndarray, channel: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Undo the transmit diversity.

    Args:
        received: Its cells, ``[240]``.
        channel: From each port, ``[ports, 240]``.
        noise: The power in each cell that ``channel`` does not explain, ``[ports, 240]``.

    Returns:
        The matched filter's output and its gain, both ``[240]``. Their ratio is the symbol.
    """
    if len(channel) == 1:
        return ratio(channel[0].conj() * received, noise[0]), ratio(power(channel[0]), noise[0])
    cell = np.arange(len(received))
    first, second = _port_pairs(len(channel))
    weight = ratio(1.0, noise[first, cell] + noise[second, cell])
    direct, crossed = channel[first, cell], channel[second, cell]
    from_partner = (weight * crossed * received.conj())[cell ^ 1] * np.where(cell % 2, -1, 1)
    gain = weight * power(direct) + (weight * power(crossed))[cell ^ 1]
    return weight * direct.conj() * received + from_partner, gain / np.sqrt(2)


def decode(matched: np.ndarray, cell_id: int, ports: int) -> MIB | None:
    """The MIB in one frame's ``matched`` cells ``[240]``, or None if no CRC is good."""
    soft = -np.stack([matched.real, matched.imag], -1).ravel()
    if not soft.any():  # Silence would decode to all zeros, whose CRC is good.
        return None
    # A block is scrambled over four frames, and any one of them holds its code word four times.
    for quarter, scrambling in enumerate(_scrambling(cell_id)):
        coded = np.empty(3 * _BITS)
        coded[_order()] = np.where(scrambling, -soft, soft).reshape(4, -1).sum(0)
        bits = convolutional.decode(coded.reshape(_BITS, 3), _GENERATORS, tail_biting=True)
        block = np.packbits(bits).tobytes()
        word = int.from_bytes(block[:3])
        if block == _with_crc(block[:3], ports) and word >> 21 < len(FFT_SIZES):
            return MIB(list(FFT_SIZES)[word >> 21], 4 * (word >> 10 & 255) + quarter)
    return None


def _with_crc(message: bytes, ports: int) -> bytes:
    return message + (binascii.crc_hqx(message, 0) ^ _CRC_MASKS[ports]).to_bytes(2)


def _port_pairs(ports: int) -> tuple[np.ndarray, np.ndarray]:
    """The two ports that send each cell. Of four, 0 and 2 take turns with 1 and 3."""
    first = np.arange(_FRAME_BITS // 2) // 2 % (ports // 2)
    return first, first + ports // 2


@lru_cache(1)
def _order() -> np.ndarray:
    """The rate matcher's order of the ``[40, 3]`` code bits (TS 36.212, 5.1.4.2)."""
    # The sub-block interleaver reads its 32 columns in bit-reversed order, the odd ones first.
    columns = [int(f"{column:05b}"[::-1], 2) ^ 1 for column in range(32)]
    steps = np.arange(_BITS - 64, _BITS).reshape(2, 32)[:, columns].T.ravel()
    return (3 * steps[steps >= 0] + np.arange(3)[:, None]).ravel()


@lru_cache(16)
def _scrambling(cell_id: int) -> np.ndarray:
    return gold(cell_id, 4 * _FRAME_BITS).reshape(4, _FRAME_BITS)
