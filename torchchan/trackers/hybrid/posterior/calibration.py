"""From the solve's variance, which takes the statistics as true, to the error to expect.

The statistics are themselves estimated, a Doppler may hide between the pilots, and a weak pilot
symbol may have been a dropout. A small network sets the size of each of these for each symbol. It
reads only what the fit has measured, and none of the stages' hidden states.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchchan.trackers.hybrid.algebra import pick

# A Doppler shows once its square, times this and the pilots' variance in time, passes the noise.
_SHOWING = 150.0
# Single precision resolves no lower error, relative to the pilots' power.
_LEAST_VARIANCE = 1e-6
# In cycles a symbol: what the untrained variance allows for where the pilots hide the Doppler.
_UNSEEN_DOPPLER = 0.012
# Between two pilot symbols a missed slope largely cancels, and this share of its error is left.
_BETWEEN = 0.15
# The logarithm of each of the network's outputs: its least, its untrained and its largest value.
# They multiply the solve's variance, what moving pilots add to it, the noise that the fit takes in
# and the hidden Doppler's drift; then come the error of a dropout, unseen and in doubt, the
# largest variance, and the factor on the floor away from the pilots' band.
_RANGES = {
    "factor": (-1.3, 0.0, 2.5),
    "coupling": (0.0, 0.3, 4.0),
    "statistics": (-6.0, -2.0, 3.0),
    "drift": (-6.0, 0.0, 4.0),
    "dropout": (-16.0, -9.0, 2.0),
    "doubt": (-0.2, 0.3, 1.5),
    "ceiling": (0.2, 0.6, 1.6),
    "caution": (-3.5, -1.0, 3.0),
}
_WINDOW_FACTS, _SYMBOL_FACTS, _QUERY_FACTS, _WIDTH = 21, 3, 6, 48
_NO_PILOTS = 1e4


class FitFacts(NamedTuple):
    """What a fit has measured. Powers are relative to that of the pilots.

    Attributes:
        window: Of the window as a whole, ``[items, 21]``.
        symbols: Of each of its symbols, all low in a dropout, ``[items, S, 3]``.
        used: Which of those have pilots that count, boolean ``[items, S]``.
        times: Their numbers, ``[items, S]``.
        absorbed: The noise that the fit takes in, ``[items]``.
        time_spread: The variance of the pilots' times, ``[items]``.
        in_doubt: Whether a dropout could not be told from a burst, boolean ``[items]``.
    """

    window: Tensor
    symbols: Tensor
    used: Tensor
    times: Tensor
    absorbed: Tensor
    time_spread: Tensor
    in_doubt: Tensor


class Calibration(nn.Module):
    """Its outputs and inputs are bounded, so a window unlike any in training cannot derail it."""

    def __init__(self) -> None:
        super().__init__()
        inputs = _WINDOW_FACTS + 3 * _SYMBOL_FACTS + _QUERY_FACTS
        last = nn.Linear(_WIDTH, len(_RANGES))
        nn.init.zeros_(last.weight)
        nn.init.zeros_(last.bias)
        self.network = nn.Sequential(
            nn.Linear(inputs, _WIDTH), nn.SiLU(), nn.Linear(_WIDTH, _WIDTH), nn.SiLU(), last
        )

    def forward(
        self, separable: Tensor, excess: Tensor, facts: FitFacts, times: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The variance ``[items, A, Q, tones]``, and the factor ``[items, Q]`` on its floor.

        Args:
            separable: The solve's variance if the pilots did not move, ``[items, A, Q, tones]``.
            excess: What their moving adds to that.
            facts: Of the fit.
            times: Of the ``Q`` symbols, ``[items, Q]``.
        """
        lag, between, around = _nearest_pilots(facts, times)
        weakest = torch.where(facts.used.unsqueeze(-1), facts.symbols, 4).amin(1)

        variance = (separable + excess).maximum(0.03 * separable) + _LEAST_VARIANCE
        excess = excess.clamp_min(0)
        typical = variance.mean((1, 3))
        own = [
            typical.log() / 3 + 1,
            (variance.square().mean((1, 3)) / typical.square()).log(),
            2 * excess.mean((1, 3)) / typical,
            lag[..., 0].log1p(),
            (lag[..., 1] * between).log1p(),
            between.to(lag),
        ]
        shared = torch.cat([facts.window, weakest], -1)[:, None].expand(*times.shape, -1)
        sizes = self._sizes(torch.cat([shared, around, torch.stack(own, -1)], -1))

        # A Doppler is hidden if the change that it makes among the pilots is lost in their noise.
        shown = _SHOWING * facts.time_spread / (facts.absorbed + _LEAST_VARIANCE)
        hidden = 1 / (_UNSEEN_DOPPLER**-2 + shown[:, None])
        drift = 2 * math.pi**2 * hidden * lag[..., 0].square() * torch.where(between, _BETWEEN, 1)
        level = sizes["statistics"] * facts.absorbed[:, None] + sizes["drift"] * drift
        level = level + sizes["dropout"] + sizes["doubt"] * facts.in_doubt[:, None]
        names = "factor", "coupling", "ceiling"
        factor, coupling, ceiling = (sizes[name][:, None, :, None] for name in names)
        variance = level[:, None, :, None].addcmul(factor, variance.addcmul(coupling - 1, excess))
        return variance * ceiling / (variance + ceiling), sizes["caution"]

    def _sizes(self, inputs: Tensor) -> dict[str, Tensor]:
        outputs = self.network(inputs.clamp(-5, 5).to(next(self.parameters()))).to(inputs)
        least, start, most = inputs.new_tensor(list(_RANGES.values())).T
        share = (outputs + ((start - least) / (most - start)).log()).sigmoid()
        return dict(zip(_RANGES, least.lerp(most, share).exp().unbind(-1), strict=True))


def _nearest_pilots(facts: FitFacts, times: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The pilot symbols on both sides of ``times`` ``[items, Q]``, the nearer first.

    Returns:
        Their distances ``[items, Q, 2]``; whether there is one on each side, ``[items, Q]``; and
        their facts, ``[items, Q, 6]``. If there is only one, its facts stand for both.
    """
    lags = (times.unsqueeze(-1) - facts.times.unsqueeze(-2)).to(facts.absorbed)
    sides = torch.stack([lags, -lags], -2)
    lag, place = torch.where(facts.used[:, None, None] & (sides >= 0), sides, _NO_PILOTS).min(-1)
    lag, order = lag.sort(-1)
    place, between = place.gather(-1, order), lag[..., 1] < _NO_PILOTS
    place = torch.where(between.unsqueeze(-1), place, place[..., :1])
    around = pick(facts.symbols, place.flatten(1).unsqueeze(-1), 1)
    return lag, between, around.view(*times.shape, -1)
