"""What the stages' networks read."""

import math

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchchan.trackers.hybrid.algebra import packed_product
from torchchan.trackers.hybrid.coverage import Coverage
from torchchan.trackers.hybrid.spectra import DelayBasis, DopplerGrid


def _floored_log(values: Tensor) -> Tensor:
    """The log of a spectrum ``[items, n]``, whose lowest values are lost in rounding."""
    values = values.abs()
    return (values + 1e-5 * values.mean(-1, keepdim=True) + 1e-12).log()


def ratios(terms: list[Tensor], log_power: Tensor, level: Tensor) -> Tensor:
    """The log fixed-point ratio, how well each power is seen, and ``level``: ``[items, 3, n]``."""
    data, trace = (_floored_log(term) for term in terms)
    ratio = softplus(data - trace + 4) - 4
    return torch.stack([ratio, (log_power + trace + 3).clamp_min(-12), level.clamp_min(-12)], 1)


def periodograms(
    value: Tensor, weight: Tensor, delays: DelayBasis, dopplers: DopplerGrid, cover: Coverage
) -> tuple[Tensor, Tensor, Tensor]:
    """The first stage's features for the delays and the Dopplers, and a first log noise."""
    tone = torch.arange(delays.tones, device=value.device).to(weight)
    taper = (math.pi * (tone + 1) / (delays.tones + 1)).sin().square()
    basis = delays.basis.to(value.dtype)
    weighted, squares = value * weight, weight.sum((1, 2))
    plain, tapered = weighted @ basis, weighted @ (taper[:, None] * basis)
    # Each is scaled so that white noise of variance 1 gives 1.
    plain = plain * (squares.sum(-1) + 1e-6).rsqrt()[:, None, None, None]
    tapered = tapered * (squares @ taper.square() + 1e-6).rsqrt()[:, None, None, None]

    def over_delay(left: Tensor, right: Tensor) -> Tensor:
        return _floored_log(delays.quadratic(packed_product(left, right)))

    lines = _floored_log(dopplers.quadratic((plain @ plain.mH).sum(1)))
    lines = lines - lines.logsumexp(-1, keepdim=True) + math.log(lines.shape[-1])
    # Summing over time along the likely Dopplers gains SNR, and joins staggered combs.
    likely = dopplers.correlation((cover.doppler_prior + lines).softmax(-1))[:, None]
    coherent = over_delay(likely @ tapered, tapered)
    smooth, sharp = over_delay(tapered, tapered), over_delay(plain, plain)
    share = cover.unaliased + 1e-6
    floor = -2 * ((share * (-smooth / 2).exp()).sum(-1) / share.sum(-1)).log()
    joined = coherent - coherent.logsumexp(-1, keepdim=True) + smooth.logsumexp(-1, keepdim=True)
    by_delay = torch.stack([joined, smooth, sharp], 1) - floor[:, None, None]
    contrast = (lines - lines.mean(-1, keepdim=True)) * 2
    return by_delay, torch.stack([lines, contrast, cover.doppler_prior], 1), floor
