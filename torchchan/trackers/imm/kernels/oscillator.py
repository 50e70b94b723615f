"""The receiver's gain, phase and timing, as states beside the channel's gains.

Each offset keeps its rate, walks at random and now and then jumps, for all antennas together and
for each alone. A move is measured by generalised least squares under the innovation's covariance,
so whatever the fading could have done is left to the fading. The size of each walk is inferred
among ``WALKS``, of which the first is 0: a steady oscillator is never touched. A walk and the
fading can each explain the other away, so an offset walks only once a replay has shown it to pay.
"""

import math
from typing import NamedTuple

import numpy as np

from torchchan.kernels.compiling import lane_function
from torchchan.kernels.vectors import inner, phasor, scaled, squared
from torchchan.trackers.imm.kernels.disturbances import Bursts, explain, misfits, quietest_excess
from torchchan.trackers.imm.kernels.equations import Equations, Prior, solve, whiten
from torchchan.trackers.imm.state import GAIN, PHASE, TIMING, WALKS, Oscillator, Settings

# The chance of a jump at a pilot symbol: at the least, with ``align``, and beside another jump.
_RARE, _ALIGNED, _TOGETHER = 1e-4, 3e-3, 0.3
# The variance of a jump in nepers² or radians², where timing counts at the rms tone.
_JUMP_VARIANCE = (0.5, 3.0, 2.0)
_JUMP_MEMORY = 24.0
# No jump is less likely than one whose square is this many times that variance.
_FAR = 6.0
# A walking offset moves only if staying is less likely than this, or the pilots are too few for the
# gains to take its place.
_SURE = 0.15
# Unless an offset is walking, its jumps count as no more frequent than this.
_SELDOM = 0.003
# The chance that a walk changes its size, and the nats that it pays at each pilot symbol. Without
# that, walks too small to be seen would never be ruled out.
_WALK_SWITCH, _WALK_RENT = 1e-4, 0.03
# The nats by which a searched-for jump must explain the pilots better than staying does.
_SEARCH_PRICE = 9.0
# And those by which its peak must stand above the highest that noise is expected to have.
_PEAK_PRICE = 5.0
# Timing jumps are sought this many half resolution cells to each side, and further where they
# are usual.
_SEARCH_STEPS, _WILD_STEPS = 64, 512
_FEW_PATHS = 3
# An impulse puts at least this share of the signal's power on every pilot.
_IMPULSE = 0.5
# The regression is linearised, which holds for steps of less than this many nepers² or radians².
_LINEAR = 4.0
_UNMEASURED = 1e30


class Symbol(NamedTuple):
    """One antenna's cells in one symbol: ``value``, ``weight`` and ``noise``, each ``[tones]``."""

    value: np.ndarray
    weight: np.ndarray
    noise: np.ndarray


class Moves(NamedTuple):
    """Work space.

    Attributes:
        measured: Each offset less its prediction, ``[antennas, 3]``; timing in radians at the rms
            tone. The gain and phase are those that go with the measured timing.
        variance: Of ``measured``.
        least: What that would be if the gains were known.
        coupling: How far the measured gain + j phase moves with the timing, ``[antennas]``.
        own: The prior variance of each antenna's own move, ``[antennas]``.
        offsets: The result, ``[antennas, 3]``.
        doubt: Their posterior variance, in the units of ``measured``.
        lead: The first antenna's move, roughly, ``[3]``.
        start: Where the search for an antenna's offsets starts, ``[3]``.
        trial: Offsets being tried, ``[3]``.
        step: ``_measure``'s result, ``[3]``.
        turn: The move of the common phase, and the variance of the prior that gives it, ``[2]``.
        few: Whether the pilots are fewer than the gains, ``[1]``.
        posterior: ``[walks]``.
        walk: A copy of the oscillator's.
        jump_rate: Likewise.
        vectors: ``[2, tones]``.
        whitened: ``[2, rank]``.
    """

    measured: np.ndarray
    variance: np.ndarray
    least: np.ndarray
    coupling: np.ndarray
    own: np.ndarray
    offsets: np.ndarray
    doubt: np.ndarray
    lead: np.ndarray
    start: np.ndarray
    trial: np.ndarray
    step: np.ndarray
    turn: np.ndarray
    few: np.ndarray
    posterior: np.ndarray
    walk: np.ndarray
    jump_rate: np.ndarray
    vectors: np.ndarray
    whitened: np.ndarray

    @classmethod
    def blank(cls, antennas: int, rank: int, tones: int) -> "Moves":
        """Room for a model."""
        return cls._make(
            [
                *np.zeros((3, antennas, 3)),
                np.zeros(antennas, complex),
                np.zeros(antennas),
                *np.zeros((2, antennas, 3)),
                *np.zeros((4, 3)),
                np.zeros(2),
                np.zeros(1, bool),
                np.zeros(len(WALKS)),
                np.zeros((2, 3, len(WALKS))),
                np.zeros((2, 3)),
                np.zeros((2, tones), complex),
                np.zeros((2, rank), complex),
            ]
        )


