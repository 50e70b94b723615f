"""The Kalman, H∞ and smoother steps on lanes, in place.

A mean is a complex block ``[n]`` and a covariance a complex block ``[n, n]`` with both triangles
filled. Updates work on the factors of P = L D Lᴴ (Bierman, "Factorization Methods for Discrete
Sequential Estimation"), so a variance never comes from a difference that could cancel.
"""

import math
from typing import NamedTuple

from torchchan.kernels.blocks import Block, Pool, complex_block, real_block
from torchchan.kernels.compiling import inlined, lane_function
from torchchan.kernels.elementary import log
from torchchan.kernels.lanes import (
    Lanes,
    any_lane,
    conj,
    epsilon,
    finite,
    fma,
    maximum,
    power,
    real,
    tiny,
    where,
    zero,
)

LOG_PI = math.log(math.pi)
_FACTOR_ATTEMPTS = 6

Four = tuple[Lanes, Lanes, Lanes, Lanes]


class Work(NamedTuple):
    """Scratch space for the steps. After ``factor``, ``matrix[j, i]`` is L[i, j] for i > j."""

    matrix: Block
    pivots: Block
    vector: Block
    shift: Block


@lane_function
def new_work(pool: Pool, size: int) -> Work:
    """Scratch space for states of ``size`` entries."""
    matrix, vector = complex_block(pool, (size, size)), complex_block(pool, size)
    return Work(matrix, real_block(pool, size), vector, complex_block(pool, size))


@inlined
def copy(target: Block, source: Block) -> None:
    """Copy a block of one axis, such as ``vectors(block)``."""
    for i in range(len(target)):
        target[i] = source[i]


@inlined
def dot(left: Block, right: Block) -> Lanes:
    """Σ left[i] right[i], with no conjugate."""
    total = left[0] * right[0]
    for i in range(1, len(left)):
        total = fma(left[i], right[i], total)
    return total


@inlined
def inner(left: Block, right: Block, start: Lanes) -> Lanes:
    """start + Σ left[i] conj(right[i])."""
    for i in range(len(left)):
        start = fma(left[i], conj(right[i]), start)
    return start


@inlined
def tile(a: Block, b: Block, c: Block, d: Block, begin: int, end: int, start: Four) -> Four:
    """``inner`` of a with c, a with d, b with c and b with d, from ``begin`` to ``end``.

    Four sums at once load half as much, and keep the multipliers busy.
    """
    ac, ad, bc, bd = start
    for i in range(begin, end):
        ac, ad = fma(a[i], conj(c[i]), ac), fma(a[i], conj(d[i]), ad)
        bc, bd = fma(b[i], conj(c[i]), bc), fma(b[i], conj(d[i]), bd)
    return ac, ad, bc, bd


@inlined
def set_pair(matrix: Block, i: int, j: int, value: Lanes) -> None:
    """Set entry ``[i, j]`` of a Hermitian matrix and its mirror image."""
    if i == j:
        matrix[i, i] = real(value)
    else:
        matrix[i, j] = value
        matrix[j, i] = conj(value)


@lane_function
def predict(
    mean: Block, covariance: Block, transition: Block, process_noise: Block, work: Work
) -> None:
    """x ← F x and P ← F P Fᴴ + Q."""
    size, product, F, Q = len(mean), work.matrix, transition, process_noise
    nothing = zero(mean[0])
    for i in range(size):
        work.shift[i] = dot(F[i], mean)
    # Rows go in twos. The last of an odd number pairs with itself.
    for i in range(0, size, 2):
        h = min(i + 1, size - 1)
        for j in range(0, size, 2):
            k, start = min(j + 1, size - 1), (nothing, nothing, nothing, nothing)
            sums = tile(F[i], F[h], covariance[j], covariance[k], 0, size, start)
            product[i, j], product[i, k], product[h, j], product[h, k] = sums
    for i in range(0, size, 2):
        h = min(i + 1, size - 1)
        mean[i], mean[h] = work.shift[i], work.shift[h]
        for j in range(0, i + 1, 2):
            k = min(j + 1, size - 1)
            start = Q[i, j], Q[i, k], Q[h, j], Q[h, k]
            ij, ik, hj, hk = tile(product[i], product[h], F[j], F[k], 0, size, start)
            set_pair(covariance, i, k, ik)
            set_pair(covariance, i, j, ij)
            set_pair(covariance, h, j, hj)
            set_pair(covariance, h, k, hk)


