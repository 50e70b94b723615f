"""The process noise with which a first-order model best follows a smoothly moving tap."""

import torch
from torch import Tensor


def balanced_process_noise(drift: Tensor, noise_variance: Tensor | float) -> Tensor:
    """Q for a tap whose change in one step has the mean square ``drift``.

    Yule-Walker gives Q = drift, as if the changes were independent. Smooth fading repeats them, so
    a filter of gain g lags by drift / g², while g / 2 of the noise gets through. The least sum is
    at g³ = 4 drift / noise, and a small gain needs Q = g² noise.
    """
    tiny = torch.finfo(drift.dtype).tiny
    steep = (4 * drift).clamp_min(tiny) ** (2 / 3) * (noise_variance + tiny) ** (1 / 3)
    return torch.maximum(steep * (drift > 0), drift)
