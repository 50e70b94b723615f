"""Captures of Nexmon CSI on Broadcom chips, and the array that its MATLAB script makes of them.

The layout follows ``src/csi_extractor.c`` and ``utils/matlab/unpack_float.c`` of
seemoo-lab/nexmon_csi.
"""

import struct
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchchan.recordings.contents import Contents
from torchchan.recordings.wifi import nexmon_tones
from torchchan.recordings.wifi.packets import CUT, Packet, assemble
from torchchan.recordings.wifi.tones import with_plan

# Byte order, and ticks of the capture's clock in a microsecond.
CAPTURES = {
    b"\xd4\xc3\xb2\xa1": ("<", 1),
    b"\xa1\xb2\xc3\xd4": (">", 1),
    b"\x4d\x3c\xb2\xa1": ("<", 1000),
    b"\xa1\xb2\x3c\x4d": (">", 1000),
}
UDP_PAYLOAD = {1: 42, 113: 44, 276: 48}  # By link type: Ethernet, and Linux's two cooked ones.
HEADER = struct.Struct("<2s2s6sH2sHH")
MAGIC = b"\x11\x11"
CHIPS = {
    0x0001: "4339",
    0x0065: "43455c0",
    0xA6DC: "43455c0",
    0x0003: "4358",
    0xDEAD: "4358",
    0x006A: "4366c0",
    0xE834: "4366c0",
}
# The bits of a part, with its sign, and of the exponent. The other chips send two int16.
FLOATING = {"4358": (9, 5), "4366c0": (12, 6)}
FRAME_TYPES = ("management", "control", "data", "extension")
BINS = {2: 64, 3: 128, 4: 256, 5: 512}  # By the width's code in the channel specification.
# Firmware since 2020 writes the PHY's status over three bins, from this one.
STATUS = {64: 28, 128: 0, 256: 0}
LONGEST_RECORD = 2**18


class CSIReport(NamedTuple):
    """The channel of one frame at one core and stream."""

    microseconds: float
    link: str
    sequence: int
    core: int
    stream: int
    chip: int
    words: bytes


def recognises(head: bytes) -> bool:
    return head[:4] in CAPTURES


