"""The adjoint of each step on lanes. A block named ``d_x`` holds the gradient for x.

Gradients follow PyTorch: that of z is ∂L/∂Re z + i ∂L/∂Im z, and a covariance's is Hermitian.
"""

from torchchan.filters.kernels.gaussian import (
    Work,
    copy,
    dot,
    inner,
    predict,
    set_pair,
)
from torchchan.filters.kernels.lowering import (
    FULL_LOAD,
    Lowering,
    adjoint_product,
    kept_share,
    trace_product,
)
from torchchan.filters.kernels.mixture import normalise
from torchchan.filters.kernels.updates import Updates
from torchchan.filters.steps import IMPOSSIBLE, NEAR_LIMIT
from torchchan.kernels.blocks import Block, vectors
from torchchan.kernels.compiling import inlined, lane_function
from torchchan.kernels.lanes import (
    Lanes,
    any_lane,
    conj,
    finite,
    fma,
    maximum,
    power,
    real,
    tiny,
    where,
    zero,
)


@lane_function
def clear(flat: Block) -> None:
    """Set ``vectors(block)`` to 0."""
    for i in range(len(flat)):
        flat[i] = 0.0


@lane_function
def reverse_predict(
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


@inlined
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

    Sets ``d_cross``, the gradient of P hᴴ, and returns those of e and s, and so of y and R. Only
    the lower triangle of ``d_covariance`` is read and kept.
    """
    size, nothing = len(row), zero(innovation)
    inverse = where(total > tiny(total), 1.0 / total, 0.0)
    scaled, pull = innovation * inverse, inner(d_mean, gain, nothing)
    for i in range(size):
        product = gain[i] * real(d_covariance[i, i])
        for j in range(i):
            entry = d_covariance[i, j]
            product = fma(entry, gain[j], product)
            d_cross[j] = fma(conj(entry), gain[i], d_cross[j])
        d_cross[i] = product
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
            d_covariance[i, j] = fma(half_column, conj(d_cross[j]), entry)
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


@inlined
def reverse_condition(
    d_mean: Block,
    d_covariance: Block,
    d_y: Block,
    d_H: Block,
    d_noise: Block,
    d_likelihood: Lanes,
    mean: Block,
    covariance: Block,
    y: Block,
    H: Block,
    updates: Updates,
    wants_map: bool,
    work: Work,
) -> None:
    """Take the belief's gradient back through ``condition``, and add to those of y and the noise.

    If ``wants_map``, also add to that of H, for which the updated belief is read and undone.
    """
    d_cross, row = work.vector, work.shift
    for entry in range(len(y) - 1, -1, -1):
        present = finite(y[entry])
        if not any_lane(present):
            continue
        for i in range(len(row)):
            row[i] = where(present, H[entry, i], 0.0)
        d_evidence = where(present, d_likelihood, 0.0)
        update = updates.gains[entry], updates.innovations[entry], updates.totals[entry]
        found = _reverse_observe(d_mean, d_covariance, d_cross, d_evidence, row, *update)
        d_y[entry] += found[0]
        d_noise[min(entry, len(d_noise) - 1)] += found[1]
        if wants_map:
            _reverse_row(d_H[entry], mean, covariance, d_cross, *update, *found)
    for i in range(len(row)):
        for j in range(i + 1):
            set_pair(d_covariance, i, j, d_covariance[i, j])


@lane_function
def _add_outer(matrix: Block, left: Block, right: Block) -> None:
    """Add the Hermitian part of left rightᴴ."""
    for i in range(len(left)):
        half_left, half_right = 0.5 * left[i], 0.5 * right[i]
        for j in range(i + 1):
            entry = fma(half_left, conj(right[j]), matrix[i, j])
            set_pair(matrix, i, j, fma(half_right, conj(left[j]), entry))


@lane_function
def _add_scaled(matrix: Block, scale: Lanes, other: Block) -> None:
    target, source = vectors(matrix), vectors(other)
    for i in range(len(target)):
        target[i] = fma(source[i], scale, target[i])


@lane_function
def reverse_h_infinity(
    d_mean: Block,
    d_covariance: Block,
    d_used: Block,
    shift: Block,
    covariance: Block,
    weight: Block,
    share: Lanes,
    spare: Block,
    work: Work,
) -> None:
    """Take the belief's gradient back through the H∞ update, and set that of W, ``d_used``.

    With W = ``share`` × ``weight`` and A = I + P⁺ W, the update multiplies both the covariance and
    the mean's ``shift`` from its prediction by A. This form, unlike that in √θ L, has a gradient at
    θ = 0. ``shift`` and ``covariance`` are those after the update. ``spare`` is a complex block
    ``[3, n, n]`` whose last matrix stays 0.
    """
    size, adjoint, vector, nothing = len(shift), spare[0], spare[1, 0], spare[2]
    copy(vector, d_mean)
    copy(vectors(d_used), vectors(d_covariance))
    predict(vector, d_used, covariance, nothing, work)
    _add_outer(d_used, vector, shift)
    adjoint_product(adjoint, weight, covariance)
    for i in range(size):
        vector[i] = dot(weight[i], shift) * share
        for j in range(size):
            adjoint[i, j] = fma(adjoint[i, j], share, 1.0 if i == j else 0.0)
    predict(d_mean, d_covariance, adjoint, nothing, work)
    _add_outer(d_covariance, d_mean, vector)


@lane_function
def reverse_lowering(
    d_covariance: Block,
    d_weight: Block,
    d_used: Block,
    covariance: Block,
    rows: Block,
    weight: Block,
    load: Lanes,
    lowering: Lowering,
    spare: Block,
    work: Work,
) -> None:
    """From the gradient for W as used, add to those of what ``lower_theta`` was given.

    The load's gradient is V = ``rows``ᴴ Π ``rows`` for P, with Π the projector, and P V P over the
    load for W. ``spare`` is as above.
    """
    _add_scaled(d_weight, kept_share(load), d_used)
    yielded = load > NEAR_LIMIT
    if any_lane(yielded):
        inverse, slope = where(yielded, where(load < FULL_LOAD, 1.0 / load, 0.0), 0.0), spare[0]
        d_load = -trace_product(d_used, weight) * inverse * inverse
        adjoint_product(lowering.rows, lowering.projector, rows)
        adjoint_product(slope, rows, lowering.rows)
        for i in range(len(slope)):
            for j in range(i + 1):
                set_pair(slope, i, j, where(yielded, slope[i, j], 0.0))
        _add_scaled(d_covariance, d_load, slope)
        predict(spare[1, 0], slope, covariance, spare[2], work)
        _add_scaled(d_weight, d_load * inverse, slope)


@lane_function
def reverse_merge(
    d_means: Block,
    d_covariances: Block,
    d_weights: Block,
    d_mean: Block,
    d_covariance: Block,
    means: Block,
    covariances: Block,
    weights: Block,
    work: Work,
) -> None:
    """Add to the gradients of the modes and of their weights, from those of their ``merge``.

    ``d_weights`` then becomes the gradient of the logarithms from which ``normalise`` made them.
    """
    size, mean, offset, average = len(d_mean), work.vector, work.shift, zero(weights[0])
    for i in range(size):
        total = zero(d_mean[i])
        for mode in range(len(weights)):
            total = fma(means[mode, i], weights[mode], total)
        mean[i] = total
    for mode in range(len(weights)):
        weight, d_weight = weights[mode], d_weights[mode]
        if any_lane(weight > 0.0):
            for i in range(size):
                offset[i] = means[mode, i] - mean[i]
            for i in range(size):
                pull = dot(d_covariance[i], offset)
                d_means[mode, i] = fma(fma(pull, 2.0, d_mean[i]), weight, d_means[mode, i])
                total = (d_mean[i] + pull) * conj(offset[i])
                for j in range(size):
                    entry = d_covariance[i, j]
                    total = fma(entry, conj(covariances[mode, i, j]), total)
                    d_covariances[mode, i, j] = fma(entry, weight, d_covariances[mode, i, j])
                d_weight += real(total)
        d_weights[mode], average = d_weight, fma(d_weight, weight, average)
    for mode in range(len(weights)):
        d_weights[mode] = weights[mode] * (d_weights[mode] - average)


@inlined
def reverse_mix(
    d_means: Block,
    d_covariances: Block,
    d_log_probability: Block,
    d_log_switching: Block,
    d_mixed_means: Block,
    d_mixed_covariances: Block,
    d_log_prior: Block,
    means: Block,
    covariances: Block,
    log_probability: Block,
    log_switching: Block,
    spare: Block,
    work: Work,
) -> None:
    """From the gradients of what ``mix`` sets, set the first three blocks and add to the fourth.

    ``spare`` is a real block ``[2, modes]``.
    """
    count, weights, d_weights = len(d_log_prior), spare[0], spare[1]
    clear(vectors(d_means))
    clear(vectors(d_covariances))
    clear(d_log_probability)
    for target in range(count):
        for mode in range(count):
            weights[mode] = maximum(log_probability[mode], IMPOSSIBLE) + log_switching[mode, target]
            d_weights[mode] = 0.0
        normalise(weights)
        reverse_merge(
            d_means, d_covariances, d_weights, d_mixed_means[target], d_mixed_covariances[target],
            means, covariances, weights, work,
        )  # fmt: skip
        for mode in range(count):
            d_joint = fma(weights[mode], d_log_prior[target], d_weights[mode])
            d_log_switching[mode, target] += d_joint
            d_log_probability[mode] += where(log_probability[mode] < IMPOSSIBLE, 0.0, d_joint)


@inlined
def reverse_reweigh(
    d_joint: Block, d_log_probability: Block, d_evidence: Lanes, probability: Block
) -> None:
    """Add to the gradient that ``reweigh``'s log-priors and log-likelihoods have in common."""
    common = d_evidence
    for mode in range(len(d_joint)):
        common -= d_log_probability[mode]
    for mode in range(len(d_joint)):
        d_joint[mode] += fma(probability[mode], common, d_log_probability[mode])