class Verdict(NamedTuple):
    """Whether an offset moved, whether one jumped, and the nats that the moves cost."""

    moved: bool
    jumped: bool
    price: float


@lane_function
def set_factor(offsets: np.ndarray, tones: np.ndarray, factor: np.ndarray, size: int) -> None:
    """Set what ``offsets`` ``[3]`` multiply the first ``size`` centred ``tones`` by."""
    slope, gap, step = -2 * math.pi * offsets[TIMING], 0.0, 1 + 0j
    factor[0] = scaled(phasor(offsets[PHASE] + slope * tones[0]), math.exp(offsets[GAIN]))
    for k in range(1, size):
        if tones[k] - tones[k - 1] != gap:
            gap = tones[k] - tones[k - 1]
            step = phasor(slope * gap)
        factor[k] = factor[k - 1] * step


@lane_function
def take_off(eq: Equations, symbol: Symbol, offsets: np.ndarray) -> None:
    """Set the gathered pilots' values and precisions, without ``offsets`` ``[3]``."""
    pilots, power = eq.now[0].pilots, math.exp(2 * offsets[GAIN])
    set_factor(offsets, eq.tone, eq.value, pilots)
    for k in range(pilots):
        column = eq.column[k]
        eq.value[k] = symbol.value[column] * scaled(eq.value[k].conjugate(), 1 / power)
        eq.nominal[k] = eq.precision[k] = symbol.weight[column] * power / symbol.noise[column]


@lane_function
def _measure(eq: Equations, work: Moves, antenna: int, reach: float) -> float:
    """Regress the solved innovation on a complex gain and a timing slope.

    This sets ``step``, ``variance`` and ``coupling``, and returns the nats that they explain.
    """
    pilots, rank = eq.now[0].pilots, len(eq.basis)
    sloped, level, slope = work.vectors[0], work.whitened[0], work.whitened[1]
    whole = cross = bend = 0.0
    pull = twist = 0j
    for k in range(pilots):
        place = eq.tone[k] / reach
        sloped[k] = scaled(eq.expected[k], place)
        size = eq.precision[k] * squared(eq.expected[k])
        match = scaled(eq.expected[k].conjugate() * (eq.value[k] - eq.expected[k]), eq.precision[k])
        whole, cross, bend = whole + size, cross + size * place, bend + size * place**2
        pull, twist = pull + match, twist + scaled(match, place)
    work.least[antenna] = 0.5 / (whole + 1e-300)
    work.least[antenna, TIMING] = 0.5 / (bend + 1e-300)
    whiten(eq, eq.expected, level)
    whiten(eq, sloped, slope)
    information = whole - inner(level, level, rank).real
    work.step[:], work.variance[antenna], work.coupling[antenna] = 0.0, _UNMEASURED, 0.0
    if not information > max(1e-12 * whole, 1e-3):
        return 0.0
    overlap = scaled(cross - inner(level, slope, rank), 1 / information)
    pull -= inner(level, eq.white, rank)
    twist -= inner(slope, eq.white, rank) + overlap.conjugate() * pull
    timing = bend - inner(slope, slope, rank).real - squared(overlap) * information
    turn = 0.0
    if timing > max(1e-12 * bend, 1e-3):
        turn, work.variance[antenna, TIMING] = twist.imag / timing, 0.5 / timing
    gain = scaled(pull, 1 / information) - overlap * complex(0.0, turn)
    work.step[GAIN], work.step[PHASE], work.step[TIMING] = gain.real, gain.imag, -turn
    work.variance[antenna, GAIN] = work.variance[antenna, PHASE] = 0.5 / information
    work.coupling[antenna] = 1j * overlap
    return squared(pull) / information + turn**2 * timing


