"""Logs of the Linux 802.11n CSI Tool for the Intel 5300."""

import struct
from collections.abc import Iterator

import numpy as np

from torchchan.recordings.contents import Contents, require
from torchchan.recordings.wifi.packets import CUT, Packet, assemble

BEAMFORMING = 0xBB
HEADER = struct.Struct("<BI4xBB5xBHH")  # Code, clock, antennas, streams, wiring, length, rate.
WIRING_BYTE, PLAIN_WIRING = 16, 0b100100
WIDE = 0x800
LONGEST_RECORD = 8192


def recognises(head: bytes) -> bool:
    try:
        return any(record and record[0] == BEAMFORMING for record in _records(head))
    except ValueError:
        return False


def read(data: bytes, variable: str | None) -> Contents:
    csiread = require("csiread", "Intel 5300 logs")
    decoder = csiread.Intel(None, nrxnum=3, ntxnum=3, if_report=False)
    packets, notes = [], []
    for record in _records(data):
        if record is None:
            notes.append(CUT)
        elif record[0] == BEAMFORMING:
            _, clock, antennas, streams, wiring, _, rate = HEADER.unpack_from(record)
            wired = [wiring >> 2 * chain & 3 for chain in range(antennas)]
            if 3 in wired or len(set(wired)) < antennas:
                wired = list(range(antennas))
                record = record[:WIRING_BYTE] + bytes([PLAIN_WIRING]) + record[WIRING_BYTE + 1 :]
            decoder.pmsg(record)
            csi = np.full((30, 3, streams), np.nan, np.complex64)
            csi[:, wired] = decoder.csi[0][:, wired, :streams]
            link = f"{40 if rate & WIDE else 20} MHz with {streams} stream(s)"
            packets.append(Packet(clock, link, csi))
    link, contents = assemble("an Intel 5300 log", packets, variable, notes)
    contents.tones = csiread.scidx(40, 4) if link.startswith("40") else csiread.scidx(20, 2)
    return contents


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
