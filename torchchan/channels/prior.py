"""A channel's second-order statistics, in the form in which a genie takes them."""

from typing import NamedTuple

from torch import Tensor


class PathPrior(NamedTuple):
    """Path p has the gain √powers[p] · waves[p] · z[p], where all z are white with unit variance.

    Attributes:
        delays: In samples, ``[paths]``, or ``[times, paths]`` if they move.
        powers: ``[paths]``.
        waves: complex128 ``[paths, times, waves]``, or ``[1, times, waves]`` if all paths agree.
    """

    delays: Tensor
    powers: Tensor
    waves: Tensor
