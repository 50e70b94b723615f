"""The fading models among which ``IMMTracker`` chooses.

There are three ladders over Doppler. Six sharp poles suit Jakes fading. Measured channels mostly
have soft-edged spectra, which two poles suit, or a static part with jitter and steps, which one
pole suits. A rough model's Doppler is that of the Jakes fading that decorrelates as soon.
"""

import math
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchchan.devices import on_cpu
from torchchan.models.fading import FadingModel, all_pole_model, jakes_poles

ORDER = 6
LEVELS_DB = torch.arange(-30, 100, 2.5, dtype=torch.float64, device="cpu")

_JAKES = [3e-4, 6e-4, 1e-3, 1.5e-3, *(2e-3 * 2 ** (k / 3) for k in range(19)), 0.17, 0.23, 0.32]
_TWO_POLE = [5e-4 * 2**k for k in range(9)]
_ONE_POLE = [4e-6 * 4**k for k in range(9)]
_LADDERS = (_JAKES, _TWO_POLE, _ONE_POLE)

LADDER_SIZES = tuple(map(len, _LADDERS))
JAKES_MODES = len(_JAKES)
# The chance, at each pilot symbol, that the Doppler changes to any other.
SWITCH_RATE = 1e-4


class Bank(NamedTuple):
    """The models at unit power, for each SNR in ``LEVELS_DB``.

    Attributes:
        models: ``[levels, modes, 6, 6]``, on plain differences.
        doppler: ``[modes]``.
        neighbours: Whether two modes are the same or adjacent on a ladder, ``[modes, modes]``.
    """

    models: FadingModel
    doppler: Tensor
    neighbours: Tensor


@cache
@on_cpu()
@torch.inference_mode(False)
def bank() -> Bank:
    """Design the bank, once."""
    jakes, two, one = (torch.tensor(ladder, dtype=torch.float64) for ladder in _LADDERS)
    snr = 10 ** (LEVELS_DB[:, None] / 10)
    sharp = jakes_poles(*torch.broadcast_tensors(jakes, snr))
    # A pole with this logarithm is at the origin, where it has no effect.
    rough = torch.full((len(two) + len(one), ORDER), -40, dtype=torch.complex128)
    rough[: len(two), :2] = 2 * math.pi * two[:, None] * torch.tensor([-0.7 + 0.7j, -0.7 - 0.7j])
    rough[len(two) :, 0] = -2 * math.pi * one / 2.2
    scale = torch.cat([2 * math.pi * jakes, torch.ones(len(rough))])
    scaled = all_pole_model(torch.cat([sharp, rough.expand(len(snr), -1, -1)], 1), scale)
    size = scale[:, None, None] ** torch.arange(ORDER)[:, None]
    models = FadingModel(
        scaled.transition * size / size.mT,
        scaled.process_noise * size * size.mT,
        scaled.covariance * size * size.mT,
    )
    ladders = (torch.ones(len(ladder), len(ladder)).triu(-1).tril(1) for ladder in _LADDERS)
    return Bank(models, torch.cat([jakes, two, one]), torch.block_diag(*ladders) > 0)


@lru_cache(64)
def mode_prior(pilot_gap: float, doppler: float | None) -> np.ndarray:
    """How likely each mode is before any evidence, ``[modes]``.

    Args:
        pilot_gap: Symbols from one pilot symbol to the next. Modes too fast for it look like slow
            ones at the pilots, yet fade to nothing in between, so they are all but ruled out.
        doppler: If known, so are all but the Jakes mode nearest to it.
    """
    dopplers = bank().doppler
    index = torch.arange(len(dopplers))
    if doppler is None:
        limit = torch.where(index < len(_JAKES), 0.5, 0.28) / pilot_gap
        # Pilots are laid out for the channel, so it seldom turns far between two of them.
        likely = (dopplers <= limit) / (1 + (dopplers * pilot_gap / 0.05) ** 4)
    else:
        likely = index == (dopplers[: len(_JAKES)] / max(doppler, 1e-9)).log().abs().argmin()
    prior = likely.double() + 1e-12
    return (prior / prior.sum()).numpy()


@cache
@torch.inference_mode(False)
def mixing_speeds() -> Tensor:
    """How a Jakes mode takes over another's state, ``[to, from, 7]``.

    The first six scale the value and its differences, so that the channel goes on along its course
    at the new speed. The last is the share of their stationary covariance that the others gain.
    """
    speed = (bank().doppler[:, None] / bank().doppler)[..., None]
    return torch.cat([speed ** torch.arange(ORDER), torch.full_like(speed, 0.05)], -1)
