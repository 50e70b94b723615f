"""Smooths a moving phase, given the smoothed gains.

The causal phases leave the gains a little rougher than they are, which no sharp mode can fit. So
the phase and the gains are smoothed in turn.
"""

import numpy as np
from scipy import linalg

from torchchan.trackers.imm.state import PHASE
from torchchan.trackers.imm.stream import Pass

# The gains take up most of a slow error, so some turns are stretched, as in Chebyshev iteration.
STRETCHES = (1.0, 5.0, 2.0, 1.15)


def smoothed_turn(done: Pass, match: np.ndarray, energy: np.ndarray) -> np.ndarray:
    """What to add to a pass's phase under its random walk, ``[symbols]``.

    Args:
        done: The pass.
        match: Σ conj(gain) · observation / its variance, over all gains; ``[symbols]``.
        energy: Σ |gain|² / that variance, ``[symbols]``.
    """
    trace, taken = done.trace, np.flatnonzero(done.trace.has_pilots)
    if len(taken) < 2 or not trace.turned.any():
        return np.zeros(len(match))
    precision, walk = 2 * energy[taken] + 1e-6, trace.walk[taken[1:]]
    moves = np.diff(trace.offsets[taken, :, PHASE].mean(1)) - done.rates[PHASE] * np.diff(taken)
    stiffness = 1 / np.maximum(walk, 1e-6 / precision.max())
    pull = np.diff(stiffness * moves * (walk > 0), prepend=0, append=0)
    bands = [np.append(0, -stiffness), precision + np.convolve(stiffness, [1, 1])]
    turn = linalg.solveh_banded(bands, precision * np.angle(match[taken]) + pull)
    return np.append(0, turn)[np.cumsum(trace.has_pilots)]


def turned_by(done: Pass, turn: np.ndarray) -> Pass:
    """With ``turn`` ``[symbols]`` added to its phase."""
    offsets = done.trace.offsets + turn[:, None, None] * (np.arange(3) == PHASE)
    return done._replace(trace=done.trace._replace(offsets=offsets))
