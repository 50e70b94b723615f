"""Recent pilots as a full grid, and the few snapshots of the channel that they hold."""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from torchchan.statistics.delays.aliases import near_period, widest_comb
from torchchan.statistics.periodogram import delay_floor, noise_floor
from torchchan.statistics.ranks import median

MAX_SNAPSHOTS = 32
# A precision keeps changing if it usually does so by this share from one symbol to the next.
_RESTLESS = 0.1


class PilotRows(NamedTuple):
    """The latest symbols that had pilots, oldest first, with the oscillator's offsets taken off.

    Attributes:
        value: Least-squares estimates, ``[symbols, antennas, tones]``.
        weight: Their precisions, up to a common factor; 0 where there is no pilot.
        estimate: The tracker's estimate, which stands in where there is no pilot.
        time: Each symbol's place in the stream, ``[symbols]``.
    """

    value: np.ndarray
    weight: np.ndarray
    estimate: np.ndarray
    time: np.ndarray

    def rows(self, index: np.ndarray | slice) -> "PilotRows":
        """Some of the symbols."""
        return PilotRows(*(field[index] for field in self))


class Comb(NamedTuple):
    """The tones to learn from.

    Attributes:
        columns: Their places among all tones, ``[pilots]``.
        spacing: They are a multiple of this many tones apart.
        positions: In units of ``spacing``, from 0 up, ``[pilots]``.
        period: Delays this far apart look nearly alike; in cycles per position.
    """

    columns: np.ndarray
    spacing: int
    positions: np.ndarray
    period: float

    @classmethod
    def of(cls, tones: np.ndarray, share: np.ndarray) -> "Comb":
        """For rising integer ``tones`` that have pilots in a ``share`` of the symbols."""
        columns, spacing = widest_comb(tones, share)
        positions = (tones[columns] - tones[columns[0]]) // spacing
        return cls(columns, spacing, positions, near_period(positions, len(columns) / len(tones)))


class Snapshots(NamedTuple):
    """Attributes:
    values: Independent views of the channel times √weight, ``[pilots, snapshots]``.
    noise: The variance of their white noise, at the most.
    dilution: The factor from a path's power in them to its power in a symbol.
    """

    values: np.ndarray
    noise: float
    dilution: float


