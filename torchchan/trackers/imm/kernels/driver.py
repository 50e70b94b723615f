"""The causal pass over one channel under one model, compiled. For each symbol it

1. predicts the offsets and the gains,
2. turns data cells into soft pilots, if it makes decisions,
3. measures the oscillator's move, and settles any offset that is free,
4. explains any misfit as bursts of noise or as a change of the gains,
5. updates the bank with the error of the phase's move, and any joint filter, and
6. looks for a part of the channel that the basis lacks.
"""

import math
from typing import NamedTuple

import numpy as np

from torchchan.kernels.blocks import new_pool, release
from torchchan.kernels.compiling import kernel, lane_function
from torchchan.kernels.vectors import scaled, squared
from torchchan.models.bank import ORDER
from torchchan.statistics.given import LEAST_NOISE
from torchchan.trackers.imm.kernels.binding import BoundArguments
from torchchan.trackers.imm.kernels.correction import Residual, correct
from torchchan.trackers.imm.kernels.decisions import add_decisions
from torchchan.trackers.imm.kernels.disturbances import Bursts, explain, follow_level, misfitting
from torchchan.trackers.imm.kernels.dropouts import arrived, restore_offsets, show_doubt
from torchchan.trackers.imm.kernels.equations import (
    Equations,
    Prior,
    expect,
    gather,
    observe_gains,
    solve,
    to_cells,
)
from torchchan.trackers.imm.kernels.gauge import Gauge, compare, find_free, settle
from torchchan.trackers.imm.kernels.joint import inflate_joint, predict_joint, update_joint
from torchchan.trackers.imm.kernels.modes import (
    INFLATION_PRICE,
    Rows,
    load_modes,
    merge_modes,
    predict_modes,
    store_modes,
    tables,
    update_modes,
)
from torchchan.trackers.imm.kernels.oscillator import (
    Moves,
    Symbol,
    Verdict,
    decide_offsets,
    measure_offsets,
    set_factor,
    take_off,
    unforeseen,
)
from torchchan.trackers.imm.kernels.phase import (
    forget_mixed,
    load_phase,
    predict_phase,
    store_phase,
    update_phase,
)
from torchchan.trackers.imm.state import (
    GAIN,
    PHASE,
    TIMING,
    Cells,
    FilterState,
    Model,
    Settings,
    Trace,
)

# The joint filter's lead over the bank fades by this factor at each pilot symbol, and is bounded.
_LEAD_MEMORY, _MOST_LEAD = 0.98, 40.0
# The fit is out of date when a correction gains this many nats after as many quiet pilot symbols.
_OUTDATED, _QUIET = 4.0, 24
# A rise of the noise by this factor ends the pass, since it may be a misfit.
_LOUDER = 2.0
# No cell is decided beside pilots that misfit by this factor, since that may be a change.
_TOO_LOUD = 3.0


class PassSpace(NamedTuple):
    """A pass's scratch space, and the joint filter's tables.

    Attributes:
        mean: The gains in use, ``[antennas, rank]``.
        covariance: Theirs, ``[antennas, rank, rank]``.
        nominal: The noise without bursts, ``[antennas, tones]``.
        excess: The pilots' noise over that, ``[antennas, tones]``.
        summary: The price of the bursts, the pilots' share of freedom and their misfit,
            ``[antennas, 3]``.
        wrong: The chance that a dropout was misjudged, ``[antennas]``.
        factor: ``[tones]``.
        dynamics: The joint mode's, ``[rank, 7]``.
        stationary: Its covariance, ``[rank, 6, 6]``.
    """

    eq: Equations
    moves: Moves
    gauge: Gauge
    bursts: Bursts
    residual: Residual
    mean: np.ndarray
    covariance: np.ndarray
    nominal: np.ndarray
    excess: np.ndarray
    summary: np.ndarray
    wrong: np.ndarray
    factor: np.ndarray
    dynamics: np.ndarray
    stationary: np.ndarray

    @classmethod
    def blank(cls, model: Model, antennas: int) -> "PassSpace":
        """Room for a model."""
        rank, tones = model.basis.shape
        dynamics, stationary = (part[model.level[:rank], model.joint_mode, 0] for part in tables())
        dynamics[:, ORDER] *= model.power[:rank]
        return cls._make(
            [
                Equations.blank(rank, tones),
                Moves.blank(antennas, rank, tones),
                Gauge.blank(antennas, len(model.power)),
                Bursts.blank(tones),
                Residual.blank(tones),
                np.zeros((antennas, rank), complex),
                np.zeros((antennas, rank, rank), complex),
                np.ones((antennas, tones)),
                np.ones((antennas, tones)),
                np.zeros((antennas, 3)),
                np.zeros(antennas),
                np.zeros(tones, complex),
                dynamics,
                (stationary * model.power[:rank, None]).reshape(rank, ORDER, ORDER),
            ]
        )


