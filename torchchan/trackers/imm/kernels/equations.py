"""One antenna's pilots in one symbol, solved for all gains at once.

With the offsets taken off, the pilots are z = B x + n. The gains x have the prior CN(m, V), and
the noise has the precisions W. So the innovation z − B m has the covariance S = B V Bᴴ + W⁻¹.
With V = D Dᴴ and I + Dᴴ Bᴴ W B D = L Lᴴ, everything follows from the whitener Z = L⁻¹ Dᴴ: the
posterior covariance is Zᴴ Z, and S⁻¹ = W − W B Zᴴ Z Bᴴ W.
"""

import math
from typing import NamedTuple

import numpy as np

from torchchan.kernels.compiling import lane_function, vectorised
from torchchan.kernels.vectors import accumulate, cholesky, inner, scaled, squared, substitute

# A symbol that removes less than this share of a gain's variance says nothing about it.
UNSEEN = 1e-12

_SCALARS = np.dtype(
    [("pilots", np.intp), ("uncoupled", bool), ("diagonal", bool)]
    + [(name, float) for name in ("misfit", "freedom", "energy")],
    align=True,
)
_PILOT_KINDS = (complex, float, float, complex, complex, complex)


class Prior(NamedTuple):
    """The predicted gains of one antenna, ``[rank]`` and ``[rank, rank]``, and their power.

    Unless it is ``dense``, only the covariance's diagonal counts.
    """

    mean: np.ndarray
    covariance: np.ndarray
    dense: bool
    power: np.ndarray


class Equations(NamedTuple):
    """Work space. Vectors over the pilots have room for all tones.

    Attributes:
        now: One record. ``pilots`` is their number. The gains are ``uncoupled`` if Bᴴ W B is
            diagonal, and ``diagonal`` says that Z is. ``energy`` is eᴴ W e for the innovation e,
            ``misfit`` is eᴴ S⁻¹ e, and ``freedom`` is the pilots less the gains that they fit.
        column: Each pilot's place among the tones.
        tone: Its centred subcarrier index.
        basis: Bᵀ, ``[rank, pilots]``.
        value: z.
        nominal: W without bursts.
        precision: W.
        expected: B m.
        residual: z less its fit.
        weighted: Scratch.
        gram_precision: The W of ``gram``.
        gram: Bᴴ W B, ``[rank, rank]``.
        root: D.
        factor: L.
        whitener: Z.
        matched: Scratch, ``[rank]``.
        white: Z Bᴴ W e, ``[rank]``.
        move: The posterior mean less m, ``[rank]``.
        variance: The posterior variances, ``[rank]``.
    """

    now: np.ndarray
    column: np.ndarray
    tone: np.ndarray
    basis: np.ndarray
    value: np.ndarray
    nominal: np.ndarray
    precision: np.ndarray
    expected: np.ndarray
    residual: np.ndarray
    weighted: np.ndarray
    gram_precision: np.ndarray
    gram: np.ndarray
    root: np.ndarray
    factor: np.ndarray
    whitener: np.ndarray
    matched: np.ndarray
    white: np.ndarray
    move: np.ndarray
    variance: np.ndarray

    @classmethod
    def blank(cls, rank: int, tones: int) -> "Equations":
        """Room for a model."""
        return cls._make(
            [
                np.zeros(1, _SCALARS),
                np.full(tones, -1),
                np.empty(tones),
                np.empty((rank, tones), complex),
                *[np.empty(tones, kind) for kind in _PILOT_KINDS],
                np.zeros(tones),
                *np.zeros((4, rank, rank), complex),
                *np.zeros((3, rank), complex),
                np.zeros(rank),
            ]
        )


@lane_function
def gather(eq: Equations, basis: np.ndarray, tones: np.ndarray, weight: np.ndarray) -> int:
    """Take the tones with a ``weight`` as the pilots, and return their number."""
    pilots, same = 0, True
    for column in range(len(weight)):
        if weight[column] > 0:
            same &= eq.column[pilots] == column
            eq.column[pilots], eq.tone[pilots] = column, tones[column]
            pilots += 1
    if pilots and not (same and pilots == eq.now[0].pilots):
        eq.now[0].pilots, eq.gram_precision[0] = pilots, 0.0
        for i in range(len(basis)):
            for k in range(pilots):
                eq.basis[i, k] = basis[i, eq.column[k]]
    return pilots


