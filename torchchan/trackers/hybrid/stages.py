"""Unrolled sparse Bayesian learning of the power delay profile, Doppler spectrum and noise."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchchan.trackers.hybrid.algebra import power
from torchchan.trackers.hybrid.features import fit_facts, periodograms, ratios
from torchchan.trackers.hybrid.interference import CellNoise
from torchchan.trackers.hybrid.networks import StageNetwork
from torchchan.trackers.hybrid.posterior.calibration import Calibration
from torchchan.trackers.hybrid.posterior.fit import WindowFit
from torchchan.trackers.hybrid.posterior.solve import Separable, WindowSolution
from torchchan.trackers.hybrid.site import SitePrior
from torchchan.trackers.hybrid.spectra import SUB_BINS, DelayBasis
from torchchan.trackers.hybrid.window import PilotWindow, ScaledWindow

# For each stage: the steps of conjugate gradients, which a long window doubles, and the share of
# the coupled modes. With less, a channel of many paths loses several dB on irregular pilots.
_EFFORTS = ((2, 0.5), (2, 0.5), (3, 1.0))
_LONG_WINDOW, _MOST_COUPLED = 17, 128
_ALIAS_PENALTY = 12.0
# Relative to the pilots' power. Single precision resolves no lower noise.
_LEAST_NOISE = 1e-5
_LEAST_SNR = 0.05
# The statistics never claim less than this share of the SNR that the solve before them measured.
_LEAST_SHARE = 0.5


class _StageStart(NamedTuple):
    """What a stage starts from.

    Attributes:
        log_profile: ``[items, J]``.
        log_spectrum: ``[items, lines]``.
        log_noise: ``[items]``.
        by_delay: The network's features, ``[items, FEATURES, J]``.
        by_doppler: Likewise, ``[items, FEATURES, lines]``.
        trusted: The pilots' weights over their own noise, ``[items, A, S, tones]``.
        tone_noise: Each tone's steady noise over the nominal level, ``[items, tones]``.
        noise_ratio: The log of the last solve's residuals over its noise, ``[items]``.
        usage: The share of the pilots' degrees of freedom that it took, ``[items]``.
        snr: The power of its estimate over that of its residuals, ``[items]``.
    """

    log_profile: Tensor
    log_spectrum: Tensor
    log_noise: Tensor
    by_delay: Tensor
    by_doppler: Tensor
    trusted: Tensor
    tone_noise: Tensor
    noise_ratio: Tensor
    usage: Tensor
    snr: Tensor


class Stages(nn.Module):
    """Each stage corrects the statistics with a network, and then solves for the channel.

    The first reads periodograms. The others read the likelihood's fixed-point ratio
    xᴴC′x / tr C⁻¹C′ for each delay, each Doppler and the noise, where x = C⁻¹y.
    """

    def __init__(self) -> None:
        super().__init__()
        self.networks = nn.ModuleList(StageNetwork() for _ in _EFFORTS)
        self.noise_map = CellNoise()
        self.site = SitePrior()
        self.calibration = Calibration()

    def forward(self, pilots: PilotWindow, delays: DelayBasis, reach: int) -> WindowFit:
        """Fit ``pilots``, for estimates at most ``reach`` symbols from any of them."""
        window = ScaledWindow(pilots, delays, reach)
        value, dopplers, cover = window.value, window.dopplers, window.cover
        start, hidden = _first_start(window), None
        aliased = _ALIAS_PENALTY * (cover.unaliased - 1)
        for stage, network in enumerate(self.networks):
            last, weights = stage + 1 == len(self.networks), Separable(start.trusted, delays)
            own = start.log_noise / 3 + 1, start.noise_ratio, start.usage
            facts = torch.cat([cover.facts, torch.stack([*own, weights.mismatch.log1p()], -1)], -1)
            *steps, hidden = network(start.by_delay, start.by_doppler, cover.places, facts, hidden)
            start = _stepped(start, steps, aliased)
            profile, spectrum = (start.log_profile + aliased).exp(), start.log_spectrum.exp()
            noise = start.log_noise.exp() + _LEAST_NOISE
            if last and self.site.fitted:
                total = (start.snr + start.usage + _LEAST_SNR) * noise
                profile, spectrum = self.site(profile, spectrum, total, delays, dopplers)
            covariances = delays.covariance(profile), dopplers.correlation(spectrum)
            effort = _effort(stage, value.shape[2], delays.basis.shape[1])
            solution = WindowSolution(value, weights, delays.basis, *covariances, noise, *effort)
            if not last:
                start = self._measured(start, window, solution, noise)

        # The estimate is the same for any common factor of the profile and the noise, so the
        # networks leave that open, and it is set to its likeliest value.
        left = (start.trusted * power(value - solution.fitted)).sum((1, 3))
        level = (left.sum(-1) / noise + solution.signal_energy + 1) / (cover.pilots + 1)
        levelled = profile * level[:, None], spectrum, noise * level
        measured = fit_facts(window, solution, levelled, start.trusted, left)
        statistics = profile, spectrum, noise, level, start.tone_noise
        return WindowFit(window, solution, *statistics, measured, self.calibration)

    def _measured(
        self, start: _StageStart, window: ScaledWindow, solution: WindowSolution, noise: Tensor
    ) -> _StageStart:
        """``start`` moved towards the likelihood's fixed point by its solve with ``noise``."""
        energy = window.weight * power(window.value - solution.fitted)
        energy = energy.sum(1) / noise[:, None, None]
        cell_noise, tone_noise = self.noise_map(energy, window.cover.count)
        trusted = window.weight / cell_noise[:, None]
        usage = (solution.degrees / window.pilots).clamp_max(1)
        ratio = ((energy / cell_noise).sum((1, 2)) + 0.1) / (window.pilots * (1 - usage) + 0.1)
        signal = (trusted * power(solution.fitted)).sum((1, 2, 3)) / (trusted.sum((1, 2, 3)) + 0.1)

        gain = (window.pilots / window.value.shape[1] / noise).log()[:, None]
        terms = [window.delays.quadratic(term) for term in solution.delay_terms()]
        by_delay = ratios(terms, start.log_profile, start.log_profile + gain)
        terms = [window.dopplers.quadratic(term) for term in solution.doppler_terms()]
        by_doppler = ratios(terms, start.log_spectrum, start.log_spectrum + 4)
        return _StageStart(
            start.log_profile + by_delay[:, 0] / 2,
            start.log_spectrum + by_doppler[:, 0] / 2,
            start.log_noise + ratio.log(),
            by_delay,
            by_doppler,
            trusted,
            tone_noise,
            ratio.log(),
            usage,
            signal / (noise * ratio + _LEAST_NOISE),
        )


