"""A power delay profile and a noise level, learned a symbol at a time from whole-band snapshots.

This is sparse Bayesian learning on a grid of delays within the prefix, for ``ICITracker``.
``IMMTracker`` has neither a prefix nor whole-band snapshots, and searches for paths off any grid.
Neither learner is the better everywhere. With the search in this one's place, ``ICITracker`` was
2 dB worse over its first 20 symbols on four adjacent taps, and 0.4 dB worse before the jump of
``experiment=ici``; once settled on three paths between the samples, it was 3.7 dB better.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchchan.ofdm.modem import steering

_PROFILE_MEMORY = 100
_NOISE_MEMORY = 10
_ITERATIONS = 3
# An eigenmode this far below the noise would cost about as much to track as it costs to leave out.
_WEAKEST_MODE = 0.4
# Every delay keeps this much power over the noise, so that a new path can grow from it.
_FLOOR = 0.005
# This many symbols in a row, each beyond these ratios to the expected power, mean a gain step.
_STRAYS, _FAINT, _LOUD = 4, 1e-3, 100


class DelayGrid(NamedTuple):
    """Delays a quarter sample apart, from just below 0 to the prefix.

    Attributes:
        delays: ``[delays]``.
        space: Orthonormal columns that span their responses, ``[subcarriers, size]``.
        responses: Each delay's in that space, ``[size, delays]``.
    """

    delays: Tensor
    space: Tensor
    responses: Tensor

    @classmethod
    def within(cls, subcarriers: int, prefix: int) -> "DelayGrid":
        delays = torch.arange(-2, 4 * prefix + 1).double() / 4
        responses = steering(delays, subcarriers).mT
        space, strength, _ = torch.linalg.svd(responses, full_matrices=False)
        space = space[:, strength > 1e-3 * strength[0]]
        return cls(delays, space, space.mH @ responses)

    def covariance(self, powers: Tensor) -> Tensor:
        """Of a channel with ``powers`` ``[..., delays]``, ``[..., size, size]``."""
        return (self.responses * powers[..., None, :]) @ self.responses.mH


class Snapshot(NamedTuple):
    """One symbol's own view of ``items`` channels.

    Attributes:
        channel: Unbiased but noisy, ``[items, subcarriers]``.
        error: The variance of a cell of it, ``[items]``.
        noise: The receiver's E|n|², ``[items]``.
    """

    channel: Tensor
    error: Tensor
    noise: Tensor


class RunningProfile(NamedTuple):
    """What has been learned of each of ``items`` channels.

    Attributes:
        age: The symbols taken in, ``[items]``.
        strays: The latest symbols in a row whose power did not fit, ``[items]``.
        noise: E|n|² of one cell, ``[items]``.
        powers: At the grid's delays, ``[items, delays]``.
        scatter: The snapshots' mean outer product in the grid's space, ``[items, size, size]``.
        blur: Their mean error, ``[items]``.
    """

    age: Tensor
    strays: Tensor
    noise: Tensor
    powers: Tensor
    scatter: Tensor
    blur: Tensor

    @classmethod
    def blank(cls, grid: DelayGrid, items: int) -> "RunningProfile":
        size, delays = grid.responses.shape
        zeros = grid.delays.new_zeros(items)
        scatter = grid.space.new_zeros(items, size, size)
        return cls(zeros, zeros, zeros + 1, zeros.new_zeros(items, delays), scatter, zeros)

    def screened(self, grid: DelayGrid, power: Tensor) -> "RunningProfile":
        """Hold a symbol's mean ``power`` ``[items]`` against the profile, before tracking it.

        A channel that has had no pilots yet, or whose gain has stepped, starts from a broad guess.
        """
        ratio = power / (self.powers.sum(-1) + self.noise)
        strays = (self.strays + 1) * ((ratio > _LOUD) | (ratio < _FAINT))
        strays = torch.where(power > 0, strays, self.strays)
        fresh = (power > 0) & ((self.age == 0) | (strays >= _STRAYS))
        # Where sparse pilots cannot tell two delays apart, the slope settles it for the shorter.
        shares = (-4 * grid.delays.abs() / grid.delays[-1].clamp_min(1)).softmax(0)
        return self._replace(
            age=self.age * ~fresh,
            strays=strays * ~fresh,
            noise=torch.where(fresh, 0.02 * power, self.noise),
            powers=torch.where(fresh[:, None], power[:, None] * shares, self.powers),
        )

    def is_impulse(self, power: Tensor) -> Tensor:
        """Whether a symbol of mean ``power`` ``[items]`` is too loud to be the channel's doing."""
        return power > _LOUD * (self.powers.sum(-1) + self.noise)

    def eigenmodes(self, grid: DelayGrid) -> tuple[Tensor, Tensor]:
        """The eigenmodes worth tracking, ``[items, size, rank]``, and their energies.

        An item with fewer than the others is padded with zeros, which no filter notices.
        """
        energy, axes = torch.linalg.eigh(grid.covariance(self.powers))
        kept = energy > _WEAKEST_MODE * self.noise[:, None]
        kept[:, -1] = energy[:, -1] > 0
        count = max(int(kept.any(0).sum()), 1)
        return (axes * kept[:, None])[..., -count:], (energy * kept)[:, -count:]

    def updated(self, grid: DelayGrid, snapshot: Snapshot, usable: Tensor) -> "RunningProfile":
        """Take in one more symbol for the items where it is ``usable`` ``[items]``."""
        age, subcarriers = self.age + 1, len(grid.space)
        noise = snapshot.noise.maximum(1e-9 * self.powers.sum(-1))
        # A geometric mean comes down from a poor start much sooner than an arithmetic one.
        noise = self.noise * (noise / self.noise) ** (2 / age).clamp(1 / _NOISE_MEMORY, 1)
        seen = snapshot.channel @ grid.space.conj()
        outer = seen[..., None] * seen[:, None].conj()
        rate = 1 / age.clamp_max(_PROFILE_MEMORY)
        scatter = self.scatter + rate[:, None, None] * (outer - self.scatter)
        blur = self.blur + rate * (snapshot.error * noise / self.noise - self.blur)

        # Sparse Bayesian learning scales each power by what its delay holds over what it should.
        powers, white = self.powers, torch.diag_embed(blur[:, None].expand_as(seen))
        for _ in range(_ITERATIONS):
            probes = torch.linalg.inv_ex(grid.covariance(powers) + white).inverse @ grid.responses
            found = (probes.conj() * (scatter @ probes)).real.sum(-2)
            expected = (probes.conj() * grid.responses).real.sum(-2)
            powers = (powers * found / expected).maximum(_FLOOR * noise[:, None] / subcarriers)
        usable = usable & (powers.sum(-1) + noise).isfinite()
        return RunningProfile(
            *(
                torch.where(usable.view(-1, *[1] * (new.ndim - 1)), new, old)
                for new, old in zip(
                    (age, self.strays, noise, powers, scatter, blur), self, strict=True
                )
            )
        )
