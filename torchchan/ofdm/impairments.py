"""What an impairment of a link is, and how several of them add up."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Scene:
    """The batch that an impairment is drawn for.

    Attributes:
        runs: Independent runs.
        antennas: At the receiver.
        pilots: Where any stream has a pilot, boolean ``[symbols, subcarriers]``.
        used: The subcarriers that are not guards or DC, boolean ``[subcarriers]``.
        prefix: In samples.
        noise_variance: E|n|² of one cell.
        dtype: Of the cells.
    """

    runs: int
    antennas: int
    pilots: Tensor
    used: Tensor
    prefix: int
    noise_variance: float
    dtype: torch.dtype

    @property
    def symbols(self) -> int:
        return len(self.pilots)

    @property
    def subcarriers(self) -> int:
        return len(self.used)

    @property
    def tones(self) -> Tensor:
        """Each subcarrier's distance from DC, ``[subcarriers]``."""
        return torch.arange(self.subcarriers) - self.subcarriers // 2

    def per_run(self, symbols: int, tones: int = 1) -> tuple[int, ...]:
        """The shape of a draw that all antennas of a run share."""
        return (self.runs, 1, 1, symbols, tones)

    def per_antenna(self, symbols: int, tones: int) -> tuple[int, ...]:
        """The shape of a draw that differs between antennas."""
        return (self.runs, self.antennas, 1, symbols, tones)


@dataclass(frozen=True)
class Effect:
    """A draw of impairments: y = gain · (rotation · (passed · h x + noise) + interference).

    Each tensor broadcasts to ``[runs, antennas, 1, symbols, subcarriers]``.

    Attributes:
        rotation: The unit phasor that phase and timing offsets put on a cell.
        gain: The receiver's amplitude gain.
        passed: 0 where the signal drops out, and 1 elsewhere.
        interference: What is added to the cells.
        interference_power: Its E|·|², given which cells are hit.
    """

    rotation: Tensor | float = 1.0
    gain: Tensor | float = 1.0
    passed: Tensor | float = 1.0
    interference: Tensor | float = 0.0
    interference_power: Tensor | float = 0.0

    def joined(self, other: "Effect") -> "Effect":
        """Both effects at once, in either order."""
        return Effect(
            self.rotation * other.rotation,
            self.gain * other.gain,
            self.passed * other.passed,
            self.interference + other.interference,
            self.interference_power + other.interference_power,
        )

    def receive(self, signal: Tensor, noise: Tensor) -> Tensor:
        """The received cells, from the noiseless ``signal`` and the ``noise`` of the same shape."""
        return self.gain * ((self.passed * signal + noise) * self.rotation + self.interference)

    def cell_noise(self, noise_variance: float) -> Tensor:
        """The power of noise and interference in each cell; infinite where the signal is gone."""
        power = self.gain**2 * (noise_variance + self.interference_power)
        power = torch.as_tensor(power, dtype=torch.float64)
        return torch.where(torch.as_tensor(self.passed) > 0, power, math.inf)


class Impairment(ABC):
    """One fault of a link. Subclass it to add your own."""

    @abstractmethod
    def draw(self, scene: Scene, generator: torch.Generator) -> Effect:
        """Its effect on one batch."""


def random_phasors(shape: Sequence[int], generator: torch.Generator) -> Tensor:
    """Unit phasors with uniform phases, complex128 of this ``shape``."""
    cycles = torch.rand(*shape, generator=generator, dtype=torch.float64)
    return torch.exp(2j * math.pi * cycles)


def random_blocks(
    scene: Scene, rate: float, duration: int, groups: int, generator: torch.Generator
) -> Tensor:
    """Hit blocks of ``duration`` symbols at random, boolean ``[runs, 1, 1, symbols, groups]``."""
    block = torch.arange(scene.symbols) // duration
    chance = torch.rand(scene.per_run(int(block[-1]) + 1, groups), generator=generator)
    return chance[..., block, :] < rate
