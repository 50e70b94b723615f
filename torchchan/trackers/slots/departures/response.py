"""A response along the tones that multiplies the channel, as a filter's edge or a jump does.

No power delay profile holds one: it would pass for paths at all delays, and on a comb for their
aliases. It is taken as 1 plus a few shapes, each with a random factor. Sparse Bayesian learning
finds their variances, together with one profile, from all links of a call. Shapes that the pilots
cannot tell apart share a variance, so the tones between those pilots get that doubt.
"""

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchchan.trackers.slots.algebra import energy, excess_evidence, turn
from torchchan.trackers.slots.likelihood import CellSnapshots, correlation, step
from torchchan.trackers.slots.patterns import PilotGroup
from torchchan.trackers.slots.profiles import Choice, topped_up

# A shape is taken up if it shows so many times the energy that is expected of it.
_EXCESS = 2.0
# The log-likelihood that a response must gain, beside 1 for each link.
_PRICE = 8.0
_STEPS, _FEWEST_PILOTS = 16, 6
# The factor by which chance may lower the count of independent antennas that the residuals show.
_SLACK = 1.5
# Earlier calls fill the links up to so many.
_LINKS = 8
# What departs on one pilot tone is a cut if it correlates with the channel below this, and else
# a spur. The first is for the outermost tones, where filters are the likelier cause.
_CUT_AT_EDGE, _CUT_INSIDE = -0.7, -0.95
# The variance between two pilots, as a share of the response's squared second difference there.
_BENT = 0.02


def find(pattern: PilotGroup, fixed: Choice, earlier: CellSnapshots | None) -> Tensor | None:
    """The response, as ``Profiles.response``; None unless one is proven.

    Args:
        pattern: The pilots.
        fixed: The links' fixed profiles without one.
        earlier: The pool of earlier calls.
    """
    if len(pattern.tones) < _FEWEST_PILOTS:
        return None
    covered = torch.cat([pattern.tones, pattern.served_tones])
    first, last = int(covered.min()), int(covered.max())
    pilots, span = pattern.tones - first, pattern.span / len(pattern.streams)
    shapes = _shapes(first % 12, last - first + 1, tuple(pilots.tolist()), span)
    data, found = topped_up(fixed.data, earlier, _LINKS), fixed.found
    count = _independent(data)
    # The strongest snapshot shows nearly all of a response, and the least of any interference.
    data = data._replace(values=data.values[:, :, -1:], power=data.power[:, -1:])
    spectrum = found.spectrum[found.row].mean(0, keepdim=True)
    grouping, seen = found.grouping[found.row].mode().values[None], shapes[:, data.tones - first]
    if (fit := _fitted(data, spectrum, grouping, seen, count, screened=True)) is None:
        return None
    cell = (seen != 0).byte().argmax(1)
    outermost = torch.isin(data.tones[cell], pattern.tones[[0, -1]])
    cut = fit.coherence[cell] < torch.where(outermost, _CUT_AT_EDGE, _CUT_INSIDE)
    spurs = ((shapes[:, pilots] != 0).sum(1) == 1) & ~cut
    if not (used := (fit.variance > 0) & ~spurs).any():
        return None
    rival = _fitted(data, spectrum, grouping, seen[spurs], count, screened=False)
    if rival is None or not fit.evidence - rival.evidence > _PRICE + len(data.values):
        return None
    response = shapes[used] * fit.variance[used, None].sqrt()
    between = torch.diag(_between(response, pilots).sqrt())
    return torch.cat([response, between[between.any(1)]]).roll(first, 1)


def _independent(data: CellSnapshots) -> float:
    """How many independent antennas the links have, as far as their residuals go.

    Leakage between the pilots, from fast fading or too short a prefix, leaves the same pattern on
    all links. Unlike a response it differs from symbol to symbol, so the weakest snapshot has it.
    """
    links, antennas, snapshots, _ = data.values.shape
    # More antennas may be correlated, so they count as two.
    count = links * min(antennas, 2)
    if snapshots == 1:
        return count
    left = energy(data.values[:, :, 0]).mean(1).clamp_min(1e-300)
    pooled = (left / left.median(1, keepdim=True).values).mean(0).log()
    # The logarithm of a mean of n has the variance 1 / n. Its quartiles are 1.35 deviations apart.
    spread = pooled.quantile(pooled.new_tensor([0.25, 0.75])).diff() / 1.35
    return min(count, _SLACK / max(float(spread), 1e-9) ** 2)


