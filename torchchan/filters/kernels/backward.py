"""The fused adjoint of the Kalman, H∞ and IMM filters: the time loop, run backwards."""

import numpy as np

from torchchan.filters.kernels.adjoints import (
    clear,
    reverse_condition,
    reverse_h_infinity,
    reverse_lowering,
    reverse_merge,
    reverse_mix,
    reverse_predict,
    reverse_reweigh,
)
from torchchan.filters.kernels.gaussian import compose, copy, new_work, predict
from torchchan.filters.kernels.history import unpack_belief
from torchchan.filters.kernels.lowering import (
    adjoint_product,
    kept_share,
    lower_theta,
    new_lowering,
)
from torchchan.filters.kernels.mixture import mix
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
from torchchan.kernels.compiling import kernel, lane_function
from torchchan.kernels.elementary import exp
from torchchan.kernels.lanes import zero
from torchchan.kernels.transfer import Series, axes, load, store


@lane_function
def _flush(flat: Block, series: Series, first: int, begin: int, end: int) -> None:
    """Store and clear a gradient once it is whole: a constant's sums over every chunk."""
    constant = series.values.shape[1] == 1
    if begin == 0 or not constant:
        store(flat, series, first, begin, 1 if constant else end)
        clear(flat)


@kernel
def differentiate_groups(
    first_group: int,
    end_group: int,
    length: int,
    chunk: int,
    inputs: tuple[Series, ...],
    adapts: np.ndarray,
    histories: Series,
    given: tuple[Series, ...],
    wanted: tuple[Series, ...],
) -> None:
    """From the gradients ``given`` for ``filter_groups``' outputs, find each item's for its inputs.

    Each step is taken again from the belief that ``histories`` holds, and then reversed. A gradient
    that is not wanted has no numbers. The last is not that of the input √θ L, but that of θ Lᴴ L.
    """
    ys, maps, noises, transitions, process_noises = inputs[:5]
    start_means, _, _, switchings, bounds = inputs[5:]
    _, _, count, size = start_means.values.shape
    entries, size, noise_entries = ys.values.shape[3] // 2, size // 2, noises.values.shape[3]
    mixing, bounded_rows = switchings.values.size > 0, bounds.values.shape[3] // (2 * size)
    wants_map = wanted[1].values.size > 0

    pool = new_pool(ys.values)
    work, updates = new_work(pool, size), new_updates(pool, size, entries)
    y = complex_block(pool, (axes(ys, chunk)[0], entries))
    H = complex_block(pool, (*axes(maps, chunk), entries, size))
    noise = real_block(pool, (*axes(noises, chunk), noise_entries))
    F = complex_block(pool, (*axes(transitions, chunk), size, size))
    Q = complex_block(pool, (*axes(process_noises, chunk), size, size))
    d_y = complex_block(pool, (axes(wanted[0], chunk)[0], entries))
    d_H = complex_block(pool, (axes(wanted[1], chunk)[0], len(H[0]), entries, size))
    d_noise = real_block(pool, (axes(wanted[2], chunk)[0], len(noise[0]), noise_entries))
    d_F = complex_block(pool, (axes(wanted[3], chunk)[0], len(F[0]), size, size))
    d_Q = complex_block(pool, (axes(wanted[4], chunk)[0], len(Q[0]), size, size))
    d_out_mean = complex_block(pool, (axes(given[0], chunk)[0], size))
    d_out_variance = real_block(pool, (axes(given[1], chunk)[0], size))
    d_out_evidence = real_block(pool, (axes(given[2], chunk)[0], 1))
    d_out_probability = real_block(pool, (axes(given[6], chunk)[0], count))
    d_out_mode_mean = complex_block(pool, (axes(given[7], chunk)[0], count, size))

    # The beliefs before and after a step are each means, covariances and log-probabilities.
    history = real_block(pool, (chunk, histories.values.shape[3]))
    vector, matrix = (count, size), (count, size, size)
    before = complex_block(pool, vector), complex_block(pool, matrix), real_block(pool, count)
    after = complex_block(pool, vector), complex_block(pool, matrix), real_block(pool, count)
    mixed_means, mixed_covariances = complex_block(pool, vector), complex_block(pool, matrix)
    d_means, d_covariances = complex_block(pool, vector), complex_block(pool, matrix)
    d_other_means, d_other_covariances = complex_block(pool, vector), complex_block(pool, matrix)
    log_switching = real_block(pool, (count, count))
    d_log_switching = real_block(pool, (count, count))
    log_prior, probability = real_block(pool, count), real_block(pool, count)
    d_log_probability, d_joint = real_block(pool, count), real_block(pool, count)
    d_merged, weights = complex_block(pool, (size, size)), real_block(pool, (2, count))
    bound = complex_block(pool, (count, bounded_rows, size))
    weight, d_weight = complex_block(pool, matrix), complex_block(pool, matrix)
    lowering, d_used = new_lowering(pool, size, bounded_rows), complex_block(pool, (size, size))
    shift, d_shifted = complex_block(pool, size), complex_block(pool, size)
    mean, covariance = complex_block(pool, size), complex_block(pool, (size, size))
    spare = complex_block(pool, (3, size, size))

    once = np.intp(0), np.intp(1)
    for group in range(first_group, end_group):
        first = group * lane_count(pool)
        load(history[0], histories, first, length, length + 1)
        unpack_belief(*before, history[0])
        load(vectors(log_switching), switchings, first, *once)
        load(vectors(bound), bounds, first, *once)
        load(vectors(d_means), given[3], first, *once)
        load(vectors(d_covariances), given[4], first, *once)
        load(d_log_probability, given[5], first, *once)
        for mode in range(len(adapts)):
            adjoint_product(weight[mode], bound[mode], bound[mode])
        for begin in range((length - 1) // chunk * chunk, -1, -chunk):
            end = min(begin + chunk, length)
            load(vectors(y), ys, first, begin, end)
            load(vectors(H), maps, first, begin, end)
            load(vectors(noise), noises, first, begin, end)
            load(vectors(F), transitions, first, begin, end)
            load(vectors(Q), process_noises, first, begin, end)
            load(vectors(history), histories, first, begin, end)
            load(vectors(d_out_mean), given[0], first, begin, end)
            load(vectors(d_out_variance), given[1], first, begin, end)
            load(vectors(d_out_evidence), given[2], first, begin, end)
            load(vectors(d_out_probability), given[6], first, begin, end)
            load(vectors(d_out_mode_mean), given[7], first, begin, end)
            for t in range(end - begin - 1, -1, -1):
                before, after = after, before
                unpack_belief(*before, history[t])
                (prior_means, prior_covariances, _), (means, covariances, _) = before, after
                # From the step's outputs to the modes, and in ``d_joint`` to their likelihoods.
                if mixing:
                    for i in range(size):
                        d_merged[i, i] = d_out_variance[t, i]
                    for mode in range(count):
                        probability[mode] = exp(after[2][mode])
                        d_joint[mode] = d_out_probability[t, mode]
                        for i in range(size):
                            d_means[mode, i] += d_out_mode_mean[t, mode, i]
                    reverse_merge(
                        d_means, d_covariances, d_joint, d_out_mean[t], d_merged,
                        means, covariances, probability, work,
                    )  # fmt: skip
                    reverse_reweigh(d_joint, d_log_probability, d_out_evidence[t, 0], probability)
                    prior_means, prior_covariances = mixed_means, mixed_covariances
                    mix(
                        prior_means, prior_covariances, log_prior,
                        *before, log_switching, weights[0], work,
                    )  # fmt: skip
                else:
                    d_joint[0] = d_out_evidence[t, 0]
                    for i in range(size):
                        d_means[0, i] += d_out_mean[t, i]
                        d_covariances[0, i, i] += d_out_variance[t, i]
                for mode in range(count):
                    d_x, d_P = d_means[mode], d_covariances[mode]
                    x, P = prior_means[mode], prior_covariances[mode]
                    copy(mean, x)
                    copy(vectors(covariance), vectors(P))
                    predict(mean, covariance, F[t, mode], Q[t, mode], work)
                    if bounded_rows:
                        for i in range(size):
                            shift[i], d_shifted[i] = means[mode, i] - mean[i], d_x[i]
                    rows, R = H[t, mode], noise[t, mode]
                    record_updates(updates, mean, covariance, y[t], rows, R, work)
                    if wants_map or bounded_rows:
                        compose(covariance, work)
                    if bounded_rows:
                        W, theta_load = weight[mode], zero(d_joint[mode])
                        if adapts[mode]:
                            theta_load = lower_theta(covariance, bound[mode], W, lowering)
                        reverse_h_infinity(
                            d_x, d_P, d_used,
                            shift, covariances[mode], W, kept_share(theta_load), spare, work,
                        )  # fmt: skip
                        reverse_lowering(
                            d_P, d_weight[mode], d_used,
                            covariance, bound[mode], W, theta_load, lowering, spare, work,
                        )  # fmt: skip
                        for i in range(size):
                            d_shifted[i] -= d_x[i]
                    reverse_condition(
                        d_x, d_P, d_y[t], d_H[t, mode], d_noise[t, mode], d_joint[mode],
                        mean, covariance, y[t], rows, updates, wants_map, work,
                    )  # fmt: skip
                    # The H∞ update also reads the predicted mean, from which it takes its shift.
                    for i in range(size if bounded_rows else 0):
                        d_x[i] += d_shifted[i]
                    reverse_predict(d_x, d_P, d_F[t, mode], d_Q[t, mode], x, P, F[t, mode], work)
                if mixing:
                    d_means, d_other_means = d_other_means, d_means
                    d_covariances, d_other_covariances = d_other_covariances, d_covariances
                    reverse_mix(
                        d_means, d_covariances, d_log_probability, d_log_switching,
                        d_other_means, d_other_covariances, d_joint,
                        *before, log_switching, weights, work,
                    )  # fmt: skip
            _flush(vectors(d_y), wanted[0], first, begin, end)
            _flush(vectors(d_H), wanted[1], first, begin, end)
            _flush(vectors(d_noise), wanted[2], first, begin, end)
            _flush(vectors(d_F), wanted[3], first, begin, end)
            _flush(vectors(d_Q), wanted[4], first, begin, end)
        _flush(vectors(d_means), wanted[5], first, *once)
        _flush(vectors(d_covariances), wanted[6], first, *once)
        _flush(d_log_probability, wanted[7], first, *once)
        _flush(vectors(d_log_switching), wanted[8], first, *once)
        _flush(vectors(d_weight), wanted[9], first, *once)
    release(pool)
