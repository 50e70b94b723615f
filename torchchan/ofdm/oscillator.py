"""Faults of the receiver's clock, oscillator and gain. All antennas of a run share them."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchchan.checks import number, whole
from torchchan.ofdm.impairments import Effect, Impairment, Scene, random_phasors
from torchchan.ofdm.modem import steering


@dataclass(frozen=True)
class ClockOffset(Impairment):
    """A sample clock error: all delays grow by ppm · 10⁻⁶ · (prefix + FFT size) samples a symbol.

    Attributes:
        ppm: Positive if the receiver's clock is fast.
        follow: The FFT window follows the drift in whole samples, which leaves a sawtooth.
    """

    ppm: float
    follow: bool = False

    def __post_init__(self) -> None:
        number("ClockOffset.ppm", self.ppm, -10_000, 10_000)
        if not isinstance(self.follow, bool):
            raise TypeError(f"ClockOffset.follow must be True or False, got {self.follow!r}")

    def draw(self, scene: Scene, generator: torch.Generator) -> Effect:
        samples = torch.arange(scene.symbols).double() * (scene.prefix + scene.subcarriers)
        delay = self.ppm * 1e-6 * samples
        return _delayed(scene, delay - delay.round() if self.follow else delay)


@dataclass(frozen=True)
class TimingSteps(Impairment):
    """The FFT window jumps at regular times, each time early or late at random.

    Attributes:
        samples: The size of a step.
        period: Symbols from one step to the next, and before the first.
    """

    samples: float = 1.0
    period: int = 100

    def __post_init__(self) -> None:
        number("TimingSteps.samples", self.samples, 0)
        whole("TimingSteps.period", self.period)

    def draw(self, scene: Scene, generator: torch.Generator) -> Effect:
        stretch, signs = _steps(scene, self.period, generator)
        return _delayed(scene, self.samples * (signs.cumsum(-1) - signs[..., :1])[..., stretch])


@dataclass(frozen=True)
class GainSteps(Impairment):
    """An AGC that steps up or down at random, and back at its next step. It scales the noise too.

    Attributes:
        decibels: The size of a step.
        period: Symbols from one step to the next, and before the first.
    """

    decibels: float = 6.0
    period: int = 100

    def __post_init__(self) -> None:
        number("GainSteps.decibels", self.decibels, 0, 100)
        whole("GainSteps.period", self.period)

    def draw(self, scene: Scene, generator: torch.Generator) -> Effect:
        stretch, signs = _steps(scene, self.period, generator)
        level = self.decibels * signs[..., stretch] * (stretch % 2)
        return Effect(gain=(10 ** (level[..., None] / 20)).to(scene.dtype.to_real()))


@dataclass(frozen=True)
class PhaseNoise(Impairment):
    """A random walk of the common phase, without the ICI of its movement within a symbol.

    Attributes:
        degrees: The standard deviation of the step from one symbol to the next.
    """

    degrees: float

    def __post_init__(self) -> None:
        number("PhaseNoise.degrees", self.degrees, 0)

    def draw(self, scene: Scene, generator: torch.Generator) -> Effect:
        steps = torch.randn(scene.per_run(scene.symbols), generator=generator, dtype=torch.float64)
        phase = math.radians(self.degrees) * steps.cumsum(-2)
        return Effect(rotation=torch.exp(1j * phase).to(scene.dtype))


@dataclass(frozen=True)
class SlotPhase(Impairment):
    """A new uniform phase in each slot, as from a transmitter that is off between slots.

    Attributes:
        slot: Symbols in a slot.
    """

    slot: int = 14

    def __post_init__(self) -> None:
        whole("SlotPhase.slot", self.slot)

    def draw(self, scene: Scene, generator: torch.Generator) -> Effect:
        slot = torch.arange(scene.symbols) // self.slot
        phasors = random_phasors(scene.per_run(int(slot[-1]) + 1), generator)
        return Effect(rotation=phasors[..., slot, :].to(scene.dtype))


def _delayed(scene: Scene, delay: Tensor) -> Effect:
    """The effect of a common ``delay`` in samples, ``[..., symbols]``."""
    return Effect(rotation=steering(delay, scene.subcarriers).to(scene.dtype))


def _steps(scene: Scene, period: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Each symbol's stretch ``[symbols]``, and a sign for each, ``[runs, 1, 1, stretches]``."""
    stretch = torch.arange(scene.symbols) // period
    coins = torch.randint(2, (scene.runs, 1, 1, int(stretch[-1]) + 1), generator=generator)
    return stretch, 2.0 * coins.double() - 1
