"""The part of a symbol's residual that is channel, though the basis lacks it.

A residual that is smooth along the tones is a new path, and a white one is noise. The smooth one is
modelled as a Gauss-Markov process over frequency, turning at its own delay. Where that is the
likelier, its posterior is added to the estimate and the variance, until a refit has learned it.
"""

import math
from typing import NamedTuple

import numpy as np

from torchchan.kernels.compiling import lane_function
from torchchan.kernels.vectors import phasor, scaled, squared
from torchchan.trackers.imm.state import Correction

# In nats: the price of a smooth residual after a white one, and after a smooth one.
_ONSET_PRICE, _LASTING_PRICE = 8.0, 3.0
# And of each neper by which its power exceeds the channel's, as an impulse's does.
_SIZE_PRICE = 4.0
_IMPULSE_PRICE = 5.0
# The shares of its power that the process may lose from one pilot to the next.
_LOSSES = (0.0005, 0.004, 0.02, 0.08, 0.25, 0.5, 0.8)


class Residual(NamedTuple):
    """One antenna's symbol without its offsets, each ``[tones]``.

    Attributes:
        value: The pilots less the estimate.
        nominal: Their precisions without bursts; 0 where there is no pilot.
        excess: Their noise over the nominal, if the residual is white.
        mean: Scratch for the smoother.
        variance: Likewise.
        fade: Likewise.
    """

    value: np.ndarray
    nominal: np.ndarray
    excess: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    fade: np.ndarray

    @classmethod
    def blank(cls, tones: int) -> "Residual":
        """Room for all tones."""
        kinds = (complex, float, float, complex, float, complex)
        return cls(*(np.zeros(tones, kind) for kind in kinds))


class _Process(NamedTuple):
    """Its power, and from tone to tone its loss of amplitude in nepers and its turn in radians.

    A ``local`` one lives only on the runs of tones that have excess noise, each by itself.
    """

    power: float
    decay: float
    turn: float
    local: bool


@lane_function
def _filter(residual: Residual, tones: np.ndarray, process: _Process, every_tone: bool) -> float:
    """The log-likelihood of a Kalman filter along the tones, less Σ log ``nominal``."""
    mean, variance, evidence = 0j, process.power, 0.0
    last, gap, step, excess = tones[0], 0.0, 1 + 0j, 0.0
    for k in range(len(tones)):
        precision = residual.nominal[k]
        if not (precision > 0 or every_tone):
            continue
        if tones[k] - last != gap:
            gap = tones[k] - last
            step = scaled(phasor(process.turn * gap), math.exp(-process.decay * gap))
        fade = 0j if process.local and residual.excess[k] != excess else step
        last, excess, mean = tones[k], residual.excess[k], mean * fade
        power = 0.0 if process.local and excess == 1 else process.power
        variance = power + squared(fade) * (variance - power)
        if precision > 0:
            error, growth = residual.value[k] - mean, 1 + variance * precision
            evidence -= math.log(growth) + precision * squared(error) / growth
            mean, variance = mean + scaled(error, 1 - 1 / growth), variance / growth
        residual.mean[k], residual.variance[k], residual.fade[k] = mean, variance, fade
    return evidence


@lane_function
def _smooth(residual: Residual, process: _Process) -> None:
    """The Rauch-Tung-Striebel pass after ``_filter`` on every tone."""
    for k in range(len(residual.mean) - 2, -1, -1):
        fade, variance = residual.fade[k + 1], residual.variance[k]
        ahead = process.power + squared(fade) * (variance - process.power)
        gain = scaled(fade.conjugate(), variance / ahead)
        residual.mean[k] += gain * (residual.mean[k + 1] - fade * residual.mean[k])
        residual.variance[k] += squared(gain) * (residual.variance[k + 1] - ahead)


