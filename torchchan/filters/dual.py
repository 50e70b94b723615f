"""Dual filters, which learn a signal's autoregressive model while they estimate the signal.

See Labarre et al., "Consistent estimation of autoregressive parameters from noisy observations
based on two interacting Kalman filters", as restated in Balaga's thesis, "Adaptive filtering
techniques for CP based channel estimation in OFDM systems".
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchchan import checks
from torchchan.devices import require_double
from torchchan.filters.beliefs import Gaussian
from torchchan.filters.parameters import Fixed, Positive
from torchchan.filters.steps import abs_squared, condition, hedge, kronecker, matvec, predict


class DualBelief(NamedTuple):
    """A dual filter's state, in double precision.

    Attributes:
        signal: Of the ``n`` signals now, then one step back and so on, ``[..., order * n]``.
        coefficients: Of a₁ … aₚ, ``[..., order]``.
        process_variance: ``[...]``.
        noise_variance: ``[...]``.
        correction_variance: The mean square of the updates to the signals, ``[...]``.
        steps: How many had an observation, ``[...]``.
    """

    signal: Gaussian
    coefficients: Gaussian
    process_variance: Tensor
    noise_variance: Tensor
    correction_variance: Tensor
    steps: Tensor


torch.serialization.add_safe_globals([DualBelief])


@dataclass(frozen=True)
class DualResult:
    """A dual filter's result over ``T`` steps.

    Attributes:
        mean: ``[..., T, n]``.
        variance: ``[..., T, n]``.
        log_likelihood: Of each step's observation under the model learned so far, ``[..., T]``.
        coefficients: a₁ … aₚ after each step, ``[..., T, order]``.
        process_variance: E|u|² after each step, ``[..., T]``.
        noise_variance: E|v|² after each step, ``[..., T]``.
        state: Pass it to the next call to go on.
    """

    mean: Tensor
    variance: Tensor
    log_likelihood: Tensor
    coefficients: Tensor
    process_variance: Tensor
    noise_variance: Tensor
    state: DualBelief


def per_signal(matrix: Tensor, signals: int) -> Tensor:
    """One signal's ``[..., order, order]`` matrix for ``signals`` alike, laid out lag by lag."""
    return kronecker(matrix, torch.eye(signals, device=matrix.device))


def bounded_update(
    predicted: Gaussian, y: Tensor, H: Tensor, noise_variance: Tensor, theta: Tensor | None
) -> tuple[Gaussian, Tensor]:
    """``condition``, and given ``theta`` the H∞ update that bounds the error of H x.

    ``noise_variance`` is ``[..., 1]`` or ``[..., m]``. Any θ below its inverse is feasible, so θ
    is held under that.
    """
    updated, log_likelihood = condition(predicted, y, H, noise_variance)
    if theta is not None:
        largest = noise_variance.amax(-1)
        theta = theta / (theta * largest / 0.9).clamp_min(1)
        updated = hedge(predicted, updated, theta, torch.where(y.isfinite()[..., None], H, 0))
    return updated, log_likelihood


