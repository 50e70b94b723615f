"""The joint fit of all streams on the raw cells, for pilots that are shared or irregular.

It hands each stream observations on a full grid of the pilot symbols and tones, from which that
stream's own LMMSE estimate is the joint one. So later stages need know of no other stream.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from torchchan.trackers.slots import fading, solve
from torchchan.trackers.slots.algebra import eigenmodes, energy, turn
from torchchan.trackers.slots.fading import Clock
from torchchan.trackers.slots.likelihood import CellSnapshots, correlation, shaping
from torchchan.trackers.slots.patterns import PilotGroup
from torchchan.trackers.slots.profiles import Profiles

# The joint fit's error is found at so many symbols, and interpolated between them.
_KNOTS = 4


class Leakage(NamedTuple):
    """The error variance that other streams or missing cells add to a stream's.

    Attributes:
        lasting: The part that is the same in the next slot, ``[links, symbols, served tones]``.
        of_noise: The part that is amplified noise, which more slots average away; likewise.
        cold: The mean variance of the stream alone, from this slot only, ``[links]``.
    """

    lasting: Tensor
    of_noise: Tensor
    cold: Tensor

    @classmethod
    def none(cls) -> "Leakage":
        """That of regular pilots."""
        return cls(torch.zeros(1, 1, 1), torch.zeros(1, 1, 1), torch.ones(1))

    def given(self, variance: Tensor) -> Tensor:
        """What is left where the stream alone has ``variance`` ``[links, symbols, tones]``."""
        share = (variance.mean((1, 2)) / self.cold.clamp_min(1e-300)).clamp_max(1)
        return self.lasting + share[:, None, None] * self.of_noise


def snapshots(pattern: PilotGroup, cells: Tensor, given: Tensor, in_time: Tensor) -> CellSnapshots:
    """Raw ``cells`` ``[links, antennas, pilot symbols, pilot tones]``, as the likelihood needs.

    Args:
        pattern: Their pilots.
        cells: What was received.
        given: The expected noise variance, or 0, ``[links]``.
        in_time: The channel's correlation between the symbols, ``[links or 1, symbols, symbols]``.
    """
    if pattern.scrambling is not None:
        power, vectors = eigenmodes(in_time)
        values = vectors.mT[:, None].to(cells.dtype) @ (cells * pattern.scrambling.conj())
        pilots = pattern.pilots[:, 0] * pattern.scrambling[0].conj()
        coupling = pilots[:, :, None] * pilots[:, None].conj()
        power = power.clamp_min(1e-12).expand(len(cells), -1)
        return CellSnapshots(values, power, given, coupling, pattern.tones)
    rows, columns = pattern.cells
    pilots = pattern.pilots[:, rows, columns]
    # Without the scrambling that the streams have in common, each slot has the same coupling.
    common = pilots.gather(0, (pilots != 0).byte().argmax(0)[None]).sgn().conj()
    pilots, values = pilots * common, (cells[:, :, rows, columns] * common)[:, :, None]
    coupling = pilots[:, :, None] * pilots[:, None].conj() * in_time.mean(0)[rows][:, rows]
    return CellSnapshots(
        values, given.new_ones(len(cells), 1), given, coupling, pattern.tones[columns]
    )


class JointFit:
    """The posterior of all streams of a pattern, given one slot's cells.

    Args:
        pattern: The pilots.
        profiles: The links' statistics along the tones.
        probability: Of each stream's fading models, ``[links, streams, models]``.
        clock: Of the slot's symbols.
        centroid: Around which each stream fades, in cycles per symbol, ``[links, streams]``.
    """

    def __init__(
        self,
        pattern: PilotGroup,
        profiles: Profiles,
        probability: Tensor,
        clock: Clock,
        centroid: Tensor | None = None,
    ) -> None:
        self.pattern, self.profiles, self.probability = pattern, profiles, probability
        self.clock, self.occasions = clock.of(pattern.symbols), clock.amid(pattern.occasions)
        rows, columns = pattern.cells
        self.centroid = probability.new_zeros(1, 1) if centroid is None else centroid
        # The centroid's turn counts as a part of the pilots.
        self.pilots = pattern.pilots[:, None] * self._rotation(self.clock)[:, :, 0]
        self.noise = profiles.tone_noise(len(pattern.tones))
        self.in_time = fading.covariance(probability, self.clock, self.clock)
        tones = pattern.tones, pattern.tones
        self.in_frequency = correlation(*profiles.each(), *tones) * shaping(
            profiles.response, *tones
        )
        covariance = torch.diag_embed(self.noise[:, columns]) + 0j
        for stream, pilots in enumerate(self.pilots[:, :, rows, columns]):
            signal = self.in_frequency[:, stream][:, columns[:, None], columns]
            signal = signal * self.in_time[:, stream][:, rows[:, None], rows]
            covariance.addcmul_(signal, pilots[..., None] * pilots[:, None].conj())
        self.factor = torch.linalg.cholesky(covariance)

    def means(self, cells: Tensor) -> Tensor:
        """Each stream's channel on ``cells`` ``[links, antennas, pilot symbols, pilot tones]``.

        The streams are the result's first axis.
        """
        return self._smoothed(self._matched(cells)) * self._rotation(self.clock)

    def misfit(self, cells: Tensor) -> Tensor:
        """The mean whitened energy of ``cells``, about 1 if the model holds; ``[links]``."""
        rows, columns = self.pattern.cells
        used = cells.detach()[:, :, rows, columns].mT
        return energy(torch.linalg.solve_triangular(self.factor, used, upper=False)).mean((1, 2))

    def separated(self, cells: Tensor) -> Tensor:
        """Each stream's observations, ``[streams, links, antennas, occasions, pilot tones]``."""
        matched, occasions = self._matched(cells), self.pattern.occasions.shape
        # The joint fit's residual is the noise variance times C⁻¹y.
        noise = self.noise / self.pattern.weight[:, None, None]
        values = self._smoothed(matched) / occasions[1] + matched * noise[:, :, None, None]
        return values.unflatten(3, occasions).sum(4) * self._rotation(self.occasions)

    def _rotation(self, clock: Clock) -> Tensor:
        """The centroid's turn, ``[streams or 1, links or 1, 1, symbols, 1]``."""
        return turn(self.centroid.T[..., None] * (clock.time - self.clock.time[0]))[
            :, :, None, :, None
        ]

    def _matched(self, cells: Tensor) -> Tensor:
        """C⁻¹y times each stream's conjugate pilots."""
        (rows, columns), solved = self.pattern.cells, torch.zeros_like(cells)
        used = cells[:, :, rows, columns]
        solved[:, :, rows, columns] = torch.cholesky_solve(used.mT, self.factor).mT
        return solved * self.pilots[:, :, None].conj()

    def _smoothed(self, matched: Tensor) -> Tensor:
        in_time = self.in_time.transpose(0, 1)[:, :, None].to(matched.dtype)
        return in_time @ matched @ self.in_frequency.transpose(0, 1)[:, :, None].mT

    def slot_leakage(self, stream: int, slot: Clock) -> Leakage:
        """``leakage`` at each symbol of the slot."""
        symbols = len(slot.time)
        knots = torch.linspace(0, symbols - 1, min(_KNOTS, symbols), dtype=torch.float64)
        found = self.leakage(stream, slot.time[0] + knots)
        lasting, of_noise = (
            interpolate(part.mT, symbols, mode="linear", align_corners=True).mT
            for part in found[:2]
        )
        return Leakage(lasting, of_noise, found.cold)

    def leakage(self, stream: int, time: Tensor) -> Leakage:
        """The error that a stream has at each ``time`` over one alone on a full grid."""
        pattern, (rows, columns) = self.pattern, self.pattern.cells
        own = self.profiles.stream(stream, pattern.weight[stream])
        probability = self.probability[:, stream]
        wanted = Clock(time, self.clock.slot[:1].expand(len(time)))
        in_time = fading.covariance(probability, wanted, self.clock)
        modes = solve.basis(own, pattern.tones, pattern.served_tones, len(pattern.symbols))
        whitening = own.noise.rsqrt()[:, None].expand(-1, len(pattern.occasions))
        power, weights = fading.time_modes(probability, self.occasions, whitening)
        reach = fading.covariance(probability, wanted, self.occasions) @ weights
        factor, alone = solve.wiener(modes.power, power, reach)
        alone_noise = reach.square() @ factor.square()
        # Each mode's covariance with the cells, but for the factor in time.
        noise_of_cells = self.noise[:, columns, None]
        cross = modes.vectors[:, columns] * modes.power[:, None] * noise_of_cells
        cross = (cross / self.profiles.noise[:, None, None]) * self.pilots[stream][
            :, rows, columns, None
        ]

        def on_tones(error: Tensor) -> Tensor:
            return ((error.mT @ modes.extended) * modes.extended.conj()).real.sum(1)

        total, noise = [], []
        for at in in_time.unbind(1):
            target = cross * at[:, rows, None]
            filters = torch.cholesky_solve(target, self.factor)
            total.append(on_tones(torch.diag_embed(modes.power) - target.mH @ filters))
            noise.append(on_tones(filters.mH @ (filters * noise_of_cells)))
        shapes = energy(modes.extended)
        excess = (torch.stack(total, 1) - alone @ shapes).clamp_min(0)
        of_noise = (torch.stack(noise, 1) - alone_noise @ shapes).clamp_min(0).minimum(excess)
        cold = (alone @ shapes + modes.unseen[:, None]).mean((1, 2))
        return Leakage(excess - of_noise, of_noise, cold)
