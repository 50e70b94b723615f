"""The values of a tree's interpolations, and the keys that they come from."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from omegaconf import MISSING, OmegaConf
from omegaconf.errors import OmegaConfBaseException

import torchchan.conf  # noqa: F401  (it registers the resolvers)
from torchchan.configs.trees import Tree, alias_of, assign, lookup

_SCRATCH = "_node"


def resolved(tree: Tree, key: str) -> Any:
    """The node at a dotted ``key`` as plain values, with its interpolations filled in."""
    with suppress(LookupError, RecursionError):
        return _by_lookup(tree, key)
    # OmegaConf knows every form and names every fault, but costs milliseconds for each section.
    part, place = _isolated(tree, key)
    # A resolver other than these two may read any key.
    texts = (text.replace("${share:", "").replace("${oc.select:", "") for text in _templates(part))
    if not any(":" in text for text in texts):
        with suppress(OmegaConfBaseException):
            return _by_omegaconf(part, place)
    return _by_omegaconf(tree, key)


def reachable(tree: Tree, node: Any) -> set[str]:
    """Top-level keys that include all that the interpolations in ``node`` can lead to."""
    found: set[str] = set()
    waiting = [node]
    while waiting:
        for text in _strings(waiting.pop()):
            # A plain word may be the key that a nested interpolation goes on to read.
            named = {k for k in tree if k in text} if "${" in text else {text.partition(".")[0]}
            waiting += [tree[name] for name in (named & tree.keys()) - found]
            found |= named & tree.keys()
    return found


def sources(tree: Tree, key: str) -> Iterator[str]:
    """The other keys on whose values the node at ``key`` depends, in the order of its own keys.

    Each is found by trial, as one whose replacement changes the result. So it does not matter
    whether an interpolation is plain, relative, nested or made by a resolver.
    """
    node = lookup(tree, key)
    if isinstance(node, dict):
        for name in filter(_is_addressable, node):
            yield from sources(tree, f"{key}.{name}")
        return
    if not any(_templates(node)):
        return
    part, place = _isolated(tree, key)
    try:
        evaluate, value = _by_lookup, _by_lookup(part, place)
    except (LookupError, RecursionError):
        evaluate, value = _by_omegaconf, resolved(tree, key)

    def search(source: str) -> Iterator[str]:
        trial = dict(part)
        assign(trial, source, "replaced")
        with suppress(LookupError, OmegaConfBaseException):
            if source == place or evaluate(trial, place) == value:
                return
        if isinstance(section := lookup(part, source), dict):
            for name in filter(_is_addressable, section):
                yield from search(f"{source}.{name}")
        else:
            yield source

    for name in filter(_is_addressable, part):
        yield from search(name)


def _isolated(tree: Tree, key: str) -> tuple[Tree, str]:
    """A tree with little but what the node at ``key`` needs, and that node's key in it."""
    node, top = lookup(tree, key), key.partition(".")[0]
    # A relative interpolation needs the node to stay among its siblings.
    stays = node is None or any("${." in text or ":." in text for text in _templates(node))
    names = reachable(tree, tree[top]) | {top} if stays else reachable(tree, node)
    part = {name: section for name, section in tree.items() if name in names}
    return (part, key) if stays else (part | {_SCRATCH: node}, _SCRATCH)


def _by_lookup(tree: Tree, key: str) -> Any:
    """Resolve a node whose interpolations are all plain, or raise ``LookupError``."""

    def filled(node: Any) -> Any:
        if isinstance(node, dict):
            return {name: filled(child) for name, child in node.items()}
        if isinstance(node, list):
            return [filled(child) for child in node]
        if not isinstance(node, str) or ("${" not in node and node != MISSING):
            return node
        if (alias := alias_of(node)) is None:
            raise LookupError(node)
        return _by_lookup(tree, alias)

    path, _, name = key.rpartition(".")
    if not isinstance(section := lookup(tree, path) if path else tree, dict):
        raise LookupError(key)
    return filled(section[name])


def _by_omegaconf(tree: Tree, key: str) -> Any:
    node = OmegaConf.select(OmegaConf.create(tree), key, throw_on_missing=True)
    return OmegaConf.to_object(node) if OmegaConf.is_config(node) else node


def _is_addressable(name: Any) -> bool:
    return isinstance(name, str) and "." not in name


def _strings(node: Any) -> Iterator[str]:
    if isinstance(node, dict | list):
        for child in node.values() if isinstance(node, dict) else node:
            yield from _strings(child)
    elif isinstance(node, str):
        yield node


def _templates(node: Any) -> Iterator[str]:
    return (text for text in _strings(node) if "${" in text)
