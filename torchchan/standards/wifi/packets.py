"""One packet as a resource grid: the input of a tracker, and the check of its FCS."""

from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from torchchan.standards.baseband import Excerpt, power, ratio, turn, white_noise
from torchchan.standards.estimates import ChannelEstimate, Decoded, channel_and_noise
from torchchan.standards.wifi import fields
from torchchan.standards.wifi.detection import Preamble, ofdm_preambles
from torchchan.standards.wifi.offsets import pilot_offsets
from torchchan.standards.wifi.symbols import (
    DATA_COLUMNS,
    FFT,
    LONG_TRAINING,
    PILOT_COLUMNS,
    PREFIX,
    SAMPLE_RATE,
    SIGNAL_ROW,
    TONES,
    pilots,
    row_starts,
)

# Samples by which the FFT window leads the paths' centre. Most echoes come late.
_ADVANCE = 6.0
_FIRST_DATA_ROW = SIGNAL_ROW + 1
_LEAD = 200  # Samples that a packet keeps on each side, to be found again under added noise.


@dataclass(frozen=True)
class Skipped:
    """A packet that is not decoded.

    Attributes:
        start: In seconds from the start of the capture.
        reason: Its format, such as ``"802.11n"``; or ``"bad SIGNAL"`` or ``"cut short"``.
        duration: In seconds, as its SIGNAL announces it; 0 if it has none.
    """

    start: float
    reason: str
    duration: float = 0.0


@dataclass(frozen=True)
class WiFiPacket:
    """An 802.11a/g packet, with its carrier and clock offsets taken off.

    Its rows are the two long training symbols, SIGNAL and the data. Its columns are the
    subcarriers −26 to 26.

    Attributes:
        start: In seconds from the start of the capture.
        rate: In Mbit/s.
        length: In bytes, with the FCS.
        carrier_offset: In hertz from the capture's centre.
        clock_offset: How fast the capture's sample clock runs against the sender's, in ppm. A
            short packet shows little of it, and it is then drawn towards 0.
        received: ``[symbols, 53]``, with NaN at DC.
        known: The training, the pilots and the decoded SIGNAL; 0 elsewhere.
        data: Where the data is, boolean.
    """

    start: float
    rate: int
    length: int
    carrier_offset: float
    clock_offset: float
    received: Tensor
    known: Tensor
    data: Tensor
    _excerpt: Excerpt = field(repr=False)

    @property
    def constellation(self) -> str:
        """Of the data, by the name that trackers take."""
        return fields.RATES[self.rate].constellation

    @property
    def duration(self) -> float:
        """In seconds."""
        return _duration(len(self.received))

    def decode(self, estimate: ChannelEstimate | Tensor | None = None) -> Decoded:
        """Decode the data and check the FCS. The bytes are not kept.

        Args:
            estimate: A tracker's result, or a channel shaped as ``known``. None stands for the
                textbook receiver, which holds the training's LS estimate and turns it by the
                common phase of each symbol's pilots.
        """
        received = self.received.numpy()
        if estimate is None:
            estimate = torch.from_numpy(_textbook(received))
        cells = np.arange(_FIRST_DATA_ROW, len(received))[:, None], DATA_COLUMNS
        channel, noise = channel_and_noise(estimate, self.known.shape, cells)
        matched, gain = ratio(channel.conj() * received[cells], noise), ratio(power(channel), noise)
        ok = fields.fcs_is_good(matched, gain, self.rate, self.length)
        return Decoded(ok, ratio(matched, gain).ravel())

    def with_noise(self, snr: float, random: np.random.Generator) -> "WiFiPacket | None":
        """Add white noise to its samples, and receive it anew; None if it is then missed.

        ``snr`` is the mean power of the packet's cells over that of the noise, in dB.
        """
        level = self.received.abs().double().square().nanmean().item()
        samples, signal = self._excerpt.samples, (self.rate, self.length)
        samples = samples + white_noise(samples.shape, level * 10 ** (-snr / 10), random)
        for preamble in ofdm_preambles(samples[: 4 * _LEAD]):
            found = receive(replace(self._excerpt, samples=samples), preamble, np.inf)
            if isinstance(found, WiFiPacket) and (found.rate, found.length) == signal:
                return found
        return None


