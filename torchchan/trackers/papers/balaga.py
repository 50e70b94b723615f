"""Balaga, "Adaptive filtering techniques for CP based channel estimation in OFDM systems"."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchchan.channels.autoregressive import Autoregression
from torchchan.channels.fading import MAX_PATHS
from torchchan.checks import number, tensor, whole
from torchchan.filters import Gaussian, HInfinityFilter, KalmanFilter, predict
from torchchan.filters.dual import (
    DualHInfinityFilter,
    DualKalmanFilter,
    bounded_update,
    per_signal,
)
from torchchan.models.delay_profile import given_noise
from torchchan.ofdm import Constellation
from torchchan.ofdm.modem import Modem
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


@dataclass(frozen=True)
class DualEstimate(DirectedEstimate):
    """Adds the taps' learned model after each symbol.

    Attributes:
        coefficients: a₁ … aₚ of h[t] + a₁ h[t−1] + … = u[t], ``[..., symbols, order]``.
        process_variance: E|u|², ``[..., symbols]``.
    """

    coefficients: Tensor | None = None
    process_variance: Tensor | None = None


class _TapFilter(NamedTuple):
    """A filter on the taps: its first belief, the taps' Gaussian in a belief, and its two steps."""

    start: Any
    taps: Callable[[Any], Gaussian]
    predict: Callable[[Any], Gaussian]
    update: Callable[[Any, Gaussian, Tensor, Tensor], Any]


@torch.no_grad()
def _mismatch(spectrum: Tensor, received: Tensor, present: Tensor) -> str:
    """Why ``received`` ``[..., subcarriers]`` is not the ``spectrum`` of its samples, if not."""

    def fits(cells: Tensor) -> bool:
        misfit = ((cells - received) * present).abs().sum(-1)
        return not (misfit > 0.1 * received.abs().sum(-1)).any()

    if fits(spectrum):
        return ""
    unshifted = torch.fft.ifftshift(spectrum, -1)
    scale = (received.norm() / (spectrum * present).nan_to_num(0).norm()).item()
    reordered = (received.norm() / (unshifted * present).nan_to_num(0).norm()).item()
    if fits(reordered * unshifted):
        return (
            "received is in FFT order, but subcarriers must be in rising frequency; apply "
            "torch.fft.fftshift to the last axis of received, known and data"
        )
    if fits(scale * spectrum):
        return f'received is {scale:.3g} times the unitary FFT of the samples; use norm="ortho"'
    return (
        "received is not the FFT of the samples after the prefix; the link needs a cyclic prefix, "
        "and samples must hold whole symbols, prefix first"
    )


