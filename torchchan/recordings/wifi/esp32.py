"""Logs of the ESP32-CSI-Tool and of Espressif's esp-csi.

The fields follow ``examples/get-started/csi_recv/main/app_main.c`` of espressif/esp-csi, and the
tones the tables under "Wi-Fi Channel State Information" in the ESP-IDF Programming Guide. That has
no table for the C6, so for the Wi-Fi 6 chips the null tones decide between the possible orders.
"""

import re

import numpy as np

from torchchan.recordings.contents import Contents
from torchchan.recordings.wifi.packets import Packet, assemble
from torchchan.recordings.wifi.tones import HE, LEGACY, VHT, TonePlan, with_plan

MARK = "CSI_DATA"
# The sender, the fields after it, and the values. People often drop the columns before the sender.
LINE = re.compile(
    r"((?:[0-9a-fA-F]{2}:){5}[0-9a-fA-F]{2}) *((?:[,;\t|][^,;\t|\[\]]*){11,22})"
    r"[,;\t|] *\[([-0-9,;\t| ]*)\]"
)
# A spreadsheet may group the clock's thousands, and pandas may give whole numbers a point.
GROUPED_BY_COMMAS = re.compile(r'"[0-9]{1,3}(?:,[0-9]{3})+"')
WHOLE = re.compile(r"(-?[0-9]+|[0-9]{1,3}(?:[.,' ][0-9]{3})+)(?:[.,]0)?")
# The older chips' fields from the sender on, the same in both tools, and their counts of values.
CHANNEL, SECONDARY, CLOCK, ANTENNA, LAST = 14, 15, 16, 17, 21
VALUE_COUNTS = {128, 256, 376, 380, 384, 612}
BINS = 64
# The Wi-Fi 6 chips' fields, and the frames that each count of bins may hold, once or twice (STBC).
NEW_CHANNEL, NEW_CLOCK, NEW_COUNT, NEW_FIRST_WORD = 6, 7, 10, 11
FRAMES = {
    53: [(LEGACY, 1)],
    57: [(VHT[20], 1)],
    64: [(VHT[20], 1)],
    114: [(VHT[20], 2)],
    117: [(VHT[40], 1)],
    128: [(VHT[40], 1), (VHT[20], 2)],
    234: [(VHT[40], 2)],
    245: [(HE[20], 1)],
    256: [(HE[20], 1), (VHT[40], 2)],
}


def recognises(lines: list[str]) -> bool:
    return any("[" in line and (MARK in line or _match(line)) for line in lines[:2000])


def read(lines: list[str], variable: str | None) -> Contents:
    marked = [match for line in lines if (match := _match(line)) or MARK in line]
    packets = [packet for match in marked if match and (packet := _packet(match))]
    if not packets:
        raise ValueError(
            "it is an ESP32 log, but no line is whole and has the 15, 25 or 26 fields of esp-csi "
            "or the ESP32-CSI-Tool, with raw 8-bit values for 53 tones or more"
        )
    notes = []
    if len(packets) < len(marked):
        notes.append(f"{len(marked) - len(packets)} lines are garbled or cut, and left out.")
    contents = assemble("an ESP32 log", packets, variable, notes)
    csi = contents.received[contents.kept]
    if contents.tones is None or contents.used is None:
        plan = _find_plan(csi)
        notes.append(f"Took {np.sum(np.asarray(plan.used))} tones; the other bins come back as 0.")
        return with_plan(contents, plan)
    level = np.abs(csi).mean(0)
    if np.median(level[np.abs(contents.tones) > 28]) > 3 * np.quantile(level[contents.used], 0.1):
        raise ValueError("its null tones are not where an ESP32 puts them; is it another chip's?")
    notes.append("Took the legacy training field: 52 tones in 64 bins; the rest come back as 0.")
    return contents


def _legacy_plan(tones: np.ndarray) -> TonePlan:
    # The hardware overwrites the first four bytes.
    return TonePlan(tones, np.isin(tones, LEGACY.tones) & (np.arange(BINS) >= 2))


