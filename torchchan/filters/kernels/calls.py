"""From a problem's tensors to the fused kernel and back."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchchan.filters.beliefs import FilterResult, Gaussian, Mixture
from torchchan.filters.kernels.backward import differentiate_groups
from torchchan.filters.kernels.forward import filter_groups
from torchchan.filters.problem import Problem
from torchchan.filters.steps import IMPOSSIBLE
from torchchan.kernels.compiling import launch
from torchchan.kernels.lanes import VECTOR_BYTES
from torchchan.kernels.transfer import Series

_WORTH_NARROWING = 10_000_000
_AXES = "T.", "TM..", "TM.", "TM..", "TM..", "M.", "M.."


class _SeriesLayout:
    """Lays out one problem's tensors as the kernels' series."""

    def __init__(self, problem: Problem) -> None:
        self.batch, self.items = problem.batch, np.arange(math.prod(problem.batch))
        self.real = np.dtype(np.float32 if problem.y.dtype == torch.complex64 else np.float64)
        self.absent = Series(np.empty((1, 1, 1, 0), self.real), self.items)
        mean, covariance = problem.start.modes
        (self.length, entries), (modes, size) = problem.y.shape[-2:], mean.shape[-2:]
        self.lanes = VECTOR_BYTES // self.real.itemsize
        self.groups = math.ceil(len(self.items) / self.lanes)
        self.cost = self.length * modes * (6 * size**2 * (entries + 2 * size) + 100)
        # Enough steps to fill whole tiles, but few enough for a chunk to stay in the cache.
        self.chunk = max(1, min(self.length, 16, 512 // (entries * size)))
        data = problem.y, problem.H, problem.noise, problem.transition, problem.process_noise
        self.tensors = *data, mean, covariance
        self.inputs = tuple(map(self.read, self.tensors, _AXES))

    def read(self, tensor: Tensor, axes: str) -> Series:
        """``axes`` names each axis after the batch: T for time, M for modes, or a dot."""
        array, leading = tensor.numpy(force=True), tensor.ndim - len(axes)
        strides = array.strides[: leading + ("T" in axes)]
        if 0 in strides:
            array = array[tuple(slice(None if stride else 1) for stride in strides)]
        own = array.shape[:leading]
        steps, modes = (array.shape[leading + axes.index(a)] if a in axes else 1 for a in "TM")
        values = np.ascontiguousarray(array).reshape(math.prod(own), steps, modes, -1)
        rows = self.items
        # With one row, the kernel does not look at the items' rows.
        if 1 < len(values) < len(rows):
            rows = np.broadcast_to(np.arange(len(values)).reshape(own), self.batch).flatten()
        return Series(values.view(self.real), rows)

    def write(self, *shape: int, timed: bool, is_complex: bool) -> tuple[Tensor, Series]:
        """A new tensor ``[*batch, *shape]``, whose first axis there may be time, and its series."""
        dtype = np.result_type(self.real, np.complex64) if is_complex else self.real
        # NumPy asks for huge pages, which spares a large result most of its page faults.
        array = np.empty((*self.batch, *shape), dtype)
        values = array.reshape(len(self.items), shape[0] if timed else 1, 1, -1).view(self.real)
        return torch.from_numpy(array), Series(values, self.items)

    def launch(self, compiled: Any, *arguments: Any) -> list[Any]:
        return launch(compiled, self.groups, self.cost, self.length, self.chunk, *arguments)


def run(problem: Problem, smooth: bool) -> FilterResult | None:
    """What ``recursion.run`` returns for a problem that is not empty; None if θ is infeasible."""
    layout = _SeriesLayout(problem)
    length, (count, size) = layout.length, problem.start.modes.mean.shape[-2:]
    outputs = [
        layout.write(length, size, timed=True, is_complex=True),
        layout.write(length, size, timed=True, is_complex=False),
        layout.write(length, timed=True, is_complex=False),
        layout.write(count, size, timed=False, is_complex=True),
        layout.write(count, size, size, timed=False, is_complex=True),
        layout.write(count, timed=False, is_complex=False),
    ]
    log_probability = log_switching = bound = layout.absent
    if problem.switching is not None:
        log_probability = layout.read(problem.start.log_probability, "M")
        log_switching = layout.read(problem.switching.log().clamp_min(IMPOSSIBLE), "M.")
        outputs.append(layout.write(length, count, timed=True, is_complex=False))
        outputs.append(layout.write(length, count, size, timed=True, is_complex=True))
    if problem.bound is not None:
        rows = problem.bound.theta.sqrt()[..., None, None] * problem.bound.output_map
        bound = layout.read(rows, "M..")
    tensors, series = zip(*outputs, strict=True)
    series += (layout.absent,) * (8 - len(series))
    inputs = *layout.inputs, log_probability, log_switching, bound
    lanes = layout.lanes
    # Half a vector is quicker where it holds the whole batch, but has to be compiled apart.
    if 2 * len(layout.items) <= lanes and layout.cost > _WORTH_NARROWING:
        lanes //= 2
    if not all(layout.launch(filter_groups, inputs, series, smooth, (0,) * lanes)):
        return None
    mean, variance, evidence, end_mean, end_covariance, end_probability, *per_mode = tensors
    state = Mixture(Gaussian(end_mean, end_covariance), end_probability)
    return FilterResult(mean, variance, evidence, state, *per_mode)


def differentiate(problem: Problem, given: list[Tensor], wanted: list[bool]) -> list[Tensor]:
    """What ``operators.kalman_adjoint`` returns."""
    layout = _SeriesLayout(problem)
    seeds = tuple(map(layout.read, given, ("T.", "T.", "T", "M.", "M..")))
    found, series = [], [layout.absent] * len(wanted)
    for index, source in enumerate(layout.tensors):
        if wanted[index]:
            axes = _AXES[index]
            gradient, series[index] = layout.write(
                *source.shape[-len(axes) :], timed="T" in axes, is_complex=source.is_complex()
            )
            found.append((gradient, source.shape))
    layout.launch(differentiate_groups, layout.inputs, seeds, tuple(series))
    return [gradient.sum_to_size(shape) for gradient, shape in found]
