"""Each link's power delay profile: one of a fixed family, one pooled over links, or its own."""

import math
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchchan.trackers.slots.algebra import energy, recent, turn
from torchchan.trackers.slots.likelihood import (
    GROUPINGS,
    CellSnapshots,
    Levels,
    by_delay,
    levels,
    modes,
    step,
)

# What a profile's evidence pays for precoding groups, and for a delay read from the pilots.
_GROUPED, _SHIFTED = 5.0, 3.0
# A mean delay in cycles per tone: 170 ns at a spacing of 30 kHz.
_USUAL = 0.005
# Fewer links than the first do not form a pool. Earlier calls fill it up to the second.
_FEWEST, _POOL = 4, 96
_POOL_STEPS, _OWN_STEPS = 10, 6
# So many links find out whether profiles of their own are worth the time.
_PROBES = 8
# The log-likelihood that a step gains by chance, for each mode that the pilots determine.
_CHANCE = 0.5
# The share of its parent that a link's own profile keeps, if it barely leads.
_INHERITED = 0.2


class Profiles(NamedTuple):
    """The statistics of links along the tones. Links that are alike share a row.

    Attributes:
        spectrum: The power at each delay, ``[rows, streams, delays]``.
        grouping: The precoding groups, as a row of ``GROUPINGS``, ``[rows]``.
        row: Each link's, ``[links]``.
        scale: The factor on each link's spectrum, ``[links]``.
        noise: E|n|² of a cell on the quietest tones, ``[links]``.
        whitening: The factor that brings each pilot tone's noise down to that,
            ``[links, pilot tones]``; None if the noise of all links is white.
        response: All links' channels are multiplied by 1 plus these shapes, each with a random
            factor of unit variance; ``[shapes, width]``, by the tone modulo the band's width.
    """

    spectrum: Tensor
    grouping: Tensor
    row: Tensor
    scale: Tensor
    noise: Tensor
    whitening: Tensor | None = None
    response: Tensor | None = None

    def tone_noise(self, tones: int) -> Tensor:
        """E|n|² of a cell on each of so many pilot tones, ``[links, tones]``."""
        noise = self.noise[:, None].expand(-1, tones)
        return noise if self.whitening is None else noise / self.whitening.square()

    def each(self, links: Tensor | slice = slice(None)) -> tuple[Tensor, Tensor]:
        """The scaled spectra and the groupings of ``links``."""
        row = self.row[links]
        return self.spectrum[row] * self.scale[links, None, None], self.grouping[row]

    def of(self, links: Tensor) -> "Profiles":
        """Those of some links."""
        whitening = None if self.whitening is None else self.whitening[links]
        own = self.row[links], self.scale[links], self.noise[links]
        return Profiles(*self[:2], *own, whitening, self.response)

    def stream(self, place: int, weight: Tensor) -> "Profiles":
        """Those of one stream, with the noise of its least-squares estimates."""
        return self._replace(spectrum=self.spectrum[:, place, None], noise=self.noise / weight)

    def replaced(self, links: Tensor, other: "Profiles") -> "Profiles":
        """With ``other`` for ``links``, and without the rows that no link uses any more."""
        used, row = self.row.index_put((links,), other.row + len(self.spectrum)).unique(
            return_inverse=True
        )
        return Profiles(
            torch.cat([self.spectrum, other.spectrum])[used],
            torch.cat([self.grouping, other.grouping])[used],
            row,
            self.scale.index_put((links,), other.scale),
            self.noise.index_put((links,), other.noise),
            self.whitening,
            self.response,
        )


class Choice(NamedTuple):
    """Snapshots with their powers fitted, each link's likeliest fixed profile, and its evidence."""

    data: CellSnapshots
    found: Profiles
    evidence: Tensor


class ProfileFamily(NamedTuple):
    """Fixed profiles of unit power.

    Attributes:
        spectrum: ``[profiles, delays]``.
        grouping: ``[profiles]``.
        shifted: Whether a profile's delay 0 is to lie on the strongest path, ``[profiles]``.
        price: What each one's evidence must pay, ``[profiles]``.
    """

    spectrum: Tensor
    grouping: Tensor
    shifted: Tensor
    price: Tensor


def _delays(size: int, span: float) -> Tensor:
    """The grid's delays in cycles per tone. The last eighth of ``span`` stands for early paths."""
    return (torch.arange(size, dtype=torch.float64) / size + span / 8) % 1 - span / 8


