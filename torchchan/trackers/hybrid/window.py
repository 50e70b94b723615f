"""The pilots from which statistics are estimated."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchchan.trackers.hybrid.algebra import pick


class PilotWindow(NamedTuple):
    """``S`` symbols of least-squares estimates, in the order of time.

    Attributes:
        value: ``[items, antennas, S, tones]``.
        weight: |pilot|², 0 where there is none; same shape.
        times: The symbols' numbers, ``[items, S]``.
    """

    value: Tensor
    weight: Tensor
    times: Tensor

    def symbols(self, begin: int, end: int) -> "PilotWindow":
        """The symbols from place ``begin`` up to ``end``."""
        span = slice(begin, end)
        return PilotWindow(self.value[:, :, span], self.weight[:, :, span], self.times[:, span])

    def recent(self, count: int) -> Tensor:
        """Each tone's mean weight in the last ``count`` symbols with pilots, ``[items, tones]``."""
        weight = self.weight.mean(1)
        used = weight.sum(-1) > 0
        chosen = used & (used.flip(-1).cumsum(-1).flip(-1) <= count)
        return (weight * chosen.unsqueeze(-1)).sum(1) / chosen.sum(-1, keepdim=True).clamp_min(1)

    def extended(self, later: "PilotWindow", most: int) -> "PilotWindow":
        """With ``later`` at its end, cut to ``most`` symbols. Those without pilots go first."""
        value, weight = (torch.cat([self[i], later[i]], 2) for i in range(2))
        times = torch.cat([self.times, later.times], 1)
        count = times.shape[1]
        if count <= most:
            return PilotWindow(value, weight, times)
        pilots = (weight > 0).sum((1, 3))
        # A preamble shows delays that the sparse pilots after it cannot tell apart.
        rich = pilots * (pilots > 0).sum(-1, keepdim=True) > 2 * pilots.sum(-1, keepdim=True)
        worth = torch.arange(count, device=times.device) + count * (pilots > 0) + count * rich
        kept = worth.topk(most).indices.sort().values
        rows = kept[:, None, :, None]
        return PilotWindow(pick(value, rows, 2), pick(weight, rows, 2), pick(times, kept))
