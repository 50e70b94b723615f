"""Unrolled sparse Bayesian learning of the power delay profile, Doppler spectrum and noise."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchchan.trackers.hybrid.algebra import power
from torchchan.trackers.hybrid.coverage import Coverage
from torchchan.trackers.hybrid.dropouts import lost_symbols
from torchchan.trackers.hybrid.features import periodograms, ratios
from torchchan.trackers.hybrid.interference import CellNoise
from torchchan.trackers.hybrid.networks import StageNetwork
from torchchan.trackers.hybrid.posterior.rough import RoughSolution
from torchchan.trackers.hybrid.posterior.solve import Separable, WindowSolution
from torchchan.trackers.hybrid.site import SitePrior
from torchchan.trackers.hybrid.spectra import SUB_BINS, DelayBasis, DopplerGrid
from torchchan.trackers.hybrid.window import PilotWindow

# For each stage: the steps of conjugate gradients, which a long window doubles, and the share of
# the coupled modes. The stages before the last serve only the statistics.
_EFFORTS = ((2, 0.5), (2, 0.5), (3, 1.0))
_LONG_WINDOW, _MOST_COUPLED = 17, 128
# Up to this many tones, one rough stage leaves little for a second to gain.
_NARROW = 96
# Bounds the coupled modes of a slot with rough stages, whose cost they would otherwise rule.
_SLOT_COUPLED = 32
_ALIAS_PENALTY = 12.0
# Relative to the pilots' power. Single precision resolves no lower noise, and no lower error.
_LEAST_NOISE, _LEAST_VARIANCE = 1e-5, 1e-6
_LEAST_SNR = 0.05
# The most that estimating the statistics adds to the noise that the fit takes in. Left free, the
# term is trained to insure every slot at high SNR against the rare fault that no slot shows.
_DEAREST_STATISTICS = 0.75
# The factor on a short window's variance insures likewise. On regular pilots it is capped at these
# degrees of freedom over the fit's own, since a fit with many knows its statistics well. The cap
# may fall below 1, as the networks hedge by raising the profile.
_AMPLE_DEGREES, _LEAST_CAP = 14.0, 0.8
# In cycles a symbol: what the variance allows for where the pilots cannot show the Doppler.
_UNSEEN_DOPPLER = 0.012
# Between two pilot symbols a missed slope largely cancels, and this share of its error is left.
_BETWEEN = 0.15


@dataclass(frozen=True)
class WindowFit:
    """The statistics of a window and its posterior, for pilots scaled to unit power.

    Attributes:
        amplitude: The pilots' RMS, ``[items]``; 1 if there are none.
        scale: The power to which the profile and the noise refer, ``[items]``.
        has_pilots: Boolean ``[items]``.
        profile: ``[items, J]``.
        spectrum: ``[items, lines]``, with a sum of 1.
        noise: The variance of a least-squares estimate of the mean weight, ``[items]``.
        unit_weight: That mean weight, ``[items]``.
        tone_noise: Each tone's noise over the nominal level, ``[items, tones]``.
        lost: The symbols that were left out as dropouts, boolean ``[items, S]``.
        in_doubt: Whether a dropout could not be told from a burst, boolean ``[items]``.
        used: The symbols that have pilots and are not lost, boolean ``[items, S]``.
        calibration: For the statistics' own error: a factor and a term for the variance, the
            squared Doppler that the pilots may hide, and a factor for what moving pilots add,
            ``[items, 4]``.
    """

    delays: DelayBasis
    dopplers: DopplerGrid
    solution: WindowSolution
    amplitude: Tensor
    scale: Tensor
    has_pilots: Tensor
    profile: Tensor
    spectrum: Tensor
    noise: Tensor
    unit_weight: Tensor
    tone_noise: Tensor
    lost: Tensor
    in_doubt: Tensor
    used: Tensor
    calibration: Tensor

    def at(self, times: Tensor) -> tuple[Tensor, Tensor]:
        """The channel and its variance ``[items, A, Q, tones]`` at ``times`` ``[items, Q]``."""
        correlation = self.dopplers.correlation(self.spectrum, times)
        prior = self.delays.tone_power(self.profile)
        mean, variance = self.solution.at(correlation, prior, self.calibration[:, 3])
        scale, prior = self.scale[:, None, None, None], prior[:, None, None]
        factor, term, hidden, _ = self.calibration[:, None, None, None].unbind(-1)
        # The factor fades as the variance nears the channel's power, which bounds it.
        variance = variance * factor / (1 + (factor - 1) * variance / prior) + term
        # A hidden Doppler carries the channel off, the further from the pilots the more.
        lags = (times.unsqueeze(-1) - self.dopplers.times.unsqueeze(-2)).to(prior)
        sides = [torch.where(self.used[:, None] & (x >= 0), x, 1e6).amin(-1) for x in (lags, -lags)]
        nearest, between = torch.minimum(*sides).square(), torch.maximum(*sides) < 1e6
        nearest = torch.where(between, _BETWEEN * nearest, nearest)[:, None, :, None]
        room = (self.amplitude.square()[:, None, None, None] / scale - variance).clamp_min(0)
        drifted = -(-2 * math.pi**2 * hidden * nearest).expm1()
        variance = variance + room * torch.where(self.in_doubt[:, None, None, None], 1, drifted)
        some = self.has_pilots[:, None, None, None].to(variance)
        restoring = self.amplitude[:, None, None, None] * self.delays.centring.conj()
        return mean * restoring, variance * (some * scale) + (1 - some) * scale

    def lost_at(self, times: Tensor) -> Tensor:
        """Whether the symbols at ``times`` ``[items, Q]`` are dropouts."""
        same = times.unsqueeze(-1) == self.dopplers.times.unsqueeze(-2)
        return (same & self.lost[:, None]).any(-1)

    @property
    def noise_variance(self) -> Tensor:
        """E|n|² of a cell, ``[items]``; 0 if there are no pilots."""
        return self.noise * self.scale * self.unit_weight * self.has_pilots

    @property
    def centroid(self) -> Tensor:
        """Of the Doppler spectrum, in cycles a symbol, ``[items]``."""
        return self.spectrum @ self.dopplers.dopplers

    @property
    def doppler(self) -> Tensor:
        """That of Jakes fading with the same mean distance from the centroid, ``[items]``."""
        distance = (self.dopplers.dopplers - self.centroid[:, None]).abs()
        return math.pi / 2 * (self.spectrum * distance).sum(-1)


class Stages(nn.Module):
    """Each stage corrects the statistics with a network, and then solves for the channel.

    The first reads periodograms. The others read the likelihood's fixed-point ratio
    xᴴC′x / tr C⁻¹C′ for each delay, each Doppler and the noise, where x = C⁻¹y.

    Attributes:
        knows_rough: Whether the networks were trained on rough solves too. Weights that lack the
            mark ``trained_rough`` were not, and always get exact ones.
    """

    trained_rough: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.networks = nn.ModuleList(StageNetwork() for _ in _EFFORTS)
        self.noise_map = CellNoise()
        self.site = SitePrior()
        self.knows_rough = True
        self.register_buffer("trained_rough", torch.ones(()))
        self.register_load_state_dict_pre_hook(_note_if_rough)

    def forward(
        self, window: PilotWindow, delays: DelayBasis, reach: int, rough: bool = False
    ) -> WindowFit:
        """Fit ``window``, for estimates at most ``reach`` symbols from any of its own.

        If ``rough``, only the last stage solves exactly.
        """
        lost, in_doubt = lost_symbols(window.value, window.weight)
        window = window._replace(weight=window.weight * ~lost[:, None, :, None])
        dopplers = DopplerGrid(window.times, reach, window.weight)
        cover = Coverage(
            window.weight.detach().sign(), window.times, delays.delays, dopplers.dopplers
        )
        has_pilots, pilots = cover.pilots > 0, cover.pilots.clamp_min(1)
        unit_weight = torch.where(has_pilots, window.weight.sum((1, 2, 3)) / pilots, 1)
        weight = window.weight / unit_weight[:, None, None, None]
        scale = (weight * power(window.value)).sum((1, 2, 3)) / pilots
        scale = torch.where(scale > 0, scale, 1)
        value = window.value * (scale.rsqrt()[:, None, None, None] * delays.centring)

        by_delay, by_doppler, log_noise = periodograms(value, weight, delays, dopplers, cover)
        gain = (pilots / value.shape[1]).log()[:, None]
        log_profile = by_delay[:, 0] + log_noise[:, None] - math.log(SUB_BINS * delays.tones)
        log_profile = log_profile + cover.tone_gap.log()[:, None]
        log_spectrum = (cover.doppler_prior + by_doppler[:, 0]).log_softmax(-1)
        aliased = _ALIAS_PENALTY * (cover.unaliased - 1)
        trusted, hidden, tone_noise = weight, None, torch.ones_like(weight[:, 0, 0])
        noise_ratio = usage = snr = torch.zeros_like(log_noise)
        symbols = value.shape[2]
        coupled = delays.basis.shape[1] * (symbols + 5) / 20
        if rough:
            coupled = min(coupled, _SLOT_COUPLED)
        patience = 1 if symbols < _LONG_WINDOW else 2
        for stage in (0, 2) if rough and delays.tones <= _NARROW else (0, 1, 2):
            iterations, share = _EFFORTS[stage]
            # A second rough solve keeps the weights of the first.
            if not (rough and stage == 1):
                weights = Separable(trusted, delays)
            # The networks tell the rough solves by a negative usage.
            own = [log_noise / 3 + 1, noise_ratio, usage - 1.5 * rough, weights.mismatch.log1p()]
            facts = torch.cat([cover.facts, torch.stack(own, -1)], -1)
            delay_step, doppler_step, scalars, hidden = self.networks[stage](
                by_delay, by_doppler, cover.places, facts, hidden
            )
            log_profile = (log_profile + delay_step).clamp(-24, 2)
            log_spectrum = (log_spectrum + doppler_step).log_softmax(-1).clamp_min(-24)
            log_noise = (log_noise + scalars[:, 0]).clamp(-16, 3)
            profile, spectrum = (log_profile + aliased).exp(), log_spectrum.exp()
            noise = log_noise.exp() + _LEAST_NOISE
            if stage + 1 == len(_EFFORTS) and self.site.fitted:
                profile, spectrum = self.site(profile, spectrum, snr * noise, delays, dopplers)
            statistics = delays.covariance(profile), dopplers.correlation(spectrum), noise
            effort = min(int(share * coupled) + 2, _MOST_COUPLED), iterations * patience
            if stage + 1 == len(_EFFORTS):
                break
            solution = (
                RoughSolution(value, weights, delays.basis, *statistics)
                if rough
                else WindowSolution(value, weights, delays.basis, *statistics, *effort)
            )
            energy = (weight * power(value - solution.fitted)).sum(1) / noise[:, None, None]
            cell_noise, tone_noise = self.noise_map(energy, cover.count)
            if rough:
                # What moving pilots leave unfitted must not pass for interference.
                belief = 1 / (1 + 3 * weights.mismatch[:, None])
                cell_noise = 1 + (cell_noise - 1) * belief.unsqueeze(-1)
                tone_noise = 1 + (tone_noise - 1) * belief
            trusted, usage = weight / cell_noise[:, None], (solution.degrees / pilots).clamp_max(1)
            misfit = (energy / cell_noise).sum((1, 2))
            noise_ratio = ((misfit + 0.1) / (pilots * (1 - usage) + 0.1)).log()
            if self.site.fitted:
                signal = (trusted * power(solution.fitted)).sum((1, 2, 3))
                signal = signal / (trusted.sum((1, 2, 3)) + 0.1)
                snr = signal / (noise * noise_ratio.exp()) + usage + _LEAST_SNR
            terms = [delays.quadratic(term) for term in solution.delay_terms()]
            by_delay = ratios(terms, log_profile, log_profile + gain - noise.log()[:, None])
            terms = [dopplers.quadratic(term) for term in solution.doppler_terms()]
            by_doppler = ratios(terms, log_spectrum, log_spectrum + 4)
            log_profile = log_profile + by_delay[:, 0] / 2
            log_spectrum = log_spectrum + by_doppler[:, 0] / 2
            log_noise, log_doubt = log_noise + noise_ratio, scalars[:, 1]

        solution = WindowSolution(value, weights, delays.basis, *statistics, *effort)
        # The estimate is the same for any common factor of the profile and the noise, so the
        # networks leave that open, and it is set to its likeliest value.
        misfit = (trusted * power(value - solution.fitted)).sum((1, 2, 3)) / noise
        level = (misfit + solution.signal_energy + 1) / (cover.pilots + 1)
        degrees = solution.degrees
        calibration = _calibration(
            scalars, log_doubt, (degrees + 1) * noise / pilots, level, cover.time_spread
        )
        if self.knows_rough and symbols < _LONG_WINDOW:
            most = (_AMPLE_DEGREES / (degrees + 1e-3)).clamp_min(_LEAST_CAP) * (
                1 + 10 * weights.mismatch
            )
            calibration = torch.cat(
                [calibration[:, :1].minimum(most[:, None]), calibration[:, 1:]], 1
            )
        return WindowFit(
            delays,
            dopplers,
            solution,
            scale.sqrt(),
            scale * level,
            has_pilots,
            profile,
            spectrum,
            noise,
            unit_weight,
            tone_noise,
            lost,
            in_doubt,
            cover.used,
            calibration,
        )


def _note_if_rough(stages: Stages, weights: dict[str, Tensor], prefix: str, *_: object) -> None:
    if f"{prefix}site.logit" in weights:
        mark = weights.setdefault(f"{prefix}trained_rough", torch.zeros(()))
        stages.knows_rough = mark.is_meta or bool(mark)


def _calibration(
    scalars: Tensor, log_doubt: Tensor, floor: Tensor, level: Tensor, time_spread: Tensor
) -> Tensor:
    """``WindowFit.calibration`` from the last network's ``scalars`` ``[items, 4]``.

    ``log_doubt`` is from the network before it, ``floor`` is the noise that the fit takes in,
    ``level`` scales that to the pilots' power, and ``time_spread`` is the variance of their
    symbols' numbers; each is ``[items]``.
    """
    term = floor * (scalars[:, 2] - 3).exp().clamp_max(_DEAREST_STATISTICS)
    # A Doppler is hidden if the change that it makes among the pilots is lost in that noise.
    limit = floor * level * (scalars[:, 3].clamp(-8, 8) - 2).exp() + 1e-12
    hidden = 1 / (_UNSEEN_DOPPLER**-2 + 2 * math.pi**2 * time_spread / limit)
    return torch.stack(
        [scalars[:, 1].exp(), term + _LEAST_VARIANCE, hidden, log_doubt.clamp(-1, 3).exp()], -1
    )