class DualKalmanFilter(nn.Module):
    """Estimates s from y = H s + v, where s[t] + a₁ s[t−1] + … + aₚ s[t−p] = u[t].

    The ``n`` signals in s are independent and share real coefficients. One Kalman filter follows
    s, a second fits the coefficients to the first one's estimates, and running means of the
    innovations give the variances of u and v. The coefficients start at 0 and s at unit variance.

    Args:
        order: p.
        process_variance: The first guess at E|u|².
        noise_variance: The first guess at E|v|².
        trainable: Make the guesses positive parameters.

    Example:
        >>> out = DualKalmanFilter(2)(torch.randn(8, 50, 1, dtype=torch.cfloat), torch.ones(1, 1))
        >>> out.coefficients.shape
        torch.Size([8, 50, 2])
    """

    def __init__(
        self,
        order: int,
        process_variance: float = 0.1,
        noise_variance: float = 0.1,
        *,
        trainable: bool = False,
    ) -> None:
        super().__init__()
        if isinstance(order, bool) or not isinstance(order, int) or order < 1:
            raise ValueError(f"order must be a whole number from 1 up, got {order!r}")
        self.order = order
        self.process_variance = _level("process_variance", process_variance, trainable)
        self.noise_variance = _level("noise_variance", noise_variance, trainable)
        if self.process_variance() == 0 or self.noise_variance() == 0:
            raise ValueError("process_variance and noise_variance must be above 0")
        self.theta: nn.Module | None = None

    def forward(
        self,
        y: Tensor,
        H: Tensor,
        noise_variance: Tensor | float | None = None,
        state: DualBelief | None = None,
    ) -> DualResult:
        """Run over ``T`` steps. Each predicts, updates, then learns.

        Args:
            y: ``[..., T, m]``. An entry that is not finite is missing. y sets the precision of
                the results.
            H: Broadcasts to ``[..., T, m, n]``.
            noise_variance: E|v|² if it is known; broadcasts to ``[...]``.
            state: From the call before.
        """
        if checks.tensor("y", y).ndim < 2 or y.shape[-1] == 0:
            raise ValueError(f"y must be [..., T, m] with m at least 1, got shape {tuple(y.shape)}")
        require_double(type(self).__name__, y.device)
        dtype, (steps, entries) = torch.promote_types(y.dtype, torch.complex64), y.shape[-2:]
        signals = checks.tensor("H", H).shape[-1] if checks.tensor("H", H).ndim else 1
        H = checks.with_axes("H", H, T=steps, m=entries, n=signals)
        shapes = {"y": y.shape[:-2], "H": H.shape[:-3]}
        noise = None
        if noise_variance is not None:
            noise = checks.non_negative("noise_variance", noise_variance).to(y.device).double()
            shapes["noise_variance"] = noise.shape
        if state is not None:
            if not isinstance(state, DualBelief):
                raise TypeError(f"state must be a DualBelief, got {type(state).__name__}")
            sizes = state.signal.mean.shape[-1], state.coefficients.mean.shape[-1]
            if sizes != (self.order * signals, self.order):
                raise ValueError(f"state is not that of {signals} signals of order {self.order}")
            shapes["state"] = state.steps.shape
        batch = checks.common_batch(**shapes)
        y = y.to(torch.complex128).expand(*batch, steps, entries)
        H = H.to(y).expand(*H.shape[:-3], steps, entries, signals)
        state = self.initial_state(batch, signals, y.device) if state is None else state

        def report(belief: DualBelief, log_likelihood: Tensor) -> tuple[Tensor, ...]:
            return (
                belief.signal.mean[..., :signals].to(dtype),
                belief.signal.variance[..., :signals].clamp_min(0).to(dtype.to_real()),
                log_likelihood.to(dtype.to_real()),
                belief.coefficients.mean.real.to(dtype.to_real()),
                belief.process_variance.to(dtype.to_real()),
                belief.noise_variance.to(dtype.to_real()),
            )

        # The first row only gives a call of no steps its shapes.
        rows = [report(self.initial_state(batch, signals, y.device), y.real.new_zeros(batch))]
        for observed, view in zip(y.unbind(-2), H.unbind(-3), strict=True):
            state, log_likelihood = self.update(state, self.predict(state), observed, view, noise)
            rows.append(report(state, log_likelihood))
        mean, variance, evidence, coefficients, process, measured = (
            torch.stack(column, len(batch)).narrow(len(batch), 1, steps)
            for column in zip(*rows, strict=True)
        )
        return DualResult(mean, variance, evidence, coefficients, process, measured, state)

    def initial_state(
        self, batch: Sequence[int] = (), signals: int = 1, device: torch.device | None = None
    ) -> DualBelief:
        """The belief about ``signals`` signals before any observation."""
        checks.whole("signals", signals)
        device = device or self.process_variance().device
        require_double(type(self).__name__, torch.device(device))

        def standard(size: int) -> Gaussian:
            identity = torch.eye(size, dtype=torch.complex128, device=device)
            return Gaussian(identity.new_zeros(*batch, size), identity.repeat(*batch, 1, 1))

        count = torch.zeros(batch, dtype=torch.float64, device=device)
        process, noise = (
            count + level().to(count) for level in (self.process_variance, self.noise_variance)
        )
        return DualBelief(
            standard(self.order * signals), standard(self.order), process, noise, process, count
        )

    start = initial_state

    def step(
        self, state: DualBelief, y: Tensor, H: Tensor, noise_variance: Tensor | float | None = None
    ) -> tuple[DualBelief, Tensor]:
        """A call of one step, on ``y`` ``[..., m]`` and ``H`` ``[..., m, n]``.

        It returns the new state and the log-likelihood ``[...]``.
        """
        y, H = torch.atleast_1d(checks.tensor("y", y)), torch.atleast_2d(checks.tensor("H", H))
        out = self(y.unsqueeze(-2), H.unsqueeze(-3), noise_variance, state)
        return out.state, out.log_likelihood.squeeze(-1)

    def predict(self, belief: DualBelief) -> Gaussian:
        """The next step's signals and their past, ``[..., order * n]``, by the model so far."""
        row = -belief.coefficients.mean[..., None, :]
        identity = torch.eye(self.order, dtype=row.dtype, device=row.device)
        companion = row.new_ones(self.order - 1).diag(-1) + identity[:, :1] * row
        drive = belief.process_variance[..., None, None] * identity[:, :1] * identity[0]
        signals = belief.signal.mean.shape[-1] // self.order
        return predict(belief.signal, per_signal(companion, signals), per_signal(drive, signals))

    def update(
        self,
        belief: DualBelief,
        predicted: Gaussian,
        y: Tensor,
        H: Tensor,
        noise_variance: Tensor | None = None,
    ) -> tuple[DualBelief, Tensor]:
        """One step from ``belief`` and its ``predict``, for a loop of your own.

        ``y`` is ``[..., m]`` and ``H`` ``[..., m, n]``, both complex128. It also returns the
        log-likelihood ``[...]``.
        """
        signals, present = H.shape[-1], y.isfinite()
        now, observed = (..., slice(signals)), present.any(-1)
        theta = None if self.theta is None else self.theta().to(belief.steps)
        noise = belief.noise_variance if noise_variance is None else noise_variance
        H = torch.where(present[..., None], H, 0)
        padded = nn.functional.pad(H, (0, (self.order - 1) * signals))
        updated, log_likelihood = bounded_update(predicted, y, padded, noise[..., None], theta)

        # Weights that rise with time let the means forget the first steps' wild models.
        count = belief.steps + observed
        rate = observed * 2 / (count + 2)
        moved = abs_squared(updated.mean - predicted.mean)[now].mean(-1)
        expected = (predicted.variance - updated.variance)[now]
        process = belief.process_variance
        process = _averaged(process, process + moved - expected.mean(-1), rate)
        if noise_variance is None:
            noise = _averaged(noise, _noise_sample(predicted, y, H, noise), rate)
        correction = _averaged(belief.correction_variance, moved, rate)

        # The new estimates are the old ones times −a, plus the update, which acts as noise.
        past = -belief.signal.mean.unflatten(-1, (self.order, signals)).mT
        target = torch.where(observed[..., None], updated.mean[now], complex(math.nan, math.nan))
        spread = expected if theta is None else correction[..., None].expand_as(expected)
        spread = spread.clamp_min(1e-6 * process[..., None]) / 2
        coefficients, _ = bounded_update(
            belief.coefficients,
            torch.cat([target.real, target.imag], -1).to(y),
            torch.cat([past.real, past.imag], -2).to(y),
            torch.cat([spread, spread], -1),
            theta,
        )
        noise = noise.expand_as(count)
        return DualBelief(updated, coefficients, process, noise, correction, count), log_likelihood


