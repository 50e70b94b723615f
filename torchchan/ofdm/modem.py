"""Cells to samples and back, and their way through a multipath channel."""

import math
import warnings
from typing import Protocol, runtime_checkable

import torch
from torch import Tensor, nn

from torchchan.checks import whole


class DrawnPaths(Protocol):
    """One draw of a channel, as a function of time. Reading it changes nothing."""

    @property
    def delays(self) -> Tensor:
        """In samples, not negative, ``[paths]``."""

    def gains(self, times: Tensor) -> Tensor:
        """The complex gains ``[..., times, paths]`` at ``times`` ``[times]``, in symbol periods.

        Symbol s lasts from s to s + 1, prefix first.
        """


@runtime_checkable
class MovingPaths(DrawnPaths, Protocol):
    """Paths whose delays change too. A link holds them still within each symbol."""

    def moving_delays(self, times: Tensor) -> Tensor:
        """In samples, not negative, ``[times, paths]``."""


def steering(delays: Tensor, subcarriers: int) -> Tensor:
    """Each path's response over the grid, complex128 ``[..., paths, subcarriers]``."""
    frequencies = (torch.arange(subcarriers, device=delays.device) - subcarriers // 2).double()
    return torch.exp(-2j * math.pi * delays.double()[..., None] * frequencies / subcarriers)


class Modem(nn.Module):
    """OFDM with a cyclic prefix and a unitary FFT, so a cell and a sample have the same noise."""

    def __init__(self, subcarriers: int, prefix: int) -> None:
        super().__init__()
        self.subcarriers = whole("subcarriers", subcarriers)
        self.prefix = whole("prefix", prefix, 0, subcarriers)
        self.length = subcarriers + prefix

    def modulate(self, cells: Tensor) -> Tensor:
        """``[..., symbols, subcarriers]`` to samples ``[..., symbols, prefix + subcarriers]``."""
        body = torch.fft.ifft(torch.fft.ifftshift(cells, -1), norm="ortho")
        return torch.cat([body[..., self.subcarriers - self.prefix :], body], -1)

    def demodulate(self, samples: Tensor) -> Tensor:
        """The inverse of ``modulate``."""
        return torch.fft.fftshift(torch.fft.fft(samples[..., self.prefix :], norm="ortho"), -1)

    def sample_times(self, symbols: int, start: int = 0) -> Tensor:
        """The time of each sample in symbol periods, ``[symbols, prefix + subcarriers]``."""
        samples = torch.arange(start * self.length, (start + symbols) * self.length)
        return samples.double().view(symbols, self.length) / self.length

    def middles(self, symbols: int, start: int = 0) -> Tensor:
        """The middle of each symbol's FFT window in symbol periods, ``[symbols]``."""
        middle = (self.prefix + (self.subcarriers - 1) / 2) / self.length
        return torch.arange(start, start + symbols).double() + middle

    def forward(
        self, cells: Tensor, gains: Tensor, delays: Tensor, previous: Tensor | None = None
    ) -> Tensor:
        """Send cells through moving paths: y(t) = Σ g_p(t) x(t − τ_p), with no noise.

        x is the continuous waveform, so a delay between samples is exact and needs no filter.

        Args:
            cells: ``[..., symbols, subcarriers]``.
            gains: At each sample, ``[..., symbols, prefix + subcarriers, paths]``.
            delays: In samples, ``[paths]``, up to one symbol.
            previous: The symbol sent before these, ``[..., 1, subcarriers]``; silence if None.

        Returns:
            Samples ``[..., symbols, prefix + subcarriers]``.
        """
        if delays.min() < 0 or delays.max() > self.length:
            raise ValueError(
                f"delays must lie within one symbol, 0 to {self.length} samples, "
                f"got {delays.min():.4g} to {delays.max():.4g}"
            )
        if delays.max() > self.prefix:
            warnings.warn(
                f"a delay of {delays.max():.4g} samples exceeds the prefix of {self.prefix}, "
                "so symbols interfere",
                stacklevel=2,
            )
        if previous is None:
            previous = torch.zeros_like(cells[..., :1, :])
        stream = torch.cat([previous, cells], -2)
        shifts = delays.ceil()
        advances = steering(delays - shifts, self.subcarriers).to(cells)
        samples = cells.new_zeros(())
        for path, shift in enumerate(shifts.long().tolist()):
            waveform = self.modulate(stream * advances[path]).flatten(-2).roll(shift, -1)
            delayed = waveform.unflatten(-1, (-1, self.length))[..., 1:, :]
            samples = samples + gains[..., path] * delayed
        return samples

    def leakage(self, gains: Tensor, delays: Tensor, reach: int) -> Tensor:
        """The band of the matrix from sent to received cells, for delays within the prefix.

        Args:
            gains: ``[..., symbols, prefix + subcarriers, paths]``.
            delays: ``[paths]``.
            reach: Neighbours on each side.

        Returns:
            ``[..., symbols, subcarriers, 2 * reach + 1]``. Entry ``[k, reach + d]`` is the gain
            from cell ``k + d``, counted cyclically, to cell ``k``; ``d = 0`` is the channel.
        """
        offsets = torch.arange(-reach, reach + 1, device=gains.device)
        spread = torch.fft.ifft(gains[..., self.prefix :, :], dim=-2)[..., offsets, :]
        response = spread @ steering(delays, self.subcarriers).to(gains)
        sources = torch.arange(self.subcarriers, device=gains.device)[:, None] + offsets
        return response[..., offsets + reach, sources % self.subcarriers]
