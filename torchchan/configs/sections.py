"""From a resolved section to a typed value or an object, with errors that say where."""

import dataclasses
import difflib
import importlib
import pkgutil
from collections.abc import Collection
from functools import partial
from typing import Any, TypeVar

from omegaconf import OmegaConf

T = TypeVar("T")
_HYDRA_KEYS = ("_target_", "_partial_", "_recursive_", "_convert_")


def choose(what: str, name: Any, options: Collection[str]) -> str:
    """Return ``name`` if it is one of ``options``."""
    if isinstance(name, str) and name in options:
        return name
    near = difflib.get_close_matches(str(name), list(options), 1)
    hint = f"did you mean {near[0]!r}?" if near else f"choose from {', '.join(options)}"
    raise ValueError(f"unknown {what}: {name!r}; {hint}")


def parse(kind: type[T], where: str, section: Any) -> T:
    """Fill the dataclass ``kind`` from a section, and name ``where`` it is in any error."""
    try:
        if not isinstance(section, dict):
            raise TypeError(f"expected keys and values, got {section!r}")
        for key in section:
            choose("key", key, [field.name for field in dataclasses.fields(kind)])  # type: ignore[arg-type]
        return kind(**section)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{where}: {error}") from error


def build(where: str, section: Any, **options: Any) -> Any:
    """Instantiate a ``_target_`` section, and name ``where`` it is in any error.

    A plain section counts as resolved. Hydra's ``instantiate`` would interpolate its text once
    more, and so let a stored config spell a resolver, and a foreign class, in harmless pieces.
    """
    if OmegaConf.is_dict(section):
        section = OmegaConf.to_container(section, resolve=True, throw_on_missing=True)
    if not isinstance(section, dict):
        raise ValueError(f"{where} must be a section with a _target_, got {section!r}")
    if "_target_" not in section:
        raise ValueError(f"{where} has no _target_")
    try:
        return _instantiate(section | options)
    except Exception as error:
        raise ValueError(f"{where}: {error}") from error


def _instantiate(node: Any) -> Any:
    if isinstance(node, list):
        return [_instantiate(child) for child in node]
    if not isinstance(node, dict):
        return node
    if "_target_" not in node:
        return {key: _instantiate(child) for key, child in node.items()}
    arguments = {key: child for key, child in node.items() if key not in _HYDRA_KEYS}
    if node.get("_recursive_", True):
        arguments = _instantiate(arguments)
    call = partial(_locate(node["_target_"]), *arguments.pop("_args_", ()), **arguments)
    return call if node.get("_partial_") else call()


def _locate(target: Any) -> Any:
    if callable(target):
        return target
    try:
        return pkgutil.resolve_name(str(target))
    except AttributeError:
        # That error also stands for a module that fails to import, which has more to say.
        importlib.import_module(target.rpartition(".")[0])
        raise