@lane_function
def _search(eq: Equations, work: Moves, steps_each_way: int) -> None:
    """Move ``trial`` to the peak of the pilots' correlation with their prediction."""
    pilots, terms, steps = eq.now[0].pilots, work.vectors[0], work.vectors[1]
    span, energy, received, spacing = eq.tone[pilots - 1] - eq.tone[0], 0.0, 0.0, 0
    for k in range(1, pilots):
        spacing = math.gcd(spacing, round(eq.tone[k] - eq.tone[k - 1]))
    # Pilots repeat their peak, so the search keeps to the one period around 0.
    count = min(steps_each_way, int(span / spacing) if pilots > 2 else 0)
    step = 0.5 / (span + max(spacing, 1))
    for k in range(pilots):
        energy += eq.precision[k] * squared(eq.expected[k])
        received += eq.precision[k] * squared(eq.value[k])
        steps[k] = phasor(-2 * math.pi * step * eq.tone[k])
        start = phasor(2 * math.pi * step * count * eq.tone[k])
        terms[k] = scaled(eq.expected[k] * eq.value[k].conjugate(), eq.precision[k]) * start
    best, peak, delay = 0.0, 0j, 0.0
    for point in range(-count, count + 1):
        total = 0j
        for k in range(pilots):
            total += terms[k]
            terms[k] *= steps[k]
        # A near alias must be clearly better than the peak that is nearest to 0.
        height = squared(total) * (1 - 0.4 * abs(point) / (span / max(spacing, 1) + 1))
        if height > best:
            best, peak, delay = height, total.conjugate(), point * step
    if best > 0:
        work.trial[GAIN] += math.log(abs(peak) / energy)
    # A signal that has sunk into the noise shows no phase and no timing, though noise has peaks.
    noise = max((received - squared(peak) / (energy + 1e-300)) / pilots, 1.0)
    if squared(peak) > energy * noise * (math.log(2 * count + 1) + _PEAK_PRICE):
        work.trial[PHASE] += math.atan2(peak.imag, peak.real)
        work.trial[TIMING] += delay


@lane_function
def _calm(oscillator: Oscillator, scope: int, offset: int) -> bool:
    """Whether an offset neither keeps jumping nor walks far."""
    far = 0.0
    for rung in range(len(WALKS) if oscillator.walking[scope, offset] else 0):
        far += oscillator.walk[scope, offset, rung] * (WALKS[rung] > 1e-3)
    return far < 0.4 and oscillator.jump_rate[scope, offset] < 0.02


@lane_function
def measure_offsets(
    eq: Equations,
    work: Moves,
    bursts: Bursts,
    symbol: Symbol,
    prior: Prior,
    oscillator: Oscillator,
    antenna: int,
    first: bool,
    again: bool,
    settings: Settings,
) -> None:
    """Measure one antenna's move. The ``first`` sets the ``lead``, and the others start from it.

    While moves are rare, a large one must also beat a change of the gains, at twice the price.
    That is waived if the pilots misfit ``again``, as they do after a move that was missed.
    """
    now, trial, step, predicted = eq.now[0], work.trial, work.step, work.start
    reach, on, scope, rare = settings.reach, settings.on, 0 if first else 1, True
    work.few[0] = now.pilots < len(eq.basis)
    for offset in range(3):
        predicted[offset] = trial[offset] = oscillator.offsets[antenna, offset] + work.lead[offset]
        rare &= _calm(oscillator, scope, offset)
    take_off(eq, symbol, trial)
    solve(eq, prior, 0.0)
    explained, strength = _measure(eq, work, antenna, reach), 0.0
    for k in range(now.pilots):
        strength += eq.precision[k] * squared(eq.expected[k])
    before = now.energy
    left = now.energy > 0.1 * strength > 0 and misfits(eq, 0.0)
    if left:
        wild = settings.align or not _calm(oscillator, scope, TIMING)
        _search(eq, work, _WILD_STEPS if wild else _SEARCH_STEPS)
    for attempt in range(4):
        if attempt or left:
            take_off(eq, symbol, trial)
            solve(eq, prior, 0.0)
            explained = _measure(eq, work, antenna, reach)
        size = step[GAIN] ** 2 + step[PHASE] ** 2 + step[TIMING] ** 2
        if attempt == 3 or explained < 6 or explained * size < 0.5 or size > 0.7:
            break
        gain, left = complex(1 + step[GAIN], step[PHASE]), True
        trial[GAIN] += math.log(abs(gain))
        trial[PHASE] += math.atan2(gain.imag, gain.real)
        trial[TIMING] += step[TIMING] / (2 * math.pi * reach)

    # Another transmitter's signal at another delay looks much like a jump of the timing.
    far, quietest = abs(trial[TIMING] - predicted[TIMING]) * reach > 0.15, 1.0
    unusual = far and _calm(oscillator, scope, TIMING)
    doubted = left and (rare or unusual)
    # Pilots fewer than the gains cannot tell a small move from a change, and the move is likelier.
    if (misfits(eq, explained) and (left or not work.few[0])) or doubted:
        # Something else has happened, which the move must be measured beside.
        poor = now.energy > 0.2 * before
        evidence = explain(eq, bursts, prior, on).evidence
        if doubted or (left and poor):
            # A missed move can only have caused a misfit if the signal stands above the noise.
            missed = again and strength > 4 * now.pilots
            doubts = 0 if missed else rare + unusual
            # Among so many delays, one always fits an impulse a little.
            impulse = quietest_excess(bursts, now.pilots) > 1 + _IMPULSE * strength / now.pilots
            doubts = 2 if far and impulse else doubts
            price = _SEARCH_PRICE * (1 + doubts)
            take_off(eq, symbol, predicted)
            if explain(eq, bursts, prior, on).evidence > evidence - price:
                for offset in range(3):
                    trial[offset] = predicted[offset]
            else:
                take_off(eq, symbol, trial)
                explain(eq, bursts, prior, on)
        explained, quietest = (
            _measure(eq, work, antenna, reach),
            quietest_excess(bursts, now.pilots),
        )
    # What is left over on all tones need not be white. It may be a few paths, and then a good part
    # of it looks like a move.
    unexplained = now.misfit - explained - now.pilots / quietest - 2 * math.sqrt(now.pilots)
    excess = 1 + max(unexplained, 0.0) / min(_FEW_PATHS, now.pilots)
    if explained > 6 and step[GAIN] ** 2 + step[PHASE] ** 2 + step[TIMING] ** 2 > _LINEAR:
        # The steps have not converged, and so long a one says nothing.
        for offset in range(3):
            trial[offset], step[offset] = predicted[offset], 0.0
        work.variance[antenna], work.coupling[antenna] = _UNMEASURED, 0.0
    for offset in range(3):
        unit = 2 * math.pi * reach if offset == TIMING else 1.0
        move = trial[offset] - oscillator.offsets[antenna, offset]
        work.measured[antenna, offset] = move * unit + step[offset]
        work.lead[offset] = move if first else work.lead[offset]
        work.variance[antenna, offset] *= excess


