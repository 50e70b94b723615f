"""Logs of FeitCSI, after ``src/Csi.cpp`` and ``src/CsiProcessor.cpp`` of KuskoSoft/FeitCSI."""

import numpy as np

from torchchan.recordings.contents import Contents
from torchchan.recordings.wifi import iwlwifi
from torchchan.recordings.wifi.packets import CUT, Packet, assemble, note_left_out

HEADER_BYTES = 272
# By the bytes of a value: as captured, and as the tool's processing saves it.
PARTS = {4: "<i2", 16: "<f8"}
HE_FORMAT = 4


def recognises(head: bytes) -> bool:
    return _part(head, 0) is not None


def read(data: bytes, variable: str | None) -> Contents:
    packets, notes, unknown, start = [], [], 0, 0
    while start < len(data):
        if (part := _part(data, start)) is None:
            if len(data[start:].rstrip(b"\0")) >= iwlwifi.HEADER.size:
                raise ValueError(f"the FeitCSI log is damaged at byte {start:,}")
            notes.append(CUT)
            break
        size, antennas, streams, _, sender, clock, rate = iwlwifi.HEADER.unpack_from(data, start)
        first, start = start + HEADER_BYTES, start + HEADER_BYTES + size
        if start > len(data):
            notes.append(CUT)
            break
        values = np.frombuffer(data[first:start], part).astype(np.float32).view(np.complex64)
        is_he = rate >> 8 & 7 >= HE_FORMAT
        if report := iwlwifi.unpack(values.reshape(antennas, streams, -1), is_he):
            frame, csi, plan = report
            packets.append(Packet(clock, f"{frame} from {sender.hex(':')}", csi, plan))
        else:
            unknown += 1
    note_left_out(unknown, "have the tones of no known frame", notes)
    return assemble("a FeitCSI log", packets, variable, notes)


def _part(data: bytes, start: int) -> str | None:
    """The type of a value's parts, if the header at ``start`` is there and agrees with itself."""
    if start + iwlwifi.HEADER.size > len(data):
        return None
    size, antennas, streams, tones, *_ = iwlwifi.HEADER.unpack_from(data, start)
    if not (1 <= antennas <= 4 and 1 <= streams <= 4 and 1 <= tones <= 4096):
        return None
    return {antennas * streams * tones * width: part for width, part in PARTS.items()}.get(size)
