"""The joint eigenmodes in angle and delay of one array, learned from a window of its pilots."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchchan.trackers.slots import arrays, profiles, solve, spatial
from torchchan.trackers.slots.algebra import eigenmodes, energy
from torchchan.trackers.slots.arrays import Shape
from torchchan.trackers.slots.likelihood import CellSnapshots
from torchchan.trackers.slots.patterns import PilotGroup

# The most modes that a fit or a quick test takes, and the most eigenmodes that are worth tracking.
_TIME_MODES, _DELAY_MODES, _EIGENMODES = 16, 12, 240


class ArrayModes(NamedTuple):
    """The eigenmodes of one band, strongest first.

    Attributes:
        columns: The subcarriers with pilots, ``[pilot tones]``.
        served: The subcarriers to estimate, ``[tones]``.
        vectors: The delay modes on the first, ``[pilot tones, delay modes]``.
        extended: And on the second, ``[delay modes, tones]``.
        modes: Orthonormal, ``[antennas, eigenmodes, delay modes]``.
        power: ``[eigenmodes]``.
        footprint: The error of each cell for a unit error in every mode, ``[antennas, tones]``.
        unseen: The power of each cell that the modes lack, ``[antennas, tones]``.
    """

    columns: Tensor
    served: Tensor
    vectors: Tensor
    extended: Tensor
    modes: Tensor
    power: Tensor
    footprint: Tensor
    unseen: Tensor

    def gains(self, cells: Tensor) -> Tensor:
        """From ``[symbols, antennas, pilot tones]`` to ``[symbols, eigenmodes]``."""
        return torch.einsum("tar,ajr->tj", cells @ self.vectors.conj(), self.modes.conj())

    def channel(self, gains: Tensor) -> Tensor:
        """From ``[symbols, eigenmodes]`` to ``[symbols, antennas, tones]``."""
        return torch.einsum("tj,ajr->tar", gains, self.modes) @ self.extended


def subspace(
    band: PilotGroup, cells: Tensor, precision: Tensor, array: Shape | None
) -> ArrayModes | None:
    """Learn a band's eigenmodes; None unless its antennas are seen to be correlated.

    Args:
        band: Its tones.
        cells: Least-squares estimates, ``[symbols, antennas, pilot tones]``.
        precision: One over each symbol's noise variance, ``[symbols]``.
        array: The antennas' rows and columns, if known.
    """
    observed = _time_modes(cells, precision)
    if observed is None or not _look_correlated(observed, array):
        return None
    one, coupling = precision.new_ones(1), cells.new_ones(1, len(band.tones), len(band.tones))
    data = CellSnapshots(observed.values, observed.power, one, coupling, band.tones)
    # The family is judged on the strongest time modes, which is enough and much quicker.
    few = data._replace(values=data.values[:, :, :2], power=data.power[:, :2])
    found = profiles.Candidates(few, band.delays, band.span).best(few)[1]
    found = profiles.refined(data, found, torch.zeros(1, dtype=torch.bool))
    observed = observed.under(found.noise)
    snapshots = cells.shape[1] * float(observed.power.max() * found.noise)
    modes = solve.basis(found, band.tones, band.served_tones, snapshots)
    # The eigenmodes of a long window serve for long, and are worth a finer fit.
    effort = 2 if len(cells) >= 128 else 1
    space = spatial.learned(observed, modes, found, band.tones, array, effort)
    if space is None:
        return None
    power = space.power[0]
    count = int((power * observed.power.max() > 2).sum())
    power, chosen = power.topk(min(max(count, 1), _EIGENMODES))
    unit = torch.nn.functional.one_hot(chosen, space.power.shape[1]).to(cells.dtype)
    joint, extended = space.synthesised(unit[None])[0], modes.extended[0]
    footprint = energy(joint @ extended).sum(1) * space.beams.inflation
    dropped = space.synthesised(space.power.index_fill(1, chosen, 0)[:, None])[0, :, 0]
    unseen = dropped @ energy(extended) + modes.unseen[0]
    served = torch.arange(band.served.start, band.served.stop)
    return ArrayModes(
        band.columns, served, modes.vectors[0], extended, joint, power, footprint, unseen
    )


def _time_modes(cells: Tensor, precision: Tensor) -> solve.TimeModes | None:
    """The window's principal components in time, which need no model of fading or of offsets."""
    whitened = cells.flatten(1) * precision.sqrt()[:, None]
    symbols, size = whitened.shape
    value, vectors = eigenmodes(whitened @ whitened.mH / size)
    # Noise alone reaches the edge of the Marchenko-Pastur law.
    count = min(int((value > 1.1 * (1 + (symbols / size) ** 0.5) ** 2).sum()), _TIME_MODES)
    if not count:
        return None
    signal = value[-count:].flip(0) - 1
    values = (vectors[:, -count:].flip(1).mH @ whitened).view(count, *cells.shape[1:])
    power = signal * precision.sum() / signal.sum()
    return solve.TimeModes(values.transpose(0, 1)[None], power[None], power.new_zeros(1, 0, count))


def _look_correlated(observed: solve.TimeModes, array: Shape | None) -> bool:
    """A quick test on the tones' principal components, which spares most links the fit."""
    values, time_power = observed.values[0], observed.power[0]
    rows = (values * time_power.sqrt()[:, None]).flatten(0, 1)
    vectors = eigenmodes(rows.mT @ rows.conj())[1][:, -_DELAY_MODES:]
    gains = (values @ vectors.conj()).flatten(1)[None]
    power = energy(gains).mean(1)
    power = torch.where(power > (1 + (values.shape[-1] / len(values)) ** 0.5) ** 2, power - 1, 0)
    return bool(arrays.beams(gains, power, array).lead > 0)
