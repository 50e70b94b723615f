"""The latest symbols that had pilots, and when to learn from them."""

from dataclasses import dataclass, fields

import numpy as np
import torch
from torch import Tensor

from torchchan.statistics.paths import MAX_PATHS, Paths
from torchchan.statistics.statistics import Pilots, Profile

# All of these count symbols that have pilots.
WINDOW = 256
REFIT_PERIOD = 64
CHECK_PERIOD = 8


@dataclass
class History:
    """A ring of pilot symbols for each item. It lives on the CPU and has no gradient.

    Attributes:
        value: Least-squares estimates, ``[items, WINDOW, antennas, tones]``.
        weight: Their weights, same shape.
        estimate: The tracker's estimates, same shape.
        noise: Each symbol's own noise variance, ``[items, WINDOW, antennas]``.
        time: Each symbol's place in the stream, ``[items, WINDOW]``.
        total: Pilot symbols so far, ``[items]``.
        count: Pilot symbols since the channel's statistics last changed, ``[items]``.
        paths: The last fit's delays and powers, padded with zeros, ``[items, 2, MAX_PATHS]``.
        reach: The span of delays that that fit could tell apart, ``[items]``.
    """

    value: np.ndarray
    weight: np.ndarray
    estimate: np.ndarray
    noise: np.ndarray
    time: np.ndarray
    total: np.ndarray
    count: np.ndarray
    paths: np.ndarray
    reach: np.ndarray

    @classmethod
    def empty(cls, items: int, antennas: int, tones: int, dtype: torch.dtype) -> "History":
        """Nothing yet, to be kept in the complex ``dtype``."""
        cells, number = (items, WINDOW, antennas, tones), torch.zeros(0, dtype=dtype).numpy()
        return cls(
            value=np.zeros(cells, number.dtype),
            weight=np.zeros(cells, number.real.dtype),
            estimate=np.zeros(cells, number.dtype),
            noise=np.zeros(cells[:3]),
            time=np.zeros(cells[:2], np.int64),
            total=np.zeros(items, np.int64),
            count=np.zeros(items, np.int64),
            paths=np.zeros((items, 2, MAX_PATHS)),
            reach=np.zeros(items),
        )

    def tensors(self) -> dict[str, Tensor]:
        """The fields by name, sharing their memory."""
        return {field.name: torch.from_numpy(getattr(self, field.name)) for field in fields(self)}

    def pauses(self, heard: np.ndarray) -> np.ndarray:
        """The symbols of ``heard`` ``[items, symbols]`` before which some item needs attention."""
        total = self.total[:, None] + heard.cumsum(1)
        first = (heard & (total == 1)).any(0)
        due = (heard & ((total % CHECK_PERIOD == 0) | (total == 2) | (total == 4))).any(0)
        return np.union1d(np.flatnonzero(first), np.flatnonzero(due) + 1)

    def add(self, heard: np.ndarray, time: int, *columns: Tensor) -> None:
        """Store a run's value, weight, estimate and noise where ``heard`` ``[items, symbols]``."""
        items, symbols = np.nonzero(heard)
        slots = (self.total[:, None] + heard.cumsum(1) - 1)[items, symbols] % WINDOW
        rings = (self.value, self.weight, self.estimate, self.noise)
        for ring, column in zip(rings, columns, strict=True):
            ring[items, slots] = column.numpy(force=True)[items, symbols]
        self.time[items, slots] = time + symbols
        self.total += heard.sum(1)
        self.count += heard.sum(1)

    def due(self, moved: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Which of the items that ``moved`` to refit now, given their models' ``noise``.

        Symbols that keep contradicting the model's noise, as the ones before them did not, mean a
        new noise level, gain or path. The history before them is then dropped.
        """
        checked = moved & (self.count % CHECK_PERIOD == 0) & (self.count > CHECK_PERIOD)
        latest = (self.total[:, None] - np.arange(1, CHECK_PERIOD + 1)) % WINDOW
        levels = np.take_along_axis(self.noise, latest[..., None], 1).mean(-1) / noise[:, None]
        lower, upper = np.sort(levels)[:, CHECK_PERIOD // 2 - 1 : CHECK_PERIOD // 2 + 1].T
        for item in np.flatnonzero(checked & ((lower > 2) | (upper < 0.5))).tolist():
            earlier = np.median(self.noise[item, self.slots(item)[:-CHECK_PERIOD]]) / noise[item]
            if lower[item] > 2 * max(earlier, 1) or upper[item] < 0.5 * min(earlier, 1):
                self.count[item] = CHECK_PERIOD
        doubled = (self.count & (self.count - 1) == 0) & (self.count > 1)
        return np.flatnonzero(moved & (doubled | (self.count % REFIT_PERIOD == 0)))

    def slots(self, item: int) -> np.ndarray:
        """Where an item's valid symbols are, oldest first."""
        return (self.total[item] + np.arange(-min(self.count[item], WINDOW), 0)) % WINDOW

    def pilots(self, item: int) -> Pilots:
        """An item's valid symbols. Those hit by a burst of noise weigh that much less."""
        slots = self.slots(item)
        noise = self.noise[item, slots]
        usual = np.sort(noise, None)[(noise.size - 1) // 2]
        if len(slots) <= CHECK_PERIOD:
            # A young model takes the paths that it lacks for noise, but not for more than all.
            power = np.abs(self.value[item, slots].astype(complex)) ** 2 * self.weight[item, slots]
            usual = max(usual, power.max(-1).min())
        trust = np.where(noise > 3 * usual, usual / noise, 1)
        # After a far worse burst, not even the estimate that stands in for it can be trusted.
        kept = trust.max(-1) > 0.01
        slots, trust = slots[kept], trust[kept, :, None]
        return Pilots(
            self.value[item, slots], self.weight[item, slots] * trust, self.estimate[item, slots]
        )

    def gap(self, item: int) -> float:
        """The usual number of symbols from one pilot symbol to the next, outages aside."""
        gaps = np.diff(self.time[item, self.slots(item)])
        return float(gaps[gaps <= 4 * np.median(gaps)].mean()) if len(gaps) else 1.0

    def profile(self, item: int) -> Profile:
        """Where an item's next fit starts."""
        delay, power = self.paths[item]
        return Profile(Paths(delay[power > 0], power[power > 0]), self.reach[item])

    def keep(self, item: int, profile: Profile) -> None:
        """Set what ``profile`` gives, with no paths if there are too many to refine."""
        self.paths[item], self.reach[item] = 0, profile.reach
        if len(profile.paths.delay) <= MAX_PATHS:
            self.paths[item, :, : len(profile.paths.delay)] = profile.paths
