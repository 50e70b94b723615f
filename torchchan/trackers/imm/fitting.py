"""From a channel's history to its next models. This is the step "estimate the statistics"."""

from typing import NamedTuple

import numpy as np

from torchchan.statistics.delays.paths import MAX_PATHS
from torchchan.statistics.drift import rates_left, usual_rate
from torchchan.statistics.given import LEAST_NOISE, Given
from torchchan.statistics.noise import NoiseLevels, map_noise
from torchchan.statistics.periodogram import wrap
from torchchan.statistics.statistics import Known, choose, learn
from torchchan.statistics.window import Comb, PilotRows, Window
from torchchan.trackers.imm.history import WINDOW, History, Schedule
from torchchan.trackers.imm.model import build
from torchchan.trackers.imm.state import (
    GAIN,
    PHASE,
    TIMING,
    FilterState,
    Model,
    Settings,
    offset_factor,
)

# The joint filter's work grows with the cube of the rank.
_MOST_JOINT_RANK = 28
# Over fewer pilot symbols than this, the bank has not yet forgotten enough to need one.
_LONG = 16
# A new rate calls for a new profile, and that may show a better rate.
_MOST_ROUNDS = 4
_FASTEST_CLOCK = 1e-3
# With this many pilot symbols since the channel changed, those before are no longer needed.
_SETTLED = 24
# The gain offset, in nepers, that counts as having run away.
_RUNAWAY = 6.0


class Refit(NamedTuple):
    """Attributes:
    models: The eigenmodes' model, then any rival.
    coupled: For each, whether it wants a joint filter.
    levels: The noise level usually and lately, ``[2, antennas]``.
    rates: The oscillator's, ``[3]``.
    history: With its offsets brought in line with those rates.
    regauged: Whether that changed the offsets, so that the old belief means something else.
    known: Where the next fit starts.
    kept: Whether the basis is the old one, from symbols that the history no longer has.
    """

    models: list[Model]
    coupled: list[bool]
    levels: np.ndarray
    rates: np.ndarray
    history: History
    regauged: bool
    known: Known
    kept: bool


def fit(
    state: FilterState,
    history: History,
    known: Known,
    schedule: Schedule,
    settings: Settings,
    given: Given,
) -> Refit | None:
    """Fit the latest symbols of ``history``, or return None if they have nothing to teach."""
    on, tones, old = settings.on, settings.tones.astype(np.int64), state.model
    # Offsets and gains can trade any factor, so one that has run away is moved to the gains.
    gain = history.offsets[-1, :, GAIN].mean()
    runaway = abs(gain) > _RUNAWAY and np.count_nonzero(history.weight[-1, 0]) >= len(old.basis)
    if runaway:
        history = history._replace(offsets=history.offsets - gain * (np.arange(3) == GAIN))
    rows = history.rows(slice(-WINDOW, None))
    weight = rows.weight * ~rows.doubtful
    if not (taught := weight.any((1, 2))).all():
        rows, weight = rows.rows(taught), weight[taught]
    if not len(weight):
        return None
    noise = _noise(rows, weight, old, settings, given)
    rates, gap, change = _usual_rates(state, rows, settings), history.gap(), np.zeros(3)
    pilots = _aligned(rows, weight / noise.cells, settings.tones)
    chosen, found = choose(pilots, tones, known), None
    # The rates show in all pilots, even in those too few to learn the profile from.
    whole = chosen is not None and len(chosen[0]) == len(weight)
    everything = chosen if whole else choose(pilots, tones, known._replace(reach=0.0))
    assert everything is not None
    if chosen is not None:
        nominal = weight[chosen[0]] * np.exp(2 * rows.offsets[chosen[0], :, GAIN, None])
        nominal = (nominal / noise.level[chosen[0], :, None]).mean((0, 1)) / noise.shape
    unit = given._replace(noise_variance=None if given.noise_variance is None else 1.0)
    rival = on.path_doppler and (old.by_path or not schedule.rival_rest)

    for attempt in range(_MOST_ROUNDS):
        basis, window = old.basis.T, None
        if chosen is not None:
            window, before = _windows(pilots, *chosen, schedule.onset)
            step = float(np.diff(window.time).mean()) if len(window.time) > 1 else gap
            centroid = (rates + change)[PHASE] * step
            found = learn(window, before, tones, nominal, known, centroid, unit, on.diffuse, rival)
            if len(found.known.paths.delay) > MAX_PATHS and not window.fixed:
                # Poor estimates between staggered pilots look like a path at every delay.
                chosen = choose(pilots, tones, known._replace(reach=0.0), True) or chosen
                window, before = _windows(pilots, *chosen, schedule.onset)
                found = learn(window, before, tones, nominal, known, 0.0, unit, on.diffuse, False)
                found = found._replace(centroid=centroid)
            known, basis = found.known, found.expansion.basis
        if not on.drift or attempt == _MOST_ROUNDS - 1 or wild(rows, rates, TIMING):
            break
        if found is None or window is None or chosen is None or len(everything[0]) > len(chosen[0]):
            window = Window(pilots.rows(everything[0]), everything[1])
            floor = max(window.noise(), LEAST_NOISE * window.power())
        else:
            floor = found.noise
        left = np.array(
            [0, *rates_left(window, settings.tones, basis, floor, (rates + change)[TIMING])]
        )
        if not left.any():
            break
        change += left
        pilots = _aligned(_regauged(rows, change), weight / noise.cells, settings.tones)

    if found is None:
        models, scale = [old._replace(noise_shape=noise.shape)], 1.0
    else:
        turn = (
            0.0
            if found.centroid == centroid or wild(rows, rates, PHASE)
            else wrap(found.centroid - centroid) / step
        )
        change[PHASE] += turn
        rest, scale = (nominal, found.noise, noise.shape, gap, given.doppler), found.noise
        models = [build(found.expansion, *rest)]
        if found.by_path is not None:
            expansion = found.by_path._replace(shift=found.by_path.shift - turn)
            models.append(build(expansion, *rest)._replace(by_path=True))

    # The pilots leave the same combinations of the gains unseen for long when they are few, and
    # when bursts hit a part of the band.
    few = len(weight) >= _LONG and np.count_nonzero(weight[-1, 0]) < len(models[0].basis)
    partly = (noise.cells > 3 * noise.level[..., None] * noise.shape) & (weight > 0)
    partly &= partly.sum(-1, keepdims=True) < 0.9 * (weight > 0).sum(-1, keepdims=True)
    bursty = len(weight) >= _LONG and partly.sum() > 0.05 * np.count_nonzero(weight)
    coupled = [
        on.joint
        and 1 < len(model.basis) <= _MOST_JOINT_RANK
        and bool(few or bursty or model.by_path)
        for model in models
    ]
    levels = scale * np.stack([np.median(noise.level, 0), noise.level[-1]])
    regauged = bool(change.any() or runaway)
    return Refit(
        models,
        coupled,
        levels,
        rates + change,
        _regauged(history, change),
        regauged,
        known,
        found is None,
    )