@lane_function
def expect(eq: Equations, prior: Prior) -> None:
    """Set ``expected``."""
    pilots = eq.now[0].pilots
    for k in range(pilots):
        eq.expected[k] = 0
    for i in range(len(eq.basis)):
        accumulate(eq.expected, prior.mean[i], eq.basis[i], pilots)


@lane_function
def _update_gram(eq: Equations) -> None:
    """Precisions in proportion to the last ones only scale it."""
    pilots, rank = eq.now[0].pilots, len(eq.basis)
    changed = eq.gram_precision[0] == 0
    ratio = 1.0 if changed else eq.precision[0] / eq.gram_precision[0]
    for k in range(pilots):
        changed |= abs(eq.precision[k] - ratio * eq.gram_precision[k]) > 1e-13 * eq.precision[k]
        eq.gram_precision[k] = eq.precision[k]
    if not changed:
        for i in range(rank if ratio != 1 else 0):
            for j in range(rank):
                eq.gram[i, j] = scaled(eq.gram[i, j], ratio)
        return
    uncoupled = True
    for i in range(rank):
        for k in range(pilots):
            eq.weighted[k] = scaled(eq.basis[i, k], eq.precision[k])
        for j in range(i, -1, -1):
            entry = inner(eq.weighted, eq.basis[j], pilots)
            eq.gram[j, i], eq.gram[i, j] = entry.conjugate(), entry
            uncoupled &= i == j or squared(entry) <= 1e-10 * (eq.gram[i, i] * eq.gram[j, j]).real
    eq.now[0].uncoupled = uncoupled


@lane_function
def _factorise(eq: Equations, prior: Prior, inflation: float) -> float:
    """Set Z and the posterior variances, and return log det(L Lᴴ)."""
    now, rank, log_determinant = eq.now[0], len(eq.basis), 0.0
    now.diagonal, now.freedom = now.uncoupled and not prior.dense, now.pilots
    root, factor, whitener = eq.root, eq.factor, eq.whitener
    if now.diagonal:
        for i in range(rank):
            variance = prior.covariance[i, i].real + inflation * prior.power[i]
            growth = 1 + variance * eq.gram[i, i].real
            eq.variance[i], whitener[i, i] = variance / growth, math.sqrt(variance / growth)
            log_determinant += math.log(growth)
            now.freedom -= 1 - 1 / growth
        return log_determinant

    for i in range(rank):
        for j in range(rank):
            root[i, j] = prior.covariance[i, j] if i == j or (prior.dense and j < i) else 0
        root[i, i] += inflation * prior.power[i]
        if not prior.dense:
            root[i, i] = math.sqrt(root[i, i].real)
    if prior.dense:
        cholesky(root, rank)
    # Row i of the whitener holds first row i of Dᴴ Bᴴ W B, and then that of Dᴴ.
    for i in range(rank):
        for j in range(rank):
            whitener[i, j] = factor[i, j] = 0
        for k in range(i, rank if prior.dense else i + 1):
            accumulate(whitener[i], root[k, i].conjugate(), eq.gram[k], rank)
        for k in range(rank):
            if prior.dense:
                accumulate(factor[i], whitener[i, k], root[k], min(i, k) + 1)
            else:
                factor[i, k] = whitener[i, k] * root[k, k]
        factor[i, i] += 1
        for j in range(rank):
            whitener[i, j] = root[j, i].conjugate()
    log_determinant = cholesky(factor, rank)
    substitute(factor, whitener, rank, rank)
    for j in range(rank):
        eq.variance[j] = 0.0
    for i in range(rank):
        for j in range(rank):
            eq.variance[j] += squared(whitener[i, j])
            fitted = inner(eq.gram[j], whitener[i], rank)
            now.freedom -= (fitted * whitener[i, j].conjugate()).real
    return log_determinant