@lru_cache(16)
def _shapes(offset: int, width: int, pilots: tuple[int, ...], span: float) -> Tensor:
    """Steps, ramps, notches and a filter's skirts, ``[shapes, width]``.

    Args:
        offset: Of the band's first tone in its resource block.
        width: The number of tones.
        pilots: The places of those with pilots.
        span: The range of delays that they tell apart.
    """
    tones = torch.arange(width, dtype=torch.float64)
    known, spacing = torch.tensor(pilots), (pilots[-1] - pilots[0]) / (len(pilots) - 1)

    def outwards(places: Tensor) -> Tensor:
        """How far each tone lies beyond each place, towards the nearer edge of the band."""
        side = torch.where(2 * places > width - 1, 1, -1)
        return ((tones - places[:, None]) * side[:, None]).clamp_min(0)

    # Precoders jump at the edge of a resource block, so a jump in the gap around one is there.
    places = torch.arange(pilots[0] + 1, pilots[-1] + 1)
    gap, aligned = torch.bucketize(places, known), (places + offset) % 12 == 0
    steps = outwards(places[aligned | ~torch.isin(gap, gap[aligned])] - 0.5).sign()
    distance = (tones - known[:, None]).abs() / spacing
    notches = [(1 + (distance / n).clamp_max(1).mul(torch.pi).cos()) for n in (1, 2, 3)]
    depths = spacing * tones.new_tensor([1.5, 2, 3, 4, 6, 8, 12])
    depths = depths[depths < (width - 1) / 2]
    skirts = outwards(torch.cat([depths, width - 1 - depths]))
    # A filter's group delay peaks at its edges.
    delays = span * torch.arange(5, dtype=torch.float64) / 12
    skirts = torch.cat([skirts, skirts**2, skirts**3]) * turn(-delays[:, None, None] * tones)
    shapes = torch.cat([steps, steps - 0.5, outwards(known[1:-1]), *notches, *skirts])
    shapes = shapes / shapes.abs().amax(1, keepdim=True)
    shapes = shapes * (shapes.abs() > 1e-9)
    return shapes[shapes[:, known].abs().amax(1) > 0.05]


class _ShapeFit(NamedTuple):
    """What sparse Bayesian learning has found.

    Attributes:
        variance: Of each shape's factor, ``[shapes]``.
        evidence: Of all links together.
        coherence: The correlation of each cell's residual with its channel, ``[cells]``.
    """

    variance: Tensor
    evidence: float
    coherence: Tensor


def _fitted(
    data: CellSnapshots,
    spectrum: Tensor,
    grouping: Tensor,
    shapes: Tensor,
    count: float,
    screened: bool,
) -> _ShapeFit | None:
    """Fit the ``shapes`` ``[shapes, cells]`` and one profile, which starts from ``spectrum``.

    The links' antennas are worth ``count`` independent ones. If ``screened``, the result is None
    unless the first step shows the need for some shape.
    """
    links, antennas = data.values.shape[:2]
    looks = links * min(antennas, 2)
    variance, levels = shapes.real.new_zeros(len(shapes)), None
    for number in range(_STEPS):
        used = variance > 0
        shaping = 1 + (shapes[used].T * variance[used]) @ shapes[used].conj()
        shaped = data._replace(coupling=data.coupling * shaping)
        levels, factor, _, products = step(spectrum, grouping, shaped, levels)
        signal = (correlation(spectrum, grouping, data.tones, data.tones)[0] * data.coupling).sum(0)
        weighed = shapes @ (products[:, 0] * signal)
        shown, expected = torch.linalg.vecdot(shapes, weighed).real.clamp_min(1e-300)
        ratio = shown / expected
        gain = excess_evidence(ratio, count) * (ratio > _EXCESS)
        if screened and not number and not gain.max() > _PRICE:
            return None
        # The profile is slowed at first, so that it does not take what is the shapes'.
        spectrum = spectrum * (factor.sqrt() if number < 4 else factor)
        # The shapes that stand out most divide the excess among them.
        share = (8 * ratio.log()).softmax(0) * (gain > _PRICE / 2)
        share = share / share.sum().clamp_min(1e-300)
        variance = variance * ratio + share * (ratio - 1) * looks / expected
        variance = torch.where(variance * expected > 1e-3 * looks, variance, 0)
    assert levels is not None
    residuals = products[0, 0]
    power = ((signal @ residuals.T) * signal.conj()).sum(1).real
    coherence = (residuals * signal).sum(1).real / (residuals.diagonal().real * power).sqrt()
    return _ShapeFit(variance, float(levels.evidence.sum()) * count / (links * antennas), coherence)


def _between(response: Tensor, pilots: Tensor) -> Tensor:
    """The variance ``[tones]`` of what a ``response`` that bends may do unseen by its ``pilots``.

    A few shapes that fit the pilots would otherwise claim to know the tones between them too.
    """
    bend = energy((response[:, pilots].diff() / pilots.diff()).diff()).sum(0)
    bend, place = torch.cat([bend[:1], bend, bend[-1:]]), torch.arange(response.shape[1])
    after = torch.bucketize(place, pilots).clamp(1, len(pilots) - 1)
    left, right = place - pilots[after - 1], pilots[after] - place
    return _BENT * (bend[after - 1] + bend[after]) * (left * right).abs()
