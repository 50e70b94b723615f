"""The state's format. It has one entry of ``items`` for each batch entry and band.

A call of a few symbols changes only a small part of a stream. That part is two tensors of bytes:
``filter``, and the ``recent`` rows of the history. The rest is shared with the state before.

The stream of a stored item also stays ready to run, until that item is passed to a call or freed.
It is no more than work space: a saved, copied or twice used state gives the same results.
"""

import operator
import weakref
from typing import Any

import numpy as np
import torch

from torchchan.filters import Gaussian, Mixture
from torchchan.statistics.delays.paths import Paths
from torchchan.statistics.given import Given
from torchchan.statistics.statistics import Known
from torchchan.trackers.imm.history import KEPT, History, Record, Schedule
from torchchan.trackers.imm.layout import Layout, as_array
from torchchan.trackers.imm.offsets import Aim
from torchchan.trackers.imm.state import FilterState, Model, Settings
from torchchan.trackers.imm.storage.arrays import (
    check_model,
    from_tensors,
    pack,
    to_tensors,
    unpack,
)
from torchchan.trackers.imm.storage.migrations import migrated, tracked_anew
from torchchan.trackers.imm.stream import Stream
from torchchan.trackers.interface import State

Item = dict[str, Any]

# By the identity of the stored ``filter``, whose end removes the entry.
_READY: dict[int, tuple[weakref.ref, "Storable"]] = {}


class Storable:
    """A ``stream``, and those parts of its last stored item that may serve again."""

    def __init__(self, stream: Stream) -> None:
        self.stream = stream
        self._packed: FilterState | None = None
        self._known: Known | None = None
        self._padded: History | None = None
        self._shared: dict[str, Item] = {}

    def store(self) -> Item:
        """The stream as it is now."""
        stream, shared = self.stream, self._shared
        if stream.state is not self._packed or stream.known is not self._known:
            self._memory, stream.state = pack(stream.state)
            self._packed, self._known = stream.state, stream.known
            shared["model"] = to_tensors(stream.state.model)
            shared["paths"] = to_tensors(stream.known.paths)
        if stream.record.earlier is not self._padded:
            padded = _full_size(stream.record.earlier)
            self._padded = padded.rows(slice(len(stream.record.earlier.time)))
            stream.record = stream.record._replace(earlier=self._padded)
            shared["history"] = to_tensors(padded)
        item: Item = {
            "filter": torch.from_numpy(self._memory.copy()),
            "recent": torch.from_numpy(stream.record.recent),
            "recent_rows": stream.record.added,
            "rows": len(stream.record.earlier.time),
            "reach": float(stream.known.reach),
            "schedule": stream.schedule._asdict(),
            "aim": stream.aim._asdict(),
        }
        for name, part in shared.items():
            item[name] = part.copy()
        if stream.shadow is not None:
            (mean, covariance), weights = stream.shadow.belief
            item["belief"] = {"mean": mean, "covariance": covariance, "log_probability": weights}
            return item
        key, self._leaves = id(item["filter"]), _leaves(item)
        _READY[key] = weakref.ref(item["filter"], lambda _: _READY.pop(key, None)), self
        return item

    @staticmethod
    def resumed(item: Item, time: int, antennas: int, *options: Any) -> "Storable":
        """From an ``item``, which is left as it is. The ``options`` are a stream's last two."""
        _, own = _READY.pop(id(item["filter"]), (None, None))
        if own is None or not own._fits(item, time, antennas, len(options[0].tones)):
            return Storable(_stream(item, time, antennas, *options))
        # PyTorch counts the changes in place of all but inference tensors.
        if item["filter"].is_inference() or item["filter"]._version:
            own._memory[:] = as_array(item["filter"])
        own.stream.settings, own.stream.given = options
        return own

    def _fits(self, item: Item, time: int, antennas: int, tones: int) -> bool:
        leaves, cells = _leaves(item), self.stream.state.correction.mean.shape
        same = (len(leaves), time, (antennas, tones)) == (
            len(self._leaves),
            self.stream.time,
            cells,
        )
        return same and all(map(operator.is_, leaves, self._leaves))


def _leaves(item: Item) -> list[Any]:
    """All that it holds but the ``filter``, which must be free to end."""
    return [
        *(item["recent"], item["recent_rows"], item["rows"], item["reach"]),
        *item["model"].values(),
        *item["paths"].values(),
        *item["history"].values(),
        *item["schedule"].values(),
        *item["aim"].values(),
    ]


def _full_size(history: History) -> History:
    """A state has its full size from the start, so that a user can budget for it."""
    if len(history.time) == KEPT:
        return history
    padded = History._make([np.zeros((KEPT, *field.shape[1:]), field.dtype) for field in history])
    for target, field in zip(padded, history, strict=True):
        target[: len(field)] = field
    return padded


def resume(state: State, layout: Layout, settings: list[Settings], given: Given) -> list[Storable]:
    """The streams of a state, which is left as it is."""
    try:
        version, time = state["format"], int(state["time"])
        if version == 1:
            return [
                Storable(tracked_anew(state, item, layout, own, given))
                for item, own in enumerate(settings)
            ]
        return [
            Storable.resumed(migrated(item, version), time, layout.antennas, own, given)
            for item, own in zip(state["items"], settings, strict=True)
        ]
    except KeyError as error:
        raise ValueError(f"state is damaged: it lacks {error.args[0]}") from None
    except (TypeError, ValueError, IndexError, AttributeError) as error:
        raise ValueError("state is damaged: its parts do not fit together") from error


def _stream(item: Item, time: int, antennas: int, settings: Settings, given: Given) -> Stream:
    """Read an item, and refuse a damaged one."""
    model, tones = from_tensors(Model, item["model"]), len(settings.tones)
    check_model(model, tones)
    state = unpack(as_array(item["filter"]).copy(), model, antennas)
    earlier = from_tensors(History, item["history"]).rows(slice(item["rows"]))
    record = Record(earlier, np.ascontiguousarray(as_array(item["recent"])), item["recent_rows"])
    schedule = Schedule(**item["schedule"])
    record.check(antennas, tones, time)
    if schedule.due < 1:
        raise ValueError("the schedule is out of step")
    known = Known(from_tensors(Paths, item["paths"]), item["reach"])
    return Stream(state, record, known, Aim(**item["aim"]), schedule, time, settings, given)


def beliefs(items: list[Item]) -> list[Mixture | None]:
    """The belief of each item that has stored one with its gradient."""
    parts = (item.get("belief") for item in items)
    return [
        p and Mixture(Gaussian(p["mean"].cpu(), p["covariance"].cpu()), p["log_probability"].cpu())
        for p in parts
    ]
