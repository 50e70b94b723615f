"""Filters whose model a small recurrent network corrects at each symbol.

The idea is that of Pratik and others, "Neural Augmentation of Kalman Filter with Hypernetwork for
Channel Tracking". Here the network reads the innovations of an uncorrected first pass, so that the
corrected pass is one call of a filter, on the fused kernel and its adjoint.
"""

import math
from dataclasses import replace
from importlib.resources import as_file, files

import torch
from torch import Tensor, nn

from torchchan.checks import number
from torchchan.filters.steps import abs_squared
from torchchan.trackers.imm import IMMTracker
from torchchan.trackers.interface import Estimate, State, check_state
from torchchan.trackers.learned.alignment import offsets
from torchchan.trackers.learned.bank import LearnedBank
from torchchan.trackers.learned.base import LearnedTracker, Track
from torchchan.trackers.learned.checkpoints import read_checkpoint, restore
from torchchan.trackers.learned.memory import Memory
from torchchan.trackers.learned.networks import Corrector, Gate, bounded
from torchchan.trackers.learned.pilots import PackedPilots
from torchchan.trackers.learned.sample_statistics import SampleStatistics

# The filters' time grows with the cube of this.
_STATES = 40
_LEAST_NOISE = 1e-6


def _relative(pilots: PackedPilots, log_noise: Tensor) -> Tensor:
    """Each pilot's noise over the power, from its logarithm at weight 1."""
    return (log_noise.exp() + _LEAST_NOISE) / torch.where(pilots.present, pilots.weight, 1)


class NeuralKalmanTracker(LearnedTracker):
    """A Kalman filter on a learned prior, whose speed and noise a network sets at each symbol.

    Untrained, it is the Kalman filter of its prior.

    Args:
        subcarriers: The width at which the prior is kept; 64 by default.
        rank: The directions of the channel that it follows; 12 by default.
        order: The poles of each.
        hidden: The size of the network's state.
        any_width: Take grids of other widths, as having the same delays in samples.
    """

    def __init__(
        self,
        subcarriers: int | None = None,
        rank: int | None = None,
        order: int = 2,
        hidden: int = 24,
        any_width: bool = True,
    ) -> None:
        super().__init__(subcarriers, rank, any_width)
        self.bank = LearnedBank(1, self.subspace.rank, order)
        self.log_noise = nn.Parameter(torch.tensor(math.log(0.1)))
        self.corrector = Corrector(hidden, 3)

    @torch.no_grad()
    def start_from(self, statistics: SampleStatistics) -> None:
        super().start_from(statistics)
        self.bank.dynamics.start_from(statistics.motion(self.subspace.rank, 1))
        self.log_noise.fill_(math.log(statistics.noise))

    def _track(self, value: Tensor, weight: Tensor, memory: Memory, *given: Tensor) -> Track:
        pilots = PackedPilots.pack(value, weight, memory)
        basis, usual = self.subspace(value.shape[-1]).to(value), self.log_noise.to(weight)
        first = self.bank("first", pilots, basis, _relative(pilots, usual), memory)
        cells, symbols = self.corrector(pilots, first, basis, memory)
        noise, pace, calibration = symbols.split(1, -1)
        noise = _relative(pilots, usual + bounded(cells + noise, 25))
        # The step into a symbol must be chosen before it, or the prediction would have seen it.
        speed = memory.previous("pace", bounded(pace[..., 0], 4)).exp()
        track = self.bank("second", pilots, basis, noise, memory, speed)
        return track._replace(variance=track.variance * bounded(calibration, 5).exp())


class NeuralHInfinityTracker(NeuralKalmanTracker):
    """``NeuralKalmanTracker`` on the H∞ filter.

    Args:
        theta: Where the learned θ starts. It bounds the mean squared error of gains of unit power,
            and is lowered at any symbol where it would be infeasible.
    """

    def __init__(
        self,
        subcarriers: int | None = None,
        rank: int | None = None,
        order: int = 2,
        hidden: int = 24,
        any_width: bool = True,
        theta: float = 0.5,
    ) -> None:
        super().__init__(subcarriers, rank, order, hidden, any_width)
        self.bank = LearnedBank(1, self.subspace.rank, order, number("theta", theta, 0))


