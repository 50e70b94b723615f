"""The fused time loop under the Kalman, H∞ and IMM filters and the smoother."""

import numpy as np

from torchchan.filters.kernels.gaussian import (
    condition,
    copy,
    h_infinity_update,
    new_work,
    predict,
    smooth,
)
from torchchan.filters.kernels.history import pack_belief
from torchchan.filters.kernels.information import condition_jointly, new_normal, pays
from torchchan.filters.kernels.lowering import adjoint_product, lower_theta, new_lowering
from torchchan.filters.kernels.mixture import merge_variance, mix, reweigh
from torchchan.kernels.blocks import (
    complex_block,
    lane_count,
    new_pool,
    real_block,
    release,
    vectors,
)
from torchchan.kernels.compiling import kernel
from torchchan.kernels.lanes import real
from torchchan.kernels.transfer import Series, axes, load, store

# Steps after which a lane that found the normal equations too coarse tries them again.
_RETRY = 16


@kernel
def filter_groups(
    first_group: int,
    end_group: int,
    length: int,
    chunk: int,
    inputs: tuple[Series, ...],
    adapts: np.ndarray,
    outputs: tuple[Series, ...],
    smoothing: bool,
    lanes: tuple[int, ...],
) -> bool:
    """Filter groups of batch items, one item to a lane, moving ``chunk`` steps at a time.

    A series that does not apply has no numbers, ``adapts`` says which modes' θ may be lowered, and
    ``lanes`` is as for ``new_pool``. The last output is the history: the belief before each step
    and after the last. Returns False if some θ was infeasible.
    """
    ys, maps, noises, transitions, process_noises = inputs[:5]
    start_means, start_covariances, start_probabilities, switchings, bounds = inputs[5:]
    out_means, out_variances, out_evidence, end_means, end_covariances = outputs[:5]
    end_probabilities, out_probabilities, out_mode_means, out_history = outputs[5:]
    _, _, count, size = start_means.values.shape
    entries, size = ys.values.shape[3] // 2, size // 2
    mixing, bounded_rows = switchings.values.size > 0, bounds.values.shape[3] // (2 * size)
    keeping = out_history.values.size > 0

    pool = new_pool(ys.values, lanes)
    work, normal = new_work(pool, size), new_normal(pool, size, entries)
    y = complex_block(pool, (axes(ys, chunk)[0], entries))
    H = complex_block(pool, (*axes(maps, chunk), entries, size))
    noise = real_block(pool, (*axes(noises, chunk), noises.values.shape[3]))
    F = complex_block(pool, (*axes(transitions, chunk), size, size))
    Q = complex_block(pool, (*axes(process_noises, chunk), size, size))
    bound = complex_block(pool, (count, bounded_rows, size))
    weight = complex_block(pool, (len(adapts), size, size))
    lowering, predicted_mean = new_lowering(pool, size, bounded_rows), complex_block(pool, size)
    means, other_means = complex_block(pool, (count, size)), complex_block(pool, (count, size))
    covariances = complex_block(pool, (count, size, size))
    other_covariances = complex_block(pool, (count, size, size))
    log_switching = real_block(pool, (count, count))
    log_probability, log_prior = real_block(pool, count), real_block(pool, count)
    log_likelihood, fallback = real_block(pool, count), real_block(pool, (count, 1))
    mean, variance = complex_block(pool, (chunk, size)), real_block(pool, (chunk, size))
    evidence, probability = real_block(pool, chunk), real_block(pool, (chunk, count))
    mode_mean = complex_block(pool, (chunk, count, size))
    history = real_block(pool, (chunk, out_history.values.shape[3]))
    past_means = complex_block(pool, (length * smoothing, size))
    past_covariances = complex_block(pool, (length * smoothing, size, size))
    spare = complex_block(pool, (4 * smoothing, size, size))

    feasible = True
    for group in range(first_group, end_group):
        first = group * lane_count(pool)
        once = np.intp(0), np.intp(1)
        load(vectors(means), start_means, first, *once)
        load(vectors(covariances), start_covariances, first, *once)
        load(vectors(log_probability), start_probabilities, first, *once)
        load(vectors(log_switching), switchings, first, *once)
        load(vectors(bound), bounds, first, *once)
        for mode in range(len(adapts)):
            adjoint_product(weight[mode], bound[mode], bound[mode])
        for begin in range(0, length, chunk):
            end = min(begin + chunk, length)
            load(vectors(y), ys, first, begin, end)
            load(vectors(H), maps, first, begin, end)
            load(vectors(noise), noises, first, begin, end)
            load(vectors(F), transitions, first, begin, end)
            load(vectors(Q), process_noises, first, begin, end)
            for t in range(end - begin):
                if keeping:
                    pack_belief(history[t], means, covariances, log_probability)
                if mixing:
                    means, other_means = other_means, means
                    covariances, other_covariances = other_covariances, covariances
                    mix(
                        means, covariances, log_prior,
                        other_means, other_covariances, log_probability,
                        log_switching, probability[t], work,
                    )  # fmt: skip
                for mode in range(count):
                    x, P = means[mode], covariances[mode]
                    predict(x, P, F[t, mode], Q[t, mode], work)
                    if bounded_rows:
                        copy(predicted_mean, x)
                    rows, R = H[t, mode], noise[t, mode]
                    if pays(size, entries):
                        if (begin + t) % _RETRY == 0:
                            fallback[mode, 0] = 0.0
                        log_likelihood[mode] = condition_jointly(
                            x, P, y[t], rows, R, work, normal, fallback[mode]
                        )
                    else:
                        log_likelihood[mode] = condition(x, P, y[t], rows, R, work)
                    if bounded_rows:
                        rows = bound[mode]
                        if adapts[mode]:
                            lower_theta(P, rows, weight[mode], lowering)
                            rows = lowering.rows
                        feasible &= h_infinity_update(x, P, predicted_mean, rows, work)
                if mixing:
                    evidence[t] = reweigh(
                        log_probability, probability[t], log_prior, log_likelihood
                    )
                    merge_variance(mean[t], variance[t], means, covariances, probability[t])
                    copy(vectors(mode_mean[t]), vectors(means))
                    continue
                evidence[t] = log_likelihood[0]
                for i in range(size):
                    mean[t, i], variance[t, i] = means[0, i], real(covariances[0, i, i])
                if smoothing:
                    copy(past_means[begin + t], means[0])
                    copy(vectors(past_covariances[begin + t]), vectors(covariances))
            store(vectors(evidence), out_evidence, first, begin, end)
            store(vectors(probability), out_probabilities, first, begin, end)
            store(vectors(mode_mean), out_mode_means, first, begin, end)
            if keeping:
                store(vectors(history), out_history, first, begin, end)
            if not smoothing:
                store(vectors(mean), out_means, first, begin, end)
                store(vectors(variance), out_variances, first, begin, end)
        store(vectors(means), end_means, first, *once)
        store(vectors(covariances), end_covariances, first, *once)
        store(vectors(log_probability), end_probabilities, first, *once)
        if keeping:
            pack_belief(history[0], means, covariances, log_probability)
            store(history[0], out_history, first, length, length + 1)
        if not smoothing:
            continue
        for begin in range((length - 1) // chunk * chunk, -1, -chunk):
            end = min(begin + chunk, length)
            load(vectors(F), transitions, first, begin + 1, min(end + 1, length))
            load(vectors(Q), process_noises, first, begin + 1, min(end + 1, length))
            for step in range(end - 1, begin - 1, -1):
                x, P, t = past_means[step], past_covariances[step], step - begin
                if step + 1 < length:
                    later_mean, later_covariance = past_means[step + 1], past_covariances[step + 1]
                    smooth(x, P, later_mean, later_covariance, F[t, 0], Q[t, 0], work, spare)
                for i in range(size):
                    mean[t, i], variance[t, i] = x[i], real(P[i, i])
            store(vectors(mean), out_means, first, begin, end)
            store(vectors(variance), out_variances, first, begin, end)
    release(pool)
    return feasible
