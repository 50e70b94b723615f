"""The IMM that follows each eigenmode, with its poles and process noises as parameters."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchchan.filters import IMMFilter, KalmanFilter, Mixture
from torchchan.filters.stepper import Stepper
from torchchan.models.fading import all_pole_model, difference_transition
from torchchan.trackers.hybrid.algebra import power

ORDER = 4
_SHARP = [0.0013 * 1.45**k for k in range(14)]
# Two pairs of poles: the log of their damping and their place, over the Doppler.
_SHARP_POLES = [[-2.55, 0.98], [-1.4, 0.45]]
# Soft spectra, phase noise and jumps: the Doppler, and a second pair that is all but gone.
_ROUGH = [(0.002, 100.0), (0.012, 30.0), (0.08, 6.0)]
_ANYWHERE, _NEIGHBOUR = 1e-14, 1e-8


class FadingBank(NamedTuple):
    """The IMM's steps, and its modes' models.

    Attributes:
        stepper: Lacks F and Q.
        log_poles: ``[modes, ORDER]``.
        process_noise: ``[modes, ORDER, ORDER]``.
        covariance: The stationary one, same shape.
    """

    stepper: Stepper[Mixture]
    log_poles: Tensor
    process_noise: Tensor
    covariance: Tensor

    def prior(self, speed: Tensor) -> Tensor:
        """That of gains ``speed`` ``[items, R]`` times as fast, ``[items, 1, R, modes, ...]``."""
        size = speed[:, None, :, None, None] ** torch.arange(ORDER, device=speed.device)
        return self.covariance * (size.unsqueeze(-1) * size.unsqueeze(-2))

    def steps(self, speed: Tensor) -> Stepper[Mixture]:
        """The steps for such gains. A spectrum that narrows grows in height, to keep its power."""
        speed = speed[:, None, :, None, None]
        poles = self.log_poles * speed
        gain = (power(poles.expm1()) / power(self.log_poles.expm1())).log().sum(-1, True).exp()
        return replace(
            self.stepper,
            transition=difference_transition(poles).to(poles),
            process_noise=self.process_noise * (gain / speed).unsqueeze(-1),
        )


class FadingModes(nn.Module):
    """An ``IMMFilter`` of unit-power fading models, whose state is a gain and its differences.

    A transition learned entry by entry would not stay a low-pass filter, so the poles are learned,
    and the F and Q that they give replace those of the IMM's members.
    """

    dopplers: Tensor

    def __init__(self) -> None:
        super().__init__()
        dopplers = torch.tensor([*_SHARP, *(doppler for doppler, _ in _ROUGH)])
        count = len(dopplers)
        ladder = torch.full((count - 1,), _NEIGHBOUR)
        ladder[len(_SHARP) - 1] = 0
        switching = ladder.diag(1) + ladder.diag(-1) + _ANYWHERE
        switching = switching + (1 - switching.sum(1)).diag()
        identity = torch.eye(ORDER)
        members = [
            KalmanFilter(identity, identity, noise_scale=torch.ones(())) for _ in range(count)
        ]
        self.imm = IMMFilter(members, switching, trainable=True)
        rough = [[[math.log(0.7), 0.7], [math.log(far), 0.0]] for _, far in _ROUGH]
        self.register_buffer("dopplers", dopplers)
        self.poles = nn.Parameter(torch.tensor([_SHARP_POLES] * len(_SHARP) + rough))
        self.log_process_noise = nn.Parameter(torch.zeros(count))

    def forward(self, like: Tensor) -> FadingBank:
        """The present models, in the precision of the complex ``like``."""
        poles, scale = self.poles.to(like.real), 2 * math.pi * self.dopplers.to(like.real)
        upper = scale[:, None] * torch.complex(-poles[..., 0].exp(), poles[..., 1])
        poles = torch.cat([upper, upper.conj()], -1)
        scaled = all_pole_model(poles, scale)
        size = scale[:, None, None] ** torch.arange(ORDER, device=scale.device)[:, None]
        noise = scaled.process_noise * self.log_process_noise.exp()[:, None, None]
        covariances = [(x * size * size.mT).to(like) for x in (noise, scaled.covariance)]
        return FadingBank(self.imm.stepper(), poles, covariances[0], covariances[1])
