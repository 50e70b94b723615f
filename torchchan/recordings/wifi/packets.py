"""From the packets of a log to one link on an even time grid."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from torchchan.recordings.contents import Contents, check_size
from torchchan.recordings.wifi.tones import TonePlan, with_plan

LONGEST_GAP = 256
LISTED = 5
CUT = "The log ends inside a packet, which is left out."


@dataclass
class Packet:
    """One packet of a log.

    Attributes:
        microseconds: When it arrived, on a clock that may wrap at 2³².
        link: Words for all that must stay the same for packets to see one channel.
        csi: ``[tones, receive antennas, streams]``, NaN for an antenna that it did not use.
        plan: Its tones, unless only the whole link shows them.
    """

    microseconds: float
    link: str
    csi: np.ndarray
    plan: TonePlan | None = None


def assemble(
    format: str, packets: list[Packet], variable: str | None, notes: list[str]
) -> Contents:
    """Stack the packets of one link: the most frequent, unless ``variable`` numbers another.

    Every packet keeps its row, so that row i of the estimate belongs to packet i of the log.
    """
    if not packets:
        raise ValueError(f"it is {format}, but holds no whole packet with channel state")
    links = Counter(packet.link for packet in packets).most_common()
    listed = "; ".join(
        f"{number}: {link} ({count} packets)"
        for number, (link, count) in enumerate(links[:LISTED], start=1)
    )
    if variable is not None and variable not in map(str, range(1, len(links) + 1)):
        raise ValueError(f"in a log, variable= is the number of a link. It has {listed}")
    link = links[int(variable or 1) - 1][0]
    kept = np.array([packet.link == link for packet in packets])
    if len(links) == 1:
        notes.append(f"All packets are {link}.")
    else:
        notes.append(
            f"The log mixes {len(links)} links. {listed}. Link {variable or 1} is tracked, and its "
            "estimate also fills the rows of the others; variable=NUMBER picks another."
        )

    shape = np.max([packet.csi.shape for packet in packets if packet.link == link], axis=0)
    check_size("the log", (len(packets), *shape))
    csi = np.full((len(packets), *shape), np.nan, np.complex64)
    for row in np.flatnonzero(kept):
        _, antennas, streams = packets[row].csi.shape
        csi[row, :, :antennas, :streams] = packets[row].csi
    seen = np.isfinite(csi).sum((0, 1)) > 0
    csi = csi.compress(seen.any(1), 2).compress(seen.any(0), 3)
    csi = csi.reshape(*csi.shape[:2], *(size for size in csi.shape[2:] if size > 1))

    clock = np.array([packet.microseconds for packet in packets])
    slots, period = _even_grid(clock[kept], notes)
    contents = Contents(
        format,
        csi,
        axes=["time", "subcarrier", "antenna", "antenna"][: csi.ndim],
        slots=slots[np.maximum(kept.cumsum() - 1, 0)],
        kept=kept,
        align=True,
        symbol_period=period,
        notes=notes,
    )
    plan = packets[kept.argmax()].plan
    return contents if plan is None else with_plan(contents, plan)


def note_left_out(count: int, reason: str, notes: list[str]) -> None:
    if count:
        notes.append(f"{count} records {reason} and are left out.")


def _even_grid(clock: np.ndarray, notes: list[str]) -> tuple[np.ndarray, float | None]:
    """Give each packet a symbol of its own, leaving symbols empty where the clock shows a gap."""
    intervals = np.maximum((np.diff(clock) + 2**31) % 2**32 - 2**31, 0)
    if len(intervals) == 0 or np.median(intervals) == 0:
        notes.append("The log has no usable clock, so its packets count as evenly spaced.")
        return np.arange(len(clock)), None
    period = float(np.median(intervals))
    # In bursty traffic the median lies within a burst, and would leave nearly all symbols empty.
    while (steps := np.round(intervals / period).clip(1, LONGEST_GAP)).mean() > 4:
        period *= 1.5
    uneven = np.abs(intervals / period - steps) > 0.25
    notes.append(
        f"Packets are placed on a grid of {1e6 / period:.4g} Hz, where {int((steps - 1).sum())} "
        f"are lost and {uneven.mean():.0%} come more than a quarter of a step early or late."
    )
    return np.r_[0, steps.cumsum()].astype(int), period * 1e-6
