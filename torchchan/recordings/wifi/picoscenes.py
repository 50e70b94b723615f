"""Logs of PicoScenes, from Intel and Atheros cards and from SDRs.

The layout follows ``ModularPicoScenesFrame.cxx``, ``CSISegment.cxx`` and ``SignalMatrix.hxx`` of
wifisensing/RXS-Parsing-Core. The values are as measured: the tool's own reader also interpolates
the null tones and takes out the streams' cyclic shifts.
"""

import math
import struct
from typing import NamedTuple

import numpy as np

from torchchan.recordings.contents import Contents
from torchchan.recordings.wifi import atheros, intel, iwlwifi
from torchchan.recordings.wifi.packets import CUT, Packet, assemble, note_left_out
from torchchan.recordings.wifi.tones import VHT, TonePlan

MAGIC = struct.pack("<I", 0x20150315)
FRAME = struct.Struct("<I4sHB")  # The length of the rest, the magic word, version and segments.
# The start of a CSI segment in each of its versions. Version 1 has no offset.
CSI_HEADERS = {
    1: struct.Struct("<HbHQ12xHBBxB0sI"),
    2: struct.Struct("<HbHQ12xHBBxB2sI"),
    3: struct.Struct("<HbHQ12xHBB3xB2sI"),
    4: struct.Struct("<HxbHQ12xHBB3xB2sI"),
}
QCA9300, IWL5300, AX200, AX210 = 0x9300, 0x5300, 0x2000, 0x2100
HE_FORMAT = 3
MOST_CHAINS = 16
ANONYMOUS = (0xC4, 0xD4)  # A CTS and an ACK do not name their sender.


class CSISegment(NamedTuple):
    device: int
    format: int
    width: int
    hertz: int
    tones: int
    streams: int
    antennas: int
    wiring: int
    offset: bytes
    size: int


class _UnknownLayoutError(Exception):
    """A sound frame that cannot be read, with words that say why."""


def recognises(head: bytes) -> bool:
    return head[4:8] == MAGIC


def read(data: bytes, variable: str | None) -> Contents:
    packets, notes, unknown, start = [], [], [], 0
    while start < len(data):
        length = int.from_bytes(data[start : start + 4], "little")
        is_frame = data[start + 4 : start + 8] == MAGIC
        if not is_frame and len(data[start:].rstrip(b"\0")) >= 8:
            raise ValueError(f"the PicoScenes log is damaged at byte {start:,}")
        if not is_frame or start + 4 + length > len(data):
            if data.find(data[4:10], start + 8) >= 0:
                raise ValueError(f"the PicoScenes log is damaged at byte {start:,}")
            notes.append(CUT)
            break
        try:
            packets.append(_packet(data[start : start + 4 + length]))
        except _UnknownLayoutError as error:
            unknown.append(str(error))
        except (ValueError, LookupError, struct.error):
            raise ValueError(f"the PicoScenes log is damaged at byte {start:,}") from None
        start += 4 + length
    if unknown and not packets:
        raise ValueError(f"it is a PicoScenes log, but its frames {unknown[0]}")
    for reason in sorted(set(unknown))[:3]:
        note_left_out(unknown.count(reason), reason, notes)
    return assemble("a PicoScenes log", packets, variable, notes)


