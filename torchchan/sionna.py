"""A channel estimator for Sionna's OFDM receivers."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchchan.checks import non_negative, tensor, whole
from torchchan.devices import on_cpu
from torchchan.trackers.slots.arrays import check_antennas, checked_array
from torchchan.trackers.slots.delegation import Delegated, delegated
from torchchan.trackers.slots.tracker import Past, Slot, track

try:
    from sionna.phy.ofdm import BaseChannelEstimator, ResourceGrid
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        'torchchan.sionna needs Sionna; run pip install ".[sionna]" in a clone of torchchan'
    ) from error

__all__ = ["SionnaEstimator"]


class _Kept(NamedTuple):
    """The memories of the slot estimator and of a user's tracker."""

    past: Past
    delegated: Delegated | None = None


class SionnaEstimator(BaseChannelEstimator):
    """Estimates each slot's channel, with the slots before it wherever it continues them.

    It needs no channel statistics and no ``reset``. For each link, the evidence decides whether a
    slot continues the last one, does so with a new phase or timing, or is a new channel. Links that
    are alike share their statistics, over the batch and over calls, so results depend on both.

    Args:
        resource_grid: A ``sionna.phy.ofdm.ResourceGrid``. Its streams may share pilot cells.
        tracker: A tracker with the usual call, to make the estimates in place of the default. It
            gets ``[batch, rx, tx, streams, rx_ant, symbols, subcarriers]``.
        precision: ``"single"`` or ``"double"``; by default the grid's.
        device: Of the results; by default the grid's. The work is done on the CPU.
        array: The rows and columns of the receiver's uniform array, if known. There may be several
            such panels or polarisations, one after the other.

    Example:
        >>> from sionna import phy
        >>> transmitter = phy.nr.PUSCHTransmitter(phy.nr.PUSCHConfig())
        >>> estimator = SionnaEstimator(transmitter.resource_grid)
        >>> h_hat, err_var = estimator(phy.channel.AWGN()(transmitter(8)[0], 0.01), 0.01)
        >>> h_hat.shape
        torch.Size([8, 1, 1, 1, 1, 14, 48])
    """

    def __init__(
        self,
        resource_grid: Any,
        tracker: nn.Module | None = None,
        *,
        precision: str | None = None,
        device: str | None = None,
        array: tuple[int, int] | None = None,
    ) -> None:
        _check_grid(resource_grid)
        if tracker is not None and (isinstance(tracker, type) or not callable(tracker)):
            raise TypeError(f"tracker must be a tracker, such as HybridTracker(), got {tracker!r}")
        if tracker is not None and array is not None:
            raise ValueError("array is for the default estimator; give it to the tracker instead")
        precision, device = precision or resource_grid.precision, device or resource_grid.device
        super().__init__(resource_grid, precision=precision, device=device)
        self.tracker, self.array = tracker, checked_array(array)
        self.reset()
        self.set_resource_grid(resource_grid)

    def reset(self) -> None:
        """Forget all slots and statistics so far, so that a run can be repeated exactly."""
        self._kept = _Kept(Past.none())
        self._last: tuple[Tensor, _Kept] | None = None

    @on_cpu()
    def set_resource_grid(self, resource_grid: Any) -> None:
        """Take the pilots of the next slots from ``resource_grid``. The memory stays."""
        _check_grid(resource_grid)
        pattern, size = resource_grid.pilot_pattern, resource_grid.fft_size
        columns = torch.as_tensor(resource_grid.effective_subcarrier_ind).long().cpu()
        mask = pattern.mask.bool().cpu()
        pilots = torch.zeros(mask.shape, dtype=torch.complex128)
        pilots[mask] = pattern.pilots.detach().cpu().flatten().to(pilots.dtype)
        if not (pilots != 0).flatten(2).any(-1).all():
            raise ValueError("resource_grid must have pilots for every stream")
        self.resource_grid_shape = (resource_grid.num_ofdm_symbols, size)
        self._streams, self._columns = mask.shape[:2], columns
        # Resource blocks, and so precoding groups, begin at the first subcarrier in use.
        self._tones = torch.arange(size) - columns[0] % 12
        self._slot = Slot(pilots.flatten(0, 1), ~mask.any(0).any(0), self._tones[columns])

    def skip(self, symbols: int) -> None:
        """Let so many OFDM symbols pass between the end of the last slot and the next one."""
        past = self._kept.past
        past = past._replace(time=past.time + whole("symbols", symbols, 0, 10**12))
        self._kept = self._kept._replace(past=past)
        self._last = None if symbols else self._last

    def forward(self, y: Tensor, no: Tensor | float | None = None) -> tuple[Tensor, Tensor]:
        """See ``call``."""
        return self.call(y, no)

    @torch.compiler.disable
    @on_cpu()
    def call(self, y: Tensor, no: Tensor | float | None = None) -> tuple[Tensor, Tensor]:
        """Estimate one slot. The same ``y`` twice in a row counts as one slot.

        Args:
            y: ``[batch, rx, rx_ant, symbols, fft_size]``. A cell that is not finite is missing.
            no: The noise variance, ``[batch, rx, rx_ant]`` or its first axes. Strong evidence of
                another level, as under interference, overrules it.

        Returns:
            The estimate and its error variance, both ``[batch, rx, rx_ant, tx, streams, symbols,
            effective subcarriers]``.
        """
        y = self._checked(y).cpu()
        received = y.flatten(0, 1)
        received = received if len(self._columns) == y.shape[-1] else received[..., self._columns]
        seen = received.detach()[..., (self._slot.pilots != 0).any(0)].nan_to_num(0, 0, 0)
        again = self._last is not None and torch.equal(seen, self._last[0])
        before = self._last[1] if self._last is not None and again else self._kept
        out, past = track(received, _noise(no, y), self._slot, before.past, self.array)
        shape = (*y.shape[:3], *self._streams, *received.shape[-2:])
        h_hat, err_var, kept = out.channel.view(shape), out.variance.view(shape), None
        if self.tracker is not None and len(received):
            pilots = self._slot.pilots.new_zeros(*self._streams, *self.resource_grid_shape)
            pilots[..., self._columns] = self._slot.pilots.unflatten(0, self._streams)
            h_hat, err_var, kept = delegated(
                self.tracker,
                y,
                pilots,
                self._tones,
                self._columns,
                out,
                before.past.time,
                before.delegated,
            )
            h_hat, err_var = h_hat.movedim(4, 2), err_var.movedim(4, 2)
        self._kept, self._last = _Kept(past, kept), (seen, before)
        return h_hat.to(self.device), err_var.to(self.device)

    def _checked(self, y: Tensor) -> Tensor:
        if not tensor("y", y).is_complex():
            raise TypeError(f"y must be complex, got {y.dtype}")
        if y.ndim != 5 or y.shape[-2:] != self.resource_grid_shape or not y.shape[2]:
            symbols, size = self.resource_grid_shape
            raise ValueError(
                f"y must be [batch, rx, rx_ant, {symbols}, {size}], got shape {tuple(y.shape)}"
            )
        check_antennas(self.array, y.shape[2])
        return y


def _check_grid(resource_grid: Any) -> None:
    if not isinstance(resource_grid, ResourceGrid):
        raise TypeError(
            f"resource_grid must be Sionna's ResourceGrid, got {type(resource_grid).__name__}"
        )


def _noise(no: Tensor | float | None, y: Tensor) -> Tensor:
    """``no`` as ``[links, antennas]``, and 0 if it is not given."""
    noise = non_negative("no", 0.0 if no is None else no).detach().cpu().double()
    shape = (*noise.shape, 1, 1, 1)[:3]
    fits = all(size in (1, wanted) for size, wanted in zip(shape, y.shape, strict=False))
    if not fits or noise.shape[3:].numel() != 1:
        raise ValueError(
            f"no must have the first axes of y, {tuple(y.shape[:3])}, "
            f"got shape {tuple(noise.shape)}"
        )
    return noise.reshape(shape).expand(y.shape[:3]).flatten(0, 1)
