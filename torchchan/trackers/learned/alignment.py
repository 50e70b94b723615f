"""The gain, phase and timing of each symbol, as ``IMMTracker(align=True)`` has put them back."""

import torch
from torch import Tensor

from torchchan.ofdm.offsets import estimate_offsets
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
    for target, estimate, weights in zip(*grids, strict=True):
        factor = _find_offsets(target, weights, aligned, tones, factor)
        aligned = estimate / factor
        found.append(factor[:, 0])
    memory["offset"], memory["aligned"] = factor, aligned
    return torch.cat(found, 1).to(channel)


def _find_offsets(
    value: Tensor, weight: Tensor, expected: Tensor, tones: Tensor, last: Tensor
) -> Tensor:
    """The factor ``[items, 1, 1, tones]`` that best takes the expected channel to a symbol.

    The gain is measured against a channel of unit power. Against the prediction itself, nothing
    would hold the tracked channel's size, and it would drift to 0 or overflow.

    Args:
        value: Least-squares estimates, ``[items, 1, antennas, tones]``.
        weight: Their weights.
        expected: The tracker's prediction; 0 if it has none.
        tones: Integer subcarrier indices, ``[items, tones]``.
        last: The factor of the symbol before, which stands for a symbol that has no pilots.
    """
    value = value.to(expected.dtype)
    total = weight.sum((1, 2, 3)).clamp_min(1e-30)
    root = (weight / total[:, None, None, None]).detach().sqrt()
    own_size, size = ((root * part).flatten(1).norm(dim=1) for part in (value, expected))
    offsets = estimate_offsets(value, expected, weight, tones[:, None, None], shared=(1, 2))
    gain, ramp = offsets.gain.flatten() * size, offsets.ramp[:, 0, 0]
    # A symbol that looks nothing like the prediction keeps its own phase and timing.
    matched = gain.abs() > 0.2 * own_size
    factor = torch.where(matched[:, None], gain[:, None] * ramp, own_size[:, None] + 0j)
    return torch.where(own_size[:, None] > 0, factor, last[:, 0, 0])[:, None, None]
