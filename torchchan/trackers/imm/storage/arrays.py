"""A stream's arrays as tensors. All that a filter pass changes is packed into one."""

from functools import lru_cache
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchchan.models.bank import LADDER_SIZES, LEVELS_DB
from torchchan.statistics.given import Given
from torchchan.trackers.imm.layout import as_array
from torchchan.trackers.imm.model import initial_filter, no_model
from torchchan.trackers.imm.state import (
    Belief,
    Correction,
    FilterState,
    Mechanisms,
    Model,
    Noise,
    Oscillator,
    Settings,
)

CHANGING: dict[str, Any] = {
    "belief": Belief,
    "oscillator": Oscillator,
    "noise": Noise,
    "correction": Correction,
}


def to_tensors(part: Any) -> dict[str, Any]:
    """The fields of a named tuple, whose arrays share their memory with the tensors."""
    values = [torch.from_numpy(value) if type(value) is np.ndarray else value for value in part]
    return dict(zip(part._fields, values, strict=True))


def from_tensors(kind: Any, stored: dict[str, Any]) -> Any:
    """The reverse, for a named tuple of that ``kind``."""
    fields = [stored[name] for name in kind._fields]
    arrays = [np.ascontiguousarray(as_array(v)) if isinstance(v, Tensor) else v for v in fields]
    return kind._make(arrays)


def pack(state: FilterState) -> tuple[np.ndarray, FilterState]:
    """A copy of all but the model as ``[bytes]``, and the state that lives in them."""
    antennas = len(state.noise.level)
    memory = np.zeros(_layout(state.model, antennas).itemsize, np.uint8)
    packed = unpack(memory, state.model, antennas)
    for target, field in zip(_fields(packed), _fields(state), strict=True):
        if (target.shape, target.dtype) != (field.shape, field.dtype):
            raise ValueError("the sizes differ")
        target[...] = field
    return memory, packed


def unpack(memory: np.ndarray, model: Model, antennas: int) -> FilterState:
    """The state that lives in the bytes of ``memory``."""
    layout = _layout(model, antennas)
    if (memory.shape, memory.dtype) != ((layout.itemsize,), np.uint8):
        raise ValueError("the sizes differ")
    whole = memory.view(layout).reshape(())
    arrays = (whole[name] for name in layout.names or ())
    parts = [kind._make(islice(arrays, len(kind._fields))) for kind in CHANGING.values()]
    return FilterState(model, *parts)


def check_model(model: Model, tones: int) -> None:
    """Refuse a damaged one, since the kernel checks no index."""
    right = _blank_model(len(model.basis), tones)
    if (
        model.joint_mode not in range(-1, sum(LADDER_SIZES))
        or _sizes(model) != _sizes(right)
        or not all(0 <= level < len(LEVELS_DB) for level in model.level.tolist())
    ):
        raise ValueError("the sizes differ")


def _fields(state: FilterState) -> list[np.ndarray]:
    return [field for part in state[1:] for field in part]


def _sizes(model: Model) -> list[tuple[np.dtype, tuple[int, ...]]]:
    return [(field.dtype, field.shape) for field in model if isinstance(field, np.ndarray)]


@lru_cache(64)
def _blank_model(rank: int, tones: int) -> Model:
    return no_model(tones, None, rank)


def _layout(model: Model, antennas: int) -> np.dtype:
    return _layout_for(*model.basis.shape, model.joint_mode >= 0, antennas)


@lru_cache(256)
def _layout_for(rank: int, tones: int, joint: bool, antennas: int) -> np.dtype:
    """The fields of a new filter in their order, each aligned as in a C struct."""
    settings = Settings(np.zeros(tones), 1.0, np.zeros(0), False, False, True, Mechanisms())
    model = _blank_model(rank, tones)._replace(joint_mode=joint - 1)
    fields = _fields(initial_filter(model, np.ones(antennas), settings, Given()))
    return np.dtype([("", field.dtype, field.shape) for field in fields], align=True)
