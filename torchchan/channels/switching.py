"""A channel drawn from complex-exponential bases that take turns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import scipy.special
import torch
from torch import Tensor

from torchchan.channels.fading import FadingChannel, per_path
from torchchan.checks import number, whole


def per_basis(frequencies: Sequence[Sequence[float]]) -> Tensor:
    """Check the frequencies of equally large bases and return them, float64 ``[bases, terms]``."""
    rows = frequencies if isinstance(frequencies, Sequence) else []
    sizes = {len(row) if isinstance(row, Sequence) else 0 for row in rows}
    if len(sizes) != 1 or 0 in sizes or any(len(set(row)) < len(row) for row in rows):
        raise ValueError(
            "frequencies must hold one list of distinct numbers for each basis, all of one "
            f"length, got {frequencies!r}"
        )
    values = [[number("each of frequencies", value) for value in row] for row in rows]
    return torch.tensor(values, dtype=torch.float64)


def per_term(shares: Sequence[float], terms: int) -> Tensor:
    """Check how a path's power is shared by a basis's terms; float64 ``[terms]`` of sum 1."""
    if not isinstance(shares, Sequence) or len(shares) != terms:
        raise ValueError(f"shares must list {terms} numbers, one for each term, got {shares!r}")
    values = torch.tensor([number("each of shares", x, 1e-12) for x in shares], dtype=torch.float64)
    return values / values.sum()


@dataclass(frozen=True)
class BEMPaths:
    """Drawn paths, each a few exponentials within each symbol.

    Attributes:
        delays: In samples, ``[paths]``.
        coefficients: ``[..., symbols, paths, terms]``.
        cycles: Of each term in one symbol period, ``[symbols, terms]``.
        origin: Where in its period a symbol's FFT window opens.
    """

    delays: Tensor
    coefficients: Tensor
    cycles: Tensor
    origin: float

    def gains(self, times: Tensor) -> Tensor:
        """complex128 ``[..., times, paths]`` at ``times`` ``[times]``, in symbol periods."""
        symbol = times.long()
        phase = self.cycles[symbol] * (times - symbol - self.origin)[:, None]
        waves = torch.exp(2j * math.pi * phase)[:, None]
        terms = zip(self.coefficients.unbind(-1), waves.unbind(-1), strict=True)
        return sum(term[..., symbol, :] * wave for term, wave in terms)  # type: ignore[return-value]


class SwitchingBasisChannel:
    """Paths that follow one exponential basis within each symbol, and then another.

    The coefficients are independent AR(1) processes, which carry over when the basis changes, or
    else the fit of each symbol's basis to Jakes fading. This is a test bed for trackers with a
    basis expansion model (BEM), not a physical channel.

    Args:
        subcarriers: The link's FFT size.
        prefix: The link's prefix, in samples.
        frequencies: For each basis, those of its terms, in subcarrier spacings.
        shares: Of a path's power, for each term. If None, the coefficients are the least-squares
            fit to Jakes fading over the FFT window.
        changes: The symbols at which the second and later bases begin.
        doppler: Of that fading; given ``shares``, a coefficient's correlation from symbol to
            symbol is J0(2π doppler).
        delays: In samples.
        powers: Linear; they are scaled to a sum of 1.
    """

    def __init__(
        self,
        subcarriers: int,
        prefix: int,
        frequencies: Sequence[Sequence[float]],
        shares: Sequence[float] | None,
        changes: Sequence[int],
        doppler: float,
        delays: Sequence[float] = (0.0,),
        powers: Sequence[float] | None = None,
    ) -> None:
        length = whole("subcarriers", subcarriers) + whole("prefix", prefix, 0)
        self.cycles, self.origin = per_basis(frequencies) * length / subcarriers, prefix / length
        self.window = torch.arange(prefix, length).double() / length
        self.shares = None if shares is None else per_term(shares, self.cycles.shape[1])
        self.changes = [whole("each of changes", at, 0) for at in changes]
        if len(self.changes) != len(self.cycles) - 1 or self.changes != sorted(self.changes):
            raise ValueError(
                "changes must hold one rising symbol number for each basis after the first, "
                f"got {len(self.cycles)} bases and changes {self.changes}"
            )
        self.doppler = number("doppler", doppler, 0)
        self.delays, powers_given = per_path(delays, powers)
        self.powers = powers_given / powers_given.sum()

    def draw(self, batch: Sequence[int], symbols: int, generator: torch.Generator) -> BEMPaths:
        """Independent channels of shape ``batch`` that last ``symbols`` symbols."""
        turn = (torch.arange(symbols)[:, None] >= torch.tensor(self.changes)).sum(-1)
        if self.shares is None:
            coefficients = self._fitted(batch, turn, generator)
            return BEMPaths(self.delays, coefficients, self.cycles[turn], self.origin)
        deviation = (self.powers[:, None] * self.shares).sqrt()
        shape = (symbols, *batch, *deviation.shape)
        values = deviation * torch.randn(shape, generator=generator, dtype=torch.complex128)
        kept = float(scipy.special.j0(2 * math.pi * self.doppler))
        for symbol in range(1, symbols):
            values[symbol] = kept * values[symbol - 1] + math.sqrt(1 - kept**2) * values[symbol]
        return BEMPaths(self.delays, values.movedim(0, -3), self.cycles[turn], self.origin)

    def _fitted(self, batch: Sequence[int], turn: Tensor, generator: torch.Generator) -> Tensor:
        """Jakes fading in the basis that each symbol has, ``[..., symbols, paths, terms]``."""
        fading = FadingChannel(self.doppler, self.delays.tolist(), self.powers.tolist())
        paths = fading.draw(batch, len(turn), generator)
        phase = self.cycles[:, None] * (self.window - self.origin)[:, None]
        fits = torch.linalg.pinv(torch.exp(2j * math.pi * phase))
        symbols = (fits[basis] @ paths.gains(self.window + at) for at, basis in enumerate(turn))
        return torch.stack(list(symbols), -3).mT

    def truth(self) -> dict[str, Any]:
        """The power delay profile and the Doppler."""
        delays, powers = self.delays.tolist(), self.powers.tolist()
        return {"doppler": self.doppler, "delays": delays, "powers": powers}