class _Weighing(NamedTuple):
    """The share of a measured move to make, the chance of a jump, and the move's log density."""

    share: float
    jump: float
    log_density: float


@lane_function
def _weigh(
    work: Moves, scope: int, offset: int, move: float, variance: float, jump: float, walks: bool
) -> _Weighing:
    """Update ``walk`` and ``jump_rate`` with one measured move, whether or not it ``walks``."""
    walk, posterior = work.walk[scope, offset], work.posterior
    gate = (1.0 if work.few[0] else _SURE) if walks else 0.5
    rate, wide = work.jump_rate[scope, offset], variance + _JUMP_VARIANCE[offset]
    jump = max(jump, rate if walks else min(rate, _SELDOM))
    # Densities are relative to a jump's, whose tails are heavy.
    reference = -0.5 * (min(move**2 / wide, _FAR) + math.log(wide))
    total = share = still = 0.0
    for rung in range(len(WALKS)):
        spread = variance + WALKS[rung]
        density = (1 - jump) * math.exp(-0.5 * move**2 / spread - reference) / math.sqrt(spread)
        posterior[rung] = walk[rung] * (density + jump)
        total += posterior[rung]
        share += walk[rung] * density * WALKS[rung] / spread
        still = still if rung else density * (walk[0] if walks else 1.0)
    rented = posterior[0] + (total - posterior[0]) * (1 - _WALK_RENT)
    for rung in range(len(WALKS)):
        kept = posterior[rung] * (1 - _WALK_RENT * (rung > 0)) / rented
        walk[rung] = (1 - _WALK_SWITCH) * kept + _WALK_SWITCH / len(WALKS)
    if not walks:
        total, share = still + jump, 0.0
    work.jump_rate[scope, offset] = min(rate + (jump / total - rate) / _JUMP_MEMORY, 0.6)
    share = (share + jump * (1 - variance / wide)) / total if still < gate * total else 0.0
    return _Weighing(share, jump / total, math.log(total) + reference)


@lane_function
def _wrap(angle: float) -> float:
    return angle - 2 * math.pi * np.rint(angle / (2 * math.pi))


@lane_function
def _pool(work: Moves, offset: int) -> tuple[float, float]:
    """The antennas' common move and its variance, given what each may have moved alone."""
    measured, variance, best = work.measured[:, offset], work.variance[:, offset], 0
    for a in range(len(measured)):
        best = a if variance[a] + work.own[a] < variance[best] + work.own[best] else best
    total = information = 0.0
    for a in range(len(measured)):
        if offset == PHASE:
            measured[a] = measured[best] + _wrap(measured[a] - measured[best])
        total += measured[a] / (variance[a] + work.own[a])
        information += 1 / (variance[a] + work.own[a])
    return total / information, 1 / information


