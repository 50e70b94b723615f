"""Opens the older formats of the state."""

from typing import Any

import numpy as np
import torch

from torchchan.models.bank import ORDER
from torchchan.statistics.given import Given
from torchchan.trackers.imm.history import REPLAY_SPAN, History, Record
from torchchan.trackers.imm.layout import Layout
from torchchan.trackers.imm.offsets import Aim
from torchchan.trackers.imm.state import PHASE_COLUMNS, TIMING, FilterState, Model, Settings
from torchchan.trackers.imm.storage.arrays import CHANGING, from_tensors, pack
from torchchan.trackers.imm.stream import Stream
from torchchan.trackers.interface import State


def migrated(item: dict[str, Any], version: int) -> dict[str, Any]:
    """An item of format 2 or later, in the newest one."""
    for migration in (_from_format_2, _from_format_3, _from_format_4)[version - 2 :]:
        item = migration(item)
    return item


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


def _from_format_4(item: dict[str, Any]) -> dict[str, Any]:
    """It had a tensor for each field of the filter, and the history in one part."""
    parts = (from_tensors(kind, item[name]) for name, kind in CHANGING.items())
    memory, _ = pack(FilterState(from_tensors(Model, item["model"]), *parts))
    recent = Record.of(from_tensors(History, item["history"])).recent
    tensors = {"filter": torch.from_numpy(memory), "recent": torch.from_numpy(recent)}
    return {**item, **tensors, "recent_rows": 0}


@np.errstate(over="ignore")
def tracked_anew(
    state: State, item: int, layout: Layout, settings: Settings, given: Given
) -> Stream:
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
