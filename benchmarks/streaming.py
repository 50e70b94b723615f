"""What the trackers' options and calls cost, and their time beside the signal's own."""

import itertools
import math
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator

import torch
from torch import Tensor, nn

import torchchan
from benchmarks.measuring import duration, ratio, table
from torchchan import IMMTracker
from torchchan.channels import FadingChannel, tdl_channel
from torchchan.ofdm import Frame, Link, Pilots

_SLOT = Pilots(2, period=14, symbols=(2, 11))
# The batch, symbols, subcarriers and pilots, the symbols of one call, and whether to smooth.
_BATCHES = {
    "16 × 600 symbols": (16, 600, 96, Pilots(4), 600, False),
    "16 × 140 symbols": (16, 140, 96, Pilots(4), 140, False),
    "64 cold slots, smoothed": (64, 14, 72, _SLOT, 14, True),
    "16 × 20 slots, each smoothed": (16, 280, 72, _SLOT, 14, True),
}


def _frame(batch: int, symbols: int, tones: int = 96, pilots: Pilots | None = None) -> Frame:
    channel = FadingChannel(0.01, [0.3, 1.6, 3.1, 5.8], [0.5, 0.25, 0.15, 0.1])
    link = Link(tones, 8, pilots or Pilots(4), snr=15)
    return link(channel, batch, symbols, torch.Generator().manual_seed(0))


@torch.no_grad()
def _track(tracker: nn.Module, frame: Frame, chunk: int) -> None:
    state = None
    for cells in zip(frame.received.split(chunk, -2), frame.known.split(chunk, -2), strict=True):
        state = tracker(*cells, state).state


def _seconds(tracker: nn.Module, frame: Frame, chunk: int, threads: int = 1) -> float:
    torch.set_num_threads(threads)
    start = time.perf_counter()
    _track(tracker, frame, chunk)
    return time.perf_counter() - start


def _in_turns(cases: list[tuple], rounds: int) -> Tensor:
    """The times ``[rounds, cases]`` after a warm-up. Turns meet a shared machine's drift alike."""
    return torch.tensor([[_seconds(*case) for case in cases] for _ in range(rounds + 1)][1:])


def _ratios(times: Tensor, reference: Tensor) -> str:
    """The median over the rounds ``[rounds]``, and the range."""
    own = (times / reference).tolist()
    return f"{ratio(statistics.median(own))} ({min(own):.2f} to {max(own):.2f})"


def options() -> None:
    """IMMTracker's options on 600 symbols of 96 subcarriers, with a pilot on every fourth"""
    one, batch = _frame(1, 600), _frame(16, 600)
    cases = {
        "One item, symbol by symbol": (IMMTracker(), one, 1),
        "One item, 14 symbols a call": (IMMTracker(), one, 14),
        '16 items, `constellation="qpsk"`': (IMMTracker(constellation="qpsk"), batch, 600),
        "16 items, `align=True`": (IMMTracker(align=True), batch, 600),
        "16 items, `smooth=True`": (IMMTracker(smooth=True), batch, 600),
        "16 items on two cores, `processes=2`": (IMMTracker(processes=2), batch, 600, 2),
    }
    rows = []
    for name, case in cases.items():
        plain, own = _in_turns([(IMMTracker(), case[1], 600), case], 15 if case[1] is one else 7).T
        rows.append([name, duration(float(own.median())), _ratios(own, plain)])
    table(["Work", "Time", "Over one plain call on one core"], rows)


def _batch_rounds() -> Iterator[float]:
    """The time of each of ``_BATCHES`` in turn, again and again."""
    cases = [
        (IMMTracker(smooth=s), _frame(*shape), chunk) for *shape, chunk, s in _BATCHES.values()
    ]
    return (_seconds(*case) for case in itertools.cycle(cases))


def _baseline_rounds(checkout: str) -> Iterator[float]:
    """Likewise with another checkout's package, in a process that works only when asked."""
    script = (
        f"import sys; sys.path.insert(0, {checkout!r}); import torchchan; "
        f"sys.path.insert(0, {os.path.dirname(os.path.dirname(__file__))!r}); "
        "from benchmarks.streaming import _batch_rounds; rounds = _batch_rounds()\n"
        "for _ in sys.stdin: print(next(rounds), flush=True)"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "encoding": "utf-8"}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as other:
        while True:
            print(file=other.stdin, flush=True)
            yield float(other.stdout.readline())


def batches() -> None:
    """IMMTracker on batches; BASELINE may name another checkout to compare with"""
    header, checkouts = ["Work", "Time"], [_batch_rounds()]
    if baseline := os.environ.get("BASELINE"):
        checkouts.append(_baseline_rounds(baseline))
        header.append("Over the baseline")
    # They take turns, since a shared machine's speed drifts.
    times = torch.tensor([[[next(own) for own in checkouts] for _ in _BATCHES] for _ in range(8)])
    rows = [
        [name, duration(float(own.median())), *(_ratios(own, other) for other in others)]
        for name, (own, *others) in zip(_BATCHES, times[1:].permute(1, 2, 0), strict=True)
    ]
    table(header, rows)


def airtime() -> None:
    """CPU time over the signal's own duration, for one antenna and 10 ms a call"""
    reference = Pilots(6, stagger=3, period=7, symbols=(0, 4))
    carriers = {
        "LTE, 1.4 MHz": (72, 15e3, reference),
        "LTE, 20 MHz": (1200, 15e3, reference),
        "5G, 273 blocks": (3276, 30e3, _SLOT),
    }
    trackers = {
        "`IMMTracker`": IMMTracker(),
        "`HybridTracker`": torchchan.HybridTracker(),
        "`LSTracker`": torchchan.trackers.LSTracker(),
    }
    rows = []
    for name, (tones, spacing, pilots) in carriers.items():
        prefix, chunk = math.ceil(0.07 * tones) + 1, round(140 * spacing / 15e3)
        geometry = {"subcarrier_spacing": spacing, "subcarriers": tones, "prefix": prefix}
        channel = tdl_channel("C", 200e-9, speed=15, carrier_frequency=2.6e9, **geometry)
        link, generator = Link(tones, prefix, pilots, snr=15), torch.Generator().manual_seed(0)
        frame, short = (link(channel, 1, symbols, generator) for symbols in (2 * chunk, 20))
        rows.append([name])
        for tracker in trackers.values():
            _track(tracker, short, 20)
            start = time.process_time()
            _track(tracker, frame, chunk)
            rows[-1].append(ratio((time.process_time() - start) / 0.02))
    table(["Carrier, over its first 20 ms", *trackers], rows)