@lane_function
def decide_offsets(oscillator: Oscillator, work: Moves, reach: float, align: bool) -> Verdict:
    """Set ``offsets``, ``doubt``, ``walk`` and ``jump_rate`` from all antennas' measured moves."""
    antennas, moved, jumped, price = len(work.own), False, False, 0.0
    for scope in range(2):
        for offset in range(3):
            work.jump_rate[scope, offset] = oscillator.jump_rate[scope, offset]
            for rung in range(len(WALKS)):
                work.walk[scope, offset, rung] = oscillator.walk[scope, offset, rung]
    for offset in (TIMING, GAIN, PHASE):
        measured, variance = work.measured[:, offset], work.variance[:, offset]
        rare, walks = _ALIGNED if align else _RARE, oscillator.walking[:, offset]
        chance = _TOGETHER if jumped else rare
        work.own[:] = 0.0
        common, spread = _pool(work, offset)
        for a in range(antennas if antennas > 1 else 0):
            apart = variance[a] - spread
            if variance[a] < _UNMEASURED and apart > 1e-6 * variance[a]:
                # This is the antenna's distance from the mean of the others.
                ratio = variance[a] / apart
                move = (measured[a] - common) * ratio
                # Receive chains share one clock and one FFT window, even in a log.
                seldom = _RARE if offset == TIMING else rare
                alone = _weigh(work, 1, offset, move, variance[a] * ratio, seldom, walks[1])
                work.own[a] = variance[a] * ratio * alone.share / max(1 - alone.share, 1e-12)
                jumped |= alone.jump > 0.5
        common, spread = _pool(work, offset)
        share = missed = 0.0
        if spread < 1e-6 * _UNMEASURED:
            common = _wrap(common) if offset == PHASE else common
            share, jump, log_density = _weigh(work, 0, offset, common, spread, chance, walks[0])
            jumped |= jump > 0.5
            missed = jump * ((1 - share) * common) ** 2
            price -= log_density + 0.5 * (((1 - share) * common) ** 2 / spread + math.log(spread))
        if offset == PHASE:
            work.turn[0], work.turn[1] = share * common, share * spread / max(1 - share, 1e-12)
        for a in range(antennas):
            rest, own = measured[a] - share * common, work.own[a] / (work.own[a] + variance[a])
            move = share * common + own * (_wrap(rest) if offset == PHASE else rest)
            moved |= move != 0
            # The rest of the move's error is the gains' too, and cancels in the channel.
            doubt = own * variance[a] + (1 - own) ** 2 * share * spread
            work.doubt[a, offset] = doubt * min(work.least[a, offset] / variance[a], 1.0)
            work.doubt[a, offset] += (1 - own) ** 2 * missed
            price -= 0.5 * math.log(max(1 - own, 1e-12))
            if offset == TIMING:
                change = scaled(work.coupling[a], move - measured[a])
                if squared(change) > _LINEAR:
                    # The gain and the phase were measured at a timing that is far from this one.
                    work.measured[a, GAIN], work.measured[a, PHASE], change = 0.0, 0.0, 0j
                    work.variance[a, GAIN] = work.variance[a, PHASE] = _UNMEASURED
                work.measured[a, GAIN] += change.real
                work.measured[a, PHASE] += change.imag
                move /= 2 * math.pi * reach
            work.offsets[a, offset] = oscillator.offsets[a, offset] + move
    return Verdict(moved, jumped, price)


@lane_function
def unforeseen(oscillator: Oscillator, offset: int, gap: float) -> float:
    """The variance of what an offset has done since it was last measured."""
    total = 0.0
    for scope in range(1 + (len(oscillator.offsets) > 1)):
        walk, likeliest = oscillator.walk[scope, offset], 0
        for rung in range(len(WALKS)):
            likeliest = rung if walk[rung] > walk[likeliest] else likeliest
        # Only jumps that keep coming are expected: the first one leaves a rate below this.
        rate = max(oscillator.jump_rate[scope, offset] - 1.5 / _JUMP_MEMORY, 0.0)
        total += (
            WALKS[likeliest] * (walk[0] < 0.5) * oscillator.walking[scope, offset]
            + rate * 0.5 * _JUMP_VARIANCE[offset]
        )
    return min(total * oscillator.idle[0] / gap, 2.0 if offset == PHASE else 1.0)
