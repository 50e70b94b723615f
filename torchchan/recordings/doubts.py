"""Finds signs that an array was not laid out as it is being taken."""

import numpy as np
from torch import Tensor

from torchchan.recordings.seams import measure_seam

SYMBOLS = 256
LEAST_TONES = 16
LEAST_GUARD_SHARE = 0.05
WORST_FIT = 4


def is_in_fft_order(received: Tensor, known: Tensor) -> bool:
    """Whether the band's two ends join, while its middle holds the guards or a break.

    Args:
        received: ``[..., symbols, subcarriers]``, in the file's order.
        known: The pilots, of the same shape.
    """
    count = received.shape[-1]
    if count < LEAST_TONES:
        return False
    first = (0,) * (received.ndim - 2)
    estimates = (received[first][:SYMBOLS] / known[first][:SYMBOLS]).numpy().astype(complex)
    is_pilot = np.isfinite(estimates) & (estimates != 0)
    # The symbols that have the same pilots as the one with the most.
    pattern = is_pilot[is_pilot.sum(-1).argmax()]
    rows, columns = estimates[is_pilot[:, pattern].all(-1)][:, pattern], np.flatnonzero(pattern)
    if len(columns) < 8:
        return False
    level = np.median(np.abs(rows), 0)
    loud = columns[level > 0.25 * np.median(level)]
    middle = (count + 1) // 2
    if not loud[0] < middle <= loud[-1]:
        return False
    # Guards may hold noise, so the quiet stretch around the middle counts as empty.
    below, above = loud[loud < middle][-1], loud[loud >= middle][0]
    step, ends = np.median(np.diff(columns)), loud[0] + count - loud[-1]
    is_wide = above - below - step >= max(3, LEAST_GUARD_SHARE * count)
    has_guards = is_wide and above - below > ends and abs(below + above - count) <= step + 2
    if ends > 2 * step + 4:
        return False

    # In rising order the middle is DC, which may hold anything.
    live = np.isin(columns, loud) & (columns != count // 2)
    rows, columns = rows[:, live], columns[live]
    tones = np.where(columns < middle, columns, columns - count)
    joined = measure_seam(rows[:, np.argsort(tones)], np.sort(tones), 0, [])
    if has_guards:
        return joined is None or joined.misfit < WORST_FIT
    broken = measure_seam(rows, columns, middle, [])
    return bool(
        joined and broken and joined.misfit < WORST_FIT < broken.misfit / max(joined.misfit, 0.5)
    )
