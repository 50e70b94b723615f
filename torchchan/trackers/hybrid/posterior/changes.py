"""Residuals that are smooth across the tones: channel that the model has missed, and not noise."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchchan.trackers.hybrid.algebra import floats, power, root

# E|a|²|b|² of two neighbours of unit power is 1 in white noise, and at most 2 in Rayleigh fading.
_FADED_OVERLAP = 1.5


class Spacing:
    """Where the pilots of ``weight`` ``[items, A, ..., tones]`` lie within their symbols.

    Its masks and places are floats, since arithmetic on them is several times faster.

    Attributes:
        present: 1 on the pilots and else 0.
        left: The nearest pilot at or below each tone, or −1.
        right: The nearest at or above it, or the number of tones.
        before: The index of the one strictly below, or 0.
        paired: 1 on the pilots that have such a one.
        pairs: Their number in each symbol, ``[items, ...]``.
        gap: Their mean distance, likewise.
    """

    def __init__(self, weight: Tensor) -> None:
        self.weight, self.present = weight, weight.detach().sign()
        self.tone = torch.arange(weight.shape[-1], device=weight.device).to(weight)
        counted = (self.present * (self.tone + 1)).cummax(-1).values
        self.left, below = counted - 1, pad(counted[..., :-1], (1, 0))
        self.before, self.paired = (below - 1).clamp_min(0).long(), self.present * below.sign()
        self.pairs = _total(self.paired) + 0.01
        self.gap = _total((counted - below) * self.paired) / self.pairs + 1e-3
        counted = (self.present.flip(-1) * (self.tone + 1)).cummax(-1).values
        self.right = len(self.tone) - counted.flip(-1)


def _total(cells: Tensor) -> Tensor:
    """The sum over the antennas and the tones."""
    return cells.sum(-1).sum(1)


class _Neighbours:
    """The residuals of each pilot and of the one before it in its symbol."""

    def __init__(self, residual: Tensor, spacing: Spacing) -> None:
        weight, before, paired = spacing.weight, spacing.before, spacing.paired
        self.pairs, count = spacing.pairs, _total(spacing.present) + 0.01
        white = residual * root(weight)
        energies = power(white)
        self.energy = _total(energies) / count
        # Interference on a few pilots correlates by chance as easily as so few would alone.
        shares = energies / (self.energy + 1e-6)[:, None, ..., None]
        overlap = _total(shares * shares.gather(-1, before) * paired) / self.pairs
        self.effective_pairs = self.pairs / (overlap / _FADED_OVERLAP).clamp_min(1)
        product = _total(white * paired * white.gather(-1, before).conj())
        self.correlation = product / (self.pairs * (self.energy + 1e-6))
        self.mean_weight = _total(weight) / count + 1e-6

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
    return _Neighbours(residual, Spacing(weight)).missed(signal, allowance)


def correction(
    residual: Tensor, spacing: Spacing, signal: Tensor, verdict: Tensor
) -> tuple[Tensor, Tensor]:
    """What to add to each symbol's estimate and to its variance, which is level in a symbol.

    It interpolates the residuals along their mean delay, as far as it takes them for channel.

    Args:
        residual: In noise of variance 1, ``[items, A, symbols, tones]``.
        spacing: Of the pilots, with their weights.
        signal: The channel's power, ``[items, symbols]``.
        verdict: From 1 where all that passes the noise is channel, through 0 where the symbol
            itself must tell, to −1 where it is not to be believed; ``[items, symbols]``.
    """
    near, tones = _Neighbours(residual, spacing), residual.shape[-1]
    missed = near.missed(signal, 0.0) * (1 + verdict.clamp_max(0))
    missed = torch.maximum(missed, verdict * (near.energy - 1).clamp_min(0) / near.mean_weight)
    gain = (missed * near.mean_weight / (near.energy + 1e-6)).clamp_max(1)[:, None, :, None]

    tone, gap = spacing.tone, spacing.gap.clamp_min(1)
    # The turn from pilot to pilot, for a delay from −1/8 to 7/8 of the span that they tell apart.
    turn = ((near.correlation + 1e-6) * complex(-(0.5**0.5), 0.5**0.5)).angle() - 0.75 * math.pi
    wave = _wave(turn / gap, tones)[:, None]
    flat, left, right = residual * wave.conj(), spacing.left, spacing.right
    # Beyond the outermost pilots both ends are the same one.
    left, right = torch.maximum(left, right[..., :1]), torch.minimum(right, left[..., -1:])
    low, high = (flat.gather(-1, x.clamp(0, tones - 1).long()) for x in (left, right))
    line = low + (high - low) * ((tone - left) / (right - left).clamp_min(1))
    # The steps between pilots hold both their noise and the channel's curvature.
    steps = _total(floats((flat - flat.gather(-1, spacing.before)) * spacing.paired).square())
    rough = (steps + 0.5 * near.energy / near.mean_weight) / (2 * near.pairs + 0.5)
    # What the model made of the missed channel is wrong between the pilots.
    between = (1 - 1 / gap)[:, None, :, None]
    variance = gain * rough[:, None, :, None] + (1 - gain + between / 2) * missed[:, None, :, None]
    some = spacing.left[..., -1:] >= 0
    return (gain * some) * line * wave, variance.expand(some.shape)


def _wave(turn: Tensor, tones: int) -> Tensor:
    """exp(j turn k) ``[..., tones]``, as the product of a coarse and a fine step in k."""
    size = math.isqrt(tones) + 1
    fine = turn.unsqueeze(-1) * torch.arange(size, device=turn.device)
    coarse, fine = (torch.complex(x.cos(), x.sin()) for x in (size * fine, fine))
    return (coarse.unsqueeze(-1) * fine.unsqueeze(-2)).flatten(-2)[..., :tones]
