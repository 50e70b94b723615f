"""The causal LMMSE estimate of a genie that knows all but the path gains and the noise."""

import math

import torch
from torch import Tensor, nn

from torchchan.channels.prior import PathPrior
from torchchan.checks import number, whole
from torchchan.ofdm.despreading import share_cells
from torchchan.ofdm.link import Channel
from torchchan.ofdm.modem import Modem, steering
from torchchan.trackers.interface import Estimate, pack_state, pilot_cells, shared_pilots

MAX_WEIGHTS = 2048
# Below this share of the channel's power, rounding in the covariance would outweigh the noise.
_LEAST_NOISE = 1e-8
# What is left out of the model has at most this share of one cell's noise, summed over all cells.
_NEGLIGIBLE = 1e-3


class Genie(nn.Module):
    """An oracle: it is given the delays, each path's Doppler spectrum and power over time, the
    oscillator's offsets and each cell's noise variance.

    Over a run, each gain is a sum of a few known waves with white weights. Recursive least squares
    on those weights is therefore the exact causal LMMSE estimate. It takes all interference as
    white, so an estimator that learns a spur or a neighbour's pilots can pass it. ICI is left out.

    Args:
        prefix: The link's, in samples; it sets the instant that stands for a symbol.
        phase_noise: If above 0, the common phase walks by so many degrees a symbol, and the genie
            must find it from the pilots, by an iterated extended Kalman filter.
    """

    def __init__(self, prefix: int = 0, phase_noise: float = 0.0) -> None:
        super().__init__()
        self.prefix = whole("prefix", prefix, 0)
        self.phase_noise = number("phase_noise", phase_noise, 0)

    @torch.no_grad()
    def forward(
        self,
        received: Tensor,
        known: Tensor,
        *,
        statistics: Channel,
        noise_variance: float,
        used: Tensor | None = None,
        offsets: Tensor | None = None,
        cell_noise: Tensor | None = None,
    ) -> Estimate:
        """Estimate ``[..., symbols, subcarriers]``. The keywords are the fields of ``Frame``.

        Subcarriers that are not ``used`` get an estimate of 0.
        """
        value, weight = pilot_cells(received, known)
        *batch, symbols, subcarriers = shape = value.shape
        if not hasattr(statistics, "prior"):
            raise ValueError(
                f"the genie has no model of {type(statistics).__name__}; it takes a FadingChannel "
                "or a HighSpeedTrainChannel"
            )
        if share_cells(received, known):
            raise ValueError("the genie has no model of streams that share cells; use the bound")
        prior = statistics.prior(Modem(subcarriers, self.prefix).middles(symbols), symbols)
        power = sum(statistics.truth()["powers"])
        used = torch.ones(subcarriers, dtype=torch.bool) if used is None else used
        offsets = torch.ones(()) if offsets is None else offsets
        noise = torch.tensor(noise_variance) if cell_noise is None else cell_noise
        gain = offsets.abs().square()
        precision = weight * gain / noise.maximum(_LEAST_NOISE * power * gain)
        # Unit phasors and pilots differ in their last bits, which must not part equal items.
        if torch.allclose(precision, precision[:1], rtol=1e-5, atol=0):
            precision = precision[:1]
        if (precision := shared_pilots(precision)).shape[:-2].numel() > 1:
            precision = precision.expand(shape)

        floor = _NEGLIGIBLE / max(precision.max().item(), 1 / power)
        shapes, waves = _reduced(prior, used, floor)
        channel = torch.zeros_like(value).view(-1, symbols, subcarriers)
        variance = torch.full(channel.shape, power, dtype=weight.dtype)
        values = (value / offsets).reshape(channel.shape)[..., used].to(torch.complex128)
        precisions = precision.reshape(-1, symbols, subcarriers)[..., used].double()
        # Items with the same precisions share one covariance, unless it depends on their phase.
        if self.phase_noise:
            precisions = precisions.expand(len(values), -1, -1)
        together = len(values) // len(precisions)
        for place, precision in enumerate(precisions):
            items = slice(place * together, (place + 1) * together)
            if self.phase_noise:
                walk = math.radians(self.phase_noise)
                mean, error = _with_walking_phase(values[place], precision, shapes, waves, walk)
            else:
                mean, error = _least_squares(values[items], precision, shapes, waves)
            channel[items, :, used], variance[items, :, used] = mean.to(channel), error.to(variance)
        channel, variance = (part.view(*batch, symbols, -1) for part in (channel, variance))
        return Estimate(channel * offsets, variance * gain, pack_state("Genie", shape))


