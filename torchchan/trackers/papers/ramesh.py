"""Ramesh and Vaidehi, "IMM based Kalman filter for channel estimation in UWB OFDM systems"."""

import math
from collections.abc import Sequence
from typing import Any

import scipy.special
import torch
from torch import Tensor, nn

from torchchan.channels.fading import MAX_PATHS
from torchchan.checks import number, whole
from torchchan.filters import Gaussian, IMMFilter, KalmanFilter, Mixture
from torchchan.filters.steps import abs_squared
from torchchan.models.delay_profile import given_noise
from torchchan.models.random_walk import balanced_process_noise
from torchchan.ofdm import Constellation
from torchchan.trackers.bem import bank
from torchchan.trackers.interface import State, check_state, pack_state
from torchchan.trackers.papers.directed import (
    DirectedEstimate,
    hard_decisions,
    over_time,
    tap_powers,
    tap_responses,
)
from torchchan.trackers.papers.inputs import (
    DirectedCells,
    directed_cells,
    start_error,
    warn_of_empty_cells,
)

_MODES = ("static", "dynamic")


def _check_start(cells: DirectedCells, needed: int, tracker: str) -> None:
    """Decisions alone cannot tell a channel from its rotations, so they need a start."""
    pilots, data = cells.known[..., :1, :] != 0, cells.data[..., :1, :]
    if (pilots.sum(-1) < (pilots | data).sum(-1).clamp_max(needed)).any():
        raise start_error(
            tracker,
            data,
            f"needs {needed} known cells in its first symbol; in a simulation, set "
            "link.pilots.preamble=1",
        )


