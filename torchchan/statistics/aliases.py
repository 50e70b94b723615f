"""Which delays a pilot pattern cannot tell apart, and how to choose among them."""

import numpy as np

from torchchan.statistics.paths import Paths


def regular_pilots(weight: np.ndarray) -> np.ndarray:
    """Which tones of ``weight`` ``[symbols, antennas, tones]`` to learn from, boolean ``[tones]``.

    Beside a steady comb, a preamble's tones would be nearly all estimate and hardly any pilot.
    """
    sent = np.asarray((weight > 0).any(1))
    steady = np.asarray(sent.all(0))
    if sent[:, steady].sum() > 0.35 * sent.sum() and sent[:, ~steady].any(1).mean() < 0.3:
        return steady
    return np.asarray(sent[-max(len(sent) // 2, 4) :].any(0))


def widest_comb(tones: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, int]:
    """The columns on the widest comb that holds nearly all pilots, and its spacing.

    A few pilots off the comb cannot tell a delay from its alias reliably, so they are left out.
    """
    used = np.flatnonzero(weight > 0)
    widest = int(np.diff(np.sort(tones[used])).max(initial=1))
    for spacing in range(min(2 * widest, int(np.ptp(tones[used]))), 1, -1):
        held = np.bincount(tones[used] % spacing, weight[used])
        if held.max() > 0.85 * held.sum():
            return used[tones[used] % spacing == held.argmax()], spacing
    return used, 1


def near_period(positions: np.ndarray, coverage: float) -> float:
    """The distance between delays that look nearly alike at ``positions``, or 1 if none do.

    Where the pilots' ``coverage`` of the subcarriers is nearly full, a mix-up does no harm.
    """
    gaps = np.bincount(np.diff(np.sort(positions)), minlength=2)
    regular = gaps.max() >= 0.7 * gaps.sum() > 0
    return 1 / int(gaps.argmax()) if regular and coverage < 0.7 else 1.0


def unwrap(paths: Paths, resolution: float) -> np.ndarray:
    """Choose among the aliases of delays that are known only modulo 1.

    The choice is the profile that starts nearest to 0 and decays soonest, without cutting a cluster
    in two or taking a path just before 0 for a very late one.
    """
    delay = paths.delay % 1
    first = np.where(delay > 0.5, delay - 1, delay)
    excess = (delay - delay[:, None]) % 1
    amplitude = np.sqrt(paths.power)
    cost = excess @ amplitude / amplitude.sum() + 0.5 * np.abs(first)
    cost += 0.3 * (excess.max(1) > 1 - 1.5 * resolution)
    cost += 0.3 * (first[:, None] + excess > 0.93).sum(1)
    return first[cost.argmin()] + excess[cost.argmin()]
