"""The fitted model of a batch of channels, and carrying beliefs from one fit to the next."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchchan.filters import Gaussian, Mixture
from torchchan.filters.steps import abs_squared
from torchchan.models.bank import bank
from torchchan.models.fading import FadingModel

# Ranks are padded to whole vectors of the kernel.
LANES = 8


class Model(NamedTuple):
    """Each item's channel is ``basis @ gains``, and each gain fades by one of the bank's modes.

    Beyond an item's rank the basis is 0 and the power 1. All are in double precision.

    Attributes:
        basis: ``[items, tones, rank]``, orthonormal under ``weight``.
        weight: Each tone's mean pilot weight, ``[items, tones]``.
        residue: The channel's power outside the basis, ``[items, tones]``.
        power: Of each gain, ``[items, rank]``.
        level: Each gain's SNR as an index into the bank, ``[items, rank]``.
        rank: ``[items]``; 0 before the first pilot.
        noise: The noise variance at weight 1, ``[items]``.
        shift: The centre of the Doppler spectrum in radians per symbol, ``[items]``.
        prior: The modes' probabilities before any evidence, ``[items, modes]``.
    """

    basis: Tensor
    weight: Tensor
    residue: Tensor
    power: Tensor
    level: Tensor
    rank: Tensor
    noise: Tensor
    shift: Tensor
    prior: Tensor

    def select(self, items: Tensor | slice) -> "Model":
        """The model of some of the items."""
        return Model(*(field[items] for field in self))

    def resize(self, rank: int) -> "Model":
        """Pad or cut the rank axis."""
        change = (0, rank - self.power.shape[-1])
        pad = torch.nn.functional.pad
        return self._replace(
            basis=pad(self.basis, change),
            power=pad(self.power, change, value=1.0),
            level=pad(self.level, change),
        )

    def fading(self) -> FadingModel:
        """The bank at each gain's SNR and power, real ``[items, 1, rank, modes, 6, 6]``."""
        transition, noise, _ = (table.to(self.power.device) for table in bank().models)
        noise = noise[self.level] * self.power[..., None, None, None]
        return FadingModel(transition[self.level][:, None], noise[:, None], self.stationary())

    def stationary(self, antennas: int = 1, share: Tensor | float = 1.0) -> Tensor:
        """The covariance of ``fading`` for each antenna, times a ``share`` ``[items, rank]``."""
        table = bank().models.covariance.to(self.power.device)
        level = self.level[:, None].expand(-1, antennas, -1)
        covariance = blank((*level.shape, *table.shape[1:]), table)
        torch.index_select(table, 0, level.flatten(), out=covariance.flatten(0, 2))
        return covariance.mul_((self.power * share)[:, None, :, None, None, None])

    def cells(self, gain: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """From ``[items, symbols, antennas, rank]`` to ``[items, symbols, antennas, tones]``."""
        basis = self.basis.mT
        # Far ahead, modes that are all but ruled out run off and swell the mixture's spread. Yet
        # even a forecast that is unrelated to the gain errs by no more than this.
        variance = variance.minimum(self.power[:, None, None] + abs_squared(gain))
        channel = gain.flatten(1, 2) @ basis
        spread = variance.flatten(1, 2) @ abs_squared(basis)
        shape = (*gain.shape[:-1], basis.shape[-1])
        return channel.view(shape), (spread + self.residue[:, None]).view(shape)


def blank(shape: Sequence[int], like: Tensor) -> Tensor:
    """Like ``like.new_zeros``. NumPy asks for huge pages, which spares most page faults."""
    if not like.is_cpu:
        return like.new_zeros(shape)
    return torch.from_numpy(np.zeros(shape, like.new_empty(0).numpy().dtype))


def rebase(belief: Mixture, old: Model, new: Model) -> Mixture:
    """Express a belief in a new model's basis, with the prior for what the old basis left out.

    Args:
        belief: Means ``[items, antennas, rank, modes, 6]``; log-probabilities ``[items, modes]``.
            The covariances are real, since every mode's spectrum is symmetric about the shift.
        old: The model that the belief belongs to.
        new: The model to move it to. Where its shift differs, the states mean something else and
            only the prior remains.
    """
    same_shift = (old.shift == new.shift)[:, None, None]
    root = new.weight.sqrt()[..., None]
    before, after = old.basis * root * same_shift, new.basis * root
    rotation = after.mH @ before
    outside = after - before @ torch.linalg.pinv(before.mH @ before, hermitian=True) @ rotation.mH
    unseen = ((after.mH @ outside).abs().square() @ new.power[..., None])[..., 0] / new.power
    padding = torch.arange(unseen.shape[-1], device=unseen.device) >= new.rank[:, None]
    unseen = torch.where(padding, 1, unseen.clamp(max=1))

    mean, covariance = belief.modes
    mean = (rotation[:, None] @ mean.flatten(3)).unflatten(3, mean.shape[3:])
    # In place, since a batch's covariances are so large that allocating them is most of the work.
    moved, shares = new.stationary(mean.shape[1], unseen), abs_squared(rotation)
    for antenna in range(mean.shape[1]):
        moved[:, antenna].flatten(2).baddbmm_(shares, covariance[:, antenna].flatten(2))
    # Evidence for a mode stands, but modes that the pilots cannot resolve lose their prior.
    change = (new.prior / old.prior).clamp(max=1).log()
    log_probability = (belief.log_probability + change).log_softmax(-1)
    return Mixture(Gaussian(mean, moved), log_probability)


def select(belief: Mixture, items: Tensor) -> Mixture:
    """The belief of some of the items."""
    mean, covariance, log_probability = (part[items] for part in _parts(belief))
    return Mixture(Gaussian(mean, covariance), log_probability)


def replace(belief: Mixture, items: Tensor, new: list[Mixture]) -> Mixture:
    """A belief in which ``items`` have those of ``new``, laid end to end."""
    mean, covariance, log_probability = (
        whole.index_copy(0, items, torch.cat(parts))
        for whole, *parts in zip(*map(_parts, (belief, *new)), strict=True)
    )
    return Mixture(Gaussian(mean, covariance), log_probability)


def _parts(belief: Mixture) -> tuple[Tensor, Tensor, Tensor]:
    return *belief.modes, belief.log_probability
