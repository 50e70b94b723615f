"""From a channel's history to its next models. This is the step "estimate the statistics"."""

from typing import NamedTuple

import numpy as np

from torchchan.statistics.combs import hops, on_own_tones
from torchchan.statistics.delays.paths import MAX_PATHS, NO_PATHS
from torchchan.statistics.drift import rates_left
from torchchan.statistics.given import LEAST_NOISE, Given
from torchchan.statistics.noise import NoiseLevels, Residuals, map_noise
from torchchan.statistics.periodogram import wrap
from torchchan.statistics.ranks import median
from torchchan.statistics.response import find_response
from torchchan.statistics.statistics import (
    Known,
    Rivals,
    Statistics,
    choose,
    doppler_centroid,
    learn,
)
from torchchan.statistics.window import Comb, PilotRows, Window
from torchchan.trackers.imm.history import WINDOW, History, Schedule
from torchchan.trackers.imm.model import build, delayed, with_response
from torchchan.trackers.imm.offsets import (
    aligned,
    incoherent,
    least_motion,
    misplaced_gain,
    regauged,
    usual_rates,
    wild,
)
from torchchan.trackers.imm.state import (
    GAIN,
    PHASE,
    TIMING,
    FilterState,
    Model,
    Settings,
)

# The joint filter's work grows with the cube of the rank.
_MOST_JOINT_RANK = 28
# What it saves under bursts, in units of one gain's noise.
_JOINT_GAIN = 8.0
# Over fewer pilot symbols than this, the bank has not yet forgotten enough to need one.
_LONG = 16
# A new rate calls for a new profile, and that may show a better rate.
_MOST_ROUNDS = 4
# With this many pilot symbols since the channel changed, those before are no longer needed.
_SETTLED = 24
# A tone with this many times the usual noise may be one that the receiver's filter changes.
_SUSPECT = 2.0

_Windows = tuple[Window, Window | None]


class Refit(NamedTuple):
    """Attributes:
    models: The eigenmodes' model, then any rival.
    coupled: For each, whether it wants a joint filter.
    levels: The noise level usually and lately, ``[2, antennas]``.
    rates: The oscillator's, ``[3]``.
    history: With its offsets brought in line with those rates.
    unlike: Whether the old belief is of no use, since the offsets changed or it had lost tones.
    known: Where the next fit starts.
    kept: Whether the basis is the old one, from symbols that the history no longer has.
    """

    models: list[Model]
    coupled: list[bool]
    levels: np.ndarray
    rates: np.ndarray
    history: History
    unlike: bool
    known: Known
    kept: bool


def fit(
    state: FilterState,
    history: History,
    known: Known,
    shift: float,
    schedule: Schedule,
    settings: Settings,
    given: Given,
) -> Refit | None:
    """Fit the latest symbols of ``history``, or return None if they have nothing to teach.

    The paths' delays plus ``shift`` count from where the receiver aims.
    """
    on, old = settings.on, state.model
    excess = misplaced_gain(history, state.noise.level, settings.align)
    moved = bool(excess.any() and np.count_nonzero(history.weight[-1, 0]) >= len(old.basis))
    if moved:
        history = history._replace(offsets=history.offsets - excess)
    rows = history.rows(slice(-WINDOW, None))
    weight = rows.weight * ~rows.doubtful
    if not (taught := weight.any((1, 2))).all():
        rows, weight = rows.rows(taught), weight[taught]
    if not len(weight):
        return None

    if on.persistence and (reclaimed := rows.reclaimed()) is not None:
        rows, moved = reclaimed, True
    response = old.response
    if on.response and ((response != 1).any() or old.noise_shape.max() > _SUSPECT):
        rows, weight, response = _without_response(rows, weight, old)
    rates = usual_rates(state, rows, settings)
    free = state.oscillator.walking & state.oscillator.restless() & settings.align
    if free.any() and len(weight) > 2:
        rows = least_motion(rows, free, settings.tones)
    noise = _noise(rows, weight, old, settings, given)
    by_path = on.path_doppler and (old.by_path or not schedule.rival_rest)
    # Where each symbol has a phase of its own, only the channel stays once that is taken off.
    rivals = Rivals(on.diffuse, not settings.align, by_path)
    shift *= given.delays is None
    aimed = rows._replace(offsets=rows.offsets - shift * (np.arange(3) == TIMING))
    start = _later(known, shift), rates, delayed(old, shift, settings.tones)
    evidence = _Evidence(aimed, weight, noise, schedule.onset)
    found, nominal, change = _learn(evidence, *start, rivals, settings, given)
    hit = on.joint and len(weight) >= _LONG and noise.partly_hit > 0.05
    if found is None:
        models, scale = [old._replace(noise_shape=noise.shape)], 1.0
    else:
        rest, scale = (nominal, found.noise, noise.shape, history.gap(), given.doppler), found.noise
        expansion = found.expansion
        # Bursts leave ghost paths, which must not cost the joint filter its place.
        if hit and expansion.power[_MOST_JOINT_RANK:].sum() < _JOINT_GAIN * found.noise:
            expansion = expansion.strongest(_MOST_JOINT_RANK)
        models, known = [build(expansion, *rest)], _later(found.known, -shift)
        if found.by_path is not None:
            models.append(build(found.by_path, *rest)._replace(by_path=True))
        models = [delayed(model, -shift, settings.tones) for model in models]
        response = response * found.response if on.response else response
        if (response != 1).any():
            models = [with_response(model, response) for model in models]

    # The pilots leave the same combinations of the gains unseen for long when they are few, when
    # they differ between the antennas, and when bursts hit a part of the band.
    few = np.count_nonzero(weight[-1, 0]) < len(models[0].basis)
    hopping = hops(weight[-1].any(0), nominal)
    unseen = hopping or (len(weight) >= _LONG and (few or hit or on_own_tones(weight)))
    coupled = [
        on.joint and 1 < len(model.basis) <= _MOST_JOINT_RANK and bool(unseen or model.by_path)
        for model in models
    ]
    usual = np.array([median(level) for level in noise.level.T])
    return Refit(
        models,
        coupled,
        scale * np.stack([usual, noise.level[-1]]),
        rates + change,
        regauged(history, change),
        bool(change.any() or moved),
        known,
        found is None,
    )


