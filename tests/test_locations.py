"""The old import paths, and ``conf/`` in a wheel and in a clone."""

import importlib
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from torchchan.locations import OLD_PATHS
from torchchan.trackers.learned.checkpoints import check_config

ROOT = Path(__file__).parents[1]
SHOW_SEED = "evaluate.py", "--cfg", "job"


def python(*arguments, cwd, path=""):
    environment = os.environ | {"PYTHONPATH": str(path)}
    options = {"cwd": cwd, "env": environment, "text": True}
    return subprocess.check_output([sys.executable, *arguments], **options).splitlines()


@pytest.fixture
def clone(tmp_path):
    """A copy of the sources, whose seed is 71."""
    clone = tmp_path / "clone"
    for name in ("torchchan", "conf"):
        shutil.copytree(ROOT / name, clone / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "setup.py", "README.md", "LICENSE", "evaluate.py"):
        shutil.copy(ROOT / name, clone)
    config = clone / "conf" / "evaluate.yaml"
    config.write_text(
        config.read_text(encoding="utf-8").replace("\nseed: 0", "\nseed: 71"), encoding="utf-8"
    )
    return clone


@pytest.mark.parametrize("old", OLD_PATHS)
def test_an_old_path_gives_the_very_objects_of_its_new_home(old):
    module, home = (importlib.import_module(f"torchchan.{x}") for x in (old, OLD_PATHS[old]))
    assert not (ROOT / "torchchan" / f"{old.replace('.', '/')}.py").exists()
    for name, value in vars(home).items():
        if callable(value):
            assert getattr(module, name) is value
    with pytest.raises(AttributeError, match="absent"):
        _ = module.absent


@pytest.mark.parametrize("package", ["priors", "models"])
def test_a_checkpoint_may_name_a_model_by_either_path(package):
    check_config({"_target_": f"torchchan.{package}.bases.band_window"})
    with pytest.raises(ValueError, match="not one of torchchan's"):
        check_config({"_target_": f"torchchan.{package}.bases.Tensor"})


def test_a_second_clone_reads_its_own_configs(clone):
    assert "seed: 71" in python(*SHOW_SEED, cwd=clone, path=ROOT)


def test_a_wheel_holds_every_config_and_reads_them(clone, tmp_path):
    python("-c", "from setuptools.build_meta import build_wheel; build_wheel('dist')", cwd=clone)
    with zipfile.ZipFile(next((clone / "dist").glob("*.whl"))) as wheel:
        wheel.extractall(site := tmp_path / "site")
    packed, own = (
        {path.relative_to(folder) for path in folder.rglob("*.yaml")}
        for folder in (site / "torchchan" / "conf", ROOT / "conf")
    )
    assert packed == own
    shutil.copy(ROOT / "evaluate.py", tmp_path)
    assert "seed: 71" in python(*SHOW_SEED, cwd=tmp_path, path=site)
