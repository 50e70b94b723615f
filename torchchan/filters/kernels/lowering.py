"""``steps.feasible_theta`` on lanes: how far a trainable θ must yield at one step.

With ``rows`` = √θ L and the ``weight`` W = θ Lᴴ L, the load is the largest eigenvalue of P W, which
is θ over its limit.
"""

from typing import NamedTuple

from torchchan.filters.kernels.gaussian import inner, set_pair
from torchchan.filters.steps import NEAR_LIMIT
from torchchan.kernels.blocks import Block, Pool, complex_block
from torchchan.kernels.compiling import inlined, lane_function
from torchchan.kernels.elementary import exp, log
from torchchan.kernels.lanes import (
    Lanes,
    any_lane,
    conj,
    epsilon,
    fma,
    maximum,
    real,
    sqrt,
    where,
    zero,
)

# The load at which nothing of θ is left.
FULL_LOAD = NEAR_LIMIT / (1 - NEAR_LIMIT)


class Lowering(NamedTuple):
    """Scratch space.

    Attributes:
        rows: The lowered √θ L, ``[outputs, n]``.
        projector: Onto the top eigenvector of L P Lᴴ, in the lanes where θ has yielded;
            ``[outputs, outputs]``.
        square: ``[outputs, outputs]``.
    """

    rows: Block
    projector: Block
    square: Block


@inlined
def new_lowering(pool: Pool, size: int, outputs: int) -> Lowering:
    """Scratch space for an L of ``[outputs, size]``."""
    rows, shape = complex_block(pool, (outputs, size)), (outputs, outputs)
    return Lowering(rows, complex_block(pool, shape), complex_block(pool, shape))


@lane_function
def adjoint_product(product: Block, left: Block, right: Block) -> None:
    """product ← leftᴴ right."""
    for i in range(len(product)):
        for j in range(len(product[i])):
            total = zero(product[i, j])
            for k in range(len(left)):
                total = fma(conj(left[k, i]), right[k, j], total)
            product[i, j] = total


@lane_function
def trace_product(left: Block, right: Block) -> Lanes:
    """The trace of the product of two Hermitian matrices."""
    total = zero(real(left[0, 0]))
    for i in range(len(left)):
        total += real(inner(left[i], right[i], zero(left[0, 0])))
    return total


@inlined
def kept_share(load: Lanes) -> Lanes:
    """The share of θ that is used at this load."""
    return where(load > NEAR_LIMIT, maximum(1.0 / load - 1.0 / FULL_LOAD, 0.0), 1.0)


@lane_function
def lower_theta(covariance: Block, rows: Block, weight: Block, lowering: Lowering) -> Lanes:
    """Set ``lowering.rows``, and return the load, or a bound on it that is below ``NEAR_LIMIT``."""
    load = trace_product(covariance, weight)
    if any_lane(load > NEAR_LIMIT):
        for i in range(len(rows)):
            for j in range(len(covariance)):
                lowering.rows[i, j] = inner(rows[i], covariance[j], zero(rows[i, j])) / load
            for j in range(i + 1):
                entry = inner(lowering.rows[i], rows[j], zero(rows[i, 0]))
                set_pair(lowering.projector, i, j, entry)
        load = _largest_eigenvalue(load, lowering.projector, lowering.square)
    scale = sqrt(kept_share(load))
    for i in range(len(rows)):
        for j in range(len(covariance)):
            lowering.rows[i, j] = rows[i, j] * scale
    return load


@inlined
def _largest_eigenvalue(trace: Lanes, projector: Block, square: Block) -> Lanes:
    """That of S = ``trace`` × ``projector``, as the limit of (tr Sᵏ)^(1/k) over k = 2, 4, 8, …

    The bound only falls. A lane stops once it is below ``NEAR_LIMIT``, once Sᵏ has rank one, or,
    where the top eigenvalue repeats, once the bound can fall by no more than a rounding.
    """
    bound, rounding, exponent = trace, epsilon(trace), 0.5
    going = where(bound > NEAR_LIMIT, 1.0, zero(bound))
    while any_lane(going * exponent > 0.25 * rounding):
        adjoint_product(square, projector, projector)
        purity = trace_product(projector, projector)
        for i in range(len(square)):
            for j in range(len(square)):
                projector[i, j] = where(going > 0.0, square[i, j] / purity, projector[i, j])
        bound = where(going > 0.0, bound * exp(log(purity) * exponent), bound)
        going = where(bound > NEAR_LIMIT, where(purity < 1.0 - sqrt(rounding), going, 0.0), 0.0)
        exponent *= 0.5
    return bound
