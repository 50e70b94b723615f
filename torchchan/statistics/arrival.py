"""Finds where a signal arrives, in a capture that has held little but noise.

Statistics that were learned without the signal would take it for a burst of noise.
"""

import numpy as np

# A symbol is compared with so many pilot symbols before it.
EARLIER = 4
# It is louder if so many nats say so, and if it has this many times their power.
_PRICE, _LOUDER = 10.0, 2.5
# A faint channel is given up only for a signal with this many times the power.
_FAR_LOUDER = 10.0
# That must also be smooth along the tones, by this correlation and so many nats.
_SMOOTH, _SMOOTH_PRICE = 0.5, 6.0


def arrivals(value: np.ndarray, weight: np.ndarray, faint_channel: bool) -> np.ndarray:
    """The symbols that are clearly louder than those before them, ``[any]``.

    Args:
        value: Least-squares estimates, ``[symbols, antennas, tones]``.
        weight: Theirs, and 0 where there is no pilot.
        faint_channel: Whether there is a channel to lose, so that an impulse must not count.
    """
    taken = np.flatnonzero(weight.any((1, 2)))
    if len(taken) < 2:
        return taken[:0]
    cells = value[taken].astype(complex) * np.sqrt(weight[taken].astype(float))
    own = np.array([np.count_nonzero(weight[taken], (1, 2)), (np.abs(cells) ** 2).sum((1, 2))])
    before = np.array([np.convolve(part, np.ones(EARLIER))[: len(part) - 1] for part in own])
    parts = np.array([own[:, 1:], before, own[:, 1:] + before])
    counts, logs = parts[:, 0], np.log(parts[:, 1] / parts[:, 0] + 1e-300)
    # This is the likelihood ratio of two variances against one.
    louder = [-1, -1, 1] @ (counts * logs) > _PRICE
    louder &= logs[0] - logs[1] > np.log(_FAR_LOUDER if faint_channel else _LOUDER)
    rows = [row for row in louder.nonzero()[0] + 1 if not faint_channel or _smooth(cells[row])]
    return taken[rows]


def _smooth(cells: np.ndarray) -> bool:
    """Whether neighbouring pilots are alike among one symbol's ``cells``, which are 0 elsewhere."""
    pilots = cells[cells != 0]
    correlation = abs(np.vdot(pilots[:-1], pilots[1:])) / np.vdot(pilots, pilots).real
    return bool(correlation > _SMOOTH and len(pilots) * correlation**2 > _SMOOTH_PRICE)
