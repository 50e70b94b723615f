"""The LMMSE estimate of one stream from a window of its pilots, under R_time ⊗ R_frequency."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchchan.trackers.slots.algebra import energy
from torchchan.trackers.slots.likelihood import correlation, modes, shaping
from torchchan.trackers.slots.profiles import Profiles


class TimeModes(NamedTuple):
    """A window's time modes, in white noise of unit variance.

    Attributes:
        values: ``[links, antennas, time modes, pilot tones]``.
        power: ``[links, time modes]``.
        cross: Their correlation with the slot's symbols, ``[links, symbols, time modes]``.
    """

    values: Tensor
    power: Tensor
    cross: Tensor

    def under(self, noise: Tensor) -> "TimeModes":
        """The same, if the noise proves to have the variance ``noise`` ``[links]``."""
        factor = noise.rsqrt()[:, None, None]
        values = self.values * factor[..., None]
        return TimeModes(values, self.power / noise[:, None], self.cross * factor)


class Basis(NamedTuple):
    """The eigenmodes of each link's profile on the pilot tones, strongest first.

    Attributes:
        power: ``[links, modes]``.
        vectors: ``[links or 1, pilot tones, modes]``. They are orthonormal ones times the noise's
            whitening, so the projections on them have white noise.
        extended: The same modes on the tones to be estimated, ``[links or 1, modes, tones]``.
        unseen: The power on those tones that the modes lack, ``[links, tones]``.
    """

    power: Tensor
    vectors: Tensor
    extended: Tensor
    unseen: Tensor


def basis(profiles: Profiles, pilots: Tensor, tones: Tensor, snapshots: float) -> Basis:
    """One stream's modes that rise above the noise when so many ``snapshots`` are averaged."""
    spectrum, grouping, row, scale, noise, whitening, response = profiles
    if whitening is not None:
        kinds, row = torch.cat([row[:, None], whitening], 1).unique(dim=0, return_inverse=True)
        shared, whitening = kinds[:, 0].long(), kinds[:, 1:]
        spectrum, grouping = spectrum[shared], grouping[shared]
    coupling = scale.new_ones(()) * shaping(response, pilots, pilots)
    power, vectors = modes(spectrum, grouping, coupling, pilots, whitening)
    vectors = vectors if whitening is None else vectors * whitening[..., None]
    power, vectors = power.flip(-1), vectors.flip(-1)
    usable = power > 1e-13 * power[:, :1]
    visible = usable[row] & (power[row] * (scale / noise)[:, None] * snapshots > 0.02)
    rank = max(int(visible.sum(1).max()), 1)
    power, vectors, usable = power[:, :rank], vectors[..., :rank], usable[:, :rank]
    cross = correlation(spectrum, grouping, tones, pilots)[:, 0] * shaping(response, tones, pilots)
    extended = cross @ vectors
    extended = (extended * torch.where(usable, 1 / power, 0)[:, None]).mT
    total = spectrum.sum(-1)
    if response is not None:
        total = total * (1 + energy(response).sum(0)[tones % response.shape[1]])
    unseen = (total - (power[..., None] * energy(extended)).sum(1)).clamp_min(0)
    if len(spectrum) > 1:
        vectors, extended = vectors[row], extended[row]
    return Basis(power[row] * scale[:, None], vectors, extended, unseen[row] * scale[:, None])


def wiener(power: Tensor, time_power: Tensor, cross: Tensor) -> tuple[Tensor, Tensor]:
    """The Wiener filter of each mode, on time modes in white noise of unit variance.

    Args:
        power: Of the modes, ``[links, modes]``.
        time_power: Of the time modes, ``[links, time modes]``.
        cross: Their correlation with the symbols to be estimated, ``[links, symbols, time modes]``.

    Returns:
        The factor on each observation, ``[links, time modes, modes]``, after which ``cross`` gives
        the estimate; and that estimate's error variance ``[links, symbols, modes]``.
    """
    power = power[:, None]
    factor = power / (1 + time_power[..., None] * power)
    return factor, (power * (1 - cross.square() @ factor)).clamp_min(0)
