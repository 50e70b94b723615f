"""Each standard's way from samples through the chosen estimator to CRCs."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any, NamedTuple, Protocol

import numpy as np

from torchchan.evaluation.captures.chosen import Chosen
from torchchan.evaluation.captures.log import Outcome
from torchchan.reporting.results import Row
from torchchan.standards import lte, wifi
from torchchan.standards.baseband import Source
from torchchan.standards.lte import broadcast
from torchchan.standards.lte.frame import FRAME, TDD_SUBFRAMES
from torchchan.trackers.interface import Estimate

# On more resource blocks each port has pilots enough of its own, and sharing is many times slower.
_WIDEST_SHARED = 6


class NoisyTrial(NamedTuple):
    """One MIB or packet under the noise of number ``point``; ``done`` is the share of the work."""

    point: int
    chosen_ok: bool
    textbook_ok: bool
    done: float


class Reception(Protocol):
    """A capture of one standard.

    Attributes:
        unit: What carries a CRC, in the plural.
        textbook: How the textbook receiver estimates the channel.
        identity: The columns that each row of the results has.
    """

    unit: str
    textbook: str
    identity: Row

    def as_recorded(self) -> Iterator[Outcome]:
        """Each MIB or packet."""

    def with_noise(
        self, snrs: Sequence[float], random: np.random.Generator
    ) -> Iterator[NoisyTrial]:
        """Each once more at each of ``snrs``."""

    def findings(self) -> dict[str, Any]:
        """What ``as_recorded`` has found, for ``results.json``."""

    def sentences(self) -> list[str]:
        """The same in words."""


class LTEReception:
    """The strongest cell of a capture, or the one with this ``cell_id``."""

    unit = "MIBs"
    textbook = "a fixed 2-D Wiener filter over the MIB's subframe"

    def __init__(
        self,
        samples: Source,
        sample_rate: float,
        chosen: Chosen,
        cell_id: int | None,
        resource_blocks: int | None,
    ) -> None:
        self._capture = samples, sample_rate
        self._chosen, self._resource_blocks = chosen, resource_blocks
        self._cells = lte.find_cells(samples, sample_rate, cell_id)
        self._cell = next(cell for cell in self._cells if cell_id in (None, cell.cell_id))
        self._duration, self._tracked, self._breaks = len(samples) / sample_rate, 0, -1
        self.identity: Row = {"cell_id": self._cell.cell_id}

    def as_recorded(self) -> Iterator[Outcome]:
        for frames, estimate in self._tracking():
            self._breaks += not frames.continues
            if not len(frames):
                continue
            cell, self._tracked = frames.cell, frames.known.shape[-1] // 12
            # One row for each subframe, at the symbol on which the MIB starts in subframe 0.
            rows = slice(broadcast.ROWS.start, None, 14)
            channel = estimate.channel[:, rows].transpose(0, 1).unflatten(0, (-1, 10)).numpy()
            channel = np.where(cell.downlink[rows, None, None], channel, np.nan)
            offsets = _offsets(cell.carrier_offset, cell.clock_offset)
            for frame, decoded in enumerate(
                zip(frames.decode(estimate), frames.decode(), strict=True)
            ):
                time = cell.start + frame * FRAME * cell.stretch
                yield Outcome(time, *decoded, "qpsk", channel[frame], offsets)
        if not self._tracked:
            raise ValueError(
                f"cell {self._cell.cell_id} is there, but no whole frame of it: record 20 ms"
            )

    def with_noise(
        self, snrs: Sequence[float], random: np.random.Generator
    ) -> Iterator[NoisyTrial]:
        for point, snr in enumerate(snrs):
            for frames, estimate in self._tracking(10 ** ((self._cell.power - snr) / 10), random):
                done = (point + frames.cell.start / self._duration) / len(snrs)
                for ours, theirs in zip(frames.decode(estimate), frames.decode(), strict=True):
                    yield NoisyTrial(point, ours.ok, theirs.ok, done)

    def _tracking(
        self, noise: float = 0.0, random: np.random.Generator | None = None
    ) -> Iterator[tuple[lte.RadioFrames, Estimate]]:
        (samples, rate), state = self._capture, None
        for frames in lte.demodulate(samples, self._cell, rate, self._resource_blocks):
            frames = frames if random is None else frames.with_noise(noise, random)
            state = state if frames.continues else None
            received, known = frames.received, frames.known
            if self._shares_ports(known.shape[-1] // 12):
                received = received.expand(known.shape)
            estimate = self._chosen(received, known, state)
            state = estimate.state
            yield frames, estimate

    def _shares_ports(self, resource_blocks: int) -> bool:
        """One mast's ports have the same paths, Doppler and oscillator, and learn them together."""
        return self._chosen.shares_ports and resource_blocks <= _WIDEST_SHARED

    def findings(self) -> dict[str, Any]:
        return {
            "cells": [asdict(cell) for cell in self._cells],
            "tracked_resource_blocks": self._tracked,
            "timing_breaks": self._breaks,
        }

    def sentences(self) -> list[str]:
        cell = self._cell
        width = cell.resource_blocks
        lines = [
            f"LTE cell {cell.cell_id}: {cell.duplex}, {_count(cell.ports, 'port')}, "
            + (f"{width} resource blocks" if width else "of unknown bandwidth")
            + ("." if width == self._tracked else f"; the middle {self._tracked} are tracked.")
        ]
        if cell.tdd_configuration is not None:
            lines.append(
                f"Its reference signals show TDD configuration {cell.tdd_configuration} "
                f"({TDD_SUBFRAMES[cell.tdd_configuration]}); the uplink is left out."
            )
        if self._shares_ports(self._tracked) and cell.ports > 1:
            lines.append(f"{self._chosen.label} learns the ports' statistics together.")
        if others := [other for other in self._cells if other is not cell]:
            named = ", ".join(f"{x.cell_id} ({x.power - cell.power:+.1f} dB)" for x in others)
            lines.append(f"Other cells, for link.cell_id=: {named}.")
        if self._breaks:
            lines.append(f"The timing was lost and found again {_count(self._breaks, 'time')}.")
        return lines


