"""The oscillator's offsets over the history: their rates, and the pilots without them."""

from functools import partial

import numpy as np

from torchchan.statistics.drift import usual_rate
from torchchan.statistics.ranks import median
from torchchan.statistics.statistics import Known
from torchchan.statistics.window import PilotRows
from torchchan.trackers.imm.history import History
from torchchan.trackers.imm.state import GAIN, PHASE, TIMING, FilterState, Settings, offset_factor

_FASTEST_CLOCK = 1e-3
# The gain offset that counts as having run away, in nepers; and the start of the profile that does,
# as a share of the span that the pilots resolve.
_RUNAWAY, _ADRIFT = 6.0, 0.15


def run_away(history: History, known: Known, timing: bool) -> np.ndarray:
    """The part of the offsets ``[3]`` that only makes up for a drift of the gains or the delays.

    Delays that went on drifting against the ``timing`` offset would in the end be read as aliases.
    """
    latest, (delay, power), excess = history.offsets[-1].mean(0), known.paths, np.zeros(3)
    excess[GAIN] = latest[GAIN] * (abs(latest[GAIN]) > _RUNAWAY)
    if timing and len(delay):
        start = delay[power >= 0.1 * power.max()].min()
        cancelled = min(abs(start), abs(latest[TIMING])) * (start * latest[TIMING] < 0)
        excess[TIMING] = np.copysign(cancelled, latest[TIMING]) * (
            cancelled > _ADRIFT * known.reach
        )
    return excess


def wild(rows: History, rates: np.ndarray, offset: int) -> bool:
    """Whether the phase or the timing moves so far in most symbols that it can have no rate."""
    moves = np.diff(rows.offsets[:, 0, offset]) - rates[offset] * np.diff(rows.time)
    if len(moves) < 3:
        return False
    if offset == TIMING:
        return bool(median(np.abs(moves)) * rows.value.shape[-1] > 0.06)
    return len(moves) > 8 and abs(np.exp(1j * moves).mean()) < 0.4


def usual_rates(state: FilterState, rows: History, settings: Settings) -> np.ndarray:
    """The oscillator's rates, with any steady part of the moves that it has made."""
    rates = state.oscillator.rates.copy()
    for offset, period in ((PHASE, 2 * np.pi), (TIMING, 1.0)) if settings.on.drift else ():
        rates[offset] = usual_rate(rows.offsets[:, 0, offset], rows.time, rates[offset], period)
    # Timing that runs faster than any clock is jitter, which a few symbols make look steady.
    rates[TIMING] *= abs(rates[TIMING]) < _FASTEST_CLOCK
    return rates


def aligned(rows: History, precision: np.ndarray, tones: np.ndarray) -> PilotRows:
    """The rows without their offsets."""
    inverse = offset_factor(-rows.offsets, tones)
    precision = precision * np.exp(2 * rows.offsets[..., GAIN, None])
    return PilotRows(
        rows.value * inverse,
        precision,
        np.where(np.isfinite(rows.estimate), rows.estimate, 0) * inverse,
        rows.time,
    )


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
