"""How fast a channel turns and grows as a whole, where pilots at one place in a slot cannot tell.

A carrier offset, or the Doppler shift of a line of sight, turns all cells alike. The fourth power
of QAM data has a mean that turns with them, so the data cells show it without being decided. Flat
fading from one direction also scales all cells alike, which their energy shows. Where the cells
show nothing, the variance is that of the prior.
"""

import math

import torch
from torch import Tensor

from torchchan.trackers.slots import fading
from torchchan.trackers.slots.algebra import energy, turn
from torchchan.trackers.slots.memory import Experience, fading_probability

# The share of a stream's power that an equaliser of several streams adds to the noise.
_LOADING = 0.3
# The largest share of one antenna's fading that the rates of a whole channel are taken to explain.
_FOUND = 0.8
# What lies so many standard deviations from 0 is more than chance.
_SIGMAS = 4
# The share of the energy's change that fading may leave off a parabola.
_ROUGH = 0.03
# The least variance of a measured rate.
_LEAST = 1e-14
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
    """Turn and scale an estimate on from the pilots' place, at the rates that it lacks.

    Args:
        cells: What was received, ``[links, antennas, symbols, subcarriers]``.
        data: The cells in which every stream sends data, ``[symbols, subcarriers]``.
        channel: ``[links, antennas, streams, symbols, subcarriers]``.
        variance: Of ``channel``.
        noise: The variance of a cell's, ``[links]``.
        time: Of the pilots, in symbols from the slot's first.
        unknown: The streams whose rate the pilots have not shown, ``[links, streams]``. Any
            other joins them if the cells prove more of an error than its variance allows.
        earlier: The evidence of recent streams for turning and for growing, ``[2, n, models]``.

    Returns:
        The channel, its variance, and the recent streams' evidence.
    """
    lag = torch.arange(len(data), dtype=torch.float64) - time
    pilot = round(time)
    fixed = channel.detach().to(torch.complex128)
    held, doubt = fixed[:, :, :, pilot], variance[:, :, :, pilot].double()
    symbols, ratio = _equalised(cells, held, noise[:, None] + doubt.mean(1).sum(1))
    followed = (fixed * fixed[:, :, :, pilot, None].conj()).sum((1, 4))
    power = followed[..., pilot, None].real.clamp_min(1e-300)
    ageing = (variance - variance[:, :, :, pilot, None]).clamp_min(0)
    trend, allowed = ((x / power).flatten(0, 1) for x in (followed, ageing.sum((1, 4))))
    rate = _rate(_fourth_powers(symbols, ratio) * data * trend.sgn().conj()[..., None] ** 4, lag)
    energies = energy(symbols)
    # A tone counts by its reliability, and by less if interference makes it louder than the rest.
    level = (energies * data).sum(1, keepdim=True) / data.sum(0).clamp_min(1)
    expected = (energy(trend) + allowed / channel.shape[1])[..., None]
    slope = _parabola(energies - expected, data / level.maximum(1 + ratio).square(), lag)
    if channel.shape[2] > channel.shape[1]:
        # Too few antennas leave each stream's energy mixed with the others', so none is scaled.
        slope = 0 * slope[0], torch.full_like(slope[1], _LEAST), 0 * slope[2]

    # A new channel that has passed for the old one turns otherwise than the past has suggested.
    missed = (rate[0].abs() - _SIGMAS * rate[1].sqrt()).clamp_min(0) * (rate[2] > _SIGMAS**2 / 2)
    missed = (2 * math.pi * missed * lag).square()
    unknown = unknown | (missed.sum(1) > allowed.sum(1)).view(unknown.shape)
    if not (chosen := unknown.flatten()).any():
        return channel, variance, earlier
    turns, growths = (None, None) if earlier is None else earlier
    factor, models, turns = _turn([part[chosen] for part in rate], lag, turns)
    growth, left, usual, growths = _growth([part[chosen] for part in slope], models, growths)
    allowed = allowed[chosen]
    turn_left, growth_left = (1 - energy(factor)).clamp_min(0), left * lag.square()
    # The variance that grows away from the pilots already stands for that much of the growth.
    lost = turn_left + (growth_left - allowed).clamp_min(0)
    # What has been found is no longer an error. Fading turns a channel as fast as it scales it.
    found = (2 * usual * lag.square() - turn_left - growth_left).clamp_min(0)
    found = (found / allowed.clamp_min(1e-300)).clamp_max(_FOUND / max(channel.shape[1:3]))

    def of_all(values: Tensor, others: float) -> Tensor:
        whole = values.new_full(followed.shape, others).masked_scatter(unknown[..., None], values)
        return whole[:, None, :, :, None]

    added = (energy(fixed) * of_all(lost, 0) - ageing * of_all(found, 0)).to(variance.dtype)
    factor = of_all(factor * (1 + growth * lag), 1).to(channel.dtype)
    return channel * factor, variance + added, torch.stack([turns, growths])