@lru_cache(16)
def _family(size: int, span: float, width: int) -> ProfileFamily:
    """Exponential and flat profiles on ``size`` delays within ``span``, for ``width`` tones."""
    delay = _delays(size, span)

    def exponential(spread: float, precursor: float) -> Tensor:
        # Measured profiles have a heavier tail than one exponential.
        late = (-delay / spread).exp() + 0.005 * (-delay / (3 * spread)).exp()
        return torch.where(delay < 0, (delay / (precursor * spread)).exp(), late)

    spreads = [0.2 / size * 2**power for power in range(int(math.log2(size * span)) + 1)]
    widths = [span * share for share in (1 / 8, 1 / 6, 1 / 4, 1 / 3, 1 / 2)]
    shapes = [(exponential(spread, 0.1), 0, False) for spread in spreads]
    shapes += [(exponential(spread, 0.4), 0, True) for spread in spreads[:-1]]
    shapes += [(((delay > -w / 12) & (delay < 11 * w / 12)).double(), 0, False) for w in widths]
    shapes += [(torch.ones_like(delay), 0, False)]
    shapes += [
        (exponential(spread, 0.1), grouping, False)
        for grouping in range(1, len(GROUPINGS))
        if GROUPINGS[grouping, 0] - GROUPINGS[grouping, 1] < width
        for spread in (0.002, 0.01)
    ]
    spectrum = torch.stack([shape for shape, _, _ in shapes])
    # A path can only grow where the profile is not 0.
    spectrum = (spectrum / spectrum.sum(-1, keepdim=True) + 1e-6 / size) * (delay < 7 * span / 8)
    grouping, shifted = (torch.tensor([row[place] for row in shapes]) for place in (1, 2))
    # Where the pilots are too few to tell, a usual delay spread wins.
    unusual = ((spectrum @ delay.abs()) / _USUAL).log().abs() / 10
    return ProfileFamily(
        spectrum, grouping, shifted, unusual + _GROUPED * (grouping > 0) + _SHIFTED * shifted
    )


