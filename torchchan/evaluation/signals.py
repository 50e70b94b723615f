"""What is measured at each symbol of each run."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchchan.configs import build
from torchchan.evaluation.bounds import Bound
from torchchan.ofdm import Frame, Link


@dataclass(frozen=True)
class Trial:
    """One estimator's result on one batch.

    Attributes:
        link: What made the frame.
        frame: The batch, truth included.
        estimate: What the estimator returned.
        power: The channel's mean power over all possible draws.
        seconds: How long the estimator took.
        cpu_seconds: The processor time that it used, on all threads.
    """

    link: Link
    frame: Frame
    estimate: Any
    power: float
    seconds: float
    cpu_seconds: float = math.nan


Signal = Callable[[Trial], Tensor | tuple[Tensor, Tensor] | None]
"""Gives ``[runs, symbols]`` or ``[runs, symbols, k]`` values; or totals and their counts, such as
errors and bits; or None if it does not apply to this estimator."""


def _per_symbol(trial: Trial, cells: Tensor) -> Tensor:
    """Average ``[runs, ..., symbols, subcarriers]`` over antennas and used subcarriers."""
    means = cells[..., trial.frame.used].mean(-1)
    return means.reshape(len(means), -1, means.shape[-1]).mean(1)


def _squared_error(trial: Trial, field: str, normalized: bool) -> Tensor | None:
    scale = trial.power if normalized else 1.0
    if isinstance(trial.estimate, Bound):
        error = trial.estimate.error if field == "channel" else None
        return None if error is None else error.expand(len(trial.frame.received), -1) / scale
    estimate, truth = getattr(trial.estimate, field, None), trial.frame.channel
    if estimate is None:
        return None
    if estimate.shape != truth.shape:
        raise ValueError(f"its {field} has shape {tuple(estimate.shape)}, not {tuple(truth.shape)}")
    difference = estimate - truth
    return _per_symbol(trial, difference.real.square() + difference.imag.square()) / scale


def _stated_variance(trial: Trial) -> Tensor | None:
    variance = getattr(trial.estimate, "variance", None)
    return None if variance is None else _per_symbol(trial, variance) / trial.power


def _stated_over_real(trial: Trial) -> tuple[Tensor, Tensor] | None:
    stated, real = _stated_variance(trial), _squared_error(trial, "channel", normalized=True)
    return None if stated is None or real is None else (stated, real)


def _bit_errors(trial: Trial) -> tuple[Tensor, Tensor] | None:
    frame, estimate = trial.frame, trial.estimate
    if isinstance(estimate, Bound) or not frame.data.any():
        return None
    bits = getattr(estimate, "bits", None)
    if bits is None:
        symbols, _ = trial.link.equalize(frame, estimate.channel, estimate.variance, estimate.ici)
        bits = trial.link.constellation.decide(symbols)
    wrong = ((bits != frame.bits) & frame.data[..., None]).sum((-2, -1))
    wrong = wrong.reshape(len(wrong), -1, wrong.shape[-1])
    return wrong.sum(1), frame.data.sum(-1) * frame.bits.shape[-1] * wrong.shape[1]


def _seconds(trial: Trial, clock: str) -> Tensor:
    runs, symbols = len(trial.frame.received), trial.frame.received.shape[-2]
    return torch.full((runs, symbols), getattr(trial, clock) / (runs * symbols))


def _field(trial: Trial, name: str) -> Tensor | None:
    values = getattr(trial.estimate, name, None)
    if values is not None:
        for _ in range(trial.frame.received.ndim - 3):
            values = values.mean(1)
    return values


SIGNALS: dict[str, Signal] = {
    "nmse": partial(_squared_error, field="channel", normalized=True),
    "mse": partial(_squared_error, field="channel", normalized=False),
    "prediction_nmse": partial(_squared_error, field="prediction", normalized=True),
    "stated_nmse": _stated_variance,
    "stated_over_real": _stated_over_real,
    "ber": _bit_errors,
    "seconds": partial(_seconds, clock="seconds"),
    "cpu_seconds": partial(_seconds, clock="cpu_seconds"),
}


def find_signal(signal: str | dict[str, Any]) -> Signal:
    """A built-in signal, a field of the estimate, or a ``_target_`` function of the ``Trial``."""
    if isinstance(signal, str):
        return SIGNALS.get(signal) or partial(_field, name=signal)
    return build("signal", signal, _partial_=True)
