"""What the networks read."""

import math

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchchan.trackers.hybrid.algebra import packed_product, power
from torchchan.trackers.hybrid.posterior.calibration import FitFacts
from torchchan.trackers.hybrid.posterior.solve import WindowSolution
from torchchan.trackers.hybrid.window import ScaledWindow

_TINY = 1e-12


def _floored_log(values: Tensor) -> Tensor:
    """The log of a spectrum ``[items, n]``, whose lowest values are lost in rounding."""
    values = values.abs()
    return (values + 1e-5 * values.mean(-1, keepdim=True) + 1e-12).log()


def ratios(terms: list[Tensor], log_power: Tensor, level: Tensor) -> Tensor:
    """The log fixed-point ratio, how well each power is seen, and ``level``: ``[items, 3, n]``."""
    data, trace = (_floored_log(term) for term in terms)
    ratio = softplus(data - trace + 4) - 4
    return torch.stack([ratio, (log_power + trace + 3).clamp_min(-12), level.clamp_min(-12)], 1)


def periodograms(window: ScaledWindow) -> tuple[Tensor, Tensor, Tensor]:
    """The first stage's features for the delays and the Dopplers, and a first log noise."""
    value, weight, cover = window.value, window.weight, window.cover
    delays, dopplers = window.delays, window.dopplers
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


def fit_facts(
    window: ScaledWindow,
    solution: WindowSolution,
    statistics: tuple[Tensor, Tensor, Tensor],
    trusted: Tensor,
    left: Tensor,
) -> FitFacts:
    """What the calibration reads of the last solve.

    Args:
        window: What was solved.
        solution: The solve.
        statistics: Its profile, spectrum and noise, relative to the pilots' power.
        trusted: The weights in the solve, ``[items, A, S, tones]``.
        left: The weighted energy of each symbol's residuals, ``[items, S]``.
    """
    (profile, spectrum, noise), cover, delays = statistics, window.cover, window.delays.delays
    pilots, degrees, total = cover.pilots + 1, solution.degrees + 1, profile.sum(-1) + _TINY
    shares = profile / total[:, None]
    width = (shares * (delays - (shares @ delays)[:, None]).abs()).sum(-1)
    # The factors bring the typical value of each near 1.
    logged = [
        noise * 30,
        total,
        degrees / 20,
        degrees / pilots * 5,
        window.dopplers.spread(spectrum) * 100 + 0.01,
        width * window.delays.tones + 0.01,
        width * cover.symbol_tone_gap * 10 + 0.01,
        shares.square().sum(-1) * 30 + 0.01,
    ]
    plain = [
        solution.weights.mismatch.log1p(),
        3 * solution.hidden_degrees / degrees,
        2 * ((left.sum(-1) / noise + 1) / (pilots - degrees).clamp_min(1)).log(),
    ]
    whole = [cover.facts, torch.stack(logged, -1).log() / 2, torch.stack(plain, -1)]

    energy, weight = (trusted * power(window.value)).sum((1, 3)), trusted.sum((1, 3))
    level, count = energy / (weight + 1e-3), cover.count.sum(-1)
    weakness = ((level + 1e-6) / (level.amax(-1, keepdim=True) + 1e-6)).log()
    # How far the fit lowers a symbol's energy is the evidence that it holds a channel.
    explained = ((energy - left) / noise[:, None]).clamp_min(0)
    symbols = [
        explained.log1p().clamp_max(6) - 4,
        -(-weakness * count.sqrt()).log1p(),
        ((explained + 1) / (explained.amax(-1, keepdim=True) + 1)).log() / 2,
    ]
    return FitFacts(
        torch.cat(whole, -1),
        torch.stack(symbols, -1),
        cover.used,
        window.dopplers.times,
        degrees * noise / pilots,
        cover.time_spread,
        window.in_doubt,
    )
