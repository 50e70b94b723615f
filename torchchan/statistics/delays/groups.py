"""Groups of tones between which the channel jumps, as it does behind a precoder."""

import numpy as np

from torchchan.statistics.ranks import median

# A step is this many times the usual difference between neighbouring pilots, in power.
_STEP = 12.0
_FEWEST_PILOTS = 3


def find_steps(snapshots: np.ndarray, positions: np.ndarray) -> tuple[int, ...]:
    """The pilots that start a new group; ``snapshots`` is ``[pilots, snapshots]``."""
    gaps = positions[1:] - positions[:-1]
    if len(gaps) < 3 * _FEWEST_PILOTS:
        return ()
    products = (snapshots[1:] * snapshots[:-1].conj()).sum(1)
    turn = median(np.angle(products[gaps == gaps.min()])) / gaps.min()
    change = snapshots[1:] - snapshots[:-1] * np.exp(1j * turn * gaps)[:, None]
    size = (np.abs(change) ** 2).sum(1)
    for gap in set(gaps.tolist()):
        size[gaps == gap] /= median(size[gaps == gap]) + 1e-300
    if not size.max() > _STEP:
        return ()
    # Both sides of a step are calm, unlike those of a wrong tone or a notch.
    beside = np.maximum(np.append(size[1:], np.inf), np.append(np.inf, size[:-1]))
    clear = (size > _STEP) & (size > 4 * beside)
    # One step makes others likely, and a fade may all but hide them.
    likely = (size > 2.5 + _STEP / snapshots.shape[1]) & (size > 2.5 * beside)
    steps = np.flatnonzero(clear | (likely & clear.any())) + 1
    return tuple(steps.tolist()) if len(steps) < len(positions) / _FEWEST_PILOTS else ()


def membership(steps: tuple[int, ...], pilots: np.ndarray, tones: np.ndarray) -> np.ndarray:
    """The probability that each of ``tones`` lies in each group, ``[tones, groups]``.

    The ``pilots`` and ``tones`` are rising subcarrier indices. A step may lie anywhere between its
    two pilots, unless several of them fit groups of one width that start at the first tone.
    """
    after = pilots[list(steps)] - tones[0]
    before = pilots[[step - 1 for step in steps]] - tones[0]
    for width in (
        range(int(after[0]), 2 * int((after - before).max()), -1) if len(steps) > 1 else ()
    ):
        if (after // width > before // width).all():
            after = after // width * width
            before = after - 1
            break
    passed = ((tones[:, None] - tones[0] - before) / (after - before)).clip(0, 1)
    return -np.diff(passed, prepend=1, append=0)
