"""The call and the result that all trackers share."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

STATE_FORMAT = 1

State = dict[str, Any]
"""Plain tensors and numbers by name, so that ``torch.load(weights_only=True)`` accepts it."""


@dataclass(frozen=True)
class Estimate:
    """A tracker's result. A field that a tracker knows nothing about is ``None``.

    Attributes:
        channel: The estimate, ``[..., symbols, subcarriers]``.
        variance: Its expected squared error, same shape.
        state: Pass it to the next call to go on where this one stopped.
        prediction: The channel as foreseen before each symbol arrived, same shape.
        prediction_variance: The expected squared error of ``prediction``, same shape.
        mode_probability: ``[..., symbols, modes]``.
        doppler: Largest shift times the symbol period, ``[..., symbols]``.
        noise_variance: E|n|² of one cell, ``[..., symbols]``.
        ici: Leakage between subcarriers, ``[..., symbols, subcarriers, 2 * reach + 1]``. Entry
            ``[k, reach + d]`` is the gain from sent cell ``k + d`` to received cell ``k``.
        cell_noise: E|n|² of each cell, interference included, ``[..., symbols, subcarriers]``.
        carrier_offset: The Doppler centroid or residual CFO in cycles per symbol,
            ``[..., symbols]``.
        clock_offset: The growth of all delays in one symbol, as a share of the FFT length,
            ``[..., symbols]``. It is the sample clock's error times (1 + prefix / FFT size).
        jumped: Whether the common gain, phase or timing jumped, boolean ``[..., symbols]``.
    """

    channel: Tensor
    variance: Tensor
    state: State
    prediction: Tensor | None = None
    prediction_variance: Tensor | None = None
    mode_probability: Tensor | None = None
    doppler: Tensor | None = None
    noise_variance: Tensor | None = None
    ici: Tensor | None = None
    cell_noise: Tensor | None = None
    carrier_offset: Tensor | None = None
    clock_offset: Tensor | None = None
    jumped: Tensor | None = None


def pilot_cells(received: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
    """Check a tracker's inputs and reduce them to least-squares estimates.

    Args:
        received: ``[..., symbols, subcarriers]``. A cell that is not finite counts as missing.
        known: The sent symbols, 0 where unknown; broadcasts with ``received``.

    Returns:
        ``received / known`` and its weight ``|known|²``, both 0 where a cell is unknown or
        missing, and both of the broadcast shape. They are in double precision if ``received`` is.
    """
    _check_cells(received, known)
    try:
        received, known = torch.broadcast_tensors(received, known.to(received.dtype))
    except RuntimeError:
        raise _mismatch(received, known) from None
    usable = (known != 0) & known.isfinite() & received.isfinite()
    known = torch.where(usable, known, 1)
    return torch.where(usable, received, 0) / known, (known * known.conj()).real * usable


def cell_shape(received: Tensor, known: Tensor) -> torch.Size:
    """Check a tracker's inputs as ``pilot_cells`` does, and return their broadcast shape."""
    _check_cells(received, known)
    try:
        return _broadcast(received.shape, known.shape)
    except RuntimeError:
        raise _mismatch(received, known) from None


_broadcast = lru_cache(16)(torch.broadcast_shapes)


def _check_cells(received: Tensor, known: Tensor) -> None:
    for name, value in (("received", received), ("known", known)):
        if not isinstance(value, Tensor):
            raise TypeError(f"{name} must be a torch.Tensor, got {type(value).__name__}")
    if not received.is_complex():
        raise TypeError(f"received must be complex, got {received.dtype}")
    if received.ndim < 2 or received.shape[-1] == 0:
        raise ValueError(
            f"received must be [..., symbols, subcarriers], got shape {tuple(received.shape)}"
        )


def _mismatch(received: Tensor, known: Tensor) -> ValueError:
    return ValueError(
        f"known has shape {tuple(known.shape)}, which does not broadcast with "
        f"received's {tuple(received.shape)}"
    )


def shared_pilots(weight: Tensor) -> Tensor:
    """``[..., symbols, subcarriers]`` cut to length 1 on the batch axes along which it agrees."""
    for axis in range(weight.ndim - 2):
        first = weight[(slice(None),) * axis + (slice(1),)]
        if not weight.requires_grad and bool((weight == first).all()):
            weight = first
    return weight


def pack_state(tracker: str, shape: torch.Size, **fields: Any) -> State:
    """Label a tracker's state with its format, its owner and the grid ``shape`` that it follows."""
    return {"format": STATE_FORMAT, "tracker": tracker, "grid": [*shape[:-2], shape[-1]], **fields}


def detach_state(state: State) -> State:
    """Cut a state from the graph that made it, so that each chunk can have its own ``backward``."""
    from lightning_utilities import apply_to_collection

    return apply_to_collection(state, Tensor, Tensor.detach)


def check_state(
    state: State, tracker: str, shape: torch.Size | None = None, newest: int = STATE_FORMAT
) -> None:
    """Refuse a state of another tracker or grid ``shape``, or of a format past the ``newest``."""
    if not isinstance(state, dict) or not {"format", "tracker", "grid"} <= state.keys():
        raise TypeError(f"state must be the .state of an earlier call, got {type(state).__name__}")
    if state["tracker"] != tracker:
        raise ValueError(f"state belongs to {state['tracker']}, not to {tracker}")
    if state["format"] not in range(1, newest + 1):
        raise ValueError(
            f"state has format {state['format']}, and this torchchan reads up to format {newest}"
        )
    if shape is not None and state["grid"] != [*shape[:-2], shape[-1]]:
        *batch, subcarriers = state["grid"]
        raise ValueError(
            f"state follows batch {tuple(batch)} with {subcarriers} subcarriers, "
            f"but received has shape {tuple(shape)}"
        )


def shared_axes(antenna_axes: int, received: torch.Size, shape: torch.Size) -> list[int]:
    """The antenna axes of ``shape``, less those of streams, along which only the pilots differ."""
    leading = len(shape) - 2
    if antenna_axes > leading:
        raise ValueError(
            f"antenna_axes is {antenna_axes}, but received has only {leading} axes "
            "before [symbols, subcarriers]"
        )
    own = [1] * (len(shape) - len(received)) + list(received)
    return [axis for axis in range(leading - antenna_axes, leading) if own[axis] == shape[axis]]
