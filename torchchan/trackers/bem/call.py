"""A call's cells on the way in, and its estimate on the way out."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchchan.devices import require_double
from torchchan.filters import Gaussian
from torchchan.trackers.bem.model import BEM, leakage
from torchchan.trackers.interface import Estimate, State, pilot_cells


@dataclass(frozen=True, kw_only=True)
class BEMEstimate(Estimate):
    """An ``Estimate`` that also says how the channel moves within each symbol.

    Attributes:
        basis: Over the samples of the FFT window, ``[subcarriers, terms]``.
        coefficients: ``[..., symbols, subcarriers, terms]``. Their product with ``basis.mT`` is
            each subcarrier's gain at each sample.
        bits: The tracker's own decisions, ``[..., symbols, subcarriers, bits]``.
        theta_load: The H∞ level over the largest feasible one, ``[..., symbols]``.
    """

    basis: Tensor
    coefficients: Tensor
    bits: Tensor | None = None
    theta_load: Tensor | None = None


class SymbolCells(NamedTuple):
    """Cells ``[items, ..., subcarriers]``, in double precision.

    Attributes:
        received: NaN where missing.
        known: 0 where unknown.
        data: Where an unknown symbol was sent and received.
    """

    received: Tensor
    known: Tensor
    data: Tensor


class Call:
    """Checks a call, hands out its symbols, and gathers what the tracker makes of each."""

    def __init__(self, received: Tensor, known: Tensor, data: Tensor | None, size: int) -> None:
        self.shape, self.dtype = pilot_cells(received, known)[0].shape, received.dtype
        require_double("this tracker", received.device)
        if self.shape[-1] != size:
            raise ValueError(
                f"received must hold all {size} subcarriers of the FFT, guards included, "
                f"got {self.shape[-1]}"
            )
        if received.numel() < self.shape.numel():
            raise ValueError(
                f"known {tuple(known.shape)} holds several streams for received "
                f"{tuple(received.shape)}, and this tracker follows only one"
            )
        # A receiver that has lost its input gives zeros, which no channel with noise does.
        present = received.isfinite()
        present = present & (present & (received != 0)).any(-1, keepdim=True)
        known = torch.where(known.isfinite(), known, 0).to(torch.complex128)
        unknown = present & (known == 0)
        if data is not None:
            if not isinstance(data, Tensor) or data.dtype != torch.bool:
                raise TypeError("data must be a boolean tensor")
            try:
                unknown = unknown & data.expand(self.shape)
            except RuntimeError:
                raise ValueError(
                    f"data has shape {tuple(data.shape)}, which does not broadcast to "
                    f"{tuple(self.shape)}"
                ) from None
        self.items = self.shape[:-2].numel()
        parts = torch.where(present, received, math.nan).to(known.dtype), known, unknown
        self.cells = SymbolCells(
            *(x.expand(self.shape).reshape(self.items, *self.shape[-2:]) for x in parts)
        )
        self._fields: dict[str, list[Tensor]] = defaultdict(list)

    def __iter__(self) -> Iterator[SymbolCells]:
        if self.shape.numel():
            yield from map(SymbolCells, *(part.unbind(1) for part in self.cells))

    def record(self, bem: BEM, predicted: Gaussian, belief: Gaussian, **fields: Tensor) -> None:
        """Keep one symbol's beliefs and further ``fields`` ``[items, ...]`` of the estimate."""
        fields["prediction"], fields["prediction_variance"] = bem.channel(predicted)
        fields["channel"], fields["variance"] = bem.channel(belief)
        fields["coefficients"] = bem.coefficients(belief.mean)
        for name, value in fields.items():
            if value.dtype != torch.bool:
                value = value.to(self.dtype if value.is_complex() else self.dtype.to_real())
            self._fields[name].append(value)

    def estimate(
        self, basis: Tensor, reach: int, state: State, **further: tuple[int, ...]
    ) -> BEMEstimate:
        """All that was recorded, with the ICI from ``reach`` neighbours on each side.

        ``further`` has the trailing axes of the tracker's own fields, which an empty call lacks.
        """
        fields = {
            name: torch.stack(values, 1).view(*self.shape[:-1], *values[0].shape[1:])
            for name, values in self._fields.items()
        } or self._empty(basis, further)
        if fields["mode_probability"].shape[-1] == 1:
            del fields["mode_probability"]
        ici = leakage(basis, fields["coefficients"], reach) if reach else None
        return BEMEstimate(state=state, ici=ici, basis=basis.to(self.dtype), **fields)

    def _empty(self, basis: Tensor, further: dict[str, tuple[int, ...]]) -> dict[str, Tensor]:
        grid = basis.new_zeros(self.shape, dtype=self.dtype)
        fields = {"channel": grid, "prediction": grid}
        fields |= dict.fromkeys(("variance", "prediction_variance"), grid.abs())
        fields["coefficients"] = grid.new_zeros(*self.shape, basis.shape[-1])
        for name, axes in further.items():
            dtype = torch.bool if name == "bits" else self.dtype.to_real()
            fields[name] = grid.new_zeros(*self.shape[:-1], *axes, dtype=dtype)
        return fields
