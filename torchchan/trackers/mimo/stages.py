"""Takes a tracker's whole call through the stages, link by link.

Each stage adds one key to the tracker's state, ``streams`` or ``arrays``, from the first call that
needs it. A state without them goes on with that stage at its start.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchchan.trackers.imm.inputs import PilotCells
from torchchan.trackers.imm.layout import Layout
from torchchan.trackers.imm.results import Results
from torchchan.trackers.interface import Estimate, State
from torchchan.trackers.mimo.antennas import ArrayFollower, Options, Tracked
from torchchan.trackers.mimo.streams import Separator
from torchchan.trackers.slots.arrays import Shape

# With fewer antennas, their correlation is used only if the array's shape is given.
_FEWEST_ANTENNAS = 8


class Cleared(NamedTuple):
    """Streams whose pilots share cells, each rid of the others.

    Attributes:
        received: Each stream's own, ``[..., symbols, subcarriers]``.
        leakage: The fields of a ``Leakage``, ``[3, ..., symbols, subcarriers]``.
        state: This stage's.
    """

    received: Tensor
    leakage: Tensor
    state: State


@contextmanager
def _reading_state() -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError("state is damaged: its parts do not fit together") from error


def _axes(received: Tensor, known: Tensor, antennas: list[int]) -> State | None:
    """Those of the streams and of the antennas that they reach; None if no cell is shared."""
    if known.ndim <= 2:
        return None
    count = max(received.ndim, known.ndim)
    own, sent = ([1] * (count - x.ndim) + list(x.shape) for x in (received, known))
    # Pilots that are merely expanded along an axis are one stream's.
    steps = [0] * (count - known.ndim) + list(known.stride())
    streams = [axis for axis in range(count - 2) if own[axis] < sent[axis] and steps[axis]]
    if not streams or not ((known != 0).reshape(sent).sum(streams) > 1).any():
        return None
    alike = [axis for axis in antennas if sent[axis] == 1 or not steps[axis]]
    return {"streams": streams, "antennas": alike}


def cleared(
    received: Tensor, known: Tensor, layout: Layout, noise: float | None, state: State
) -> Cleared | None:
    """Clear the shared cells of a call; None as long as no streams have shared one.

    Args:
        received: ``[..., symbols, subcarriers]``.
        known: Broadcasts with it.
        layout: The call's.
        noise: The variance of a cell's, if it is known.
        state: The tracker's, with at least its ``time``.
    """
    kept = state.get("streams") or _axes(received, known, layout.shared)
    if kept is None:
        return None
    device = received.device
    received, known = torch.broadcast_tensors(received.cpu(), known.cpu())
    tones, order = torch.from_numpy(layout.indices).sort()
    with _reading_state():
        inner = [*kept["antennas"], *kept["streams"]]
        places = list(range(received.ndim - 2 - len(inner), received.ndim - 2))
        moved = received.movedim(inner, places).shape
        antennas = math.prod(received.shape[axis] for axis in kept["antennas"])
        streams = math.prod(received.shape[axis] for axis in kept["streams"])
        shape = (math.prod(moved[: places[0]]), antennas, streams, *moved[-2:])
        links = [Separator(**fields) for fields in kept.get("links", ())]
    links = links or [Separator.start(antennas, streams, tones) for _ in range(shape[0])]
    later = {**kept, "links": [vars(link) for link in links]}
    if not received.numel():
        return Cleared(received.to(device), received.real.expand(3, *received.shape), later)
    cells, pilots = (x.movedim(inner, places).reshape(shape)[..., order] for x in (received, known))
    found = [
        link.run(own[:, 0], sent[0], tones, int(state["time"]), noise or 0.0)
        for link, own, sent in zip(links, cells, pilots, strict=True)
    ]

    def restored(parts: list[Tensor]) -> Tensor:
        whole = torch.stack(parts)[..., order.argsort()].expand(shape)
        return whole.reshape(moved).movedim(places, inner)

    leakage = [restored([fields[field, None] for _, fields in found]) for field in range(3)]
    own = restored([cells for cells, _ in found]).to(device)
    return Cleared(own, torch.stack(leakage).to(received.real.dtype), later)


def with_leakage(estimate: Estimate, streams: Cleared) -> Estimate:
    """``estimate`` with the error that the other streams have left in each one's cells."""
    lasting, of_noise, cold = streams.leakage.to(estimate.variance.device)

    def raised(variance: Tensor | None) -> Tensor:
        assert variance is not None
        share = (variance.mean(-1, keepdim=True) / torch.where(cold > 0, cold, 1)).clamp_max(1)
        return variance + lasting + share * of_noise

    return dataclasses.replace(
        estimate,
        variance=raised(estimate.variance),
        prediction_variance=raised(estimate.prediction_variance),
        state={**estimate.state, "streams": streams.state},
    )


def follows_array(array: Shape | None, layout: Layout) -> bool:
    """Whether the correlation between the antennas is looked for."""
    return layout.antennas >= (_FEWEST_ANTENNAS if array is None else 2)


def on_array(
    results: Results,
    inputs: PilotCells,
    layout: Layout,
    tracker: Callable[..., nn.Module],
    array: Shape | None,
    smooth: bool,
    state: State,
) -> tuple[Results, list[State]]:
    """Improve a tracker's ``results`` by the correlation between each item's antennas.

    Returns:
        The results, and this stage's state.
    """
    kept, items, later = state.get("arrays") or [None] * len(inputs.value), [], []
    for item, tones in enumerate(layout.tones):
        fields = inputs.value, inputs.weight, results.cell_noise, *results[:4]
        tracked = Tracked._make(field[item] for field in fields)
        with _reading_state():
            follower = ArrayFollower.resumed(kept[item], tracked)
        options = Options(tracker, torch.from_numpy(tones), array, smooth)
        items.append(follower.run(tracked, int(state["time"]), options))
        later.append(follower.stored())
    if inputs.value.numel():
        results = Results._make([*map(torch.stack, zip(*items, strict=True)), *results[4:]])
    return results, later
