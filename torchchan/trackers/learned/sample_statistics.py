"""Closed-form statistics of example channels, from which training starts."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchchan.filters.steps import abs_squared
from torchchan.trackers.interface import pilot_cells

MOST_RANK = 32
_PIECE = 64
# A direction is kept while its power is at least this share of one symbol's noise in it.
_FAINTEST = 0.02
# An estimate's errors make directions of their own, each with up to this share of their energy.
_SPURIOUS = 0.1


class Motion(NamedTuple):
    """Components of the gains that fade independently, in groups of frames that move alike.

    Attributes:
        rotation: Unitary, from the components to the gains, ``[rank, rank]``.
        centre: Of each Doppler spectrum, in radians per symbol, ``[groups, rank]``.
        spread: Its standard deviation, same shape.
    """

    rotation: Tensor
    centre: Tensor
    spread: Tensor


class SampleStatistics:
    """The subspace, Doppler spectra and noise of example frames.

    Args:
        received: ``[frames, symbols, subcarriers]``.
        known: The pilots, 0 elsewhere.
        channel: The truth, or a good estimate of it. Cells that are not finite count as 0.
        error: The mean squared error of such an estimate, over the channel's power.

    Attributes:
        subcarriers: The grid's width.
        noise: The median noise variance of a pilot over the channel's power.
        rank: How many directions of the channel rise far enough out of that noise.
    """

    def __init__(
        self, received: Tensor, known: Tensor, channel: Tensor, error: float = 0.0
    ) -> None:
        value, weight = pilot_cells(received.to(torch.cdouble), known)
        valid = channel.isfinite()
        channel, present = torch.where(valid, channel, 0).to(torch.cdouble), (weight > 0) & valid
        power = abs_squared(channel).sum((1, 2), True) / valid.sum((1, 2), True).clamp_min(1)
        has_pilots = present.any(-1) & (power[..., 0] > 0)
        if not has_pilots.any() or channel.shape[1] < 2:
            raise ValueError("training needs pilots, and frames of at least 2 symbols")
        misfit = (abs_squared(value - channel) * present / power).sum(-1) / present.sum(-1)
        self.noise = max(misfit[has_pilots].median().item(), 1e-6)
        self.subcarriers = channel.shape[-1]
        self._frames = (channel / power.sqrt())[has_pilots.any(-1)]
        cells = self._frames.flatten(0, 1)
        powers, shapes = torch.linalg.eigh(cells.mT @ cells.conj() / valid.any(-1).sum())
        self._powers, self._shapes = powers.flip(0).clamp_min(1e-9), shapes.flip(1)
        floor = _FAINTEST * self.noise / present.double().mean().item()
        floor = max(floor, _SPURIOUS * error * self.subcarriers)
        self.rank = int((self._powers > floor).sum().clamp(1, MOST_RANK))

    def basis(self, rank: int) -> Tensor:
        """Orthogonal columns B, ``[subcarriers, rank]``, so that h = B z with white gains z."""
        return (self._shapes * self._powers.sqrt())[:, :rank]

    def motion(self, rank: int, groups: int) -> Motion:
        """Separate the gains by their spectra, as in Tong and others' AMUSE, and measure those."""
        gains = self._frames @ (self._shapes.conj() * self._powers.rsqrt())[:, :rank]
        length = min(_PIECE, gains.shape[1])
        gains = gains.unfold(1, length, length).flatten(0, 1).mT
        now, before = gains[:, 1:].flatten(0, 1), gains[:, :-1].flatten(0, 1)
        both = ((now != 0) & (before != 0)).any(-1, keepdim=True)
        step, middle = (now - before) * both, (now + before) / 2
        turning = step.mT @ middle.conj() / (1j * len(step))
        speeds, axes = torch.linalg.eigh(step.mT @ step.conj() / len(step))
        # The second term parts paths whose spectra share a centre but differ in width.
        contrast = (turning + turning.mH) / 2 + 0.6 * (axes * speeds.abs().sqrt()) @ axes.mH
        rotation = torch.linalg.eigh(contrast).eigenvectors
        components = gains @ rotation.conj()
        each = torch.cat(_spectrum(components[:, None]), -1)
        direction = torch.linalg.svd(each - each.mean(0), full_matrices=False).Vh[0]
        ranked = components[(each @ direction).argsort()]
        parts = ranked.tensor_split(groups) if len(ranked) >= groups else [ranked] * groups
        centre, spread = zip(*map(_spectrum, parts), strict=True)
        return Motion(rotation, torch.stack(centre), torch.stack(spread))


def _spectrum(gains: Tensor) -> tuple[Tensor, Tensor]:
    """The centre and spread ``[..., rank]`` of ``[..., frames, symbols, rank]``."""

    def correlation(lag: int) -> Tensor:
        now, before = gains[..., lag:, :], gains[..., :-lag, :]
        size = abs_squared(now * (before != 0)).sum((-3, -2)) * abs_squared(
            before * (now != 0)
        ).sum((-3, -2))
        return (now * before.conj()).sum((-3, -2)) / size.sqrt().clamp_min(1e-30)

    first = correlation(1)
    spread = (-2 * first.abs().clamp(0.1, 1).log()).sqrt()
    # Errors in an estimated channel swamp the slight change over a short lag.
    for lag in (2, 4, 8, 16):
        if lag < gains.shape[-2]:
            kept = correlation(lag).abs().clamp(max=1)
            longer = (-2 * kept.log()).sqrt() / lag
            spread = torch.where((kept > 0.7) & (spread * lag < 2), longer, spread)
    return first.angle(), spread
