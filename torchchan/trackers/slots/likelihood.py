"""The Gaussian likelihood of pilots under a power delay profile, and its maximisation.

Snapshot m of the cells has the covariance μ[m] Σₛ coupling[s] ∘ R[s] + σ²I, where R[s] is the
Fourier transform of stream s's profile at the lags between the cells' tones. Where the noise
differs from tone to tone, that holds after each cell is multiplied by its whitening factor.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchchan.trackers.slots.algebra import eigenmodes, energy

# The log-likelihood by which a noise level must beat the given one to overrule it.
_OVERRULE = 6.0
# Rounding in single precision is noise of about this share of the signal.
_LEAST_NOISE = 1e-10
# The size and the offset of each way in which a precoder may group the tones; none comes first.
GROUPINGS = torch.tensor(
    [(1 << 30, 1 << 29), (12, 0), (24, 0), (24, 12), (48, 0), (48, 12), (48, 24), (48, 36)],
    device="cpu",
)


class CellSnapshots(NamedTuple):
    """Uncorrelated observations of some cells.

    Attributes:
        values: ``[links, antennas, snapshots, cells]``.
        power: μ, ``[links, snapshots]``; 0 for a snapshot that a link lacks.
        given: The noise variance that the caller expects, or 0, ``[links]``.
        coupling: The products of the cells' pilots, ``[streams, cells, cells]``.
        tones: Of the cells, ``[cells]``.
        whitening: The factor that makes the noise white, ``[links, cells]``; None if it is. Only a
            profile for each link can be fitted under it.
    """

    values: Tensor
    power: Tensor
    given: Tensor
    coupling: Tensor
    tones: Tensor
    whitening: Tensor | None = None

    def of(self, links: Tensor) -> "CellSnapshots":
        """Those of some links."""
        own = self.values[links], self.power[links], self.given[links]
        whitening = None if self.whitening is None else self.whitening[links]
        return CellSnapshots(*own, self.coupling, self.tones, whitening)


class Levels(NamedTuple):
    """The likeliest scale of a profile, the noise variance, and their log-likelihood."""

    scale: Tensor
    noise: Tensor
    evidence: Tensor


def correlation(spectrum: Tensor, grouping: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """E[h(rows) h(columns)*] between two sets of tones, ``[n, streams, rows, columns]``.

    Args:
        spectrum: The power at each delay, ``[n, streams, delays]``.
        grouping: A row of ``GROUPINGS`` for each, ``[n]``.
        rows: Tones.
        columns: Tones.
    """
    found = torch.fft.fft(spectrum)[..., (rows[:, None] - columns) % spectrum.shape[-1]]
    return found * _same_group(grouping, rows, columns) if grouping.any() else found


def shaping(response: Tensor | None, rows: Tensor, columns: Tensor) -> Tensor | float:
    """The factor that a ``Profiles.response`` puts on ``correlation``, ``[rows, columns]``."""
    if response is None:
        return 1.0
    size = response.shape[1]
    return 1 + response[:, rows % size].T @ response[:, columns % size].conj()


def _same_group(grouping: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    size, offset = GROUPINGS[grouping].T[..., None]
    return ((rows + offset) // size)[:, None, :, None] == ((columns + offset) // size)[
        :, None, None
    ]


def modes(
    spectrum: Tensor,
    grouping: Tensor,
    coupling: Tensor,
    tones: Tensor,
    whitening: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """The eigenmodes of the cells' whitened signal: powers ``[n, cells]`` and vectors."""
    signal = (correlation(spectrum, grouping, tones, tones) * coupling).sum(1)
    if whitening is not None:
        signal = signal * whitening[:, None] * whitening[..., None]
    return eigenmodes(signal)


def by_delay(products: Tensor, tones: Tensor, size: int) -> Tensor:
    """Σ ``products[..., n, m]`` exp(−2πj (tone n − tone m) τ) on ``size`` delays τ; it is real."""
    lags = ((tones[:, None] - tones) % size).flatten()
    flat = products.flatten(-2)
    return torch.fft.fft(flat.new_zeros(*flat.shape[:-1], size).index_add_(-1, lags, flat)).real


def projected(values: Tensor, vectors: Tensor) -> Tensor:
    """``values`` ``[links, ..., cells]`` on the ``vectors`` ``[links or 1, cells, modes]``."""
    rows = values.reshape(len(vectors), -1, values.shape[-1])
    return (rows @ vectors.conj()).view(*values.shape[:-1], -1)


