"""A tracker between a learned front end and a learned demapper, in a plain PyTorch loop.

The radio has an IQ imbalance that the tracker knows nothing about. The only loss is on the bits,
and its gradient passes through the demapper and the tracker to the front end. The tracker's own
weights learn too, more slowly, since they start trained.
"""

import argparse

import torch
from torch import Tensor, nn

from torchchan import HybridTracker
from torchchan.channels import FadingChannel
from torchchan.ofdm import Link

LINK = Link(subcarriers=32, prefix=8, snr=20)
CHANNEL = FadingChannel(doppler=0.02, delays=[0.0, 0.8, 1.7])
IMBALANCE = 0.3 + 0.2j


def mirrored(cells: Tensor) -> Tensor:
    """What an IQ imbalance leaks into each subcarrier: the conjugate of its mirror image."""
    return cells.flip(-1).roll(1, -1).conj()


class Receiver(nn.Module):
    def __init__(self, tracker: nn.Module) -> None:
        super().__init__()
        self.image = nn.Parameter(torch.zeros(2))
        self.tracker = tracker
        self.demapper = nn.Sequential(nn.Linear(4, 16), nn.ReLU(), nn.Linear(16, 2))

    def forward(self, received: Tensor, known: Tensor) -> Tensor:
        """The logits of each cell's two bits."""
        cleaned = received - torch.view_as_complex(self.image) * mirrored(received)
        estimate = self.tracker(cleaned, known)
        matched = cleaned * estimate.channel.conj()
        features = [matched.real, matched.imag, estimate.channel.abs(), estimate.variance.sqrt()]
        # The network only corrects the plain QPSK demapper.
        return self.demapper(torch.stack(features, -1)) - 4 * torch.view_as_real(matched)


def bit_loss(receiver: nn.Module, generator: torch.Generator) -> tuple[Tensor, float]:
    """The cross-entropy and the bit error rate of a fresh batch."""
    frame = LINK(CHANNEL, 16, 14, generator)
    logits = receiver(frame.received + IMBALANCE * mirrored(frame.received), frame.known)
    logits, bits = logits[:, frame.data], frame.bits[:, frame.data]
    loss = nn.functional.binary_cross_entropy_with_logits(logits, bits.to(logits))
    return loss, ((logits > 0) != bits).float().mean().item()


def train(steps: int) -> Receiver:
    torch.manual_seed(0)
    receiver = Receiver(HybridTracker(smooth=True))
    optimizer = torch.optim.Adam([receiver.image, *receiver.demapper.parameters()], 0.02)
    optimizer.add_param_group({"params": receiver.tracker.parameters(), "lr": 1e-4})
    generator = torch.Generator().manual_seed(0)
    for step in range(1, steps + 1):
        loss, error_rate = bit_loss(receiver, generator)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        if step == 1 or step % 20 == 0:
            found = torch.view_as_complex(receiver.image).item()
            print(f"step {step:3}: BER {error_rate:.4f}, imbalance {found:.2f} of {IMBALANCE:.2f}")
    return receiver


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=100)
    train(parser.parse_args().steps)
