"""A whole simulated link, from random bits to received cells and back."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, ClassVar, Protocol

import torch
from torch import Tensor, nn

from torchchan.checks import listed, number, whole
from torchchan.ofdm.constellation import Constellation
from torchchan.ofdm.equalizers import equalize, equalize_ici
from torchchan.ofdm.grid import Pilots, ResourceGrid
from torchchan.ofdm.impairments import Effect, Impairment, Scene
from torchchan.ofdm.modem import DrawnPaths, Modem, MovingPaths, steering

MAX_CELLS = 2**25
_GAINS_AT_ONCE = 2**22


class Channel(Protocol):
    """The statistics of a channel, from which a link draws."""

    def draw(self, batch: Sequence[int], symbols: int, generator: torch.Generator) -> DrawnPaths:
        """Independent channels of shape ``batch`` that last ``symbols`` symbols."""

    def truth(self) -> dict[str, Any]:
        """What a genie-aided estimator is given, as plain numbers and lists; always ``powers``."""


@dataclass(frozen=True)
class Frame:
    """A batch of simulated runs. A receiver has the fields named in ``observed``, and no others.

    With several antennas or streams, ``received`` and ``samples`` are ``[runs, antennas, 1, ...]``,
    ``channel`` and ``ici`` ``[runs, antennas, streams, ...]``, ``sent`` and ``bits``
    ``[runs, 1, streams, ...]`` and ``known`` ``[streams, ...]``.

    Attributes:
        received: ``[runs, symbols, subcarriers]``.
        known: The pilots, 0 elsewhere, ``[symbols, subcarriers]``.
        data: Where the data is, boolean ``[symbols, subcarriers]``.
        used: The subcarriers that are not guards or DC, boolean ``[subcarriers]``.
        sent: Pilots and data, ``[runs, symbols, subcarriers]``.
        bits: ``[runs, symbols, subcarriers, bits]``; they count only where ``data`` is.
        channel: The gain of each cell, averaged over its symbol, shaped as ``received``. It
            includes ``offsets``.
        noise_variance: E|n|² of one cell or sample, without impairments.
        statistics: The channel model that was drawn from.
        paths: The draw.
        samples: In the time domain, ``[runs, symbols, prefix + subcarriers]``.
        ici: In the time domain, the true leakage, laid out as ``Estimate.ici``.
        offsets: With impairments, the complex factor that the receiver's gain, phase and timing
            put on each cell, shaped as ``received``.
        cell_noise: With impairments, the power of noise and interference in each cell, shaped as
            ``received``; infinite where the signal drops out.
    """

    observed: ClassVar[frozenset[str]] = frozenset(
        {"received", "occupied", "known", "data", "used", "samples"}
    )

    received: Tensor
    known: Tensor
    data: Tensor
    used: Tensor
    sent: Tensor
    bits: Tensor
    channel: Tensor
    noise_variance: float
    statistics: Channel
    paths: DrawnPaths
    samples: Tensor | None = None
    ici: Tensor | None = None
    offsets: Tensor | None = None
    cell_noise: Tensor | None = None

    @property
    def occupied(self) -> Tensor:
        """``received`` with the guards and DC marked as missing."""
        return torch.where(self.used, self.received, math.nan)


class Link(nn.Module):
    """An uncoded OFDM link.

    Args:
        subcarriers: The FFT size.
        prefix: The cyclic prefix, in samples.
        pilots: The pilot pattern; a comb on every fourth subcarrier by default.
        constellation: Of the data.
        snr: In dB. The noise variance of a cell is 10^(−snr/10), for data of unit energy in each
            stream and a channel of unit mean power.
        per_bit: Read ``snr`` as Eb/N0: a data cell's energy over its bits, with no charge for the
            prefix or the pilots.
        guard: Empty subcarriers at the lower and the upper edge.
        dc_null: Leave the middle subcarrier empty.
        antennas: At the receiver; they fade independently.
        streams: Sent at once. Their pilots take turns, or share cells under ``pilots.cover``.
        domain: ``"frequency"`` multiplies each cell by the channel at mid-symbol. ``"time"``
            convolves with a channel that moves from sample to sample, so ICI and ISI are real.
        ici_reach: In the time domain, the neighbours on each side that ``Frame.ici`` holds.
        double: Simulate in complex128.
        impairments: Faults such as ``ClockOffset`` and ``Interference``, in a list or by name.
            They are drawn last, so the bits, the noise and the paths are as without them.
    """

    def __init__(
        self,
        subcarriers: int = 64,
        prefix: int = 16,
        pilots: Pilots | None = None,
        constellation: str = "qpsk",
        snr: float = 20.0,
        per_bit: bool = False,
        guard: Sequence[int] = (0, 0),
        dc_null: bool = False,
        antennas: int = 1,
        streams: int = 1,
        domain: str = "frequency",
        ici_reach: int = 0,
        double: bool = False,
        impairments: Sequence[Impairment] | Mapping[str, Impairment | None] = (),
    ) -> None:
        super().__init__()
        pilots = Pilots() if pilots is None else pilots
        self.grid = ResourceGrid(subcarriers, pilots, guard, dc_null, streams)
        self.modem = Modem(subcarriers, prefix)
        self.constellation = Constellation(constellation)
        self.noise_variance = 10 ** (-number("snr", snr, -100, 300) / 10)
        if per_bit:
            self.noise_variance /= self.constellation.bits
        self.antennas = whole("antennas", antennas, 1, 256)
        if domain not in ("frequency", "time"):
            raise ValueError(f"domain must be 'frequency' or 'time', got {domain!r}")
        self.domain = domain
        self.ici_reach = whole("ici_reach", ici_reach, 0, (subcarriers - 1) // 2)
        self.mimo = antennas > 1 or streams > 1
        if ici_reach and (domain != "time" or self.mimo):
            raise ValueError("ici_reach needs domain='time', one antenna and one stream")
        self.dtype = torch.complex128 if double else torch.complex64
        self.impairments: list[Impairment] = listed("impairments", impairments, Impairment)
        if self.impairments and domain != "frequency":
            raise ValueError("impairments act on cells, so they need domain='frequency'")

    def forward(
        self, channel: Channel, runs: int, symbols: int, generator: torch.Generator
    ) -> Frame:
        """Simulate ``runs`` independent runs of ``symbols`` symbols each."""
        streams, subcarriers = self.grid.streams, self.grid.subcarriers
        cells = whole("runs", runs) * whole("symbols", symbols) * subcarriers
        cells *= self.antennas * streams * (2 * self.ici_reach + 1)
        if cells > MAX_CELLS:
            raise ValueError(
                f"a batch of {runs:,} runs × {symbols:,} symbols × {subcarriers:,} subcarriers "
                f"holds {cells:,} channel values, over the limit of {MAX_CELLS:,}"
            )
        known, data = self.grid.layout(symbols, dtype=self.dtype)
        shape = (runs, 1, streams, symbols, subcarriers, self.constellation.bits)
        bits = torch.randint(2, shape, generator=generator, dtype=torch.bool)
        sent = torch.where(data, self.constellation(bits, self.dtype), known)
        # The noise comes first so that a sweep over a channel's settings keeps the same noise.
        length = self.modem.length if self.domain == "time" else subcarriers
        noise = torch.randn(
            runs, self.antennas, 1, symbols, length, generator=generator, dtype=self.dtype
        )
        paths = channel.draw((runs, self.antennas, streams), symbols, generator)
        signal, leakage = self.propagate(sent, paths)
        signal, noise = signal.sum(2, keepdim=True), math.sqrt(self.noise_variance) * noise
        impaired: dict[str, Tensor] = {}
        if self.impairments:
            effect = self._draw_impairments(runs, known, generator)
            signal = effect.receive(signal, noise)
            offsets = torch.as_tensor(effect.gain * effect.rotation).to(signal).expand_as(signal)
            cell_noise = effect.cell_noise(self.noise_variance).to(signal.real).expand_as(signal)
            leakage = leakage * offsets[..., None]
            impaired = {"offsets": offsets, "cell_noise": cell_noise}
        else:
            signal = signal + noise
        if not self.mimo:
            signal, leakage, sent, bits = (x[:, 0, 0] for x in (signal, leakage, sent, bits))
            known, impaired = known[0], {name: x[:, 0, 0] for name, x in impaired.items()}
        return Frame(
            received=self.modem.demodulate(signal) if self.domain == "time" else signal,
            known=known,
            data=data,
            used=self.grid.used,
            sent=sent,
            bits=bits,
            channel=leakage[..., self.ici_reach],
            noise_variance=self.noise_variance,
            statistics=channel,
            paths=paths,
            samples=signal if self.domain == "time" else None,
            ici=leakage if self.ici_reach else None,
            **impaired,
        )

    def _draw_impairments(self, runs: int, known: Tensor, generator: torch.Generator) -> Effect:
        pilots, used, prefix = (known != 0).any(0), self.grid.used, self.modem.prefix
        scene = Scene(runs, self.antennas, pilots, used, prefix, self.noise_variance, self.dtype)
        return reduce(Effect.joined, (each.draw(scene, generator) for each in self.impairments))

    def propagate(
        self, sent: Tensor, paths: DrawnPaths, start: int = 0, previous: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Pass cells through a drawn channel, with no noise or impairments, in any split.

        Args:
            sent: ``[..., symbols, subcarriers]``.
            paths: The draw; its batch broadcasts with that of ``sent``.
            start: The number of the first symbol.
            previous: The symbol sent before it, ``[..., 1, subcarriers]``.

        Returns:
            What arrives: cells in the frequency domain, ``[..., symbols, prefix + subcarriers]``
            samples in the time domain; and the ``Modem.leakage`` out to ``ici_reach``.
        """
        modem, middles = self.modem, self.modem.middles(sent.shape[-2], start)
        moving = isinstance(paths, MovingPaths)
        delays = paths.moving_delays(middles) if isinstance(paths, MovingPaths) else paths.delays
        if self.domain == "frequency":
            if delays.max() > modem.prefix:
                raise ValueError(
                    f"a delay of {delays.max():.4g} samples exceeds the prefix of {modem.prefix}: "
                    "lengthen the prefix, or simulate the interference with domain='time'"
                )
            gains = paths.gains(middles).to(sent)
            shapes = steering(delays, modem.subcarriers).to(sent)
            channel = torch.einsum("...tp,tpk->...tk", gains, shapes) if moving else gains @ shapes
            return channel * sent, channel[..., None]
        gains_per_symbol = sent.shape[:-2].numel() * self.antennas * modem.length * len(delays)
        samples, leakage = [], []
        chunk = 1 if moving else max(1, _GAINS_AT_ONCE // gains_per_symbol)
        for place, cells in enumerate(sent.split(chunk, -2)):
            held = delays[place] if moving else delays
            times = modem.sample_times(cells.shape[-2], start)
            gains = paths.gains(times.flatten()).to(sent).unflatten(-2, times.shape)
            samples.append(modem(cells, gains, held, previous))
            leakage.append(modem.leakage(gains, held, self.ici_reach))
            start, previous = start + cells.shape[-2], cells[..., -1:, :]
        return torch.cat(samples, -2), torch.cat(leakage, -3)

    def equalize(
        self, frame: Frame, channel: Tensor, variance: Tensor, ici: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Symbols and their error variance, shaped as ``frame.sent``, given a channel estimate."""
        received, noise = frame.received, frame.noise_variance
        if self.mimo:
            symbols, error = equalize(received, channel, noise, variance)
            return symbols[:, None], error[:, None]
        if ici is not None:
            return equalize_ici(received, ici, noise, variance, frame.known, frame.data)
        received, channel, variance = (x[:, None, None] for x in (received, channel, variance))
        symbols, error = equalize(received, channel, noise, variance)
        return symbols[:, 0], error[:, 0]

    def truth(self, channel: Channel) -> dict[str, Any]:
        """What a genie-aided estimator is given about this link over ``channel``.

        It adds ``noise_variance`` to the channel's own facts; ``noise_and_ici``, which also
        counts the power that Jakes fading leaks between subcarriers in the time domain; and
        ``pilot_energy``, which any receiver knows.
        """
        facts = channel.truth()
        leaked = 0.0
        if self.domain == "time":
            size = self.modem.subcarriers
            lags = torch.arange(1 - size, size).double().abs()
            angles = 2 * math.pi * facts.get("doppler", 0.0) * lags / self.modem.length
            kept = (torch.special.bessel_j0(angles) * (size - lags)).sum().item() / size**2
            leaked = max(1 - kept, 0.0) * sum(facts["powers"]) * self.grid.streams
        noise = self.noise_variance
        return facts | {
            "noise_variance": noise,
            "noise_and_ici": noise + leaked,
            "pilot_energy": self.grid.pilot_energy,
        }