def levels(
    energies: Tensor, gains: Tensor, data: CellSnapshots, start: Levels | None = None
) -> Levels:
    """Fit the scale and the noise of several profiles to each link; each ``[links, profiles]``.

    Args:
        energies: In each profile's modes, averaged over the antennas,
            ``[links, profiles, snapshots, cells]``.
        gains: The powers of those modes, ``[links or 1, profiles, cells]``.
        data: The snapshots.
        start: The fit to a profile much like each.
    """
    present = (data.power > 0).float()[:, None, :, None].expand(-1, 1, -1, gains.shape[-1])
    present = present.flatten(2)
    count = present.sum(-1)
    # In units of the mean energy, single precision does for any signal level.
    unit = (energies[:, :1].sum((-1, -2)) / count).clamp_min(1e-300)
    energies = (energies / unit[..., None, None]).float().flatten(2)
    gains = (data.power.float()[:, None, :, None] * gains.float()[:, :, None]).flatten(2)
    given = (data.given[:, None] / unit).clamp(_LEAST_NOISE, 1e10).float()
    trusted = data.given[:, None] > 0
    if start is None:
        scale = count / gains.sum(-1)
        noise = torch.where(trusted, given.clamp_max(1), 0.1).expand_as(scale)
    else:
        scale, noise = (start.scale / unit).float(), (start.noise / unit).float()
    for _ in range(4 if start is None else 2):
        precision = present / torch.addcmul(noise[..., None], scale[..., None], gains)
        misfit = energies * precision.square()
        signal = torch.linalg.vecdot(gains, misfit) / torch.linalg.vecdot(gains, precision)
        scale = (scale * signal).clamp_min(1e-12)
        noise = (noise * misfit.sum(-1) / precision.sum(-1)).clamp_min(_LEAST_NOISE)
    # A signal too weak to be seen may still be as strong as the scale's standard error.
    information = data.values.shape[1] * torch.linalg.vecdot(gains, gains)
    scale = scale.maximum(noise * information.rsqrt())

    def evidence(noise: Tensor) -> Tensor:
        variance = torch.addcmul(noise[..., None], scale[..., None], gains)
        total = torch.linalg.vecdot(present, energies / variance + variance.log())
        return -data.values.shape[1] * (total.double() + count * unit.log())

    free, fixed = evidence(noise) - _OVERRULE, evidence(given)
    kept = trusted & (fixed >= free)
    noise = torch.where(kept, given, noise)
    return Levels(scale * unit, noise * unit, torch.where(kept, fixed, free))


class Step(NamedTuple):
    """The fit of some profiles, and the factor ``[n, streams, delays]`` that improves them.

    ``freedom`` is the number of modes that each link's pilots determine, ``[links]``.
    ``products`` holds the sums of x*xᵀ and of their expectation, ``[2, n, cells, cells]``.
    """

    levels: Levels
    factor: Tensor
    freedom: Tensor
    products: Tensor


def step(
    spectrum: Tensor,
    grouping: Tensor,
    data: CellSnapshots,
    start: Levels | None,
    weight: Tensor | None = None,
) -> Step:
    """One fixed-point step of sparse Bayesian learning.

    The factor at a delay is xᴴC′x / tr(C⁻¹C′), where x = C⁻¹y and C′ is the derivative of the
    covariance C by that delay's power.

    Args:
        spectrum: One profile for each link, or one for all, ``[links or 1, streams, delays]``.
        grouping: ``[links or 1]``.
        data: The snapshots.
        start: The last step's levels.
        weight: Each link's say in a common profile, ``[links]``.
    """
    gains, vectors = modes(spectrum, grouping, data.coupling, data.tones, data.whitening)
    if data.whitening is not None:
        vectors = vectors * data.whitening[..., None]
    inner = projected(data.values, vectors)
    fit = levels(energy(inner).mean(1)[:, None], gains[:, None], data, start)
    power = (data.power * fit.scale)[..., None]
    precision = 1 / (power * gains[:, None] + fit.noise[..., None])
    freedom = (power * gains[:, None] * precision).amax(1).sum(-1)
    if weight is not None:
        power = power * weight[:, None, None]
    size, antennas = gains.shape[-1], inner.shape[1]
    solved = (inner * (power.sqrt() * precision)[:, None]).reshape(len(spectrum), -1, size)
    solved = solved @ vectors.mT
    diagonal = antennas * (power * precision).reshape(len(spectrum), -1, size).sum(1)
    both = torch.stack([solved.mH @ solved, (vectors.conj() * diagonal[:, None]) @ vectors.mT])
    if grouping.any():
        both = both * _same_group(grouping, data.tones, data.tones)[:, 0]
    found, expected = by_delay(both[:, :, None] * data.coupling, data.tones, spectrum.shape[-1])
    least = 1e-13 * expected.amax(-1, keepdim=True) + 1e-300
    return Step(fit, found.clamp_min(least) / expected.clamp_min(least), freedom, both)