class WiFiReception:
    """Every packet of a capture. The estimator starts anew on each, as senders differ."""

    unit = "packets"
    textbook = "LS on the long training, turned by the phase of each symbol's pilots"

    def __init__(
        self, samples: Source, sample_rate: float, chosen: Chosen, decisions: bool
    ) -> None:
        self._capture, self._duration = (samples, sample_rate), len(samples) / sample_rate
        self._chosen, self._decisions = chosen, decisions and chosen.decides
        self._rates: Counter[int] = Counter()
        self._skipped: Counter[str] = Counter()
        self.identity: Row = {}

    def as_recorded(self) -> Iterator[Outcome]:
        for packet in wifi.find_packets(*self._capture):
            if isinstance(packet, wifi.Skipped):
                self._skipped[packet.reason] += 1
                continue
            self._rates[packet.rate] += 1
            estimate = self._track(packet)
            details = _offsets(packet.carrier_offset, packet.clock_offset)
            details |= {"rate": packet.rate, "length": packet.length}
            decoded = packet.decode(estimate), packet.decode()
            channel = estimate.channel[-1:].numpy()
            yield Outcome(packet.start, *decoded, packet.constellation, channel, details)
        if not self._rates and not any(reason.startswith("802.11") for reason in self._skipped):
            raise ValueError(
                "no Wi-Fi packet was found. Looked for the short and long training fields and a "
                "valid SIGNAL of 802.11a/g, in the 20 MHz channel at the centre, at "
                f"{self._capture[1] / 1e6:.6g} MS/s. {' '.join([*self._skips(), 'Check'])} the "
                "sample rate, the datatype and link="
            )

    def with_noise(
        self, snrs: Sequence[float], random: np.random.Generator
    ) -> Iterator[NoisyTrial]:
        number, trials = 0, self._rates.total() * len(snrs)
        for packet in wifi.find_packets(*self._capture):
            for point, snr in enumerate(snrs if isinstance(packet, wifi.WiFiPacket) else ()):
                assert isinstance(packet, wifi.WiFiPacket)
                number, noisy = number + 1, packet.with_noise(snr, random)
                ours = noisy is not None and noisy.decode(self._track(noisy)).ok
                yield NoisyTrial(
                    point, ours, noisy is not None and noisy.decode().ok, number / trials
                )

    def _track(self, packet: wifi.WiFiPacket) -> Estimate:
        grid = packet.received, packet.known
        if self._decisions:
            return self._chosen(*grid, constellation=packet.constellation, data=packet.data)
        return self._chosen(*grid)

    def findings(self) -> dict[str, Any]:
        rates = dict(sorted(self._rates.items()))
        return {"rates": rates, "skipped": dict(self._skipped), "decisions": self._decisions}

    def sentences(self) -> list[str]:
        rates = ", ".join(f"{count} at {rate}" for rate, count in sorted(self._rates.items()))
        found = _count(self._rates.total(), "802.11a/g packet")
        lines = [f"{found}: {rates} Mbit/s." if rates else f"{found}.", *self._skips()]
        if self._decisions and rates:
            lines.append(f"{self._chosen.label} also learns from its decisions on the data.")
        return lines

    def _skips(self) -> list[str]:
        counts = ", ".join(f"{count} × {reason}" for reason, count in sorted(self._skipped.items()))
        return [f"Skipped: {counts}."] if counts else []


def _offsets(carrier: float, clock: float) -> dict[str, Any]:
    return {"carrier_offset_hz": round(carrier, 1), "clock_offset_ppm": round(clock, 2)}


def _count(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