def _snapshot(
    received: Tensor, sent: Tensor, channel: Tensor, responses: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The error of ``channel`` as one symbol shows it, and the energy behind that.

    The error is on each tap of ``responses``, or on each subcarrier; NaN where nothing was sent.
    Symbols of equal energy on all subcarriers make the taps' errors independent, and exact.
    """
    error, energy = sent.conj() * (received - sent * channel), abs_squared(sent)
    if responses is not None:
        error, energy = error @ responses.mH, energy.sum(-1, keepdim=True)
    observed = energy > 0
    energy = torch.where(observed, energy, 1)
    return torch.where(observed, error / energy, math.nan), energy


class RameshTracker(nn.Module):
    """A decision-directed IMM of a static and a dynamic Kalman filter on the channel's taps.

    Each tap has its own variance, and all share the mode probabilities. ``bits`` are decided with
    the predicted channel.

    Args:
        doppler: Of the dynamic mode: largest Doppler shift times the symbol period.
        delays: Of the paths, in samples.
        powers: Of the paths; equal shares of 1 if None.
        noise_variance: E|n|² of one cell.
        subcarriers: How many cells a symbol has. It only tunes the process noise.
        taps: How many are tracked; by default up to the last path.
        constellation: Of the data.
        modes: ``"static"``, ``"dynamic"`` or both, in the order of ``mode_probability``.
        stay: The probability that a mode lasts another symbol.
        process_noise: Of the dynamic mode. ``"yule_walker"`` is the paper's fit to the Jakes
            correlation, and ``"tuned"`` our own, which balances lag against noise. ``"printed"``
            gives both modes the power delay profile, as one sentence of the paper does.
        trainable: Learn each tap's transition and process noise, each mode's observation noise,
            and the switching.
    """

    def __init__(
        self,
        doppler: float,
        delays: Sequence[float],
        powers: Sequence[float] | None,
        noise_variance: float,
        subcarriers: int = 128,
        taps: int | None = None,
        constellation: str = "qpsk",
        modes: Sequence[str] = _MODES,
        stay: float = 0.99,
        process_noise: str = "tuned",
        trainable: bool = False,
    ) -> None:
        super().__init__()
        if list(modes) not in (["static"], ["dynamic"], [*_MODES], [*_MODES[::-1]]):
            raise ValueError(f"modes must list 'static', 'dynamic' or both, got {modes!r}")
        self.constellation = Constellation(constellation)
        self.powers = profile = tap_powers(delays, powers, taps)
        self.noise_variance = given_noise(noise_variance, profile.sum().item())
        kept = scipy.special.j0(2 * math.pi * number("doppler", doppler, 0))
        drift = (1 - kept**2) * profile
        tap_noise = self.noise_variance / whole("subcarriers", subcarriers)
        tuned = balanced_process_noise(drift, tap_noise)
        rules = {"tuned": tuned, "yule_walker": drift, "printed": profile}
        if process_noise not in rules:
            raise ValueError(f"process_noise must be one of {list(rules)}, got {process_noise!r}")
        models = {
            "static": (1.0, profile * (process_noise == "printed")),
            "dynamic": (kept, rules[process_noise]),
        }
        filters = [
            KalmanFilter(
                torch.full_like(Q, F)[:, None, None], Q[:, None, None], trainable=trainable
            )
            for F, Q in map(models.__getitem__, modes)
        ]
        stay = number("stay", stay, 0, 1)
        switching = [[stay, 1 - stay], [1 - stay, stay]] if len(filters) > 1 else [[1.0]]
        self.filter = IMMFilter(
            filters, torch.tensor(switching, dtype=torch.float64), trainable=trainable
        )

    def forward(
        self,
        received: Tensor,
        known: Tensor,
        state: State | None = None,
        *,
        data: Tensor | None = None,
    ) -> DirectedEstimate:
        """Track ``received`` ``[..., symbols, subcarriers]``; ``known`` is 0 where unknown.

        ``data`` marks the cells that carry data; by default all that are finite and not known.
        """
        call = directed_cells(received, known, data, "RameshTracker")
        cells = call.received
        *batch, _, subcarriers = shape = cells.shape
        imm, taps, modes = self.filter.stepper(), len(self.powers), len(self.filter.filters)
        responses, unit = tap_responses(taps, cells), cells.new_ones(1, 1)
        name = f"RameshTracker with {taps} taps and {modes} modes"
        if state is None:
            _check_start(call, taps, "RameshTracker")
            prior = self.powers.to(cells)[:, None, None]
            belief = imm.initial_state([*batch, 1], covariance=prior, dtype=cells.dtype)
        else:
            check_state(state, name, shape)
            belief = Mixture(Gaussian(state["mean"], state["covariance"]), state["log_probability"])

        def merged(modes: Gaussian, log_probability: Tensor) -> tuple[Tensor, Tensor]:
            """The taps ``[..., taps]``, and the variance of a cell ``[..., 1]``."""
            weights, means = log_probability.exp(), modes.mean[..., 0]
            mean = (weights * means).sum(-1)
            apart = means - mean[..., None]
            spread = modes.variance[..., 0] + abs_squared(apart)
            return mean, (weights * spread).sum((-2, -1))[..., None]

        rows: list[list[Tensor]] = [[] for _ in range(6)]
        for y, pilots, unknown, _ in zip(*(part.unbind(-2) for part in call), strict=True):
            predicted = imm.predict(belief)
            forecast, variance = merged(*predicted)
            channel = forecast @ responses
            decidable = unknown & (channel != 0)
            bits, sent = hard_decisions(self.constellation, y, pilots, decidable, channel)
            error, energy = _snapshot(y, sent, channel, responses)
            observed, noise = (forecast + error)[..., None], self.noise_variance / energy[..., None]
            belief, _ = imm.update(predicted, observed, unit, noise, block_axes=1)
            row = *merged(*belief), channel, variance, belief.log_probability[..., 0, :], bits
            for column, value in zip(rows, row, strict=True):
                column.append(value)

        real = received.real
        state = pack_state(name, shape, **bank.stored(belief))
        channel = over_time(rows[0], received, taps) @ responses.to(received)
        if data is None:
            warn_of_empty_cells("RameshTracker", call, channel)
        return DirectedEstimate(
            channel=channel,
            variance=over_time(rows[1], real, subcarriers),
            state=state,
            prediction=over_time(rows[2], received, subcarriers),
            prediction_variance=over_time(rows[3], real, subcarriers),
            mode_probability=over_time(rows[4], real, modes).exp(),
            bits=over_time(rows[5], call.data, subcarriers, self.constellation.bits),
        )


class DirectedRLSTracker(nn.Module):
    """Decision-directed RLS, on each subcarrier or on the channel's taps.

    ``variance`` takes all that it fails to predict for noise.

    Args:
        forgetting: The weight of a symbol against the next, from 0.01 to 1.
        taps: How many are tracked; None for a filter on each subcarrier.
        constellation: Of the data.
    """

    def __init__(
        self, forgetting: float = 0.9, taps: int | None = None, constellation: str = "qpsk"
    ) -> None:
        super().__init__()
        self.forgetting = number("forgetting", forgetting, 0.01, 1)
        self.taps = None if taps is None else whole("taps", taps, 1, MAX_PATHS)
        self.constellation = Constellation(constellation)

    def forward(
        self,
        received: Tensor,
        known: Tensor,
        state: State | None = None,
        *,
        data: Tensor | None = None,
    ) -> DirectedEstimate:
        """Track ``received`` ``[..., symbols, subcarriers]``; ``known`` is 0 where unknown.

        ``data`` marks the cells that carry data; by default all that are finite and not known.
        """
        call = directed_cells(received, known, data, "DirectedRLSTracker")
        cells = call.received
        *batch, _, subcarriers = shape = cells.shape
        size = self.taps or subcarriers
        responses = None if self.taps is None else tap_responses(size, cells)
        name = f"DirectedRLSTracker with taps={self.taps}"
        memory: dict[str, Any]
        if state is None:
            _check_start(call, size, "DirectedRLSTracker")
            value, weight = cells.new_zeros(*batch, size), cells.real.new_zeros(*batch, size)
            memory = {"value": value, "weight": weight, "surprise": weight[..., :1]}
        else:
            check_state(state, name, shape)
            memory = state["memory"]

        def spread_out(value: Tensor) -> Tensor:
            return value if responses is None else value @ responses

        channels, variances, decisions = [spread_out(memory["value"])], [], []
        for y, pilots, unknown, _ in zip(*(part.unbind(-2) for part in call), strict=True):
            decidable = unknown & (channels[-1] != 0)
            bits, sent = hard_decisions(self.constellation, y, pilots, decidable, channels[-1])
            error, energy = _snapshot(y, sent, channels[-1], responses)
            observed = error.isfinite()
            error = torch.where(observed, error, 0)
            weight = self.forgetting * memory["weight"] + observed * energy
            gain = observed * energy / torch.where(observed, weight, 1)
            # In the steady state half the gain's share of the noise gets through.
            step = gain * abs_squared(error)
            step = step.mean(-1, keepdim=True) * (self.taps or 1) / 2
            rate = gain.amax(-1, keepdim=True)
            memory = {
                "value": memory["value"] + gain * error,
                "weight": weight,
                "surprise": memory["surprise"] + rate * (step - memory["surprise"]),
            }
            channels.append(spread_out(memory["value"]))
            variances.append(memory["surprise"])
            decisions.append(bits)
        channel = over_time(channels[1:], received, subcarriers)
        if data is None:
            warn_of_empty_cells("DirectedRLSTracker", call, channel)
        return DirectedEstimate(
            channel=channel,
            variance=over_time(variances, received.real, subcarriers),
            state=pack_state(name, shape, memory=memory),
            prediction=over_time(channels[:-1], received, subcarriers),
            bits=over_time(decisions, call.data, subcarriers, self.constellation.bits),
        )