class _PrefixTracker(nn.Module):
    def __init__(self, taps: int, constellation: str, whole_symbol: bool, predictive: bool) -> None:
        super().__init__()
        for name, flag in (("whole_symbol", whole_symbol), ("predictive", predictive)):
            if not isinstance(flag, bool):
                raise TypeError(f"{name} must be True or False, got {flag!r}")
        self.taps = whole("taps", taps, 1, MAX_PATHS)
        self.constellation = Constellation(constellation)
        self.whole_symbol, self.predictive = whole_symbol, predictive

    def _modem(self, cells: DirectedCells, samples: Tensor | None) -> Modem:
        name, (*leading, subcarriers) = type(self).__name__, cells.received.shape
        if samples is None:
            raise ValueError(
                f"{name} needs the received samples, cyclic prefix included, as samples=; in a "
                "simulation, set link=training or link.domain=time"
            )
        prefix = samples.shape[-1] - subcarriers if tensor("samples", samples).ndim else -1
        if list(samples.shape[:-1]) != leading or not 0 <= prefix <= subcarriers:
            raise ValueError(
                "samples must be [..., symbols, prefix + subcarriers] for received of shape "
                f"{(*leading, subcarriers)}, got {tuple(samples.shape)}"
            )
        if not prefix and not self.whole_symbol:
            raise ValueError(f"{name} needs a cyclic prefix, or whole_symbol=True")
        modem = Modem(subcarriers, prefix)
        if cells.received.numel():
            first = (..., 0, slice(None))
            spectrum = modem.demodulate(samples[first]).to(cells.received)
            if fault := _mismatch(spectrum, cells.received[first], cells.present[first]):
                raise ValueError(f"{name}: {fault}")
        return modem

    def _track(
        self,
        received: Tensor,
        known: Tensor,
        state: State | None,
        samples: Tensor | None,
        data: Tensor | None,
        steps: Callable[[Tensor], _TapFilter],
        fields: Callable[[Any], tuple[Tensor, ...]] = lambda belief: (),
    ) -> tuple[dict[str, Any], list[tuple[Tensor, ...]]]:
        """The fields of a ``DirectedEstimate``, and ``fields`` of the belief after each symbol."""
        name, taps = type(self).__name__, self.taps
        cells, known, is_data, _ = call = directed_cells(received, known, data, name)
        *batch, _, subcarriers = cells.shape
        modem, responses = self._modem(call, samples), tap_responses(taps, cells)
        used = modem.length if self.whole_symbol else modem.prefix
        observed = torch.as_tensor(samples)[..., :used].to(cells)
        filter_ = steps(cells)
        order = filter_.taps(filter_.start).mean.shape[-1] // taps
        owner = f"{name} with {taps} taps of order {order}"
        if state is None:
            if is_data[..., :1, :].any():
                raise start_error(
                    name,
                    is_data[..., :1, :],
                    "must start on a training symbol, all of whose cells are known; in a "
                    "simulation, set link=training or link.pilots.preamble=10",
                )
            belief, tail = filter_.start, cells.new_zeros(*batch, taps - 1)
        else:
            check_state(state, owner, cells.shape)
            belief, tail = state["belief"], state["tail"]

        # An FFT refuses an empty batch.
        deciding = is_data.movedim(-2, 0).flatten(1).any(-1).tolist() if cells.numel() else []
        no_bits = is_data.new_zeros(self.constellation.bits)
        means, covariances, forecasts, decisions, extras = [], [], [], [], []
        for step, decides in enumerate(deciding):
            y, pilots, unknown = (part[..., step, :] for part in (cells, known, is_data))
            predicted = filter_.predict(belief)
            bits, sent = no_bits, pilots
            if decides:
                guide = predicted if self.predictive else filter_.taps(belief)
                channel = guide.mean[..., :taps] @ responses
                bits, sent = hard_decisions(self.constellation, y, pilots, unknown, channel)
            # The first samples of the prefix still hold the end of the symbol before.
            stream = torch.cat([tail, modem.modulate(sent)], -1)
            H, tail = (
                stream.unfold(-1, taps, 1)[..., :used, :].flip(-1),
                stream[..., modem.length :],
            )
            belief = filter_.update(belief, predicted, observed[..., step, :], H)
            mean, covariance = filter_.taps(belief)
            if decides and self.predictive:
                channel = mean[..., :taps] @ responses
                bits, _ = hard_decisions(self.constellation, y, pilots, unknown, channel)
            means.append(mean[..., :taps])
            covariances.append(covariance[..., :taps, :taps])
            forecasts.append(predicted.mean[..., :taps])
            decisions.append(bits)
            extras.append(fields(belief))

        responses = responses.to(received)
        products = (responses[:, None] * responses.conj()).flatten(0, 1)
        variance = over_time(covariances, received, taps, taps).flatten(-2) @ products
        channel = over_time(means, received, taps) @ responses
        if data is None:
            warn_of_empty_cells(name, call, channel)
        estimate = {
            "channel": channel,
            "variance": variance.real.clamp_min(0),
            "state": pack_state(owner, cells.shape, belief=belief, tail=tail.clone()),
            "prediction": over_time(forecasts, received, taps) @ responses,
            "bits": over_time(decisions, is_data, subcarriers, self.constellation.bits),
        }
        return estimate, extras


