"""Reading a config: once into plain containers, and from those into values and objects."""

from torchchan.configs.interpolation import reachable, resolved, sources
from torchchan.configs.sections import build, choose, parse
from torchchan.configs.trees import Tree, as_tree, assign, literal, lookup

__all__ = [
    "Tree",
    "as_tree",
    "assign",
    "build",
    "choose",
    "literal",
    "lookup",
    "parse",
    "reachable",
    "resolved",
    "sources",
]
