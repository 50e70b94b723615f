"""The tones of each kind of Wi-Fi frame, and the turn that a sender gives parts of a wide one.

The indices are those of IEEE 802.11's HT, VHT and HE PHYs (802.11n, ac and ax).
"""

from typing import NamedTuple

import numpy as np

from torchchan.recordings.contents import Contents
from torchchan.recordings.seams import measure_seam


class TonePlan(NamedTuple):
    """Where a packet's values lie in frequency.

    Attributes:
        tones: The subcarrier index of each value.
        used: Which of them hold the channel, if not all.
        rotated: Whether the sender turns the 20 MHz parts of such a frame against each other.
    """

    tones: np.ndarray
    used: np.ndarray | None = None
    rotated: bool = True


class FrameTones(NamedTuple):
    tones: np.ndarray
    pilots: np.ndarray

    def doubled(self, centre: int) -> "FrameTones":
        return FrameTones(*(np.r_[each - centre, each + centre] for each in self))


def _frame(inner: int, outer: int, *pilots: int) -> FrameTones:
    upper = np.arange(inner, outer + 1), np.array(pilots)
    return FrameTones(*(np.r_[-each[::-1], each] for each in upper))


LEGACY = _frame(1, 26, 7, 21)
# By the width in MHz. 802.11n has the first two of 802.11ac.
VHT = {20: _frame(1, 28, 7, 21), 40: _frame(2, 58, 11, 25, 53), 80: _frame(2, 122, 11, 39, 75, 103)}
VHT[160] = VHT[80].doubled(128)
HE = {
    20: _frame(2, 122, 22, 48, 90, 116),
    40: _frame(3, 244, 10, 36, 78, 104, 144, 170, 212, 238),
    80: _frame(3, 500, 24, 92, 158, 226, 266, 334, 400, 468),
}
HE[160] = HE[80].doubled(512)
# Where the rotation steps, from the frame's centre, by the frame's width in tones.
STEPS = {128: [0], 256: [-64], 512: [-192, 0, 64]}


def with_plan(contents: Contents, plan: TonePlan) -> Contents:
    """Give a log's ``[packets, tones, ...]`` their tones, and take the sender's rotation off."""
    contents.tones, contents.used = plan.tones, plan.used
    if plan.rotated and (rotation := _rotation(contents, plan)) is not None:
        contents.rotation = rotation.reshape(-1, *[1] * (contents.received.ndim - 2))
        contents.received *= contents.rotation.conj()
        contents.notes.append(
            "The sender's rotation of parts of the band is taken off for tracking, and put back "
            "in the estimate."
        )
    return contents


def _rotation(contents: Contents, plan: TonePlan) -> np.ndarray | None:
    """Each tone's factor. Some chips leave the rotation in and others do not, so it is measured."""
    columns = np.argsort(plan.tones)
    columns = columns if plan.used is None else columns[plan.used[columns]]
    tones = plan.tones[columns]
    if len(tones) < 2:
        return None
    centre = round((tones[0] + tones[-1]) / 64) * 32
    edges = [centre + step for step in STEPS.get(1 << int(np.ptp(tones)).bit_length(), [])]
    assert contents.kept is not None
    packets = np.flatnonzero(contents.kept)
    packets = contents.received[packets[:: -(-len(packets) // 256)]][:, columns]
    rows = np.moveaxis(packets, 1, -1).reshape(-1, len(tones))
    rows = rows[np.isfinite(rows).all(-1)]
    quarters = np.zeros(len(plan.tones), int)
    for edge in edges:
        if seam := measure_seam(rows, tones, edge, edges):
            quarters[plan.tones >= edge] += round(seam.turn / (np.pi / 2))
    return np.array([1, 1j, -1, -1j], np.complex64)[quarters % 4] if quarters.any() else None
