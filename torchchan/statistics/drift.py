"""The rates at which a receiver's phase and timing run away: its CFO and its clock offset."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from torchchan.statistics.ranks import median
from torchchan.statistics.window import Window

# A rate is changed when it is this many standard deviations off, or for this many nats.
_SIGNIFICANT, _EVIDENCE = 2.5, 5.0
# No clock gains more than this share of the FFT length in a symbol.
FASTEST_CLOCK = 1e-3


def usual_rate(values: np.ndarray, time: np.ndarray, rate: float, period: float) -> float:
    """The rate of ``values`` ``[symbols]`` between their jumps, if it is clearly not ``rate``.

    The values are known modulo ``period``.
    """
    gaps = time[1:] - time[:-1]
    moves = (values[1:] - values[:-1] - rate * gaps + period / 2) % period - period / 2
    if len(moves) < 3 or not moves.any():
        return rate
    distance = np.abs(moves - median(moves / gaps) * gaps)
    calm = distance <= 5 * median(distance) + 1e-12 * period
    if calm.mean() < 0.6:
        return rate
    change = moves[calm].sum() / gaps[calm].sum()
    scatter = np.sqrt(((moves - change * gaps)[calm] ** 2).sum()) / gaps[calm].sum()
    return (
        rate + change if abs(change) > (_SIGNIFICANT + 20 / calm.sum() ** 1.5) * scatter else rate
    )


def rates_left(
    window: Window, tones: np.ndarray, basis: np.ndarray, noise: float, drift: float
) -> tuple[float, float]:
    """The rates of phase and timing that are left in a window; 0 for one that does not show.

    A drift smears the channel out of its subspace and out of its Doppler band. This takes Newton
    steps on the likelihood of the pilots, with the power of each mode at each Doppler re-estimated.
    A rate of phase counts only if it leaves the channel still, for otherwise it may be fading.

    Args:
        window: The pilots.
        tones: Centred subcarrier indices, ``[tones]``.
        basis: The channel's eigenmodes, strongest first, ``[tones, rank]``.
        noise: The window's noise variance at weight 1.
        drift: The rate of timing that has been taken off. The likelier 0 is tried in its place.
    """
    columns = window.comb.columns
    if len(window.time) < 4:
        return 0.0, 0.0
    gain = np.sqrt(window.weight / noise)
    modes = np.linalg.qr(basis[columns] * gain[:, None])[0]
    smear = _Smear(window.cells * gain, modes, window.time - window.time.mean(), tones[columns])
    start = best = smear.at(np.zeros(2))
    for _ in range(8):
        if best.promise < 1:
            break
        # The powers follow the smear, so a step falls short, and a longer one may be better.
        trial = smear.at(best.rates + best.step)
        for factor in (2.5, 6):
            longer = smear.at(best.rates + factor * best.step) if trial.promise > 1 else trial
            if longer.cost >= trial.cost:
                break
            trial = longer
        if trial.cost >= best.cost:
            break
        best = trial
    if best is start:
        return 0.0, 0.0
    turning = best.still and smear.at(best.rates * [0, 1]).cost > best.cost + _EVIDENCE
    plain = smear.at(best.rates * [1, 0]).cost
    # Slow fading can pass for a drift, the better the more modes it has. Where the pilots are too
    # few to follow those modes, a still channel with a drift is the better guess.
    eager = best.still and len(columns) < basis.shape[1]
    first = 3.5 if eager else _EVIDENCE + 0.75 * modes.shape[1]
    needed = (1.0 if eager else 2.0) if drift else first
    drifting = plain > best.cost + needed and abs(drift + best.rates[1]) < FASTEST_CLOCK
    if drifting and drift and smear.at(np.array([best.rates[0], -drift])).cost < best.cost + 3:
        return float(best.rates[0] * turning), -drift
    return float(best.rates[0] * turning), float(best.rates[1] * drifting)


class _Candidate(NamedTuple):
    """Rates ``[2]``, their negative log-likelihood, the next step and the nats that it promises."""

    rates: np.ndarray
    cost: float
    step: np.ndarray
    promise: float
    still: bool


class _Smear:
    """Whitened ``cells`` ``[symbols, antennas, pilots]`` and orthonormal ``modes`` of them."""

    def __init__(
        self, cells: np.ndarray, modes: np.ndarray, time: np.ndarray, tones: np.ndarray
    ) -> None:
        self.cells, self.time = cells, time[:, None, None]
        self.energy, self.slope = np.vdot(cells, cells).real, -2j * np.pi * tones
        # The slope moves a mode partly into the other modes, and partly out of them all.
        self.inside = modes.conj().T @ (self.slope[:, None] * modes)
        outside = self.slope[:, None] * modes - modes @ self.inside
        self.overlap, self.both = outside.conj().T @ outside, np.hstack([modes, outside]).conj()
        self.misfit = 0.0

    def at(self, rates: np.ndarray) -> _Candidate:
        cells, time, rank = self.cells, self.time, len(self.inside)
        (symbols, antennas, pilots), free = cells.shape, cells.size - cells[..., :1].size * rank
        if rates.any():
            cells = cells * np.exp(-time * (1j * rates[0] + self.slope * rates[1]))
        both = (cells.reshape(-1, pilots) @ self.both).reshape(symbols, antennas, -1)
        bins = fft.dct(both[..., :rank], axis=0, norm="ortho")
        power = (bins.real**2 + bins.imag**2).sum(1) / antennas
        # Each bin's variance is its power and that of the next ones, since spectra fall outwards.
        mirrored = np.concatenate([power, power[:-4:-1]])
        pairs = mirrored[1:] + mirrored[:-1]
        variance = np.maximum(0.25 * (pairs[2:] + pairs[:-2]), np.maximum(0.5 * power, 1))
        spectrum, rest = power.sum(1) - rank, self.energy - antennas * power.sum()
        self.misfit = self.misfit or max(rest / max(free, 1), 1)
        cost = antennas * (np.log(variance) + power / variance).sum()

        # The regressors are the two rates, and a fixed timing offset beside them.
        scale = variance[:, None] ** -0.5
        shrunk = bins * (1 - scale**2)
        beyond = np.empty((2, *bins.shape), complex)
        beyond[1] = fft.idct(shrunk, axis=0, norm="ortho")
        beyond[0] = beyond[1] * time
        ramped = fft.dct(beyond[0], axis=0, norm="ortho")
        sloped = np.concatenate([ramped, shrunk]).reshape(-1, rank) @ self.inside.T
        within = np.concatenate([[1j * ramped], sloped.reshape(beyond.shape)]) * scale
        within, flat = within.reshape(3, -1).view(float), beyond.reshape(2, -1).view(float)
        normal, pull = within @ within.T, within @ (bins * scale).ravel().view(float)
        moved = (beyond.reshape(-1, rank) @ self.overlap.T).reshape(2, -1).view(float)
        normal[1:, 1:] += flat @ moved.T / self.misfit
        pull[1:] += flat @ both[..., rank:].ravel().view(float) / self.misfit
        # In a channel that fades, the phase's rate is left alone: it would only chase the spectrum.
        slow = bool(spectrum[:3].sum() > 0.95 * spectrum.sum() > 0)
        fitted = slice(1 - slow, 3 if pilots > 2 else 1)
        step, system = np.zeros(3), normal[fitted, fitted]
        system = system + np.diag(1e-9 * system.diagonal() + 1e-30)
        step[fitted] = np.linalg.solve(system, pull[fitted])
        promise = step @ pull - (pull[2] ** 2 / (normal[2, 2] + 1e-30) if pilots > 2 else 0)
        still = bool(spectrum[0] > 0.995 * spectrum[:8].sum())
        return _Candidate(rates, cost + rest / self.misfit, step[:2], promise, still)
