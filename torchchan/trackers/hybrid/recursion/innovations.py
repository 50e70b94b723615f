"""What the filter makes of one symbol's pilots."""

import torch
from torch import Tensor

from torchchan.filters.steps import matvec
from torchchan.trackers.hybrid.algebra import power
from torchchan.trackers.hybrid.posterior.changes import missed_power
from torchchan.trackers.hybrid.recursion.fading import ORDER

_OUTSIDE = 0.3
# A gain's innovation over its variance, from which it counts as a jump, and a jump's largest power.
_SURPRISING, _LARGEST_JUMP = 8.0, 25.0
_TINY = 1e-12


def judged(
    cells: Tensor,
    innovation: Tensor,
    weight: Tensor,
    expected: Tensor,
    signal: Tensor,
    misfit: Tensor,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Tell a change of the channel from noise and from a dropout.

    Args:
        cells: Least-squares estimates, ``[items, A, tones]``.
        innovation: Less their prediction.
        weight: The inverse of their nominal noise variance.
        expected: The prediction's variance.
        signal: The channel's power, ``[items]``.
        misfit: The recent share of symbols whose innovations were far too large, ``[items]``.

    Returns:
        The new weights; the power of the change; the verdict that ``correction``
        takes; and the new ``misfit``.
    """
    pilots, total = (weight > 0).to(weight.dtype).sum((1, 2)), weight.sum((1, 2)) + 1e-6
    energy, predicted = weight * power(innovation), cells - innovation
    allowance, whole = (expected * weight).sum((1, 2)) / total, energy.sum((1, 2))
    # The cap keeps a strong burst on part of the band from counting as a misfit of all of it.
    surprise = (energy / (1 + weight * expected)).clamp_max(9).log1p().sum((1, 2)) / (pilots + 0.01)
    misfit = misfit + pilots.clamp_max(1) * (torch.sigmoid(8 * (surprise - 1.4)) - misfit) / 4
    lasting = _ramp(misfit, 0.62, 0.78)

    # A step in the common gain or phase leaves an innovation that is a multiple of the prediction.
    size = (weight * power(predicted)).sum((1, 2)) + 1e-6
    along = power((weight * innovation * predicted.conj()).sum((1, 2))) / size
    evidence = -pilots * (1 - (along / (whole + 1e-6)).clamp_max(0.99)).log()
    stepped = torch.sigmoid(2 * (evidence - 10)) * torch.sigmoid(
        along / (1 + allowance * total) - 12
    )
    missed = missed_power(innovation, weight, signal, 4 * allowance)
    missed = torch.maximum(missed, torch.maximum(lasting, stepped) * whole / total)

    level = (weight * power(cells)).sum((1, 2)) / (pilots + 0.01)
    due = size / (pilots + 0.01)
    # The stronger the signal that was due, the less closely need a symbol match the noise.
    loudness = (level - 1 - (0.02 * due).clamp_max(1)) * pilots.sqrt()
    vanished = (1 - _ramp(loudness, 3.5, 4.5)) * _ramp(due, 7, 9) * (1 - lasting)
    kept = 1 - vanished * (1 - 1e-6)
    # The rest of a change may lie outside the eigenmodes, where it is noise to them. Fitted, it
    # would suit the pilots and be wrong between them.
    novel = _OUTSIDE * missed * (1 - along / (whole + 1e-6)).clamp_min(0)
    weight = weight * kept[:, None, None] / (1 + weight * novel[:, None, None])
    return weight, missed * kept, lasting - vanished, misfit


def _ramp(value: Tensor, low: float, high: float) -> Tensor:
    """From exactly 0 to exactly 1. A sigmoid's tail, times a high SNR, would let a dropout in."""
    return ((value - low) / (high - low)).clamp(0, 1)


def observations(
    responses: Tensor, innovation: Tensor, weight: Tensor, mean: Tensor, variance: Tensor
) -> tuple[Tensor, Tensor]:
    """What one symbol says about each gain, given the others' priors, in noise of variance 1.

    Args:
        responses: ``[items, R, tones]``.
        innovation: ``[items, A, tones]``.
        weight: The inverse of its noise variance.
        mean: Of the gains before the symbol, ``[items, A, R]``.
        variance: Likewise.

    Returns:
        H ``[items, A, R, 1, ORDER]`` and y ``[items, A, R, 1]``.
    """
    deviation = variance.sqrt()
    columns = responses[:, None] * deviation.unsqueeze(-1)
    weighted = columns.conj() * weight.unsqueeze(-2)
    information = weighted @ columns.mT
    identity = torch.eye(mean.shape[-1], dtype=mean.dtype, device=mean.device)
    inverse = torch.linalg.inv_ex(identity + information).inverse
    shift = deviation * matvec(inverse, matvec(weighted, innovation))
    kept = inverse.diagonal(dim1=-2, dim2=-1).real.clamp_min(1e-9)
    # This is 1 − kept, without the cancellation.
    learned = (inverse * information.mT).real.sum(-1).clamp_min(0) + _TINY
    precision = (learned / (kept * variance)).sqrt()
    row = torch.nn.functional.pad(precision[..., None, None], (0, ORDER - 1))
    return row, (precision * (mean + shift / learned)).unsqueeze(-1)


def jumps(row: Tensor, observation: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
    """The power ``[items, A, R]`` of each gain's innovation, where that is far beyond chance.

    A timing step moves the weak gains by many times their prior. Taken for fading, it would select
    the fastest mode, whose wide belief then spoils the others for dozens of symbols.

    Args:
        row: From ``observations``.
        observation: Likewise.
        mean: Of the gains before the symbol.
        variance: Likewise.
    """
    seen = row[..., 0, 0]
    energy, expected = power(observation[..., 0] - seen * mean), 1 + seen.square() * variance
    share = _ramp(energy / expected, _SURPRISING, 2 * _SURPRISING)
    return (share * (energy - expected) / (seen.square() + 1e-3)).clamp_max(_LARGEST_JUMP)
