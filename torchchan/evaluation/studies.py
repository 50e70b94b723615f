"""An experiment's studies, unrolled into points that each have a whole config."""

import copy
import itertools
import math
from dataclasses import dataclass, field
from typing import Any

from omegaconf import DictConfig

from torchchan.checks import number, whole
from torchchan.configs import Tree, as_tree, assign, choose, lookup, parse, resolved
from torchchan.reporting.columns import Metric

MAX_POINTS = 2000
MAX_RUNS = 10_000_000
_REPORT_KEYS = ("figures", "tables", "claims", "studies", "only", "output_dir")


@dataclass(frozen=True)
class Study:
    """Estimators and metrics over a sweep; docs/evaluate.md describes each key."""

    estimators: list[str] | None = None
    metrics: list[str] = field(default_factory=list)
    traces: list[str] = field(default_factory=list)
    set: dict[str, Any] = field(default_factory=dict)
    sweep: dict[str, Any] = field(default_factory=dict)
    scenarios: dict[str, dict[str, Any]] = field(default_factory=dict)


@dataclass(frozen=True)
class Sampling:
    """A point's ``seed``, ``runs``, ``batch``, ``symbols`` and ``stop`` keys, checked."""

    seed: int
    runs: int
    batch: int | None
    symbols: int
    stop_errors: float | None
    stop_width: float | None


@dataclass(frozen=True)
class Point:
    """One setting of a study.

    Attributes:
        study: The study's name.
        axes: The values of the swept keys, and always of ``snr``.
        config: The experiment's config with these values in place.
        sampling: How much to simulate.
        estimators: Keys of ``config["estimators"]``.
        metrics: Those that become columns.
        traces: Those that are kept against time.
    """

    study: str
    axes: dict[str, Any]
    config: Tree
    sampling: Sampling
    estimators: list[str]
    metrics: dict[str, Metric]
    traces: dict[str, Metric]

    @property
    def name(self) -> str:
        """The study and the setting, for messages."""
        return " ".join([self.study, *(f"{key}={value}" for key, value in self.axes.items())])


def plan(config: DictConfig | Tree) -> list[Point]:
    """The points of all studies, or of those in ``config.only``."""
    tree = as_tree(config)
    only = tree["only"] or list(tree["studies"])
    names = [choose("study", name, tree["studies"]) for name in _listed(only)]
    base = {key: value for key, value in tree.items() if key not in _REPORT_KEYS}
    return [
        point
        for name in names
        for point in _unroll(name, parse(Study, f"studies.{name}", tree["studies"][name]), base)
    ]


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _unroll(name: str, study: Study, base: Tree) -> list[Point]:
    base = copy.deepcopy(base)
    for key, value in study.set.items():
        assign(base, key, value)
    declared = ({"scenario": list(study.scenarios)} if study.scenarios else {}) | study.sweep
    declared.setdefault("snr", "${snr}")
    lists = resolved(base | {"studies": list(declared.values())}, "studies")
    sweep = dict(zip(declared, map(_listed, lists), strict=True))
    for key, options in sweep.items():
        if not options:
            raise ValueError(f"{key} must list at least one value")
    if (count := math.prod(map(len, sweep.values()))) > MAX_POINTS:
        raise ValueError(f"study {name} has {count:,} points, over the limit of {MAX_POINTS:,}")

    points: list[Point] = []
    for values in itertools.product(*sweep.values()):
        axes, tree = dict(zip(sweep, values, strict=True)), copy.deepcopy(base)
        settings = dict(axes)
        if study.scenarios:
            scenario = choose("scenario", settings.pop("scenario"), study.scenarios)
            settings = study.scenarios[scenario] | settings
        for key, value in settings.items():
            assign(tree, key, value)
        # A link with an SNR of its own is simulated at that one, which the results must name.
        if isinstance(own := lookup(tree, "link.snr"), int | float):
            axes["snr"] = tree["snr"] = own
            if any(point.axes == axes for point in points):
                continue
        sampling = _sampling(tree)
        metrics, traces = (
            {key: _metric(tree, key) for key in _listed(keys)}
            for keys in (study.metrics, study.traces)
        )
        estimators = _estimators(study, tree)
        for key, metric in (metrics | traces).items():
            if metric.over is not None:
                choose(f"estimator of {name} in metrics.{key}.over", metric.over, estimators)
        points.append(Point(name, axes, tree, sampling, estimators, metrics, traces))
    return points


def _metric(tree: Tree, name: str) -> Metric:
    key = f"metrics.{choose('metric', name, lookup(tree, 'metrics'))}"
    return parse(Metric, key, resolved(tree, key))


def _estimators(study: Study, tree: Tree) -> list[str]:
    """The study's estimators, less any that repeats an earlier one, as ``estimator=ls`` does."""
    distinct: dict[str, Any] = {}
    for key in _listed(study.estimators or list(tree["estimators"])):
        section = lookup(tree, f"estimators.{choose('estimator', key, tree['estimators'])}")
        if section not in distinct.values():
            distinct[key] = section
    return list(distinct)


def _sampling(tree: Tree) -> Sampling:
    number("snr", resolved(tree, "snr"))
    seed, runs, batch, symbols, stop = (
        resolved(tree, key) for key in ("seed", "runs", "batch", "symbols", "stop")
    )
    if not isinstance(stop, dict):
        raise ValueError(f"stop has the keys stop.errors and stop.width, got {stop!r}")
    limits = {key: number(f"stop.{key}", x, 0) for key, x in stop.items() if x is not None}
    return Sampling(
        whole("seed", seed, 0),
        whole("runs", runs, 1, MAX_RUNS),
        None if batch is None else whole("batch", batch, 1, MAX_RUNS),
        whole("symbols", symbols, 1, 2**25),
        limits.get("errors"),
        limits.get("width"),
    )