def _turn(
    measured: list[Tensor], lag: Tensor, earlier: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """The mean turn ``[n, symbols]``, from what ``_rate`` has ``measured``.

    Returns:
        That turn; the fading models' probabilities ``[n, models]``; and the recent evidence.
    """
    rate, spread, proof = measured
    # Under each fading model, the rate is Gaussian with the spread of that model's spectrum.
    prior = fading.DOPPLER.square() / 2
    total = prior + spread
    seen = proof - rate.square() / (2 * total) - (total / spread).log() / 2
    probability, experience = fading_probability(
        seen.logaddexp(torch.zeros(())), Experience(earlier)
    )
    shown, gain = probability * seen.sigmoid(), prior / total
    factor = _mean_turn(shown, rate * gain, spread * gain, lag)
    factor = factor + _mean_turn(probability - shown, 0 * gain, prior.expand_as(gain), lag)
    assert experience.fading is not None
    return factor, probability, experience.fading


def _growth(
    measured: list[Tensor], turning: Tensor, earlier: Tensor | None
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The share by which the amplitude grows in a symbol, from what ``_parabola`` has ``measured``.

    ``turning`` holds the fading models' probabilities that the turn has given.

    Returns:
        The growth, its error variance and its prior variance, each ``[n, 1]``; the recent evidence.
    """
    slope, scatter, bend = measured
    # A channel scales no faster than it turns, but under a carrier offset it may do so far slower.
    possible = turning @ (2 * fading.DOPPLER[:, None] >= fading.DOPPLER).double() + 1e-12
    prior = (math.pi * fading.DOPPLER).square()
    total = prior + scatter
    evidence = possible.log() - (slope.square() / total + total.log()) / 2
    probability, experience = fading_probability(evidence, Experience(earlier))
    gain = prior / total
    growth = (probability * gain * slope).sum(1, keepdim=True)
    left = (probability * (gain * scatter + (gain * slope - growth).square())).sum(1, keepdim=True)
    # In a deep fade the channel passes 0, and the energy bends more than this growth explains.
    left = left + (bend - growth.square()).clamp_min(0)
    assert experience.fading is not None
    return growth, left, (probability @ prior)[:, None], experience.fading


def _parabola(values: Tensor, weight: Tensor, lag: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Fit 2a ``lag`` + b ``lag``², and a level for each tone, to ``[n, symbols, subcarriers]``.

    Returns:
        The a of a straight line; its variance; and the least b that chance does not explain. Each
        is ``[n, 1]``. The variance is 1 where the values are no such curve.
    """

    def centred(part: Tensor) -> Tensor:
        total = weight.sum(1, keepdim=True).clamp_min(1e-300)
        return part - (weight * part).sum(1, keepdim=True) / total

    def inner(left: Tensor, right: Tensor) -> Tensor:
        return (weight * left * right).sum((1, 2), keepdim=True)

    def fitted(part: Tensor, shape: Tensor) -> Tensor:
        return inner(part, shape) / inner(shape, shape).clamp_min(1e-9)

    line, square, values = map(centred, (2 * lag[:, None], lag[:, None].square(), values))
    square = square - fitted(square, line) * line
    slope, bend = fitted(values, line), fitted(values, square)
    curve = slope * line + bend * square
    left = weight * (values - curve)
    # Fading is smooth. A burst, or a lack of data, moves all cells of a symbol off the curve.
    total = weight.sum(2, keepdim=True).clamp_min(1e-300)
    off, chance = (
        (x / total).sum(1, True) for x in (left.sum(2, True) ** 2, (left**2).sum(2, True))
    )
    smooth = off < 2 * chance + _ROUGH * inner(curve, curve)

    def scatter(shape: Tensor) -> Tensor:
        leverage = inner(shape, shape)
        found = (left * shape).square().sum((1, 2), True) / leverage.square()
        return torch.where(smooth & (leverage > 1e-9), found, 1).clamp(_LEAST, 1)[..., 0]

    return slope[..., 0], scatter(line), bend[..., 0] - _SIGMAS * scatter(square).sqrt()


def _equalised(cells: Tensor, channel: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Each stream's data symbols, and their error variance.

    Args:
        cells: ``[links, antennas, symbols, subcarriers]``.
        channel: ``[links, antennas, streams, subcarriers]``.
        noise: With the estimate's error, ``[links, subcarriers]``.

    Returns:
        ``[links * streams, symbols, subcarriers]``, and the same with 1 for the symbols.
    """
    # Zero forcing would show how the weak directions turn, but the error lies in the strong ones.
    noise = noise + _LOADING * energy(channel).sum(1).mean(1) * (channel.shape[2] > 1)
    deviation = noise.clamp_min(1e-300).sqrt()[..., None, None]
    matrix, cells = (part.permute(0, 3, 1, 2) / deviation for part in (channel, cells))
    error = torch.linalg.inv(matrix.mH @ matrix + torch.eye(matrix.shape[-1]))
    left = error.diagonal(dim1=-2, dim2=-1).real.clamp(0, 1 - 1e-9)[..., None]
    symbols, ratio = error @ (matrix.mH @ cells) / (1 - left), left / (1 - left)
    return symbols.permute(0, 2, 3, 1).flatten(0, 1), ratio.permute(0, 2, 3, 1).flatten(0, 1)


def _fourth_powers(symbols: Tensor, ratio: Tensor) -> Tensor:
    """Of equalised ``symbols``, each weighed by the reliability that its error ``ratio`` leaves."""
    # No point of a QAM lies beyond 1.7, and the fourth power of an outlier would drown all others.
    symbols = symbols * (1.7 / symbols.abs().clamp_min(1.7))
    scatter = 0.7 + ratio * (32 + ratio * (96 + ratio * (96 + ratio * 24)))
    return symbols.square().square() / scatter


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
    spread = torch.where(curvature > 1e-100, scatter / curvature.square(), 1).clamp(_LEAST, 1)
    # The mean's size is unknown too, and its likeliest value has a price.
    height = (energy(coherent) / total).clamp_min(1)
    return rate, spread, height - height.log() - 2


def _mean_turn(share: Tensor, mean: Tensor, variance: Tensor, lag: Tensor) -> Tensor:
    """E exp(2πj rate lag) ``[n, symbols]`` for a mixture of Gaussians, each ``[n, models]``."""
    kept = (-2 * math.pi**2 * variance[..., None] * lag.square()).exp()
    return (share[..., None] * kept * turn(mean[..., None] * lag)).sum(1)
