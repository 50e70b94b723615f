"""A block's pilots, packed so that the work does not grow with the data cells."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchchan.filters.steps import abs_squared, matvec
from torchchan.trackers.learned.memory import Memory

_POWER_DECAY = 0.99


class PackedPilots(NamedTuple):
    """Each symbol's pilots come first on the last axis, and padding of weight 0 after them.

    Attributes:
        value: Least-squares estimates over the root of ``power``, ``[items, symbols, pilots]``.
        weight: Their inverse noise, up to a factor; same shape.
        column: Their subcarriers, ``[items or 1, symbols or 1, pilots]``.
        present: False for padding; shaped as ``column``.
        has_pilots: Whether a symbol has pilots, ``[items, symbols]``.
        power: The running geometric mean of the pilots' power, ``[items, symbols, 1]``. Networks
            see only ratios to it, so the signal's scale does not matter.
        age: How many symbols that mean rests on, ``[items, symbols]``.
    """

    value: Tensor
    weight: Tensor
    column: Tensor
    present: Tensor
    has_pilots: Tensor
    power: Tensor
    age: Tensor

    @classmethod
    def pack(cls, value: Tensor, weight: Tensor, memory: Memory) -> "PackedPilots":
        """From the results of ``pilot_cells``, ``[items, symbols, subcarriers]``."""
        # A receiver that has lost its input gives zeros, which no channel with noise does.
        weight = weight * (value != 0).any(-1, keepdim=True)
        present = weight > 0
        has_pilots = present.any(-1)
        for axis in (0, 1):
            if (present == present.narrow(axis, 0, 1)).all():
                present = present.narrow(axis, 0, 1)
        most = max(int(present.sum(-1).max()), 1)
        column = (~present).argsort(dim=-1, stable=True)[..., :most]
        value, weight, present = (x.take_along_dim(column, -1) for x in (value, weight, present))
        weight = weight / weight.sum(-1, True).clamp_min(1e-30) * present.sum(-1, True)
        own = (weight * abs_squared(value.to(torch.cdouble))).sum(-1) / present.sum(-1).clamp_min(1)
        level = memory.average("power", own.clamp_min(1e-300).log(), has_pilots, _POWER_DECAY)
        count = memory.total("heard", torch.ones_like(level), has_pilots, _POWER_DECAY)
        power = level.exp().to(weight.dtype)[..., None]
        return cls(
            value / power.sqrt(), weight, column, present, has_pilots, power, count.to(weight)
        )

    def take(self, grid: Tensor) -> Tensor:
        """The pilots' cells of a channel ``[items, symbols, subcarriers]``, scaled as ``value``."""
        return grid.take_along_dim(self.column, -1) / self.power.sqrt()

    def mean(self, values: Tensor) -> Tensor:
        """The weighted mean of real ``[items, symbols, pilots]`` over each symbol; 0 if empty."""
        return (self.weight * values).sum(-1) / self.present.sum(-1).clamp_min(1)

    def rows(self, basis: Tensor) -> Tensor:
        """The pilots' rows of ``[subcarriers, rank]``, shaped as ``column`` and then ``rank``."""
        # Padding reads a row of zeros. The gradient of index_select is the quickest of its kind.
        index = torch.where(self.present, self.column, len(basis))
        padded = nn.functional.pad(basis, (0, 0, 0, 1))
        return padded.index_select(0, index.flatten()).unflatten(0, index.shape)

    def fitted(self, gains: Tensor, basis: Tensor) -> Tensor:
        """``rows`` times ``gains`` ``[..., items, symbols, rank]``, as ``[..., pilots]``."""
        cells = gains @ basis.mT
        return cells.gather(-1, self.column.expand(*cells.shape[:-1], -1)) * self.present

    def project(self, basis: Tensor, noise: float) -> Tensor:
        """Each symbol's own LMMSE estimate of the white gains, ``[items, symbols, rank]``."""
        basis = basis.to(torch.cdouble)
        # A block has far fewer pilot patterns than symbols, and each is inverted once.
        places = torch.where(self.present, self.column, -1)
        patterns, which = places.flatten(0, 1).unique(dim=0, return_inverse=True)
        rows = basis[patterns] * (patterns >= 0)[..., None]
        ridge = noise * torch.eye(basis.shape[-1], device=basis.device)
        estimators = torch.linalg.solve(rows.mH @ rows + ridge, rows.mH).to(self.value)
        return matvec(estimators.index_select(0, which).unflatten(0, places.shape[:2]), self.value)
