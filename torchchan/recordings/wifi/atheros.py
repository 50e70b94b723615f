"""Logs of the Atheros CSI Tool, from hosts of either byte order."""

import struct
from collections import Counter
from typing import NamedTuple

import numpy as np

from torchchan.recordings.contents import Contents, require
from torchchan.recordings.wifi.packets import CUT, Packet, assemble

FIELDS = "HQHH4xBBB4xH"
HEADER_BYTES = 27
WIDTHS = {56: 20, 114: 40}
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
    csiread = require("csiread", "Atheros logs")
    decoders = {
        tones: csiread.Atheros(None, 3, 3, tones=tones, if_report=False) for tones in WIDTHS
    }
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
        decoder = decoders[header.tones]
        # csiread fetches two bytes at a time, and so may look past the end.
        decoder.pmsg(record + bytes(4), "little" if order == "<" else "big")
        csi = decoder.csi[0, :, : header.antennas, : header.streams].astype(np.complex64)
        link = f"{WIDTHS[header.tones]} MHz at {header.megahertz} MHz"
        packets.append(Packet(header.clock, f"{link} with {header.streams} stream(s)", csi))
        senders.append(record[HEADER_BYTES - 2 + header.csi_bytes :][SENDER])
    if empty:
        notes.append(f"{empty} records have no channel state and are left out.")

    # A frame with bit errors has a sender that is seen nowhere else.
    regular = {sender for sender, count in Counter(senders).items() if count > 2 and sender}
    if len(regular) > 1:
        for packet, sender in zip(packets, senders, strict=True):
            packet.link += f" from {sender.hex(':') if sender in regular else 'others'}"
    link, contents = assemble("an Atheros log", packets, variable, notes)
    contents.tones = csiread.scidx(int(link[:2]), 1)
    return contents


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
