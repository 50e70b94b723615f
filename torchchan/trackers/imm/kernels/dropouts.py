"""Whether a symbol's signal has arrived, and what to make of one that has all but vanished.

It may have dropped out of the receiver or of one chain for a few symbols, or the channel may be
blocked. If the power is there but the pilots are not, something else was sent in their place.
"""

import math
from typing import NamedTuple

import numpy as np

from torchchan.kernels.compiling import lane_function
from torchchan.kernels.vectors import scaled, squared
from torchchan.trackers.imm.state import PHASE, TIMING, FilterState, Oscillator, Settings, Trace

# A dropout lasts at most this many symbols. The second is the odds that a signal which vanishes is
# gone for good, if it has never come back before.
_DROPOUT_SYMBOLS, _DROPOUT_LASTS = 3, 0.01
# Pilots that match their prediction by this many nats hold a faint signal.
_FAINT = 8.0
# Pilots are white if their smoothness gains fewer nats than this, and there are so many.
_WHITE, _ENOUGH = 4.0, 24
# Other symbols take the pilots' place for at most so many symbols on end: an LTE frame.
_REPLACED_SYMBOLS = 140


@lane_function
def _gone(oscillator: Oscillator, match: float) -> float:
    """The chance that a signal which has vanished is gone, and has not just dropped out.

    To be still missing after a dropout's length it must have dropped out again, which is as rare.
    A blockage leaves a faint signal, and so a ``match`` with the prediction.
    """
    since, returns, misses = oscillator.dropout[0], oscillator.dropout[1], oscillator.dropout[2]
    odds = _DROPOUT_LASTS ** (1 - min(since // _DROPOUT_SYMBOLS, misses - 1)) / (1 + returns) ** 3
    odds *= 0.75 + 0.25 * math.exp(min(match, _FAINT)) / (1 + match) ** 1.5
    return odds / (1 + odds) if since >= 0 else 0.0


class _Signal(NamedTuple):
    """What some antennas' pilots hold.

    Attributes:
        pilots: Their number.
        energy: Theirs, over the noise.
        match: The nats by which they match their prediction, on the best antenna.
        vanished: Whether far less is there than was foreseen.
        replaced: Whether they have their power but are white, where the channel is clearly smooth.
    """

    pilots: int
    energy: float
    match: float
    vanished: bool
    replaced: bool


@lane_function
def _signal(
    trace: Trace, t: int, nominal: np.ndarray, first: int, end: int, align: bool
) -> _Signal:
    """Of the antennas from ``first`` to ``end``."""
    pilots, energy, expected, doubt, match, smooth, rough = 0, 0.0, 0.0, 0.0, 0.0, 0j, 0.0
    left, foreseen_smooth = 0.0, 0j
    for a in range(first, end):
        product, own, own_expected, count, last, before = 0j, 0.0, 0.0, 0, 0j, 0j
        for k in range(nominal.shape[1]):
            if trace.weight[t, a, k] > 0:
                precision, value = trace.weight[t, a, k] / nominal[a, k], trace.value[t, a, k]
                count, own = count + 1, own + precision * squared(value)
                size = precision * squared(trace.prediction[t, a, k])
                own_expected += size
                # A burst on a few tones cannot make up for a signal that is gone from the others.
                left += min(precision * squared(value), size + 1)
                doubt += precision * trace.prediction_variance[t, a, k]
                product += scaled(value * trace.prediction[t, a, k].conjugate(), precision)
                pair, last = scaled(value * last, precision), value.conjugate()
                smooth, rough = smooth + pair, rough + squared(pair)
                foreseen_smooth += scaled(trace.prediction[t, a, k] * before, precision)
                before = trace.prediction[t, a, k].conjugate()
        pilots, energy, expected = pilots + count, energy + own, expected + own_expected
        match = max(match, squared(product) / (own * own_expected + 1e-300) * max(count, 11))
    # A jump of the phase or the timing leaves the power as it is.
    doubt -= expected * min(trace.doubt[t, 0, PHASE] + trace.doubt[t, 0, TIMING], 2.0)
    low = energy < min(1.5 * pilots + 0.05 * expected, 0.3 * expected)
    # Under a burst of noise more is left, but it is white along the tones, as no channel is.
    white = squared(smooth) < _WHITE * rough and pilots >= _ENOUGH
    # A packet with a timing of its own does not match its prediction, but it is smooth.
    smoothness = squared(smooth) / (rough + 1e-300)
    match = max(match, align * smoothness)
    low |= white and match < _FAINT and left < 0.35 * expected
    foreseen = expected > 40 + 2 * doubt
    # These are the nats that the foreseen channel's smoothness would gain.
    shown = pilots * squared(foreseen_smooth) / (max(energy, expected) ** 2 + 1e-300)
    replaced = shown > 3 * max(smoothness, _WHITE) and match < _FAINT
    replaced &= energy - pilots > 0.5 * expected
    return _Signal(pilots, energy, match, low and foreseen, replaced and foreseen)


@lane_function
def arrived(
    state: FilterState,
    settings: Settings,
    trace: Trace,
    t: int,
    nominal: np.ndarray,
    wrong: np.ndarray,
) -> tuple[bool, bool]:
    """Whether the symbol has pilots and a signal, and whether that has only now turned faint.

    An antenna that has dropped out alone loses its pilots. ``wrong`` ``[antennas]`` gets the chance
    of a wrong guess. ``nominal`` ``[antennas, tones]`` is the noise, which is lowered if it cannot
    be that high.
    """
    antennas, dropout, align = len(nominal), state.oscillator.dropout, settings.align
    pilots, energy, match, vanished, replaced = _signal(trace, t, nominal, 0, antennas, align)
    if not pilots:
        wrong[:] = _gone(state.oscillator, 0.0)
        return False, False
    replaced &= state.oscillator.idle[0] <= _REPLACED_SYMBOLS
    if replaced and not vanished and settings.on.dropouts:
        wrong[:] = _DROPOUT_LASTS
        return False, False
    missed = vanished = vanished and settings.on.dropouts
    wrong[:] = vanished
    if antennas > 1 and settings.on.dropouts and not (vanished and match < _FAINT):
        alone, best = False, 0.0
        for a in range(antennas):
            own = _signal(trace, t, nominal, a, a + 1, align)
            wrong[a] = own.vanished and own.match < _FAINT
            alone, best = alone or wrong[a] > 0, max(best, own.match * wrong[a])
        if alone:
            missed, vanished, match = True, False, best
    first = dropout[0] < 0
    if not missed:
        dropout[0], dropout[1] = -1, dropout[1] + (not first)
    else:
        dropout[0], dropout[2] = max(dropout[0], 0), 1 if first else dropout[2] + 1
        gone = _gone(state.oscillator, match)
        if match < _FAINT and gone < 0.4:
            for a in range(antennas):
                if wrong[a] and not vanished:
                    trace.weight[t, a] = 0.0
                wrong[a] *= gone
            return not vanished and _signal(trace, t, nominal, 0, antennas, align).pilots > 0, False
        dropout[0] = 0 if first else -1
        for a in range(antennas):
            wrong[a] *= (1 - gone) * (match < _FAINT)
    # The noise cannot be more than all that was received.
    if settings.learn_noise and 0 < energy < 0.1 * (pilots - 3):
        for a in range(antennas):
            state.noise.level[a] *= energy / pilots
            for k in range(nominal.shape[1]):
                nominal[a, k] *= energy / pilots
    return True, vanished and first


@lane_function
def show_doubt(trace: Trace, t: int, wrong: np.ndarray, least: float) -> None:
    """Add a share of the predicted power to the variance, for a guess that may be wrong.

    The chance of that is ``wrong`` ``[antennas]``, or the ``least`` one.
    """
    for a in range(len(wrong)):
        share = max(wrong[a], least)
        for k in range(trace.channel.shape[2] if share else 0):
            trace.variance[t, a, k] += share * squared(trace.prediction[t, a, k])


@lane_function
def restore_offsets(oscillator: Oscillator, trace: Trace, t: int) -> None:
    """One faint symbol is not yet a faint channel."""
    for a in range(len(oscillator.offsets)):
        for offset in range(3):
            oscillator.offsets[a, offset] = trace.predicted_offsets[t, a, offset]
