"""Ways of calling a tracker other than once on a whole run, as estimators for experiments."""

import torch
from torch import Tensor, nn

from torchchan.checks import whole
from torchchan.evaluation.estimators import takes_data
from torchchan.ofdm.despreading import despread
from torchchan.trackers import Estimate, IMMTracker
from torchchan.trackers.interface import State


def _call(
    tracker: nn.Module,
    span: slice,
    received: Tensor,
    known: Tensor,
    data: Tensor | None,
    state: State | None = None,
) -> Estimate:
    """Track the symbols in ``span``, with ``data`` if the tracker takes it."""
    cells = (..., span, slice(None))
    mask = {"data": data[cells]} if data is not None and takes_data(tracker) else {}
    return tracker(received[cells], known[cells], state, **mask)


class SlotBySlot(nn.Module):
    """Calls ``tracker`` on each ``slot`` of symbols in turn, as a slot-based receiver does."""

    def __init__(self, tracker: nn.Module, slot: int) -> None:
        super().__init__()
        self.tracker, self.slot = tracker, whole("slot", slot, 1)

    def forward(self, received: Tensor, known: Tensor, *, data: Tensor | None = None) -> Estimate:
        """Track ``[..., symbols, subcarriers]``."""
        channels, variances, state = [], [], None
        for start in range(0, max(received.shape[-2], 1), self.slot):
            out = _call(self.tracker, slice(start, start + self.slot), received, known, data, state)
            channels.append(out.channel)
            variances.append(out.variance)
            state = out.state
        return Estimate(torch.cat(channels, -2), torch.cat(variances, -2), out.state)


class Despreading(nn.Module):
    """Despreads a cover code for a ``tracker`` that would else fit the streams jointly."""

    def __init__(self, tracker: nn.Module) -> None:
        super().__init__()
        self.tracker = tracker

    def forward(self, received: Tensor, known: Tensor) -> Estimate:
        """Track ``[..., 1, symbols, subcarriers]``."""
        return self.tracker(*despread(received, known))


class Forecast(nn.Module):
    """Hides a run's last ``steps`` symbols from ``tracker``, and forecasts or ``hold``s instead."""

    def __init__(self, tracker: IMMTracker, steps: int, hold: bool = False) -> None:
        super().__init__()
        self.tracker, self.steps, self.hold = tracker, whole("steps", steps, 1), hold

    def forward(self, received: Tensor, known: Tensor, *, data: Tensor | None = None) -> Estimate:
        """Track ``[..., symbols, subcarriers]``."""
        if self.steps >= received.shape[-2]:
            raise ValueError(f"steps is {self.steps}, which leaves no symbols to track")
        past = _call(self.tracker, slice(-self.steps), received, known, data)
        ahead = self.tracker.predict(past.state, self.steps)
        channel = past.channel[..., -1:, :].expand_as(ahead.channel) if self.hold else ahead.channel
        variance = torch.cat([past.variance, ahead.variance], -2)
        return Estimate(torch.cat([past.channel, channel], -2), variance, ahead.state)
