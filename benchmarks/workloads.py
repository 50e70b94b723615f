"""The problems that are timed: fading states seen through a different H for every item and step."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchchan.filters import FilterResult, Gaussian, HInfinityFilter, IMMFilter, KalmanFilter

# Batch, steps, states, observations.
SHAPES = {
    "scalar": (32768, 100, 2, 1),
    "prefix": (256, 200, 8, 16),
    "dense": (256, 200, 12, 64),
    "single": (1, 2000, 8, 16),
}
NEARBY = {
    "near scalar": (20000, 130, 3, 1),
    "near prefix": (250, 150, 7, 19),
    "near dense": (200, 150, 13, 57),
}
NOISE = 0.1
SWITCHING = [[0.9, 0.05, 0.05], [0.05, 0.9, 0.05], [0.05, 0.05, 0.9]]
MODE_SCALES = 0.25, 1.0, 4.0


@dataclass(frozen=True)
class Workload:
    """A complex64 model with unit stationary covariance, and data drawn from it."""

    transition: Tensor
    process_noise: Tensor
    y: Tensor
    H: Tensor

    @property
    def start(self) -> Gaussian:
        identity = torch.eye(len(self.transition), dtype=torch.complex64)
        return Gaussian(torch.zeros_like(identity[0]), identity)

    def part(self, items: int | None = None, steps: int | None = None) -> "Workload":
        return replace(self, y=self.y[:items, :steps], H=self.H[:items, :steps])

    def kalman(self) -> KalmanFilter:
        return KalmanFilter(self.transition, self.process_noise)

    def hinfinity(self, trainable: bool = False) -> HInfinityFilter:
        return HInfinityFilter(self.transition, self.process_noise, 0.05, trainable=trainable)

    def imm(self, trainable: bool = False) -> IMMFilter:
        F, Q = self.transition, self.process_noise
        modes = [KalmanFilter(F, scale * Q, trainable=trainable) for scale in MODE_SCALES]
        return IMMFilter(modes, torch.tensor(SWITCHING), trainable=trainable)

    def run(self, module: torch.nn.Module, backend: str = "auto") -> FilterResult:
        return module(self.y, self.H, NOISE, self.start, backend=backend)


def draw(batch: int, steps: int, size: int, entries: int) -> Workload:
    generator = torch.Generator().manual_seed(0)

    def normal(*shape: int) -> Tensor:
        return torch.randn(shape, dtype=torch.complex64, generator=generator)

    transition = 0.99 * torch.linalg.qr(normal(size, size)).Q
    innovation = 1 - 0.99**2
    H, y = normal(batch, steps, entries, size), math.sqrt(NOISE) * normal(batch, steps, entries)
    state = normal(batch, size)
    for step in range(steps):
        state = state @ transition.T + math.sqrt(innovation) * normal(batch, size)
        y[:, step] += (H[:, step] * state[:, None]).sum(-1)
    return Workload(transition, innovation * torch.eye(size, dtype=torch.complex64), y, H)
