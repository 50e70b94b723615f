"""From a problem's tensors to the fused kernels and back."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchchan.filters.beliefs import FilterResult, Gaussian, Mixture
from torchchan.filters.kernels.backward import differentiate_groups
from torchchan.filters.kernels.forward import filter_groups
from torchchan.filters.kernels.history import packed_length
from torchchan.filters.kernels.layout import AXES, SeriesLayout, inputs_of
from torchchan.filters.kernels.shared import apply_gains, find_gains
from torchchan.filters.problem import Problem
from torchchan.kernels.compiling import launch
from torchchan.kernels.lanes import VECTOR_BYTES
from torchchan.kernels.transfer import Series

# In vector operations. These paths are compiled apart, which a short call would never repay.
_WORTH_NARROWING = 10_000_000
_WORTH_SHARING = 1_000_000
# In bytes. A longer history is not kept, but made again a piece at a time for the adjoint.
_LONGEST_HISTORY = 2**28
_HISTORY_PIECE = 2**23
_OUTPUT_AXES = "T.", "T.", "T", "M.", "M..", "M", "T.", "T.."


class InfeasibleThetaError(ValueError):
    """The kernel only notices this; the PyTorch recursion finds the limit to report."""


def history_shape(y: Tensor, batch: Sequence[int], modes: int, size: int) -> tuple[int, ...]:
    """The shape of the real ``history`` that ``run`` fills; of no items if it would be too long."""
    shape = math.prod(batch), y.shape[-2] + 1, 1, packed_length(modes, size)
    fits = math.prod(shape) * y.element_size() // 2 <= _LONGEST_HISTORY
    return shape if fits else (0, *shape[1:])


def run(problem: Problem, smooth: bool, history: np.ndarray | None = None) -> FilterResult:
    """What ``recursion.run`` returns for a problem that is not empty. It also fills ``history``."""
    layout = SeriesLayout(problem)
    length, (count, size) = layout.length, problem.start.modes.mean.shape[-2:]
    outputs = [
        layout.write(length, size, timed=True, is_complex=True),
        layout.write(length, size, timed=True, is_complex=False),
        layout.write(length, timed=True, is_complex=False),
        layout.write(count, size, timed=False, is_complex=True),
        layout.write(count, size, size, timed=False, is_complex=True),
        layout.write(count, timed=False, is_complex=False),
    ]
    if problem.switching is not None:
        outputs.append(layout.write(length, count, timed=True, is_complex=False))
        outputs.append(layout.write(length, count, size, timed=True, is_complex=True))
    tensors, series = zip(*outputs, strict=True)
    plain = problem.switching is None and problem.bound is None and not smooth
    if plain and history is None and _shares_covariance(layout):
        _filter_shared(layout, series)
    else:
        series += (layout.absent,) * (len(_OUTPUT_AXES) - len(series))
        series += (layout.absent if history is None else Series(history, layout.items),)
        lanes = layout.lanes
        # Half a vector is quicker where it holds the whole batch.
        if 2 * len(layout.items) <= lanes and layout.cost > _WORTH_NARROWING:
            lanes //= 2
        arguments = *layout.arguments, series, smooth, (0,) * lanes
        if not all(launch(filter_groups, layout.groups, layout.cost, *arguments)):
            raise InfeasibleThetaError
    mean, variance, evidence, end_mean, end_covariance, end_probability, *per_mode = tensors
    state = Mixture(Gaussian(end_mean, end_covariance), end_probability)
    return FilterResult(mean, variance, evidence, state, *per_mode)


def _shares_covariance(layout: SeriesLayout) -> bool:
    """Whether all items of a Kalman filter have one covariance, and are enough to gain by it."""
    y, *model, _, covariance = (series.values for series in layout.inputs[:7])
    worth = layout.groups > 2 and layout.groups * layout.cost > _WORTH_SHARING
    if not worth or any(len(values) > 1 for values in model):
        return False
    # A stream's state holds a copy of the covariance for each item.
    if not (covariance == covariance[0]).all():
        return False
    # All must miss the same entries. In pieces, the test stays in the cache and can stop early.
    present = np.isfinite(y[0])
    pieces = np.array_split(y, min(len(y), math.ceil(y.size / 2**18)))
    return all((np.isfinite(piece) == present).all() for piece in pieces)


def _filter_shared(layout: SeriesLayout, outputs: tuple[Series, ...]) -> None:
    """Fill the ``outputs`` of ``filter_groups``, with one covariance recursion for all items."""
    ys, maps, _, transitions, _, start_means = layout.inputs[:6]
    means, variances, evidence, end_means, end_covariances, end_probabilities = outputs
    length, entries, size = layout.length, ys.values.shape[3] // 2, variances.values.shape[3]
    gains = np.empty((1, length, 1, 2 * entries * size), layout.real)
    totals = np.empty((1, length, 1, entries), layout.real)
    found = Series(gains, layout.items), Series(totals, layout.items), variances, end_covariances
    launch(find_gains, 1, layout.cost, length, layout.inputs, found)
    for copied in (variances.values, end_covariances.values):
        copied[1:] = copied[0]
    end_probabilities.values[:] = 0

    def matrices(values: np.ndarray) -> np.ndarray:
        paired = values.view(np.result_type(layout.real, np.complex64))
        return paired.reshape(values.shape[1], -1, size)

    model = tuple(map(matrices, (transitions.values, maps.values, gains)))
    series = ys, start_means, means, evidence, end_means
    cost = 4 * length * size * (2 * entries + size)
    launch(apply_gains, layout.groups, cost, model, totals.reshape(length, entries), series)


def differentiate(
    problem: Problem, history: Tensor, given: list[Tensor], wanted: set[str]
) -> dict[str, Tensor]:
    """The gradients of the ``wanted`` inputs, from those ``given`` for the outputs of ``run``.

    The inputs go by their names in ``layout.inputs_of``, and the outputs in the kernel's order.
    """
    layout, inputs = SeriesLayout(problem), inputs_of(problem)
    seeds = tuple(map(layout.read, given, _OUTPUT_AXES))
    seeds += (layout.absent,) * (len(_OUTPUT_AXES) - len(seeds))
    found, series = {}, []
    for name, axes in AXES.items():
        # The kernel gives one gradient for θ and L, that of θ Lᴴ L, which is shaped as P is.
        joint = name == "output_map"
        if name not in wanted and not (joint and "theta" in wanted):
            series.append(layout.absent)
            continue
        like = inputs["covariance" if joint else name]
        found[name], written = layout.write(
            *like.shape[-len(axes) :], timed="T" in axes, is_complex=like.is_complex()
        )
        series.append(written)
    if len(history):
        kept = Series(history.contiguous().numpy(force=True), layout.items)
        arguments = *layout.arguments, kept, seeds, tuple(series)
        launch(differentiate_groups, layout.groups, layout.cost, *arguments)
    else:
        pieces = layout, history.shape[1:], seeds, tuple(series)
        launch(_differentiate_in_pieces, layout.groups, layout.cost, *pieces)
    if "switching" in found:
        # The kernel's is for the logarithm. As in ``steps.mix``, a zero has none.
        switching = inputs["switching"]
        d_log = found["switching"].sum_to_size(switching.shape)
        found["switching"] = torch.where(switching > 0, d_log / switching, 0)
    if "output_map" in found:
        theta, L = inputs["theta"][..., None, None], inputs["output_map"]
        weights = torch.broadcast_shapes(theta.shape[:-2], L.shape[:-2])
        product = L @ found["output_map"].sum_to_size(*weights, L.shape[-1], L.shape[-1])
        found["theta"] = (product * L.conj()).real.sum((-2, -1))
        found["output_map"] = 2 * theta * product
    return {name: found[name].sum_to_size(inputs[name].shape) for name in wanted}


def _differentiate_in_pieces(
    first_group: int,
    end_group: int,
    layout: SeriesLayout,
    shape: Sequence[int],
    given: tuple[Series, ...],
    wanted: tuple[Series, ...],
) -> None:
    """``differentiate_groups``, with each item's history of ``shape`` made just before its use."""
    groups = math.ceil(_HISTORY_PIECE / (math.prod(shape) * VECTOR_BYTES))
    rows = min(groups * layout.lanes, len(layout.items))
    history = Series(np.empty((rows, *shape), layout.real), layout.items % rows)
    outputs = *(layout.absent,) * len(_OUTPUT_AXES), history
    for begin in range(first_group, end_group, groups):
        arguments = begin, min(begin + groups, end_group), *layout.arguments
        filter_groups(*arguments, outputs, False, (0,) * layout.lanes)
        differentiate_groups(*arguments, history, given, wanted)
