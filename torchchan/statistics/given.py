"""What a user may know about a channel beforehand."""

from typing import NamedTuple

import numpy as np

# Even noiseless input gets this much noise, relative to its power, to keep all sums in range.
LEAST_NOISE = 1e-10


class Given(NamedTuple):
    """``IMMTracker``'s options of the same names. Delays are in cycles per subcarrier."""

    doppler: float | None = None
    noise_variance: float | None = None
    delays: np.ndarray | None = None
    powers: np.ndarray | None = None
    delay_range: tuple[float, float] | None = None
