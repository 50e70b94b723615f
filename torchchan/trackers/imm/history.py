"""The latest symbols that had pilots, and when to learn from them."""

from typing import NamedTuple

import numpy as np

from torchchan.statistics.ranks import median
from torchchan.trackers.imm.state import Cells, Trace

# These count symbols that have pilots. A fit reads the latest ``WINDOW``; the rest is a run-up for
# the smoother.
WINDOW, KEPT = 256, 320
REFIT_PERIOD, _CALM_PERIOD = 64, 128
# A replay goes back no further than this many symbols.
REPLAY_SPAN = 1024
# A rise of the noise takes this many pilot symbols to show, and so many nats make it a misfit.
_LATEST, _PERSISTENCE_PRICE = 4, 6.0


class History(NamedTuple):
    """Symbols with pilots, oldest first. The arrays are never changed in place.

    Attributes:
        value: Least-squares estimates in the caller's precision, ``[symbols, antennas, tones]``.
        weight: Their weights, same shape, as are the next three.
        estimate: The tracker's estimates, moved off the pilots by their leverage.
        burst: Whether a pilot was hit by a burst of noise.
        doubtful: Whether a value is a decision that statistics must not be learned from.
        offsets: The oscillator's, ``[symbols, antennas, 3]``.
        time: Each symbol's place in the stream, ``[symbols]``.
    """

    value: np.ndarray
    weight: np.ndarray
    estimate: np.ndarray
    burst: np.ndarray
    doubtful: np.ndarray
    offsets: np.ndarray
    time: np.ndarray

    @classmethod
    def empty(cls, antennas: int, tones: int, dtype: np.dtype) -> "History":
        """Nothing yet, to be kept in the complex ``dtype``."""
        kinds = (dtype, np.finfo(dtype).dtype, dtype, bool, bool)
        cells = (np.zeros((0, antennas, tones), kind) for kind in kinds)
        return cls(*cells, np.zeros((0, antennas, 3)), np.zeros(0, np.int64))  # type: ignore[call-arg]

    def rows(self, index: np.ndarray | slice) -> "History":
        """Some of the symbols."""
        return History(*(field[index] for field in self))

    def then(self, trace: Trace, time: int) -> "History":
        """With the symbols of a pass that began at ``time``, in place of any from then on."""
        taken = np.flatnonzero(trace.has_pilots)[-KEPT:]
        if not len(taken):
            return self
        end = int(np.searchsorted(self.time, time))
        old = self.rows(slice(max(end + len(taken) - KEPT, 0), end))
        fields = (
            trace.value,
            trace.weight,
            trace.unfitted,
            trace.burst,
            trace.doubtful,
            trace.offsets,
        )
        new = (*(field[taken] for field in fields), time + taken)
        with np.errstate(over="ignore"):
            parts = zip(old, new, strict=True)
            return History(*(np.concatenate(part, dtype=part[0].dtype) for part in parts))

    def cells(self, begin: int, end: int) -> tuple[Cells, np.ndarray]:
        """All symbols from time ``begin`` to ``end`` for another pass, and which are doubtful."""
        rows = self.rows(slice(*np.searchsorted(self.time, [begin, end])))
        shape, place = (end - begin, *self.value.shape[1:]), rows.time - begin
        value, weight, doubtful = (np.zeros(shape, kind) for kind in (complex, float, bool))
        value[place], weight[place], doubtful[place] = rows.value, rows.weight, rows.doubtful
        return Cells(value, weight), doubtful

    def misfit_since(self) -> int | None:
        """When the latest residuals began, if they last from one symbol to the next.

        Noise does not, so such residuals are a channel that the tracker has lost.
        """
        rows = self.rows(slice(-_LATEST, None))
        unit = np.nan_to_num(np.sign(rows.value - rows.estimate)) * (rows.weight > 0)
        total, pairs, last = 0j, 0, unit[0]
        for row in unit[1:]:
            total, pairs = total + np.vdot(last, row), pairs + int(np.count_nonzero(last * row))
            last = np.where(row != 0, row, last)
        lasting = abs(total) > max(0.5 * pairs, np.sqrt(_PERSISTENCE_PRICE * pairs))
        return int(rows.time[0]) if lasting else None

    def gap(self) -> float:
        """The usual number of symbols from one pilot symbol to the next, outages aside."""
        gaps = np.diff(self.time)
        return float(gaps[gaps <= 4 * median(gaps)].mean()) if len(gaps) else 1.0


class Schedule(NamedTuple):
    """Refits come at doubling intervals, from the start and from each change of the channel.

    Attributes:
        due: Pilot symbols until the next refit.
        age: Pilot symbols by then, since the start or the change.
        onset: The time of the latest change, or 0.
        rival_rest: Refits to go before a Doppler spectrum for each path is tried again.
        walk_rest: Refits to go before the oscillator's walks are tried again.
    """

    due: int = 1
    age: int = 1
    onset: int = 0
    rival_rest: int = 0
    walk_rest: int = 0

    def after(self, taken: int) -> "Schedule":
        """After so many pilot symbols."""
        return self._replace(due=self.due - taken)

    def changed(self, time: int) -> "Schedule":
        """After the symbol at ``time`` showed the fit to be out of date."""
        return self._replace(due=1, age=2, onset=time)

    def refitted(self, calm: bool) -> "Schedule":
        """After a refit. A ``calm`` one on a full window found nothing that needs watching."""
        due = min(self.age, _CALM_PERIOD if calm and self.age >= WINDOW else REFIT_PERIOD)
        rests = (max(rest - 1, 0) for rest in (self.rival_rest, self.walk_rest))
        return Schedule(due, self.age + due, self.onset, *rests)
