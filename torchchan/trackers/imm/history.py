"""The latest symbols that had pilots, and when to learn from them."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from torchchan.statistics.ranks import median
from torchchan.trackers.imm.state import PHASE, Cells, Trace

# These count symbols that have pilots. A fit reads the latest ``WINDOW``; the rest is a run-up for
# the smoother.
WINDOW, KEPT = 256, 320
_RECENT = 16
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
        return History._make([field[index] for field in self])

    def then(self, trace: Trace, time: int) -> "History":
        """With the symbols of a pass that began at ``time``, in place of any from then on."""
        return self.joined(_taken(trace, time))

    def joined(self, later: "History") -> "History":
        """With the ``later`` symbols, in place of any from their first one on."""
        if not len(later.time):
            return self
        end = int(self.time.searchsorted(later.time[0]))
        first = max(end + len(later.time) - KEPT, 0)
        parts = zip(self, later, strict=True)
        return History._make(
            [np.concatenate((own[first:end], new[-KEPT:]), dtype=own.dtype) for own, new in parts]
        )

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

    def reclaimed(self) -> "History | None":
        """Without the bursts whose residuals last from symbol to symbol, or None if none do.

        Those are a part of the band on which the tracker has lost the channel. Taken for noise,
        its pilots would never set it right. A single such tone is likelier to be a spur.
        """
        present = self.weight > 0
        if (hit := self.burst & present).sum(0).max() < _LATEST:
            return None
        residual = np.nan_to_num(self.value - self.estimate)
        unit = np.sign(residual) * hit * np.exp(-1j * self.offsets[..., PHASE, None])
        products = [unit[lag:] * unit[:-lag].conj() for lag in (1, 2)]
        total = sum(np.abs(product.sum(0)) for product in products)
        pairs = sum(np.count_nonzero(product, 0) for product in products)
        used, lasting = present.any((0, 1)), total > np.maximum(0.8 * pairs, 6)
        padded = np.pad(lasting[:, used], [(0, 0), (1, 1)])
        lasting[:, used] &= padded[:, :-2] | padded[:, 2:]
        if not lasting.any() or not (calm := present & ~hit).any():
            return None
        usual = np.sign(residual) * median(np.abs(residual[calm]))
        estimate = np.where(hit & lasting, self.value - usual, self.estimate)
        return self._replace(estimate=estimate, burst=self.burst & ~lasting)

    def gap(self) -> float:
        """The usual number of symbols from one pilot symbol to the next, outages aside."""
        gaps = self.time[1:] - self.time[:-1]
        usual = gaps[gaps <= 4 * median(gaps)] if len(gaps) else np.ones(1)
        return float(usual.sum() / len(usual))


def _kept_fields(trace: Trace) -> tuple[np.ndarray, ...]:
    """Those of a ``History`` but its time."""
    return trace.value, trace.weight, trace.unfitted, trace.burst, trace.doubtful, trace.offsets


def _taken(trace: Trace, time: int) -> History:
    """The symbols that a pass from ``time`` on took in."""
    (taken,) = trace.has_pilots.nonzero()
    cells = _kept_fields(trace)
    if len(taken) == len(trace.has_pilots):
        return History._make([*cells, time + taken])
    return History._make([*(field[taken] for field in cells), time + taken])


class Record(NamedTuple):
    """A history in two parts, so that a call of a few symbols need not copy all of it.

    Attributes:
        earlier: Most of the symbols.
        recent: Room for those after them, each as the bytes of its fields; ``[16, bytes]``.
        added: How many of those there are.
    """

    earlier: History
    recent: np.ndarray
    added: int

    @classmethod
    def of(cls, history: History) -> "Record":
        """With no recent symbols."""
        return cls(history, np.zeros((_RECENT, _row_type(history).itemsize), np.uint8), 0)

    @property
    def symbols(self) -> int:
        """The number that it holds."""
        return min(len(self.earlier.time) + self.added, KEPT)

    def whole(self) -> History:
        """Both parts as one."""
        if not self.added:
            return self.earlier
        rows = self._rows(self.recent)[: self.added]
        return self.earlier.joined(History._make([rows[name] for name in History._fields]))

    def latest(self, count: int) -> History:
        """The last so many symbols."""
        last = slice(-count, None)
        return self._replace(earlier=self.earlier.rows(last)).whole().rows(last)

    def then(self, trace: Trace, time: int) -> "Record":
        """With the symbols of the next pass, which began at ``time``."""
        taken = trace.has_pilots.nonzero()[0].tolist()
        added = self.added + len(taken)
        if not taken:
            return self
        if added > _RECENT:
            return Record.of(self.whole().then(trace, time))
        recent, fields = self.recent.copy(), _kept_fields(trace)
        rows = self._rows(recent)
        for row, symbol in enumerate(taken, self.added):
            rows[row] = (*[field[symbol] for field in fields], time + symbol)
        return Record(self.earlier, recent, added)

    def check(self, antennas: int, tones: int, time: int) -> None:
        """Raise ``ValueError`` unless it has these sizes and ends before ``time``."""
        rows, blank = len(self.earlier.time), History.empty(antennas, tones, np.dtype(complex))
        if (
            [field.shape for field in self.earlier] != [(rows, *own.shape[1:]) for own in blank]
            or (self.recent.shape, self.recent.dtype) != (Record.of(self.earlier).recent.shape, "B")
            or self.added not in range(_RECENT + 1)
            or (self.earlier.time >= time).any()
            or (self._rows(self.recent)["time"][: self.added] >= time).any()
        ):
            raise ValueError("the history does not fit the stream")

    def _rows(self, recent: np.ndarray) -> np.ndarray:
        return np.frombuffer(recent, _row_type(self.earlier))


def _row_type(history: History) -> np.dtype:
    return _fields_of_a_row(*history.value.shape[1:], history.value.dtype)


@lru_cache(16)
def _fields_of_a_row(antennas: int, tones: int, dtype: np.dtype) -> np.dtype:
    fields = History.empty(antennas, tones, dtype)._asdict().items()
    return np.dtype([(name, field.dtype, field.shape[1:]) for name, field in fields], align=True)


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
        return Schedule(self.due - taken, *self[1:])

    def changed(self, time: int) -> "Schedule":
        """After the symbol at ``time`` showed the fit to be out of date."""
        return self._replace(due=1, age=2, onset=time)

    def refitted(self, calm: bool) -> "Schedule":
        """After a refit. A ``calm`` one on a full window found nothing that needs watching."""
        due = min(self.age, _CALM_PERIOD if calm and self.age >= WINDOW else REFIT_PERIOD)
        rests = (max(rest - 1, 0) for rest in (self.rival_rest, self.walk_rest))
        return Schedule(due, self.age + due, self.onset, *rests)
