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
_SHARP_POLES = [[-3.2, 0.955], [-1.85, 0.42]]
# Their like for a Gaussian spectrum.
_SOFT_POLES = [[-0.5, 1.3], [-0.35, 0.45]]
# Soft spectra, phase noise and jumps: the Doppler, and a second pair that is all but gone.
_ROUGH = [(0.002, 100.0), (0.012, 30.0), (0.08, 6.0)]
_ANYWHERE, _NEIGHBOUR = 1e-14, 1e-8
# How far the sharp modes close up around the likeliest Doppler, and over what range of its log.
_PULL, _REACH = 0.72, 0.8
# A focus that is far from all of them, and so moves none.
UNFOCUSED = 10.0


class FadingBank(NamedTuple):
    """The IMM's steps, and its modes' models.

    Attributes:
        stepper: Lacks F and Q.
        log_poles: ``[modes, ORDER]``.
        process_noise: ``[modes, ORDER, ORDER]``.
        covariance: The stationary one, same shape.
        log_dopplers: ``[modes]``.
    """

    stepper: Stepper[Mixture]
    log_poles: Tensor
    process_noise: Tensor
    covariance: Tensor
    log_dopplers: Tensor

    def ladder(self, focus: Tensor) -> Tensor:
        """The log Dopplers ``[items, modes]``, closed up around the log Doppler ``focus``.

        Poles that are sharp enough to near the bound lose 0.5 dB to a Doppler that is 15% off.
        """
        offset = self.log_dopplers - focus[:, None]
        sharp = torch.arange(offset.shape[-1], device=focus.device) < len(_SHARP)
        return self.log_dopplers - _PULL * sharp * offset * (-(offset / _REACH).square()).exp()

    def likeliest(self, focus: Tensor, probability: Tensor, guess: Tensor) -> Tensor:
        """The sharp modes' mean log Doppler ``[items]``, or ``guess`` if they are ruled out."""
        sharp, ladder = probability[:, : len(_SHARP)], self.ladder(focus)[:, : len(_SHARP)]
        return ((sharp * ladder).sum(-1) + 1e-3 * guess) / (sharp.sum(-1) + 1e-3)

    def nearest(self, old: Tensor, new: Tensor) -> Tensor:
        """``[items, modes, modes]``, which takes probabilities from one focus to another."""
        apart = 10 * (torch.arange(len(self.log_dopplers), device=old.device) >= len(_SHARP))
        distance = (self.ladder(old) + apart).unsqueeze(-1) - (self.ladder(new) + apart)[:, None]
        return (-50 * distance.square()).softmax(-1)

    def _speeds(self, speed: Tensor, focus: Tensor) -> Tensor:
        stretch = (self.ladder(focus) - self.log_dopplers).exp()
        return (speed.unsqueeze(-1) * stretch[:, None])[:, None, ..., None]

    def prior(self, speed: Tensor, focus: Tensor) -> Tensor:
        """That of gains ``speed`` ``[items, R]`` times as fast, ``[items, 1, R, modes, ...]``."""
        size = self._speeds(speed, focus) ** torch.arange(ORDER, device=speed.device)
        return self.covariance * (size.unsqueeze(-1) * size.unsqueeze(-2))

    def steps(self, speed: Tensor, focus: Tensor) -> Stepper[Mixture]:
        """The steps for such gains. A spectrum that narrows grows in height, to keep its power."""
        speed = self._speeds(speed, focus)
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

    @torch.no_grad()
    def soften(self, kurtosis: float) -> None:
        """Move the sharp modes from Jakes's spectrum towards a Gaussian, as ``kurtosis`` asks."""
        sharp = self.poles[: len(_SHARP)]
        sharp.lerp_(sharp.new_tensor(_SOFT_POLES), min(max((kurtosis - 1.8) / 1.1, 0), 1))

    def forward(self, like: Tensor) -> FadingBank:
        """The present models, in the precision of the complex ``like``."""
        poles, scale = self.poles.to(like.real), 2 * math.pi * self.dopplers.to(like.real)
        upper = scale[:, None] * torch.complex(-poles[..., 0].exp(), poles[..., 1])
        poles = torch.cat([upper, upper.conj()], -1)
        scaled = all_pole_model(poles, scale)
        size = scale[:, None, None] ** torch.arange(ORDER, device=scale.device)[:, None]
        noise = scaled.process_noise * self.log_process_noise.exp()[:, None, None]
        covariances = [(x * size * size.mT).to(like) for x in (noise, scaled.covariance)]
        log_dopplers = self.dopplers.to(like.real).log()
        return FadingBank(self.imm.stepper(), poles, covariances[0], covariances[1], log_dopplers)
