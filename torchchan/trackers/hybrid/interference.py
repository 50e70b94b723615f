"""Each cell's noise level, from the residuals around it."""

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

_NEARBY_TONES = 6.0
# With a lower threshold, all tones of a long window would pass for interfered. The estimate would
# hardly change, so training would not mind, but the noise variance would come out too low.
_FIRST_STEADY, _LEAST_STEADY = 3, 1.3


class CellNoise(nn.Module):
    """Finds interference where a pool of residuals has more energy than chance allows.

    The pools are a cell, its neighbourhood in its symbol, its symbol, its tone at all times, and
    the neighbourhood of that tone. Their thresholds and gains are learned.
    """

    def __init__(self) -> None:
        super().__init__()
        self.log_thresholds = nn.Parameter(torch.tensor([0.3, 0.7, 1.0]).repeat(5, 1))
        self.log_gains = nn.Parameter(torch.zeros(5))

    def _excess(self, pool: int, energy: Tensor, count: Tensor) -> Tensor:
        flat, root, inverse = self.log_thresholds[pool].exp().to(energy)
        if pool >= _FIRST_STEADY:
            flat = flat.clamp_min(_LEAST_STEADY)
        spread = (count + 0.1).rsqrt()
        over = ((energy - inverse) * spread - root) * spread - flat
        return self.log_gains[pool].exp().to(energy) * softplus(over, 4)

    def passing(self, energy: Tensor, count: Tensor) -> Tensor:
        """The noise of each cell over the nominal level, less 1, from its own symbol alone.

        Args:
            energy: Squared residuals over their nominal variance, summed over the antennas,
                ``[..., tones]``.
            count: How many pilots each sum holds.
        """
        nearby = _nearby(energy)
        whole = self._excess(2, energy.sum(-1, keepdim=True), count.sum(-1, keepdim=True))
        local = self._excess(1, energy @ nearby, count @ nearby)
        return torch.maximum(self._excess(0, energy, count), torch.maximum(local, whole))

    def forward(self, energy: Tensor, count: Tensor) -> tuple[Tensor, Tensor]:
        """The noise of each cell and of each tone over the nominal level, from a whole window.

        The arguments are those of ``passing``, ``[items, S, tones]``.
        """
        passing, nearby = self.passing(energy, count), _nearby(energy)
        # A burst must not count against its tones at all times.
        lasting, total = (energy / (1 + passing.amin(-1, keepdim=True))).sum(1), count.sum(1)
        local = self._excess(4, lasting @ nearby, total @ nearby)
        steady = torch.maximum(self._excess(3, lasting, total), local)
        return 1 + torch.maximum(passing, steady[:, None]), 1 + steady


def _nearby(like: Tensor) -> Tensor:
    tone = torch.arange(like.shape[-1], device=like.device).to(like)
    return (1 - ((tone[:, None] - tone) / (2 * _NEARBY_TONES)).square()).clamp_min(0).square()