class NeuralIMMTracker(LearnedTracker):
    """``IMMTracker``, joined by filters that know a site's delays and Doppler spectra beforehand.

    A network reads ``IMMTracker``'s innovations and sets the noise of each pilot for a bank of
    learned modes. A gate blends the two tracks, and shuts where the learned one predicts worse.
    Untrained, it is ``IMMTracker``. ``mode_probability``, ``doppler`` and ``noise_variance`` are
    always that tracker's.

    Args:
        subcarriers: The width at which the prior is kept; 64 by default.
        rank: The directions of the channel that the learned modes follow; 12 by default.
        order: The poles of each; by default 2 to 4, as many as fit in 40 states.
        modes: The learned modes; by default 3, or 1 where even 2 poles pass 40 states.
        hidden: The size of each network's state.
        any_width: Take grids of other widths, as having the same delays in samples.
        pretrained: Load the weights that come with torchchan, which need the default sizes.
        antenna_axes: As for ``IMMTracker``. The learned modes take each antenna alone.
        align: As for ``IMMTracker``.

    Example:
        >>> out = NeuralIMMTracker(pretrained=True)(received, known)
    """

    def __init__(
        self,
        subcarriers: int | None = None,
        rank: int | None = None,
        order: int | None = None,
        modes: int | None = None,
        hidden: int = 24,
        any_width: bool = True,
        pretrained: bool = False,
        antenna_axes: int = 0,
        align: bool = False,
    ) -> None:
        super().__init__(subcarriers, rank, any_width)
        self.parent = IMMTracker(antenna_axes=antenna_axes, align=align)
        rank = self.subspace.rank
        order = min(max(_STATES // rank, 2), 4) if order is None else order
        self.bank = LearnedBank(
            (3 if 2 * rank <= _STATES else 1) if modes is None else modes, rank, order
        )
        self.corrector = Corrector(hidden, 1)
        self.gate = Gate(hidden)
        if pretrained:
            with as_file(files(__package__).joinpath("neural_imm.ckpt")) as path:
                restore(self, read_checkpoint(path), "the pretrained weights")

    @torch.no_grad()
    def start_from(self, statistics: SampleStatistics) -> None:
        super().start_from(statistics)
        self.bank.dynamics.start_from(statistics.motion(*reversed(self.bank.dynamics.centre.shape)))
        self.gate.opening.fill_(1)

    def forward(
        self,
        received: Tensor,
        known: Tensor,
        state: State | None = None,
        *,
        parent: Estimate | None = None,
    ) -> Estimate:
        """Track ``received`` ``[..., symbols, subcarriers]``; ``known`` is 0 where unknown.

        Args:
            received: Cells that are not finite are missing.
            known: The sent symbols; broadcasts with ``received``.
            state: From the call before.
            parent: What ``self.parent`` made of the same symbols, if that is at hand. It has
                nothing to learn, so training runs it only once on each frame.
        """
        if state is not None:
            check_state(state, type(self).__name__)
        if parent is None:
            parent = self.parent(received, known, None if state is None else state["parent"])
        assert parent.noise_variance is not None
        first = [getattr(parent, field) for field in Track._fields]
        noise = parent.noise_variance[..., None].expand_as(parent.variance)
        track, state = self._stream(received, known, state, *first, noise)
        return replace(parent, **track._asdict(), state={**state, "parent": parent.state})

    def _track(self, value: Tensor, weight: Tensor, memory: Memory, *given: Tensor) -> Track:
        parent, usual, factor = Track(*given[:4]), given[4][..., :1], None
        if self.parent.align:
            factor = offsets(parent.channel, parent.prediction, weight, memory)
            parent, value, weight = (
                parent.times(1 / factor),
                value / factor,
                weight * abs_squared(factor),
            )
        pilots, basis = (
            PackedPilots.pack(value, weight, memory),
            self.subspace(value.shape[-1]).to(value),
        )
        cells, symbols = self.corrector(pilots, parent, basis, memory)
        strength = weight.sum(-1, True) / pilots.present.sum(-1, True).clamp_min(1)
        usual = usual / (pilots.power * torch.where(strength > 0, strength, 1))
        noise = _relative(pilots, (usual + _LEAST_NOISE).log() + bounded(cells + symbols, 15))
        learned = self.bank("second", pilots, basis, noise, memory)
        track = self.gate(pilots, parent, learned, memory)
        return track if factor is None else track.times(factor)
