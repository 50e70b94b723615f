"""From a power delay profile to a basis expansion model (BEM) of the channel over the tones."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from torchchan.statistics.delays.groups import membership
from torchchan.statistics.delays.paths import MAX_PATHS, Paths
from torchchan.statistics.delays.profile import Profile
from torchchan.statistics.window import Comb


class Expansion(NamedTuple):
    """The channel as ``basis @ gains``, with uncorrelated gains.

    Attributes:
        basis: ``[tones, rank]``; each column has unit norm under the pilots' weights.
        power: Of each gain, ``[rank]``.
        residue: The channel's power outside the basis, ``[tones]``. It includes what the pilots
            cannot see, such as the difference between two aliases.
        shift: The centre of each gain's Doppler spectrum in radians per symbol, ``[rank]``.
    """

    basis: np.ndarray
    power: np.ndarray
    residue: np.ndarray
    shift: np.ndarray

    def strongest(self, rank: int) -> "Expansion":
        """With at most the first ``rank`` gains, and the others in the residue."""
        residue = self.residue + np.abs(self.basis[:, rank:]) ** 2 @ self.power[rank:]
        return Expansion(self.basis[:, :rank], self.power[:rank], residue, self.shift[:rank])


def path_root(paths: Paths, spread: np.ndarray, tones: np.ndarray) -> np.ndarray:
    """The ramps of paths, then their slopes for delays uncertain by ``spread``.

    The result ``[tones, 2 paths]`` times its adjoint is the channel's covariance.
    """
    ramps = paths.ramps(tones) * np.sqrt(paths.power)
    if not spread.any():
        return ramps
    return np.concatenate([ramps, ramps * (-2j * np.pi * tones[:, None] * spread)], 1)


def modes_of(root: np.ndarray, weight: np.ndarray, least: float, fewest: int) -> Expansion:
    """The eigenmodes of a ``path_root`` that have the ``least`` power, or else the ``fewest``."""
    seen = weight > 0
    weighted = root[seen] * np.sqrt(weight[seen, None])
    if root.shape[1] > max(0.7 * len(weighted), 2 * MAX_PATHS):
        # With about as many paths as pilots, this way is several times faster.
        powers, left = linalg.eigh(weighted @ weighted.conj().T, driver="evd", check_finite=False)
        sizes = np.sqrt(powers[::-1].clip(1e-300))
        right = left[:, ::-1].conj().T @ weighted / sizes[:, None]
    else:
        _, sizes, right = np.linalg.svd(weighted, full_matrices=False)
    rank = max(fewest, int((sizes**2 > max(least, 1e-13 * sizes[0] ** 2)).sum()))
    kept = root @ right[:rank].conj().T
    residue = (np.abs(root - kept @ right[:rank]) ** 2).sum(1)
    return Expansion(kept / sizes[:rank], sizes[:rank] ** 2, residue, np.zeros(rank))


def eigenmodes(
    profile: Profile, tones: np.ndarray, comb: Comb, weight: np.ndarray, faint: float
) -> Expansion:
    """The eigenmodes that the pilots see.

    Args:
        profile: Fitted on the ``comb``.
        tones: Integer indices, counted from about the middle of the pilots, ``[tones]``.
        comb: Of the pilots.
        weight: Each tone's mean pilot weight, ``[tones]``.
        faint: Modes with less power than a path this strong are not worth a filter.
    """
    seen, least = np.flatnonzero(weight > 0), faint * weight.sum()
    gain = np.sqrt(weight[seen])
    root = path_root(profile.aliases, profile.alias_spread, tones)
    if profile.diffuse is None:
        return modes_of(root, weight, least, 1)

    span, share = int(np.ptp(tones)), profile.diffuse_share
    correlation = share * profile.diffuse.correlation(span, comb.spacing)
    correlation = np.concatenate([correlation, correlation[:0:-1].conj()])
    cross = correlation[tones[:, None] - tones[seen]]
    if profile.diffuse.steps:
        groups = membership(profile.diffuse.steps, tones[comb.columns], tones)
        cross *= groups @ groups[seen].T
    cross = (cross + (1 - share) * root @ root[seen].conj().T) * gain
    power, vectors = np.linalg.eigh(cross[seen] * gain[:, None])
    rank = max(1, int((power > max(least, 1e-12 * power[-1])).sum()))
    power, vectors = power[: -rank - 1 : -1], vectors[:, : -rank - 1 : -1]
    basis = cross @ vectors / power
    whole = correlation[0].real + (1 - share) * (np.abs(root) ** 2).sum(1)
    return Expansion(basis, power, (whole - np.abs(basis) ** 2 @ power).clip(0), np.zeros(rank))
