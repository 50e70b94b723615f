"""From a capture at any sample rate to OFDM cells. Times are seconds on the capture's own clock."""

import math
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np
from scipy import fft
from torch import Tensor

from torchchan.checks import number

# Samples on each side of an excerpt that take the ringing of its circular resampling.
_MARGIN = 256
_DC_SEGMENT = 64
_HIGHEST_RATE = 250e6  # An excerpt of 80 ms then takes about a gigabyte to resample.


@runtime_checkable
class SampleFile(Protocol):
    """A capture that is read piece by piece, as ``torchchan.recordings.open_samples`` gives."""

    sample_rate: float | None

    def __len__(self) -> int: ...

    def read(self, start: int, count: int) -> np.ndarray:
        """Complex ``[count]``, with 0 outside the capture."""


Source = SampleFile | np.ndarray | Tensor


@dataclass(frozen=True)
class Excerpt:
    """``samples`` ``[count]`` at ``rate``, from the time ``begin`` on.

    Attributes:
        centre: The capture's frequency, in hertz, that has moved to 0. Its phase is 0 at ``begin``.
    """

    samples: np.ndarray
    begin: float
    rate: float
    centre: float = 0.0

    def cells(
        self,
        times: np.ndarray,
        size: int,
        tones: np.ndarray,
        advance: float,
        carrier: float,
        epoch: float = 0.0,
    ) -> np.ndarray:
        """Demodulate OFDM symbols to complex64 ``[..., tones]``, with a unitary FFT.

        Args:
            times: Where each symbol's prefix ends, ``[...]``. They may lie between samples.
            size: Of the FFT.
            tones: The subcarriers to keep, counted from the carrier.
            advance: How many samples of the prefix the window takes in. The cells' phase is that
                of a window at ``times`` all the same.
            carrier: The frequency to take off, in hertz from the capture's centre.
            epoch: The time at which that carrier's phase is 0.
        """
        exact = (times[..., None] - self.begin) * self.rate
        first = np.rint(exact - advance).astype(int)
        places = first + np.arange(size)
        windows = self.samples.take(places, mode="clip")
        windows[(places < 0) | (places >= len(self.samples))] = 0
        step = (carrier - self.centre) / self.rate
        windows *= turn(-step * np.arange(size))
        cycles = tones * (exact - first) / size - step * first - carrier * (self.begin - epoch)
        return fft.fft(windows, norm="ortho")[..., tones] * turn(cycles)


class Baseband:
    """A capture in memory or on disk, with its sample rate."""

    def __init__(self, samples: Source, sample_rate: float | None = None) -> None:
        if isinstance(samples, Tensor):
            samples = samples.numpy(force=True)
        if isinstance(samples, SampleFile):
            sample_rate = samples.sample_rate if sample_rate is None else sample_rate
        elif not isinstance(samples, np.ndarray) or samples.dtype.kind != "c":
            kind = getattr(samples, "dtype", type(samples).__name__)
            raise TypeError(f"samples must be a complex array, or from open_samples; got {kind}")
        elif samples.ndim != 1:
            raise ValueError(f"samples must have one axis, got shape {samples.shape}")
        if sample_rate is None:
            raise ValueError("its sample rate is not known: give sample_rate=, in hertz")
        self._samples: SampleFile | np.ndarray = samples
        self.rate = number("sample_rate", sample_rate, 1e-6, _HIGHEST_RATE)
        self.duration = len(samples) / self.rate

    def require_rate(self, least: float, signal: str) -> None:
        """Refuse a sample rate that cannot hold the ``signal``."""
        if self.rate < least * (1 - 1e-3):
            raise ValueError(
                f"{signal} needs a sample rate of at least {least / 1e6:g} MS/s, "
                f"but this one is {self.rate:,.10g} Hz. Check the sample rate and link="
            )

    def excerpt(self, begin: float, end: float, rate: float, centre: float = 0.0) -> Excerpt:
        """At least ``begin`` to ``end``, less the receiver's DC offset, around ``centre`` hertz.

        The band is cut out of one long FFT. So the result's rate and centre are those nearest to
        the ones asked for that fit its length, and it says what they are.
        """
        margin = math.ceil(_MARGIN * max(self.rate / rate, 1))
        start = math.floor(begin * self.rate) - margin
        count = fft.next_fast_len(math.ceil(end * self.rate) + margin - start)
        samples = _without_dc(self._read(start, count))
        kept, shift = round(count * rate / self.rate), round(centre * count / self.rate)
        if kept != count or shift:
            half = min(kept, count) // 2
            bins, spectrum = np.arange(-half, half), np.zeros(kept, np.complex64)
            spectrum[bins] = fft.fft(samples, norm="forward").take(bins + shift, mode="wrap")
            samples = fft.ifft(spectrum, norm="forward")
        step = self.rate / count
        return Excerpt(samples, start / self.rate, kept * step, shift * step)

    def _read(self, start: int, count: int) -> np.ndarray:
        if not isinstance(self._samples, np.ndarray):
            return self._samples.read(start, count)
        samples = np.zeros(count, np.complex64)
        part = self._samples[max(start, 0) : max(start + count, 0)]
        samples[max(-start, 0) :][: len(part)] = np.where(np.isfinite(part), part, 0)
        return samples


def turn(cycles: np.ndarray) -> np.ndarray:
    """exp(2πj ``cycles``) in complex64, exact however many whole cycles there are."""
    angle = (2 * np.pi * (cycles - np.rint(cycles))).astype(np.float32)
    return np.cos(angle) + 1j * np.sin(angle)


def power(values: np.ndarray) -> np.ndarray:
    """|``values``|²."""
    return values.real**2 + values.imag**2


def ratio(top: np.ndarray | float, bottom: np.ndarray) -> np.ndarray:
    """``top`` over ``bottom``, and 0 where ``bottom`` is, as in a gap of the capture."""
    return top / np.where(bottom > 0, bottom, np.inf)


def moving_sum(values: np.ndarray, width: int) -> np.ndarray:
    """The sums of each ``width`` rows of ``values`` ``[n, ...]``, ``[n − width + 1, ...]``."""
    total = np.cumsum(values, 0, dtype=np.result_type(values, np.float64))
    return np.concatenate([total[width - 1 : width], total[width:] - total[:-width]])


def white_noise(shape: tuple[int, ...], variance: float, random: np.random.Generator) -> np.ndarray:
    """CN(0, ``variance``) in complex64."""
    parts = random.standard_normal((*shape, 2), np.float32)
    return parts.view(np.complex64)[..., 0] * math.sqrt(variance / 2)


def _without_dc(samples: np.ndarray) -> np.ndarray:
    """The mean is taken where it is quiet, so that a short packet does not lose part of itself."""
    segments = samples[: len(samples) // _DC_SEGMENT * _DC_SEGMENT].reshape(-1, _DC_SEGMENT)
    means, spreads = segments.mean(1), segments.var(1).astype(float)
    weights = ratio(_DC_SEGMENT, spreads * (segments[:, [0, -1]] != 0).all(1))
    mean = ratio(weights @ means, weights.sum())
    if power(mean) * weights.sum() < 9:  # Within three standard errors of 0.
        return samples
    # Zeros before and after the capture have no offset to lose.
    recorded = samples != 0
    first, stop = recorded.argmax(), len(samples) - recorded[::-1].argmax()
    samples[first:stop] -= np.complex64(mean)
    return samples
