"""A given power delay profile, as independent eigenmodes across the grid."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchchan.channels.fading import per_path
from torchchan.checks import number
from torchchan.ofdm.modem import steering


def given_noise(noise_variance: float, power: float) -> float:
    """Check a noise variance, and raise it to where a covariance's rounding cannot outweigh it."""
    return max(number("noise_variance", noise_variance, 0), 1e-10 * power)


class KnownProfile:
    """Uncorrelated paths with ``delays`` in samples and linear ``powers``, equal if None."""

    def __init__(self, delays: Sequence[float], powers: Sequence[float] | None = None) -> None:
        self.delays, self.powers = per_path(delays, powers)
        self.power = self.powers.sum().item()

    def eigenmodes(self, subcarriers: int, floor: float) -> Tensor:
        """Orthogonal columns B, complex128 ``[subcarriers, rank]``, so that h = B z with z white.

        An eigenmode whose energy over the whole grid is below ``floor`` is left out, but one stays.
        """
        paths = steering(self.delays, subcarriers) * self.powers.sqrt()[:, None]
        shapes, gains, _ = torch.linalg.svd(paths.mT, full_matrices=False)
        return (shapes * gains)[:, : max(1, int((gains.square() > floor).sum()))]