@lane_function
def factor(covariance: Block, work: Work) -> None:
    """Put the factors of P = L D Lᴴ in ``work``, reading only P's lower triangle.

    Where P is singular up to rounding, its diagonal is raised by as few roundings as make it
    definite. Patching only the failed pivot would let the error square from column to column.
    """
    columns, pivots, scaled, _ = work
    size, rounding = len(pivots), epsilon(pivots[0])
    loading = zero(rounding)
    for _ in range(_FACTOR_ATTEMPTS):
        lost = zero(rounding)
        for j in range(size):
            variance = real(covariance[j, j])
            pivot = fma(variance, loading, variance)
            for k in range(j):
                scaled[k] = conj(columns[k, j]) * -pivots[k]
                pivot += real(columns[k, j] * scaled[k])
            least = maximum(variance * fma(loading, 0.5, rounding), tiny(pivot))
            lost = where(pivot < least, maximum(lost, variance), lost)
            pivots[j] = where(pivot < least, 0.0, pivot)
            inverse = where(pivot < least, 0.0, 1.0 / pivot)
            for i in range(j + 1, size):
                total = covariance[i, j]
                for k in range(j):
                    total = fma(columns[k, i], scaled[k], total)
                columns[j, i] = total * inverse
        failed = lost > tiny(lost)
        if not any_lane(failed):
            return
        loading = where(failed, 4.0 * maximum(loading, rounding), loading)


@lane_function
def compose(covariance: Block, work: Work) -> None:
    """P ← L D Lᴴ from the factors in ``work``."""
    columns, pivots, scaled, _ = work
    size = len(pivots)
    for j in range(size):
        variance = pivots[j]
        for k in range(j):
            scaled[k] = conj(columns[k, j]) * pivots[k]
            variance += real(columns[k, j] * scaled[k])
        covariance[j, j] = variance
        for i in range(j + 1, size):
            total = columns[j, i] * pivots[j]
            for k in range(j):
                total = fma(columns[k, i], scaled[k], total)
            covariance[i, j] = total
            covariance[j, i] = conj(total)


@inlined
def observe(mean: Block, value: Lanes, row: Block, noise: Lanes, work: Work) -> tuple[Lanes, Lanes]:
    """Update the mean and the factors in ``work`` with one observation, of nonzero ``noise``.

    Lanes whose value is not finite stay as they are. ``work.vector`` is left holding P hᴴ.

    Returns:
        The innovation and its variance, which are 0 and 1 where the value is missing.
    """
    columns, pivots, cross, _ = work
    size, present = len(mean), finite(value)
    innovation = where(present, value - dot(row, mean), 0.0)
    total = where(present, noise, 1.0)
    inverse = 1.0 / total
    for j in range(size - 1, -1, -1):
        column, seen = columns[j], row[j]
        for i in range(j + 1, size):
            seen = fma(row[i], column[i], seen)
        seen = where(present, seen, 0.0)
        weighted, step = conj(seen) * pivots[j], seen * -inverse
        before, total = total, fma(power(seen), pivots[j], total)
        inverse = 1.0 / total
        pivots[j] *= before * inverse
        for i in range(j + 1, size):
            entry, partial = column[i], cross[i]
            column[i] = fma(partial, step, entry)
            cross[i] = fma(entry, weighted, partial)
        cross[j] = weighted
    for i in range(size):
        mean[i] = fma(cross[i] * inverse, innovation, mean[i])
    return innovation, total


@inlined
def noise_at(noise: Block, entry: int) -> Lanes:
    """An entry's noise variance, kept above 0, from a real block ``[m]`` or ``[1]``."""
    variance = noise[min(entry, len(noise) - 1)]
    return maximum(variance, tiny(variance))


