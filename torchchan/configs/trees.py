"""A config as plain containers, read and changed by dotted keys."""

import copy
import re
from typing import Any, cast

from omegaconf import DictConfig, OmegaConf

from torchchan.configs.sections import choose

Tree = dict[str, Any]
"""A config as plain containers, with its interpolations still text."""


def as_tree(config: DictConfig | Tree) -> Tree:
    """A composed config as plain containers. A tree is returned as it is."""
    return config if isinstance(config, dict) else cast(Tree, OmegaConf.to_container(config))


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


def literal(value: Any) -> Any:
    """``value`` with its text escaped, so that a config gives it back as it is."""
    if isinstance(value, dict):
        return {key: literal(child) for key, child in value.items()}
    if isinstance(value, list | tuple):
        return [literal(child) for child in value]
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value


def alias_of(node: Any) -> str | None:
    """The key in a node that is one plain interpolation, such as ``${link.pilots}``."""
    if isinstance(node, str) and node.startswith("${") and node.endswith("}"):
        key = node[2:-1].strip()
        return key if all(part.isidentifier() for part in key.split(".")) else None
    return None


def _unalias(tree: Tree, node: Any) -> Any:
    target = None if (key := alias_of(node)) is None else lookup(tree, key)
    return target if isinstance(target, dict) else node
