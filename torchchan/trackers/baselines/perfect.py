"""Perfect channel knowledge, as the reference for bit error rates."""

import torch
from torch import Tensor, nn

from torchchan.trackers.interface import Estimate, State, check_state, pack_state, pilot_cells


class PerfectTracker(nn.Module):
    """An oracle that hands back the true ``channel``, and the true ``ici`` if it is given."""

    def forward(
        self,
        received: Tensor,
        known: Tensor,
        state: State | None = None,
        *,
        channel: Tensor,
        ici: Tensor | None = None,
    ) -> Estimate:
        """Return ``channel`` ``[..., symbols, subcarriers]`` with a variance of 0."""
        shape = pilot_cells(received, known)[0].shape
        if channel.shape != shape:
            raise ValueError(f"channel must have shape {tuple(shape)}, got {tuple(channel.shape)}")
        if state is not None:
            check_state(state, "PerfectTracker", shape)
        variance = torch.zeros_like(channel.real)
        return Estimate(channel, variance, pack_state("PerfectTracker", shape), ici=ici)
