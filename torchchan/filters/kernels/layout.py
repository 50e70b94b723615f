"""A problem's tensors in the form that the fused kernels read and write."""

import math

import numpy as np
import torch
from torch import Tensor

from torchchan.filters.problem import Problem
from torchchan.filters.steps import IMPOSSIBLE
from torchchan.kernels.lanes import VECTOR_BYTES
from torchchan.kernels.transfer import Series

# NumPy 2.2 measures these on first use, and warns if that is during a kernel's compilation, when
# subnormal numbers are flushed.
np.finfo(np.float32), np.finfo(np.float64)

# The kernels' inputs in order, and their axes after the batch as ``SeriesLayout.read`` names them.
AXES = {
    "y": "T.",
    "H": "TM..",
    "noise": "TM.",
    "transition": "TM..",
    "process_noise": "TM..",
    "mean": "M.",
    "covariance": "M..",
    "log_probability": "M",
    "switching": "M.",
    "output_map": "M..",
}


def inputs_of(problem: Problem) -> dict[str, Tensor]:
    """The tensors that a problem has, by name: seven, two more for an IMM, and two for H∞."""
    data = problem.y, problem.H, problem.noise, problem.transition, problem.process_noise
    inputs = dict(zip(AXES, (*data, *problem.start.modes), strict=False))
    if problem.switching is not None:
        inputs.update(log_probability=problem.start.log_probability, switching=problem.switching)
    if problem.bound is not None:
        inputs.update(output_map=problem.bound.output_map, theta=problem.bound.theta)
    return inputs


class SeriesLayout:
    """Lays out one problem's tensors as the kernels' series."""

    def __init__(self, problem: Problem) -> None:
        self.batch, self.items = problem.batch, np.arange(math.prod(problem.batch))
        self.real = np.dtype(np.float32 if problem.y.dtype == torch.complex64 else np.float64)
        self.absent = Series(np.empty((1, 1, 1, 0), self.real), self.items)
        mean = problem.start.modes.mean
        (self.length, entries), (modes, size) = problem.y.shape[-2:], mean.shape[-2:]
        self.lanes = VECTOR_BYTES // self.real.itemsize
        self.groups = math.ceil(len(self.items) / self.lanes)
        self.cost = self.length * modes * (6 * size**2 * (entries + 2 * size) + 100)
        # Enough steps to fill whole tiles, but few enough for a chunk to stay in the cache.
        self.chunk = max(1, min(self.length, 16, 512 // (entries * size)))
        inputs, bound = inputs_of(problem), problem.bound
        # The kernels take log P(i → j), and √θ L.
        if problem.switching is not None:
            inputs["switching"] = problem.switching.log().clamp_min(IMPOSSIBLE)
        if bound is not None:
            inputs["output_map"] = bound.theta.sqrt()[..., None, None] * bound.output_map
        self.inputs = tuple(
            self.read(inputs[name], axes) if name in inputs else self.absent
            for name, axes in AXES.items()
        )
        adapts = np.array(() if bound is None else bound.adapts, bool)
        # What ``filter_groups`` and its adjoint both take after their range of groups.
        self.arguments = self.length, self.chunk, self.inputs, adapts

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
