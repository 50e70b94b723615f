"""The oscillator's offsets over the history: their rates, and the pilots without them."""

from functools import partial
from typing import NamedTuple

import numpy as np

from torchchan.statistics.combs import on_one_comb
from torchchan.statistics.drift import FASTEST_CLOCK, usual_rate
from torchchan.statistics.ranks import median
from torchchan.statistics.statistics import Known
from torchchan.statistics.window import PilotRows
from torchchan.trackers.imm.history import REFIT_PERIOD, REPLAY_SPAN, WINDOW, History
from torchchan.trackers.imm.state import GAIN, PHASE, TIMING, FilterState, Settings, offset_factor

# The gain offset that counts as having run away, in nepers.
_RUNAWAY = 6.0
# Receive chains differ if their powers do by this many nepers, after so many pilot symbols. Before
# that, much of each one's noise is the model's own error, which grows with its signal.
_UNEQUAL, _SETTLED = 0.7, 16
# As shares of the span that the pilots resolve: a distance from the aim that is too small to matter
# to any alias, the most by which the paths pull the aim at one refit, and the largest move of the
# timing that cannot be an alias of another.
_ON_AIM, _AIM_PULL, _CLEAR_STEP = 0.05, 0.05, 0.3


class Aim(NamedTuple):
    """Where the paths are expected to start, with the timing offset added to their delays.

    Pilots on a comb cannot tell a delay from its aliases, and the timing offset can trade any
    amount with the delays. So it is their sum that is held to this. It starts at 0, where receivers
    aim their FFT window, and moves with the drift and with small steps. A move so large that it may
    have slipped by an alias leaves it where it is, and the next fit reads the delays to match.

    Attributes:
        delay: In cycles per tone.
        timing: The timing offset when that was worked out.
        time: And the time.
    """

    delay: float = 0.0
    timing: float = 0.0
    time: int = 0

    def updated(
        self, history: History, rate: float, known: Known, settings: Settings, changed: bool
    ) -> "Aim":
        """At the end of a ``history`` in which the timing had this ``rate``.

        If the channel has ``changed`` meanwhile, what passed for a step may have been that change.
        """
        latest = history.offsets[-WINDOW if settings.align else -1 :, :, TIMING]
        timing, time = median(latest), int(history.time[-1])
        times = np.concatenate([[self.time], history.time[history.time > self.time]])
        gaps = times[1:] - times[:-1]
        # After a long pause, a receiver aims anew.
        delay = self.delay + rate * gaps[gaps <= REPLAY_SPAN].sum()
        steps = timing - self.timing - rate * gaps.sum()
        delay += steps * (abs(steps) < _CLEAR_STEP * known.reach and not changed)
        if len(known.paths.delay):
            # Errors of the rate and missed steps add up in the timing, but not in this sum.
            start = known.paths.delay[known.paths.power >= 0.1 * known.paths.power.max()].min()
            start, most = start + timing, _AIM_PULL * known.reach
            near = abs(delay) < 0.5 * known.reach
            target = min(max(delay, min(start, 0)), max(start, 0)) if near else start
            delay += min(max(target - delay, -most), most)
        return Aim(float(delay), timing, time)

    def outdated(self, timing: float, known: Known) -> bool:
        """Whether the ``timing`` has turned out so different that the aliases may be others."""
        return abs(timing - self.timing) > _CLEAR_STEP * known.reach

    def shift(self, known: Known) -> float:
        """What to add to the paths' delays, to count them from the aim."""
        shift = self.timing - self.delay
        return shift if abs(shift) > _ON_AIM * known.reach else 0.0


def misplaced_gain(history: History, level: np.ndarray, align: bool) -> np.ndarray:
    """What to move from the offsets to the gains, ``[antennas, 3]``, with this noise ``level``.

    The two can trade any factor. An offset that has run away goes back to the gains. And since
    the antennas share one profile, a receive chain's own gain, which scales its noise as well as
    its signal, belongs in its offset. With ``align``, the offsets find that themselves.
    """
    gain = history.offsets[-1, :, GAIN]
    moved = np.full(len(gain), gain.mean() * (abs(gain.mean()) > _RUNAWAY))
    settled = len(gain) > 1 and len(history.time) >= _SETTLED
    if settled and not align and np.ptp(np.log(level) - 2 * gain) > _UNEQUAL:
        rows = history.rows(slice(-REFIT_PERIOD, None))
        weight = rows.weight.astype(float)
        power = np.nansum(weight * np.abs(rows.estimate.astype(complex)) ** 2, (0, 2))
        if power.all():
            scale = (weight.sum(2) * np.exp(2 * rows.offsets[..., GAIN])).sum(0)
            shown = np.log([power / scale, level * np.exp(-2 * gain)])
            shown -= shown.max(1, keepdims=True)
            moved -= 0.5 * shown.max(0) * (shown.max(0) < -_UNEQUAL)
    return moved[:, None] * (np.arange(3) == GAIN)


