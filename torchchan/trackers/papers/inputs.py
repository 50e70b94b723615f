"""The cells of a call to a decision-directed tracker, and what may be wrong with them."""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from torchchan.checks import tensor
from torchchan.devices import require_double
from torchchan.filters.steps import abs_squared
from torchchan.trackers.interface import pilot_cells

_PASS_DATA = "pass data=, a boolean mask that is True for the cells that carry data"
# Both edges and DC, of which the FFT's own order joins the edges and moves DC to the start.
_MOST_GUARDS = 3
_FEWEST_CELLS = 16


class DirectedCells(NamedTuple):
    """A checked call. Each field has the shape of ``received``.

    Attributes:
        received: complex128, and 0 where it is missing.
        known: complex128, and 0 where unknown or missing.
        data: Where a symbol has to be decided.
        present: Where ``received`` is finite.
    """

    received: Tensor
    known: Tensor
    data: Tensor
    present: Tensor


def directed_cells(
    received: Tensor, known: Tensor, data: Tensor | None, tracker: str
) -> DirectedCells:
    """Check a call. Without ``data``, every finite cell that is not known carries data."""
    if pilot_cells(received, known)[0].shape != received.shape:
        raise ValueError(
            f"{tracker} decides the symbols of one stream, but known of shape "
            f"{tuple(known.shape)} holds several for received of shape {tuple(received.shape)}"
        )
    require_double(tracker, received.device)
    present = received.isfinite()
    received, known = (
        torch.where(present & part.isfinite(), part, 0).to(torch.complex128)
        for part in (received, known)
    )
    unknown = present & (known == 0)
    if data is not None:
        if tensor("data", data).dtype != torch.bool:
            raise TypeError(f"data must be a boolean tensor, got {data.dtype}")
        try:
            unknown = unknown & data.to(unknown.device).expand(unknown.shape)
        except RuntimeError:
            raise ValueError(
                f"data has shape {tuple(data.shape)}, which does not broadcast to "
                f"{tuple(unknown.shape)}"
            ) from None
    return DirectedCells(received, known, unknown, present)


def start_error(tracker: str, undecidable: Tensor, needs: str) -> ValueError:
    """The error for a start that holds cells which can be neither looked up nor decided.

    Args:
        tracker: Its name.
        undecidable: Those cells of the first symbols, ``[..., symbols, subcarriers]``.
        needs: What the tracker asks for, unless the cells lie where guards do.
    """
    size = undecidable.shape[-1]
    columns = undecidable.reshape(-1, size).any(0)
    runs = _runs(columns)
    if columns.all() or len(runs) > _MOST_GUARDS or not _lie_as_guards(runs, size):
        return ValueError(f"{tracker} {needs}")
    message = (
        f"{tracker} takes subcarriers {_listed(runs)} of its first symbol for data, since known is "
        f"0 there. If they are guards or DC, {_PASS_DATA}"
    )
    if any(first < size // 2 < last for first, last in runs) and not columns[-1]:
        message += ". Guards in the middle suggest FFT order, which torch.fft.fftshift undoes"
    return ValueError(message)


@torch.no_grad()
def warn_of_empty_cells(tracker: str, cells: DirectedCells, channel: Tensor) -> None:
    """Warn of subcarriers that were decided as data, but received far less than ``channel`` has.

    Decisions on them pull the estimate towards zero, and its variance does not show that.
    """
    if not channel.numel():
        return
    expected = abs_squared(channel)
    # In a fade the estimate's own error would outweigh what arrives.
    telling = cells.data & (cells.received != 0) & (expected > expected.mean(-1, keepdim=True) / 10)
    ratio = torch.where(telling, abs_squared(cells.received) / expected, 0)
    ratio, count = (x.reshape(-1, x.shape[-1]).sum(0) for x in (ratio.clamp_max(1), telling))
    if (empty := (count >= _FEWEST_CELLS) & (ratio < count / 5)).any():
        warnings.warn(
            f"{tracker} decided subcarriers {_listed(_runs(empty))} as data, but they look empty, "
            f"which spoils the estimate; {_PASS_DATA}",
            stacklevel=6,
        )


def _runs(mask: Tensor) -> list[tuple[int, int]]:
    """The first and the last index of each stretch on which ``mask`` ``[subcarriers]`` holds."""
    edges = torch.nn.functional.pad(mask.int(), (1, 1)).diff().nonzero().view(-1, 2)
    return [(first, end - 1) for first, end in edges.tolist()]


def _lie_as_guards(runs: list[tuple[int, int]], size: int) -> bool:
    """Whether each run holds an edge or the middle, and all leave more than a few pilots."""
    landmarks = (0, size // 2, size - 1)
    placed = all(any(first <= mark <= last for mark in landmarks) for first, last in runs)
    return placed and size - sum(last - first + 1 for first, last in runs) > _MOST_GUARDS


def _listed(runs: list[tuple[int, int]], most: int = 4) -> str:
    words = [str(first) if first == last else f"{first} to {last}" for first, last in runs]
    return ", ".join(words[:most]) + " and others" * (len(words) > most)
