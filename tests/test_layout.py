"""A reader should find a thing at the first guess."""

import ast
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parents[1]
MOST_FILES = 16
# A Hydra group is one folder, and the names of its files are the command's choices.
GROUPS = {ROOT / "conf" / "estimator", ROOT / "conf" / "experiment"}


def folders(*names):
    """Those of ``names``, and all below them, that hold more than Python's caches."""
    below = (path for name in names for path in (ROOT / name).glob("**/"))
    return [path for path in below if path.name != "__pycache__" and sources(path)]


def sources(folder):
    return [path for path in folder.iterdir() if path.is_file() and path.name != "__init__.py"]


def test_no_class_name_is_used_twice():
    trees = (ast.parse(path.read_bytes()) for path in (ROOT / "torchchan").rglob("*.py"))
    nodes = (node for tree in trees for node in ast.walk(tree))
    counts = Counter(node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef))
    assert {name for name, count in counts.items() if count > 1} == set()


def test_no_folder_is_crowded():
    everywhere = folders("torchchan", "tests", "conf", "docs", "benchmarks", "scripts", "examples")
    assert {path for path in everywhere if len(sources(path)) > MOST_FILES} <= GROUPS


def test_the_tests_mirror_the_package():
    tests, package = (
        {path.relative_to(ROOT / name) for path in folders(name)} for name in ("tests", "torchchan")
    )
    assert tests - package == {Path("promises")}
    assert {Path(*path.parts[:1]) for path in package} <= tests
