"""Ye, "Kalman-filter for time-varying channel estimation in OFDM systems"."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchchan.checks import number
from torchchan.devices import require_double
from torchchan.filters import Gaussian, KalmanFilter
from torchchan.filters.steps import abs_squared
from torchchan.models.delay_profile import KnownProfile
from torchchan.models.random_walk import balanced_process_noise
from torchchan.ofdm import Constellation
from torchchan.trackers.baselines.genie import across_frequency
from torchchan.trackers.baselines.interpolating import LSTracker
from torchchan.trackers.interface import Estimate, State, check_state, pack_state, pilot_cells
from torchchan.trackers.papers.directed import hard_decisions
from torchchan.trackers.papers.inputs import directed_cells, warn_of_empty_cells

_PROCESS_NOISES = ("tuned", "yule_walker")


class YeTracker(nn.Module):
    """A scalar Kalman filter on each subcarrier, whose F, Q and R are learned as it goes.

    It observes the LS estimate, interpolated between the pilots of each symbol. The model is
    shared by the subcarriers, and comes from the observations' power and their changes over one
    and two symbols. Every symbol must have pilots. Given ``delays``, the paper's last step
    follows: an MMSE refinement of the filters' outputs across frequency.

    Args:
        constellation: Observe data cells through the decisions of the LS estimate instead.
        forgetting: The weight of a symbol against the next in those statistics, from 0 to 1.
        trainable: Learn a factor on each of F, Q and R. They start at 1.
        delays: Of the paths, in samples; the grid's width is taken as the FFT size. If None,
            there is no refinement, and the tracker needs no channel statistics.
        powers: Of the paths; equal shares of 1 if None.
        process_noise: ``"yule_walker"`` is the paper's Q = (1 − |F|²) × power. ``"tuned"`` is our
            own, raised to balance lag against noise.
    """

    def __init__(
        self,
        constellation: str | None = None,
        forgetting: float = 0.99,
        trainable: bool = False,
        *,
        delays: Sequence[float] | None = None,
        powers: Sequence[float] | None = None,
        process_noise: str = "tuned",
    ) -> None:
        super().__init__()
        if delays is None and powers is not None:
            raise ValueError("powers needs delays")
        if process_noise not in _PROCESS_NOISES:
            raise ValueError(
                f"process_noise must be one of {list(_PROCESS_NOISES)}, got {process_noise!r}"
            )
        self.constellation = None if constellation is None else Constellation(constellation)
        self.forgetting = number("forgetting", forgetting, 0, 1)
        self.profile = None if delays is None else KnownProfile(delays, powers)
        self.process_noise = process_noise
        self.interpolator = LSTracker()
        self.filter = KalmanFilter(torch.ones(1, 1), torch.ones(1, 1), trainable=trainable)

    def forward(
        self,
        received: Tensor,
        known: Tensor,
        state: State | None = None,
        *,
        data: Tensor | None = None,
    ) -> Estimate:
        """Track ``received`` ``[..., symbols, subcarriers]``; ``known`` is 0 where unknown.

        ``data`` marks the cells to decide, if there is a constellation; by default all that are
        finite and not known.
        """
        cells, weight = pilot_cells(received, known)
        *batch, _, subcarriers = shape = cells.shape
        if not (known.expand(shape) != 0).any(-1).all():
            raise ValueError("YeTracker needs pilots in every symbol, as in link=comb")
        if state is None:
            mean = cells.new_zeros(*batch, subcarriers, 1)
            state = {
                "lines": None,
                "recent": cells.new_full((*batch, 2, subcarriers), math.nan),
                "sums": cells.new_zeros(*batch, 6),
                "mean": mean,
                "covariance": mean[..., None],
            }
        else:
            check_state(state, "YeTracker", shape)
        lines = self.interpolator(received, known, state["lines"])
        observed, measured, energy = lines.channel, weight > 0, torch.ones_like(weight)
        usable = measured.any(-1, keepdim=True)
        if self.constellation is not None:
            call = directed_cells(received, known, data, "YeTracker")
            if data is None:
                warn_of_empty_cells("YeTracker", call, lines.channel)
            sent = hard_decisions(self.constellation, *call[:3], observed)[1].to(cells)
            measured, usable = sent != 0, usable & call.present
            sent = torch.where(measured, sent, 1)
            observed = torch.where(measured, call.received.to(cells) / sent, observed)
            energy = abs_squared(sent)
        observed = torch.where(usable, observed, math.nan)

        series = torch.cat([state["recent"], observed], -2)
        sums = self._running(state["sums"], _moments(series, energy))
        transition, drift, cell_noise, noise = _model(sums[..., 1:, :])
        tuned = self.process_noise == "tuned"
        process_noise = balanced_process_noise(drift, cell_noise) if tuned else drift
        out = self.filter(
            observed.mT[..., None],
            cells.new_ones(1, 1),
            (noise[..., None] / energy).mT[..., None],
            Gaussian(state["mean"], state["covariance"]),
            transition=self.filter.transition().to(cells) * transition[..., None, :, None, None],
            process_noise=self.filter.process_noise().to(cells)
            * process_noise[..., None, :, None, None],
        )
        channel, variance = out.mean[..., 0].mT, out.variance[..., 0].mT
        gain = (variance * energy / noise[..., None].clamp_min(1e-30)).clamp_max(1)
        residuals = series[..., 1:, :] - torch.cat([state["mean"].mT, channel], -2)
        lags = self._running(state.get("lag", 0), _lag_terms(residuals, variance, gain))
        lag = (lags[..., 1:, :1] / lags[..., 1:, 1:].clamp_min(1)).clamp_min(0)
        state = pack_state(
            "YeTracker",
            shape,
            lines=lines.state,
            recent=series[..., -2:, :].clone(),
            sums=sums[..., -1, :].clone(),
            lag=lags[..., -1, :].clone(),
            **out.state._asdict(),
        )
        if self.profile is not None:
            refined, error = _refined(self.profile, channel, variance, measured)
            if self.constellation is None:
                return Estimate(refined, error + lag, state)
            # Decisions repeat the errors of the pilots that they rest on, and wrong ones add more.
            piloted, error = _refined(self.profile, channel, variance, weight > 0)
            misled = abs_squared(refined - piloted).mean(-1, keepdim=True)
            return Estimate(refined, (error + lag).maximum(misled), state)
        # Interpolation errs alike in every symbol, so the filter neither sees nor removes that.
        floor = (lines.variance.mean(-1) - noise).clamp_min(0)[..., None]
        variance = variance.maximum(variance / (2 - gain) + lag)
        return Estimate(channel, variance + (floor if self.constellation is None else 0), state)

    def _running(self, start: Tensor | float, terms: Tensor) -> Tensor:
        """Forgetful sums of ``terms`` ``[..., symbols, n]``, with ``start`` as one symbol more."""
        sums = [terms.new_zeros(*terms.shape[:-2], terms.shape[-1]) + start]
        for term in terms.unbind(-2):
            sums.append(self.forgetting * sums[-1] + term)
        return torch.stack(sums, -2)


def _refined(
    profile: KnownProfile, channel: Tensor, variance: Tensor, measured: Tensor
) -> tuple[Tensor, Tensor]:
    """The MMSE estimate across frequency and its variance, from the ``measured`` cells.

    The other cells only interpolate those, and would add nothing but the interpolation's error. A
    symbol with no such cell stays as it is. All are ``[..., symbols, subcarriers]``.
    """
    require_double("YeTracker with delays", channel.device)
    basis = profile.eigenmodes(channel.shape[-1], 1e-9 * profile.power).to(channel.device)
    precision = measured / variance.double().clamp_min(1e-10 * profile.power)
    refined, error = across_frequency(basis, (precision * channel) @ basis.conj(), precision)
    fresh = measured.any(-1, keepdim=True)
    refined, error = refined.to(channel), error.to(variance)
    return torch.where(fresh, refined, channel), torch.where(fresh, error, variance)


def _lag_terms(residuals: Tensor, variance: Tensor, gain: Tensor) -> Tensor:
    """The filters' squared lag behind the channel and its count of cells, ``[..., symbols, 2]``.

    A lag lasts from one symbol's residual to the next, and no refinement across frequency removes
    it. ``residuals`` has one symbol more, and is NaN where nothing was observed.
    """
    present = residuals.isfinite()
    residuals = torch.where(present, residuals, 0)
    pairs = present[..., 1:, :] & present[..., :-1, :]
    lasting = (residuals[..., 1:, :] * residuals[..., :-1, :].conj()).real
    # The noise that an update lets in comes back in the next residual, with its sign turned.
    echo = (1 - gain) ** 2 * variance / (2 - gain)
    return torch.stack([(pairs * (lasting + echo)).sum(-1), pairs.sum(-1).to(echo)], -1)


def _moments(series: Tensor, energy: Tensor) -> Tensor:
    """The terms of the sums in ``_model``, from two symbols more, ``[..., symbols, 6]``."""
    present = series.isfinite()
    series = torch.where(present, series, 0)
    now, last, older = series[..., 2:, :], series[..., 1:-1, :], series[..., :-2, :]
    run = present[..., 2:, :] & present[..., 1:-1, :] & present[..., :-2, :]
    power, one_step, two_steps = (abs_squared(part) for part in (now, now - last, now - older))
    terms = (
        present[..., 2:, :],
        power,
        run,
        run / energy,
        # A smooth channel changes four times as much in two symbols as in one, and noise does not.
        run * (4 * one_step - two_steps) / 6,
        run * torch.complex(one_step / 2, (now * last.conj()).imag),
    )
    return torch.stack([term.sum(-1).to(series.dtype) for term in terms], -1)


def _model(sums: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """F, the paper's Q, and the noise of the mean cell and at unit energy, ``[..., symbols]``."""

    def ratio(top: Tensor, bottom: Tensor) -> Tensor:
        return top / torch.where(bottom > 0, bottom, 1)

    cells, power, runs, noise_gain, noise, _ = sums.real.unbind(-1)
    power, change = ratio(power, cells), ratio(sums[..., 5], runs)
    # Limits relative to the power keep the model valid while the sums are still rough.
    noise = torch.minimum(ratio(noise, runs).maximum(1e-6 * power), 0.9 * power)
    power = power - noise
    fall = (change.real - noise).maximum(0.01 * noise)
    transition = torch.complex(1 - ratio(fall, power), ratio(change.imag, power))
    transition = transition / (transition.abs() / (1 - 1e-6)).clamp_min(1) * (runs > 0)
    drift = (1 - abs_squared(transition)) * power
    return transition, drift, noise, torch.where(runs > 0, ratio(noise * runs, noise_gain), noise)
