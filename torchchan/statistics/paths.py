"""A delay profile as separate paths."""

from typing import NamedTuple

import numpy as np

# A richer profile is not resolved into paths.
MAX_PATHS = 64


class Paths(NamedTuple):
    """Delays in cycles per unit of tone, and powers; both ``[paths]``."""

    delay: np.ndarray
    power: np.ndarray
