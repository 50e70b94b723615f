"""The convolutional codes of constraint length 7, and their Viterbi decoder."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

_MEMORY = 6
_STATES = 2**_MEMORY


def encode(bits: np.ndarray, generators: Sequence[int], tail_biting: bool = False) -> np.ndarray:
    """Encode ``bits`` ``[steps]`` to ``[steps, generators]``.

    A generator's highest bit taps the newest input. The register starts empty, or with
    ``tail_biting`` on the last six bits.
    """
    before = bits[-_MEMORY:] if tail_biting else np.zeros(_MEMORY, bits.dtype)
    windows = np.lib.stride_tricks.sliding_window_view(np.append(before, bits), _MEMORY + 1)
    return _outputs(generators)[windows @ (1 << np.arange(_MEMORY + 1))]


def decode(soft: np.ndarray, generators: Sequence[int], tail_biting: bool = False) -> np.ndarray:
    """The likeliest bits ``[steps]``, given log P(1) / P(0) as ``soft`` ``[steps, generators]``.

    The path starts and ends in state 0, or with ``tail_biting`` in any one state.
    """
    words = _outputs(generators) @ (1 << np.arange(len(generators)))
    labels = np.arange(2 ** len(generators))[:, None] >> np.arange(len(generators)) & 1
    scores = soft.astype(np.float64) @ labels.T
    return _compiled()(scores, words, _STATES if tail_biting else 1)


def _outputs(generators: Sequence[int]) -> np.ndarray:
    """The code bits for each content of the register, ``[128, generators]``."""
    return np.bitwise_count(np.arange(2 * _STATES)[:, None] & np.array(generators)) & 1


@cache
def _compiled() -> Any:
    # Importing numba takes a while, and a simulated link decodes nothing.
    from torchchan.kernels.compiling import kernel

    return kernel(_viterbi)


def _viterbi(scores: np.ndarray, words: np.ndarray, starts: int) -> np.ndarray:
    """The best path that ends in the state where it began, which is one of the first ``starts``.

    Args:
        scores: The log-likelihood of each code word, ``[steps, words]``.
        words: The code word for each content of the register, ``[128]``.
        starts: How many states to try.
    """
    steps = len(scores)
    bits, dropped = np.zeros(steps, np.uint8), np.zeros((steps, _STATES), np.uint8)
    metric, following, best = np.zeros(_STATES), np.zeros(_STATES), -np.inf
    for start in range(starts):
        for state in range(_STATES):
            metric[state] = 0.0 if state == start else -np.inf
        for step in range(steps):
            for state in range(_STATES):
                register = 2 * state
                zero = metric[register % _STATES] + scores[step, words[register]]
                one = metric[register % _STATES + 1] + scores[step, words[register + 1]]
                following[state], dropped[step, state] = max(zero, one), one > zero
            metric, following = following, metric
        if metric[start] > best:
            best, state = metric[start], start
            for step in range(steps - 1, -1, -1):
                bits[step] = state >> (_MEMORY - 1)
                state = 2 * state % _STATES + dropped[step, state]
    return bits
