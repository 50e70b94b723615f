"""Logs of the Atheros CSI Tool, from hosts of either byte order.

The layout follows ``recvCSI/csi_fun.c`` of xieyaxiongfly/Atheros-CSI-Tool-UserSpace-APP.
"""

import struct
from collections import Counter
from typing import NamedTuple

import numpy as np

from torchchan.recordings.contents import Contents
from torchchan.recordings.wifi.packets import CUT, Packet, assemble, note_left_out
from torchchan.recordings.wifi.tones import VHT, TonePlan

FIELDS = "HQHH4xBBB4xH"
HEADER_BYTES = 27
WIDTHS = {56: 20, 114: 40}
PLANS = {tones: TonePlan(VHT[width].tones) for tones, width in WIDTHS.items()}
BIT_VALUES = np.array([*2 ** np.arange(9), -(2**9)], np.float32)
SENDER = slice(10, 16)  # In the 802.11 header that starts the payload.


class Header(NamedTuple):
    length: int
    clock: int
    csi_bytes: int
    megahertz: int
    tones: int
    antennas: int
    streams: int
    payload_bytes: int


def recognises(head: bytes) -> bool:
    return _framing(head) is not None


def read(data: bytes, variable: str | None) -> Contents:
    start, order = _framing(data) or (0, "<")
    packets, senders, notes, empty = [], [], [], 0
    while start < len(data):
        header = _header(data, start, order)
        if header is None and len(data[start:].rstrip(b"\0")) >= HEADER_BYTES:
            raise ValueError(f"the Atheros log is damaged at byte {start:,}")
        if header is None or start + 2 + header.length > len(data):
            notes.append(CUT)
            break
        record = data[start + 2 : start + 2 + header.length]
        start += 2 + header.length
        if header.csi_bytes == 0:
            empty += 1
            continue
        csi = unpack(record[HEADER_BYTES - 2 :], header.tones, header.antennas, header.streams)
        packets.append(packet(header.clock, header.megahertz, csi))
        senders.append(record[HEADER_BYTES - 2 + header.csi_bytes :][SENDER])
    note_left_out(empty, "have no channel state", notes)

    # A frame with bit errors has a sender that is seen nowhere else.
    regular = {sender for sender, count in Counter(senders).items() if count > 2 and sender}
    if len(regular) > 1:
        for each, sender in zip(packets, senders, strict=True):
            each.link += f" from {sender.hex(':') if sender in regular else 'others'}"
    return assemble("an Atheros log", packets, variable, notes)


def packet(clock: float, megahertz: int, csi: np.ndarray) -> Packet:
    link = f"{WIDTHS[len(csi)]} MHz at {megahertz} MHz with {csi.shape[2]} stream(s)"
    return Packet(clock, link, csi, PLANS[len(csi)])


def unpack(data: bytes, tones: int, antennas: int, streams: int) -> np.ndarray:
    """``[tones, antennas, streams]`` from parts of 10 bits, the imaginary one first.

    Within a tone the antennas change fastest. csiread 1.4 takes it to be the streams.
    """
    count = 20 * tones * streams * antennas
    bits = np.unpackbits(np.frombuffer(data, np.uint8, -(-count // 8)), bitorder="little")
    parts = bits[:count].reshape(-1, 10) @ BIT_VALUES
    return (parts[1::2] + 1j * parts[::2]).reshape(tones, streams, antennas).transpose(0, 2, 1)


def _framing(data: bytes) -> tuple[int, str] | None:
    """Where the records start, and their byte order. Newer loggers put one byte before them."""
    for start in (0, 1) if data[:1] in b"\x00\xff" else (0,):
        for order in "<>":
            header = _header(data, start, order)
            if header and 2000 < header.megahertz < 7200:
                return start, order
    return None


def _header(data: bytes, start: int, order: str) -> Header | None:
    """The header at ``start``, if it is whole and agrees with itself."""
    if start + HEADER_BYTES > len(data):
        return None
    header = Header(*struct.unpack_from(order + FIELDS, data, start))
    if header.length != HEADER_BYTES - 2 + header.csi_bytes + header.payload_bytes:
        return None
    bits = 20 * header.tones * header.antennas * header.streams
    shaped = header.tones in WIDTHS and {header.antennas, header.streams} <= {1, 2, 3}
    return header if header.csi_bytes == 0 or (shaped and 8 * header.csi_bytes >= bits) else None
