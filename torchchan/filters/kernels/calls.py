"""From a problem's tensors to the fused kernel and back."""

import math

import numpy as np
import torch
from torch import Tensor

from torchchan.filters.beliefs import FilterResult, Gaussian, Mixture
from torchchan.filters.kernels.compiling import launch
from torchchan.filters.kernels.forward import filter_groups
from torchchan.filters.kernels.lanes import VECTOR_BYTES
from torchchan.filters.kernels.transfer import Series
from torchchan.filters.problem import Problem
from torchchan.filters.steps import IMPOSSIBLE


class Layout:
    """Lays out one call's tensors as the kernels' series."""

    def __init__(self, batch: tuple[int, ...], y: Tensor, modes: int, size: int) -> None:
        self.batch, self.items = batch, np.arange(math.prod(batch))
        self.real = np.dtype(np.float32 if y.dtype == torch.complex64 else np.float64)
        self.absent = Series(np.empty((1, 1, 1, 0), self.real), self.items)
        length, entries = y.shape[-2:]
        self.groups = -(-len(self.items) * self.real.itemsize // VECTOR_BYTES)
        self.cost = length * modes * (6 * size**2 * (entries + 2 * size) + 100)
        # Enough steps to fill whole tiles, but few enough for a chunk to stay in the cache.
        self.chunk = max(1, min(length, 16, 512 // (entries * size)))

    def read(self, tensor: Tensor, inner: int, timed: bool = True) -> Series:
        """From ``[..., T, modes]``, or ``[..., modes]`` if not timed, and ``inner`` axes more."""
        array = tensor.numpy(force=True)
        if not timed:
            array = array[(..., None, *[slice(None)] * (inner + 1))]
        leading = array.ndim - inner - 2
        if 0 in array.strides[:leading]:
            array = array[tuple(slice(None if step else 1) for step in array.strides[:leading])]
        own, (steps, modes) = array.shape[:leading], array.shape[leading : leading + 2]
        values = np.ascontiguousarray(array).reshape(math.prod(own), steps, modes, -1)
        rows = self.items
        # With one row, the kernel does not look at the items' rows.
        if 1 < len(values) < len(rows):
            rows = np.broadcast_to(np.arange(len(values)).reshape(own), self.batch).flatten()
        return Series(values.view(self.real), rows)

    def write(self, steps: int | None, *shape: int, is_complex: bool) -> tuple[Tensor, Series]:
        """A new tensor ``[*batch, steps, *shape]``, or without ``steps``, and its series."""
        dtype = np.result_type(self.real, np.complex64) if is_complex else self.real
        # NumPy asks for huge pages, which spares a large result most of its page faults.
        array = np.empty((*self.batch, *([] if steps is None else [steps]), *shape), dtype)
        values = array.reshape(len(self.items), steps or 1, 1, -1).view(self.real)
        return torch.from_numpy(array), Series(values, self.items)


def run(problem: Problem, smooth: bool) -> FilterResult | None:
    """What ``recursion.run`` returns for a problem that is not empty; None if θ is infeasible."""
    (mean, covariance), log_probability = problem.start
    length, (count, size) = problem.y.shape[-2], mean.shape[-2:]
    layout = Layout(problem.batch, problem.y, count, size)
    inputs = [
        layout.read(problem.y.unsqueeze(-2), 1),
        layout.read(problem.H, 2),
        layout.read(problem.noise, 1),
        layout.read(problem.transition, 2),
        layout.read(problem.process_noise, 2),
        layout.read(mean, 1, timed=False),
        layout.read(covariance, 2, timed=False),
        *[layout.absent] * 3,
    ]
    outputs = [
        layout.write(length, size, is_complex=True),
        layout.write(length, size, is_complex=False),
        layout.write(length, is_complex=False),
        layout.write(None, count, size, is_complex=True),
        layout.write(None, count, size, size, is_complex=True),
        layout.write(None, count, is_complex=False),
    ]
    if problem.switching is not None:
        inputs[7] = layout.read(log_probability, 0, timed=False)
        inputs[8] = layout.read(problem.switching.log().clamp_min(IMPOSSIBLE), 1, timed=False)
        outputs.append(layout.write(length, count, is_complex=False))
        outputs.append(layout.write(length, count, size, is_complex=True))
    if problem.bound is not None:
        rows = problem.bound.theta.sqrt()[..., None, None] * problem.bound.output_map
        inputs[9] = layout.read(rows, 2, timed=False)
    tensors, series = zip(*outputs, strict=True)
    series += (layout.absent,) * (8 - len(series))
    arguments = tuple(inputs), series, layout.chunk, smooth
    if not all(launch(filter_groups, layout.groups, layout.cost, *arguments)):
        return None
    state = Mixture(Gaussian(*tensors[3:5]), tensors[5])
    return FilterResult(*tensors[:3], state, *tensors[6:])