@kernel
def filter_pass(
    bound: BoundArguments,
    value: np.ndarray,
    weight: np.ndarray,
    data: np.ndarray,
    log_prior: np.ndarray,
    due: int,
) -> tuple[int, bool]:
    """Take in the fields of ``Cells``. ``PassRunner`` describes the rest."""
    state, settings, trace, rows, phase_rows, work, decisions = bound.arguments
    cells = Cells(value, weight, data, log_prior)
    model, belief, oscillator, _, correction = state
    symbols, antennas, _ = cells.value.shape
    pool, on, rank = new_pool(model.prior), settings.on, len(model.basis)
    _forget_last_pass(state, rows, work)
    modes = load_modes(pool, rows, model, antennas)
    phase = load_phase(pool, modes, phase_rows, belief)
    t, taken, outdated = np.intp(0), 0, False
    while t < symbols and not (due and (taken == due or outdated or (t and trace.louder[t - 1]))):
        _clear(trace, t)
        _advance(state, cells, trace, t, work)
        if find_free(work.gauge, oscillator, settings):
            merge_modes(modes, rows, work.gauge.gain, work.gauge.variance)
        predict_modes(modes, rows, belief, trace, t)
        predict_phase(phase, modes, rows, belief)
        for a in range(antennas if model.joint_mode >= 0 else 0):
            predict_joint(
                belief.joint_mean[a], belief.joint_covariance[a], work.dynamics, model.shift
            )
        trace.joint[t] = model.joint_mode >= 0 and belief.joint_lead[0] > -3
        _predict_cells(state, settings, trace, t, work)

        astray = 0.0
        if len(cells.data):
            _estimate_from_pilots(state, settings, trace, t, work)
            astray = add_decisions(decisions, cells, trace, t, model.weight, rank)
        trace.has_pilots[t], faint = arrived(state, settings, trace, t, work.nominal, work.wrong)
        if trace.has_pilots[t]:
            _move_oscillator(state, settings, trace, t, work)
            _observe(state, settings, trace, t, work)
            work.moves.turn[1] *= on.phase_error
            turn, price = work.moves.turn, rows.scratch[1]
            update_phase(phase, phase_rows, modes, model, belief, trace, t, turn, price)
            update_modes(modes, rows, model, belief, trace, t, settings)
            forget_mixed(phase, trace, t)
            gained = _finish(state, settings, trace, t, work)
            taken += 1
            if faint:
                restore_offsets(oscillator, trace, t)
            outdated = gained > _OUTDATED and correction.quiet[0] >= _QUIET
            correction.quiet[0] = 0 if gained > _OUTDATED else correction.quiet[0] + 1
        else:
            _keep_prediction(trace, t)
        show_doubt(trace, t, work.wrong, astray)
        t += 1
    store_modes(modes, rows)
    store_phase(phase, phase_rows, belief)
    release(pool)
    return int(t), outdated


@lane_function
def _forget_last_pass(state: FilterState, rows: Rows, work: PassSpace) -> None:
    """Reset all that one symbol leaves for the next, so that a stored state goes on alike."""
    work.eq.now[0].pilots, work.moves.few[0] = 0, False
    work.moves.least[:] = 0.0
    for mode, log_probability in enumerate(state.belief.log_probability):
        rows.scratch[0, mode] = math.exp(log_probability)


