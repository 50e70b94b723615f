"""Whether a symbol's signal has arrived, and what to make of one that has all but vanished.

It may have dropped out of the receiver for a few symbols, or the channel may be blocked.
"""

import math

import numpy as np

from torchchan.kernels.compiling import lane_function
from torchchan.kernels.vectors import scaled, squared
from torchchan.trackers.imm.state import PHASE, TIMING, FilterState, Oscillator, Settings, Trace

# A dropout lasts at most this many symbols. The second is the odds that a signal which vanishes is
# gone for good, if it has never come back before.
_DROPOUT_SYMBOLS, _DROPOUT_LASTS = 3, 0.01
# Pilots that match their prediction by this many nats hold a faint signal.
_FAINT = 8.0
# Fewer pilots than this cannot show that they are white.
_ENOUGH = 24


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


@lane_function
def arrived(
    state: FilterState, settings: Settings, trace: Trace, t: int, nominal: np.ndarray
) -> tuple[bool, float]:
    """Whether the symbol has pilots and a signal, and the chance that this is the wrong guess.

    ``nominal`` ``[antennas, tones]`` is the noise, which is lowered if it cannot be that high.
    """
    pilots, energy, expected, doubt, match, smooth, rough = 0, 0.0, 0.0, 0.0, 0.0, 0j, 0.0
    left = 0.0
    for a in range(len(nominal)):
        product, own, own_expected, count, last = 0j, 0.0, 0.0, 0, 0j
        for k in range(len(settings.tones)):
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
        pilots, energy, expected = pilots + count, energy + own, expected + own_expected
        match = max(match, squared(product) / (own * own_expected + 1e-300) * max(count, 11))
    if not pilots:
        return False, _gone(state.oscillator, 0.0)
    # A jump of the phase or the timing leaves the power as it is.
    doubt -= expected * min(trace.doubt[t, 0, PHASE] + trace.doubt[t, 0, TIMING], 2.0)
    dropout, low = state.oscillator.dropout, min(1.5 * pilots + 0.05 * expected, 0.3 * expected)
    foreseen, wrong = settings.on.dropouts and expected > 40 + 2 * doubt, 0.0
    # Under a burst of noise more is left, but it is white along the tones, as no channel is.
    white = squared(smooth) < 4 * rough and pilots >= _ENOUGH
    if not (foreseen and (energy < low or (white and match < _FAINT and left < 0.35 * expected))):
        dropout[0], dropout[1] = -1, dropout[1] + (dropout[0] >= 0)
    else:
        first = dropout[0] < 0
        dropout[0], dropout[2] = max(dropout[0], 0), 1 if first else dropout[2] + 1
        gone = _gone(state.oscillator, match)
        if match < _FAINT and gone < 0.4:
            return False, gone
        dropout[0], wrong = 0 if first else -1, (1 - gone) * (match < _FAINT)
    # The noise cannot be more than all that was received.
    if settings.learn_noise and 0 < energy < 0.1 * (pilots - 3):
        for a in range(len(nominal)):
            state.noise.level[a] *= energy / pilots
            for k in range(len(settings.tones)):
                nominal[a, k] *= energy / pilots
    return True, wrong


@lane_function
def show_doubt(trace: Trace, t: int, wrong: float) -> None:
    """Add this share of the predicted power to the variance, for a guess that may be ``wrong``."""
    for a in range(trace.channel.shape[1] if wrong else 0):
        for k in range(trace.channel.shape[2]):
            trace.variance[t, a, k] += wrong * squared(trace.prediction[t, a, k])


@lane_function
def restore_offsets(oscillator: Oscillator, trace: Trace, t: int) -> None:
    """One faint symbol is not yet a faint channel."""
    for a in range(len(oscillator.offsets) if oscillator.dropout[0] == 0 else 0):
        for offset in range(3):
            oscillator.offsets[a, offset] = trace.predicted_offsets[t, a, offset]
