"""What the stages make of a window."""

import math
from dataclasses import dataclass

from torch import Tensor

from torchchan.trackers.hybrid.posterior.calibration import Calibration, FitFacts
from torchchan.trackers.hybrid.posterior.solve import WindowSolution
from torchchan.trackers.hybrid.window import ScaledWindow


@dataclass(frozen=True)
class WindowFit:
    """The statistics of a window and its posterior, for pilots scaled to unit power.

    Attributes:
        profile: ``[items, J]``.
        spectrum: ``[items, lines]``, with a sum of 1.
        noise: The variance of a least-squares estimate of the mean weight, ``[items]``.
        level: The profile and the noise times this are relative to the pilots' power, ``[items]``.
        tone_noise: Each tone's noise over the nominal level, ``[items, tones]``.
        facts: What ``calibration`` reads.
    """

    window: ScaledWindow
    solution: WindowSolution
    profile: Tensor
    spectrum: Tensor
    noise: Tensor
    level: Tensor
    tone_noise: Tensor
    facts: FitFacts
    calibration: Calibration

    def at(self, times: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The estimate at ``times`` ``[items, Q]``.

        Returns:
            The channel and its variance, ``[items, A, Q, tones]``, and the factor on the floor
            that ``widened`` gives that, ``[items, Q]``.
        """
        window, level = self.window, self.level[:, None, None, None]
        correlation = window.dopplers.correlation(self.spectrum, times)
        mean, *parts = self.solution.at(correlation, window.delays.tone_power(self.profile))
        variance, caution = self.calibration(*(x * level for x in parts), self.facts, times)
        amplitude = window.amplitude[:, None, None, None]
        some = window.has_pilots[:, None, None, None].to(variance)
        variance = (1 - some).addcmul(variance, some * amplitude.square())
        return mean * (amplitude * window.delays.centring.conj()), variance, caution

    def lost_at(self, times: Tensor) -> Tensor:
        """Whether the symbols at ``times`` ``[items, Q]`` are dropouts."""
        same = times.unsqueeze(-1) == self.window.dopplers.times.unsqueeze(-2)
        return (same & self.window.lost[:, None]).any(-1)

    @property
    def scale(self) -> Tensor:
        """The power to which the profile and the noise refer, ``[items]``."""
        return self.window.amplitude.square() * self.level

    @property
    def noise_variance(self) -> Tensor:
        """E|n|² of a cell, ``[items]``; 0 if there are no pilots."""
        return self.noise * self.scale * self.window.unit_weight * self.window.has_pilots

    @property
    def centroid(self) -> Tensor:
        """Of the Doppler spectrum, in cycles a symbol, but at most the estimate's, ``[items]``.

        In a long window, a line's power hardly changes the estimate, so a network may skew it.
        """
        grid = self.window.dopplers
        correlations = (grid.correlation(self.spectrum, grid.times + x) for x in (0, 1))
        most = self.solution.turn(*correlations).abs() / (2 * math.pi)
        return (self.spectrum @ grid.dopplers).clamp(-most, most)

    @property
    def doppler(self) -> Tensor:
        """That of Jakes fading with the same mean distance from the centroid, ``[items]``."""
        return self.window.dopplers.spread(self.spectrum)