class Candidates:
    """A fixed family and its eigenmodes on one set of cells, which are slow to find."""

    def __init__(self, data: CellSnapshots, size: int, span: float) -> None:
        self.coupling, self.tones, self.span = data.coupling, data.tones, span
        self.family = _family(size, span, int(data.tones.max() - data.tones.min()))
        spectrum = self.family.spectrum[:, None]
        self.gains, vectors = modes(spectrum, self.family.grouping, data.coupling, data.tones)
        self.vectors = vectors.to(torch.complex64)

    def fit(self, data: CellSnapshots) -> bool:
        """Whether ``data`` are of the same cells."""
        return (
            torch.equal(data.tones, self.tones)
            and data.coupling.shape == self.coupling.shape
            and torch.allclose(data.coupling, self.coupling, rtol=1e-6, atol=0)
        )

    def best(self, data: CellSnapshots, grouped: bool = True) -> Choice:
        """Unless ``grouped``, the profiles with precoding groups, which come last, are left out."""
        tried = slice(None if grouped else int((self.family.grouping == 0).sum()))
        family, gains = ProfileFamily._make(part[tried] for part in self.family), self.gains[tried]
        size = family.spectrum.shape[-1]
        peak = self._strongest(data)
        unit = energy(data.values).mean((1, 2, 3), keepdim=True).clamp_min(1e-300)
        plain = data.values / unit.sqrt()
        moved = plain * turn(peak[:, None].double() * data.tones / size)[:, None, None]
        sources = plain.to(torch.complex64), moved.to(torch.complex64)
        kinds = zip(self.vectors[tried], family.shifted.tolist(), strict=True)
        each = [energy(sources[shifted] @ vectors.conj()).mean(1) for vectors, shifted in kinds]
        energies = torch.stack(each, 1) * unit
        fits = levels(energies, gains[None], data)
        if data.power.shape[1] > 1:
            chosen = torch.arange(len(energies)), (fits.evidence - family.price).argmax(1)
            signal = gains[chosen[1]] * fits.scale[chosen][:, None]
            power = _snapshot_powers(energies[chosen], signal, fits.noise[chosen], data.power)
            gained = power.sum(1, keepdim=True) / data.power.sum(1, keepdim=True)
            data = data._replace(power=power / gained)
            fits = fits._replace(scale=fits.scale * gained)
            fits = levels(energies, gains[None], data, fits)
        evidence, choice = (fits.evidence - family.price).max(1)
        rows, row = (choice * size + peak * family.shifted[choice]).unique(return_inverse=True)
        rolled = (torch.arange(size) - rows[:, None]) % size
        spectrum = family.spectrum[rows // size].gather(1, rolled)
        scale, noise = (part.gather(1, choice[:, None])[:, 0] for part in fits[:2])
        spectrum = spectrum[:, None].expand(-1, len(data.coupling), -1)
        found = Profiles(spectrum, family.grouping[rows // size], row, scale, noise)
        return Choice(data, found, evidence)

    def _strongest(self, data: CellSnapshots) -> Tensor:
        """The place of each link's strongest path on the grid of delays, ``[links]``."""
        size = self.family.spectrum.shape[-1]
        strongest = (data.values * data.power.sqrt()[:, None, :, None]).flatten(1, 2)
        products = (strongest.mH @ strongest) * data.coupling.sum(0)
        reach = min(self.span, _reach(data, size) / size)
        delay = _delays(size, reach)
        odds = (delay < 7 * reach / 8) * (1 - delay.abs() / (4 * reach))
        return (by_delay(products, data.tones, size) * odds).argmax(-1)


def _reach(data: CellSnapshots, size: int) -> int:
    """The first delay on the grid at which a path looks much like an early one of some stream."""
    likeness = by_delay(data.coupling[0] * data.coupling.sum(0).conj(), data.tones, size)
    high = likeness > 0.6 * energy(data.coupling[0]).sum()
    peaks = high & (likeness >= likeness.roll(1)) & (likeness >= likeness.roll(-1))
    return int(torch.cat([peaks[1:], peaks.new_ones(1)]).byte().argmax()) + 1


def _tapered(spectrum: Tensor, data: CellSnapshots) -> Tensor:
    """Where streams share cells, let no profile decay more slowly past ``_reach`` than before it.

    Under a cover code the pilots cannot tell a late path from another stream's early one. The
    likelihood then keeps the ratio between the two that it starts from, and so does the variance.
    """
    size = spectrum.shape[-1]
    reach = _reach(data, size) if len(data.coupling) > 1 else size
    if reach > size // 2:
        return spectrum
    early, late = spectrum[..., : reach // 2].sum(-1), spectrum[..., reach // 2 : reach].sum(-1)
    tail = slice(reach, size - reach // 8)
    excess = spectrum[..., tail].sum(-1) * early / late.square().clamp_min(1e-300)
    tapered = spectrum.clone()
    tapered[..., tail] /= excess.clamp(1, 1e3)[..., None]
    return tapered


def _snapshot_powers(energies: Tensor, signal: Tensor, noise: Tensor, power: Tensor) -> Tensor:
    """Fit the ``power`` ``[links, snapshots]`` of each snapshot, which depends on the fading.

    Args:
        energies: In the profile's modes, ``[links, snapshots, modes]``.
        signal: The powers of those modes, ``[links, modes]``.
        noise: ``[links]``.
        power: The first guess.
    """
    signal = signal[:, None] / noise[:, None, None]
    excess = energies / noise[:, None, None] - 1
    for _ in range(3):
        # A step of Fisher scoring.
        weight = signal / (1 + power[..., None] * signal).square()
        power = (weight * excess).sum(-1) / (weight * signal).sum(-1).clamp_min(1e-300)
        power = power.clamp_min(1e-9)
    return power


def topped_up(data: CellSnapshots, earlier: CellSnapshots | None, most: int) -> CellSnapshots:
    """``data``, and then as many links of ``earlier`` calls as make ``most`` in all."""
    if earlier is None or earlier.values.shape[1:] != data.values.shape[1:]:
        return data
    parts = (recent(new, old, most) for new, old in zip(data[:3], earlier[:3], strict=True))
    return CellSnapshots._make([*parts, *data[3:]])


def pooled(
    data: CellSnapshots, fixed: Profiles, evidence: Tensor, earlier: CellSnapshots | None
) -> tuple[Profiles, Tensor, CellSnapshots]:
    """Learn one profile for the links that are alike.

    Args:
        data: Of this call's links.
        fixed: Their best fixed profiles.
        evidence: Of those, ``[links]``.
        earlier: The pool of earlier calls, on the same cells.

    Returns:
        The profiles, with the common one wherever it is likelier; which links took it; the pool.
    """
    links, pool = len(data.values), topped_up(data, earlier, _POOL)
    if len(pool.values) < _FEWEST:
        return fixed, torch.zeros(links, dtype=torch.bool), pool
    grouping = fixed.grouping[fixed.row].mode().values[None]
    alike = fixed.grouping[fixed.row] == grouping
    spectrum = fixed.spectrum[fixed.row[alike]].mean(0, keepdim=True)
    weight, fit = torch.ones(len(pool.values), dtype=torch.float64), None
    # Each step makes the profile sparser, which only many snapshots bear out.
    steps = min(3 + pool.values.shape[:2].numel() // 8, _POOL_STEPS)
    for count in range(steps):
        spectrum = _tapered(spectrum, data) if count == steps // 2 else spectrum
        fit, factor, freedom, _ = step(spectrum, grouping, pool, fit, weight)
        last, spectrum = spectrum, spectrum * factor
        # A link that is far likelier under a fixed profile would spoil the pool for the others.
        lead = fit.evidence[:links, 0] - evidence
        weight[:links] = (lead - lead.median().clamp_max(0) + 10).sigmoid()
    assert fit is not None
    # The pool has been fitted to each link too, which pays its share of that.
    lead = lead - (freedom[:links] + len(data.tones) / 3) / weight.sum()
    # Where most links take it, the others probably differ only by chance.
    share = ((lead > 0).sum() + 1) / (links + 2)
    members = lead + share.logit() > 0
    chosen = members.nonzero()[:, 0]
    common = Profiles(last, grouping, 0 * chosen, fit.scale[chosen, 0], fit.noise[chosen, 0])
    return fixed.replaced(chosen, common), members, pool


def refined(data: CellSnapshots, parent: Profiles, alike: Tensor) -> Profiles:
    """Give each link a profile of its own, where the evidence pays for its freedom.

    Args:
        data: Of all links.
        parent: The profiles to start from.
        alike: Which links have the pooled profile. A few of them are tried in the name of all.
    """
    if alike.sum() <= 2 * _PROBES:
        return _refined(data, parent, torch.arange(len(alike)))[0]
    probes, others = alike.nonzero()[:, 0].tensor_split([_PROBES])
    profiles, taken = _refined(data, parent, torch.cat([probes, (~alike).nonzero()[:, 0]]))
    worthwhile = (taken < _PROBES).sum() > _PROBES / 2
    return _refined(data, profiles, others)[0] if worthwhile else profiles


def _refined(data: CellSnapshots, parent: Profiles, links: Tensor) -> tuple[Profiles, Tensor]:
    """The profiles after trying ``links``, and the places among those that got their own.

    With few snapshots the likeliest profile is too sparse. So a link takes steps only while each
    gains more than chance would, and keeps a little of its parent.
    """
    data = data.of(links)
    start, grouping = parent.each(links)
    noise = parent.noise[links, None]
    first, factor, freedom, _ = step(start, grouping, data, Levels(noise / noise, noise, noise))
    parent = parent._replace(
        scale=parent.scale.index_put((links,), parent.scale[links] * first.scale[:, 0]),
        noise=parent.noise.index_put((links,), first.noise[:, 0]),
    )
    start = start * first.scale[..., None]
    spectrum, noise, evidence = start * factor, first.noise.clone(), first.evidence.clone()
    active = torch.arange(len(links))
    for _ in range(_OWN_STEPS):
        last = Levels(torch.ones_like(noise[active]), noise[active], evidence[active])
        fit, factor, *_ = step(spectrum[active], grouping[active], data.of(active), last)
        gained = (fit.evidence - last.evidence)[:, 0] > _CHANCE * freedom[active] + 1
        active = active[gained]
        if not len(active):
            break
        factor = (factor * fit.scale[..., None])[gained]
        spectrum[active] = _tapered(spectrum[active] * factor, data)
        noise[active], evidence[active] = fit.noise[gained], fit.evidence[gained]
    lead = (evidence - first.evidence)[:, 0]
    taken = (lead > 0).nonzero()[:, 0]
    blend = (_INHERITED * freedom / lead.maximum(freedom))[taken, None, None]
    spectrum = torch.lerp(spectrum[taken], start[taken], blend)
    row, ones = torch.arange(len(taken)), torch.ones_like(lead[taken])
    own = Profiles(spectrum, grouping[taken], row, ones, noise[taken, 0])
    return parent.replaced(links[taken], own), taken
