"""The fused adjoint of the Kalman filter.

Gradients follow PyTorch: that of z is ∂L/∂Re z + i ∂L/∂Im z, and a covariance's is Hermitian.
"""

import numpy as np

from torchchan.filters.kernels.gaussian import (
    Work,
    compose,
    condition,
    copy,
    dot,
    factor,
    inner,
    new_work,
    noise_at,
    observe,
    predict,
    set_pair,
)
from torchchan.kernels.blocks import (
    Block,
    complex_block,
    lane_count,
    new_pool,
    real_block,
    release,
    vectors,
)
from torchchan.kernels.compiling import kernel, lane_function
from torchchan.kernels.lanes import Lanes, conj, finite, fma, power, real, tiny, where, zero
from torchchan.kernels.transfer import Series, axes, load, store


@lane_function
def _reverse_predict(
    d_mean: Block,
    d_covariance: Block,
    d_transition: Block,
    d_process_noise: Block,
    mean: Block,
    covariance: Block,
    transition: Block,
    work: Work,
) -> None:
    """Take the belief's gradient back through ``predict``, and add to those of F and Q."""
    size, product, nothing = len(mean), work.matrix, zero(mean[0])
    for i in range(size):
        for j in range(size):
            d_process_noise[i, j] += d_covariance[i, j]
            total = nothing
            for k in range(size):
                total = fma(d_covariance[i, k], transition[k, j], total)
            product[i, j] = total
        for j in range(size):
            total = fma(inner(product[i], covariance[j], nothing), 2.0, d_transition[i, j])
            d_transition[i, j] = fma(d_mean[i], conj(mean[j]), total)
    copy(work.vector, d_mean)
    for i in range(size):
        total = nothing
        for k in range(size):
            total = fma(conj(transition[k, i]), work.vector[k], total)
        d_mean[i] = total
        for j in range(i + 1):
            total = nothing
            for k in range(size):
                total = fma(conj(transition[k, i]), product[k, j], total)
            set_pair(d_covariance, i, j, total)


@lane_function
def _reverse_observe(
    d_mean: Block,
    d_covariance: Block,
    d_cross: Block,
    d_evidence: Lanes,
    row: Block,
    gain: Block,
    innovation: Lanes,
    total: Lanes,
) -> tuple[Lanes, Lanes]:
    """Take the belief's gradient back through x += k e and P −= s k kᴴ, where k = P hᴴ / s.

    Sets ``d_cross``, the gradient of P hᴴ, and returns those of e and s, and so of y and R.
    """
    size, nothing = len(row), zero(innovation)
    inverse = where(total > tiny(total), 1.0 / total, 0.0)
    scaled, pull = innovation * inverse, inner(d_mean, gain, nothing)
    for i in range(size):
        d_cross[i] = dot(d_covariance[i], gain)
    d_innovation = pull - 2.0 * d_evidence * scaled
    d_total = real(inner(d_cross, gain, -conj(pull) * scaled))
    d_total += d_evidence * (power(scaled) - inverse)
    for i in range(size):
        column = conj(row[i])
        d_cross[i] = fma(column, d_total, fma(d_mean[i], conj(scaled), -2.0 * d_cross[i]))
        d_mean[i] = fma(column, -d_innovation, d_mean[i])
        half_cross, half_column = 0.5 * d_cross[i], 0.5 * column
        for j in range(i + 1):
            entry = fma(half_cross, row[j], d_covariance[i, j])
            set_pair(d_covariance, i, j, fma(half_column, conj(d_cross[j]), entry))
    return d_innovation, d_total


@lane_function
def _reverse_row(
    d_row: Block,
    mean: Block,
    covariance: Block,
    d_cross: Block,
    gain: Block,
    innovation: Lanes,
    total: Lanes,
    d_innovation: Lanes,
    d_total: Lanes,
) -> None:
    """Undo one observation's update of the belief, and add to the gradient of its row of H."""
    for i in range(len(mean)):
        mean[i] -= gain[i] * innovation
        cross = gain[i] * total
        for j in range(len(mean)):
            covariance[i, j] = fma(cross, conj(gain[j]), covariance[i, j])
        through_cross = conj(fma(cross, d_total, dot(covariance[i], d_cross)))
        d_row[i] += through_cross - d_innovation * conj(mean[i])


@lane_function
def _flush(flat: Block, series: Series, first: int, begin: int, end: int) -> None:
    """Store and clear a gradient once it is whole: a constant's sums over every chunk."""
    constant = series.values.shape[1] == 1
    if begin == 0 or not constant:
        store(flat, series, first, begin, 1 if constant else end)
        for i in range(len(flat)):
            flat[i] = 0.0


