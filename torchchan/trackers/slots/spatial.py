"""The final LMMSE estimate of one stream, with its antennas' correlation where that is proven."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchchan.trackers.slots import arrays
from torchchan.trackers.slots.algebra import energy
from torchchan.trackers.slots.arrays import Beams, JointModes, Shape
from torchchan.trackers.slots.likelihood import projected
from torchchan.trackers.slots.profiles import Profiles
from torchchan.trackers.slots.solve import Basis, TimeModes, wiener

# With fewer antennas, a spectrum over angles for each delay is not tried.
_FEWEST_JOINT = 4


class Space(NamedTuple):
    """The links whose antennas are correlated.

    Attributes:
        links: Which they are.
        beams: Theirs.
        power: Of each product of a beam and a delay mode, ``[links, beams * modes]``.
        joint: The eigenmodes that replace some of those, by place in ``links``.
    """

    links: Tensor
    beams: Beams
    power: Tensor
    joint: dict[int, JointModes]

    def analysed(self, gains: Tensor) -> Tensor:
        """From ``[links, antennas, symbols, modes]`` to ``[links, symbols, eigenmodes]``."""
        flat = (self.beams.vectors.mH[:, None] @ gains.transpose(1, 2)).flatten(2)
        for link, (chosen, _, rotation) in self.joint.items():
            flat[link][:, chosen] = flat[link][:, chosen] @ rotation.conj()
        return flat

    def synthesised(self, flat: Tensor) -> Tensor:
        """The reverse of ``analysed``. Real values are taken as independent errors' variances."""
        matrix = (lambda x: x) if flat.is_complex() else energy
        flat = flat.clone()
        for link, (chosen, _, rotation) in self.joint.items():
            flat[link][:, chosen] = flat[link][:, chosen] @ matrix(rotation).mT
        vectors = matrix(self.beams.vectors)[:, None]
        return (vectors @ flat.unflatten(2, (vectors.shape[-1], -1))).transpose(1, 2)


def learned(
    observed: TimeModes,
    modes: Basis,
    profiles: Profiles,
    tones: Tensor,
    array: Shape | None,
    effort: int = 1,
) -> Space | None:
    """Learn the correlation between the antennas; None if no link shows any.

    ``effort`` multiplies the sizes of the fit in angle and delay.
    """
    antennas = observed.values.shape[1]
    if antennas == 1:
        return None
    gains = projected(observed.values.detach(), modes.vectors)
    power = observed.power[..., None] * modes.power[:, None]
    found = arrays.beams(gains.flatten(2), power.flatten(1), array)
    links = (found.lead > 0).nonzero()[:, 0]
    if not len(links):
        return None
    found = found.of(links)
    power = (found.strength[..., None] * modes.power[links, None]).flatten(1)
    flat, joint = Space(links, found, power, {}).analysed(gains[links]), {}
    spectra, grouping = profiles.each(links)
    vectors = modes.vectors.expand(len(gains), -1, -1)
    for place, link in enumerate(links.tolist() if antennas >= _FEWEST_JOINT else ()):
        data = flat[place], observed.power[link], power[place], vectors[link], tones
        own = (
            None
            if grouping[place] or profiles.response is not None
            else arrays.joint_modes(found, place, *data, spectra[place, 0], effort)
        )
        if own is not None:
            joint[place], power[place, own.chosen] = own, own.power
    return Space(links, found, power, joint)


def solved(
    observed: TimeModes, modes: Basis, space: Space | None, rotation: Tensor, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    """The channel ``[links, antennas, symbols, tones]``, and its variance with antennas or 1.

    Args:
        observed: The window.
        modes: The links' delay modes.
        space: The correlation between their antennas.
        rotation: The centroid's turn at each symbol, ``[links, symbols]``.
        dtype: Of the channel.
    """
    gains = projected(observed.values, modes.vectors)
    cross = observed.cross * rotation[..., None]
    factor, variance = wiener(modes.power, observed.power, observed.cross)
    estimate, variance = cross[:, None] @ (gains * factor[:, None]), variance[:, None]
    if space is not None:
        links = space.links
        factor, joint = wiener(space.power, observed.power[links], observed.cross[links])
        filtered = cross[links] @ (space.analysed(gains[links]) * factor)
        estimate = estimate.index_put((links,), space.synthesised(filtered))
        joint = space.synthesised(joint * space.beams.inflation[:, None, None])
        variance = variance.expand(estimate.shape).index_put((links,), joint)

    def on_tones(values: Tensor, shapes: Tensor) -> Tensor:
        rows = values.reshape(len(shapes), -1, values.shape[-1]).to(shapes.dtype)
        return (rows @ shapes).view(*values.shape[:-1], -1)

    extended = modes.extended.to(dtype)
    variance = on_tones(variance, energy(extended)) + modes.unseen[:, None, None].to(
        dtype.to_real()
    )
    return on_tones(estimate, extended), variance