@lane_function
def _clear(trace: Trace, t: int) -> None:
    """Set the fields of a symbol's trace that not every symbol sets."""
    for a in range(trace.channel.shape[1]):
        trace.inflation[t, a] = 0.0
        for k in range(trace.channel.shape[2]):
            trace.burst[t, a, k], trace.doubtful[t, a, k] = False, False
            trace.precision[t, a, k] = 0.0
        for i in range(trace.gain.shape[2]):
            trace.observation[t, a, i], trace.observation_variance[t, a, i] = math.nan, 1.0
    for mode in range(trace.inflated.shape[1]):
        trace.inflated[t, mode], trace.mixed_from[t, mode] = False, -1
    trace.moved[t] = trace.jumped[t] = trace.turned[t] = trace.louder[t] = False
    trace.walk[t] = trace.evidence[t] = 0.0


@lane_function
def _advance(state: FilterState, cells: Cells, trace: Trace, t: int, work: PassSpace) -> None:
    """Move the oscillator on, and start the symbol's trace."""
    oscillator = state.oscillator
    oscillator.idle[0] += 1
    oscillator.dropout[0] += oscillator.dropout[0] >= 0
    for a in range(len(oscillator.offsets)):
        for offset in range(3):
            oscillator.offsets[a, offset] += oscillator.rates[offset]
            trace.offsets[t, a, offset] = oscillator.offsets[a, offset]
            trace.predicted_offsets[t, a, offset] = oscillator.offsets[a, offset]
        trace.corrected[t, a] = state.correction.growth[a] > 0
        trace.level[t, a] = state.noise.level[a]
        for k in range(cells.value.shape[2]):
            trace.value[t, a, k], trace.weight[t, a, k] = (
                cells.value[t, a, k],
                cells.weight[t, a, k],
            )
            work.nominal[a, k] = state.noise.level[a] * state.model.noise_shape[k]
            trace.cell_noise[t, a, k] = work.nominal[a, k]


@lane_function
def _use_gains(
    state: FilterState, trace: Trace, t: int, work: PassSpace, a: int, joint: bool
) -> Prior:
    """Put the joint filter's or the bank's latest gains into ``work``."""
    for i in range(work.mean.shape[1]):
        if joint:
            work.mean[a, i] = state.belief.joint_mean[a, i]
            for j in range(i + 1):
                work.covariance[a, i, j] = state.belief.joint_covariance[a, i, j]
        else:
            work.mean[a, i] = trace.gain[t, a, i]
            work.covariance[a, i, i] = trace.gain_variance[t, a, i]
    return Prior(work.mean[a], work.covariance[a], joint, state.model.power)


@lane_function
def _put_back(
    state: FilterState,
    settings: Settings,
    work: PassSpace,
    a: int,
    offsets: np.ndarray,
    doubt: np.ndarray,
    age: float,
    channel: np.ndarray,
    variance: np.ndarray,
) -> None:
    """Add the correction, ``age`` pilot gaps old, and the offsets, whose variance is ``doubt``."""
    correction, tones, power = state.correction, settings.tones, math.exp(2 * offsets[GAIN])
    set_factor(offsets, tones, work.factor, len(tones))
    for k in range(len(tones)):
        value = channel[k] + correction.mean[a, k]
        spread = max(variance[k], 0.0) + state.model.residue[k] + correction.variance[a, k]
        spread += min(correction.growth[a] * age, 2 * squared(correction.mean[a, k]))
        moved = doubt[GAIN] + doubt[PHASE] + doubt[TIMING] * (tones[k] / settings.reach) ** 2
        channel[k] = value * work.factor[k]
        variance[k] = (spread + squared(value) * min(moved, 2.0)) * power


@lane_function
def _predict_cells(
    state: FilterState, settings: Settings, trace: Trace, t: int, work: PassSpace
) -> None:
    model, oscillator, doubt = state.model, state.oscillator, work.moves.step
    for offset in range(3):
        doubt[offset] = trace.doubt[t, :, offset] = unforeseen(oscillator, offset, model.gap)
    for a in range(len(work.mean)):
        gains = _use_gains(state, trace, t, work, a, trace.joint[t])
        cells, age = (trace.prediction[t, a], trace.prediction_variance[t, a]), oscillator.idle[0]
        to_cells(model.basis, gains, *cells, work.factor)
        _put_back(state, settings, work, a, oscillator.offsets[a], doubt, age / model.gap, *cells)


