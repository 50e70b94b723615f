"""The Kalman update through the normal equations, for many more observations than states.

It takes a third of the arithmetic of ``gaussian.condition`` for each observation, but squares H's
condition number. So each lane measures what that has cost it, and if it is over five bits,
takes the result of ``condition`` instead.
"""

from typing import NamedTuple

from torchchan.filters.kernels.gaussian import (
    LOG_PI,
    Work,
    compose,
    condition,
    factor,
    tile,
)
from torchchan.kernels.blocks import Block, Pool, complex_block, real_block
from torchchan.kernels.compiling import inlined, lane_function
from torchchan.kernels.elementary import log
from torchchan.kernels.lanes import (
    Lanes,
    any_lane,
    conj,
    finite,
    fma,
    maximum,
    power,
    real,
    sqrt,
    tiny,
    where,
    zero,
)

# The most by which a lane's rounding errors may have been magnified.
_GROWTH = 32.0
# Rows of H that are weighted at a time, few enough to stay in the first cache.
_PANEL = 8


class Normal(NamedTuple):
    """Scratch space, with W the inverse of the noise covariance and r the innovation.

    Attributes:
        panel: Some columns of (√W H)ᵀ, then as many entries of √W r; ``[n + 1, _PANEL]``.
        innovation: r, ``[m]``.
        weight: W's diagonal, 0 where an entry is missing; ``[m]``.
        gram: G = Hᴴ W H, ``[n, n]``.
        matched: b = Hᴴ W r, ``[n]``.
        product: ``[n, n]``.
        diagonal: That of G, ``[n]``.
    """

    panel: Block
    innovation: Block
    weight: Block
    gram: Block
    matched: Block
    product: Block
    diagonal: Block


@inlined
def pays(size: int, entries: int) -> bool:
    """Whether ``condition_jointly`` is clearly the quicker one."""
    return 2 * entries * (size - 4) >= 3 * size * size


@lane_function
def new_normal(pool: Pool, size: int, entries: int) -> Normal:
    """Scratch space for states of ``size`` and observations of ``entries``."""
    return Normal(
        complex_block(pool, (size + 1, _PANEL)),
        complex_block(pool, entries),
        real_block(pool, entries),
        complex_block(pool, (size, size)),
        complex_block(pool, size),
        complex_block(pool, (size, size)),
        real_block(pool, size),
    )


@lane_function
def condition_jointly(
    mean: Block,
    covariance: Block,
    y: Block,
    H: Block,
    noise: Block,
    work: Work,
    normal: Normal,
    fallback: Block,
) -> Lanes:
    """What ``gaussian.condition`` does.

    ``fallback``, a real block ``[1]``, is set to 1 in the lanes that had to take that one's result.
    They go on doing so until the caller clears it, which spares a hard problem most vain tries.
    """
    log_likelihood = zero(noise[0])
    if any_lane(fallback[0] < 1.0):
        log_likelihood, growth = _update(mean, covariance, y, H, noise, work, normal)
        # A noise variance of 0, or an overflow, leaves the likelihood not finite.
        fallback[0] = where(finite(log_likelihood), where(growth < _GROWTH, fallback[0], 1.0), 1.0)
    falls_back = fallback[0] > 0.0
    if any_lane(falls_back):
        careful = condition(mean, covariance, y, H, noise, work)
        log_likelihood = where(falls_back, careful, log_likelihood)
    for i in range(len(mean)):
        mean[i] = where(falls_back, mean[i], normal.matched[i])
        for j in range(len(mean)):
            covariance[i, j] = where(falls_back, covariance[i, j], normal.product[i, j])
    return log_likelihood


