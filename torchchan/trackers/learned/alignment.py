"""The gain, phase and timing of each symbol, as ``IMMTracker(align=True)`` has put them back."""

import torch
from torch import Tensor

from torchchan.trackers.imm.offsets import find_offsets
from torchchan.trackers.learned.memory import Memory


@torch.no_grad()
def offsets(channel: Tensor, prediction: Tensor, weight: Tensor, memory: Memory) -> Tensor:
    """Factors without which a tracked channel moves smoothly; all ``[items, symbols, tones]``.

    A prediction differs from the estimate before it by little else than the change of offsets.
    """
    now = torch.where((prediction != 0).any(-1, keepdim=True), prediction, channel)
    tones = torch.arange(now.shape[-1], device=now.device).expand(len(now), -1)
    grids = (
        grid[:, :, None, None].unbind(1)
        for grid in (now.to(torch.cdouble), channel, weight.double())
    )
    ones: Tensor = torch.ones_like(now[:, :1, None], dtype=torch.cdouble)
    factor, aligned, found = memory.get("offset", ones), memory.get("aligned", 0 * ones), []
    for target, estimate, heard in zip(*grids, strict=True):
        factor = find_offsets(target, heard, aligned, tones, factor)
        aligned = estimate / factor
        found.append(factor[:, 0])
    memory["offset"], memory["aligned"] = factor, aligned
    return torch.cat(found, 1).to(channel)