@lane_function
def _keep_prediction(trace: Trace, t: int) -> None:
    """Make it the estimate."""
    for a in range(trace.channel.shape[1]):
        for k in range(trace.channel.shape[2]):
            trace.channel[t, a, k] = trace.unfitted[t, a, k] = trace.prediction[t, a, k]
            trace.variance[t, a, k] = trace.prediction_variance[t, a, k]


@lane_function
def _pose(
    state: FilterState, settings: Settings, trace: Trace, t: int, work: PassSpace, a: int
) -> bool:
    """Gather an antenna's pilots and predict them, if it has any."""
    if not gather(work.eq, state.model.basis, settings.tones, trace.weight[t, a]):
        return False
    expect(work.eq, _use_gains(state, trace, t, work, a, trace.joint[t]))
    return True


@lane_function
def _find_offsets(
    state: FilterState, settings: Settings, trace: Trace, t: int, work: PassSpace
) -> Verdict:
    """Set the offsets in ``work.moves``, and change no state."""
    moves, oscillator, on = work.moves, state.oscillator, settings.on
    moves.measured[:], moves.variance[:], moves.coupling[:] = 0.0, 1e30, 0.0
    moves.lead[:] = 0.0
    # The strongest antenna goes first, and the others start from its move.
    antennas, first, strongest = len(work.mean), 0, 0.0
    for a in range(antennas if antennas > 1 else 0):
        strength = 0.0
        for k in range(len(settings.tones)):
            strength += (
                trace.weight[t, a, k] * squared(trace.prediction[t, a, k]) / work.nominal[a, k]
            )
        if strength > strongest:
            first, strongest = a, strength
    for turn in range(antennas if on.oscillator else 0):
        a = (first + turn) % antennas
        if _pose(state, settings, trace, t, work, a):
            prior = Prior(work.mean[a], work.covariance[a], trace.joint[t], state.model.power)
            symbol = Symbol(trace.value[t, a], trace.weight[t, a], work.nominal[a])
            given = symbol, prior, oscillator, a, turn == 0, misfitting(state.noise, a), settings
            measure_offsets(work.eq, moves, work.bursts, *given)
    verdict = decide_offsets(oscillator, moves, settings.reach, settings.align)
    if find_free(work.gauge, oscillator, settings):
        _settle_free(state, settings, trace, t, work)
    return verdict


@lane_function
def _settle_free(
    state: FilterState, settings: Settings, trace: Trace, t: int, work: PassSpace
) -> None:
    """Move those offsets in ``work.moves`` that are free."""
    gauge, moves = work.gauge, work.moves
    for a in range(len(work.mean)):
        if _pose(state, settings, trace, t, work, a):
            prior = Prior(work.mean[a], work.covariance[a], trace.joint[t], state.model.power)
            symbol = Symbol(trace.value[t, a], trace.weight[t, a], work.nominal[a])
            take_off(work.eq, symbol, moves.offsets[a])
            explain(work.eq, work.bursts, prior, settings.on)
            compare(gauge, work.eq, prior.power, a)
    settle(gauge, moves.offsets)
    # Such a phase is a convention, and so has no error to carry.
    if gauge.free[0, PHASE]:
        moves.turn[:] = 0.0


