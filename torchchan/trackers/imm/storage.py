"""Streams as plain tensors and numbers, and back.

Format 4 has one entry of ``items`` for each batch entry and band; 2 and 3 lacked a few of their
fields. Format 1 had another model, so its history of pilots is tracked anew.
"""

from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchchan.filters import Gaussian, Mixture
from torchchan.models.bank import LEVELS_DB, ORDER, bank
from torchchan.statistics.delays.paths import Paths
from torchchan.statistics.given import Given
from torchchan.statistics.statistics import Known
from torchchan.trackers.imm.cores import one_thread
from torchchan.trackers.imm.history import KEPT, REPLAY_SPAN, History, Schedule
from torchchan.trackers.imm.layout import Layout
from torchchan.trackers.imm.model import initial_filter, no_model
from torchchan.trackers.imm.offsets import Aim
from torchchan.trackers.imm.state import (
    PHASE_COLUMNS,
    TIMING,
    Belief,
    Correction,
    FilterState,
    Mechanisms,
    Model,
    Noise,
    Oscillator,
    Settings,
)
from torchchan.trackers.imm.stream import Stream
from torchchan.trackers.interface import State

_PARTS = {
    "model": Model,
    "belief": Belief,
    "oscillator": Oscillator,
    "noise": Noise,
    "correction": Correction,
}


def store(streams: list[Stream]) -> dict[str, Any]:
    """The fields of a state."""
    return {
        "items": [_stored(stream) for stream in streams],
        "time": streams[0].time if streams else 0,
    }


def _stored(stream: Stream) -> dict[str, Any]:
    item: dict[str, Any] = {
        name: _tensors(part) for name, part in zip(_PARTS, stream.state, strict=True)
    }
    if stream.shadow is not None:
        (mean, covariance), log_probability = stream.shadow.belief
        item["belief"].update(mean=mean, covariance=covariance, log_probability=log_probability)
    history, rows = stream.history, len(stream.history.time)
    if rows < KEPT:
        # A state has its full size from the start, so that a user can budget for it.
        history = History(*(np.zeros((KEPT, *field.shape[1:]), field.dtype) for field in history))
        for padded, field in zip(history, stream.history, strict=True):
            padded[:rows] = field
    item["history"], item["rows"], item["schedule"] = (
        _tensors(history),
        rows,
        stream.schedule._asdict(),
    )
    item["aim"] = stream.aim._asdict()
    return {**item, "paths": _tensors(stream.known.paths), "reach": float(stream.known.reach)}


def _tensors(part: Any) -> dict[str, Any]:
    values = [torch.from_numpy(value) if type(value) is np.ndarray else value for value in part]
    return dict(zip(part._fields, values, strict=True))


def _arrays(kind: Any, stored: dict[str, Any], copy: bool = False) -> Any:
    """They share the tensors' memory where they can, unless they must be a ``copy``."""
    own = np.ndarray.copy if copy else np.ascontiguousarray
    fields = [stored[name] for name in kind._fields]
    return kind._make([own(_numpy(v)) if isinstance(v, Tensor) else v for v in fields])


def _numpy(tensor: Tensor) -> np.ndarray:
    try:
        return tensor.numpy()
    except (RuntimeError, TypeError):
        return tensor.numpy(force=True)


def beliefs(state: State) -> list[Mixture]:
    """Each item's belief as it is stored, with any gradient. Format 1 has none that counts."""
    parts = (item["belief"] for item in state.get("items", ()))
    return [
        Mixture(Gaussian(p["mean"].cpu(), p["covariance"].cpu()), p["log_probability"].cpu())
        for p in parts
    ]


def resume(state: State, layout: Layout, settings: list[Settings], given: Given) -> list[Stream]:
    """The streams of a state, which is left as it is."""
    try:
        if state["format"] == 1:
            return [_migrated(state, item, layout, own, given) for item, own in enumerate(settings)]
        stored = state["items"]
        for migration in (_from_format_2, _from_format_3)[state["format"] - 2 :]:
            stored = map(migration, stored)
        items = zip(stored, settings, strict=True)
        return [_resumed(item, int(state["time"]), layout, own, given) for item, own in items]
    except KeyError as error:
        raise ValueError(f"state is damaged: it lacks {error.args[0]}") from None
    except (TypeError, ValueError, IndexError, AttributeError) as error:
        raise ValueError("state is damaged: its parts do not fit together") from error


