"""Residuals that are smooth across the tones: channel that the model has missed, and not noise."""

import math

import torch
from torch import Tensor

from torchchan.trackers.hybrid.algebra import earliest, latest, pick, power, previous

_TINY = 1e-30
# E|a|²|b|² of two neighbours of unit power is 1 in white noise, and at most 2 in Rayleigh fading.
_FADED_OVERLAP = 1.5


class _Neighbours:
    """The residuals of each pilot and of the one before it in its symbol."""

    def __init__(self, residual: Tensor, weight: Tensor) -> None:
        self.present = weight > 0
        self.before = previous(self.present)
        self.paired = (self.present & (self.before >= 0)).to(weight.dtype)
        self.pairs = self.paired.sum((1, -1)) + 0.01
        count = self.present.to(weight.dtype).sum((1, -1)) + 0.01
        white = residual * ((weight + _TINY).sqrt() * self.present)
        energies = power(white)
        self.energy = energies.sum((1, -1)) / count
        # Interference on a few pilots correlates by chance as easily as so few would alone.
        shares = energies / (self.energy + 1e-6)[:, None, ..., None]
        overlap = (shares * pick(shares, self.before) * self.paired).sum((1, -1)) / self.pairs
        self.effective_pairs = self.pairs / (overlap / _FADED_OVERLAP).clamp_min(1)
        product = (white * pick(white, self.before).conj() * self.paired).sum((1, -1))
        self.correlation = product / (self.pairs * (self.energy + 1e-6))
        self.mean_weight = weight.sum((1, -1)) / count + 1e-6

    def missed(self, signal: Tensor, allowance: Tensor | float) -> Tensor:
        shared = (power(self.correlation) + 1e-12).sqrt()
        # The log-likelihood ratio of a first-order process across the pilots against white noise.
        evidence = -self.effective_pairs * (1 - shared.square().clamp_max(0.99)).log()
        # A change seldom has many times the channel's own power, as an impulse may.
        evidence = (
            evidence - 3 * (self.energy / (self.mean_weight * signal + 1) / 2).square().log1p()
        )
        # A fit leaves its own residuals correlated, by up to 1/π of the noise.
        beyond = shared * self.energy - 0.32 - allowance * self.mean_weight
        chance = torch.sigmoid(2 * (evidence - 6)) * torch.sigmoid(
            4 * (beyond * self.pairs.sqrt() - 3)
        )
        return chance * torch.maximum(shared * self.energy, self.energy - 1) / self.mean_weight


def missed_power(residual: Tensor, weight: Tensor, signal: Tensor, allowance: Tensor) -> Tensor:
    """The power of the channel in a symbol's residuals; about 0 if they are noise of any level.

    Args:
        residual: ``[items, A, tones]``.
        weight: Over the nominal noise variance, 0 off the pilots; same shape.
        signal: The channel's power, ``[items]``.
        allowance: The power that an honest estimate may leave, ``[items]``.
    """
    return _Neighbours(residual, weight).missed(signal, allowance)


def correction(
    residual: Tensor, weight: Tensor, signal: Tensor, verdict: Tensor
) -> tuple[Tensor, Tensor]:
    """What to add to each symbol's estimate and to its variance, both shaped as ``residual``.

    It interpolates the residuals along their mean delay, as far as it takes them for channel.

    Args:
        residual: In noise of variance 1, ``[items, A, symbols, tones]``.
        weight: 0 off the pilots; same shape.
        signal: The channel's power, ``[items, symbols]``.
        verdict: From 1 where all that passes the noise is channel, through 0 where the symbol
            itself must tell, to −1 where it is not to be believed; ``[items, symbols]``.
    """
    near, tones = _Neighbours(residual, weight), weight.shape[-1]
    missed = near.missed(signal, 0.0) * (1 + verdict.clamp_max(0))
    missed = torch.maximum(missed, verdict * (near.energy - 1).clamp_min(0) / near.mean_weight)
    gain = (missed * near.mean_weight / (near.energy + 1e-6)).clamp_max(1)[:, None, :, None]

    tone = torch.arange(tones, device=weight.device)
    gap = ((tone - near.before) * near.paired).sum((1, -1)) / near.pairs + 1e-3
    # The turn from pilot to pilot, for a delay from −1/8 to 7/8 of the span that they tell apart.
    turn = ((near.correlation + 1e-6) * complex(-(0.5**0.5), 0.5**0.5)).angle() - 0.75 * math.pi
    angle = (turn / gap.clamp_min(1))[:, None, :, None] * tone
    wave = torch.complex(angle.cos(), angle.sin())
    flat, left, right = residual * wave.conj(), latest(near.present), earliest(near.present)
    left, right = torch.where(left < 0, right, left), torch.where(right < tones, right, left)
    low, high = pick(flat, left), pick(flat, right)
    line = low + (high - low) * ((tone - left).to(weight) / (right - left).clamp_min(1))
    # The steps between pilots hold both their noise and the channel's curvature.
    steps = (power(flat - pick(flat, near.before)) * near.paired).sum((1, -1))
    rough = (steps + 0.5 * near.energy / near.mean_weight) / (2 * near.pairs + 0.5)
    # What the model made of the missed channel is wrong between the pilots.
    between = (1 - 1 / gap.clamp_min(1))[:, None, :, None]
    variance = gain * rough[:, None, :, None] + (1 - gain + between / 2) * missed[:, None, :, None]
    some = near.present.any(-1, keepdim=True)
    return gain * some * line * wave, variance.expand(weight.shape)
