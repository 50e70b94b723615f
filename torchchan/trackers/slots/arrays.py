"""The correlation between antennas, as eigenmodes in space and delay together.

On a uniform array the covariance is Toeplitz along the rows and the columns, and so the Fourier
transform of a spectrum over angles. That spectrum is learned like a power delay profile: first one
for the link, and then one for each delay. On any other array a sample covariance has to do.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchchan.checks import whole
from torchchan.trackers.slots.algebra import eigenmodes, energy, turn

Shape = tuple[int, int]

# Angles to a beamwidth, on a line and along each side of a plane.
_LINE, _PLANE = 24, 6
_TRIAL_STEPS, _ANGLE_STEPS, _JOINT_STEPS = 3, 14, 8
# The most snapshots, the most products of a beam and a delay mode, and the most pairs of an angle
# and a delay that a fit takes.
_SNAPSHOTS, _PRODUCTS, _ATOMS = 96, 96, 1536
# Each step but the last divides a spectrum by so much. Power that stands out from the noise by
# less than that dies away, so that the fit does not keep the noise's own peaks.
_ANGLE_THRESHOLD, _JOINT_THRESHOLD = 2.0, 3.0
# The log-likelihood that a spectrum for each delay gains by chance, for each mode that it fits.
_CHANCE = 0.3


def checked_array(array: object) -> Shape | None:
    """A user's ``array`` as rows and columns."""
    if array is None:
        return None
    if not isinstance(array, tuple | list) or len(array) != 2:
        raise TypeError(f"array must be (rows, columns), such as (1, 8), got {array!r}")
    return whole("array's rows", array[0]), whole("array's columns", array[1])


def check_antennas(array: Shape | None, antennas: int) -> None:
    """Refuse a number of ``antennas`` that is not that of one or more such arrays."""
    if array is not None and antennas % math.prod(array):
        raise ValueError(
            f"array={array} has {math.prod(array)} antennas, but there are {antennas}, "
            "which is not a multiple of that"
        )


class Beams(NamedTuple):
    """Each link's covariance between the antennas.

    Attributes:
        strength: Its eigenvalues, ``[links, beams]``.
        vectors: Its eigenvectors, ``[links, antennas, beams]``.
        lead: Its evidence over independent antennas, less the price of the fit, ``[links]``.
        inflation: The factor by which errors of the fit raise the estimate's, ``[links]``.
        angles: Its spectrum, ``[links, slow axis, fast axis]``; 0 for a sample covariance.
        shape: The array's, with the axis along which the antennas are counted first as the last.
    """

    strength: Tensor
    vectors: Tensor
    lead: Tensor
    inflation: Tensor
    angles: Tensor
    shape: Shape

    def of(self, links: Tensor) -> "Beams":
        """Those of some links."""
        return Beams._make([*(field[links] for field in self[:5]), self.shape])

    def replaced(self, links: Tensor, other: "Beams") -> "Beams":
        """With ``other`` for ``links``."""
        fields = zip(self[:5], other[:5], strict=True)
        return Beams._make([*(old.index_put((links,), new) for old, new in fields), self.shape])


def _evidence(inner: Tensor, power: Tensor) -> Tensor:
    """Of independent values ``[..., n, m]`` in noise of unit variance."""
    return -(energy(inner) / (1 + power) + power.log1p()).sum((-1, -2))