@lane_function
def condition(
    mean: Block, covariance: Block, y: Block, H: Block, noise: Block, work: Work
) -> Lanes:
    """Update with y ``[m]`` = H ``[m, n]`` x + v, and return the log-likelihood.

    ``noise`` is real, ``[m]`` or ``[1]``, and may be 0. Entries of y that are not finite are
    missing.
    """
    factor(covariance, work)
    log_likelihood = zero(noise[0])
    for entry in range(len(y)):
        if any_lane(finite(y[entry])):
            innovation, total = observe(mean, y[entry], H[entry], noise_at(noise, entry), work)
            # An exact observation of what is already certain says nothing.
            nll = where(total > tiny(total), log(total) + power(innovation) / total, 0.0 * total)
            log_likelihood -= where(finite(y[entry]), nll + LOG_PI, 0.0)
    compose(covariance, work)
    return log_likelihood


@lane_function
def h_infinity_update(
    mean: Block, covariance: Block, predicted_mean: Block, rows: Block, work: Work
) -> bool:
    """Turn a Kalman update into the H∞ update, given ``rows`` = √θ L. False if θ is infeasible."""
    factor(covariance, work)
    feasible = True
    for output in range(len(rows)):
        row = rows[output]
        if any_lane(real(inner(row, row, zero(row[0]))) > 0.0):
            _, total = observe(mean, dot(row, predicted_mean), row, zero(real(row[0])) - 1.0, work)
            feasible &= not any_lane(total > -tiny(total))
    compose(covariance, work)
    return feasible


@lane_function
def smooth(
    mean: Block,
    covariance: Block,
    later_mean: Block,
    later_covariance: Block,
    transition: Block,
    process_noise: Block,
    work: Work,
    spare: Block,
) -> None:
    """Turn a filtered belief into the smoothed one, given the next step's smoothed belief.

    P ← (I − G F) P (I − G F)ᴴ + G (Q + P_later) Gᴴ with G = P Fᴴ (F P Fᴴ + Q)⁻¹, a sum of
    semidefinite terms. ``spare`` is a complex scratch block ``[4, n, n]``.
    """
    size, columns, pivots = len(mean), work.matrix, work.pivots
    gain, kept, product, shift = spare[0], spare[1], spare[2], spare[3, 0]
    nothing = zero(mean[0])
    for i in range(size):
        shift[i] = later_mean[i] - dot(transition[i], mean)
        for j in range(size):
            gain[i, j] = inner(covariance[i], transition[j], nothing)
            product[j, i] = conj(gain[i, j])
    for i in range(size):
        for j in range(i + 1):
            kept[i, j] = inner(product[i], transition[j], process_noise[i, j])
    factor(kept, work)
    for j in range(size):
        pivots[j] = where(pivots[j] > tiny(pivots[j]), 1.0 / pivots[j], 0.0)
    for i in range(size):
        row = gain[i]
        for j in range(size):
            total = row[j]
            for k in range(j):
                total = fma(row[k], -conj(columns[k, j]), total)
            row[j] = total
        for j in range(size - 1, -1, -1):
            total = row[j] * pivots[j]
            for k in range(j + 1, size):
                total = fma(row[k], -columns[j, k], total)
            row[j] = total
        mean[i] += dot(row, shift)
    ahead = spare[3]
    for i in range(size):
        for j in range(size):
            total = nothing + (1.0 if i == j else 0.0)
            for k in range(size):
                total = fma(gain[i, k], -transition[k, j], total)
            kept[i, j] = total
            columns[i, j] = process_noise[i, j] + later_covariance[i, j]
    for i in range(size):
        for j in range(size):
            product[i, j] = inner(kept[i], covariance[j], nothing)
            ahead[i, j] = inner(gain[i], columns[j], nothing)
    for i in range(size):
        for j in range(i + 1):
            total = inner(product[i], kept[j], nothing) + inner(ahead[i], gain[j], nothing)
            set_pair(covariance, i, j, total)
