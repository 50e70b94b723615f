"""What else reaches the receiver, and what fails to.

All antennas of a run are hit in the same cells, each with its own waveform or phase.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchchan.checks import number, whole
from torchchan.ofdm.constellation import points
from torchchan.ofdm.impairments import Effect, Impairment, Scene, random_blocks, random_phasors


@dataclass(frozen=True)
class Interference(Impairment):
    """Gaussian interference on a band, steady or in random blocks of symbols and tones.

    Attributes:
        power: In each cell that is hit, in dB over ``over``.
        over: ``"signal"``, a data cell through a channel of unit power, or ``"noise"``.
        band: The lowest and the highest tone, counted from DC; all that are used if None.
        rate: The chance that a block is hit.
        duration: Symbols in a block.
        width: Tones in a block; the whole band if None.
    """

    power: float = 0.0
    over: str = "signal"
    band: Sequence[int] | None = None
    rate: float = 1.0
    duration: int = 1
    width: int | None = None

    def __post_init__(self) -> None:
        number("Interference.power", self.power, -200, 200)
        if self.over not in ("signal", "noise"):
            raise ValueError(f"Interference.over must be 'signal' or 'noise', got {self.over!r}")
        if self.band is not None:
            if not isinstance(self.band, Sequence) or len(self.band) != 2:
                raise ValueError(f"Interference.band must be [lowest, highest], got {self.band!r}")
            lowest = whole("Interference.band's lowest tone", self.band[0], -(2**31))
            whole("Interference.band's highest tone", self.band[1], lowest)
        number("Interference.rate", self.rate, 0, 1)
        whole("Interference.duration", self.duration)
        if self.width is not None:
            whole("Interference.width", self.width)

    def draw(self, scene: Scene, generator: torch.Generator) -> Effect:
        tones = scene.tones
        lowest, highest = self.band or tones[scene.used][[0, -1]].tolist()
        inside = _on_grid(scene, "Interference.band", lowest, highest)
        group = (tones.clamp(lowest, highest) - lowest) // (self.width or scene.subcarriers)
        blocks = random_blocks(scene, self.rate, self.duration, int(group[-1]) + 1, generator)
        level = 10 ** (self.power / 10) * (scene.noise_variance if self.over == "noise" else 1)
        shape = scene.per_antenna(scene.symbols, scene.subcarriers)
        waveform = torch.randn(shape, generator=generator, dtype=scene.dtype)
        return _added(scene, waveform, level, blocks[..., group] & inside)


@dataclass(frozen=True)
class Spur(Impairment):
    """A constant on one subcarrier, such as the oscillator's leakage at DC.

    Attributes:
        power: In dB over a data cell through a channel of unit power.
        tone: Counted from DC.
    """

    power: float = 0.0
    tone: int = 0

    def __post_init__(self) -> None:
        number("Spur.power", self.power, -200, 200)
        whole("Spur.tone", self.tone, -(2**31))

    def draw(self, scene: Scene, generator: torch.Generator) -> Effect:
        hit = _on_grid(scene, "Spur.tone", self.tone, self.tone)
        phasors = random_phasors(scene.per_antenna(1, 1), generator)
        return _added(scene, phasors, 10 ** (self.power / 10), hit)


@dataclass(frozen=True)
class CollidingPilots(Impairment):
    """An idle neighbour, over a flat and still channel, whose QPSK pilots lie on the link's.

    Attributes:
        power: In dB over a data cell through a channel of unit power.
        period: Symbols after which its pilots repeat; 140 is an LTE frame.
    """

    power: float = -10.0
    period: int = 140

    def __post_init__(self) -> None:
        number("CollidingPilots.power", self.power, -200, 200)
        whole("CollidingPilots.period", self.period)

    def draw(self, scene: Scene, generator: torch.Generator) -> Effect:
        shape = scene.per_run(min(self.period, scene.symbols), scene.subcarriers)
        frame = points("qpsk", scene.dtype)[torch.randint(4, shape, generator=generator)]
        sent = frame[..., torch.arange(scene.symbols) % self.period, :]
        waveform = sent * random_phasors(scene.per_antenna(1, 1), generator)
        return _added(scene, waveform, 10 ** (self.power / 10), scene.pilots)


@dataclass(frozen=True)
class Dropouts(Impairment):
    """The signal vanishes for random blocks of symbols. The noise and the true channel go on.

    Attributes:
        rate: The chance that a block is lost.
        duration: Symbols in a block.
    """

    rate: float = 0.02
    duration: int = 2

    def __post_init__(self) -> None:
        number("Dropouts.rate", self.rate, 0, 1)
        whole("Dropouts.duration", self.duration)

    def draw(self, scene: Scene, generator: torch.Generator) -> Effect:
        lost = random_blocks(scene, self.rate, self.duration, 1, generator)
        return Effect(passed=(~lost).to(scene.dtype.to_real()))


def _on_grid(scene: Scene, name: str, lowest: int, highest: int) -> Tensor:
    """Which subcarriers lie from tone ``lowest`` to ``highest``, boolean ``[subcarriers]``."""
    first, last = scene.tones[[0, -1]].tolist()
    if lowest < first or highest > last:
        raise ValueError(
            f"{name} is counted from DC, so on {scene.subcarriers} subcarriers it must lie from "
            f"{first} to {last}, got {lowest if lowest < first else highest}"
        )
    return (scene.tones >= lowest) & (scene.tones <= highest)


def _added(scene: Scene, waveform: Tensor, level: float, hit: Tensor) -> Effect:
    """Add a ``waveform`` of unit power, raised to ``level``, to the cells that are ``hit``."""
    power = level * hit.to(scene.dtype.to_real())
    return Effect(interference=waveform.to(scene.dtype) * power.sqrt(), interference_power=power)
