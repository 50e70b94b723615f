"""How fast a channel moves, and how that changes during a run."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchchan.checks import number, whole

SPEED_OF_LIGHT = 299_792_458.0


def doppler_from_speed(
    speed: float, carrier_frequency: float, subcarrier_spacing: float, subcarriers: int, prefix: int
) -> float:
    """The largest Doppler shift times the symbol period, from m/s, Hz, Hz and sample counts."""
    shift = number("speed", speed, 0) * number("carrier_frequency", carrier_frequency, 0)
    period = (1 + prefix / subcarriers) / number("subcarrier_spacing", subcarrier_spacing, 1e-9)
    return shift / SPEED_OF_LIGHT * period


class DopplerSchedule:
    """A Doppler that steps from one value to the next.

    Fading is a function of the distance travelled, so it stays continuous through each step.

    Args:
        doppler: The largest Doppler shift times the symbol period: one value, or one a stretch.
        changes: The symbols at which the second and later values begin. Unused with one value.
    """

    def __init__(self, doppler: float | Sequence[float], changes: Sequence[int] = ()) -> None:
        values = doppler if isinstance(doppler, list | tuple) else [doppler]
        self.values = [number("doppler", value, 0, 10) for value in values]
        if not isinstance(changes, Sequence):
            raise TypeError(f"changes must be a list of symbols, got {changes!r}")
        self.changes = [whole("each of changes", at, 0) for at in changes if len(values) > 1]
        if len(self.changes) != len(values) - 1 or self.changes != sorted(self.changes):
            raise ValueError(
                "changes must hold one rising symbol number for each doppler after the first, "
                f"got doppler {list(values)} and changes {list(changes)}"
            )

    def distance(self, times: Tensor) -> Tensor:
        """Wavelengths travelled by ``times``, which are in symbol periods."""
        times = times.to(torch.float64)
        distance = self.values[0] * times
        for at, before, after in zip(self.changes, self.values, self.values[1:], strict=False):
            distance = distance + (after - before) * (times - at).clamp_min(0)
        return distance
