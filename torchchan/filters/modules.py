"""The filters as modules. Each holds a model; all share one call."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Generic, Literal, cast

import torch
from torch import Tensor, nn

from torchchan import checks
from torchchan.devices import moved
from torchchan.filters import backends, recursion
from torchchan.filters.beliefs import FilterResult, Gaussian, Mixture
from torchchan.filters.parameters import Fixed, Positive, Semidefinite, Stable, Stochastic
from torchchan.filters.problem import ModeModel, PerMode, pose
from torchchan.filters.stepper import Belief, Stepper


class _Filter(nn.Module, Generic[Belief]):
    _smooths = False

    def _bank(self) -> tuple[list[ModeModel], Tensor | None]:
        """The modes' models and their switching matrix, which a single filter lacks."""
        raise NotImplementedError

    def forward(
        self,
        y: Tensor,
        H: PerMode,
        noise_variance: Tensor | float | None = None,
        state: Gaussian | Mixture | None = None,
        *,
        noise_covariance: Tensor | None = None,
        transition: PerMode | None = None,
        process_noise: PerMode | None = None,
        backend: Literal["auto", "torch"] = "auto",
    ) -> FilterResult:
        """Run over ``T`` steps of y = H x + v. Each step predicts, then updates.

        Args:
            y: ``[..., T, m]``. An entry that is not finite is missing. y sets the precision.
            H: Broadcasts to ``[..., T, m, n]``. An IMM also takes a list with one for each mode,
                as it does for ``transition`` and ``process_noise``.
            noise_variance: E|v|² of independent entries; broadcasts to ``[..., T, m]``.
            state: The belief before the first prediction. By default it has mean 0 and the
                model's stationary covariance, or the identity if there is none.
            noise_covariance: Coloured noise, in place of ``noise_variance``; broadcasts to
                ``[..., T, m, m]``.
            transition: Replaces the model's F in this call; broadcasts to ``[..., T, n, n]``.
                Entry ``t`` leads into step ``t``.
            process_noise: Replaces the model's Q likewise.
            backend: ``"torch"`` keeps CPU tensors off the fused kernel, and lets
                ``torch.compile`` trace the call.
        """
        if backend not in ("auto", "torch"):
            raise ValueError(f"backend must be 'auto' or 'torch', got {backend!r}")
        backend = "torch" if torch.compiler.is_exporting() else backend
        # Tracing would trip over numba. The decorator form of disable would load the compiler for
        # everyone.
        fused = backend == "auto" and torch.compiler.is_compiling()
        run = torch.compiler.disable(self._run) if fused else self._run
        return run(
            backend, y, H, noise_variance, state, noise_covariance, transition, process_noise
        )

    def initial_state(
        self,
        batch: Sequence[int] = (),
        *,
        covariance: PerMode | None = None,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> Belief:
        """The belief before the first step: mean 0 ``[*batch, n]``, and equally probable modes.

        Args:
            batch: The shape of the leading axes.
            covariance: ``[..., n, n]``; by default as for a call with no state.
            dtype: By default the model's.
            device: By default the covariance's.
        """
        return self.stepper().initial_state(
            batch, covariance=covariance, dtype=dtype, device=device
        )

    def predict(
        self,
        state: Belief,
        *,
        transition: PerMode | None = None,
        process_noise: PerMode | None = None,
    ) -> Belief:
        """The belief about the next step before its observation. An IMM mixes its modes first.

        Args:
            state: From ``initial_state``, ``update``, ``step`` or a call.
            transition: Replaces F in this step. With ``[..., n′, n]`` the state changes its size.
            process_noise: Replaces Q likewise, ``[..., n′, n′]``.
        """
        return self.stepper().predict(state, transition=transition, process_noise=process_noise)

    def update(
        self,
        predicted: Belief,
        y: Tensor,
        H: PerMode,
        noise_variance: PerMode | float,
        *,
        block_axes: int = 0,
    ) -> tuple[Belief, Tensor]:
        """Take in one observation y = H x + v; return the state and the log-likelihood ``[...]``.

        Args:
            predicted: From ``predict``.
            y: ``[..., m]``. An entry that is not finite is missing. y sets the precision.
            H: Broadcasts to ``[..., m, n]``.
            noise_variance: Broadcasts to ``[..., m]``. An IMM also takes a list with one for each
                mode, as it does for H.
            block_axes: How many of the last batch axes hold independent blocks of one state, which
                are always in the same mode. The log-likelihood has length 1 on these.
        """
        return self.stepper().update(predicted, y, H, noise_variance, block_axes=block_axes)

    def step(
        self,
        state: Belief,
        y: Tensor,
        H: PerMode,
        noise_variance: PerMode | float,
        *,
        transition: PerMode | None = None,
        process_noise: PerMode | None = None,
        block_axes: int = 0,
    ) -> tuple[Belief, Tensor]:
        """``predict``, then ``update``: the new state and the log-likelihood ``[...]``."""
        return self.stepper().step(
            state,
            y,
            H,
            noise_variance,
            transition=transition,
            process_noise=process_noise,
            block_axes=block_axes,
        )

    def stepper(self) -> Stepper[Belief]:
        """The four methods above on the model's present values, which a loop then computes once.

        Gradients still reach the parameters. Take a new one after each step of an optimiser.
        """
        return Stepper.of(*self._bank())

    def _run(self, backend: str, *arguments: Any) -> FilterResult:
        problem = pose(*self._bank(), *arguments)
        result = (backends if backend == "auto" else recursion).run(problem, self._smooths)
        if problem.whitening is not None:
            result = replace(result, log_likelihood=result.log_likelihood + problem.whitening)
        if problem.switching is None:
            mean, covariance = cast(Mixture, result.state).modes
            result = replace(result, state=Gaussian(mean.squeeze(-2), covariance.squeeze(-3)))
        return result


class KalmanFilter(_Filter[Gaussian]):
    """The Kalman filter for x' = F x + w, with w ~ CN(0, Q).

    ``transition()``, ``process_noise()`` and ``noise_scale()`` return the present values.

    Args:
        transition: F, ``[..., n, n]``.
        process_noise: Q, ``[..., n, n]``, positive semidefinite.
        noise_scale: Multiplies the call's observation noise; a number or ``[...]``.
        trainable: Make all three parameters that start at these values. F stays stable, Q stays
            semidefinite with the same rank, and the scale stays positive.

    Example:
        >>> kalman = KalmanFilter(0.99 * torch.eye(2), 0.02 * torch.eye(2))
        >>> kalman(torch.randn(8, 100, 1, dtype=torch.cfloat), torch.ones(1, 2), 0.1).mean.shape
        torch.Size([8, 100, 2])
    """

    def __init__(
        self,
        transition: Tensor,
        process_noise: Tensor,
        *,
        noise_scale: Tensor | float = 1.0,
        trainable: bool = False,
    ) -> None:
        super().__init__()
        F = checks.square("transition", checks.numbers("transition", transition))
        self.size = F.shape[-1]
        Q = checks.numbers("process_noise", process_noise)
        Q = moved(checks.covariance("process_noise", Q, self.size), F.device)
        checks.common_batch(transition=F.shape[:-2], process_noise=Q.shape[:-2])
        self.transition = Stable(F) if trainable else Fixed(F)
        self.process_noise = Semidefinite(Q) if trainable else Fixed(Q)
        self.noise_scale = _magnitude("noise_scale", noise_scale, F, trainable)

    def _model(self) -> ModeModel:
        return ModeModel(self.transition(), self.process_noise(), self.noise_scale())

    def _bank(self) -> tuple[list[ModeModel], None]:
        return [self._model()], None


class KalmanSmoother(KalmanFilter):
    """The Rauch-Tung-Striebel smoother, built and called like ``KalmanFilter``.

    ``mean`` and ``variance`` use every step of the call. ``log_likelihood`` and ``state`` are the
    filter's, so a stream can be smoothed chunk by chunk.
    """

    _smooths = True


class HInfinityFilter(KalmanFilter):
    """The H∞ filter, which bounds the worst-case error of L x: P⁺ = (P⁻¹ + Hᴴ R⁻¹ H − θ Lᴴ L)⁻¹.

    See Banelli and Rugini, "An H-infinity filtering approach for robust tracking of OFDM
    doubly-selective channels". The other arguments are those of ``KalmanFilter``.

    Args:
        theta: A number or ``[...]``; 0 gives the Kalman filter. A call in which P⁺ would not be
            positive raises ``ValueError``.
        output_map: L, ``[..., outputs, n]``; the identity by default. For a weight matrix W on
            the state's error, pass any L with Lᴴ L = W.
        trainable: Also learn θ, and lower it at any step where it nears its limit.
    """

    def __init__(
        self,
        transition: Tensor,
        process_noise: Tensor,
        theta: Tensor | float,
        *,
        output_map: Tensor | None = None,
        noise_scale: Tensor | float = 1.0,
        trainable: bool = False,
    ) -> None:
        super().__init__(transition, process_noise, noise_scale=noise_scale, trainable=trainable)
        self.theta = _magnitude("theta", theta, self.transition(), trainable)
        self.output_map = None
        if output_map is not None:
            L = checks.numbers("output_map", output_map)
            if L.ndim < 2 or L.shape[-1] != self.size or L.shape[-2] == 0:
                raise ValueError(
                    f"output_map must be [..., outputs, {self.size}], got shape {tuple(L.shape)}"
                )
            self.output_map = Fixed(moved(L, self.transition().device))

    def _model(self) -> ModeModel:
        output_map = None if self.output_map is None else self.output_map()
        adapts = isinstance(self.theta, Positive)
        model = super()._model()
        return model._replace(theta=self.theta(), output_map=output_map, adapts_theta=adapts)


class IMMFilter(_Filter[Mixture]):
    """The interacting multiple model filter of Blom and Bar-Shalom.

    The result adds ``mode_probability`` and ``mode_mean``, and its state is a ``Mixture``. A
    ``Gaussian`` as the state starts every mode there, all equally probable.

    Args:
        filters: Kalman or H∞ filters whose states have one size and one meaning.
        switching: ``[..., modes, modes]``, where entry ``[i, j]`` is P(i → j).
        trainable: Learn the switching matrix; its zeros stay. Each filter has its own switch.
    """

    def __init__(
        self, filters: Sequence[KalmanFilter], switching: Tensor, *, trainable: bool = False
    ) -> None:
        super().__init__()
        if not filters:
            raise ValueError("filters must list at least one filter")
        for member in filters:
            if not isinstance(member, KalmanFilter) or member._smooths:
                raise TypeError(
                    f"filters must be Kalman or H-infinity filters, got {type(member).__name__}"
                )
        sizes = [member.size for member in filters]
        if len(set(sizes)) > 1:
            raise ValueError(f"filters must share one state size, got {sizes}")
        matrix = checks.non_negative("switching", switching)
        sums = checks.square("switching", matrix, len(filters)).detach().sum(-1).flatten()
        if ((sums - 1).abs() > 1e-5).any():
            raise ValueError(
                "each row of switching must sum to 1, as entry [i, j] is P(i → j); one sums to "
                f"{sums[(sums - 1).abs().argmax()].item():.6g}"
            )
        self.filters = nn.ModuleList(filters)
        self.switching = Stochastic(matrix) if trainable else Fixed(matrix, real=True)

    def _bank(self) -> tuple[list[ModeModel], Tensor]:
        return [cast(KalmanFilter, member)._model() for member in self.filters], self.switching()


def _magnitude(name: str, value: Tensor | float, like: Tensor, trainable: bool) -> nn.Module:
    checked = moved(checks.non_negative(name, value), like.device)
    return Positive(checked.to(like.real.dtype)) if trainable else Fixed(checked, real=True)