def read(data: bytes, variable: str | None) -> Contents:
    notes: list[str] = []
    reports = list(_reports(data, notes))
    if not reports:
        raise ValueError("it is a packet capture, but holds no whole packet of Nexmon CSI")
    chip = _chip(reports, notes)

    frames: list[tuple[CSIReport, dict[tuple[int, int], np.ndarray]]] = []
    for report, csi in zip(
        reports, _decode(reports, chip, _has_status(reports, chip)), strict=True
    ):
        place = (report.core, report.stream)
        if not frames or place in frames[-1][1] or report[1:3] != frames[-1][0][1:3]:
            frames.append((report, {}))
        frames[-1][1][place] = csi
    packets = []
    for report, chains in frames:
        csi = np.full((len(report.words) // 4, *np.max(list(chains), 0) + 1), np.nan, np.complex64)
        for (core, stream), values in chains.items():
            csi[:, core, stream] = values
        band = nexmon_tones.band(np.stack(list(chains.values())))
        packets.append(Packet(report.microseconds, f"{band} {report.link}", csi))

    contents = assemble(f"a Nexmon capture of a {chip}", packets, variable, notes)
    if chip in FLOATING:
        # These chips' floating-point values are rescaled for each core and stream apart.
        contents.axes = ["time", "subcarrier", "batch", "batch"][: contents.received.ndim]
    kept = (packet for packet, keep in zip(packets, np.asarray(contents.kept), strict=True) if keep)
    streams = max(packet.csi.shape[2] for packet in kept)
    return with_plan(contents, nexmon_tones.find_plan(contents, streams))


def is_export(name: str, contents: Contents) -> bool:
    """Whether an array is the ``csi_buff`` of Nexmon's MATLAB script, still in FFT order."""
    csi = contents.received
    if (
        name != "csi_buff"
        or csi.ndim != 2
        or csi.shape[1] not in STATUS
        or contents.known is not None
    ):
        return False
    return csi.size > 0 and bool((csi == csi.round()).all())


def from_export(contents: Contents) -> Contents:
    csi = contents.received
    if _is_status_loud(csi[csi.any(1)]):
        csi[:, STATUS[csi.shape[1]] :][:, :3] = 0
    packets = [
        Packet(0, nexmon_tones.band(row[None]) if row.any() else "empty", row[:, None, None])
        for row in csi
    ]
    notes = ["Took 'csi_buff' as Nexmon CSI in FFT order; with axes= it is read as a plain array."]
    contents = assemble(contents.format, packets, None, notes)
    return with_plan(contents, nexmon_tones.find_plan(contents, streams=1))


def _reports(data: bytes, notes: list[str]) -> Iterator[CSIReport]:
    order, ticks = CAPTURES[data[:4]]
    offset = UDP_PAYLOAD.get(struct.unpack(order + "I", data[20:24].ljust(4))[0], 42)
    start = 24
    while start < len(data):
        seconds, fraction, held, sent = struct.unpack(
            order + "4I", data[start : start + 16].ljust(16, b"\0")
        )
        if held > LONGEST_RECORD or (held > sent and start + 16 <= len(data)):
            raise ValueError(f"the capture is damaged at byte {start:,}")
        if start + 16 + held > len(data):
            notes.append(CUT)
            return
        payload = data[start + 16 + offset : start + 16 + held]
        start += 16 + held
        if not payload.startswith(MAGIC) or len(payload) < HEADER.size:
            continue
        if held < sent:
            raise ValueError(f"its packets were cut to {held} bytes; capture with `tcpdump -s 0`")
        _, extra, sender, sequence, chain, channel, chip = HEADER.unpack_from(payload)
        # Some firmware leaves further words behind the values.
        count = (len(payload) - HEADER.size) // 4
        bins = BINS.get(channel >> 11 & 7, 1 << count.bit_length() >> 1)
        if bins not in STATUS:
            raise ValueError(f"a packet has {count} tones, and only 20, 40 and 80 MHz are read")
        if count < bins:
            raise ValueError(f"a packet has {count} of its channel's {bins} tones")
        kind = "" if extra == MAGIC else FRAME_TYPES[extra[1] >> 2 & 3] + " "
        link = f"{kind}frames from {sender.hex(':')} on channel {channel & 0xFF} ({bins} bins)"
        place = chain[0] | chain[1]  # Its byte order differs between chips.
        words = payload[HEADER.size : HEADER.size + 4 * bins]
        clock = seconds * 1e6 + fraction / ticks
        yield CSIReport(clock, link, sequence, place & 7, place >> 3 & 7, chip, words)


def _unpack(words: np.ndarray, chip: str) -> np.ndarray:
    """The values of one report. Floating-point ones are scaled to 11 bits, as the tool does."""
    if chip not in FLOATING:
        return words.view("<i2").astype(np.float32).view(np.complex64)
    part_bits, exponent_bits = FLOATING[chip]
    parts = words[:, None].astype(int) >> [exponent_bits + part_bits, exponent_bits]
    sizes, signs = parts % 2 ** (part_bits - 1), 1 - 2 * (parts >> part_bits - 1 & 1)
    half = 2 ** (exponent_bits - 1)
    values = np.ldexp(sizes, (words[:, None].astype(int) + half) % (2 * half) - half)
    scaled = np.floor(np.ldexp(values, 11 - np.frexp(values.max())[1]))
    return (signs * scaled).astype(np.float32).view(np.complex64)[:, 0]


def _decode(reports: list[CSIReport], chip: str, has_status: bool) -> Iterator[np.ndarray]:
    for report in reports:
        words = np.frombuffer(report.words, "<u4").copy()
        # What is no channel must go first, or its exponent would set the scale.
        words[nexmon_tones.never_used(len(words))] = 0
        if has_status:
            words[STATUS[len(words)] :][:3] = 0
        yield _unpack(words, chip)


def _has_status(reports: list[CSIReport], chip: str) -> bool:
    """Whether the second of the status bins, a null tone in every frame, holds something else."""
    sample = [report.words for report in reports[:64] if len(report.words) == len(reports[0].words)]
    words = np.frombuffer(b"".join(sample), "<u4").reshape(len(sample), -1)
    # No floating-point value reaches the top bit. In the status it is the sign of a power in dBm.
    signs = (words >> 31).mean(0)
    if chip in FLOATING and signs[STATUS[words.shape[1]] + 1] > 0.5 and np.median(signs) == 0:
        return True
    return _is_status_loud(np.stack([_unpack(row, chip) for row in words]))


def _is_status_loud(csi: np.ndarray) -> bool:
    level = np.median(np.abs(csi), 0)
    return bool(level[STATUS[len(level)] + 1] > np.median(level) / 2)


def _chip(reports: list[CSIReport], notes: list[str]) -> str:
    """The chip that the packets name, or else the one whose packing gives a smooth channel."""
    code = Counter(report.chip for report in reports).most_common(1)[0][0]
    if code in CHIPS:
        return CHIPS[code]
    roughness = {}
    for chip in ("43455c0", *FLOATING):
        spectra = _decode(reports[:64], chip, has_status=True)
        roughness[chip] = np.mean([nexmon_tones.roughness(csi) for csi in spectra])
    best, second = sorted(roughness, key=roughness.__getitem__)[:2]
    if not 3 * roughness[best] < roughness[second]:
        raise ValueError(f"chip {code:#06x} is unknown, and its values fit no known chip's packing")
    notes.append(f"Chip {code:#06x} is unknown; its values are packed like those of a {best}.")
    return best