@lane_function
def _move_oscillator(
    state: FilterState, settings: Settings, trace: Trace, t: int, work: PassSpace
) -> None:
    oscillator, moves = state.oscillator, work.moves
    trace.moved[t], trace.jumped[t], price = _find_offsets(state, settings, trace, t, work)
    trace.evidence[t] -= price
    for offset in range(3):
        for a in range(len(work.mean)):
            oscillator.offsets[a, offset] = trace.offsets[t, a, offset] = moves.offsets[a, offset]
            trace.doubt[t, a, offset] = moves.doubt[a, offset]
        for scope in range(2):
            oscillator.jump_rate[scope, offset] = moves.jump_rate[scope, offset]
            for rung in range(moves.walk.shape[2]):
                oscillator.walk[scope, offset, rung] = moves.walk[scope, offset, rung]
    # With ``align``, the prediction has its own symbol's offsets.
    for a in range(len(work.mean) if settings.align else 0):
        gains = Prior(work.mean[a], work.covariance[a], trace.joint[t], state.model.power)
        cells, age = (trace.prediction[t, a], trace.prediction_variance[t, a]), oscillator.idle[0]
        to_cells(state.model.basis, gains, *cells, work.factor)
        given = moves.offsets[a], moves.doubt[a], age / state.model.gap
        _put_back(state, settings, work, a, *given, *cells)
        for offset in range(3):
            trace.predicted_offsets[t, a, offset] = moves.offsets[a, offset]
    oscillator.idle[0] = 0


@lane_function
def _estimate_from_pilots(
    state: FilterState, settings: Settings, trace: Trace, t: int, work: PassSpace
) -> None:
    """Trace the estimate that decisions start from, and change no state."""
    eq, moves = work.eq, work.moves
    _keep_prediction(trace, t)
    _find_offsets(state, settings, trace, t, work)
    for a in range(len(work.mean)):
        if _pose(state, settings, trace, t, work, a):
            gains = Prior(work.mean[a], work.covariance[a], trace.joint[t], state.model.power)
            symbol = Symbol(trace.value[t, a], trace.weight[t, a], work.nominal[a])
            take_off(eq, symbol, moves.offsets[a])
            explain(eq, work.bursts, gains, settings.on)
            for i in range(len(eq.move)):
                gains.mean[i] += eq.move[i]
                gains.covariance[i, i] = eq.variance[i]
            gains = Prior(gains.mean, gains.covariance, False, gains.power)
            cells = trace.channel[t, a], trace.variance[t, a]
            to_cells(state.model.basis, gains, *cells, work.factor)
            _put_back(state, settings, work, a, moves.offsets[a], moves.doubt[a], 1.0, *cells)
            _spread_bursts(work, a)
            for k in range(len(settings.tones)):
                trace.cell_noise[t, a, k] = work.nominal[a, k] * work.excess[a, k]
                trace.burst[t, a, k] = work.excess[a, k] > _TOO_LOUD


@lane_function
def _spread_bursts(work: PassSpace, a: int) -> None:
    """Give each tone the excess noise of the nearest explained pilot."""
    column, pilots, pilot = work.eq.column, work.eq.now[0].pilots, 0
    for k in range(work.excess.shape[1]):
        pilot += pilot + 1 < pilots and column[pilot + 1] - k < k - column[pilot]
        work.excess[a, k] = work.bursts.best[pilot]


@lane_function
def _observe(state: FilterState, settings: Settings, trace: Trace, t: int, work: PassSpace) -> None:
    """Explain each antenna's pilots, update the joint filter, and trace the bank's observations."""
    model, belief, eq, lead = state.model, state.belief, work.eq, 0.0
    for a in range(len(work.mean)):
        work.excess[a], work.summary[a] = 1.0, 0.0
        if not _pose(state, settings, trace, t, work, a):
            continue
        symbol = Symbol(trace.value[t, a], trace.weight[t, a], work.nominal[a])
        take_off(eq, symbol, state.oscillator.offsets[a])
        prior = Prior(work.mean[a], work.covariance[a], trace.joint[t], model.power)
        evidence, inflation, price = explain(eq, work.bursts, prior, settings.on)
        _spread_bursts(work, a)
        trace.inflation[t, a] = inflation
        work.summary[a, 0], work.summary[a, 1] = price, eq.now[0].freedom / eq.now[0].pilots
        work.summary[a, 2], strength = eq.now[0].misfit, 0.0
        for k in range(eq.now[0].pilots):
            column = eq.column[k]
            evidence += math.log(symbol.weight[column] / symbol.noise[column])
            strength += symbol.weight[column] * squared(trace.prediction[t, a, column])
        trace.evidence[t] += evidence
        if settings.learn_noise and not trace.corrected[t, a]:
            before, least = state.noise.level[a], LEAST_NOISE * strength / eq.now[0].pilots
            follow_level(state.noise, a, eq, work.bursts, least)
            trace.louder[t] |= state.noise.level[a] > _LOUDER * before

        if model.joint_mode >= 0:
            prior = _use_gains(state, trace, t, work, a, True)
            expect(eq, prior)
            changed = solve(eq, prior, inflation) - INFLATION_PRICE if inflation else -math.inf
            steady = solve(eq, prior, 0.0)
            if changed > steady:
                solve(eq, prior, inflation)
                inflate_joint(belief.joint_covariance[a], work.stationary, inflation)
            lead += max(changed, steady)
            update_joint(
                belief.joint_mean[a], belief.joint_covariance[a], eq.root, eq.factor, eq.white
            )
            prior = _use_gains(state, trace, t, work, a, False)
            expect(eq, prior)
            steady = solve(eq, prior, 0.0)
            lead -= max(
                solve(eq, prior, inflation) - INFLATION_PRICE if inflation else steady, steady
            )
        observe_gains(
            eq, prior, inflation, trace.observation[t, a], trace.observation_variance[t, a]
        )
    lead += _LEAD_MEMORY * belief.joint_lead[0]
    belief.joint_lead[0] = min(lead, _MOST_LEAD) if lead > -_MOST_LEAD else -_MOST_LEAD
    trace.joint[t] = model.joint_mode >= 0 and belief.joint_lead[0] > -3


