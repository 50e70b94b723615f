"""The tutorial and the docstrings' examples run, and the manual leaves nothing out."""

import doctest
import fnmatch
import importlib
import re
import shutil
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
import torch
import yaml

from tests.promises.surface import MODULES
from torchchan.cli import evaluate, train

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted((ROOT / "torchchan").rglob("*.py"))
    if b">>> " in path.read_bytes()
]


def blocks(page):
    return re.findall(r"```(\w+)\n(.*?)```", (DOCS / page).read_text(encoding="utf-8"), re.S)


def test_the_tutorial_runs_and_shows_what_it_says(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    commands, names = {"torchchan-evaluate": evaluate.main, "torchchan-train": train.main}, {}
    for language, code in blocks("tutorial.md"):
        if language == "python":
            exec(code, names)
        else:
            monkeypatch.setattr(sys, "argv", code.split())
            commands[sys.argv[0]]()
    out, rate = names["out"], names["bit_error_rate"]
    assert 8 < names["ls_error"] - names["error"] < 12
    assert abs(names["stated"] - names["error"]) < 2
    assert out.doppler[:, -1].mean() == pytest.approx(0.02, rel=0.3)
    assert out.noise_variance[:, -1].mean() == pytest.approx(0.1, rel=0.2)
    assert rate(out) < rate(names["plain"])
    torch.testing.assert_close(names["slot"].channel, out.channel[:, -4:], rtol=1e-3, atol=1e-3)
    assert Path("tracked/estimate.npy").exists()
    assert names["after"] < names["before"] - 2


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_examples_of_the_docstrings(name, tmp_path, monkeypatch):
    if "sionna" in name and not find_spec("sionna"):
        pytest.skip("Sionna is not installed")
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "tests" / "promises" / "checkpoint_1.ckpt", "best.ckpt")
    names = {"torch": torch}
    for suffix in (each for each in MODULES if "sionna" not in each):
        public = importlib.import_module(f"torchchan{suffix}")
        names |= {short: getattr(public, short) for short in public.__all__}
    exec(blocks("reference/torchchan.md")[0][1], names)
    failed, attempted = doctest.testmod(importlib.import_module(name), extraglobs=names)
    assert attempted and not failed


def test_every_public_module_has_its_reference():
    pages = "".join(path.read_text(encoding="utf-8") for path in (DOCS / "reference").iterdir())
    assert {f"torchchan{suffix}" for suffix in MODULES} <= set(re.findall(r"::: (\S+)", pages))


def test_every_figure_has_a_recipe_and_a_page():
    recipes = yaml.safe_load((DOCS / "figures.yaml").read_text(encoding="utf-8"))
    places = [place for recipe in recipes.values() for place in recipe["keep"].values()]
    pages = [ROOT / "README.md", *DOCS.rglob("*.md")]
    text = "".join(page.read_text(encoding="utf-8") for page in pages)
    for figure in DOCS.rglob("*.png"):
        name = figure.relative_to(DOCS).as_posix()
        assert any(fnmatch.fnmatch(name, place) for place in places), f"list {name} in figures.yaml"
        assert f"{figure.name})" in text, f"no page shows {name}"
