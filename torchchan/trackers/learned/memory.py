"""What a learned tracker carries from one block of symbols to the next."""

import torch
from torch import Tensor, nn

# ``Memory.average`` divides by decay**BLOCK, which must stay within double precision.
BLOCK = 128


class Memory(dict[str, Tensor]):
    """Tensors by name, and causal operations on ``[items, symbols, ...]`` that keep their own."""

    def previous(self, name: str, values: Tensor, first: float = 0.0) -> Tensor:
        """``values`` one symbol late, with ``first`` at the start of the stream."""
        before = self.get(name, torch.full_like(values[:, :1], first))
        self[name] = values[:, -1:].clone()
        return torch.cat([before.to(values), values[:, :-1]], 1)

    def total(self, name: str, values: Tensor, has_pilots: Tensor, decay: float) -> Tensor:
        """A sum of ``[items, symbols]`` over the symbols with pilots, each of which fades it."""
        fade = decay ** has_pilots.cumsum(1).double()
        total = fade * (self.get(name, 0) + (torch.where(has_pilots, values, 0) / fade).cumsum(1))
        self[name] = total[:, -1:].clone()
        return total.to(values.dtype)

    def average(self, name: str, values: Tensor, has_pilots: Tensor, decay: float) -> Tensor:
        """The mean with the weights of ``total``; 0 until a symbol has pilots."""
        count = self.total(f"{name} count", torch.ones_like(values), has_pilots, decay)
        return self.total(name, values, has_pilots, decay) / count.clamp_min(1e-6)

    def recur(self, name: str, network: nn.GRU, features: Tensor) -> Tensor:
        """Run a batch-first network on from where it stopped."""
        hidden = self[name].to(features) if name in self else None
        output, self[name] = network(features, hidden)
        return output