@lane_function
def _channel_power(model: Model) -> float:
    """On a tone with pilots, by the model."""
    power = weight = 0.0
    for i in range(len(model.basis)):
        power += model.power[i]
    for k in range(len(model.weight)):
        weight += model.weight[k]
    return power / weight


@lane_function
def _finish(state: FilterState, settings: Settings, trace: Trace, t: int, work: PassSpace) -> float:
    """Trace the estimate with its correction, and return the nats that corrections gained."""
    residual, tones, on, gained = work.residual, settings.tones, settings.on, 0.0
    usual = _channel_power(state.model)
    for a in range(len(work.mean)):
        channel, variance = trace.channel[t, a], trace.variance[t, a]
        value, weight, offsets = trace.value[t, a], trace.weight[t, a], trace.offsets[t, a]
        gains, power = (
            _use_gains(state, trace, t, work, a, trace.joint[t]),
            math.exp(2 * offsets[GAIN]),
        )
        to_cells(state.model.basis, gains, channel, variance, work.factor)
        set_factor(offsets, tones, work.factor, len(tones))
        misfit = 0.0
        for k in range(len(tones)):
            residual.value[k] = (
                value[k] * scaled(work.factor[k].conjugate(), 1 / power) - channel[k]
            )
            residual.nominal[k] = weight[k] * power / work.nominal[a, k]
            residual.excess[k] = work.excess[a, k]
            trace.precision[t, a, k] = residual.nominal[k] / residual.excess[k]
            misfit += trace.precision[t, a, k] * squared(residual.value[k])
        if on.correction and work.summary[a, 1] > 0:
            nats = correct(state.correction, a, residual, tones, work.summary[a, 0], usual)
            # The evidence wins back only the misfit that it was charged, and not the filter's own.
            trace.evidence[t] += max(nats - max(misfit - work.summary[a, 2], 0.0), 0.0)
            gained += nats
        corrected = trace.corrected[t, a] = state.correction.growth[a] > 0
        _put_back(state, settings, work, a, offsets, work.moves.doubt[a], 0.0, channel, variance)
        for k in range(len(tones)):
            excess = 1.0 if corrected else work.excess[a, k]
            trace.cell_noise[t, a, k] = work.nominal[a, k] * excess
            trace.burst[t, a, k], trace.unfitted[t, a, k] = excess > 1, channel[k]
            # Learning from residuals that are too small would lower the noise, and so shrink them.
            if weight[k] > 0 and on.leverage:
                kept = work.summary[a, 1] * (
                    1 - state.correction.variance[a, k] * residual.nominal[k]
                )
                stretch = 1 / math.sqrt(max(kept, 1e-4))
                trace.unfitted[t, a, k] = value[k] - scaled(value[k] - channel[k], stretch)
    return gained
