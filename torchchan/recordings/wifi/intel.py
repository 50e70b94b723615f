"""Logs of the Linux 802.11n CSI Tool for the Intel 5300.

The layout follows ``matlab/read_bfee.c`` of dhalperi/linux-80211n-csitool-supplementary.
"""

import struct
from collections.abc import Iterator

import numpy as np

from torchchan.recordings.contents import Contents
from torchchan.recordings.wifi.packets import CUT, Packet, assemble
from torchchan.recordings.wifi.tones import TonePlan

BEAMFORMING = 0xBB
HEADER = struct.Struct("<BI4xBB5xBHH")  # Code, clock, antennas, streams, wiring, length, rate.
PLANS = {20: TonePlan(np.r_[-28:0:2, -1, 1:28:2, 28]), 40: TonePlan(np.arange(-58, 59, 4))}
WIDE = 0x800
LONGEST_RECORD = 8192


def recognises(head: bytes) -> bool:
    try:
        return any(record and record[0] == BEAMFORMING for record in _records(head))
    except ValueError:
        return False


def read(data: bytes, variable: str | None) -> Contents:
    packets, notes = [], []
    for record in _records(data):
        if record is None:
            notes.append(CUT)
        elif record[0] == BEAMFORMING:
            _, clock, antennas, streams, wiring, _, rate = HEADER.unpack_from(record)
            csi = unpack(record[HEADER.size :], antennas, streams, wiring)
            packets.append(packet(clock, rate, csi))
    return assemble("an Intel 5300 log", packets, variable, notes)


def packet(clock: float, rate: int, csi: np.ndarray) -> Packet:
    width = 40 if rate & WIDE else 20
    return Packet(clock, f"{width} MHz with {csi.shape[2]} stream(s)", csi, PLANS[width])


def unpack(data: bytes, antennas: int, streams: int, wiring: int) -> np.ndarray:
    """``[30, 3, streams]``, each receive chain at its antenna. A tone starts with 3 spare bits."""
    width = 3 + 16 * antennas * streams
    bits = np.unpackbits(np.frombuffer(data, np.uint8), bitorder="little")[: 30 * width]
    parts = np.packbits(bits.reshape(30, width)[:, 3:], axis=1, bitorder="little").view(np.int8)
    wired = [wiring >> 2 * chain & 3 for chain in range(antennas)]
    if 3 in wired or len(set(wired)) < antennas:
        wired = list(range(antennas))
    csi = np.full((30, 3, streams), np.nan, np.complex64)
    csi[:, wired] = parts.astype(np.float32).view(np.complex64).reshape(30, antennas, streams)
    return csi


def _records(data: bytes) -> Iterator[bytes | None]:
    """Each record from its code on, and then ``None`` if the last one is cut."""
    start = 0
    while start < len(data):
        length = int.from_bytes(data[start : start + 2], "big")
        record = data[start + 2 : start + 2 + length]
        if length == 0 and not data[start:].strip(b"\0"):
            yield None  # A logger that is killed can leave zeros behind.
            return
        sound = 0 < length <= LONGEST_RECORD or start + 2 > len(data)
        if sound and record[:1] == bytes([BEAMFORMING]) and len(record) >= min(length, HEADER.size):
            sound = length > HEADER.size
            if sound:
                _, _, antennas, streams, _, size, _ = HEADER.unpack_from(record)
                sound = {antennas, streams} <= {1, 2, 3}
                sound &= size == 60 * antennas * streams + 12 == length - HEADER.size
        if not sound:
            raise ValueError(f"the Intel 5300 log is damaged at byte {start:,}")
        yield record if len(record) == length else None
        start += 2 + length
