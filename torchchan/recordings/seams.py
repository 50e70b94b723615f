"""Tells whether a channel runs on smoothly across a place in the band, or breaks there."""

from typing import NamedTuple

import numpy as np

SIDE = 3
MOST_ROWS = 256
MOST_SHIFTS = 128


class Seam(NamedTuple):
    """How the tones on the two sides of a place fit each other.

    Attributes:
        misfit: Near 1 if they fit as well as tones do elsewhere, and far more at a break.
        turn: The phase step from the lower side to the upper that fits best, in radians.
    """

    misfit: float
    turn: float


def measure_seam(rows: np.ndarray, tones: np.ndarray, edge: int, others: list[int]) -> Seam | None:
    """Hold the tones around ``edge`` against the covariance of the same pattern elsewhere.

    Args:
        rows: Channel estimates ``[rows, tones]``, none missing.
        tones: Their rising indices.
        edge: The lowest index of the upper side.
        others: Further edges at which the channel may break.

    Returns:
        ``None`` if the band has too few tones to tell.
    """
    above = int(np.searchsorted(tones, edge))
    if not SIDE <= above <= len(tones) - SIDE or not len(rows):
        return None
    pattern = tones[above - SIDE : above + SIDE]
    shifted = tones[:, None] + pattern - pattern[0]
    sides = np.searchsorted(sorted([edge, *others]), shifted[:, [0, -1]], side="right")
    shifted = shifted[np.isin(shifted, tones).all(1) & (sides[:, 0] == sides[:, 1])]
    if len(shifted) < 2 * SIDE:
        return None
    rows = _without_delay(rows[:: -(-len(rows) // MOST_ROWS)], tones)
    places = np.searchsorted(tones, shifted[:: -(-len(shifted) // MOST_SHIFTS)])
    elsewhere = rows[:, places].reshape(-1, 2 * SIDE)
    covariance = elsewhere.T @ elsewhere.conj() / len(elsewhere)
    precision = np.linalg.inv(covariance + 1e-5 * np.eye(2 * SIDE))
    here = rows[:, above - SIDE : above + SIDE]
    terms = precision * (here.conj().T @ here) / len(here)
    return Seam(terms.sum().real / (2 * SIDE), float(np.angle(-terms[:SIDE, SIDE:].sum())))


def _without_delay(rows: np.ndarray, tones: np.ndarray) -> np.ndarray:
    """Give each row unit power and a mean delay of 0, since each may have its own."""
    rows = rows.astype(complex)
    rows /= np.abs(rows).max(-1, keepdims=True).clip(1e-300)
    rows /= np.sqrt(np.square(np.abs(rows)).mean(-1, keepdims=True)).clip(1e-300)
    step = np.quantile(np.diff(tones), 0.5, method="lower")
    products = (rows[:, 1:] * rows[:, :-1].conj())[:, np.diff(tones) == step]
    return rows * np.exp(-1j * np.angle(products.sum(-1, keepdims=True)) * tones / step)
