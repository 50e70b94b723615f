"""The grids of delays and Dopplers, and the covariances that spectra on them give."""

import math

import torch
from torch import Tensor

from torchchan.trackers.hybrid.algebra import OuterProducts, pack

# The delays that are modelled, as a share of the useful symbol length.
EARLIEST, LATEST = -1 / 12, 7 / 24
SUB_BINS = 8
DOPPLERS = 65
# The narrowest Doppler line has decorrelated at this many symbols.
LONGEST_LAG = 2048
_SPARE_SEQUENCES = 5
# A product of two responses is band-limited, so every third delay and a windowed sinc give all.
_STRIDE, _HALF_TAPS, _TAPER = 3, 18, 14.0
_STRETCH = 5.5


class DelayBasis:
    """``J`` delays, ``SUB_BINS`` to a resolution cell, and ``D`` Slepian sequences that span them.

    Cells are first multiplied by ``centring``, which puts the middle of the delays at 0 and so
    makes the sequences real.

    Attributes:
        delays: As a share of the useful symbol length, ``[J]``.
        centring: ``[tones]``.
        basis: Orthonormal and real, ``[tones, D]``.
        rows: The outer products of its rows.
    """

    def __init__(self, tones: int, like: Tensor) -> None:
        self.tones, span, middle = tones, LATEST - EARLIEST, (EARLIEST + LATEST) / 2
        cells, period = math.ceil(span * tones), SUB_BINS * tones
        steps = torch.arange(SUB_BINS * cells, device=like.device) - SUB_BINS * cells // 2
        self.delays = middle + steps.to(like) / period
        tone = torch.arange(tones, device=like.device).to(like)
        self.centring = torch.exp(2j * math.pi * (middle * tone % 1))
        # Slepian's tridiagonal matrix has the sequences as eigenvectors, and far wider gaps.
        beside = (tone * (tones - tone))[1:] / 2
        diagonal = ((tones - 1) / 2 - tone).square() * math.cos(math.pi * span)
        vectors = torch.linalg.eigh(diagonal.diag() + beside.diag(1) + beside.diag(-1))[1]
        self.basis = vectors[:, -min(cells + _SPARE_SEQUENCES, tones) :].contiguous()
        nodes = torch.arange(-_HALF_TAPS, len(steps) // _STRIDE + _HALF_TAPS, device=like.device)
        nodes = _STRIDE * nodes - SUB_BINS * cells // 2
        distance = (steps[:, None] - nodes).to(like) / _STRIDE
        inside = (1 - (distance / _HALF_TAPS).square()).clamp_min(0)
        self._interpolation = distance.sinc() * (_TAPER * (inside.sqrt() - 1)).exp() * (inside > 0)
        # Whole turns are taken off in integers, where that is exact.
        twice = torch.arange(1 - tones, tones, 2, device=like.device)
        angle = math.pi / period * (twice[:, None] * nodes % (2 * period)).to(like)
        # A delay's response is real on the even sequences and imaginary on the odd ones.
        self._responses = OuterProducts(math.sqrt(2) * (angle + math.pi / 4).cos().T @ self.basis)
        self.rows = OuterProducts(self.basis)
        odd = torch.arange(self.basis.shape[1], device=like.device).flip(0) % 2
        self._signs = (1 - 2 * (1 - odd[:, None]) * odd).to(like)

    def covariance(self, profile: Tensor) -> Tensor:
        """The packed covariance ``[items, D, D]`` of a power delay profile ``[items, J]``."""
        return self._responses.weighted(profile @ self._interpolation) * self._signs

    def tone_power(self, profile: Tensor) -> Tensor:
        """That covariance's power on each tone, ``[items, tones]``, plus the mean that it misses.

        The basis makes it ripple by 1e-4 of the profile's sum, which at high SNR passes the error.
        """
        within = self.rows.quadratic(self.covariance(profile))
        return within + (profile.sum(-1) - within.mean(-1)).clamp_min(0)[:, None]

    def quadratic(self, packed: Tensor) -> Tensor:
        """φᴴ Q φ ``[items, J]`` for each delay's response φ and a packed Q ``[items, D, D]``."""
        return self._responses.quadratic(packed * self._signs) @ self._interpolation.T


class DopplerGrid:
    """``DOPPLERS`` Gaussian lines, dense near 0, as seen at the times of some symbols.

    Args:
        times: Of the symbols, whole numbers ``[items, S]``.
        reach: No lag that will be asked for is longer.
        like: Sets the precision and the device.

    Attributes:
        dopplers: In cycles a symbol, ``[DOPPLERS]``.
        widths: The lines' standard deviations.
    """

    def __init__(self, times: Tensor, reach: int, like: Tensor) -> None:
        self.times, self.reach = times, min(reach, LONGEST_LAG)
        place = torch.linspace(-_STRETCH, _STRETCH, DOPPLERS, dtype=like.dtype, device=like.device)
        self.dopplers = 0.5 * place.sinh() / math.sinh(_STRETCH)
        self.widths = width = 0.6 * (place[1] - place[0]) * 0.5 * place.cosh() / math.sinh(_STRETCH)
        lags = torch.arange(-self.reach, self.reach + 1, device=like.device).to(like)
        decay = -2 * (math.pi * width[:, None] * lags).square()
        size = torch.where(decay > -30, decay.clamp_min(-30).exp(), 0)
        angle = 2 * math.pi * self.dopplers[:, None] * lags
        self._lines = size * angle.cos(), size * angle.sin()
        self._own_lags = self._lags(times)

    def _lags(self, times: Tensor) -> Tensor:
        lags = times.unsqueeze(-1) - self.times.unsqueeze(-2)
        return lags.clamp(-self.reach, self.reach) + self.reach

    def correlation(self, spectrum: Tensor, times: Tensor | None = None) -> Tensor:
        """``[items, Q, S]`` between ``times`` ``[items, Q]``, by default its own, and its own."""
        lags = self._own_lags if times is None else self._lags(times)
        parts = [(spectrum @ line).gather(-1, lags.flatten(-2)) for line in self._lines]
        return torch.complex(parts[0], parts[1]).reshape(lags.shape)

    def spread(self, spectrum: Tensor) -> Tensor:
        """The Doppler ``[items]`` of Jakes fading with the same mean distance from the centroid."""
        distance = (self.dopplers - (spectrum @ self.dopplers)[:, None]).abs()
        return math.pi / 2 * (spectrum * distance).sum(-1)

    def quadratic(self, matrix: Tensor) -> Tensor:
        """tr(R X) ``[items, DOPPLERS]`` for each line's R and a Hermitian X ``[items, S, S]``."""
        packed, lines = pack(matrix).flatten(-2), self._lines[0] + self._lines[1]
        sums = packed.new_zeros(packed.shape[0], lines.shape[-1])
        return sums.scatter_add(-1, self._own_lags.flatten(-2), packed) @ lines.T