def _windows(
    pilots: PilotRows, used: np.ndarray, comb: Comb, onset: int
) -> tuple[Window, Window | None]:
    """Of the ``used`` symbols since the channel last changed, and of those before."""
    recent = used[pilots.time[used] >= onset]
    if not len(recent) or not pilots.weight[recent][..., comb.columns].any((0, 1)).all():
        recent = used
    earlier = used[: len(used) - len(recent)]
    before = (
        Window(pilots.rows(earlier), comb) if len(earlier) > 1 and len(recent) < _SETTLED else None
    )
    return Window(pilots.rows(recent), comb), before


def wild(rows: History, rates: np.ndarray, offset: int) -> bool:
    """Whether the phase or the timing moves so far in most symbols that it can have no rate."""
    moves = np.diff(rows.offsets[:, 0, offset]) - rates[offset] * np.diff(rows.time)
    if len(moves) < 3:
        return False
    if offset == TIMING:
        return bool(np.median(np.abs(moves)) * rows.value.shape[-1] > 0.06)
    return len(moves) > 8 and abs(np.exp(1j * moves).mean()) < 0.4


def _noise(
    rows: History, weight: np.ndarray, model: Model, settings: Settings, given: Given
) -> NoiseLevels:
    """Up to a common factor, unless the noise is given."""
    present = weight > 0
    value, size = rows.value[present].astype(complex), weight[present]
    power, error = np.zeros((2, *weight.shape))
    power[present] = size * (value.real**2 + value.imag**2)
    least = LEAST_NOISE * power.sum(-1, keepdims=True) / present.sum(-1, keepdims=True).clip(1)
    error[present] = np.nan_to_num(size * np.abs(value - rows.estimate[present]) ** 2, posinf=1e80)
    error = np.maximum(error, least) * present
    # Where the basis can fit nearly anything, the residuals only echo the noise that was assumed.
    rich = len(model.basis) > 0.6 * weight.any((0, 1)).sum()
    if rich:
        error = np.where(rows.burst, error, np.median(error[present]) / 0.7 + least.min())
    coloured = settings.on.noise_shape and len(model.basis) > 0 and not rich
    noise = map_noise(
        error, present, rows.burst & present, (model.noise_shape != 1).any(), coloured
    )
    if given.noise_variance is None:
        return noise
    level = np.full(noise.level.shape, max(given.noise_variance, float(np.median(least))) or 1.0)
    return NoiseLevels(level, noise.shape, noise.cells * (level / noise.level)[..., None])


def _usual_rates(state: FilterState, rows: History, settings: Settings) -> np.ndarray:
    """The oscillator's rates, with any steady part of the moves that it has made."""
    rates = state.oscillator.rates.copy()
    for offset, period in ((PHASE, 2 * np.pi), (TIMING, 1.0)) if settings.on.drift else ():
        rates[offset] = usual_rate(rows.offsets[:, 0, offset], rows.time, rates[offset], period)
    # Timing that runs faster than any clock is jitter, which a few symbols make look steady.
    rates[TIMING] *= abs(rates[TIMING]) < _FASTEST_CLOCK
    return rates


def _aligned(rows: History, precision: np.ndarray, tones: np.ndarray) -> PilotRows:
    """The rows without their offsets."""
    inverse = offset_factor(-rows.offsets, tones)
    precision = precision * np.exp(2 * rows.offsets[..., GAIN, None])
    return PilotRows(
        rows.value * inverse,
        precision,
        np.where(np.isfinite(rows.estimate), rows.estimate, 0) * inverse,
        rows.time,
    )


def _regauged(rows: History, change: np.ndarray) -> History:
    """With a ``change`` of the rates ``[3]`` moved from the channel to the offsets."""
    if not change.any():
        return rows
    return rows._replace(offsets=rows.offsets + (rows.time - rows.time[-1])[:, None, None] * change)
