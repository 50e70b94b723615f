"""The common gain, phase and timing offset between two views of one channel."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchchan.filters.steps import abs_squared

_OVERSAMPLING = 8


class Offsets(NamedTuple):
    """A factor ``gain * ramp`` on each subcarrier.

    Attributes:
        gain: Complex, at the mean of the tones, ``[..., 1]``.
        delay: As a share of the FFT length, from −0.5 to 0.5, ``[..., 1]``.
        ramp: exp(−2πj ``delay`` (tones − their mean)), ``[..., subcarriers]``.
    """

    gain: Tensor
    delay: Tensor
    ramp: Tensor


def estimate_offsets(
    observed: Tensor, expected: Tensor, weight: Tensor, tones: Tensor, shared: tuple[int, ...] = ()
) -> Offsets:
    """The offsets that minimise Σ weight |observed − gain · ramp · expected|².

    Gradients flow through the gain; the delay counts as a constant. Where there is nothing to
    compare, the gain is 0.

    Args:
        observed: Finite, ``[..., subcarriers]``.
        expected: The channel without the offsets; broadcasts with ``observed``.
        weight: 0 for a cell that does not count; broadcasts likewise.
        tones: Distinct integer subcarrier indices; broadcasts to the ramp.
        shared: Axes with one set of offsets, such as antennas. They are kept with length 1.
    """
    product, energy = weight * observed * expected.conj(), weight * abs_squared(expected)
    if shared:
        product, energy = (x.expand(product.shape).sum(shared, True) for x in (product, energy))
    slope = 2 * math.pi * (tones - tones.double().mean(-1, keepdim=True))
    delay = _peak_delay(product.detach(), tones - tones.amin(-1, keepdim=True), slope)
    ramp = torch.exp(-1j * slope * delay).to(product.dtype)
    energy = energy.sum(-1, keepdim=True)
    gain = (product * ramp.conj()).sum(-1, keepdim=True) / torch.where(energy > 0, energy, 1)
    return Offsets(gain, delay, ramp)


def _peak_delay(product: Tensor, positions: Tensor, slope: Tensor) -> Tensor:
    """The delay ``[..., 1]`` that maximises |Σ product · exp(j slope · delay)|²."""
    points = 1 << (_OVERSAMPLING * (int(positions.max()) + 1)).bit_length()
    grid = product.new_zeros(*product.shape[:-1], points)
    grid.scatter_(-1, positions.expand(product.shape), product)
    delays = torch.fft.fftfreq(points, dtype=slope.dtype, device=slope.device)
    # Evenly spaced pilots repeat the peak; the one nearest to 0 is meant.
    match = torch.fft.ifft(grid).abs() * (1 - 0.2 * delays.abs())
    delay = delays[match.argmax(-1, keepdim=True)]
    for _ in range(2):  # Newton's method.
        terms = product * torch.exp(1j * slope * delay)
        total, first, second = ((terms * slope**order).sum(-1, True) for order in range(3))
        curvature = (second * total.conj()).real - first.abs().square()
        step = -(first * total.conj()).imag / curvature.clamp_min(1e-300)
        delay = delay + step.clamp(-1 / points, 1 / points)
    return delay
