"""Settles what a free offset and the fading could trade between them.

In a log of packets, the gain and the phase may take a new value in every symbol. No pilot then says
how much of a move was the channel's. If they were simply fitted to the prediction, the filter would
take its own extrapolation for a measurement, and ring or run away. So a free gain or phase takes
whatever leaves the channel with the power and the phase of the last estimate.

The timing needs no such rule, since a wrong one moves the channel out of its basis.
"""

import math
from typing import NamedTuple

import numpy as np

from torchchan.kernels.compiling import lane_function
from torchchan.kernels.vectors import scaled, squared
from torchchan.trackers.imm.kernels.equations import Equations
from torchchan.trackers.imm.state import GAIN, PHASE, WALKS, Oscillator, Settings

# An offset is free if it jumps in this share of the symbols, or walks with more than this variance.
# The common phase may walk further, since the bank carries its error.
_OFTEN, _FAR, _FAR_PHASE = 0.3, 4e-3, 0.05
# Pilots count if the last estimate accounts for this share of their signal, and for so many nats.
_ALIKE, _CLEAR = 0.5, 10.0
# The power returns to the model's at this rate, so that no bias can add up.
_LEAK = 0.02


class Gauge(NamedTuple):
    """Work space.

    Attributes:
        gain: The bank's after the last symbol, ``[antennas, padded rank]``.
        variance: Of ``gain``.
        free: Whether the gain and the phase are, for all antennas and for each alone; ``[2, 2]``.
        match: The pilots' correlation with the last estimate, ``[antennas]``.
        power: Over the noise: the pilots' signal, the last estimate's and the model's,
            ``[3, antennas]``. Like ``match``, it is 0 where the pilots do not count.
    """

    gain: np.ndarray
    variance: np.ndarray
    free: np.ndarray
    match: np.ndarray
    power: np.ndarray

    @classmethod
    def blank(cls, antennas: int, gains: int) -> "Gauge":
        """Room for a model."""
        return cls(
            np.zeros((antennas, gains), complex),
            np.zeros((antennas, gains)),
            np.zeros((2, 2), bool),
            np.zeros(antennas, complex),
            np.zeros((3, antennas)),
        )


@lane_function
def find_free(gauge: Gauge, oscillator: Oscillator, settings: Settings) -> bool:
    """Set ``free``, and return whether any offset is."""
    some = False
    for scope in range(2 if settings.align and settings.on.gauge else 0):
        for offset in (GAIN, PHASE):
            far, least = 0.0, _FAR_PHASE if offset == PHASE and not scope else _FAR
            for rung in range(len(WALKS) if oscillator.walking[scope, offset] else 0):
                far += oscillator.walk[scope, offset, rung] * (WALKS[rung] > least)
            gauge.free[scope, offset] = far > 0.5 or oscillator.jump_rate[scope, offset] > _OFTEN
            some |= gauge.free[scope, offset]
    return some


@lane_function
def compare(gauge: Gauge, eq: Equations, powers: np.ndarray, antenna: int) -> None:
    """Set an ``antenna``'s sums from its explained pilots and the gains' ``powers``."""
    pilots, rank, match, size, signal = eq.now[0].pilots, len(eq.basis), 0j, 0.0, 0.0
    for k in range(pilots):
        last = 0j
        for i in range(rank):
            last += gauge.gain[antenna, i] * eq.basis[i, k]
        match += scaled(eq.value[k] * last.conjugate(), eq.precision[k])
        size += eq.precision[k] * squared(last)
        signal += eq.precision[k] * squared(eq.value[k]) - 1
    if squared(match) > size * max(_ALIKE * signal, _CLEAR):
        # What is unlike the last estimate counts only as far as it cannot be noise.
        gauge.power[0, antenna] = max(squared(match) / size, signal - 2 * math.sqrt(pilots))
        gauge.power[1, antenna], gauge.match[antenna] = size, match
        for i in range(rank):
            gauge.power[1, antenna] += eq.gram[i, i].real * gauge.variance[antenna, i]
            gauge.power[2, antenna] += eq.gram[i, i].real * powers[i]


@lane_function
def settle(gauge: Gauge, offsets: np.ndarray) -> None:
    """Move the free ``offsets`` ``[antennas, 3]`` by what the sums show, and clear those."""
    for offset in (GAIN, PHASE):
        together, alone = gauge.free[0, offset], gauge.free[1, offset]
        group = 1 if alone else len(offsets)
        for first in range(0, len(offsets) if together or alone else 0, group):
            match, now, before, usual = 0j, 0.0, 0.0, 0.0
            for a in range(first, first + group):
                match, now = match + gauge.match[a], now + gauge.power[0, a]
                before, usual = before + gauge.power[1, a], usual + gauge.power[2, a]
            for a in range(first, first + group if now else first):
                if offset == GAIN:
                    offsets[a, GAIN] += 0.5 * math.log(now / before * (before / usual) ** _LEAK)
                else:
                    offsets[a, PHASE] += math.atan2(match.imag, match.real)
    gauge.match[:], gauge.power[:] = 0.0, 0.0
