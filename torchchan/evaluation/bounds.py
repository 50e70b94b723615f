"""The least error that any estimator can reach from pilots, on Gaussian fading."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchchan.channels import FadingChannel
from torchchan.checks import number, whole
from torchchan.models.delay_profile import KnownProfile
from torchchan.ofdm.despreading import share_cells
from torchchan.ofdm.link import Channel

MAX_UNKNOWNS = 4096


class NoBoundError(ValueError):
    """The bound does not apply to this channel, or is too large to compute."""


def wiener_bound(
    channel: FadingChannel,
    known: Tensor,
    noise_variance: float,
    *,
    horizon: int = 0,
    slot: int = 1,
    smooth: bool = False,
    used: Tensor | None = None,
) -> Tensor:
    """The error of the conditional mean given the true statistics, through any Doppler change.

    ICI is left out. A known CFO changes nothing.

    Args:
        channel: Rayleigh fading.
        known: The pilots, 0 elsewhere, ``[symbols, subcarriers]``. With a first axis of streams
            that reach one antenna, they are estimated jointly and their errors averaged.
        noise_variance: E|n|² of one cell.
        horizon: Predict this many symbols ahead; 0 is the causal filter.
        slot: Smooth within slots of this many symbols, with all earlier slots.
        smooth: Use every symbol.
        used: The subcarriers to average over, boolean; all by default.

    Returns:
        The mean squared error of each symbol, float64 ``[symbols]``.
    """
    if not isinstance(channel, FadingChannel) or not channel.is_jakes:
        raise NoBoundError("the Wiener bound needs steady Rayleigh fading with the Jakes spectrum")
    if known.ndim not in (2, 3):
        raise ValueError(
            "known must be [symbols, subcarriers] or [streams, symbols, subcarriers], "
            f"got {tuple(known.shape)}"
        )
    known = known if known.ndim == 3 else known[None]
    streams, symbols, subcarriers = known.shape
    if symbols > MAX_UNKNOWNS:
        raise NoBoundError(f"the Wiener bound is computed for at most {MAX_UNKNOWNS} symbols")
    times = torch.arange(symbols)
    newest = (times // whole("slot", slot) + 1) * slot - 1 - whole("horizon", horizon, 0)
    if smooth:
        newest = torch.full_like(times, symbols)
    # Below this, rounding in the covariance would outweigh the noise.
    noise = max(number("noise_variance", noise_variance, 0), 1e-11 * channel.powers.sum().item())

    profile = KnownProfile(channel.delays.tolist(), channel.powers.tolist())
    basis = profile.eigenmodes(subcarriers, floor=1e-7 * noise)
    scored = basis if used is None else basis[used]
    cost = torch.block_diag(*[scored.mH @ scored / (len(scored) * streams)] * streams)
    observed = times[(known != 0).any(-1).any(0)]
    if len(observed) == 0:
        return cost.trace().real.expand(symbols)
    pilots = known[:, observed].permute(1, 2, 0).to(torch.complex128) / noise**0.5
    products = pilots[..., None] * pilots[..., None, :].conj()

    def view(pilots: Tensor) -> Tensor:
        """From all streams' taps to the cells of ``pilots`` ``[..., subcarriers, streams]``."""
        return (pilots[..., None] * basis[:, None]).flatten(-2)

    correlation = channel.correlation(times)
    visible = observed[:, None] <= newest

    if torch.allclose(products, products[0], rtol=1e-5, atol=0):
        # The same pilots in each symbol that has any: their eigenmodes fade independently.
        snrs, eigenmodes = torch.linalg.eigh(view(pilots[0]).mH @ view(pilots[0]))
        costs = (eigenmodes.mH @ cost @ eigenmodes).diagonal().real
        views = snrs.clamp_min(0).sqrt()[:, None, None, None].expand(-1, len(observed), 1, 1)
        errors = [_posterior(correlation, observed, each, visible)[:, 0, 0] for each in views]
        return torch.stack(errors, -1) @ costs
    if symbols * len(cost) > MAX_UNKNOWNS:
        raise NoBoundError(
            f"with moving pilots the Wiener bound is computed for at most {MAX_UNKNOWNS} "
            f"symbols × paths, got {symbols} × {len(cost)}"
        )
    views = torch.linalg.qr(view(pilots)).R
    return torch.einsum("ij,tji->t", cost, _posterior(correlation, observed, views, visible)).real


def _posterior(correlation: Tensor, observed: Tensor, views: Tensor, visible: Tensor) -> Tensor:
    """The error covariance ``[symbols, n, n]`` of n white taps, seen in unit noise.

    Args:
        correlation: Of each tap, ``[symbols, symbols]``.
        observed: The symbols with observations, ``[observed]``.
        views: Their observation matrices, ``[observed, n, n]``.
        visible: Which of them each symbol's estimate may use, ``[observed, symbols]``.
    """
    taps = views.shape[-1]
    cross = (correlation[observed][:, None, :, None] * views[:, :, None, :]).flatten(0, 1)
    covariance = torch.einsum("osi,sji->osj", cross[:, observed], views.conj()).flatten(1)
    covariance.diagonal().add_(1)
    # The Cholesky factor turns observations into innovations in time order, so a causal
    # estimate simply leaves out the later rows.
    factor = torch.linalg.cholesky(covariance)
    gains = torch.linalg.solve_triangular(factor, cross.flatten(1), upper=False).view(cross.shape)
    gains = gains * visible.repeat_interleave(taps, 0)[..., None]
    return torch.eye(taps) - torch.einsum("oti,otj->tij", gains.conj(), gains)


@dataclass(frozen=True)
class Bound:
    """The least mean squared error of each symbol, ``[symbols]``; None where none is known."""

    error: Tensor | None


class WienerBound(nn.Module):
    """``wiener_bound`` in the place of an estimator, so that tables and figures can show it."""

    def __init__(self, horizon: int = 0, slot: int = 1, smooth: bool = False) -> None:
        super().__init__()
        self.horizon, self.slot, self.smooth = horizon, slot, smooth

    def forward(
        self,
        received: Tensor,
        known: Tensor,
        statistics: Channel,
        noise_variance: float,
        used: Tensor,
    ) -> Bound:
        """The bound, averaged over the pilot patterns on the leading axes of ``known``."""
        patterns = known.abs().reshape(-1, *received.shape[-2:])
        if share_cells(received, known):
            patterns = known[None]
        elif torch.allclose(patterns, patterns[0]):
            patterns = patterns[:1]
        try:
            errors = [
                wiener_bound(
                    statistics,  # type: ignore[arg-type]
                    pattern,
                    noise_variance,
                    horizon=self.horizon,
                    slot=self.slot,
                    smooth=self.smooth,
                    used=used,
                )
                for pattern in patterns
            ]
        except NoBoundError:
            return Bound(None)
        return Bound(torch.stack(errors).mean(0))
