"""The pilots from which statistics are estimated."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchchan.trackers.hybrid.algebra import pick, power
from torchchan.trackers.hybrid.coverage import Coverage
from torchchan.trackers.hybrid.dropouts import lost_symbols
from torchchan.trackers.hybrid.spectra import DelayBasis, DopplerGrid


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

    def only(self, places: list[int]) -> "PilotWindow":
        """The symbols at ``places``."""
        return PilotWindow(
            self.value[:, :, places], self.weight[:, :, places], self.times[:, places]
        )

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


class ScaledWindow:
    """A window as the stages read it: without its dropouts, centred in delay, and at unit power.

    Args:
        window: As it was received.
        delays: For its width.
        reach: No estimate will be asked for further than this from any of its symbols.

    Attributes:
        value: Shaped as the window's.
        weight: Likewise, with a mean of 1 on the pilots.
        amplitude: The pilots' RMS before, ``[items]``; 1 if there are none.
        unit_weight: Their mean weight before, ``[items]``.
        pilots: Their number, but at least 1, ``[items]``.
        has_pilots: Boolean ``[items]``.
        lost: The symbols that were left out, boolean ``[items, S]``.
        in_doubt: Whether a dropout could not be told from a burst, boolean ``[items]``.
    """

    def __init__(self, window: PilotWindow, delays: DelayBasis, reach: int) -> None:
        self.lost, self.in_doubt = lost_symbols(window.value, window.weight)
        weight = window.weight * ~self.lost[:, None, :, None]
        self.delays, self.dopplers = delays, DopplerGrid(window.times, reach, weight)
        present = weight.detach().sign()
        self.cover = Coverage(present, window.times, delays.delays, self.dopplers.dopplers)
        self.has_pilots, self.pilots = self.cover.pilots > 0, self.cover.pilots.clamp_min(1)
        self.unit_weight = torch.where(self.has_pilots, weight.sum((1, 2, 3)) / self.pilots, 1)
        self.weight = weight / self.unit_weight[:, None, None, None]
        scale = (self.weight * power(window.value)).sum((1, 2, 3)) / self.pilots
        self.amplitude = torch.where(scale > 0, scale, 1).sqrt()
        self.value = window.value * (delays.centring / self.amplitude[:, None, None, None])
