"""How pilots that move from symbol to symbol couple the modes of a separable solve.

A preamble, a hop or a changing allocation shows some tones at some times only. The modes of time
and of frequency then cannot be solved one by one: whole combinations of them are never seen.
"""

import torch
from torch import Tensor

from torchchan.trackers.hybrid.algebra import inverse as inverted

# Single precision cannot tell a combination that is seen this much less than the modes from none.
_RIDGE = 2e-5
_MOST_IN_TIME, _MOST_IN_FREQUENCY = 22, 36
_TINY = 1e-12


class Coupling:
    """The exact joint posterior of the ``M`` strongest products of a time and a frequency mode.

    The sums over the cells are taken for all pairs of the strongest modes along each axis, where
    they are products of real matrices, and the ``M × M`` that are needed are picked from those.

    Args:
        weight: Of the cells, over their symbol's factor, ``[items, A, S, tones]``.
        time_modes: Orthonormal, ``[items, S, S]``.
        basis: Of the frequency modes, ``[tones, D]``.
        analysis: Their conjugates in it, orthonormal under the tones' factor, ``[items, D, D]``.
        signal: The products' eigenvalues, which rise along both axes of ``[items, 1, S, D]``.
        inverse: What solves each product by itself, ``[items, A, S, D]``.
        noise: ``[items, 1, 1]``.
        most: The largest ``M``.
    """

    def __init__(
        self,
        weight: Tensor,
        time_modes: Tensor,
        basis: Tensor,
        analysis: Tensor,
        signal: Tensor,
        inverse: Tensor,
        noise: Tensor,
        most: int,
    ) -> None:
        symbols, size = signal.shape[2:]
        self._rows = rows = min(symbols, 4 + symbols // 5, most // 4 + 1, _MOST_IN_TIME)
        self._columns = columns = min(size, most // 3 + 3, _MOST_IN_FREQUENCY)
        strongest, chosen = (
            signal[..., -rows:, -columns:].flatten(2).topk(min(most, rows * columns))
        )
        self._row, self._column = chosen // columns, chosen % columns
        self._place = (self._row + symbols - rows) * size + self._column + size - columns
        across, along = _pairs(self._column, columns), _pairs(self._row, rows) * columns**2
        self._straight, self._crossed = (along + across).flatten(2), (along.mT + across).flatten(2)

        times = time_modes[..., -rows:]
        self._across_tones = _products((analysis[..., -columns:].mT @ basis.T).mT)
        across_time = _products(torch.complex(times.real, -times.imag))
        sums = _sandwich(across_time.mT, weight, self._across_tones).flatten(2)
        imaginary, real = (
            _picked(sums, x).unflatten(-1, along.shape[2:]) for x in (self._straight, self._crossed)
        )
        alone, strongest = _picked(inverse, self._place), strongest + _TINY
        self._before, self._after = (alone * strongest).sqrt(), (alone / strongest).sqrt()
        scale = _outer(self._before) / 2
        real = (real + real.mT) * scale + (noise * alone + _RIDGE).diag_embed()
        system = torch.complex(real, (imaginary - imaginary.mT) * scale)
        identity = torch.eye(system.shape[-1], dtype=system.dtype, device=system.device)
        self._inverse = inverted(system) * (1 + _RIDGE)
        # By how much C⁻¹ falls short of the separable one. Rounding rules in the weakest modes.
        sizes = (noise * alone / (strongest + 1e-3 * noise)).sqrt()
        self._hidden = (self._inverse - identity) * _outer(sizes)
        self._strongest = strongest

    def solved(self, residual: Tensor, others: Tensor) -> Tensor:
        """``others``, but ``residual`` solved in these modes; all ``[items, A, S, D]``."""
        found = (_picked(residual, self._place) * self._before).unsqueeze(-2) @ self._inverse.mT
        found = found.squeeze(-2) * self._after
        return others.flatten(2).scatter(-1, self._place.expand_as(found), found).view(others.shape)

    @property
    def hidden_degrees(self) -> Tensor:
        """How many unknowns fewer the pilots determine than if they were separable, ``[items]``."""
        return (self._hidden.diagonal(dim1=-2, dim2=-1).real * self._strongest).sum((1, 2))

    def hidden_in_frequency(self, spread: Tensor) -> Tensor:
        """C⁻¹'s shortfall in the last modes, traced over time with ``spread`` ``[items, S]``."""
        return self._traced(spread[:, -self._rows :], self._row, self._column, self._columns)

    def hidden_in_time(self, strength: Tensor) -> Tensor:
        """The same, traced over frequency with ``strength`` ``[items, D]``."""
        return self._traced(strength[:, -self._columns :], self._column, self._row, self._rows)

    def _traced(self, values: Tensor, summed: Tensor, kept: Tensor, count: int) -> Tensor:
        same = summed.unsqueeze(-1) == summed.unsqueeze(-2)
        shares = same * _picked(values[:, None], summed).unsqueeze(-1)
        terms = (self._hidden.sum(1, keepdim=True) * shares).flatten(1)
        traced = terms.new_zeros(len(terms), count**2).scatter_add(
            1, _pairs(kept, count).flatten(1), terms
        )
        return traced.unflatten(1, (count, count))

    def excess(self, reach: Tensor, strength: Tensor) -> Tensor:
        """What the coupling adds to the variance, ``[items, A, Q, tones]``.

        Args:
            reach: The covariance of ``Q`` symbols with the time modes, ``[items, Q, S]``.
            strength: The frequency modes' eigenvalues, ``[items, D]``. Times the conjugate of
                ``analysis``, they give the modes' covariance with the tones.
        """
        strength = _picked(strength[:, None, -self._columns :], self._column)
        hidden = (self._hidden * _outer(strength)).flatten(2)
        size = (self._rows * self._columns) ** 2
        places = torch.cat([self._straight, self._crossed], -1).expand(-1, hidden.shape[1], -1)
        terms = torch.cat([hidden.real, hidden.imag], -1)
        spread = terms.new_zeros(*terms.shape[:2], size).scatter_add_(-1, places, terms)
        times = _products(reach[..., -self._rows :])
        return _sandwich(times, spread.unflatten(-1, (self._rows**2, -1)), self._across_tones.mT)


def _products(vectors: Tensor) -> Tensor:
    """The packed x xᴴ of each row of ``[items, places, n]``, as ``[items, places, n²]``."""
    # With the places innermost, these products take a third of the time.
    real, imaginary = vectors.real.mT.contiguous(), vectors.imag.mT.contiguous()
    first = (real + imaginary).unsqueeze(2) * real.unsqueeze(1)
    return first.addcmul((imaginary - real).unsqueeze(2), imaginary.unsqueeze(1)).flatten(1, 2).mT


def _sandwich(left: Tensor, middle: Tensor, right: Tensor) -> Tensor:
    """``left @ middle @ right`` for each antenna of ``middle``, in the cheaper order."""
    (a, b), (c, d), antennas = left.shape[1:], right.shape[1:], middle.shape[1]
    if a * c * (b + d) < b * d * (a + c):
        return ((left[:, None] @ middle).flatten(1, 2) @ right).unflatten(1, (antennas, -1))
    return left[:, None] @ (middle.flatten(1, 2) @ right).unflatten(1, (antennas, -1))


def _picked(values: Tensor, index: Tensor) -> Tensor:
    """Each antenna's ``values`` ``[items, A, ...]`` at the flat ``index`` ``[items, 1, n]``."""
    return values.flatten(2).gather(-1, index.expand(-1, values.shape[1], -1))


def _pairs(index: Tensor, size: int) -> Tensor:
    """Where the rows and columns ``index`` ``[..., M]`` lie in a flat ``size × size`` matrix."""
    return index.unsqueeze(-1) * size + index.unsqueeze(-2)


def _outer(values: Tensor) -> Tensor:
    return values.unsqueeze(-1) * values.unsqueeze(-2)
