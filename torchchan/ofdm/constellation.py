"""Gray-labelled constellations of unit mean energy, as in 3GPP TS 38.211, 5.1."""

import torch
from torch import Tensor, nn

BITS = {"bpsk": 1, "qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}


def _labels(bits: int) -> Tensor:
    """The bits of 0, 1, ..., most significant first, ``[2**bits, bits]``."""
    return (torch.arange(2**bits)[:, None] >> torch.arange(bits - 1, -1, -1)) & 1


def _levels(labels: Tensor) -> Tensor:
    """The Gray amplitudes ±1, ±3, ... of ``labels`` ``[..., bits]``, ``[...]``."""
    signs = (1 - 2 * labels).double()
    level = signs[..., -1]
    for depth in range(1, labels.shape[-1]):
        level = signs[..., -1 - depth] * (2**depth - level)
    return level


def points(name: str, dtype: torch.dtype = torch.complex64) -> Tensor:
    """The points of a constellation, ``[2**bits]``, indexed by their bit label.

    Counted from the most significant, even bits set the real part and odd bits the imaginary
    part. BPSK is ±1.
    """
    if not isinstance(name, str) or name not in BITS:
        raise ValueError(f"constellation must be one of {', '.join(BITS)}, got {name!r}")
    labels = _labels(BITS[name])
    values = _levels(labels[:, ::2]) + 1j * (0 if name == "bpsk" else _levels(labels[:, 1::2]))
    return (values / values.abs().square().mean().sqrt()).to(dtype)


class Constellation(nn.Module):
    """Maps bits to symbols, and noisy symbols back to bits or log-likelihood ratios."""

    def __init__(self, name: str) -> None:
        super().__init__()
        self.name = name
        # Not buffers, which a cast of the module would round or strip of their imaginary parts.
        self._points = points(name, torch.complex128)
        self.smallest_level = self._points.real.abs().min().item()
        self.bits = BITS[name]
        self._weights = 2 ** torch.arange(self.bits - 1, -1, -1)

    def forward(self, bits: Tensor, dtype: torch.dtype = torch.complex64) -> Tensor:
        """Map ``bits`` ``[..., bits]`` to symbols ``[...]``."""
        if bits.shape[-1:] != (self.bits,):
            raise ValueError(f"{self.name} takes [..., {self.bits}] bits, got {tuple(bits.shape)}")
        labels = (bits.long() * self._weights.to(bits.device)).sum(-1)
        return self._points.to(bits.device, dtype).take(labels)

    def decide(self, symbols: Tensor) -> Tensor:
        """The bits of the nearest point, boolean ``[..., bits]``."""
        parts = self._parts(symbols)
        # Undoes ``_levels``: each bit is a sign, after folding the axis about the last boundary.
        signs = [parts < 0]
        for depth in reversed(range(1, self.bits // parts.shape[-1])):
            parts = 2**depth * self.smallest_level - parts.abs()
            signs.append(parts < 0)
        return torch.cat(signs, -1)

    def llr(self, symbols: Tensor, noise_variance: Tensor | float) -> Tensor:
        """Exact log P(1) / P(0) for each bit, ``[..., bits]``, under CN(0, ``noise_variance``)."""
        distance, labels = self._distances(symbols)
        variance = torch.as_tensor(noise_variance).to(distance)
        if (variance < 0).any():
            raise ValueError("noise_variance must not be negative")
        # Symbols have unit energy, so noise below their rounding error means nothing.
        variance = variance.clamp_min(torch.finfo(distance.dtype).eps ** 2)
        score = (-distance / variance[..., None, None])[..., None]
        ones = score.masked_fill(~labels, -torch.inf).logsumexp(-2)
        zeros = score.masked_fill(labels, -torch.inf).logsumexp(-2)
        return (ones - zeros).mT.flatten(-2)

    def _parts(self, symbols: Tensor) -> Tensor:
        """The real and, but for BPSK, the imaginary part, ``[..., parts]``."""
        return torch.stack([symbols.real, symbols.imag][: self.bits], -1)

    def _distances(self, symbols: Tensor) -> tuple[Tensor, Tensor]:
        """Squared distances ``[..., parts, levels]``, and the levels' bits ``[levels, bits]``.

        A square constellation splits into its real and imaginary parts, so 256-QAM needs 32
        distances and not 256.
        """
        parts = self._parts(symbols)
        labels = _labels(self.bits // parts.shape[-1])
        levels = _levels(labels) * self.smallest_level
        return (parts[..., None] - levels.to(parts)).square(), labels.bool().to(symbols.device)