class Window:
    """The pilots on a comb; cells are ``[symbols, antennas, pilots]``.

    With ``even``, symbols whose precision keeps changing are brought to the same noise.

    Attributes:
        weight: Each tone's mean precision, ``[pilots]``.
        cells: Unbiased whatever the estimate, and free of aliases if it is right. Their noise is
            that of ``weight``.
        count: Symbols times antennas.
    """

    def __init__(self, pilots: PilotRows, comb: Comb, even: bool = False) -> None:
        self.comb, self.time = comb, pilots.time
        weight = pilots.weight.take(comb.columns, -1)
        self.count = weight[..., 0].size
        self.weight = weight.sum((0, 1)) / self.count
        self.weight = np.maximum(self.weight, 1e-12 * self.weight.max())
        # Each antenna is scaled to the same noise, which leaves the mean power as it is.
        antenna = (weight / self.weight).sum((0, 2)) / weight[:, 0].size
        antenna = np.maximum(antenna, 1e-30)[:, None]
        self._share = weight / (self.weight * antenna)
        self.fixed = bool(self._share.min() > 0)
        if even and self.fixed and len(weight) > 2:
            _even_out(self._share)
        self._value = pilots.value.take(comb.columns, -1) * np.sqrt(antenna)
        self._estimate = pilots.estimate.take(comb.columns, -1) * np.sqrt(antenna)
        self.cells = self._fill(self._estimate)

    def _fill(self, estimate: np.ndarray) -> np.ndarray:
        return estimate + self._share * (self._value - estimate)

    @property
    def symbols(self) -> float:
        """How many full symbols the pilots would make."""
        return np.count_nonzero(self._share) / self._share[0].size

    def project(self, matrix: np.ndarray) -> np.ndarray:
        """The cells times a ``matrix`` ``[pilots, any]``, as one product for all symbols."""
        return (self.cells.reshape(self.count, -1) @ matrix).reshape(*self.cells.shape[:2], -1)

    def power(self) -> float:
        """The mean of weight · |cell|²."""
        return float(np.vdot(self.cells, self.cells * self.weight).real) / self.cells.size or 1.0

    def noise(self) -> float:
        """The noise variance at weight 1, from the empty part of the delay–Doppler spectrum."""
        # Noisy tones lean on the estimate, since a notch would smear the signal over all delays.
        trust = np.minimum(self.weight / (0.5 * median(self.weight)), 1)
        cells = self._estimate + trust * (self.cells - self._estimate)
        return noise_floor(cells, self.comb.positions, self.weight / trust**2)

    def snapshots(self, noise: float) -> tuple[Snapshots, float]:
        """Gather the signal into the few Doppler bins that hold it, leaving most noise behind.

        Returns:
            The snapshots, and the noise of one symbol. That is above ``noise`` where interference
            that repeats, such as a neighbour's pilots, has gathered in lines.
        """
        symbols, antennas, pilots = self.cells.shape
        positions, cells, band = self.comb.positions, self.cells, symbols
        if not self.fixed:
            # A repeating pattern copies each path to a false delay at the pattern's own frequency,
            # so only the bins below half of that are safe.
            pattern = np.zeros((symbols, positions.max() + 1), np.float32)
            pattern[:, positions] = (self._share > 0).mean(1)
            pattern = np.abs(fft.fft(fft.rfft(pattern, axis=0), 2 * pattern.shape[1])).max(1)
            lines = np.flatnonzero(pattern[1:] > 0.5 * pattern[0])
            band = lines[0] + 1 if len(lines) else symbols
            slow = fft.dct(self._estimate, axis=0, norm="ortho")[:band]
            cells = self._fill(fft.idct(slow, n=symbols, axis=0, norm="ortho"))
        # The cosine transform leaks less than the Fourier transform and keeps the noise white.
        bins = fft.dct(cells, axis=0, norm="ortho")[:band] * np.sqrt(self.weight)
        power = (bins.real**2 + bins.imag**2).sum(-1) / pilots
        level, margin = power.sum(-1) / antennas, 1 + 5 / math.sqrt(antennas * pilots)
        # Where estimates stand in for pilots, their errors lift the floor above the noise.
        floor = noise if self.fixed else 1.5 * noise
        holds_signal = (level > noise * margin) | (level == level.max())
        fast = np.arange(band) >= band // 4
        if pilots >= 12 and band >= 8 and (level[fast] > 1.5 * floor * margin).any():
            # Power that is white over delay, as the channel's strongest bin is not, is noise.
            white = delay_floor(bins, positions).mean(-1) > max(0.35, 1.6 - 0.6 * margin) * level
            most = (white & fast).sum() >= 0.5 * fast.sum()
            if most and not white[level.argmax()] and _full_rank(bins[white].reshape(-1, pilots)):
                noise = max(noise, float(level[white & fast].mean()))
                floor = max(floor, float(np.quantile(level[white & fast], 0.97)))
                holds_signal = (level > floor * margin) | (holds_signal & ~white)
        bins = bins[holds_signal].reshape(-1, pilots)
        power = power[holds_signal].ravel() + noise * 1e-9
        best = np.argsort(-power)[:MAX_SNAPSHOTS]
        dilution = len(best) / self.count * power.sum() / power[best].sum()
        return Snapshots(bins[best].T, floor, dilution), noise


def _even_out(share: np.ndarray) -> None:
    """Give all symbols the same noise, if their ``share`` keeps changing as a log's gain does.

    Otherwise the few with the largest shares would hold most of the noise, and there it would look
    like a path at every delay.
    """
    strength = share.sum(-1, keepdims=True) / share.shape[-1]
    if median(np.abs(strength[1:] - strength[:-1]) / strength[1:]) > _RESTLESS:
        share /= np.sqrt(strength)


def _full_rank(rows: np.ndarray) -> bool:
    """Whether ``[rows, pilots]`` may be noise. Paths can be white over delay too, but are few."""
    if len(rows) < 2 * rows.shape[1]:
        return True
    powers = np.linalg.eigvalsh(rows.conj().T @ rows)
    return bool(powers[len(powers) // 4] > 0.02 * powers.mean())
