"""What a decoder takes from a channel estimator."""

from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor


class ChannelEstimate(Protocol):
    """A tracker's ``Estimate``, as far as a decoder reads it."""

    @property
    def channel(self) -> Tensor: ...

    @property
    def variance(self) -> Tensor: ...

    @property
    def cell_noise(self) -> Tensor | None: ...


class Decoded(NamedTuple):
    """The outcome for one MIB or one packet.

    Attributes:
        ok: Whether its CRC is good.
        symbols: Its equalised data cells, complex ``[cells]``.
    """

    ok: bool
    symbols: np.ndarray


def channel_and_noise(
    estimate: ChannelEstimate | Tensor, shape: torch.Size, cells: tuple[np.ndarray, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The channel in some cells, and the power of all that it leaves unexplained there.

    Args:
        estimate: A tracker's result, or only the channel.
        shape: What the channel's must be, ``[..., symbols, subcarriers]``.
        cells: Their symbols and their subcarriers, which broadcast together.

    Returns:
        Two arrays ``[..., *cells]``. The second is the noise plus the estimate's variance where
        the estimator states the noise of each cell, and 1 otherwise.
    """
    channel = estimate if isinstance(estimate, Tensor) else estimate.channel
    if channel.shape != shape:
        raise ValueError(
            f"the channel must have the shape of known, {tuple(shape)}, got {tuple(channel.shape)}"
        )

    def taken(grid: Tensor) -> np.ndarray:
        return np.nan_to_num(grid.numpy(force=True)[..., *cells], posinf=0, neginf=0)

    values = taken(channel).astype(complex)
    if isinstance(estimate, Tensor) or estimate.cell_noise is None:
        return values, np.ones(values.shape)
    return values, taken(estimate.cell_noise).astype(float) + taken(estimate.variance)