@kernel
def differentiate_groups(
    first_group: int,
    end_group: int,
    length: int,
    chunk: int,
    inputs: tuple[Series, ...],
    given: tuple[Series, ...],
    wanted: tuple[Series, ...],
) -> None:
    """From the gradients ``given`` for ``filter_groups``' outputs, find each item's for its inputs.

    The filter runs again and keeps one group's beliefs at a time, so memory does not grow with
    the batch. A gradient that is not wanted has no numbers.
    """
    ys, maps, noises, transitions, process_noises, start_means, start_covariances = inputs
    entries, size = ys.values.shape[3] // 2, start_means.values.shape[3] // 2
    noise_entries, wants_map = noises.values.shape[3], wanted[1].values.size > 0

    pool = new_pool(ys.values)
    work = new_work(pool, size)
    y = complex_block(pool, (axes(ys, chunk)[0], entries))
    H = complex_block(pool, (axes(maps, chunk)[0], entries, size))
    noise = real_block(pool, (axes(noises, chunk)[0], noise_entries))
    F = complex_block(pool, (axes(transitions, chunk)[0], size, size))
    Q = complex_block(pool, (axes(process_noises, chunk)[0], size, size))
    d_means = complex_block(pool, (axes(given[0], chunk)[0], size))
    d_variances = real_block(pool, (axes(given[1], chunk)[0], size))
    d_evidences = real_block(pool, (axes(given[2], chunk)[0], 1))
    d_y = complex_block(pool, (axes(wanted[0], chunk)[0], entries))
    d_H = complex_block(pool, (axes(wanted[1], chunk)[0], entries, size))
    d_noise = real_block(pool, (axes(wanted[2], chunk)[0], noise_entries))
    d_F = complex_block(pool, (axes(wanted[3], chunk)[0], size, size))
    d_Q = complex_block(pool, (axes(wanted[4], chunk)[0], size, size))
    x, P = complex_block(pool, size), complex_block(pool, (size, size))
    d_x, d_P = complex_block(pool, size), complex_block(pool, (size, size))
    past_means = complex_block(pool, (length, size))
    past_covariances = complex_block(pool, (length, size, size))
    gains, innovations = complex_block(pool, (entries, size)), complex_block(pool, entries)
    totals, row, d_cross = real_block(pool, entries), complex_block(pool, size), work.vector

    once, chunks = (np.intp(0), np.intp(1)), (length + chunk - 1) // chunk
    for group in range(first_group, end_group):
        first = group * lane_count(pool)
        load(vectors(x), start_means, first, *once)
        load(vectors(P), start_covariances, first, *once)
        load(vectors(d_x), given[3], first, *once)
        load(vectors(d_P), given[4], first, *once)
        for visit in range(2 * chunks):
            begin = min(visit, 2 * chunks - 1 - visit) * chunk
            end = min(begin + chunk, length)
            load(vectors(y), ys, first, begin, end)
            load(vectors(H), maps, first, begin, end)
            load(vectors(noise), noises, first, begin, end)
            load(vectors(F), transitions, first, begin, end)
            load(vectors(Q), process_noises, first, begin, end)
            if visit < chunks:
                for t in range(end - begin):
                    copy(past_means[begin + t], x)
                    copy(vectors(past_covariances[begin + t]), vectors(P))
                    predict(x, P, F[t], Q[t], work)
                    condition(x, P, y[t], H[t], noise[t], work)
                continue
            load(vectors(d_means), given[0], first, begin, end)
            load(vectors(d_variances), given[1], first, begin, end)
            load(vectors(d_evidences), given[2], first, begin, end)
            for t in range(end - begin - 1, -1, -1):
                past_x, past_P = past_means[begin + t], past_covariances[begin + t]
                copy(x, past_x)
                copy(vectors(P), vectors(past_P))
                predict(x, P, F[t], Q[t], work)
                factor(P, work)
                for entry in range(entries):
                    variance = noise_at(noise[t], entry)
                    innovation, total = observe(x, y[t, entry], H[t, entry], variance, work)
                    innovations[entry], totals[entry], inverse = innovation, total, 1.0 / total
                    for i in range(size):
                        gains[entry, i] = work.vector[i] * inverse
                if wants_map:
                    compose(P, work)
                for i in range(size):
                    d_x[i] += d_means[t, i]
                    d_P[i, i] += d_variances[t, i]
                for entry in range(entries - 1, -1, -1):
                    present = finite(y[t, entry])
                    for i in range(size):
                        row[i] = where(present, H[t, entry, i], 0.0)
                    d_evidence = where(present, d_evidences[t, 0], 0.0)
                    update = gains[entry], innovations[entry], totals[entry]
                    found = _reverse_observe(d_x, d_P, d_cross, d_evidence, row, *update)
                    d_y[t, entry] += found[0]
                    d_noise[t, min(entry, noise_entries - 1)] += found[1]
                    if wants_map:
                        _reverse_row(d_H[t, entry], x, P, d_cross, *update, *found)
                _reverse_predict(d_x, d_P, d_F[t], d_Q[t], past_x, past_P, F[t], work)
            _flush(vectors(d_y), wanted[0], first, begin, end)
            _flush(vectors(d_H), wanted[1], first, begin, end)
            _flush(vectors(d_noise), wanted[2], first, begin, end)
            _flush(vectors(d_F), wanted[3], first, begin, end)
            _flush(vectors(d_Q), wanted[4], first, begin, end)
        store(vectors(d_x), wanted[5], first, *once)
        store(vectors(d_P), wanted[6], first, *once)
    release(pool)
