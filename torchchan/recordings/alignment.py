"""Tells from channel estimates whether each symbol has its own gain, phase and timing."""

import torch
from torch import Tensor

from torchchan.ofdm.offsets import estimate_offsets

SYMBOLS = 256
ITEMS = 4
LEAST_STEPS = 32
LEAST_TONES = 16
LEAST_MATCH = 0.6
MOST_COHERENCE = 0.3


def has_own_offsets(estimates: Tensor, tones: tuple[int, ...] | None = None) -> bool:
    """Whether the channel keeps its shape from symbol to symbol while its phase is random.

    Fading and a CFO turn the phase by steps that resemble each other, so neither counts.

    Args:
        estimates: ``[..., symbols, subcarriers]``; NaN and 0 are missing.
        tones: The subcarriers' indices, unless they are consecutive.
    """
    while estimates.ndim > 3:
        estimates = estimates[0]
    cells = (estimates[:ITEMS] if estimates.ndim == 3 else estimates[None])[:, :SYMBOLS]
    cells = torch.where(cells.isfinite(), cells, 0).to(torch.cdouble)
    now, before = cells[:, 1:], cells[:, :-1]
    both = (now != 0) & (before != 0)
    steps = both.sum(-1) >= LEAST_TONES
    if steps.sum(-1).max() < LEAST_STEPS:
        return False
    places = torch.tensor(tones or range(cells.shape[-1]))
    gain = estimate_offsets(now, before, both, places).gain[..., 0]
    match = (gain.abs() * (both * before).norm(dim=-1) / (both * now).norm(dim=-1)).square()
    turns = gain.sgn() * steps
    coherence = max(
        (each.sum(-1).abs().sum() / steps.sum()).item()
        for each in (turns, turns[:, 1:] * turns[:, :-1].conj())
    )
    return bool(match[steps].median() > LEAST_MATCH) and coherence < MOST_COHERENCE
