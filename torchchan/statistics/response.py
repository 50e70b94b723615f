"""The receiver's own frequency response, such as a filter that cuts the outermost tones.

No short power delay profile has so sharp an edge, so those tones first look noisy. Noise is
unrelated to the channel, though, and what a filter takes away follows it.
"""

import numpy as np

from torchchan.statistics.noise import nearest_pilots

# A response must explain a tone by this many nats better than noise and a steady spur do.
_PRICE = 8.0
# No tone counts for more symbols than this, since its errors last from one symbol to the next.
_MOST_SYMBOLS = 16
# A response is kept at least this large, so that it can be divided by.
_LEAST = 1e-2
# No filter lifts a tone by more than this. Such a factor only shows that the estimate is too small.
_MOST = 3.0


def find_response(
    value: np.ndarray,
    smooth: np.ndarray,
    weight: np.ndarray,
    steady: np.ndarray,
    suspect: np.ndarray,
) -> np.ndarray:
    """The factor on each tone, ``[tones]``. It is 1 wherever the pilots show no other.

    Args:
        value: Least-squares estimates, ``[symbols, antennas, tones]``.
        smooth: The channel without any response, same shape.
        weight: Of ``value``, and 0 where there is no pilot.
        steady: How a spur that turns with the signal would look, ``[symbols, antennas, 1]``.
        suspect: The tones to look at, ``[tones]``.
    """
    used = np.flatnonzero(weight.any((0, 1)))
    tried = used[suspect[used]]
    weight = weight[..., tried].astype(float)
    value, smooth = (np.nan_to_num(part[..., tried]).astype(complex) for part in (value, smooth))
    residual = value - smooth

    def energy(cells: np.ndarray) -> np.ndarray:
        return (weight * np.abs(cells) ** 2).sum((0, 1)) + 1e-300

    factor = (weight * value * smooth.conj()).sum((0, 1)) / energy(smooth)
    left, rival = energy(value - factor * smooth), energy(residual)
    # A filter mostly cuts the band's edges. Elsewhere a still channel cannot tell one from a spur.
    cut = np.zeros(len(used), bool)
    cut[suspect[used]] = np.abs(factor) < 0.7
    at_edge = from_edges(cut)[suspect[used]]
    for line in (np.ones(steady.shape), steady):
        size = (weight * residual * line.conj()).sum(0) / (weight.sum(0) + 1e-300)
        rival = np.where(at_edge, rival, np.minimum(rival, energy(residual - size * line)))
    count = np.minimum(np.count_nonzero(weight, (0, 1)), _MOST_SYMBOLS)
    found = (count - 1) * np.log(rival / left) > _PRICE
    found &= np.abs(factor) < _MOST

    response = np.ones(len(used), complex)
    response[suspect[used]] = np.where(found, factor, 1)
    return between_pilots(response, used, len(suspect))


def from_edges(flags: np.ndarray) -> np.ndarray:
    """Those of ``flags`` ``[pilots]`` that run unbroken to an edge of the band."""
    return (np.cumprod(flags) | np.cumprod(flags[::-1])[::-1]) > 0


def between_pilots(response: np.ndarray, columns: np.ndarray, tones: int) -> np.ndarray:
    """A ``response`` at the ``columns`` ``[pilots]``, on all ``tones``."""
    # A notch on one pilot is likelier to be one tone wide than to reach halfway to the next.
    alone = np.convolve(response != 1, [1, 1, 1])[1:-1] == 1
    alone[[0, -1]] = False
    own, response = response, np.interp(np.arange(tones), columns, np.where(alone, 1, response))
    response[columns] = own
    return np.where(np.abs(response) < _LEAST, _LEAST, response)


def response_doubt(response: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The variance of a ``response`` on the tones without a pilot ``weight``; both ``[tones]``."""
    used = np.flatnonzero(weight > 0)
    before, after = (response[used[side]] for side in nearest_pilots(used, len(weight)))
    return np.abs(after - before) ** 2 / 8
