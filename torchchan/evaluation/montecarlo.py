"""The one evaluation loop: draw a batch, run every estimator on it, tally, and stop when sure."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchchan.configs import build, resolved
from torchchan.evaluation.bounds import Bound
from torchchan.evaluation.estimators import Estimator, build_estimator
from torchchan.evaluation.metrics import Tally
from torchchan.evaluation.signals import Signal, Trial, find_signal
from torchchan.evaluation.studies import Point, Sampling
from torchchan.ofdm import Link
from torchchan.ofdm.link import Channel
from torchchan.reporting.results import Row, plain

_BATCH_BYTES = 2**24
_MOST_RUNS = 64


@dataclass(frozen=True)
class Setup:
    """A point's objects, built from its config."""

    link: Link
    channel: Channel
    truth: dict[str, Any]
    estimators: dict[str, Estimator]
    signals: dict[str, Signal]


def set_up(point: Point) -> Setup:
    """Build the link and the channel, then the estimators, which may be given their ``truth``."""
    # A tracker with random initial weights must not depend on which points ran before it.
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(_seed(point.sampling.seed, 0))
        link = build("link", resolved(point.config, "link"))
        channel = build("channel", resolved(point.config, "channel"))
        tree = point.config | {"truth": link.truth(channel)}
        estimators = {key: build_estimator(tree, f"estimators.{key}") for key in point.estimators}
    sent = resolved(tree, "link.constellation")
    for estimator in estimators.values():
        assumed = estimator.arguments.get("constellation")
        if assumed and sent and assumed != sent:
            message = f"{estimator.label} decides on {assumed}, but the link sends {sent}"
            warnings.warn(message, stacklevel=1)
    metrics = (point.metrics | point.traces).values()
    signals = {str(metric.signal): find_signal(metric.signal) for metric in metrics}
    return Setup(link, channel, tree["truth"], estimators, signals)


@torch.no_grad()
def run_point(point: Point, advance: Callable[[int], None]) -> dict[str, list[Row]]:
    """Simulate one point, calling ``advance`` with each batch's runs.

    A batch's draws depend only on the seed and its number. So all estimators and all points of a
    sweep see the same ones, whatever ran before and in whichever process.

    Returns:
        Its ``rows``, one for each estimator, and its ``traces``.
    """
    setup = set_up(point)
    sampling, metrics = point.sampling, point.metrics | point.traces
    power = sum(setup.truth["powers"])
    tallies = {
        key: {name: Tally(metric) for name, metric in metrics.items()} for key in setup.estimators
    }
    bounds: dict[str, Bound] = {}
    runs, most = 0, sampling.batch or _batch_size(setup, sampling.symbols)
    for batch, first in enumerate(range(0, sampling.runs, most), 1):
        size = min(most, sampling.runs - first)
        generator = torch.Generator().manual_seed(_seed(sampling.seed, batch))
        frame = setup.link(setup.channel, size, sampling.symbols, generator)
        measured = {}
        for key, estimator in setup.estimators.items():
            try:
                started, used = time.perf_counter(), time.process_time()
                estimate = bounds.get(key) or estimator(frame)
                took = time.perf_counter() - started, time.process_time() - used
                trial = Trial(setup.link, frame, estimate, power, *took)
                measured[key] = {name: signal(trial) for name, signal in setup.signals.items()}
            except (TypeError, ValueError) as error:
                raise ValueError(f"estimator {estimator.label} at {point.name}: {error}") from error
            if isinstance(estimate, Bound):
                bounds[key] = estimate
        for key, signals in measured.items():
            for tally in tallies[key].values():
                signal, over = str(tally.metric.signal), tally.metric.over
                values = signals[signal]
                if over is not None:
                    values = _ratio(values, measured[over][signal]) if key != over else None
                if values is not None:
                    tally.add(values)
        runs += size
        advance(size)
        if _sure([tally for each in tallies.values() for tally in each.values()], sampling):
            advance(sampling.runs - runs)
            break

    rows, traces, labels = [], [], []
    for key, estimator in setup.estimators.items():
        label = f"{estimator.label} ({key})" if estimator.label in labels else estimator.label
        labels.append(label)
        head: Row = {"study": point.study, "estimator": label, "key": key}
        head |= {"told": estimator.told(frame.observed), **point.axes}
        row = head | {"runs": runs}
        for name in point.metrics:
            row[name], row[f"{name}_low"], row[f"{name}_high"] = tallies[key][name].summary()
        rows.append(row)
        for name in point.traces:
            if (values := tallies[key][name].trace()).ndim:
                # Traces are most of the results file, and no plot shows more digits.
                rounded = np.char.mod("%.5g", values.numpy()).astype(float)
                traces.append(head | {"metric": name, "values": rounded})
                dopplers = getattr(estimator.tracker, "mode_dopplers", None)
                if dopplers is not None and metrics[name].signal == "mode_probability":
                    traces[-1]["dopplers"] = dopplers
    return plain({"rows": rows, "traces": traces})


def _ratio(values: Any, reference: Any) -> Any:
    """Totals and counts whose ratio over a window is that of two estimators' signals."""
    if values is None or reference is None:
        return None
    return tuple(each[0] if isinstance(each, tuple) else each for each in (values, reference))


def _batch_size(setup: Setup, symbols: int) -> int:
    """As many runs as keep a batch's largest tensor small. A trial run sizes up any link."""
    frame = setup.link(setup.channel, 1, symbols, torch.Generator())
    tensors = [value for value in vars(frame).values() if isinstance(value, torch.Tensor)]
    return max(1, min(_MOST_RUNS, _BATCH_BYTES // max(tensor.nbytes for tensor in tensors)))


def _seed(seed: int, stream: int) -> int:
    return int(np.random.SeedSequence([seed, stream]).generate_state(1, np.uint64)[0])


def _sure(tallies: list[Tally], sampling: Sampling) -> bool:
    """Whether every BER has enough errors, or every mean in dB a narrow enough interval."""
    means = [tally for tally in tallies if tally.runs and tally.metric.statistic == "mean"]
    if sampling.stop_errors is not None:
        errors = [tally.total() for tally in means if tally.metric.signal == "ber"]
        if errors and min(errors) >= sampling.stop_errors:
            return True
    if sampling.stop_width is not None:
        ends = [tally.summary() for tally in means if tally.metric.scale == "db" and tally.total()]
        return bool(ends) and all(high - low <= sampling.stop_width for _, low, high in ends)
    return False
