"""A power delay profile as separate paths."""

from typing import NamedTuple

import numpy as np

# A richer profile is not resolved into paths.
MAX_PATHS = 64


class Paths(NamedTuple):
    """Delays in cycles per unit of tone, and powers; both ``[paths]``."""

    delay: np.ndarray
    power: np.ndarray

    def ramps(self, tones: np.ndarray) -> np.ndarray:
        """Each path's phase across ``tones`` ``[tones]``, as ``[tones, paths]``."""
        return np.exp(-2j * np.pi * tones[:, None] * self.delay)

    def covariance(self, tones: np.ndarray, gain: np.ndarray) -> np.ndarray:
        """Of the channel times ``gain`` ``[tones]``, ``[tones, tones]``."""
        ramps = self.ramps(tones) * gain[:, None]
        return (ramps * self.power) @ ramps.conj().T


NO_PATHS = Paths(np.zeros(0), np.zeros(0))
