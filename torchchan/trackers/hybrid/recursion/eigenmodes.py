"""The eigenmodes that the filter follows.

On a grid, one path takes two eigenmodes or more. Over a long run the pilots show its delay finely
enough to need only one, and each eigenmode saved is that much less noise.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchchan.trackers.hybrid.algebra import eigenmodes, power
from torchchan.trackers.hybrid.posterior.fit import WindowFit
from torchchan.trackers.hybrid.scoring import path_responses, quantiles, scoring_step
from torchchan.trackers.hybrid.site import SitePrior

_ITERATIONS = 10
# Of a path's squared Doppler spread over the site's mean.
_STILLEST, _FASTEST = 0.003, 9.0
_TINY = 1e-12


class TrackedModes(NamedTuple):
    """The ``R`` strongest eigenmodes of a channel, for centred cells.

    Attributes:
        responses: Of gains of unit variance, ``[items, R, tones]``.
        leftover: The power that they leave out, ``[items, tones]``.
        drift: The site's Doppler centroids as a matrix on the gains, in radians a symbol,
            ``[items, R, R]``.
        speed: How fast the site's paths make each gain fade, over their mean, ``[items, R]``.
    """

    responses: Tensor
    leftover: Tensor
    drift: Tensor
    speed: Tensor


class ModeChoice(nn.Module):
    """Mixes fitted paths, the stages' profile, which guards against overfitting, and the site's."""

    def __init__(self) -> None:
        super().__init__()
        self.blend = nn.Parameter(torch.tensor([1.9, -4.7, 3.1, 5.8, 0.0]))

    def forward(self, fit: WindowFit, site: SitePrior, rank: int) -> TrackedModes:
        """The ``rank`` strongest eigenmodes, or all if there are fewer."""
        solution, total = fit.solution, fit.profile.sum(-1)[:, None, None]
        waves, evidence = _paths(fit, rank)
        logit, known = (evidence @ self.blend.to(evidence))[:, None, None], site.share(total)
        share = torch.sigmoid(logit) * (1 - known)
        delay, log_power, centroid = site.paths(fit.window.delays.tones, total)
        emphases = site.emphases(total).clamp_min(_STILLEST)
        fixed = path_responses(delay, log_power + emphases.log(), fit.window.delays.tones)
        fixed = fixed * (known * total).sqrt()
        waves = torch.cat([fixed, waves * (torch.sigmoid(-logit) * (1 - known) + _TINY).sqrt()], 1)

        seen = waves @ solution.projection
        strength, vectors = eigenmodes(
            seen.mT @ seen.conj() + share * solution.strength.diag_embed()
        )
        strength = strength[:, -rank:] + 1e-7 * strength[:, -1:] + _TINY
        whitening = vectors[..., -rank:].mT * strength.rsqrt().unsqueeze(-1)
        responses = whitening @ (seen.mH @ waves + share * solution.responses)
        prior = power(waves).sum(1) + share[:, 0] * fit.window.delays.tone_power(fit.profile)
        leftover = (prior - power(responses).sum(1)).clamp_min(0)
        mixing = whitening.conj() @ seen[:, : len(delay)].mT
        drift = (mixing * (2 * math.pi * centroid)) @ mixing.mH
        # The emphases are taken off again, so that each gain has unit variance.
        plain = (1 + power(mixing) @ (1 / emphases - 1)).clamp_min(1 / _FASTEST)
        spread = 1 + power(mixing) @ (site.speeds(total) / emphases - 1)
        speed, size = (spread / plain).clamp(_STILLEST, _FASTEST).sqrt(), plain.sqrt().unsqueeze(-1)
        return TrackedModes(responses * size, leftover, drift * size.mT / size, speed)


def decoupling(responses: Tensor, weight: Tensor, noise: Tensor) -> Tensor:
    """The unitary ``[items, R, R]`` whose columns are gains that the pilots see one by one.

    The filter keeps no covariance between gains. If the pilots showed only the sum of two, symbol
    after symbol, it would grow sure of both. Gains that are all but apart already stay as they are.

    Args:
        responses: ``[items, R, tones]``.
        weight: Of the pilots, ``[items, tones]``.
        noise: ``[items]``.
    """
    gram = (responses.conj() * weight[:, None]) @ responses.mT
    seen = gram.diagonal(dim1=-2, dim2=-1).real
    whole = power(responses).sum(-1) * weight.mean(-1, keepdim=True)
    unit = seen + 1e-4 * seen.amax(-1, keepdim=True) + noise[:, None] + _TINY
    across = gram - seen.diag_embed()
    shared = (power(across) / (unit.unsqueeze(-1) * unit.unsqueeze(-2))).sum(-1).amax(-1)
    gate = (5 * shared - 0.5).clamp(0, 1)[:, None, None]
    return eigenmodes(gate * across + (seen + 1e-3 * whole).diag_embed())[1]


def _paths(fit: WindowFit, count: int) -> tuple[Tensor, Tensor]:
    """The paths' responses ``[items, count, tones]``, and how far to trust them, ``[items, 5]``."""
    solution, tones = fit.solution, fit.window.delays.tones
    data, snapshots, gain = solution.snapshots()
    snr = gain / (fit.noise + 1e-6 * gain * solution.strength[:, -1])
    data = (
        data * (fit.window.amplitude * (snr / gain / snapshots / fit.scale).sqrt())[:, None, None]
    )
    sample, projection = data.mT @ data.conj(), solution.projection * snr.sqrt()[:, None, None]
    delay, log_power = quantiles(fit.profile, snr * tones, count)
    for _ in range(_ITERATIONS):
        delay, log_power, degrees = scoring_step(delay, log_power, projection, sample, snapshots)
    # Paths that need far fewer eigenmodes than the profile does are likely to be real.
    strength = solution.strength * snr[:, None]
    sizes = [snapshots, degrees, (strength / (1 + strength)).sum(-1), strength.sum(-1)]
    logs = [(size.abs() + 0.1).log() for size in sizes]
    logs = [logs[0] - 1.5, logs[1] - 1.5, 4 * (logs[1] - logs[2]), logs[3] / 3 - 2]
    return path_responses(delay, log_power, tones), torch.stack([torch.ones_like(snr), *logs], -1)
