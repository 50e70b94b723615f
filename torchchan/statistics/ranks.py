"""Order statistics of short vectors, on which NumPy's own spend ten times as long in checks."""

import numpy as np


def median(values: np.ndarray) -> float:
    """Of all ``values``."""
    ordered = values.flatten()
    ordered.sort()
    return 0.5 * ordered.item(len(ordered) // 2) + 0.5 * ordered.item((len(ordered) - 1) // 2)


def lower_quantile(values: np.ndarray, share: float) -> float:
    """The largest of ``values`` ``[values]`` that at most a ``share`` of the others lie below."""
    return float(np.sort(values)[int(share * (len(values) - 1))])
