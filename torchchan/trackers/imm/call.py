"""Takes a call's cells through the streams, block by block, in this process or in several."""

from itertools import pairwise

import numpy as np

from torchchan.filters import Mixture
from torchchan.trackers.imm.cores import in_processes, may_start_processes
from torchchan.trackers.imm.gradients import Shadow
from torchchan.trackers.imm.inputs import BLOCK, Inputs, PilotCells
from torchchan.trackers.imm.results import Results
from torchchan.trackers.imm.smoothing import smooth
from torchchan.trackers.imm.stream import Pass, Stream

# To send a running stream to another process costs as much as to track this many symbols.
_FEWEST_SYMBOLS = 64
# Items and cores differ in speed, so a batch is cut into up to so many shares for each process.
_SHARES = 8


def shadow(streams: list[Stream], pilots: PilotCells, beliefs: list[Mixture | None]) -> None:
    """Make the streams follow their passes in PyTorch too, from any stored ``beliefs``."""
    for stream, value, weight, belief in zip(streams, *pilots, beliefs, strict=True):
        belief = belief or Shadow.constant(stream.state.belief)
        stream.shadow = Shadow(belief, value.cdouble(), weight.double(), stream.time)


def track(streams: list[Stream], inputs: Inputs, smoothing: bool, processes: int = 1) -> Results:
    """Take the ``streams`` through a call. Several ``processes`` put new ones into the list."""
    items, symbols = inputs.received.shape[:2]
    results = Results.blank(inputs.received)
    if streams and streams[0].shadow is not None:
        return _track(streams, inputs, smoothing, results.tensors())
    worthwhile = items > 1 and symbols >= (_FEWEST_SYMBOLS if streams[0].time else 1)
    if not (processes > 1 and worthwhile and may_start_processes()):
        return _track(streams, inputs, smoothing, results)
    edges = np.linspace(0, items, min(items, _SHARES * processes) + 1).astype(int).tolist()
    shares = [slice(*pair) for pair in pairwise(edges)]
    calls = [(streams[share], inputs.items(share), smoothing) for share in shares]
    for number, (later, fields) in in_processes(_track_share, calls, processes):
        streams[shares[number]] = later
        for target, field in zip(results, fields, strict=True):
            target[shares[number]] = field
    return results


def _track_share(
    streams: list[Stream], inputs: Inputs, smoothing: bool
) -> tuple[list[Stream], Results]:
    return streams, track(streams, inputs, smoothing)


@np.errstate(over="ignore")
def _track(streams: list[Stream], inputs: Inputs, smoothing: bool, results: Results) -> Results:
    """Estimate the statistics and filter, and smooth if asked, into ``results``."""
    symbols = inputs.received.shape[1]
    starts: list[list[Stream]] = []
    causal: list[Pass | None] = [None] * len(streams)
    for begin in range(0, symbols if inputs.received.size else 0, BLOCK):
        if smoothing:
            starts.append([stream.fork() for stream in streams])
        for item, stream in enumerate(streams):
            origin, written, tones = stream.time - begin, begin, stream.settings.tones
            for done in stream.run(inputs.cells(item, begin)):
                causal[item] = done if smoothing else None
                written = results.write(item, done, done.time - origin, written, tones)
        last = begin + BLOCK >= symbols
        if smoothing and (len(starts) == 2 or last):
            span = slice(begin - BLOCK * (len(starts) - 1), symbols if last else begin)
            for item, smoothed in smooth(streams, starts.pop(0), causal):
                results.write_smoothed(item, span, smoothed)
    return results