def beams(gains: Tensor, power: Tensor, array: Shape | None) -> Beams:
    """Learn the covariance between the antennas.

    Args:
        gains: Independent snapshots in noise of unit variance, ``[links, antennas, snapshots]``.
        power: Of their signal on one antenna, ``[links, snapshots]``.
        array: If None, each uniform array with so many antennas is tried.
    """
    antennas = gains.shape[1]
    power, strongest = power.topk(min(_SNAPSHOTS, power.shape[1]))
    gains = gains.gather(2, strongest[:, None].expand(-1, antennas, -1))
    independent = _evidence(gains, power[:, None])
    if array is None:
        shapes = [(n, antennas // n) for n in range(1, antennas) if antennas % n == 0]
    else:
        # The antennas may be counted along the rows or down the columns.
        shapes = [(1, math.prod(array))] if 1 in array else sorted({array, array[::-1]})
    trials = [_angles(gains, power, shape, None, _TRIAL_STEPS) for shape in shapes]
    best = max(trials, key=lambda trial: float((trial.lead - independent).clamp_min(0).sum()))
    links = (best.lead > independent).nonzero()[:, 0]
    if len(links):
        more = _angles(gains[links], power[links], best.shape, best.angles[links], _ANGLE_STEPS)
        best = best.replaced(links, more)
    rival = _sampled(gains, power, best)
    links = (rival.lead > best.lead).nonzero()[:, 0]
    best = best.replaced(links, rival.of(links))
    return best._replace(lead=best.lead - independent)


def _places(antennas: int, shape: Shape) -> tuple[Tensor, Tensor, Tensor]:
    """Each antenna's panel or polarisation, and its place along the slow and the fast axis."""
    index = torch.arange(antennas)
    return index // math.prod(shape), index // shape[1] % shape[0], index % shape[1]


def _angles(gains: Tensor, power: Tensor, shape: Shape, start: Tensor | None, steps: int) -> Beams:
    """Fixed-point steps on the spectrum over angles; ``lead`` still lacks its baseline."""
    links, antennas, _ = gains.shape
    grid = (1, _LINE * shape[1]) if shape[0] == 1 else (_PLANE * shape[0], _PLANE * shape[1])
    panel, slow, fast = _places(antennas, shape)
    lags = (slow[:, None] - slow) % grid[0] * grid[1] + (fast[:, None] - fast) % grid[1]
    together = panel[:, None] == panel
    angles = power.new_full((links, *grid), 1 / math.prod(grid)) if start is None else start
    for step in range(steps + 1):
        strength, vectors = eigenmodes(torch.fft.fft2(angles).flatten(1)[:, lags] * together)
        inner, signal = vectors.mH @ gains, strength[..., None] * power[:, None]
        if step == steps:
            break
        precision = 1 / (1 + signal)
        solved = (vectors @ (inner * precision * power.sqrt()[:, None])).conj()
        diagonal = (precision * power[:, None]).sum(-1)
        both = torch.stack([solved @ solved.mH, (vectors.conj() * diagonal[:, None]) @ vectors.mT])
        by_lag = both.new_zeros(2, links, math.prod(grid))
        by_lag.index_add_(2, lags.flatten(), (both * together).flatten(2))
        found, expected = torch.fft.fft2(by_lag.unflatten(2, grid)).real
        least = 1e-13 * expected.amax((1, 2), keepdim=True) + 1e-300
        threshold = _ANGLE_THRESHOLD if start is not None and step < steps - 1 else 1
        angles = angles * found.clamp_min(least) / (threshold * expected.clamp_min(least))
    lead = _evidence(inner, signal) - 1.2 * math.prod(shape) - 3
    # Finding a beam's direction and width costs about as much as one and a half of its gains.
    determined = signal / (1 + signal)
    inflation = 1 + 1.5 * determined.amax(2).sum(1) / determined.sum((1, 2)).clamp_min(1)
    return Beams(strength, vectors, lead, inflation, angles, shape)


def _sampled(gains: Tensor, power: Tensor, like: Beams) -> Beams:
    """The sample covariance, where there are snapshots enough; ``lead`` lacks its baseline."""
    antennas = gains.shape[1]
    weight = power / (1 + power)
    total = weight.sum(1, keepdim=True).clamp_min(1e-300)
    value, vectors = eigenmodes((gains * weight[:, None]) @ gains.mH / total[..., None])
    # Noise alone spreads the eigenvalues up to the edge of the Marchenko-Pastur law.
    count = weight.square().sum(1, keepdim=True)
    real = value > 1.2 * (1 + (antennas * count).sqrt() / total).square()
    rank, energies = real.sum(1), energy(vectors.mH @ gains)
    # Each snapshot counts by the inverse of the variance with which it shows a beam's strength.
    shown = ((energies - 1) * (weight / (1 + power))[:, None]).sum(-1) / count.clamp_min(1e-300)
    floor = rank[:, None] / power.sum(1, keepdim=True).clamp_min(1e-300)
    others = (shown * ~real).sum(1, keepdim=True) / (antennas - rank[:, None]).clamp_min(1)
    strength = torch.where(real, shown, others).maximum(floor)
    signal = strength[..., None] * power[:, None]
    lead = -(energies / (1 + signal) + signal.log1p()).sum((1, 2))
    lead = lead - 1.2 * rank * (2 * antennas - rank) - 3
    lead = torch.where((count[:, 0] > 2 * rank + 1) & (rank > 0), lead, -math.inf)
    inflation = 1 + rank * (antennas - rank) / (signal / (1 + signal)).sum((1, 2)).clamp_min(1)
    return Beams(strength, vectors, lead, inflation, 0 * like.angles, like.shape)


class JointModes(NamedTuple):
    """The eigenmodes that replace one link's strongest products of a beam and a delay mode.

    Attributes:
        chosen: Those products, as indices into the flat ``[beams, modes]``.
        power: ``[chosen]``.
        rotation: Unitary, ``[chosen, chosen]``.
    """

    chosen: Tensor
    power: Tensor
    rotation: Tensor


def joint_modes(
    found: Beams,
    link: int,
    gains: Tensor,
    time_power: Tensor,
    power: Tensor,
    vectors: Tensor,
    tones: Tensor,
    profile: Tensor,
    effort: int,
) -> JointModes | None:
    """Learn a spectrum over angles for each delay; None if the evidence does not pay for it.

    Args:
        found: All links' beams.
        link: The one to take.
        gains: Its observations in noise of unit variance, ``[time modes, beams * modes]``.
        time_power: ``[time modes]``.
        power: Of the products of a beam and a delay mode, ``[beams * modes]``.
        vectors: The delay modes, ``[pilot tones, modes]``.
        tones: Of the pilots.
        profile: The power delay profile that has those modes, ``[delays]``.
        effort: The factor on the most products and pairs that the fit takes.
    """
    angles, antennas, rank = found.angles[link], found.vectors.shape[1], vectors.shape[1]
    count = min(int((power * time_power.max() > 0.1).sum()), effort * _PRODUCTS)
    if count < 4 or not angles.any() or antennas != math.prod(found.shape):
        return None
    chosen = power.topk(count).indices
    # Weak angles and delays stay as they are, in ``rest``.
    angle_power, angle = angles.flatten().topk(min(angles.numel(), effort * _ATOMS // 8))
    pairs = (angle_power[:, None] * profile).flatten()
    weight, pair = pairs.topk(effort**2 * _ATOMS)
    angle, delay = angle[pair // len(profile)], pair % len(profile)
    _, slow, fast = (place.double()[:, None] for place in _places(antennas, found.shape))
    rows, columns = angles.shape
    steering = turn(-slow * (angle // columns) / rows - fast * (angle % columns) / columns)
    delays, place = delay.unique(return_inverse=True)
    responses = vectors.mH @ turn(-tones.double()[:, None] * delays / len(profile))
    atoms = (found.vectors[link].mH @ steering)[chosen // rank] * responses[chosen % rank][:, place]
    parent = torch.diag(power[chosen]) + 0j
    rest = parent - (atoms * weight) @ atoms.mH
    strong = time_power > 1e-2 / power.max()
    gains, time_power = gains[strong][:, chosen].T, time_power[strong]
    signal = power[chosen, None] * time_power
    before = _evidence(gains, signal)
    freedom = (signal / (1 + signal)).amax(1).sum()
    strength, rotation = power[chosen], torch.eye(count, dtype=atoms.dtype)
    for step in range(_JOINT_STEPS):
        seen, precision = rotation.mH @ atoms, 1 / (1 + strength[:, None] * time_power)
        solved = (rotation.mH @ gains) * precision * time_power.sqrt()
        expected = ((precision @ time_power) @ energy(seen)).clamp_min(1e-300)
        weight = weight * energy(solved.mH @ seen).sum(0) / expected
        judged = step in (0, _JOINT_STEPS - 1)
        weight = weight if judged else weight / _JOINT_THRESHOLD
        covariance = (atoms * weight) @ atoms.mH + rest
        strength, rotation = eigenmodes(covariance)
        lead = _evidence(rotation.mH @ gains, strength[:, None] * time_power) - before
        if judged and lead < _CHANCE * freedom:
            return None
    inherited = 0.02 * float(freedom / lead) ** 2
    return JointModes(chosen, *eigenmodes(torch.lerp(covariance, parent, inherited)))
