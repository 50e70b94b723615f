"""Reading a config: its interpolations, its ``_target_`` nodes and its plain sections."""

import copy
import dataclasses
import difflib
import re
from collections.abc import Collection, Iterator
from typing import Any, TypeVar

from hydra.errors import InstantiationException
from hydra.utils import instantiate
from omegaconf import MISSING, OmegaConf

import torchchan.conf  # noqa: F401  (it registers the resolvers)

Tree = dict[str, Any]
"""A config as plain containers, with its interpolations still text."""

_REFERENCE = re.compile(r"\$\{\s*([A-Za-z_][\w.]*)(?:\[[^\]]*\])*\s*\}")
_PLAIN_REFERENCE = re.compile(r"\$\{([A-Za-z_][\w.]*)\}")
T = TypeVar("T")


def lookup(tree: Tree, key: str) -> Any:
    """The node at a dotted ``key``, through any aliases of whole sections; None if absent."""
    node: Any = tree
    for part in key.split("."):
        node = _unalias(tree, node.get(part)) if isinstance(node, dict) else None
    return node


def assign(tree: Tree, key: str, value: Any) -> None:
    """Replace the node at a dotted ``key``. An aliased section is copied before it changes."""
    *path, last = key.split(".")
    node = tree
    for part in path:
        if not isinstance(section := _unalias(tree, node.get(part)), dict):
            raise ValueError(f"cannot set {key}: the config has no section {part!r}")
        node[part] = copy.deepcopy(section)
        node = node[part]
    if "_target_" not in node:
        choose(f"key in {key!r}", last, node)
    node[last] = value


def _unalias(tree: Tree, node: Any) -> Any:
    alias = _REFERENCE.fullmatch(node) if isinstance(node, str) else None
    target = lookup(tree, alias[1]) if alias else None
    return target if isinstance(target, dict) else node


def references(tree: Tree, node: Any) -> Iterator[str]:
    """The keys that ``node`` interpolates, directly or through other keys."""
    if isinstance(node, dict | list):
        for child in node.values() if isinstance(node, dict) else node:
            yield from references(tree, child)
    elif isinstance(node, str):
        for key in _REFERENCE.findall(node):
            yield key
            yield from references(tree, lookup(tree, key))


def resolved(tree: Tree, key: str) -> Any:
    """The node at ``key`` with its interpolations filled in."""

    def filled(node: Any) -> Any:
        if isinstance(node, dict):
            return {name: filled(child) for name, child in node.items()}
        if isinstance(node, list):
            return [filled(child) for child in node]
        if not isinstance(node, str) or ("${" not in node and node != MISSING):
            return node
        plain = _PLAIN_REFERENCE.fullmatch(node)
        if plain is None or (target := lookup(tree, plain[1])) is None:
            raise LookupError(node)
        return filled(target)

    try:
        return filled(tree[key])
    except LookupError:
        # OmegaConf knows every form and names every fault, but costs milliseconds.
        return OmegaConf.to_object(OmegaConf.create(tree)[key])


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
    """Instantiate a ``_target_`` section, and name ``where`` it is in any error."""
    if not OmegaConf.is_dict(section) and not isinstance(section, dict):
        raise ValueError(f"{where} must be a section with a _target_, got {section!r}")
    if "_target_" not in section:
        raise ValueError(f"{where} has no _target_")
    try:
        return instantiate(section, **options, _convert_="all")
    except InstantiationException as error:
        cause: BaseException = error
        while isinstance(cause, InstantiationException) and cause.__cause__:
            cause = cause.__cause__
        raise ValueError(f"{where}: {cause}") from cause
