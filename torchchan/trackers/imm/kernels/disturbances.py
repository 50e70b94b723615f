"""Why pilots do not fit their prediction: a burst of noise, or a sudden change of the gains.

Noise is white along the tones, and may hit any runs of them. A change lies within the basis. Each
is fitted, and the likelier one stands. This file also follows each antenna's noise level.
"""

import math
from typing import NamedTuple

import numpy as np

from torchchan.kernels.compiling import lane_function
from torchchan.kernels.vectors import squared
from torchchan.statistics.segments import LADDER, segment
from torchchan.trackers.imm.kernels.equations import Equations, Prior, leverages, solve
from torchchan.trackers.imm.state import Mechanisms, Noise

# Prices in nats. Noise that is taken for a change costs what least squares loses, but a change
# that is taken for noise costs far more, so a change is the cheaper.
_CHANGE_PRICE = 4.0
_EDGE_PRICE = 5.0
# Bursts couple the gains, at a cost that grows with the cube of the rank. Beyond this one, a burst
# is taken to hit the whole symbol.
_MOST_RANK = 64
# A change of more than this many times the gains' power is no change of this channel.
_MOST_INFLATION = 16.0
# The level moves when this many nats speak for it, of which one symbol gives at most a quarter.
_LEVEL_EVIDENCE = 14.0
# That limit does not hold for a symbol whose noise is under this share of the level on all pilots.
_QUIETER = 0.25


class Bursts(NamedTuple):
    """Work space over the pilots. ``excess`` and ``best`` are noise over the nominal noise."""

    energy: np.ndarray
    ones: np.ndarray
    floor: np.ndarray
    excess: np.ndarray
    best: np.ndarray
    path: np.ndarray

    @classmethod
    def blank(cls, tones: int) -> "Bursts":
        """Room for all tones."""
        return cls._make([*np.ones((5, tones)), np.empty((tones + 1, LADDER))])


class Explanation(NamedTuple):
    """Attributes:
    evidence: The pilots' log-likelihood, less the prices and Σ log ``nominal``.
    inflation: The share of the gains' power by which they changed.
    price: Of the bursts.
    """

    evidence: float
    inflation: float
    price: float


@lane_function
def misfits(eq: Equations, explained: float) -> bool:
    """Whether solved pilots are unlikely, as a whole or in a run, after ``explained`` nats."""
    now = eq.now[0]
    if now.misfit - explained > now.pilots + 3 * math.sqrt(now.pilots) + 4:
        return True
    stretch, score = now.pilots / max(now.freedom, 0.5), 0.0
    for k in range(now.pilots):
        size = eq.precision[k] * squared(eq.residual[k]) * stretch
        score = max(score + 0.85 * size - 1.9, 0.0)
        if score > 7:
            return True
    return False


@lane_function
def _find_bursts(eq: Equations, work: Bursts, prior: Prior, inflation: float) -> Explanation:
    """Starting from the nominal noise, set ``excess`` from the leave-one-out residuals."""
    pilots = eq.now[0].pilots
    for k in range(pilots):
        eq.precision[k] = eq.nominal[k]
    evidence, price = solve(eq, prior, inflation), 0.0
    for _ in range(4):
        leverages(eq, work.floor)
        for k in range(pilots):
            kept, excess = max(1 - work.floor[k], 1e-6), eq.nominal[k] / eq.precision[k]
            work.energy[k] = eq.nominal[k] * squared(eq.residual[k]) / kept**2
            work.floor[k] = excess * (1 - kept) / kept
        energy, floor = work.energy[:pilots], work.floor
        prices = _EDGE_PRICE, _EDGE_PRICE if len(eq.basis) <= _MOST_RANK else 1e300
        price = segment(energy, work.ones, floor, 1.0, *prices, work.excess, work.path)
        moved, loss = 0.0, price
        for k in range(pilots):
            precision = eq.nominal[k] / work.excess[k]
            moved = max(moved, precision / eq.precision[k], eq.precision[k] / precision)
            eq.precision[k] = precision
            loss += math.log(work.excess[k])
        if moved > 1:
            evidence = solve(eq, prior, inflation) - loss
        if moved < 2:
            break
    return Explanation(evidence, inflation, price)