def _resumed(
    item: dict[str, Any], time: int, layout: Layout, settings: Settings, given: Given
) -> Stream:
    state = FilterState._make(
        [_arrays(kind, item[name], copy=kind is not Model) for name, kind in _PARTS.items()]
    )
    history = _arrays(History, item["history"]).rows(slice(item["rows"]))
    _check_sizes(state, history, layout.antennas, len(settings.tones))
    known = Known(_arrays(Paths, item["paths"]), item["reach"])
    schedule = Schedule(**item["schedule"])
    if schedule.due < 1 or (history.time >= time).any():
        raise ValueError("the schedule or the history is out of step")
    return Stream(state, history, known, Aim(**item["aim"]), schedule, time, settings, given)


def _check_sizes(state: FilterState, history: History, antennas: int, tones: int) -> None:
    """Refuse a damaged state, since the kernel checks no index."""
    model, rows = state.model, len(history.time)
    shapes = [(rows, antennas, tones)] * 5 + [(rows, antennas, 3), (rows,)]
    if (
        model.joint_mode not in range(-1, len(bank().doppler))
        or len(model.basis) > len(model.power)
        or _sizes(state) != _right_sizes(len(model.basis), model.joint_mode >= 0, antennas, tones)
        or [field.shape for field in history] != shapes
        or not all(0 <= level < len(LEVELS_DB) for level in model.level.tolist())
    ):
        raise ValueError("the sizes differ")


def _sizes(state: FilterState) -> list[tuple[np.dtype, tuple[int, ...]]]:
    fields = (field for part in state for field in part)
    return [(field.dtype, field.shape) for field in fields if isinstance(field, np.ndarray)]


@lru_cache(256)
def _right_sizes(rank: int, joint: bool, antennas: int, tones: int) -> list[Any]:
    """Those of a new filter."""
    settings = Settings(np.zeros(tones), 1.0, np.zeros(0), False, False, True, Mechanisms())
    model = no_model(tones, None, rank)._replace(joint_mode=joint - 1)
    return _sizes(initial_filter(model, np.ones(antennas), settings, Given()))


def _from_format_2(item: dict[str, Any]) -> dict[str, Any]:
    """It lacked the error that a moving phase leaves, and the count of missed pilot symbols."""
    belief, oscillator = item["belief"], item["oscillator"]
    error = belief["mean"].new_zeros(*belief["mean"].shape[:-1], PHASE_COLUMNS, ORDER)
    dropout = torch.cat([oscillator["dropout"], oscillator["dropout"].new_ones(1)])
    return {
        **item,
        "belief": {**belief, "phase_error": error, "phase_memory": dropout.new_zeros(1)},
        "oscillator": {**oscillator, "dropout": dropout},
    }


def _from_format_3(item: dict[str, Any]) -> dict[str, Any]:
    """It lacked the receiver's response, and counted the delays from wherever the timing was."""
    model, timing = item["model"], float(item["oscillator"]["offsets"][:, TIMING].mean())
    return {
        **item,
        "model": {**model, "response": model["basis"].new_ones(model["basis"].shape[1])},
        "aim": Aim(timing, timing, int(item["history"]["time"].max()))._asdict(),
    }


@one_thread()
def _migrated(state: State, item: int, layout: Layout, settings: Settings, given: Given) -> Stream:
    """Track the pilots in the ring of a format-1 state, up to that state's time."""
    ring = {name: field[item].numpy(force=True) for name, field in state["history"].items()}
    size, time = len(ring["time"]), int(state["time"])
    slots = (ring["total"] + np.arange(-min(ring["count"], size), 0)) % size
    slots = (
        slots[ring["time"][slots] >= ring["time"][slots[-1]] - 4 * REPLAY_SPAN]
        if len(slots)
        else slots
    )
    # Its tones were in the user's order, and its values had the offsets of ``align`` taken off.
    order = np.argsort(np.argsort(layout.columns[item % layout.bands]))
    offset = state["offset"][item, 0].numpy(force=True)
    value, weight = ring["value"][slots] * offset, ring["weight"][slots] / np.abs(offset) ** 2
    flags = np.zeros(value.shape, bool)
    rows = History(
        value[..., order], weight[..., order], value, flags, flags, flags, ring["time"][slots]
    )
    stream = Stream.start(layout.antennas, ring["value"].dtype, settings, given)
    stream.time = int(rows.time[0]) if len(slots) else time
    if value.shape[1:] != (layout.antennas, len(settings.tones)):
        raise ValueError("the sizes differ")
    while stream.time < time:
        for _ in stream.run(rows.cells(stream.time, min(stream.time + size, time))[0]):
            pass
    return stream
