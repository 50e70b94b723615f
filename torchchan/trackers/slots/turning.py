"""How fast a channel turns as a whole, where pilots at one place in the slot cannot tell.

A carrier offset, or the Doppler shift of a line of sight, turns all cells alike. The fourth power
of QAM data has a mean that turns with them, so the data cells show it without being decided. Where
they show nothing, the variance is that of the prior.
"""

import math

import torch
from torch import Tensor

from torchchan.trackers.slots import fading
from torchchan.trackers.slots.algebra import energy, turn
from torchchan.trackers.slots.memory import Experience, fading_probability

# The share of a stream's power that an equaliser of several streams adds to the noise.
_LOADING = 0.3
# Rates to a resolution cell of the search.
_OVERSAMPLING = 8


def turned(
    cells: Tensor,
    data: Tensor,
    channel: Tensor,
    variance: Tensor,
    noise: Tensor,
    time: float,
    unknown: Tensor,
    earlier: Tensor | None,
) -> tuple[Tensor, Tensor, Tensor | None]:
    """Turn an estimate on from the pilots' place, at the rate that it lacks.

    Args:
        cells: What was received, ``[links, antennas, symbols, subcarriers]``.
        data: The cells in which every stream sends data, ``[symbols, subcarriers]``.
        channel: ``[links, antennas, streams, symbols, subcarriers]``.
        variance: Of ``channel``.
        noise: The variance of a cell's, ``[links]``.
        time: Of the pilots, in symbols from the slot's first.
        unknown: The streams whose rate the pilots have not shown, ``[links, streams]``.
        earlier: The evidence of recent streams.

    Returns:
        The channel, its variance, and the recent streams' evidence.
    """
    lag = torch.arange(len(data), dtype=torch.float64) - time
    pilot = round(time)
    fixed = channel.detach().to(torch.complex128)
    held, doubt = fixed[:, :, :, pilot], variance[:, :, :, pilot].double()
    powers = _fourth_powers(cells, held, noise[:, None] + doubt.mean(1).sum(1)) * data
    followed = (fixed * fixed[:, :, :, pilot, None].conj()).sum((1, 4)).sgn()
    rate, spread, proof = _rate((powers * followed[..., None].conj() ** 4)[unknown], lag)

    # Under each fading model, the rate is Gaussian with the spread of that model's spectrum.
    prior = fading.DOPPLER.square() / 2
    total = prior + spread
    seen = proof - rate.square() / (2 * total) - (total / spread).log() / 2
    evidence = seen.logaddexp(torch.zeros(()))
    probability, experience = fading_probability(evidence, Experience(earlier))
    shown = probability * seen.sigmoid()
    gain = prior / total
    factor = _mean_turn(shown, rate * gain, spread * gain, lag)
    factor = factor + _mean_turn(probability - shown, 0 * gain, prior.expand_as(gain), lag)

    factor = torch.ones_like(followed).masked_scatter(unknown[..., None], factor)
    factor = factor[:, None, :, :, None]
    added = (energy(fixed) * (1 - energy(factor)).clamp_min(0)).to(variance.dtype)
    return channel * factor.to(channel.dtype), variance + added, experience.fading


def _fourth_powers(cells: Tensor, channel: Tensor, noise: Tensor) -> Tensor:
    """Of the equalised ``cells``, each weighed by its reliability.

    Args:
        cells: ``[links, antennas, symbols, subcarriers]``.
        channel: ``[links, antennas, streams, subcarriers]``.
        noise: With the estimate's error, ``[links, subcarriers]``.

    Returns:
        ``[links, streams, symbols, subcarriers]``.
    """
    # Zero forcing would show how the weak directions turn, but the error lies in the strong ones.
    noise = noise + _LOADING * energy(channel).sum(1).mean(1) * (channel.shape[2] > 1)
    deviation = noise.clamp_min(1e-300).sqrt()[..., None, None]
    matrix, cells = (part.permute(0, 3, 1, 2) / deviation for part in (channel, cells))
    error = torch.linalg.inv(matrix.mH @ matrix + torch.eye(matrix.shape[-1]))
    left = error.diagonal(dim1=-2, dim2=-1).real.clamp(0, 1 - 1e-9)[..., None]
    symbols, ratio = error @ (matrix.mH @ cells) / (1 - left), left / (1 - left)
    # No point of a QAM lies beyond 1.7, and the fourth power of an outlier would drown all others.
    symbols = symbols * (1.7 / symbols.abs().clamp_min(1.7))
    scatter = 0.7 + ratio * (32 + ratio * (96 + ratio * (96 + ratio * 24)))
    return (symbols.square().square() / scatter).permute(0, 2, 3, 1)


def _rate(powers: Tensor, lag: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The rate at which ``powers`` ``[n, symbols, subcarriers]`` turn, over four.

    Returns:
        The rate in cycles per symbol; its variance; and the log-odds that it is more than chance.
        Each is ``[n, 1]``.
    """
    steps = math.ceil(4 * fading.LARGEST_CENTROID * len(lag) * _OVERSAMPLING)
    grid = torch.linspace(-1, 1, 2 * steps + 1, dtype=torch.float64) * fading.LARGEST_CENTROID
    sums, strength = powers.sum(-1), energy(powers).sum(-1)
    total = strength.sum(1, keepdim=True).clamp_min(1e-300)
    rate = grid[energy(sums @ turn(-4 * lag[:, None] * grid)).argmax(1, keepdim=True)]
    # The constellation's own angle is not taken as known, so the slope is fitted about the middle.
    angle = 8 * math.pi * (lag - (strength * lag).sum(1, keepdim=True) / total)
    for _ in range(2):
        back = turn(-4 * rate * lag)
        coherent = (sums * back).sum(1, keepdim=True)
        back = back * coherent.sgn().conj()
        curvature = ((sums * back).real * angle.square()).sum(1, keepdim=True)
        curvature = curvature.clamp_min(1e-100)
        step = ((sums * back).imag * angle).sum(1, keepdim=True) / curvature
        rate = rate + step.clamp(grid[0] - grid[1], grid[1] - grid[0])
    across = (powers * back[..., None]).imag
    scatter = (across.square().sum(-1) * angle.square()).sum(1, keepdim=True)
    spread = torch.where(curvature > 1e-100, scatter / curvature.square(), 1).clamp(1e-14, 1)
    # The mean's size is unknown too, and its likeliest value has a price.
    height = (energy(coherent) / total).clamp_min(1)
    return rate, spread, height - height.log() - 2


def _mean_turn(share: Tensor, mean: Tensor, variance: Tensor, lag: Tensor) -> Tensor:
    """E exp(2πj rate lag) ``[n, symbols]`` for a mixture of Gaussians, each ``[n, models]``."""
    kept = (-2 * math.pi**2 * variance[..., None] * lag.square()).exp()
    return (share[..., None] * kept * turn(mean[..., None] * lag)).sum(1)
