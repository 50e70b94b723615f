"""The Kalman filter of a batch whose items all have the same covariance.

The covariance and the gains do not depend on the values of y. So ``find_gains`` runs the recursion
once, and ``apply_gains`` moves only the means. Between them they do the arithmetic of
``gaussian.predict`` and ``gaussian.condition`` in the same order, and so give the same bits.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from torchchan.filters.kernels.gaussian import LOG_PI, compose, copy, new_work, predict
from torchchan.filters.kernels.updates import new_updates, record_updates
from torchchan.kernels.blocks import (
    Block,
    complex_block,
    lane_count,
    new_pool,
    real_block,
    release,
    vectors,
)
from torchchan.kernels.compiling import inlined, kernel
from torchchan.kernels.elementary import log
from torchchan.kernels.lanes import (
    Lanes,
    LanesType,
    any_lane,
    finite,
    fma,
    intrinsic,
    pack,
    power,
    real,
    splat,
    tiny,
    where,
    zero,
)
from torchchan.kernels.transfer import Series, axes, load, store

# Steps that are moved in and out of the lanes at a time.
_CHUNK = 16


@kernel
def find_gains(
    _begin: int, _end: int, length: int, inputs: tuple[Series, ...], outputs: tuple[Series, ...]
) -> None:
    """Run the first item of ``filter_groups``' ``inputs`` in a single lane, as one task.

    The ``outputs`` get that item's gains, innovation variances, variances and last covariance.
    """
    ys, maps, noises, transitions, process_noises, start_means, start_covariances = inputs[:7]
    entries, size = ys.values.shape[3] // 2, start_means.values.shape[3] // 2

    pool = new_pool(ys.values, (0,))
    work, updates = new_work(pool, size), new_updates(pool, size, entries)
    y, H = complex_block(pool, entries), complex_block(pool, (entries, size))
    noise, variance = real_block(pool, noises.values.shape[3]), real_block(pool, size)
    F, Q = complex_block(pool, (size, size)), complex_block(pool, (size, size))
    x, P = complex_block(pool, size), complex_block(pool, (size, size))

    item, once = np.intp(0), (np.intp(0), np.intp(1))
    load(vectors(P), start_covariances, item, *once)
    for step in range(length):
        load(vectors(y), ys, item, step, step + 1)
        load(vectors(H), maps, item, step, step + 1)
        load(noise, noises, item, step, step + 1)
        load(vectors(F), transitions, item, step, step + 1)
        load(vectors(Q), process_noises, item, step, step + 1)
        predict(x, P, F, Q, work)
        record_updates(updates, x, P, y, H, noise, work)
        compose(P, work)
        for i in range(size):
            variance[i] = real(P[i, i])
        store(vectors(updates.gains), outputs[0], item, step, step + 1)
        store(updates.totals, outputs[1], item, step, step + 1)
        store(variance, outputs[2], item, step, step + 1)
    store(vectors(P), outputs[3], item, *once)
    release(pool)


@intrinsic
def _spread(typing: Any, number: types.Complex, like: LanesType) -> Any:
    """A complex number in every lane."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        parts = cgutils.unpack_tuple(builder, values[0], 2)
        return pack(builder, [splat(builder, part, like.width) for part in parts], like)

    return like(number, like), lower


@inlined
def _dot(row: np.ndarray, mean: Block) -> Lanes:
    """``gaussian.dot`` with a row that all lanes share."""
    total = _spread(row[0], mean[0]) * mean[0]
    for i in range(1, len(mean)):
        total = fma(_spread(row[np.uintp(i)], total), mean[i], total)
    return total


@kernel
def apply_gains(
    first_group: int,
    end_group: int,
    model: tuple[np.ndarray, ...],
    totals: np.ndarray,
    series: tuple[Series, ...],
) -> None:
    """Filter the means of groups of batch items, one item to a lane.

    Args:
        first_group: The first group.
        end_group: The one after the last.
        model: F ``[T or 1, n, n]``, H ``[T or 1, m, n]`` and the gains ``[T, m, n]``.
        totals: The innovations' variances, ``[T, m]``.
        series: y and the starting means; then, to be filled, the means, the log-likelihoods and
            the last means.
    """
    transitions, maps, gains = model
    ys, start_means, out_means, out_evidence, end_means = series
    length, entries, size = gains.shape

    pool = new_pool(ys.values)
    y = complex_block(pool, (axes(ys, _CHUNK)[0], entries))
    means, evidence = complex_block(pool, (_CHUNK, size)), real_block(pool, _CHUNK)
    last = complex_block(pool, size)

    once = np.intp(0), np.intp(1)
    for group in range(first_group, end_group):
        first = group * lane_count(pool)
        load(vectors(last), start_means, first, *once)
        for begin in range(0, length, _CHUNK):
            end = min(begin + _CHUNK, length)
            load(vectors(y), ys, first, begin, end)
            for step in range(begin, end):
                t = step - begin
                F, H = transitions[min(step, len(transitions) - 1)], maps[min(step, len(maps) - 1)]
                x, log_likelihood = means[t], zero(evidence[t])
                for i in range(size):
                    x[i] = _dot(F[i], last)
                for entry in range(entries):
                    if not any_lane(finite(y[t, entry])):
                        continue
                    innovation, gain = y[t, entry] - _dot(H[entry], x), gains[step, entry]
                    for i in range(size):
                        x[i] = fma(_spread(gain[np.uintp(i)], innovation), innovation, x[i])
                    total = zero(log_likelihood) + totals[step, entry]
                    nll = log(total) + power(innovation) / total
                    log_likelihood -= where(total > tiny(total), nll, 0.0 * total) + LOG_PI
                copy(last, x)
                evidence[t] = log_likelihood
            store(vectors(means), out_means, first, begin, end)
            store(evidence, out_evidence, first, begin, end)
        store(vectors(last), end_means, first, *once)
    release(pool)