class BalagaTracker(_PrefixTracker):
    """A Kalman or H∞ filter on the channel's taps, which observes the cyclic prefix.

    The prefix is rebuilt from the known cells and from decisions, so the first symbol must be all
    known. The taps are autoregressive, alike and still within a symbol.

    Args:
        delays: Of the paths, in samples. The taps reach the last one.
        powers: Of the paths. Only their sum counts; 1 if None.
        noise_variance: E|n|² of one sample.
        doppler: Largest Doppler shift times the symbol period, for the thesis's AR(2) model.
        coefficients: a₁ … aₚ of h[t] + a₁ h[t−1] + … = u[t], in place of ``doppler``.
        process_variance: E|u|²; by default that which gives the taps their power.
        theta: Above 0, the H∞ filter's 1/γ, for the error of the observed signal.
        constellation: Of the data.
        whole_symbol: Observe all samples, not only the prefix.
        predictive: Decide with the predicted channel, not the last estimate, and decide ``bits``
            again after the update. With ``whole_symbol`` this removes the error floor.
        trainable: Learn the transition, both noises and θ.
    """

    def __init__(
        self,
        delays: Sequence[float],
        powers: Sequence[float] | None,
        noise_variance: float,
        doppler: float | None = None,
        coefficients: Sequence[float] | None = None,
        process_variance: float | None = None,
        theta: float = 0.0,
        constellation: str = "qpsk",
        whole_symbol: bool = False,
        predictive: bool = False,
        trainable: bool = False,
    ) -> None:
        profile = tap_powers(delays, powers, None)
        super().__init__(len(profile), constellation, whole_symbol, predictive)
        self.power = profile.mean().item()
        self.noise_variance = given_noise(noise_variance, self.power)
        process = Autoregression(doppler, coefficients)
        if process_variance is None:
            process_variance = process.process_variance * self.power
        F = torch.from_numpy(process.transition)
        Q = torch.zeros_like(F)
        Q[0, 0] = number("process_variance", process_variance, 0)
        self.filter = (
            HInfinityFilter(F, Q, theta, trainable=trainable)
            if number("theta", theta, 0)
            else KalmanFilter(F, Q, trainable=trainable)
        )

    def forward(
        self,
        received: Tensor,
        known: Tensor,
        state: State | None = None,
        *,
        samples: Tensor | None = None,
        data: Tensor | None = None,
    ) -> DirectedEstimate:
        """Track ``received`` ``[..., symbols, subcarriers]``; ``known`` is 0 where unknown.

        ``samples`` is the signal behind it, ``[..., symbols, prefix + subcarriers]``. ``data``
        marks the cells that carry data; by default all that are finite and not known.
        """
        estimate, _ = self._track(received, known, state, samples, data, self._steps)
        return DirectedEstimate(**estimate)

    def _steps(self, cells: Tensor) -> _TapFilter:
        model = self.filter
        F, Q = (
            per_signal(part().to(cells), self.taps)
            for part in (model.transition, model.process_noise)
        )
        noise = self.noise_variance * model.noise_scale().to(cells.real)[None]
        theta = model.theta().to(noise) if isinstance(model, HInfinityFilter) else None

        def update(_: Gaussian, predicted: Gaussian, y: Tensor, H: Tensor) -> Gaussian:
            H = nn.functional.pad(H, (0, len(F) - self.taps))
            return bounded_update(predicted, y, H, noise, theta)[0]

        start = Gaussian(cells.new_zeros(len(F)), self.power * torch.eye(len(F)).to(cells))
        return _TapFilter(
            start, lambda belief: belief, lambda belief: predict(belief, F, Q), update
        )


class BalagaDualTracker(_PrefixTracker):
    """``BalagaTracker`` on a dual filter, which learns the taps' model and the noise itself.

    It expects taps of about unit power. The other arguments and the call are ``BalagaTracker``'s.

    Args:
        taps: How many are tracked.
        order: Of their autoregressive model.
        theta: 0 for the dual Kalman filter; above 0, the dual H∞ filter's 1/γ.
        noise_variance: E|n|² of one sample, if known.
        trainable: Learn the first guesses at both variances, and θ.
    """

    def __init__(
        self,
        taps: int,
        order: int = 2,
        theta: float = 0.0,
        noise_variance: float | None = None,
        constellation: str = "qpsk",
        whole_symbol: bool = False,
        predictive: bool = False,
        trainable: bool = False,
    ) -> None:
        super().__init__(taps, constellation, whole_symbol, predictive)
        self.noise_variance = None if noise_variance is None else given_noise(noise_variance, 1)
        self.filter = (
            DualHInfinityFilter(order, theta, trainable=trainable)
            if number("theta", theta, 0)
            else DualKalmanFilter(order, trainable=trainable)
        )

    def forward(
        self,
        received: Tensor,
        known: Tensor,
        state: State | None = None,
        *,
        samples: Tensor | None = None,
        data: Tensor | None = None,
    ) -> DualEstimate:
        """As ``BalagaTracker.forward``; the result also has the learned model."""
        estimate, models = self._track(
            received,
            known,
            state,
            samples,
            data,
            self._steps,
            lambda belief: (
                belief.coefficients.mean.real,
                belief.process_variance,
                belief.noise_variance,
            ),
        )
        coefficients, process, noise = ([model[part] for model in models] for part in range(3))
        return DualEstimate(
            **estimate,
            coefficients=over_time(coefficients, received.real, self.filter.order),
            process_variance=over_time(process, received.real),
            noise_variance=over_time(noise, received.real),
        )

    def _steps(self, cells: Tensor) -> _TapFilter:
        dual, given = self.filter, self.noise_variance
        noise = None if given is None else cells.real.new_tensor(given)
        start = dual.initial_state(cells.shape[:-2], self.taps, cells.device)
        if self.predictive:
            # The first decisions need a prediction that holds the channel, not one that fades it.
            start.coefficients.mean[..., 0] = -1
        return _TapFilter(
            start,
            lambda belief: belief.signal,
            dual.predict,
            lambda belief, predicted, y, H: dual.update(belief, predicted, y, H, noise)[0],
        )