class DualHInfinityFilter(DualKalmanFilter):
    """The dual filter with two H∞ filters, each bounding the error of what it observes.

    The other arguments and the call are those of ``DualKalmanFilter``.

    Args:
        theta: The inverse of the attenuation level γ. It is lowered at any step where it passes
            90% of the inverse noise variance, so it is always feasible.
        trainable: Also learn θ.
    """

    def __init__(
        self,
        order: int,
        theta: float,
        process_variance: float = 0.1,
        noise_variance: float = 0.1,
        *,
        trainable: bool = False,
    ) -> None:
        super().__init__(order, process_variance, noise_variance, trainable=trainable)
        self.theta = _level("theta", theta, trainable)


def _level(name: str, value: float, trainable: bool) -> nn.Module:
    level = checks.non_negative(name, value)
    if level.ndim:
        raise ValueError(f"{name} must be one number, got shape {tuple(level.shape)}")
    return Positive(level) if trainable else Fixed(level, real=True)


def _averaged(mean: Tensor, sample: Tensor, rate: Tensor) -> Tensor:
    """A sample of a variance may be negative, so one step takes at most half of the mean away."""
    return torch.maximum(mean + rate * (sample - mean), mean / 2).clamp_min(1e-100)


def _noise_sample(predicted: Gaussian, y: Tensor, H: Tensor, fallback: Tensor) -> Tensor:
    """One step's unbiased estimate of the noise variance, ``[...]``. Missing rows of H are 0."""
    (entries, signals), present = H.shape[-2:], y.isfinite()
    innovation = torch.where(present, y, 0) - matvec(H, predicted.mean[..., :signals])
    if entries > signals:
        # What no signal can explain is noise, however wrong the model still is.
        gram = H.mH @ H
        lift = 1e-12 * abs_squared(H).sum((-2, -1), keepdim=True) + 1e-100
        gram = gram + lift * torch.eye(signals, device=H.device)
        fit = torch.linalg.solve_ex(gram, matvec(H.mH, innovation)[..., None]).result
        excess, freedom = (
            abs_squared(innovation - matvec(H, fit[..., 0])),
            present.sum(-1) - signals,
        )
    else:
        explained = ((H @ predicted.covariance[..., :signals, :signals]) * H.conj()).real.sum(-1)
        excess, freedom = abs_squared(innovation) - explained, present.sum(-1)
    return torch.where(freedom > 0, excess.sum(-1) / freedom.clamp_min(1), fallback)