@lane_function
def _lag_product(
    residual: Residual, tones: np.ndarray, turn: float, widest: float
) -> tuple[complex, float, float]:
    """Σ over neighbouring pilots at most ``widest`` apart, less ``turn``.

    Returns:
        The sum, its expected square for a white residual, and the pairs' mean distance.
    """
    total, spread, distance, pairs, last, gap, back = 0j, 0.0, 0.0, 0.0, -1, 0.0, 1 + 0j
    for k in range(len(tones)):
        if residual.nominal[k] > 0:
            if last >= 0 and tones[k] - tones[last] <= widest:
                if tones[k] - tones[last] != gap:
                    gap = tones[k] - tones[last]
                    back = phasor(-turn * gap)
                weight = min(residual.nominal[k], residual.nominal[last]) * gap
                term = scaled(residual.value[k] * residual.value[last].conjugate(), weight)
                total, spread = total + term * back, spread + squared(term)
                distance, pairs = distance + gap**2, pairs + gap
            last = k
    return total, spread, distance / max(pairs, 1)


@lane_function
def _likeliest(
    residual: Residual, tones: np.ndarray, price: float, lasting: bool
) -> tuple[float, _Process]:
    """The nats by which the best process beats white bursts at their ``price``, and that one."""
    pilots, last, nearest, first = 0, -1, math.inf, 0.0
    energy = precision = hit = hit_energy = 0.0
    white = -price
    for k in range(len(tones)):
        if residual.nominal[k] > 0:
            size = residual.nominal[k] * squared(residual.value[k])
            energy, precision = energy + size, precision + residual.nominal[k]
            white -= size / residual.excess[k]
            white -= math.log(residual.excess[k]) if residual.excess[k] != 1 else 0.0
            if residual.excess[k] > 1:
                hit, hit_energy = hit + 1, hit_energy + squared(residual.value[k])
            nearest = min(nearest, tones[k] - tones[last]) if pilots else nearest
            first = first if pilots else tones[k]
            pilots, last = pilots + 1, k
    process = _Process(0.0, 0.0, 0.0, False)
    if pilots < 4:
        return -math.inf, process
    product, spread, _ = _lag_product(residual, tones, 0.0, nearest)
    if not (price > 0 or lasting or squared(product) > 3 * spread):
        return -math.inf, process
    # Of the delays that the nearest pilots take for one, this lies from just before 0 onwards.
    turn = math.atan2(product.imag, product.real)
    turn = (turn - 2 * math.pi * (turn > 0.5 * math.pi and nearest > 1)) / nearest
    spacing = (tones[last] - first) / (pilots - 1)
    product, _, distance = _lag_product(residual, tones, turn, 2 * spacing)
    turn += math.atan2(product.imag, product.real) / distance
    power = max(energy - pilots, abs(product) / distance, 1e-3 * pilots) / precision
    # An impulse adds the same noise to every tone, whatever each had before.
    impulse = _filter(residual, tones, _Process(power, 50.0, 0.0, False), False) - _IMPULSE_PRICE
    best, white = -math.inf, max(white, impulse)
    for local in range(1 + (1 < hit < pilots)):
        for loss in _LOSSES:
            decay = -0.5 * math.log(1 - loss) / spacing
            trial = _Process(hit_energy / hit if local else power, decay, turn, local > 0)
            evidence = _filter(residual, tones, trial, False) - price * local
            if evidence > best:
                best, process = evidence, trial
    return best - white, process


@lane_function
def correct(
    correction: Correction,
    antenna: int,
    residual: Residual,
    tones: np.ndarray,
    price: float,
    channel_power: float,
) -> float:
    """Set an antenna's correction, and return the nats that it gains, or 0 if there is none."""
    lasting = correction.growth[antenna] > 0
    mean, variance = correction.mean[antenna], correction.variance[antenna]
    gained, process = _likeliest(residual, tones, price, lasting)
    gained -= _SIZE_PRICE * math.log(max(process.power / channel_power, 1.0))
    gained -= _LASTING_PRICE if lasting else _ONSET_PRICE
    if not gained > 0:
        if lasting:
            mean[:], variance[:], correction.growth[antenna] = 0, 0.0, 0.0
        return 0.0
    _filter(residual, tones, process, True)
    _smooth(residual, process)
    change = 0.0
    for k in range(len(tones)):
        change += squared(residual.mean[k] - mean[k]) / len(tones)
        mean[k], variance[k] = residual.mean[k], residual.variance[k]
    correction.growth[antenna] = max(change * (1.0 if lasting else 0.25), 1e-300)
    return gained