def _reduced(prior: PathPrior, used: Tensor, floor: float) -> tuple[Tensor, Tensor]:
    """The prior with few weights: h[t] = Σ_m shapes[t, m] · (waves[t, m] · z[m]).

    Returns:
        ``shapes`` ``[symbols, modes, used subcarriers]`` and ``waves`` ``[symbols, modes, rank]``.
    """
    shapes = steering(prior.delays, len(used))[..., used] * prior.powers.sqrt()[:, None]
    symbols = prior.waves.shape[1]
    if len(prior.waves) == 1 and shapes.ndim == 2:
        # Paths that share a spectrum have eigenmodes that fade independently, and are fewer.
        _, sizes, modes = torch.linalg.svd(shapes, full_matrices=False)
        kept = max(1, int((sizes.square() * symbols > floor).sum()))
        shapes = (sizes[:, None] * modes)[:kept]
    waves, sizes, _ = torch.linalg.svd(prior.waves, full_matrices=False)
    strongest = shapes.abs().square().sum(-1).max()
    rank = max(1, int((sizes.square() * strongest > floor).sum(-1).max()))
    modes = shapes.shape[-2]
    if modes * rank > MAX_WEIGHTS:
        raise ValueError(
            f"the genie solves for at most {MAX_WEIGHTS:,} weights, and this run needs {modes} "
            f"paths × {rank} waves; use fewer symbols"
        )
    waves = (waves * sizes[:, None])[..., :rank].transpose(0, 1)
    return shapes.expand(symbols, -1, -1), waves.expand(-1, modes, -1)


def _least_squares(
    values: Tensor, precision: Tensor, shapes: Tensor, waves: Tensor
) -> tuple[Tensor, Tensor]:
    """Condition white weights on one symbol after another.

    Args:
        values: LS estimates, ``[items, symbols, subcarriers]``.
        precision: One over their noise variance, 0 where there is none, ``[symbols, subcarriers]``.
        shapes: ``[symbols, modes, subcarriers]``.
        waves: ``[symbols, modes, rank]``.

    Returns:
        The mean, shaped as ``values``, and its error variance, shaped as ``precision``.
    """
    _, modes, rank = waves.shape
    weights = values.new_zeros(len(values), modes * rank)
    covariance = torch.eye(modes * rank, dtype=values.dtype)
    identity = torch.eye(modes, dtype=values.dtype)
    means, errors = [], []
    for value, trust, shape, wave in zip(values.unbind(1), precision, shapes, waves, strict=True):
        gains = (weights.view(-1, modes, rank) * wave).sum(-1)
        cross = (wave[:, None] @ covariance.view(modes, rank, -1))[:, 0]
        spread = (cross.view(modes, modes, rank) * wave.conj()).sum(-1)
        if trust.any():
            matched = shape.conj() * trust
            information = matched @ shape.T
            inverse = torch.linalg.inv(identity + information @ spread)
            step = (value - gains @ shape) @ (inverse @ matched).T
            shrink = inverse @ information
            shrink = (shrink + shrink.mH) / 2
            weights = weights + step @ cross.conj()
            covariance.addmm_(cross.mH, shrink @ cross, alpha=-1)
            gains, spread = gains + step @ spread.T, spread - spread @ shrink @ spread
        means.append(gains @ shape)
        errors.append((shape * (spread @ shape.conj())).sum(0).real.clamp_min(0))
    return torch.stack(means, 1), torch.stack(errors)


def _with_walking_phase(
    values: Tensor, precision: Tensor, shapes: Tensor, waves: Tensor, walk: float
) -> tuple[Tensor, Tensor]:
    """As ``_least_squares``, for one item whose phase takes steps of ``walk`` radians rms.

    A step turns all weights together, which is process noise along j times their mean. That is not
    circular, so the filter runs on real and imaginary parts. It is linearised about its own
    estimate of the step.
    """
    _, modes, rank = waves.shape
    weights, phase = values.new_zeros(modes * rank), precision.new_zeros(())
    covariance = 0.5 * torch.eye(2 * modes * rank, dtype=precision.dtype)
    identity = torch.eye(2 * modes, dtype=precision.dtype)
    means, errors = [], []
    for value, trust, shape, wave in zip(values, precision, shapes, waves, strict=True):
        to_gains, to_cells = _real_map(torch.block_diag(*wave[:, None])), _real_map(shape.T)
        mean, turn = _real_parts(weights), _real_parts(1j * weights)
        covariance.addr_(turn, turn, alpha=walk**2)
        cross = to_gains @ covariance
        spread, matched = cross @ to_gains.T, to_cells.T * (2 * trust.repeat(2))
        information = matched @ to_cells
        inverse = torch.linalg.inv(identity + information @ spread)
        step = precision.new_zeros(())
        for _ in range(3):
            taken, cells = step, _real_parts(value * torch.exp(-1j * (phase + step)))
            pull = inverse @ (matched @ cells - information @ to_gains @ (mean - taken * turn))
            step = walk**2 * (to_gains @ turn) @ pull
        mean, phase = mean - taken * turn + pull @ cross, phase + taken
        shrink = inverse @ information
        covariance.addmm_(cross.T, (shrink + shrink.T) / 2 @ cross, alpha=-1)
        weights, spread = torch.complex(*mean.chunk(2)), spread - spread @ shrink @ spread
        means.append((weights.view(modes, rank) * wave).sum(-1) @ shape * torch.exp(1j * phase))
        errors.append((to_cells @ spread * to_cells).view(2, -1, 2 * modes).sum((0, 2)))
    return torch.stack(means), torch.stack(errors).clamp_min(0)


def _real_parts(vector: Tensor) -> Tensor:
    """The real parts of ``[n]``, and then the imaginary ones; ``[2 n]``."""
    return torch.cat([vector.real, vector.imag])


def _real_map(matrix: Tensor) -> Tensor:
    """What ``[m, n]`` does to such parts, ``[2 m, 2 n]``."""
    return torch.cat([_real_parts(matrix), _real_parts(1j * matrix)], 1)
