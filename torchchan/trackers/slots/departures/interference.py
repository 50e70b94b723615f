"""Noise that differs from tone to tone, as under a spur or a neighbour on part of the band.

A channel's statistics are the same on all tones, so a stretch of tones on which the fit leaves more
behind than on the others holds interference. Its level is taken as constant on each stretch.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchchan.statistics import segments
from torchchan.trackers.slots.algebra import energy, excess_evidence
from torchchan.trackers.slots.likelihood import CellSnapshots, modes, projected, step
from torchchan.trackers.slots.profiles import Candidates, Profiles

# The log-likelihood that each end of a stretch must pay.
_EDGE = 5.5
# How often the profile is chosen anew, and how often the noise is fitted under each.
_ROUNDS, _STEPS = 3, 2
# A residual is steady if all snapshots but the strongest hold less than this share of it.
_STEADY = 0.1
# A spur has at least this share of its stretch's residual on one tone.
_SPUR = 0.8


class Disturbed(NamedTuple):
    """The links with interference.

    Attributes:
        links: Which they are.
        values: Their snapshots less the expected interference.
        whitening: The factor that makes their noise white, ``[links, pilot tones]``.
        noise: The variance that it then has, ``[links]``.
    """

    links: Tensor
    values: Tensor
    whitening: Tensor
    noise: Tensor

    def cleaned(self, data: CellSnapshots) -> CellSnapshots:
        """``data`` of all links without the interference."""
        return data._replace(values=data.values.index_put((self.links,), self.values))

    def applied(self, found: Profiles) -> Profiles:
        """The profiles of all links with this noise."""
        white = self.whitening.new_ones(len(found.noise), self.whitening.shape[1])
        return found._replace(
            noise=found.noise.index_put((self.links,), self.noise),
            whitening=white.index_put((self.links,), self.whitening),
        )


def find(data: CellSnapshots, candidates: Candidates, white: Tensor) -> Disturbed | None:
    """The links whose pilots are likelier with interference; None if there are none.

    Args:
        data: Of all links.
        candidates: The fixed profiles.
        white: The evidence of the best of those in white noise, ``[links]``.
    """
    best, lead = None, torch.zeros_like(white)
    # A spur at the edge of a precoding group passes for a jump there, and a jump for a spur.
    for grouped in (False, True):
        if (found := _search(data, candidates, grouped)) is None:
            break
        rival, evidence = found
        won = evidence - white[rival.links] > lead[rival.links]
        rival = Disturbed._make(part[won] for part in rival)
        lead[rival.links] = evidence[won] - white[rival.links]
        if best is not None:
            kept = ~torch.isin(best.links, rival.links)
            rival = Disturbed._make(
                torch.cat([x[kept], y]) for x, y in zip(best, rival, strict=True)
            )
        best = rival
    return best if lead.any() else None


def _search(
    data: CellSnapshots, candidates: Candidates, grouped: bool
) -> tuple[Disturbed, Tensor] | None:
    """The links whose noise looks uneven, and their evidence under it.

    The profile and the noise are fitted in turn, from a profile that has precoding groups or not.
    """
    links, clean, whitening = torch.arange(len(data.values)), data, None
    for count in range(_ROUNDS):
        # A steady spur is in the strongest snapshot alone. Beside the others, or under the given
        # noise, it would pass for paths at all delays.
        strongest = clean.values[:, :, -1:], clean.power[:, -1:], 0 * clean.given
        found = candidates.best(CellSnapshots(*strongest, *data[3:]), grouped or count > 0)[1]
        noise, wanted = found.noise, (found.grouping[found.row] > 0) | (count > 0 or not grouped)
        for _ in range(_STEPS):
            level = _tone_noise(whitened(data, whitening), found, noise, count == _ROUNDS - 1)
            if not (wanted := wanted & (level.diff() != 0).any(1)).any():
                return None
            links, data, level, found = (
                links[wanted],
                data.of(wanted),
                level[wanted],
                found.of(wanted),
            )
            noise, wanted = level.amin(1), wanted[wanted]
            whitening = (noise[:, None] / level).sqrt()
        raw = whitened(data, whitening)
        assert raw.whitening is not None and whitening is not None
        share = 1 - raw.whitening.square()[:, None, None]
        clean = data._replace(values=data.values - share * _residual(raw, found, noise)[0])
    assert raw.whitening is not None and whitening is not None
    clean, found, _ = candidates.best(clean)
    fit = step(*found.each(), raw._replace(power=clean.power), None).levels
    volume = 2 * data.values.shape[1:3].numel() * raw.whitening.log().sum(1)
    price = _EDGE * (whitening.diff() != 0).sum(1).clamp_min(2)
    disturbed = Disturbed(links, clean.values, whitening, fit.noise[:, 0])
    return disturbed, fit.evidence[:, 0] + volume - price


def whitened(data: CellSnapshots, whitening: Tensor | None) -> CellSnapshots:
    """``data`` under the ``whitening`` ``[links, pilot tones]`` of its noise."""
    if whitening is None:
        return data
    return data._replace(whitening=whitening[:, data.tones.unique(return_inverse=True)[1]])


def _tone_noise(data: CellSnapshots, found: Profiles, noise: Tensor, settled: bool) -> Tensor:
    """The noise variance that a fit leaves on each pilot tone, ``[links, pilot tones]``.

    Until the fit has ``settled``, it smears a spur over the tones around it.
    """
    residual, freedom = _residual(data, found, noise)
    tones, place = data.tones.unique(return_inverse=True)
    zeros = noise.new_zeros(len(noise), len(tones))
    left, freedom = (
        zeros.index_add(1, place, x).clamp_min(1e-300)
        for x in (energy(residual).sum((1, 2)), freedom)
    )
    level = _levels(left, freedom.clamp_min(1e-12))
    if residual.shape[2] == 1 or not settled:
        return level
    # What is the same in all pilot symbols, and wider than a spur, is channel that fits no profile.
    stretch = _numbered(level)
    weaker = zeros.index_add(1, place, energy(residual[:, :, :-1]).sum((1, 2)))
    steady = _sums(weaker, stretch) < _STEADY * _sums(left, stretch)
    wide = _sums((left > _SPUR * _sums(left, stretch)).double(), stretch) == 0
    return torch.where(steady & wide, level.amin(1, keepdim=True), level)


def _sums(values: Tensor, stretch: Tensor) -> Tensor:
    """For each tone, the sum of ``values`` ``[links, tones]`` over its ``stretch``."""
    zeros = values.new_zeros(len(values), values.shape[1] + 1)
    return zeros.scatter_add(1, stretch, values).gather(1, stretch)


def _residual(data: CellSnapshots, found: Profiles, noise: Tensor) -> tuple[Tensor, Tensor]:
    """What the fit leaves of ``data.values``, and its degrees of freedom ``[links, cells]``.

    Every snapshot is fitted as if it were the strongest, so that no fading is left.
    """
    if (whitening := data.whitening) is None:
        gains, vectors = modes(found.spectrum, found.grouping, data.coupling, data.tones)
        gains, vectors = gains[found.row] * found.scale[:, None], vectors[found.row]
        whitening = torch.ones_like(gains)
    else:
        gains, vectors = modes(*found.each(), data.coupling, data.tones, whitening)
    left = 1 / (1 + gains * (data.power[:, -1] / noise)[:, None])
    inner = projected(data.values * whitening[:, None, None], vectors) * left[:, None, None]
    residual = (inner.flatten(1, 2) @ vectors.mT / whitening[:, None]).view(inner.shape)
    # The strongest snapshot leaves its share of the signal too, and the others only noise.
    share = left + (inner.shape[2] - 1) * left.square()
    return residual, inner.shape[1] * (energy(vectors) @ share[..., None])[..., 0]


def _levels(left: Tensor, freedom: Tensor) -> Tensor:
    """The likeliest noise variance that is constant on stretches of tones.

    Args:
        left: The energy that a fit leaves on each tone, ``[links, tones]``.
        freedom: How many cells' noise that holds, likewise.
    """

    def means(stretch: Tensor) -> Tensor:
        return _sums(left, stretch) / _sums(freedom, stretch)

    stretch = _stretches(left, freedom)
    level, count = means(stretch), _sums(freedom, stretch)
    # The stretches on both sides of an interferer have one level, unless they prove to differ.
    louder = excess_evidence(level / level.amin(1, keepdim=True), count) > 2 * _EDGE
    level = means(torch.where(louder, stretch + 1, 0))
    white = means(0 * stretch)
    # A stretch at the band's edge pays for both of its ends too.
    proven = (freedom * (white / level).log()).sum(1) > _EDGE * stretch[:, -1].clamp_min(2)
    return torch.where(proven[:, None], level, white)


def _stretches(left: Tensor, freedom: Tensor) -> Tensor:
    """The number of each tone's stretch."""
    each = [segments.levels(*own, _EDGE) for own in zip(left.numpy(), freedom.numpy(), strict=True)]
    return _numbered(torch.from_numpy(np.stack(each)))


def _numbered(level: Tensor) -> Tensor:
    """The number of each run of equal values in ``level`` ``[links, tones]``."""
    return pad(level.diff() != 0, (1, 0)).cumsum(1)