def _first_start(window: ScaledWindow) -> _StageStart:
    """From the periodograms."""
    by_delay, by_doppler, log_noise = periodograms(window)
    unit = log_noise + window.cover.tone_gap.log() - math.log(SUB_BINS * window.delays.tones)
    log_spectrum = (window.cover.doppler_prior + by_doppler[:, 0]).log_softmax(-1)
    logs = by_delay[:, 0] + unit[:, None], log_spectrum, log_noise
    clean, nothing = torch.ones_like(window.weight[:, 0, 0]), torch.zeros_like(log_noise)
    return _StageStart(*logs, by_delay, by_doppler, window.weight, clean, nothing, nothing, nothing)


def _stepped(start: _StageStart, steps: list[Tensor], aliased: Tensor) -> _StageStart:
    """With a network's three corrections, for a profile that ``aliased`` ``[items, J]`` lowers."""
    log_profile = (start.log_profile + steps[0]).clamp(-24, 2)
    log_spectrum = (start.log_spectrum + steps[1]).log_softmax(-1).clamp_min(-24)
    log_noise = (start.log_noise + steps[2]).clamp(-16, 3)
    # A network may err widely on a window unlike any in its training. Too much power costs a
    # little noise, but too little would leave the estimate sure and wrong.
    least = _LEAST_SHARE * start.snr * (log_noise.exp() + _LEAST_NOISE) + 1e-12
    lack = (least.log() - (log_profile + aliased).logsumexp(-1)).clamp_min(0)
    return start._replace(
        log_profile=log_profile + lack[:, None], log_spectrum=log_spectrum, log_noise=log_noise
    )


def _effort(stage: int, symbols: int, sequences: int) -> tuple[int, int]:
    """How many modes a stage solves jointly, and its steps. Both grow with the window."""
    iterations, share = _EFFORTS[stage]
    coupled = min(int(share * sequences * (symbols + 5) / 20) + 2, _MOST_COUPLED)
    return coupled, iterations * (1 if symbols < _LONG_WINDOW else 2)
