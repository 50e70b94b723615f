"""From basis coefficients to received cells, and to the channel that they stand for."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchchan.filters import Gaussian
from torchchan.filters.steps import kronecker
from torchchan.ofdm.modem import steering


def per_tap(block: Tensor, taps: Tensor | int) -> Tensor:
    """``taps`` ⊗ ``block`` on the last two axes; a number stands for the identity of that size."""
    outer = torch.eye(taps, device=block.device) if isinstance(taps, int) else taps
    return kronecker(outer, block)


def path_shapes(delays: Tensor, powers: Tensor, subcarriers: int) -> Tensor:
    """The shapes of known paths, scaled so that each has coefficients of unit power."""
    return steering(delays, subcarriers).mT * powers.sqrt()


class BEM(NamedTuple):
    """A basis expansion model of the channel within one symbol.

    Subcarrier k's gain at sample n is Σ shapes[k, l] basis[n, d] c[l, d].
    A filter's state is c, flattened. Everything is complex128.

    Attributes:
        basis: Over the FFT window, ``[subcarriers, terms]``.
        shapes: Each tap's response, ``[..., subcarriers, taps]``.
    """

    basis: Tensor
    shapes: Tensor

    def regressors(self, sent: Tensor) -> Tensor:
        """H ``[..., subcarriers, states]`` such that the cells ``sent`` arrive as H c."""
        waves = torch.fft.ifft(self.shapes.mT * sent[..., None, :])
        return torch.fft.fft(waves[..., None, :] * self.basis.mT).flatten(-3, -2).mT

    def coefficients(self, mean: Tensor) -> Tensor:
        """A state ``[..., states]`` at each subcarrier, ``[..., subcarriers, terms]``."""
        taps = mean.unflatten(-1, (-1, self.basis.shape[-1]))
        return torch.einsum("...kl,...ld->...kd", self.shapes, taps)

    def errors(self, covariance: Tensor, weights: Tensor) -> Tensor:
        """The variance of ``coefficients @ weights``, ``[..., subcarriers, columns]``."""
        blocks = covariance.unflatten(-1, (-1, len(weights))).unflatten(-3, (-1, len(weights)))
        taps = torch.einsum("...ldme,dej->...lmj", blocks, weights[:, None] * weights.conj())
        pairs = self.shapes[..., None] * self.shapes[..., None, :].conj()
        return torch.einsum("...klm,...lmj->...kj", pairs, taps).real.clamp_min(0)

    def channel(self, belief: Gaussian) -> tuple[Tensor, Tensor]:
        """The gain averaged over the symbol, and its variance, ``[..., subcarriers]``."""
        average = self.basis.mean(0)
        taps = belief.mean.unflatten(-1, (-1, len(average))) @ average
        channel = torch.einsum("...kl,...l->...k", self.shapes, taps)
        return channel, self.errors(belief.covariance, average[:, None])[..., 0]


def leakage(basis: Tensor, coefficients: Tensor, reach: int) -> Tensor:
    """``Estimate.ici`` from ``coefficients`` ``[..., subcarriers, terms]``."""
    subcarriers = len(basis)
    reach = min(reach, (subcarriers - 1) // 2)
    offsets = torch.arange(-reach, reach + 1, device=basis.device)
    from_each = coefficients @ torch.fft.ifft(basis, dim=0)[offsets].mT.to(coefficients)
    sources = (torch.arange(subcarriers, device=basis.device)[:, None] + offsets) % subcarriers
    return from_each[..., sources, offsets + reach]
