"""Logs of the ESP32-CSI-Tool and of Espressif's esp-csi, whose first 19 fields agree."""

import re

import numpy as np

from torchchan.recordings.contents import Contents
from torchchan.recordings.wifi.packets import Packet, assemble

MARK = "CSI_DATA"
LINE = re.compile(r'CSI_DATA((?:[,;\t][^,;\t\[\]]*){23,24})[,;\t]"?\[([-0-9, ]*)\]')
SENDER, CHANNEL, SECONDARY, CLOCK, ANTENNA = 2, 16, 17, 18, 19
VALUE_COUNTS = {128, 256, 376, 380, 384, 612}
BINS = 64


def recognises(lines: list[str]) -> bool:
    return any(MARK in line and "[" in line for line in lines[:2000])


def read(lines: list[str], variable: str | None) -> Contents:
    """Read the legacy training field, the only one that every packet has."""
    marked = [line.replace('"', "") for line in lines if MARK in line]
    packets = [packet for packet in map(_packet, marked) if packet]
    if not packets:
        raise ValueError(
            "it is an ESP32 log, but no line is whole and has the 25 or 26 fields of esp-csi or "
            "the ESP32-CSI-Tool, with raw values for 64 tones or more"
        )
    notes = ["Took the legacy training field: 52 tones in 64 bins; the rest come back as 0."]
    if len(packets) < len(marked):
        notes.append(f"{len(marked) - len(packets)} lines are garbled or cut, and left out.")
    link, contents = assemble("an ESP32 log", packets, variable, notes)

    # The order is the FFT's in a 20 MHz channel, and rising in one half of a wider one.
    rising = np.arange(BINS) - BINS // 2
    tones = np.fft.ifftshift(rising) if link.endswith("20 MHz") else rising
    used = (np.abs(tones) >= 1) & (np.abs(tones) <= 26)
    used[:2] = False  # The hardware overwrites the first four bytes.
    level = np.abs(contents.received[contents.kept]).mean(0)
    if np.median(level[np.abs(tones) > 28]) > 3 * np.quantile(level[used], 0.1):
        raise ValueError("its null tones are not where an ESP32 puts them; is it another chip's?")
    contents.tones, contents.used = tones, used
    return contents


def _packet(line: str) -> Packet | None:
    # csiread joins all lines before it splits them, so one short line would shift all later ones.
    if not (match := LINE.search(line)):
        return None
    fields = re.split("[,;\t]", match[1])
    try:
        values = np.array(match[2].replace(",", " ").split(), np.int16)
        clock, channel, secondary, antenna = (
            int(fields[index]) for index in (CLOCK, CHANNEL, SECONDARY, ANTENNA)
        )
    except (ValueError, OverflowError):
        return None
    sender = fields[SENDER].strip().lower()
    if len(values) not in VALUE_COUNTS or not re.fullmatch("[0-9a-f:]{17}", sender):
        return None
    csi = values[1 : 2 * BINS : 2] + 1j * values[0 : 2 * BINS : 2]
    link = (
        f"from {sender} to antenna {antenna} on channel {channel} of {40 if secondary else 20} MHz"
    )
    return Packet(clock % 2**32, link, csi.astype(np.complex64)[:, None, None])
