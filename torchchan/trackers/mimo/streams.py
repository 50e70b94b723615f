"""In front of a tracker: clears each stream's pilot cells of the streams that share them.

At each symbol with shared cells, all streams are fitted jointly on the raw cells of the last few
such symbols. What is left of a cell after the others' fits are taken off goes to the tracker.
"""

import dataclasses
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchchan.trackers.mimo.schedule import due
from torchchan.trackers.slots import fading, group
from torchchan.trackers.slots.fading import Clock
from torchchan.trackers.slots.memory import Experience
from torchchan.trackers.slots.patterns import PilotGroup, delay_grid, split
from torchchan.trackers.slots.profiles import Profiles
from torchchan.trackers.slots.separation import JointFit

# The symbols from which statistics are learned, those in a joint fit, and the longest cover code.
_KEPT, _JOINT, _LONGEST_CODE = 16, 4, 8
# No band of a joint fit spans more tones.
_WIDEST = 1024
# A fit that is so much worse than its model expects, and than the shortest one, spans a jump.
_JUMPED = 1.5


@dataclass
class Separator:
    """One link's joint fit. Its fields are its state, and no tensor is changed in place.

    Attributes:
        time: Of the latest symbols with shared cells, ``[rows]``.
        cells: What they received, ``[antennas, rows, subcarriers]``.
        pilots: ``[streams, rows, subcarriers]``.
        pending: How many of those symbols do not tell the streams apart yet.
        count: How often the streams have been told apart.
        spectrum: Each stream's power delay profile, ``[streams, delays]``.
        probability: Of each stream's fading models, ``[streams, models]``.
        noise: The variance of a cell's, as each stream's pilots show it; 0 before a fit.
        leakage: The latest, ``[3, streams, subcarriers]``.
        whitening: Of the noise under each stream's pilots, ``[streams, subcarriers]``; None while
            it is white.
    """

    time: Tensor
    cells: Tensor
    pilots: Tensor
    pending: int
    count: int
    spectrum: Tensor
    probability: Tensor
    noise: Tensor
    leakage: Tensor
    whitening: Tensor | None = None

    @classmethod
    def start(cls, antennas: int, streams: int, tones: Tensor) -> "Separator":
        """Before any symbol."""
        delays = delay_grid(min(int(tones[-1] - tones[0]) + 1, _WIDEST))
        real = torch.zeros((), dtype=torch.float64).new_zeros
        cells, pilots = (real(rows, 0, len(tones)) + 0j for rows in (antennas, streams))
        probability, leakage = fading.VAGUE.repeat(streams, 1), real(3, streams, len(tones))
        return cls(
            real(0), cells, pilots, 0, 0, real(streams, delays), probability, real(streams), leakage
        )

    def run(
        self, received: Tensor, known: Tensor, tones: Tensor, time: int, given: float
    ) -> tuple[Tensor, Tensor]:
        """Take in some symbols.

        Args:
            received: ``[antennas, symbols, subcarriers]``.
            known: ``[streams, symbols, subcarriers]``, 0 where unknown.
            tones: The rising index of each subcarrier.
            time: Of the first symbol.
            given: The noise variance if it is known, or else 0.

        Returns:
            What each stream received, ``[antennas, streams, symbols, subcarriers]``, and the
            fields of the ``Leakage`` at each symbol, ``[3, streams, symbols, subcarriers]``.
        """
        sent = known.detach().to(torch.complex128).nan_to_num(0, 0, 0)
        shared = (sent != 0).sum(0) > 1
        present = received.isfinite().all(0)
        present = present & (present & (received != 0).any(0)).any(-1, keepdim=True)
        cells, sent = torch.where(present, received, 0).to(torch.complex128), sent * present
        rows = list(received[:, None].expand(-1, len(known), -1, -1).unbind(2))
        leakages: list[Tensor] = []
        fits: dict[tuple, tuple[list[JointFit], Tensor]] = {}
        for symbol, row in enumerate(rows):
            if shared[symbol].any():
                others = None
                if (shared[symbol] & present[symbol]).any():
                    self._add(time + symbol, cells[:, symbol], sent[:, symbol], tones, given, fits)
                    others = None if self.pending else self._others(cells[:, symbol], tones, fits)
                lost = shared[symbol] & (~present[symbol] if others is not None else True)
                row = row if others is None else row - others.to(row.dtype)
                rows[symbol] = torch.where(lost, math.nan, row)
            elif (alone := (sent[:, symbol] != 0).any(1)).any():
                # Pilots that a stream has to itself wash out what the shared ones have left.
                kept = (1 - alone.double() / _JOINT)[:, None]
                self.leakage = torch.cat([self.leakage[:2] * kept, self.leakage[2:]])
            leakages.append(self.leakage)
        return torch.stack(rows, 2), torch.stack(leakages, 2)

    def _add(
        self, time: int, cells: Tensor, pilots: Tensor, tones: Tensor, given: float, fits: dict
    ) -> None:
        """Keep a symbol, and refit the statistics if it completes a cover code when that is due."""
        self.time = torch.cat([self.time, self.time.new_tensor([time])])[-_KEPT:]
        self.cells = torch.cat([self.cells, cells.detach()[:, None]], 1)[:, -_KEPT:]
        self.pilots = torch.cat([self.pilots, pilots[:, None]], 1)[:, -_KEPT:]
        self.pending += 1
        if self.pending < _LONGEST_CODE and not _independent(self.pilots[:, -self.pending :]):
            return
        self.pending, self.count = 0, self.count + 1
        if due(self.count) or ((self.pilots[:, -1] != 0).any(1) & (self.noise == 0)).any():
            self._refit(tones, given)
            fits.clear()

    def _depth(self, least: int = _JOINT) -> int:
        """The number of symbols in a joint fit: a whole cover code, if that is longer."""
        depths = range(least, _LONGEST_CODE + 1)
        return next((n for n in depths if _independent(self.pilots[:, -n:])), _JOINT)

    def _refit(self, tones: Tensor, given: float) -> None:
        """Learn each group's statistics in its middle band."""
        rows, size = _KEPT, self.spectrum.shape[1]
        if any(pattern.scrambling is None for pattern in split(self.pilots, tones)):
            # Unless the symbols are alike, the cost grows with the cube of their number.
            rows = self._depth()
        time, cells = self.time[-rows:], self.cells[:, -rows:]
        groups: dict[tuple[int, ...], list[PilotGroup]] = {}
        for pattern in split(self.pilots[:, -rows:], tones):
            groups.setdefault(pattern.key[0], []).append(pattern)
        for bands in groups.values():
            band = dataclasses.replace(bands[len(bands) // 2], delays=size)
            nothing = group.Remembered([], [Experience()] * len(band.streams))
            found, _, probability, _ = group.statistics(
                band,
                cells[None, :, band.symbols[:, None], band.columns],
                time.new_tensor([given]),
                Clock(time, 0 * time),
                nothing,
                # The tracker behind it has no response along the tones either.
                shaped=False,
            )
            streams = (band.streams,)
            self.spectrum = self.spectrum.index_put(streams, found.each()[0][0])
            self.probability = self.probability.index_put(streams, probability[0])
            self.noise = self.noise.index_put(streams, found.noise)
            if found.whitening is not None or self.whitening is not None:
                whitening = torch.ones_like(self.leakage[0])
                whitening = whitening if self.whitening is None else self.whitening.clone()
                own = 1.0 if found.whitening is None else found.whitening
                whitening[band.streams[:, None], band.columns] = own
                self.whitening = whitening

    def _others(self, newest: Tensor, tones: Tensor, fits: dict) -> Tensor:
        """What the other streams add to each one's cells, ``[antennas, streams, subcarriers]``."""
        channel, leakage, misfit = self._fitted(newest, self._depth(), tones, fits)
        if misfit > _JUMPED:
            shortest = self._fitted(newest, self._depth(1), tones, fits)
            if misfit > _JUMPED * shortest[2]:
                channel, leakage, _ = shortest
        signals, self.leakage = channel * self.pilots[:, -1], leakage
        return signals.sum(1, keepdim=True) - signals

    def _fitted(
        self, newest: Tensor, rows: int, tones: Tensor, fits: dict
    ) -> tuple[Tensor, Tensor, float]:
        """The newest symbol's channels from so many ``rows``, their leakage, and the misfit."""
        pilots, time = self.pilots[:, -rows:], self.time[-rows:] - self.time[-1]
        # Without the scrambling that the streams have in common, a few fits serve all symbols.
        common = pilots.gather(0, (pilots != 0).byte().argmax(0)[None])[0].sgn().conj()
        plain = pilots * common
        key = (
            *time.tolist(),
            (torch.view_as_real(plain).round(decimals=6) + 0.0).numpy().tobytes(),
        )
        if key not in fits:
            if len(fits) >= _KEPT:
                fits.clear()
            fits[key] = self._joint_fits(plain, time, tones)
        joint_fits, leakage = fits[key]
        cells = torch.cat([self.cells[:, -rows:-1], newest[:, None]], 1) * common
        channel, misfit = newest.new_zeros(len(newest), *pilots[:, -1].shape), 0.0
        for fit in joint_fits:
            band = fit.pattern
            seen = cells[None, :, band.symbols[:, None], band.columns]
            mean = fit.means(seen)[:, 0, :, -1]
            misfit += float(fit.misfit(seen)) / len(joint_fits)
            own = (band.columns >= band.served.start) & (band.columns < band.served.stop)
            channel[:, band.streams[:, None], band.columns[own]] = mean.transpose(0, 1)[..., own]
        return channel, leakage, misfit

    def _joint_fits(
        self, pilots: Tensor, time: Tensor, tones: Tensor
    ) -> tuple[list[JointFit], Tensor]:
        """Those of the bands with pilots in the newest symbol, and the leakage there."""
        fits, leakage, first = [], self.leakage.clone(), torch.zeros(1, dtype=torch.int64)
        for band in split(pilots, tones):
            if band.symbols[-1] < len(time) - 1:
                continue
            noise = self.noise[band.streams].amax(0, keepdim=True)
            profiles = Profiles(
                self.spectrum[None, band.streams], first, first, noise / noise, noise
            )
            if self.whitening is not None:
                whitening = self.whitening[band.streams[:, None], band.columns]
                profiles = profiles._replace(whitening=whitening.amin(0, keepdim=True))
            probability = self.probability[None, band.streams]
            fits.append(JointFit(band, profiles, probability, Clock(time, 0 * time)))
            for place, stream in enumerate(band.streams.tolist()):
                found = fits[-1].leakage(place, time[-1:])
                for field, part in zip(leakage, found, strict=True):
                    field[stream, band.served] = part.flatten()
        return fits, leakage


def _independent(pilots: Tensor) -> bool:
    """Whether no stream's ``pilots`` ``[streams, ...]`` are nearly a mixture of the others'."""
    flat = pilots.flatten(1)
    flat = flat[(flat != 0).any(1)]
    flat = flat / torch.linalg.vector_norm(flat, dim=1, keepdim=True)
    return bool(torch.linalg.eigvalsh(flat @ flat.mH)[0] > 0.02)
