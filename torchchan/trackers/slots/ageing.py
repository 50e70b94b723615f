"""How fast a channel fades, where pilots at one place in the slot and no past cannot tell.

The data cells show it without being decided. With more antennas than streams, their part outside
the span of the estimate holds only noise and the estimate's error. With fewer, the drift of their
energy through the slot has to do, which takes many links to say as much.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchchan.trackers.slots import fading
from torchchan.trackers.slots.algebra import energy
from torchchan.trackers.slots.fading import Clock
from torchchan.trackers.slots.memory import Experience, fading_probability

# About so many independent paths make up the error that one antenna sees.
_PATHS = 3
# The factor by which chance may change the energy of the cells near the pilots.
_MARGIN = 1.1
# The tones over which the cells' energy is averaged.
_BLOCK = 8


class Aged(NamedTuple):
    """An estimate on all symbols of the slot.

    Attributes:
        channel: ``[links, antennas, streams, symbols, subcarriers]``.
        variance: Likewise.
        probability: Of the fading models, ``[links, models]``.
        evidence: That of recent links.
    """

    channel: Tensor
    variance: Tensor
    probability: Tensor
    evidence: Tensor | None


def aged(
    cells: Tensor,
    data: Tensor,
    channel: Tensor,
    variance: Tensor,
    noise: Tensor,
    time: float,
    earlier: Tensor | None,
) -> Aged | None:
    """Carry an estimate from the pilots' place to all of the slot.

    Args:
        cells: What was received, ``[links, antennas, symbols, subcarriers]``.
        data: The cells in which every stream sends data, ``[symbols, subcarriers]``.
        channel: At the pilots, ``[links, antennas, streams, subcarriers]``.
        variance: Of ``channel``.
        noise: The variance of a cell's, ``[links]``.
        time: Of the pilots, in symbols from the slot's first.
        earlier: The evidence of recent links.

    Returns:
        None if the slot has too little data.
    """
    lag = torch.arange(len(data), dtype=torch.float64) - time
    full = data.all(1)
    if full.sum() < 3:
        return None
    clock = Clock(lag, 0 * lag)
    correlation = fading.covariances(clock, Clock(0 * lag[:1], 0 * lag[:1]))[..., 0]
    lost = 1 - correlation.square()
    fixed = channel.detach().to(torch.complex128)
    power = (energy(fixed) + variance).mean((1, 3))
    if channel.shape[1] > channel.shape[2]:
        far = full & (2 * lag.abs() >= lag[full].abs().max())
        near = torch.where(full, lag.abs(), torch.inf).topk(3, largest=False).indices
        floor = noise[:, None] + variance.double().mean(1).sum(1)
        moved = [power.sum(1, keepdim=True) * lost[:, part].mean(1) for part in (near, far)]
        evidence = _outside(cells[:, :, near], cells[:, :, far], fixed, floor, moved)
    else:
        rate = (lost / lag.square().clamp_min(1))[:, full].mean(1)
        evidence = _drift(energy(cells[:, :, full]), lag[full], power.mean(1, keepdim=True) * rate)
    probability, experience = fading_probability(evidence, Experience(earlier))

    kept = (probability @ correlation)[:, None, None, :, None]
    unknown = (power[:, None, :, None, None] * (1 - kept.square())).to(variance.dtype)
    kept = kept.to(variance.dtype)
    variance = variance[:, :, :, None] * kept.square() + unknown
    return Aged(channel[:, :, :, None] * kept, variance, probability, experience.fading)


def _outside(
    near: Tensor, far: Tensor, channel: Tensor, floor: Tensor, moved: list[Tensor]
) -> Tensor:
    """The evidence ``[links, models]`` of the energy outside the span of ``channel``.

    In the cells ``near`` the pilots and in those ``far`` from them, each dimension holds ``floor``
    ``[links, subcarriers]`` plus their ``moved`` ``[links, models]``. The near ones show what
    interference there is besides, on some tones or on all data cells.
    """
    span = torch.linalg.qr(channel.permute(0, 3, 1, 2))[0]
    free = channel.shape[1] - channel.shape[2]
    early, late = (
        energy(cells - span @ (span.mH @ cells)).sum(2).mean(2) / free
        for cells in (near.permute(0, 3, 1, 2), far.permute(0, 3, 1, 2))
    )
    quiet = floor.median(1, keepdim=True).values
    # Fading grows with the distance from the pilots, and interference does not.
    kept = ((early < 4 * quiet) | (early < late / 8)) & (floor < 2 * quiet)
    kept |= kept.sum(1, keepdim=True) < kept.shape[1] / 4
    tones = kept.sum(1, keepdim=True)
    early, late, floor = ((x * kept).sum(1, keepdim=True) / tones for x in (early, late, floor))
    count = tones * far.shape[2] * free
    # The energy is nearly gamma distributed, and the floor is itself uncertain by a tenth.
    # The pilots may also overstate the floor, as when their interference lies within the span.
    floor = floor.minimum(_MARGIN * early)
    foreign = (early - _MARGIN * (floor + moved[0])).clamp_min(0)
    mean = floor + foreign + moved[1]
    unsteady = (foreign.square() + moved[1].square()) / (_PATHS * free)
    shape = mean.square() / (floor.square() * (1 / count + 0.01) + unsteady)
    ratio = (shape * late / mean).clamp_min(1e-300)
    return shape * ratio.log() - ratio - shape.lgamma()


def _drift(energies: Tensor, lag: Tensor, rate: Tensor) -> Tensor:
    """The evidence ``[links, models]`` of the slope of ``energies`` in each block of tones.

    Args:
        energies: Of the cells, ``[links, antennas, symbols, subcarriers]``.
        lag: Of those symbols.
        rate: E|dh/dt|² of a stream, ``[links, models]``.
    """
    size = min(_BLOCK, energies.shape[-1])
    blocks = energies.unfold(-1, size, size).movedim(2, 3).flatten(1, 2)
    lag = (lag - lag.mean())[:, None]
    leverage = size * lag.square().sum()
    level = blocks.mean((2, 3)).clamp_min(1e-150)
    slope = (blocks * lag).sum((2, 3)) / leverage / level
    scatter = (blocks / level[..., None, None] - 1 - slope[..., None, None] * lag).square()
    # Within a block, the channel's own shape is the same in each symbol and tilts nothing.
    scatter = scatter.mean((2, 3)) - (blocks.mean(2) / level[..., None] - 1).square().mean(2)
    chance = scatter.clamp_min(1e-12) * len(lag) / (len(lag) - 1) / leverage
    spread = chance[..., None] + 2 * rate[:, None] / level[..., None]
    # Neighbouring blocks fade together, so each counts as half.
    return -(slope.square()[..., None] / spread + spread.log()).sum(1) / 4
