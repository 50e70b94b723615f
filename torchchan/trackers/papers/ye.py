"""Ye, "Kalman-filter for time-varying channel estimation in OFDM systems"."""

import math

import torch
from torch import Tensor, nn

from torchchan.checks import number
from torchchan.filters import Gaussian, KalmanFilter
from torchchan.filters.steps import abs_squared
from torchchan.models.random_walk import balanced_process_noise
from torchchan.ofdm import Constellation
from torchchan.trackers.baselines.interpolating import LSTracker
from torchchan.trackers.interface import Estimate, State, check_state, pack_state, pilot_cells
from torchchan.trackers.papers.directed import hard_decisions, widened


class YeTracker(nn.Module):
    """A scalar Kalman filter on each subcarrier, whose F, Q and R are learned as it goes.

    It observes the LS estimate, interpolated between the pilots of each symbol. The model is
    shared by the subcarriers, and comes from the observations' power and their changes over one
    and two symbols. Every symbol must have pilots.

    Args:
        constellation: Observe data cells through the decisions of the LS estimate instead. Cells
            that carry nothing must then be NaN.
        forgetting: The weight of a symbol against the next in those statistics, from 0 to 1.
        trainable: Learn a factor on each of F, Q and R. They start at 1.
    """

    def __init__(
        self, constellation: str | None = None, forgetting: float = 0.99, trainable: bool = False
    ) -> None:
        super().__init__()
        self.constellation = None if constellation is None else Constellation(constellation)
        self.forgetting = number("forgetting", forgetting, 0, 1)
        self.interpolator = LSTracker()
        self.filter = KalmanFilter(torch.ones(1, 1), torch.ones(1, 1), trainable=trainable)

    def forward(self, received: Tensor, known: Tensor, state: State | None = None) -> Estimate:
        """Track ``received`` ``[..., symbols, subcarriers]``; ``known`` is 0 where unknown."""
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
        observed, has_pilots = lines.channel, (weight > 0).any(-1, keepdim=True)
        energy = torch.ones_like(weight)
        if self.constellation is not None:
            wide, pilots, present = widened(received, known, "YeTracker")
            sent = hard_decisions(self.constellation, wide, pilots, observed)[1].to(cells)
            observed, energy = wide.to(cells) / sent, sent.abs().square()
            has_pilots = has_pilots & present
        observed = torch.where(has_pilots, observed, math.nan)

        series = torch.cat([state["recent"], observed], -2)
        sums = [state["sums"]]
        for terms in _moments(series, energy).unbind(-2):
            sums.append(self.forgetting * sums[-1] + terms)
        transition, process_noise, noise = _model(torch.stack(sums, -2)[..., 1:, :])
        out = self.filter(
            observed.mT[..., None],
            cells.new_ones(1, 1),
            (noise[..., None] / energy).mT[..., None],
            Gaussian(state["mean"], state["covariance"]),
            transition=self.filter.transition().to(cells) * transition[..., None, :, None, None],
            process_noise=self.filter.process_noise().to(cells)
            * process_noise[..., None, :, None, None],
        )
        # Interpolation errs alike in every symbol, so the filter neither sees nor removes that.
        floor = (lines.variance.mean(-1) - noise).clamp_min(0)[..., None]
        state = pack_state(
            "YeTracker",
            shape,
            lines=lines.state,
            recent=series[..., -2:, :].clone(),
            sums=sums[-1],
            **out.state._asdict(),
        )
        variance = out.variance[..., 0].mT + (floor if self.constellation is None else 0)
        return Estimate(out.mean[..., 0].mT, variance, state)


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


def _model(sums: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """F, Q and the noise variance of a cell of unit energy, each ``[..., symbols]``."""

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
    process_noise = balanced_process_noise(drift, noise)
    return transition, process_noise, torch.where(runs > 0, ratio(noise * runs, noise_gain), noise)