def _later(known: Known, shift: float) -> Known:
    return known._replace(paths=known.paths._replace(delay=known.paths.delay + shift))


def _without_response(
    rows: History, weight: np.ndarray, old: Model
) -> tuple[History, np.ndarray, np.ndarray]:
    """The ``rows`` and their ``weight`` without the receiver's response, and that ``[tones]``."""
    suspect = (old.response != 1) | (old.noise_shape > _SUSPECT)
    smooth, turn = rows.estimate / old.response, np.exp(1j * rows.offsets[..., PHASE, None])
    response = find_response(rows.value, smooth, weight, turn, suspect)
    if (response == 1).all() and (old.response == 1).all():
        return rows, weight, response
    size, settled = np.abs(response) ** 2, np.abs(response - old.response) < 0.1
    rows = rows._replace(
        value=rows.value / response,
        weight=rows.weight * size,
        estimate=smooth,
        burst=rows.burst & settled,
    )
    return rows, weight * size, response


class _Evidence(NamedTuple):
    """What a fit learns from.

    Attributes:
        rows: The symbols.
        weight: Of their cells, without the doubtful decisions, ``[symbols, antennas, tones]``.
        noise: Theirs.
        onset: The time at which the channel last changed.
    """

    rows: History
    weight: np.ndarray
    noise: NoiseLevels
    onset: int