@lane_function
def _likeliest_inflation(eq: Equations, prior: Prior) -> float:
    """From the moments of solved pilots, and then uphill."""
    signal = 0.0
    for i in range(len(eq.basis)):
        signal += eq.gram[i, i].real * prior.power[i]
    inflation = min(max(eq.now[0].misfit - eq.now[0].pilots, 1.0) / signal, _MOST_INFLATION)
    best = solve(eq, prior, inflation)
    for step in (4.0, 0.25):
        for _ in range(6):
            trial = min(inflation * step, _MOST_INFLATION)
            evidence = solve(eq, prior, trial)
            if evidence <= best + 0.1:
                break
            best, inflation = evidence, trial
    return inflation


@lane_function
def explain(eq: Equations, work: Bursts, prior: Prior, on: Mechanisms) -> Explanation:
    """Solve the pilots under their likeliest explanation. ``best`` gets each one's excess noise."""
    pilots = eq.now[0].pilots
    for k in range(pilots):
        eq.precision[k], work.best[k] = eq.nominal[k], 1.0
    best = Explanation(solve(eq, prior, 0.0), 0.0, 0.0)
    if not misfits(eq, 0.0):
        return best
    inflation, calm = 0.0, 0
    for changed in range(1 + on.change):
        if changed:
            # Bursts that leave many pilots in line with the prediction need no rival.
            if calm > 0.4 * pilots and not misfits(eq, 0.0):
                break
            for k in range(pilots):
                eq.precision[k] = eq.nominal[k]
            solve(eq, prior, 0.0)
            inflation = _likeliest_inflation(eq, prior)
        if on.bursts:
            trial = _find_bursts(eq, work, prior, inflation)
        else:
            trial = Explanation(solve(eq, prior, inflation), inflation, 0.0)
        evidence = trial.evidence - _CHANGE_PRICE * changed
        if evidence > best.evidence:
            best = Explanation(evidence, trial.inflation, trial.price)
            for k in range(pilots):
                work.best[k] = eq.nominal[k] / eq.precision[k]
                calm += work.best[k] == 1 and pilots > 2 * len(eq.basis)
    for k in range(pilots):
        eq.precision[k] = eq.nominal[k] / work.best[k]
    solve(eq, prior, best.inflation)
    return best


@lane_function
def quietest_excess(work: Bursts, pilots: int) -> float:
    """The least excess noise of the explained pilots."""
    quietest = math.inf
    for k in range(pilots):
        quietest = min(quietest, work.best[k])
    return quietest


@lane_function
def misfitting(noise: Noise, antenna: int) -> bool:
    """Whether the pilots before these were all far noisier than the level."""
    return noise.cusum[antenna, 0, 0] > 0.25 * _LEVEL_EVIDENCE


@lane_function
def follow_level(noise: Noise, antenna: int, eq: Equations, work: Bursts, least: float) -> None:
    """Test the quietest of the explained pilots for a lasting rise or fall of the noise."""
    now, energy, number = eq.now[0], 0.0, 0.0
    quietest = quietest_excess(work, now.pilots)
    for k in range(now.pilots):
        if work.best[k] <= 2 * quietest:
            energy += eq.nominal[k] * squared(eq.residual[k])
            number += now.freedom / now.pilots
    if number < 1.5:
        return
    ratio = max(energy / number, 1e-30)
    quiet = ratio < _QUIETER and number > 0.999 * now.freedom
    for side in range(2):
        test, factor = noise.cusum[antenna, side], 0.5 if side else 2.0
        nats = number * (ratio * (1 - 1 / factor) - math.log(factor))
        # One loud symbol may be an impulse, but one quiet symbol shows that the noise has fallen.
        test[0] += nats if side and quiet else min(nats, 0.26 * _LEVEL_EVIDENCE)
        # The mean of the logarithms is not thrown by one impulse. The last term is its bias.
        test[1] += math.log(ratio) + 0.5 / number
        test[2] += 1
        if test[0] > _LEVEL_EVIDENCE:
            level = noise.level[antenna] * math.exp(test[1] / test[2])
            noise.level[antenna] = max(level, least)
            noise.cusum[antenna] = 0.0
            return
        if test[0] <= 0:
            test[:] = 0.0