# The order is the FFT's in a 20 MHz channel, and rising in one half of a wider one.
RISING = np.arange(BINS) - BINS // 2
LEGACY_PLANS = {20: _legacy_plan(np.fft.ifftshift(RISING)), 40: _legacy_plan(RISING)}


def _match(line: str) -> re.Match[str] | None:
    line = GROUPED_BY_COMMAS.sub(lambda match: match[0].replace(",", ""), line)
    return LINE.search(line.replace('"', ""))


def _whole(field: str) -> int:
    if not (match := WHOLE.fullmatch(field.strip())):
        raise ValueError(field)
    return int(re.sub("[.,' ]", "", match[1]))


def _packet(match: re.Match[str]) -> Packet | None:
    sender, fields = match[1].lower(), re.split("[,;\t|]", match[2])
    try:
        values = np.array(re.sub("[,;|]", " ", match[3]).split(), np.int16)
        csi = (values[1::2] + 1j * values[0::2]).astype(np.complex64)[:, None, None]
        if len(fields) == NEW_FIRST_WORD + 1:
            return _new_packet(fields, sender, csi) if len(values) % 2 == 0 else None
        if len(fields) <= LAST or len(values) not in VALUE_COUNTS:
            return None
        clock, channel, secondary, antenna = (
            _whole(fields[index]) for index in (CLOCK, CHANNEL, SECONDARY, ANTENNA)
        )
    except (ValueError, OverflowError):
        return None
    width = 40 if secondary else 20
    link = f"from {sender} to antenna {antenna} on channel {channel} of {width} MHz"
    # The legacy training field comes first, and is the only one that every packet has.
    return Packet(clock % 2**32, link, csi[:BINS], LEGACY_PLANS[width])


def _new_packet(fields: list[str], sender: str, csi: np.ndarray) -> Packet | None:
    clock, channel, count, is_first_word_invalid = (
        _whole(fields[index]) for index in (NEW_CLOCK, NEW_CHANNEL, NEW_COUNT, NEW_FIRST_WORD)
    )
    if count != 2 * len(csi) or len(csi) not in FRAMES:
        return None
    if is_first_word_invalid:
        csi[:2] = np.nan
    return Packet(clock % 2**32, f"from {sender} on channel {channel} ({len(csi)} bins)", csi)


def _find_plan(csi: np.ndarray) -> TonePlan:
    """Of the layouts that ``[packets, bins]`` may have, the one whose null tones are quiet."""
    bins = csi.shape[1]
    parts = np.nan_to_num(csi.real)
    if bins == 53 and parts.min() >= 0 and parts.max() <= 15:
        raise ValueError(
            "its legacy training field has 12-bit values, whose tones are not documented. Set "
            "lltf_bit_mode to 8 bits in the firmware, or capture 802.11n frames"
        )
    level = np.abs(np.nan_to_num(csi)).mean(0)
    is_loud, is_valid = level > 0.1 * np.quantile(level, 0.75), np.isfinite(csi).any(0)
    layouts = []
    for frame, fields in FRAMES[bins]:
        rising = np.arange(bins // fields) - bins // fields // 2
        for tones in (np.fft.ifftshift(rising), rising):
            live = np.tile(np.isin(tones, frame.tones), fields)
            misses = 2 * (is_loud & ~live).sum() + (~is_loud & live & is_valid).sum()
            layouts.append((misses, tones, live, frame is not HE[20]))
    _, tones, live, rotated = min(layouts, key=lambda layout: layout[0])
    if (is_loud & ~live).sum() > 2:
        raise ValueError("its null tones are not where an ESP32 puts them; is it another chip's?")
    # Only the first of two fields is taken, and a narrower frame leaves more tones empty.
    used = live & (np.arange(bins) < len(tones)) & ((np.nan_to_num(csi) != 0).mean(0) > 0.2)
    return TonePlan(np.r_[tones, len(tones) + np.arange(bins - len(tones))], used, rotated)
