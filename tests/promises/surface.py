"""Lists what is public. After adding to it, run ``python tests/promises/surface.py``."""

import dataclasses
import importlib
import inspect
from contextlib import suppress
from importlib.resources import files
from pathlib import Path

import yaml
from hydra.utils import get_object

from torchchan.locations import OLD_PATHS

MODULES = ("", ".filters", ".trackers", ".trackers.learned", ".ofdm", ".channels")
MODULES += (".recordings", ".sionna", ".standards.lte", ".standards.wifi")
METHODS = ("forward", "initial_state", "predict", "update", "step", "stepper", "reset", "restore")
RECORD = Path(__file__).with_name("surface.txt")


def arguments(name, function):
    """A line for each argument, with its place if it may be given by position."""
    yield name
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for place, parameter in enumerate(parameters):
        where = f"{place}:" if parameter.kind == parameter.POSITIONAL_OR_KEYWORD else ""
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        yield f"{name}({where}{parameter.name}{default})"


def names():
    for suffix in MODULES:
        module = importlib.import_module(f"torchchan{suffix}")
        for short in module.__all__:
            name, value = f"{module.__name__}.{short}", getattr(module, short)
            yield from arguments(name, value) if callable(value) else [name]
            if dataclasses.is_dataclass(value):
                yield from (f"{name}.{field.name}" for field in dataclasses.fields(value))
            for method in METHODS:
                if inspect.isclass(value) and inspect.isfunction(getattr(value, method, None)):
                    yield from arguments(f"{name}.{method}", getattr(value, method))


def keys(prefix, node):
    for key, value in node.items():
        if key not in ("defaults", "hydra", "_target_"):
            yield f"{prefix}{key}"
            if isinstance(value, dict):
                yield from keys(f"{prefix}{key}.", value)


def config_keys():
    root = Path(str(files("torchchan.conf")))
    for path in sorted(root.rglob("*.yaml")):
        name = path.relative_to(root).with_suffix("").as_posix()
        if not name.startswith("hydra/"):
            yield f"conf {name}"
            # An experiment is promised by name; its studies and tables may be rearranged.
            if not name.startswith("experiment/"):
                yield from keys(
                    f"conf {name} ", yaml.safe_load(path.read_text(encoding="utf-8")) or {}
                )


def targets(node):
    if isinstance(node, dict) and "_target_" in node:
        yield node["_target_"]
    if isinstance(node, dict | list):
        for child in node.values() if isinstance(node, dict) else node:
            yield from targets(child)


def paths():
    """Each ``_target_`` that still resolves, of the configs or on record, and the old modules."""
    configs = Path(str(files("torchchan.conf"))).rglob("*.yaml")
    named = set(targets([yaml.safe_load(path.read_text(encoding="utf-8")) for path in configs]))
    named |= {line.split()[1] for line in recorded() if line.startswith("_target_ ")}
    for target in named:
        with suppress(ImportError):
            get_object(target)
            yield f"_target_ {target}"
    for old in OLD_PATHS:
        yield f"module {importlib.import_module(f'torchchan.{old}').__name__}"


def surface():
    return {*names(), *config_keys(), *paths()}


def recorded():
    return set(RECORD.read_text(encoding="utf-8").splitlines())


if __name__ == "__main__":
    RECORD.write_text("\n".join(sorted(recorded() | surface())) + "\n", encoding="utf-8")
