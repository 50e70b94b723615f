"""Small pieces of linear algebra and inference that the slot estimator's stages share."""

import math

import torch
from torch import Tensor


def energy(values: Tensor) -> Tensor:
    """The squared magnitude of complex ``values``."""
    return values.real.square() + values.imag.square()


def turn(cycles: Tensor) -> Tensor:
    """exp(2πj ``cycles``)."""
    angle = 2 * math.pi * cycles
    return torch.complex(angle.cos(), angle.sin())


def eigenmodes(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Rising powers ``[..., n]``, none below 0, and their vectors as columns ``[..., n, n]``."""
    if covariance.is_complex():
        skew = energy(covariance - covariance.flip(-1, -2).conj()).sum((-1, -2))
        if (skew <= 1e-26 * energy(covariance).sum((-1, -2))).all():
            # On cells that are symmetric about their middle, the unitary (I + jJ)/√2, with J the
            # flip, makes the covariance real, and that takes a third of the time.
            power, vectors = torch.linalg.eigh(covariance.real - covariance.imag.flip(-1))
            return power.clamp_min(0), torch.complex(vectors, vectors.flip(-2)) / math.sqrt(2)
    power, vectors = torch.linalg.eigh(covariance)
    return power.clamp_min(0), vectors


def excess_evidence(ratio: Tensor, count: float | Tensor) -> Tensor:
    """The log-likelihood gained where ``count`` cells have ``ratio`` times the expected energy."""
    return count * (ratio - 1 - ratio.log()) * (ratio > 1)


def batch_prior(evidence: Tensor, prior: Tensor) -> Tensor:
    """How often each of some hypotheses holds among links, by empirical Bayes.

    Expectation maximisation starts from the guess that one hypothesis holds for all, and leaves it
    as far as the links disagree. ``prior`` counts as one more link, so no hypothesis is ruled out.

    Args:
        evidence: Each link's log-likelihoods, ``[links, hypotheses]``.
        prior: Probabilities ``[hypotheses]``.

    Returns:
        Log-probabilities ``[hypotheses]``.
    """
    likelihood = evidence.softmax(-1).clamp_min(1e-100)
    # No single link may veto what all others agree on.
    common = (likelihood + 1e-3 * (likelihood @ prior)[:, None]).log().sum(0)
    shares = 0.9 * (common + prior.log()).softmax(-1) + 0.1 * prior
    for _ in range(8):
        counts = shares * (likelihood / (likelihood @ shares)[:, None]).sum(0)
        shares = (counts + prior) / (len(evidence) + 1)
    return shares.log()


def recent(rows: Tensor, earlier: Tensor | None, most: int) -> Tensor:
    """``rows``, and then as many of the ``earlier`` ones as make ``most`` in all."""
    return rows if earlier is None else torch.cat([rows, earlier[: max(most - len(rows), 0)]])
