"""An experiment's studies, unrolled into points that each have a whole config."""

import copy
import itertools
import math
from dataclasses import dataclass, field
from typing import Any, cast

from omegaconf import DictConfig, OmegaConf

from torchchan.checks import number, whole
from torchchan.configs import Tree, assign, choose, lookup, parse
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
class Point:
    """One setting of a study.

    Attributes:
        study: The study's name.
        axes: The values of the swept keys, and always of ``snr``.
        config: The experiment's config with these values in place.
        estimators: Keys of ``config["estimators"]``.
        metrics: Those that become columns.
        traces: Those that are kept against time.
    """

    study: str
    axes: dict[str, Any]
    config: Tree
    estimators: list[str]
    metrics: dict[str, Metric]
    traces: dict[str, Metric]

    @property
    def name(self) -> str:
        """The study and the setting, for messages."""
        return " ".join([self.study, *(f"{key}={value}" for key, value in self.axes.items())])


def plan(config: DictConfig) -> list[Point]:
    """The points of all studies, or of those in ``config.only``."""
    tree = cast(Tree, OmegaConf.to_container(config))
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


def _resolved(config: DictConfig, node: Any) -> Any:
    """``node`` with its interpolations filled in from ``config``."""
    return OmegaConf.to_container(OmegaConf.create([node], parent=config), resolve=True)[0]  # type: ignore[index]


def _unroll(name: str, study: Study, base: Tree) -> list[Point]:
    base = copy.deepcopy(base)
    for key, value in study.set.items():
        assign(base, key, value)
    sweep = ({"scenario": list(study.scenarios)} if study.scenarios else {}) | study.sweep
    sweep = _resolved(OmegaConf.create(base), sweep | {"snr": sweep.get("snr", "${snr}")})
    sweep = {key: _listed(values) for key, values in sweep.items()}
    for key, values in sweep.items():
        if not values:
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
        config = OmegaConf.create(tree)
        _check_sizes(config)
        metrics, traces = (
            {key: read_metric(config, key) for key in _listed(keys)}
            for keys in (study.metrics, study.traces)
        )
        estimators = _estimators(study, tree)
        for key, metric in (metrics | traces).items():
            if metric.over is not None:
                choose(f"estimator of {name} in metrics.{key}.over", metric.over, estimators)
        points.append(Point(name, axes, tree, estimators, metrics, traces))
    return points


def read_metric(config: DictConfig, name: str) -> Metric:
    """The metric of this ``name``."""
    section = config.metrics[choose("metric", name, config.metrics)]
    if OmegaConf.is_config(section):
        section = OmegaConf.to_container(section, resolve=True)
    return parse(Metric, f"metrics.{name}", section)


def _estimators(study: Study, tree: Tree) -> list[str]:
    """The study's estimators, less any that repeats an earlier one, as ``estimator=ls`` does."""
    distinct: dict[str, Any] = {}
    for key in _listed(study.estimators or list(tree["estimators"])):
        section = lookup(tree, f"estimators.{choose('estimator', key, tree['estimators'])}")
        if section not in distinct.values():
            distinct[key] = section
    return list(distinct)


def _check_sizes(config: DictConfig) -> None:
    number("snr", config.snr)
    whole("seed", config.seed, 0)
    whole("runs", config.runs, 1, MAX_RUNS)
    if config.batch is not None:
        whole("batch", config.batch, 1, MAX_RUNS)
    whole("symbols", config.symbols, 1, 2**25)
    if not OmegaConf.is_dict(config.stop):
        raise ValueError(f"stop has the keys stop.errors and stop.width, got {config.stop!r}")
    for key, value in config.stop.items():
        if value is not None:
            number(f"stop.{key}", value, 0)
