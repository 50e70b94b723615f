"""dynamax, torch-kf and filterpy on a workload's equivalent real model.

Each function returns the peer's variants by name, as calls that give the filtered means
``[items, steps, 2 n]``. Conversion is done beforehand and is not timed.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import filterpy.kalman
import jax
import jax.numpy as jnp
import numpy as np
import torch
import torch_kf
from dynamax.linear_gaussian_ssm import inference, info_inference
from torch import Tensor

from benchmarks.workloads import MODE_SCALES, NOISE, SWITCHING, Workload

Variants = dict[str, Callable[[], Any]]


def real_matrix(matrix: Tensor) -> Tensor:
    top = torch.cat([matrix.real, -matrix.imag], -1)
    return torch.cat([top, torch.cat([matrix.imag, matrix.real], -1)], -2)


def complex_vector(vector: Any) -> Tensor:
    return torch.complex(*torch.from_numpy(np.array(vector, np.float32)).chunk(2, -1))


def _real_model(work: Workload) -> tuple[Tensor, ...]:
    """F, Q, R, the starting covariance, y and H. Each real part has half of a complex variance."""
    y = torch.cat([work.y.real, work.y.imag], -1)
    Q, P = real_matrix(work.process_noise) / 2, real_matrix(work.start.covariance) / 2
    R = NOISE / 2 * torch.eye(y.shape[-1])
    return real_matrix(work.transition), Q, R, P, y, real_matrix(work.H)


def _dynamax_filters(Q: Any, R: Any, P: Any) -> dict[str, Callable[..., Any]]:
    """Functions from F and one item's y and H to its means and its log-likelihood."""
    start = jnp.zeros(len(P))

    def covariance_form(noise: Any, F: Any, y: Any, H: Any) -> tuple[Any, Any]:
        # dynamax updates before it predicts.
        model = inference.make_lgssm_params(start, F @ P @ F.T + Q, F, Q, H[0], noise)
        model = model._replace(emissions=model.emissions._replace(weights=H))
        posterior = inference.lgssm_filter(model, y)
        return posterior.filtered_means, posterior.marginal_loglik

    def information_form(F: Any, y: Any, H: Any) -> tuple[Any, Any]:
        precisions = map(jnp.linalg.inv, (F @ P @ F.T + Q, Q, R))
        no_inputs = jnp.zeros((len(F), 0)), start, jnp.zeros((len(R), 0)), jnp.zeros(len(R))
        model = info_inference.ParamsLGSSMInfo(start, F, H, *precisions, *no_inputs)
        posterior = info_inference.lgssm_info_filter(model, y)
        moments = posterior.filtered_etas, posterior.filtered_precisions
        return info_inference.info_to_moment_form(*moments)[0], posterior.marginal_loglik

    return {
        "full R": partial(covariance_form, R),
        "diagonal R": partial(covariance_form, jnp.diag(R)),
        "information": information_form,
    }


def _over_batch(single: Callable[..., Any], F: Any, y: Any, H: Any) -> Any:
    if len(y) == 1:
        return jax.tree.map(lambda part: part[None], single(F, y[0], H[0]))
    return jax.vmap(single, (None, 0, 0))(F, y, H)


def _compiled(work: Workload, task: Callable[..., Any]) -> Variants:
    F, Q, R, P, y, H = (jnp.asarray(part.numpy()) for part in _real_model(work))

    def call(compiled: Any) -> Any:
        return compiled(F, y, H).block_until_ready()

    filters = _dynamax_filters(Q, R, P)
    return {name: partial(call, jax.jit(partial(task, form))) for name, form in filters.items()}


def dynamax_means(work: Workload) -> Variants:
    """Only the means are kept, so the compiler drops the likelihood."""
    return _compiled(work, lambda form, *data: _over_batch(form, *data)[0])


def dynamax_gradient(work: Workload) -> Variants:
    """The gradient of the summed log-likelihood with respect to the real F."""

    def task(form: Callable[..., Any], F: Any, y: Any, H: Any) -> Any:
        return jax.grad(lambda F: _over_batch(form, F, y, H)[1].sum())(F)

    return _compiled(work, task)


def torch_kf_means(work: Workload) -> Variants:
    F, Q, R, P, y, H = _real_model(work)
    y, H = y.transpose(0, 1).contiguous().unsqueeze(-1), H.transpose(0, 1).contiguous()

    @torch.inference_mode()
    def call(invert: bool, transposed: bool) -> Tensor:
        kalman = torch_kf.KalmanFilter(F, H[0], Q, R, inv_t=transposed)
        state, means = torch_kf.GaussianState(torch.zeros(y.shape[1], len(F), 1), P), []
        for measure, matrix in zip(y, H, strict=True):
            state = kalman.predict(state)
            seen = kalman.project(state, measurement_matrix=matrix, precompute_precision=invert)
            state = kalman.update(state, measure, projection=seen, measurement_matrix=matrix)
            means.append(state.mean[..., 0])
        return torch.stack(means, 1)

    return {
        "inverse": partial(call, True, False),
        "transposed inverse": partial(call, True, True),
        "Cholesky": partial(call, False, False),
    }


def filterpy_means(work: Workload, imm: bool = False, circular: bool = False) -> Variants:
    """Mixing leaves real covariances that no complex model has; ``circular`` projects them back."""
    F, Q, R, P, y, H = (part.double().numpy() for part in _real_model(work))
    turn = real_matrix(1j * torch.eye(len(work.transition))).double().numpy()

    def track(measures: np.ndarray, matrices: np.ndarray) -> list[np.ndarray]:
        modes, means = [], []
        for scale in MODE_SCALES if imm else [1.0]:
            mode = filterpy.kalman.KalmanFilter(len(F), len(R))
            mode.F, mode.Q, mode.R, mode.P = F, scale * Q, R, P.copy()
            modes.append(mode)
        whole = modes[0]
        if imm:
            whole = filterpy.kalman.IMMEstimator(modes, np.ones(len(modes)), np.array(SWITCHING))
        for measure, matrix in zip(measures, matrices, strict=True):
            for mode in modes:
                mode.H = matrix
            whole.predict()
            for mode in modes if circular else []:
                mode.P = (mode.P + turn @ mode.P @ turn.T) / 2
            whole.update(measure)
            means.append(whole.x[:, 0].copy())
        return means

    return {"loop": lambda: np.array(list(map(track, y, H)))}
