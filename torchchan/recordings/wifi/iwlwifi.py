"""The channel reports of Intel's AX200 and AX210, which FeitCSI and PicoScenes both log.

The padding and the pilots are as in FeitCSI's ``src/Csi.cpp`` and ``include/Csi.h``, and in
``CSI::fromIWLMVM`` of PicoScenes' RXS-Parsing-Core.
"""

import struct
from functools import cache

import numpy as np

from torchchan.recordings.wifi.tones import HE, LEGACY, VHT, TonePlan

# Bytes of values, antennas, streams, tones, sender, microseconds, and the rate's flags.
HEADER = struct.Struct("<I42xBB4xI12x6s14xII")
# At 160 MHz, some firmware pads the lower half to a power of two.
PADDING = {498: slice(242, 256), 2020: slice(996, 1024)}


def unpack(values: np.ndarray, is_he: bool) -> tuple[str, np.ndarray, TonePlan] | None:
    """Turn ``[antennas, streams, tones]`` into words for the frame, a packet's CSI and its plan.

    Returns:
        ``None`` for a count of tones that no known frame has.
    """
    if values.shape[-1] in PADDING:
        values = np.delete(values, PADDING[values.shape[-1]], -1)
    if not (found := _plan(values.shape[-1], is_he)):
        return None
    return f"{found[0]} with {values.shape[1]} stream(s)", values.transpose(2, 0, 1), found[1]


@cache
def _plan(count: int, is_he: bool) -> tuple[str, TonePlan] | None:
    frames = {f"{width} MHz": frame for width, frame in (HE if is_he else VHT).items()}
    for name, frame in {"legacy frames": LEGACY, **frames}.items():
        if len(frame.tones) == count:
            # These chips report no channel on the pilots.
            plan = TonePlan(frame.tones, ~np.isin(frame.tones, frame.pilots), rotated=not is_he)
            return f"802.11ax at {name}" if is_he else name, plan
    return None
