"""A tracker in the place of Sionna's OFDM channel estimators."""

from typing import Any

import torch
from torch import Tensor, nn

from torchchan.trackers import IMMTracker
from torchchan.trackers.interface import State, detach_state

__all__ = ["SionnaEstimator"]


class SionnaEstimator(nn.Module):
    """Estimates each slot's channel from that slot and the ones before it.

    It remembers from call to call, so call it with consecutive slots of the same channels, and
    ``reset`` it before new ones.

    Args:
        resource_grid: A ``sionna.phy.ofdm.ResourceGrid``. Streams may share pilot cells under
            orthogonal cover codes, as the ports of a 5G code-division group do.
        tracker: Any tracker with the usual call. It gets ``[batch, rx, tx, streams, rx_ant,
            symbols, subcarriers]``. By default ``IMMTracker(smooth=True, antenna_axes=1)``.

    Example:
        >>> estimator = SionnaEstimator(resource_grid)
        >>> h_hat, err_var = estimator(y, no)
    """

    def __init__(self, resource_grid: Any, tracker: nn.Module | None = None) -> None:
        super().__init__()
        if not hasattr(resource_grid, "pilot_pattern"):
            raise TypeError(
                f"resource_grid must be Sionna's ResourceGrid, got {type(resource_grid).__name__}"
            )
        self.tracker = IMMTracker(smooth=True, antenna_axes=1) if tracker is None else tracker
        self.resource_grid_shape = (resource_grid.num_ofdm_symbols, resource_grid.fft_size)
        self._effective = torch.as_tensor(resource_grid.effective_subcarrier_ind).long().cpu()
        pattern = resource_grid.pilot_pattern
        mask = pattern.mask.bool().cpu()
        effective = torch.zeros(mask.shape, dtype=torch.complex128)
        effective[mask] = pattern.pilots.detach().cpu().flatten().to(effective.dtype)
        self._pilots = effective.new_zeros(*mask.shape[:2], *self.resource_grid_shape)
        self._pilots[..., self._effective] = effective
        if not (self._pilots != 0).flatten(2).any(-1).all():
            raise ValueError("resource_grid must have pilots for every stream")
        self._groups = _cover_groups(self._pilots.flatten(0, 1))
        self._state: State | None = None

    def reset(self) -> None:
        """Forget the slots so far."""
        self._state = None

    def forward(self, y: Tensor, no: Tensor | float | None = None) -> tuple[Tensor, Tensor]:
        """Estimate one slot.

        Args:
            y: ``[batch, rx, rx_ant, symbols, fft_size]``.
            no: Not used: the tracker measures the noise, interference included.

        Returns:
            The estimate and its error variance, both ``[batch, rx, rx_ant, tx, streams, symbols,
            effective subcarriers]``.
        """
        if y.ndim != 5 or y.shape[-2:] != self.resource_grid_shape:
            symbols, size = self.resource_grid_shape
            raise ValueError(
                f"y must be [batch, rx, rx_ant, {symbols}, {size}], got shape {tuple(y.shape)}"
            )
        if self._state is not None:
            batch, rx, _, _, antennas, _ = self._state["grid"]
            if y.shape[:3] != (batch, rx, antennas):
                raise ValueError(
                    f"y starts with {tuple(y.shape[:3])}, but the slots so far with "
                    f"{(batch, rx, antennas)}; call reset() before new channels"
                )
        received, known = y[:, :, None, None], self._pilots.to(y)[:, :, None]
        columns = self._effective
        if self._groups is not None:
            received, known = _despread(received, known, self._groups.to(y.device))
            columns = 2 * columns
        out = self.tracker(received, known, self._state)
        self._state = detach_state(out.state)
        h_hat, err_var = (part[..., columns].movedim(4, 2) for part in (out.channel, out.variance))
        return h_hat, err_var


def _cover_groups(pilots: Tensor) -> Tensor | None:
    """Find the smallest groups of cells over which all streams' pilots are orthogonal.

    Args:
        pilots: ``[streams, symbols, subcarriers]``.

    Returns:
        Flat cell indices ``[streams, groups, cells]``, or None if no streams share a cell.
    """
    if ((pilots != 0).sum(0) <= 1).all():
        return None
    size = pilots.shape[-1]
    for length in (1, 2):
        try:
            groups = torch.stack([_pairs(stream != 0, length, size) for stream in pilots])
        except RuntimeError:
            continue
        cells = pilots.flatten(1)[:, groups]
        products = (cells * cells.diagonal(0, 0, 1).movedim(-1, 0).conj()).sum(-1).abs()
        if ((products > 1e-4 * products.max()).sum(0) == 1).all():
            return groups
    raise ValueError(
        "streams share pilot cells, but their pilots are not orthogonal over pairs of cells in "
        "frequency, nor over such pairs in two symbols"
    )


def _pairs(used: Tensor, length: int, size: int) -> Tensor:
    """Neighbouring pilots in twos over ``length`` symbols, as flat indices ``[groups, cells]``."""
    symbols = used.any(1).nonzero().view(-1, 1, length, 1)
    subcarriers = used.any(0).nonzero().view(1, -1, 1, 2)
    return (symbols * size + subcarriers).flatten(2).flatten(0, 1)


def _despread(received: Tensor, known: Tensor, groups: Tensor) -> tuple[Tensor, Tensor]:
    """Turn each group of cells into one pilot at its middle, on a grid with twice the tones."""
    symbols, size = known.shape[-2:]
    index = groups.view(*known.shape[:3], -1)
    pilots = known.flatten(-2).gather(-1, index).unflatten(-1, groups.shape[1:])
    cells = (
        received.flatten(-2)[:, :, 0, 0][..., groups].movedim(2, 3).unflatten(2, known.shape[:2])
    )
    amplitude = torch.linalg.vector_norm(pilots, dim=-1)
    matched = (cells * pilots.conj()).sum(-1) / amplitude
    first, last = groups[..., 0], groups[..., -1]
    middle = (last // size * 2 * size + first % size + last % size).view(*known.shape[:3], -1)
    fine_received, fine_known = (
        part.new_zeros(*part.shape[:-1], symbols * 2 * size)
        .scatter(-1, middle.expand_as(part), part)
        .unflatten(-1, (symbols, 2 * size))
        for part in (matched, amplitude.to(matched.dtype))
    )
    return fine_received, fine_known