def _learn(
    evidence: _Evidence,
    known: Known,
    rates: np.ndarray,
    old: Model,
    rivals: Rivals,
    settings: Settings,
    given: Given,
) -> tuple[Statistics | None, np.ndarray, np.ndarray]:
    """Learn the statistics and the oscillator's ``rates`` in turn, from the ``old`` model on.

    Returns:
        The statistics, unless the pilots would only spoil what is ``known``; the pilot weights that
        they are for, ``[tones]``; and the change of the rates, ``[3]``.
    """
    (rows, weight, noise, onset), on = evidence, settings.on
    tones, change, found = settings.tones.astype(np.int64), np.zeros(3), None
    pilots = aligned(rows, noise.precision, settings.tones)
    chosen = choose(pilots, tones, known)
    # The rates show in all pilots, even in those too few to learn the profile from.
    whole = chosen is not None and len(chosen[0]) == len(weight)
    everything = chosen if whole else choose(pilots, tones, known._replace(reach=0.0))
    assert everything is not None
    nominal = _nominal_weight(evidence, (chosen or everything)[0])
    unit = given._replace(noise_variance=None if given.noise_variance is None else 1.0)
    basis, power = old.basis.T, old.power[: len(old.basis)]

    def learned(used: np.ndarray, comb: Comb, start: Known) -> tuple[Statistics, _Windows]:
        own = _windows(pilots, used, comb, onset, settings.align)
        return learn(*own, tones, nominal, start, unit, rivals), own

    rounds = _MOST_ROUNDS if on.drift and not wild(rows, rates, TIMING) else 1
    for remaining in reversed(range(rounds)):
        if chosen is not None:
            found, (window, earlier) = learned(*chosen, known)
            paths = len(found.known.paths.delay)
            if paths > MAX_PATHS and not window.fixed:
                # Poor estimates between staggered pilots look like a path at every delay.
                chosen = choose(pilots, tones, known._replace(reach=0.0), True) or chosen
                found, (window, earlier) = learned(*chosen, known)
            elif paths > len(window.weight) / 2 and len(window.time) >= 2 * _SETTLED:
                # So does a stretch that went wrong, which the later half may be rid of.
                later = chosen[0][-len(window.time) // 2 :]
                fresh = learned(later, chosen[1], known._replace(paths=NO_PATHS))
                if len(fresh[0].known.paths.delay) < 0.6 * paths:
                    found, (window, earlier) = fresh
            known, floor, (basis, power, _, _) = found.known, found.noise, found.expansion
        if chosen is None or len(everything[0]) > len(chosen[0]):
            window, earlier = Window(pilots.rows(everything[0]), everything[1]), None
            floor = max(window.noise(), LEAST_NOISE * window.power())
        drift = (rates + change)[TIMING]
        # The oscillator does not change with the channel, so its earlier evidence stands.
        longest = earlier if earlier and len(earlier.time) > len(window.time) else window
        left = rates_left(longest, settings.tones, basis, floor, drift) if remaining else ()
        if not any(left):
            break
        change[PHASE:] += left
        pilots = aligned(regauged(rows, change), noise.precision, settings.tones)

    if given.doppler is None and len(window.time) > 1 and not wild(rows, rates, PHASE):
        step = float(window.time[-1] - window.time[0]) / (len(window.time) - 1)
        before = (rates + change)[PHASE] * step
        centroid = doppler_centroid(window, basis, power, floor, before)
        turn = 0.0 if centroid == before else wrap(centroid - before) / step
        change[PHASE] += turn
        if found is not None and (own := found.by_path) is not None:
            found = found._replace(by_path=own._replace(shift=own.shift - turn))
    return found, nominal, change


def _nominal_weight(evidence: _Evidence, used: np.ndarray) -> np.ndarray:
    """Each tone's mean weight in the ``used`` symbols, ``[tones]``.

    Beyond their outermost pilots, all symbols count: the basis must cover wherever pilots hop to.
    """
    rows, weight, noise, _ = evidence
    scale = np.exp(2 * rows.offsets[..., GAIN]) / noise.level
    cells, tones = scale.size, weight.shape[-1]
    nominal = scale.ravel() @ weight.reshape(cells, tones) / cells
    if len(used) < len(weight):
        own = np.tensordot(scale[used], weight[used]) / scale[used].size
        if hops(own, nominal):
            first, last = own.nonzero()[0][[0, -1]]
            nominal[first : last + 1] = own[first : last + 1]
        else:
            nominal = own
    return nominal / noise.shape


def _windows(pilots: PilotRows, used: np.ndarray, comb: Comb, onset: int, even: bool) -> _Windows:
    """Of the ``used`` symbols since the channel last changed, and of those before."""
    if len(used) == len(pilots.time) and pilots.time[0] >= onset:
        return Window(pilots, comb, even), None
    recent = used[pilots.time[used] >= onset]
    if not len(recent) or not pilots.weight[recent][..., comb.columns].any((0, 1)).all():
        recent = used
    earlier = used[: len(used) - len(recent)]
    needed = len(earlier) > 1 and len(recent) < _SETTLED
    before = Window(pilots.rows(earlier), comb, even) if needed else None
    return Window(pilots.rows(recent), comb, even), before


def _noise(
    rows: History, weight: np.ndarray, model: Model, settings: Settings, given: Given
) -> NoiseLevels:
    """Up to a common factor, unless the noise is given."""
    used = np.flatnonzero(weight.any((0, 1)))
    size, value, estimate, burst = (
        part.take(used, -1) for part in (weight, rows.value, rows.estimate, rows.burst)
    )
    present, size = size > 0, size.astype(float)
    power = size * np.abs(value).astype(float) ** 2
    count = np.maximum(present.sum(-1, keepdims=True), 1)
    least = LEAST_NOISE * power.sum(-1, keepdims=True) / count
    residual = value - (estimate := estimate.astype(complex))
    if settings.align and len(weight) > 1:
        residual = incoherent(residual, estimate * present)
    error = np.fmin(np.abs(residual), 1e40) ** 2
    error = np.maximum(size * error, least) * present
    # Where the basis can fit nearly anything, and the estimate follows each symbol's pilots, the
    # residuals only echo the noise that was assumed.
    rich = len(model.basis) > 0.6 * len(used)
    if rich and len(weight) >= 8:
        steps = (size[1:] * np.abs(np.diff(estimate, axis=0)) ** 2)[present[1:]]
        rich = not median(steps) < 0.5 * median(error[present])
    if rich:
        error = np.where(burst, error, median(error[present]) / 0.7 + least.min())
    coloured = settings.on.noise_shape and len(model.basis) > 0 and not rich
    level = given.noise_variance
    return map_noise(
        Residuals(error, size, burst & present, used, weight.shape[-1]),
        (model.noise_shape != 1).any(),
        coloured,
        None if level is None else max(level, median(least)) or 1.0,
    )
