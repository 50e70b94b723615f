"""Finds the gain, phase and timing offset that a commodity radio gives each symbol."""

import math

import torch
from torch import Tensor


def find_offsets(
    value: Tensor, weight: Tensor, expected: Tensor, tones: Tensor, last: Tensor
) -> Tensor:
    """The factor ``[items, 1, 1, tones]`` that best takes the expected channel to a symbol.

    The gain is measured against a channel of unit power. Against the prediction itself, nothing
    would hold the tracked channel's size, and it would drift to 0 or overflow.

    Args:
        value: Least-squares estimates, ``[items, 1, antennas, tones]``.
        weight: Their weights.
        expected: The tracker's prediction; 0 if it has none.
        tones: Integer subcarrier indices, ``[items, tones]``.
        last: The factor of the symbol before, which stands for a symbol that has no pilots.
    """
    value = value.to(expected.dtype)
    total = weight.sum((1, 2, 3)).clamp_min(1e-30)
    root = (weight / total[:, None, None, None]).detach().sqrt()
    own_size, size = ((root * part).flatten(1).norm(dim=1) for part in (value, expected))
    product = (weight * value * expected.conj()).sum((1, 2))
    slope = 2 * math.pi * (tones - tones.double().mean(-1, keepdim=True))
    delay = _best_delay(product.detach(), tones - tones.amin(-1, keepdim=True), slope)
    ramp = torch.exp(-1j * slope * delay)
    gain = (product * ramp.conj()).sum(-1) / (total * torch.where(size > 0, size, 1))
    # A symbol that looks nothing like the prediction keeps its own phase and timing.
    matched = gain.abs() > 0.2 * own_size
    factor = torch.where(matched[:, None], gain[:, None] * ramp, own_size[:, None] + 0j)
    return torch.where(own_size[:, None] > 0, factor, last[:, 0, 0])[:, None, None]


def _best_delay(product: Tensor, positions: Tensor, slope: Tensor) -> Tensor:
    """The delay ``[items, 1]``, in cycles per subcarrier, at which ``product`` adds up in phase."""
    points = 1 << (8 * (int(positions.max()) + 1)).bit_length()
    grid = product.new_zeros(len(product), points).scatter(1, positions, product)
    delays = torch.fft.fftfreq(points, dtype=slope.dtype, device=slope.device)
    # Evenly spaced pilots repeat the peak; the one nearest to 0 is meant.
    match = torch.fft.ifft(grid).abs() * (1 - 0.2 * delays.abs())
    delay = delays[match.argmax(-1, keepdim=True)]
    for _ in range(2):
        terms = product * torch.exp(1j * slope * delay)
        level, first, second = ((terms * slope**order).sum(-1, True) for order in range(3))
        curvature = (second * level.conj()).real - first.abs().square()
        step = -(first * level.conj()).imag / curvature.clamp_min(1e-300)
        delay = delay + step.clamp(-1 / points, 1 / points)
    return delay
