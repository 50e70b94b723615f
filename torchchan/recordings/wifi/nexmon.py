"""Captures of Nexmon CSI on Broadcom chips, and the array that its MATLAB script makes of them."""

import struct
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchchan.recordings.contents import Contents, require
from torchchan.recordings.wifi.packets import CUT, Packet, assemble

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
PACKINGS = ("43455c0", "4358", "4366c0")
FRAME_TYPES = ("management", "control", "data", "extension")
EDGE = {64: 28, 128: 58, 256: 122}  # The outermost tone of an 802.11n or ac frame.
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
    for report, csi in zip(reports, _decode(reports, chip), strict=True):
        place = (report.core, report.stream)
        if not frames or place in frames[-1][1] or report[1:3] != frames[-1][0][1:3]:
            frames.append((report, {}))
        frames[-1][1][place] = csi
    packets = []
    for report, chains in frames:
        csi = np.full((len(report.words) // 4, *np.max(list(chains), 0) + 1), np.nan, np.complex64)
        for (core, stream), values in chains.items():
            csi[:, core, stream] = values
        band = _band(np.stack(list(chains.values())))
        packets.append(Packet(report.microseconds, f"{band} {report.link}", csi))

    _, contents = assemble(f"a Nexmon capture of a {chip}", packets, variable, notes)
    if chip in PACKINGS[1:]:
        # These chips' floating-point values are rescaled for each core and stream apart.
        contents.axes = ["time", "subcarrier", "batch", "batch"][: contents.received.ndim]
    return _with_tones(contents)


def is_export(name: str, contents: Contents) -> bool:
    """Whether an array is the ``csi_buff`` of Nexmon's MATLAB script, still in FFT order."""
    csi = contents.received
    if (
        name != "csi_buff"
        or csi.ndim != 2
        or csi.shape[1] not in EDGE
        or contents.known is not None
    ):
        return False
    return csi.size > 0 and bool((csi == csi.round()).all())


def from_export(contents: Contents) -> Contents:
    packets = [
        Packet(0, _band(row[None]) if row.any() else "empty", row[:, None, None])
        for row in contents.received
    ]
    notes = ["Took 'csi_buff' as Nexmon CSI in FFT order; with axes= it is read as a plain array."]
    return _with_tones(assemble(contents.format, packets, None, notes)[1])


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
        # Some drivers leave a few bytes behind the values.
        bins = (len(payload) - HEADER.size) // 64 * 16
        if bins not in EDGE:
            raise ValueError(f"a packet has {bins} tones, and only 20, 40 and 80 MHz are read")
        _, extra, sender, sequence, chain, channel, chip = HEADER.unpack_from(payload)
        kind = "" if extra == MAGIC else FRAME_TYPES[extra[1] >> 2 & 3] + " "
        link = f"{kind}frames from {sender.hex(':')} on channel {channel & 0xFF} ({bins} bins)"
        place = chain[0] | chain[1]  # Its byte order differs between chips.
        words = payload[HEADER.size : HEADER.size + 4 * bins]
        clock = seconds * 1e6 + fraction / ticks
        yield CSIReport(clock, link, sequence, place & 7, place >> 3 & 7, chip, words)


def _decode(reports: list[CSIReport], chip: str) -> Iterator[np.ndarray]:
    csiread = require("csiread", "Nexmon captures")
    decoders = {4 * bins: csiread.Nexmon(None, chip, bins * 20 // 64, False) for bins in EDGE}
    for report in reports:
        decoder = decoders[len(report.words)]
        decoder.pmsg((2 * MAGIC).ljust(HEADER.size, b"\0") + report.words)
        yield decoder.csi[0].astype(np.complex64)


def _chip(reports: list[CSIReport], notes: list[str]) -> str:
    """The chip that the packets name, or else the one whose packing gives a smooth channel."""
    code = Counter(report.chip for report in reports).most_common(1)[0][0]
    if code in CHIPS:
        return CHIPS[code]
    roughness = {}
    for chip in PACKINGS:
        spectra = [np.fft.fftshift(csi) for csi in _decode(reports[:64], chip)]
        roughness[chip] = np.mean(
            [1 - _smoothness(csi)[_legacy(len(csi))].mean() for csi in spectra]
        )
    best, second = sorted(roughness, key=roughness.__getitem__)[:2]
    if not 3 * roughness[best] < roughness[second]:
        raise ValueError(f"chip {code:#06x} is unknown, and its values fit no known chip's packing")
    notes.append(f"Chip {code:#06x} is unknown; its values are packed like those of a {best}.")
    return best


def _smoothness(csi: np.ndarray) -> np.ndarray:
    """Near 1 where a tone's phase lies in line with its neighbours', and 0 on average in noise."""
    phase = np.angle(csi)
    return np.cos(np.roll(phase, 1, -1) + np.roll(phase, -1, -1) - 2 * phase) * (csi != 0)


def _legacy(bins: int) -> np.ndarray:
    """The tones, in rising order, that every kind of frame fills in each 20 MHz."""
    distance = np.abs(np.arange(bins) % 64 - 32)
    return (distance >= 1) & (distance <= 26)


def _filled(csi: np.ndarray) -> slice:
    """The 20, 40 or 80 MHz of the rising bins that frames ``[frames, bins]`` fill."""
    rising = np.fft.fftshift(np.nan_to_num(csi), -1)
    legacy = _legacy(csi.shape[-1])
    level = np.median(np.abs(rising[:, legacy]).mean(0).reshape(-1, 52), -1)
    smooth = _smoothness(rising)[:, legacy].mean(0).reshape(-1, 52).mean(-1)
    filled = (level >= 0.1 * level.max()) & ((smooth > 0.5 * smooth.max()) | (smooth.max() < 0.5))
    low, high = np.flatnonzero(filled if filled.any() else level >= 0)[[0, -1]]
    width = next(width for width in (1, 2, 4) if low // width == high // width)
    return slice(64 * (low // width) * width, 64 * (low // width + 1) * width)


def _band(csi: np.ndarray) -> str:
    filled, bins = _filled(csi), csi.shape[-1]
    band = f"{(filled.stop - filled.start) * 20 // 64} MHz"
    centre = (filled.start + filled.stop - bins) * 10 // 64
    return f"{band} (at {centre:+} MHz)" if centre else band


def _with_tones(contents: Contents) -> Contents:
    """Mark the bins that hold a channel; the chips fill the others with noise or with junk."""
    bins = contents.received.shape[1]
    frames = np.moveaxis(contents.received[contents.kept][:2048], 1, -1)
    frames = frames.reshape(-1, bins)
    frames = frames[np.isfinite(frames).all(-1)]
    rising, filled = np.fft.fftshift(frames, -1), _filled(frames)
    width = filled.stop - filled.start
    tones = np.arange(bins) - bins // 2
    distance = np.abs(np.arange(bins) - filled.start - width // 2)
    allowed = (distance <= EDGE[width]) & (distance >= (1 if width == 64 else 2))
    allowed &= (np.abs(tones) <= EDGE[bins]) & (np.abs(tones) >= (1 if bins == 64 else 2))
    if len(frames) >= 8:
        stuck = (rising[1:] == rising[:-1]).mean(0) > 0.9
        allowed &= ~stuck | stuck[allowed].all()

    # Older frames leave gaps that newer ones fill, and no header says which kind a frame is.
    smooth = _smoothness(rising).mean(0)
    inner = allowed & np.roll(allowed, 1) & np.roll(allowed, -1)
    legacy = _legacy(bins)
    core, gaps = smooth[inner & legacy], smooth[inner & ~legacy]
    used = allowed if gaps.size and gaps.mean() > 0.85 * core.mean() else allowed & legacy
    contents.tones, contents.used = np.fft.ifftshift(tones), np.fft.ifftshift(used)
    contents.notes.append(
        f"{used.sum()} of the {bins} bins carry a signal; the rest come back as 0."
    )
    return contents
