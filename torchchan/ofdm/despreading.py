"""The textbook way to tell apart streams whose pilots share cells under a cover code."""

import torch
from torch import Tensor


def share_cells(received: Tensor, known: Tensor) -> bool:
    """Whether pilots ``[streams, symbols, subcarriers]`` add up in the cells of ``received``."""
    summed = known.ndim == 3 and (received.ndim < 3 or received.shape[-3] == 1)
    return summed and bool(((known != 0).sum(0) > 1).any())


def despread(received: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
    """Correlate each code word with each stream's pilots, as if the channel were flat over it.

    A word becomes one pilot with all of its energy, on the subcarrier nearest its middle. An
    incomplete word at the upper edge is dropped. Pilots that share no cells stay as they are.

    Args:
        received: ``[..., 1, symbols, subcarriers]``.
        known: ``[streams, symbols, subcarriers]``, with a cover code along the subcarriers.

    Returns:
        What each stream received, ``[..., streams, symbols, subcarriers]``, and its pilots.
    """
    if not share_cells(received, known):
        return received, known
    pilot = known != 0
    length, word = int(pilot.sum(0).max()), (pilot.cumsum(-1) - 1).clamp_min(0)

    def sums(values: Tensor, places: Tensor) -> Tensor:
        return torch.zeros_like(values).scatter_add(-1, places.expand(values.shape), values)

    word = word // length
    whole = pilot & (sums(pilot.long(), word).gather(-1, word) == length)
    middle = sums(whole * torch.arange(known.shape[-1]), word).gather(-1, word) // length
    amplitude = sums(whole * known.abs().square(), middle).sqrt()
    matched = sums(torch.where(whole, received * known.conj(), 0), middle)
    cells = torch.where(amplitude > 0, matched / amplitude.where(amplitude > 0, 1), received)
    return cells, amplitude.to(known.dtype)