def receive(excerpt: Excerpt, preamble: Preamble, end: float) -> WiFiPacket | Skipped:
    """Read the packet that has this ``preamble``, in a capture that lasts until ``end``."""
    start, carrier = excerpt.begin + preamble.start / excerpt.rate, preamble.carrier * excerpt.rate

    def times(rows: int, clock: float = 0.0) -> np.ndarray:
        return start + row_starts(rows) * (1 + 1e-6 * clock) / SAMPLE_RATE

    def cut(rows: int, carrier: float, clock: float = 0.0) -> np.ndarray:
        return excerpt.cells(times(rows, clock), FFT, TONES, _ADVANCE, carrier, start)

    def is_cut_short(rows: int) -> bool:
        return times(rows)[-1] + (FFT - PREFIX) / SAMPLE_RATE > end

    if is_cut_short(_FIRST_DATA_ROW):
        return Skipped(start, "cut short")
    header = cut(_FIRST_DATA_ROW + 2, carrier)
    channel = _textbook(header)[SIGNAL_ROW:, DATA_COLUMNS].astype(complex)
    matched = channel.conj() * header[SIGNAL_ROW:, DATA_COLUMNS]
    if _on_imaginary_axis(matched)[:2].all():  # The greenfield preamble has no legacy SIGNAL.
        return Skipped(start, "802.11n")
    if (signal := fields.decode_signal(matched[:1], power(channel[:1]))) is None:
        return Skipped(start, "bad SIGNAL")
    rate, length = signal
    rows = _FIRST_DATA_ROW + fields.data_symbols(rate, length)
    if rate == 6 and (later := _later_format(matched)):
        return Skipped(start, later, _duration(rows))
    if is_cut_short(rows):
        return Skipped(start, "cut short", _duration(rows))

    known = pilots(rows)
    rest, clock = pilot_offsets(cut(rows, carrier), known)
    received = cut(rows, carrier + rest, clock)
    received[:, TONES == 0] = np.nan
    known[SIGNAL_ROW, DATA_COLUMNS] = fields.encode_signal(rate, length)[0]
    data = torch.from_numpy((known == 0) & (TONES != 0))
    grids = torch.from_numpy(received), torch.from_numpy(known), data
    first = max(int(preamble.start) - _LEAD, 0)
    samples = excerpt.samples[first : int(preamble.start) + row_starts(rows)[-1] + _LEAD].copy()
    own = Excerpt(samples, excerpt.begin + first / excerpt.rate, excerpt.rate)
    return WiFiPacket(start, rate, length, carrier + rest, clock, *grids, own)


def _later_format(matched: np.ndarray) -> str | None:
    """The format, if SIGNAL and the next two symbols ``[3, 48]`` are not those of 802.11a/g.

    The later formats start like a packet at 6 Mbit/s. They mark themselves by BPSK on the imaginary
    axis, or by repeating SIGNAL.
    """
    _, second, third = _on_imaginary_axis(matched)
    if second or third:
        return "802.11n" if second else "802.11ac"
    repeated = np.mean(matched[0].real * matched[1].real > 0) > 0.85
    return "802.11ax or later" if repeated else None


def _on_imaginary_axis(matched: np.ndarray) -> np.ndarray:
    return (matched.imag**2).sum(-1) > 1.6 * (matched.real**2).sum(-1)


def _duration(rows: int) -> float:
    return float(row_starts(rows)[-1] + FFT) / SAMPLE_RATE


def _textbook(cells: np.ndarray) -> np.ndarray:
    """The training's LS estimate, turned by the common phase of each row's pilots."""
    held = cells[:SIGNAL_ROW].mean(0) * LONG_TRAINING
    expected = (held * pilots(len(cells)))[:, PILOT_COLUMNS]
    phase = np.angle(np.vecdot(expected, cells[:, PILOT_COLUMNS]))
    return held * turn(phase / (2 * np.pi))[:, None]
