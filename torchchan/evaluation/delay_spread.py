"""The statistics by which IEEE 802.15.3a characterises an impulse response, as a signal."""

import torch
from torch import Tensor

from torchchan.channels.uwb import Rooms
from torchchan.evaluation.signals import Trial


def delay_statistics(trial: Trial) -> Tensor:
    """Four figures of each run's drawn response, ``[runs, 1, 4]``.

    They are the mean excess delay and the RMS delay spread in ns, the number of taps that hold
    85% of the energy, and the number within 10 dB of the strongest.
    """
    rooms = trial.frame.paths
    if not isinstance(rooms, Rooms):
        raise ValueError("delay statistics need channel=uwb")
    power, delay = rooms.response.square(), rooms.excess_delay
    mean = (power * delay).sum(-1)
    spread = (power * (delay - mean[..., None]).square()).sum(-1).sqrt()
    ranked = power.sort(descending=True).values
    most = (ranked.cumsum(-1) < 0.85).sum(-1) + 1
    strong = (ranked > 0.1 * ranked[..., :1]).sum(-1)
    return torch.stack([mean, spread, most, strong], -1).flatten(1, -2).mean(1, keepdim=True)