def wild(rows: History, rates: np.ndarray, offset: int) -> bool:
    """Whether the phase or the timing moves so far in most symbols that it can have no rate."""
    if len(rows.time) < 4:
        return False
    values = rows.offsets[:, 0, offset] - rates[offset] * (rows.time - rows.time[0])
    moves = values[1:] - values[:-1]
    if offset == TIMING:
        return bool(median(np.abs(moves)) * rows.value.shape[-1] > 0.06)
    return len(moves) > 8 and abs(np.exp(1j * moves).mean()) < 0.4


def usual_rates(state: FilterState, rows: History, settings: Settings) -> np.ndarray:
    """The oscillator's rates, with any steady part of the moves that it has made."""
    rates = state.oscillator.rates.copy()
    for offset, period in ((PHASE, 2 * np.pi), (TIMING, 1.0)) if settings.on.drift else ():
        rates[offset] = usual_rate(rows.offsets[:, 0, offset], rows.time, rates[offset], period)
    # Timing that runs faster than any clock is jitter, which a few symbols make look steady.
    rates[TIMING] *= abs(rates[TIMING]) < FASTEST_CLOCK
    return rates


def aligned(rows: History, precision: np.ndarray, tones: np.ndarray) -> PilotRows:
    """The rows without their offsets, and with all antennas' pilots on the same tones."""
    # Without timing offsets, one factor serves all of a symbol's tones.
    inverse = offset_factor(-rows.offsets, tones if rows.offsets[..., TIMING].any() else tones[:1])
    if rows.offsets[..., GAIN].any():
        precision = precision * np.exp(2 * rows.offsets[..., GAIN, None])
    finite = np.isfinite(rows.estimate)
    estimate = rows.estimate if finite.all() else np.where(finite, rows.estimate, 0)
    pilots = PilotRows(rows.value * inverse, precision, estimate * inverse, rows.time)
    return on_one_comb(pilots, tones)


def regauged(rows: History, change: np.ndarray) -> History:
    """With a ``change`` of the rates ``[3]`` moved from the channel to the offsets."""
    if not change.any():
        return rows
    return rows._replace(offsets=rows.offsets + (rows.time - rows.time[-1])[:, None, None] * change)


def least_motion(rows: History, free: np.ndarray, tones: np.ndarray) -> History:
    """With those offsets under which the channel moves least, and the last symbol's as they are.

    An offset that is ``free`` ``[2, 3]`` in every symbol can trade any move with the gains. In too
    fast a mode the filter lets it wander, and the channel would then look as fast as that mode.
    """
    cells = np.where(rows.weight > 0, rows.value, np.nan_to_num(rows.estimate))
    cells = cells * offset_factor(-rows.offsets, tones)
    products, energy = cells[1:] * cells[:-1].conj(), np.abs(cells) ** 2
    size, moves = np.abs(products), np.zeros(rows.offsets.shape)
    # The antennas' common moves come first, and any that each has alone replace them.
    for axes, chosen in zip([(1, 2), (2,)], free, strict=True):
        pooled = partial(np.sum, axis=axes, keepdims=True)
        middle, total = pooled(size * tones) / (pooled(size) + 1e-300), pooled(products)
        turned, place = (products * np.sign(total.conj())).imag, tones - middle
        slope = pooled(turned * place) / (pooled(size * place**2) + 1e-300)
        gain = 0.5 * np.diff(np.log(pooled(energy) + 1e-300), axis=0)
        found = np.concatenate([gain, np.angle(total) - slope * middle, -slope / (2 * np.pi)], -1)
        moves[1:] = np.where(chosen, found, moves[1:])
    return rows._replace(offsets=rows.offsets + moves.cumsum(0) - moves.sum(0))


def incoherent(residual: np.ndarray, estimate: np.ndarray) -> np.ndarray:
    """Less the part that follows each tone's ``estimate``, ``[symbols, antennas, tones]``.

    Where each symbol has a phase of its own, no interference does that, so it is channel.
    """
    unit, count = np.nan_to_num(np.sign(estimate)), np.count_nonzero(estimate, 0)
    mean = np.nan_to_num(residual * unit.conj()).sum(0) / np.maximum(count, 1)
    return (residual - unit * mean * (count > 1)) * np.sqrt(count.clip(2) / (count.clip(2) - 1))