@lane_function
def _update(
    mean: Block, covariance: Block, y: Block, H: Block, noise: Block, work: Work, normal: Normal
) -> tuple[Lanes, Lanes]:
    """Put the new mean in ``normal.matched`` and the new covariance in ``normal.product``.

    Returns:
        The log-likelihood, and by how much rounding errors have been magnified.
    """
    noise_term = _accumulate(mean, y, H, noise, normal)
    factor(covariance, work)
    _project(work, normal)
    nll, growth = _solve(work, normal)
    # The misfit after the update is a sum of squares; from the innovation it would be a difference.
    for entry in range(len(y)):
        weight = normal.weight[entry]
        if any_lane(weight > 0.0):
            residual = normal.innovation[entry] - _long_dot(H[entry], work.shift)
            nll = where(weight > 0.0, fma(power(residual), weight, nll), nll)
    compose(normal.product, work)
    for i in range(len(mean)):
        growth = maximum(growth, real(normal.product[i, i]) * normal.diagonal[i])
        normal.matched[i] = mean[i] + work.shift[i]
    return -(noise_term + nll), growth


@inlined
def _long_dot(left: Block, right: Block) -> Lanes:
    """``gaussian.dot`` as two sums, which need not wait for each other."""
    even, odd = left[0] * right[0], zero(left[0])
    for i in range(1, len(left) - 1, 2):
        odd, even = fma(left[i], right[i], odd), fma(left[i + 1], right[i + 1], even)
    if len(left) % 2 == 0:
        odd = fma(left[len(left) - 1], right[len(left) - 1], odd)
    return even + odd


@lane_function
def _accumulate(mean: Block, y: Block, H: Block, noise: Block, normal: Normal) -> Lanes:
    """Set up the normal equations, and return log det(π R) over the entries that are there."""
    size, panel, gram = len(mean), normal.panel, normal.gram
    for i in range(size):
        normal.matched[i] = 0.0
        for j in range(i + 1):
            gram[i, j] = 0.0
    scale = log_variance = total = zero(noise[0])
    filled = 0
    for entry in range(len(y)):
        if entry < len(noise):
            scale, log_variance = 1.0 / sqrt(noise[entry]), log(noise[entry]) + LOG_PI
        present, row = finite(y[entry]), H[entry]
        normal.weight[entry] = where(present, scale * scale, 0.0)
        if any_lane(present):
            total += where(present, log_variance, 0.0)
            normal.innovation[entry] = y[entry] - _long_dot(row, mean)
            panel[size, filled] = where(present, normal.innovation[entry] * scale, 0.0)
            for i in range(size):
                panel[i, filled] = where(present, row[i] * scale, 0.0)
            filled += 1
        if filled == _PANEL or entry == len(y) - 1:
            _add_panel(normal, filled)
            filled = 0
    for i in range(size):
        normal.diagonal[i] = real(gram[i, i])
        for j in range(i):
            gram[j, i] = conj(gram[i, j])
    return total


@lane_function
def _add_panel(normal: Normal, filled: int) -> None:
    """Add the panel's first ``filled`` columns to ``gram``'s lower triangle and ``matched``."""
    panel, gram, matched, size = normal.panel, normal.gram, normal.matched, len(normal.matched)
    for i in range(0, size, 2):
        k = min(i + 1, size - 1)
        for j in range(0, i, 2):
            start = gram[i, j], gram[k, j], gram[i, j + 1], gram[k, j + 1]
            sums = tile(panel[j], panel[j + 1], panel[i], panel[k], 0, filled, start)
            gram[i, j], gram[k, j], gram[i, j + 1], gram[k, j + 1] = sums
        first, second, cross = real(gram[i, i]), real(gram[k, k]), gram[k, i]
        upper, lower = matched[i], matched[k]
        for column in range(filled):
            a, b, r = panel[i, column], panel[k, column], panel[size, column]
            first, second = real(fma(a, conj(a), first)), real(fma(b, conj(b), second))
            cross = fma(a, conj(b), cross)
            upper, lower = fma(r, conj(a), upper), fma(r, conj(b), lower)
        gram[k, i] = cross
        gram[i, i], gram[k, k], matched[i], matched[k] = first, second, upper, lower