def _packet(frame: bytes) -> Packet:
    _, _, version, count = FRAME.unpack_from(frame)
    # From version 2 on, the MPDUs are counted, and each has its length before it.
    segments, start = {}, FRAME.size + 2 * (version > 1)
    for _ in range(count):
        length, letters = struct.unpack_from("<IB", frame, start)
        name, edition = struct.unpack_from(f"<{letters}sH", frame, start + 5)
        if not letters + 3 <= length <= len(frame) - start - 4:
            raise ValueError
        segments[name.rstrip(b"\0")] = edition, frame[start + 7 + letters : start + 4 + length]
        start += 4 + length
    mpdu = frame[start + 4 * (version > 1) :]
    sender = f" from {mpdu[10:16].hex(':')}" if len(mpdu) >= 16 and mpdu[0] not in ANONYMOUS else ""
    if b"CSI" not in segments:
        raise _UnknownLayoutError("have no channel state")
    if b"MVMExtra" in segments:
        clock = iwlwifi.HEADER.unpack_from(segments[b"MVMExtra"][1], 2)[5]
    else:
        clock = struct.unpack_from("<2xQ", segments[b"RxSBasic"][1])[0] % 2**32
    link, csi, plan = _channel(*segments[b"CSI"])
    return Packet(clock, link + sender, csi, plan)


def _channel(version: int, segment: bytes) -> tuple[str, np.ndarray, TonePlan]:
    if version not in CSI_HEADERS:
        raise _UnknownLayoutError(
            f"have CSI of version {version}, past the known {max(CSI_HEADERS)}"
        )
    header = CSISegment(*CSI_HEADERS[version].unpack_from(segment))
    body = segment[CSI_HEADERS[version].size :][: header.size]
    if len(body) < header.size or not 1 <= header.antennas <= MOST_CHAINS:
        raise ValueError
    offset = int.from_bytes(header.offset, "little", signed=True)
    if header.device in (AX200, AX210):
        # PicoScenes takes the first number for the imaginary part, and FeitCSI for the real one.
        parts = np.frombuffer(body, "<i2").reshape(header.antennas, header.streams, header.tones, 2)
        values = (parts[..., 1] + 1j * parts[..., 0]).astype(np.complex64)
        if not (report := iwlwifi.unpack(values, header.format >= HE_FORMAT)):
            raise _UnknownLayoutError("have the tones of no known frame")
        _, csi, plan = report
    elif header.device == QCA9300:
        plan = TonePlan(VHT[header.width].tones)
        streams = 8 * len(body) // (20 * len(plan.tones) * header.antennas)
        csi = atheros.unpack(body, len(plan.tones), header.antennas, streams)
    elif header.device == IWL5300:
        plan = intel.PLANS[header.width]
        csi = intel.unpack(body, header.antennas, len(body) // 60 // header.antennas, header.wiring)
    elif body[2 * header.tones :].startswith(b"BBv"):
        tones, offset = np.frombuffer(body, "<i2", header.tones).astype(int), 0
        plan = TonePlan(tones, rotated=header.format < HE_FORMAT)
        csi = _signal_matrix(body[2 * header.tones :])
    else:
        raise _UnknownLayoutError(f"come from the unknown device {header.device:#06x}")
    if len(csi) != len(plan.tones) or not csi.size or max(csi.shape[1:]) > MOST_CHAINS:
        raise ValueError
    link = (
        f"{'802.11ax at ' * (header.format >= HE_FORMAT)}{header.width} MHz ({len(csi)} tones) at "
        f"{header.hertz / 1e6:g} MHz with {csi.shape[2]} stream(s)"
    )
    if offset:
        link, plan = (
            f"{link}, {offset:+} tones off centre",
            plan._replace(tones=plan.tones + offset),
        )
    return link, csi, plan


def _signal_matrix(data: bytes) -> np.ndarray:
    """An SDR's ``[tones, antennas, streams]``: the first, if a frame has several estimates."""
    layout = struct.Struct(f"<5x{data[4]}{ {b'1': 'I', b'2': 'Q'}[data[3:4]] }2sxc")
    *shape, kind, order = layout.unpack_from(data)
    values = np.frombuffer(data[layout.size :], {b"CF": "<c8", b"CD": "<c16"}[kind])
    if len(values) != math.prod(shape):
        raise ValueError
    values = values.reshape(shape, order="F" if order == b"C" else "C")
    return values.reshape(*[*shape, 1, 1][:3], -1)[..., 0].transpose(0, 2, 1).astype(np.complex64)
