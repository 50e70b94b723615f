"""What fine-tuning learns of one site: paths that are known before the first pilot."""

import math

import torch
from torch import Tensor, nn

from torchchan.trackers.hybrid.algebra import pack, power
from torchchan.trackers.hybrid.scoring import path_responses, quantiles, scoring_step
from torchchan.trackers.hybrid.spectra import SUB_BINS, DelayBasis, DopplerGrid

_PATHS = 32
# The units of the parameters: a share of the useful symbol length, and cycles a symbol.
_DELAY_UNIT, _DOPPLER_UNIT = 0.002, 0.005
_ITERATIONS, _LAG = 60, 4
_UNFITTED = -40.0


class SitePrior(nn.Module):
    """Paths with a delay, a power and a Gaussian Doppler spectrum each.

    They take the part ``share`` of every estimated profile and spectrum, which is 0 until
    ``start_from`` has seen a site.

    Attributes:
        fitted: Whether it has. It is kept beside ``logit``, whose value no call may read.
    """

    def __init__(self) -> None:
        super().__init__()
        self.delay, self.log_power, self.centroid, self.log_spread = (
            nn.Parameter(torch.zeros(_PATHS)) for _ in range(4)
        )
        self.logit = nn.Parameter(torch.tensor(_UNFITTED))
        self.fitted = False
        self.register_load_state_dict_post_hook(_note_if_fitted)

    def share(self, like: Tensor) -> Tensor:
        """From 0 to 1."""
        return torch.sigmoid(self.logit.to(like))

    def paths(self, tones: int, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Delays in resolution cells, log powers and centroids in cycles a symbol, ``[paths]``."""
        delay, centroid = self.delay.to(like), self.centroid.to(like)
        log_power = self.log_power.to(like).log_softmax(-1)
        return delay * _DELAY_UNIT * tones, log_power, centroid * _DOPPLER_UNIT

    def speeds(self, like: Tensor) -> Tensor:
        """Each path's squared Doppler spread over their mean by power, ``[paths]``."""
        squares = (2 * self.log_spread.to(like)).exp()
        return squares / (squares @ self.log_power.to(like).softmax(-1))

    def emphases(self, like: Tensor) -> Tensor:
        """Weights ``[paths]`` under which eigenmodes part the still paths from the fast ones.

        They are ``speeds`` if no path has a centroid, and near 1 where the centroids rule: only
        the plain eigenmodes let the gains turn as the paths do.
        """
        shares, squares = self.log_power.to(like).softmax(-1), (2 * self.log_spread.to(like)).exp()
        squares = squares + shares @ self.centroid.to(like).square()
        return squares / (squares @ shares)

    def forward(
        self,
        profile: Tensor,
        spectrum: Tensor,
        total: Tensor,
        delays: DelayBasis,
        dopplers: DopplerGrid,
    ) -> tuple[Tensor, Tensor]:
        """Mix the site's into a profile ``[items, J]`` and a spectrum ``[items, lines]``.

        ``total`` ``[items]`` is the channel's measured power. The profile's own sum will not do,
        since the networks hedge by raising it, often fivefold.
        """
        like, lines = delays.delays, dopplers.dopplers
        delay, log_power, centroid = self.paths(delays.tones, like)
        steps = torch.arange(len(like), device=like.device) - len(like) // 2
        nearness = (1 - (delay[:, None] * SUB_BINS - steps).abs()).clamp_min(0)
        width = dopplers.widths
        variance = (_DOPPLER_UNIT * self.log_spread.to(like).exp())[:, None].square() + width**2
        shape = (width**2 / variance).log() - (lines - centroid[:, None]).square() / variance
        powers, share = log_power.exp(), self.share(like)
        return (
            profile.lerp(total[:, None] * (powers @ nearness), share),
            spectrum.lerp(powers @ (shape.clamp_min(-60) / 2).softmax(-1), share),
        )

    @torch.no_grad()
    def start_from(self, channel: Tensor, error: float) -> float:
        """Fit the paths to frames ``[frames, symbols, tones]`` whose NMSE is ``error``.

        Returns:
            The kurtosis of a typical path's Doppler spectrum: 1.5 for Jakes's, 3 for a Gaussian.
        """
        tones, channel = channel.shape[-1], channel.nan_to_num(0, 0, 0).to(torch.complex128)
        grid, level = DelayBasis(tones, channel.real), power(channel).mean((1, 2), keepdim=True)
        # Tones that are never known, such as guards, are not observed.
        used = (channel != 0).any(0).any(0)
        snr = channel.real.new_full((1,), 1 / max(error, 1e-3))
        rows = (
            channel * grid.centring * (snr * used.double().mean() / level.clamp_min(1e-60)).sqrt()
        )
        flat, basis = rows.flatten(0, 1), grid.basis.to(rows)
        sample = (flat.mT @ flat.conj() / len(flat))[None]
        periodogram = grid.quadratic(pack(basis.T @ sample @ basis)).abs()
        profile = periodogram.square() / (periodogram.square().sum() + 1e-60)
        delay, log_power = quantiles(profile, snr, _PATHS)
        projection, snapshots = (
            (used * snr.sqrt()).diag_embed()[None].to(rows),
            torch.full_like(snr, 100),
        )
        for _ in range(_ITERATIONS):
            delay, log_power, _ = scoring_step(delay, log_power, projection, sample, snapshots)

        seen = path_responses(delay[0], log_power[0], tones) @ projection[0]
        gains = rows @ torch.linalg.solve(seen.mH @ seen + torch.eye(tones), seen.mH)
        lag = min(_LAG, channel.shape[1] - 1)
        near, far = ((gains[:, x:] * gains[:, :-x].conj()).mean((0, 1)) for x in (1, lag))
        kept = (far.abs() / (power(gains).mean((0, 1)) + 1e-60)).clamp(1e-3, 1 - 1e-5)
        spread = (-kept.log() / 2).sqrt() / (math.pi * lag)
        self.delay.copy_(delay[0] / (tones * _DELAY_UNIT))
        self.log_power.copy_(log_power[0].clamp_min(-20))
        self.centroid.copy_(near.angle() / (2 * math.pi * _DOPPLER_UNIT))
        self.log_spread.copy_((spread / _DOPPLER_UNIT).log())
        self.logit.fill_(4)
        self.fitted = True
        still = gains * torch.exp(-1j * near.angle() * torch.arange(channel.shape[1])[:, None])
        moments = [power(x).mean((0, 1)) for x in (still, still.diff(1, 1), still.diff(2, 1))]
        kurtosis = (moments[0] * moments[2] / (moments[1].square() + 1e-60)).clamp_max(6)
        # The paths that change the most have the most to gain from the right model.
        share = log_power[0].exp() * moments[1].sqrt()
        return float((kurtosis @ share / share.sum()).nan_to_num(1.5))


def _note_if_fitted(site: SitePrior, _: object) -> None:
    site.fitted = not site.logit.is_meta and site.logit.item() > _UNFITTED / 2
