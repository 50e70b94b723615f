"""Random channels of no standard's kind, to train on."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchchan.channels.doppler import DopplerSchedule
from torchchan.channels.fading import Sinusoids
from torchchan.checks import number

_CANDIDATES, _MOST_PATHS = 48, 30


class GenericChannel:
    """Each run has a power delay profile and Doppler spectra of its own; its antennas share them.

    A run has 1 to 30 paths, whose powers scatter about an exponential decay. Its spectra are
    Jakes's, or clusters of angles, and three runs in ten have a line of sight. The power is 1.

    Args:
        subcarriers: The link's FFT size.
        spacing: Of its pilots. The paths lie within the span that they tell apart, and within a
            quarter of the symbol.
        doppler: The largest shift times the symbol period.
        carrier_offset: In cycles a symbol.
    """

    def __init__(
        self, subcarriers: int, spacing: float, doppler: float, carrier_offset: float = 0.0
    ) -> None:
        share = min(0.85 / number("spacing", spacing, 1), 0.25)
        self.reach = number("subcarriers", subcarriers, 1) * share
        self.schedule = DopplerSchedule(doppler, ())
        self.carrier_offset = number("carrier_offset", carrier_offset)

    def draw(self, batch: Sequence[int], symbols: int, generator: torch.Generator) -> Sinusoids:
        """Channels of shape ``batch``, whose first axis counts the runs."""

        def uniform(*shape: int) -> Tensor:
            return torch.rand(shape, generator=generator, dtype=torch.float64)

        runs, paths = batch[0], _CANDIDATES
        # The runs choose among the same delays, in units of the reach.
        longest = (1.5 * 40 ** -uniform(1)).clamp_max(1)
        delays = longest * uniform(paths).pow(1.5).sort().values
        delays = delays - delays[0]
        timing = (uniform(1) < 0.4) * (0.25 * uniform(1) - 0.1) * (1 - longest * 0.9)
        spread = longest * 0.08 * 12 ** uniform(runs, 1).square()
        wanted = (_MOST_PATHS + 1) ** uniform(runs, 1).sqrt()
        order = (uniform(runs, paths) * (torch.arange(paths) > 0)).argsort(-1).argsort(-1)
        scatter = 8 * uniform(runs, 1) * torch.randn(runs, paths, generator=generator)
        powers = (order + 1 <= wanted) * (-delays / spread).exp() * 10 ** (scatter / 10)

        waves = min(math.ceil(math.pi * max(self.schedule.values) * symbols) + 16, 128)
        angles = math.pi * (torch.arange(waves) + uniform(1)) / waves
        # A cluster's concentration; 0 is Jakes fading. Its paths may share one direction.
        sharpness = (uniform(runs, 1, 1) < 0.45) * 300 ** uniform(runs, 1, 1)
        centres = math.pi * (
            uniform(runs, 1, 1) + 2 * uniform(runs, 1, 1) * uniform(runs, paths, 1)
        )
        shares = (sharpness * (angles - centres.cos().acos()).cos()).softmax(-1)
        direct = (uniform(runs) < 0.3) * 40 ** uniform(runs) * powers.sum(-1) / 2
        total = (powers.sum(-1) + direct)[:, None, None]
        variances = (powers[..., None] * shares / total).view(
            runs, *[1] * (len(batch) - 1), paths, waves
        )
        gains = torch.randn(*batch, paths, waves, generator=generator, dtype=torch.complex64)
        gains = gains * variances.sqrt()
        sight = torch.nn.functional.one_hot((waves * uniform(runs)).long(), waves)
        sight = (sight * direct[:, None] / total[..., 0]).sqrt().view_as(variances[..., 0, :])
        gains[..., 0, :] += sight * torch.exp(2j * math.pi * uniform(*batch, 1))
        delays = (delays + timing).clamp_max(1) * self.reach
        return Sinusoids(delays, gains, angles.cos(), self.schedule, self.carrier_offset)

    def truth(self) -> dict[str, Any]:
        """The largest Doppler and the total power; there is no one delay profile."""
        return {"doppler": max(self.schedule.values), "powers": [1.0]}