@lane_function
def _project(work: Work, normal: Normal) -> None:
    """With P = L D Lᴴ in ``work``, make G's upper triangle that of Lᴴ G L, and b into Lᴴ b."""
    columns, gram, product, matched = work.matrix, normal.gram, normal.product, normal.matched
    size, nothing = len(matched), zero(matched[0])
    start = nothing, nothing, nothing, nothing
    for j in range(size):
        columns[j, max(j - 1, 0)] = 0.0
        columns[j, j] = 1.0
        total = matched[j]
        for i in range(j + 1, size):
            total = fma(matched[i], conj(columns[j, i]), total)
        matched[j] = total
    # product[j, i] is (G L)[i, j]. Rows go in twos, for which L got its 1s and a 0 above each.
    for j in range(0, size, 2):
        k = min(j + 1, size - 1)
        for i in range(j, size, 2):
            h = min(i + 1, size - 1)
            a = b = c = d = nothing
            for e in range(j, size):
                a, b = fma(columns[j, e], gram[i, e], a), fma(columns[j, e], gram[h, e], b)
                c, d = fma(columns[k, e], gram[i, e], c), fma(columns[k, e], gram[h, e], d)
            product[j, i], product[j, h], product[k, i], product[k, h] = a, b, c, d
    for i in range(0, size, 2):
        h = min(i + 1, size - 1)
        for j in range(0, i + 1, 2):
            k = min(j + 1, size - 1)
            a, b, c, d = tile(product[j], product[k], columns[i], columns[h], i, size, start)
            gram[j, i], gram[j, h], gram[k, i], gram[k, h] = conj(a), conj(b), conj(c), conj(d)


@lane_function
def _solve(work: Work, normal: Normal) -> tuple[Lanes, Lanes]:
    """Update the factors in ``work``, and put the mean's step in ``work.shift``.

    D⁻¹ + Lᴴ G L = U E Uᴴ with U unit upper triangular, so the new factors are L U⁻ᴴ and E⁻¹.

    Returns:
        The prior's part of the negative log-likelihood, and by how much elimination has magnified
        rounding.
    """
    columns, pivots, scaled, step = work
    upper, matched, size = normal.gram, normal.matched, len(pivots)
    before = normal.product[0]
    nll = growth = zero(pivots[0])
    for j in range(size - 1, -1, -1):
        gained, reach, pull = real(upper[j, j]), normal.diagonal[j], matched[j]
        for k in range(j + 1, size):
            scaled[k] = -conj(upper[j, k])
            upper[j, k] *= pivots[k]
            gained += real(upper[j, k] * scaled[k])
            pull = fma(upper[j, k], -matched[k], pull)
            reach = fma(power(columns[j, k]), normal.diagonal[k], reach)
        ratio = fma(pivots[j], maximum(gained, 0.0), 1.0)
        before[j], matched[j] = pivots[j], pull
        pivots[j] = pivots[j] / ratio
        nll, growth = nll + log(ratio), maximum(reach * pivots[j], growth)
        for i in range(j):
            total = upper[i, j]
            for k in range(j + 1, size):
                total = fma(upper[i, k], -conj(upper[j, k]), total)
            upper[i, j] = total
        for i in range(j + 1, size):
            total = columns[j, i]
            for k in range(j + 1, i + 1):
                total = fma(columns[k, i], -conj(upper[j, k]), total)
            columns[j, i] = total
    for j in range(size):
        matched[j] *= pivots[j]
        move, total = matched[j], matched[j]
        for k in range(j):
            move = fma(conj(upper[k, j]), -scaled[k], move)
            total = fma(columns[k, j], matched[k], total)
        scaled[j], step[j], variance = move, total, real(before[j])
        nll += where(variance > tiny(variance), power(move) / variance, 0.0)
    return nll, growth