@lane_function
def whiten(eq: Equations, vector: np.ndarray, result: np.ndarray) -> None:
    """Set ``result`` ``[rank]`` to Z Bᴴ W ``vector``."""
    pilots, rank = eq.now[0].pilots, len(eq.basis)
    for k in range(pilots):
        eq.weighted[k] = scaled(vector[k], eq.precision[k])
    for i in range(rank):
        eq.matched[i] = inner(eq.weighted, eq.basis[i], pilots)
    for i in range(rank):
        if eq.now[0].diagonal:
            result[i] = eq.whitener[i, i] * eq.matched[i].conjugate()
        else:
            result[i] = inner(eq.matched, eq.whitener[i], rank)


@lane_function
def solve(eq: Equations, prior: Prior, inflation: float) -> float:
    """Fit the gains, with ``inflation`` times their power added to V.

    Returns:
        The pilots' log-likelihood, less Σ log ``precision``.
    """
    now, rank = eq.now[0], len(eq.basis)
    _update_gram(eq)
    log_determinant = _factorise(eq, prior, inflation)
    now.energy = 0.0
    for k in range(now.pilots):
        eq.residual[k] = eq.value[k] - eq.expected[k]
        now.energy += eq.precision[k] * squared(eq.residual[k])
    whiten(eq, eq.residual, eq.white)
    for j in range(rank):
        move = 0j
        for i in range(j if now.diagonal else 0, j + 1 if now.diagonal else rank):
            move += eq.whitener[i, j].conjugate() * eq.white[i]
        eq.move[j] = move
        accumulate(eq.residual, -move, eq.basis[j], now.pilots)
    now.misfit = max(now.energy - inner(eq.white, eq.white, rank).real, 0.0)
    return -now.misfit - log_determinant


@lane_function
def leverages(eq: Equations, result: np.ndarray) -> None:
    """Set ``result`` to the share of each pilot's noise that the fit follows."""
    pilots, rank, diagonal = eq.now[0].pilots, len(eq.basis), eq.now[0].diagonal
    for k in range(pilots):
        result[k] = 0.0
    for i in range(rank):
        for k in range(pilots):
            eq.weighted[k] = 0
        for j in range(i if diagonal else 0, i + 1 if diagonal else rank):
            accumulate(eq.weighted, eq.whitener[i, j].conjugate(), eq.basis[j], pilots)
        for k in range(pilots):
            result[k] += squared(eq.weighted[k]) * eq.precision[k]


@lane_function
def observe_gains(
    eq: Equations, prior: Prior, inflation: float, observation: np.ndarray, variance: np.ndarray
) -> None:
    """Set each gain's lone observation that would do what the solved pilots do.

    This is expectation propagation, for a prior that is not dense.
    """
    for i in range(len(eq.basis)):
        before = prior.covariance[i, i].real + inflation * prior.power[i]
        removed = 1 - eq.variance[i] / before
        if removed > UNSEEN:
            observation[i] = prior.mean[i] + scaled(eq.move[i], 1 / removed)
            variance[i] = eq.variance[i] / removed


@vectorised
def to_cells(
    basis: np.ndarray, gains: Prior, channel: np.ndarray, variance: np.ndarray, row: np.ndarray
) -> None:
    """Set the channel and its variance on all tones from ``gains``; ``row`` is scratch."""
    rank, tones = basis.shape
    for k in range(tones):
        channel[k], variance[k] = 0, 0.0
    for i in range(rank):
        accumulate(channel, gains.mean[i], basis[i], tones)
        # Far ahead, modes that are all but ruled out run off and swell the mixture's spread. Yet
        # even a forecast that is unrelated to the gain errs by no more than this.
        own = min(gains.covariance[i, i].real, gains.power[i] + squared(gains.mean[i]))
        for k in range(np.uintp(tones)):
            variance[k] += own * squared(basis[i, k])
        if gains.dense:
            for k in range(tones):
                row[k] = 0
            for j in range(i):
                accumulate(row, 2 * gains.covariance[i, j].conjugate(), basis[j], tones)
            for k in range(np.uintp(tones)):
                variance[k] += (basis[i, k] * row[k].conjugate()).real
