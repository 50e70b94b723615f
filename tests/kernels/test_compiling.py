"""The cache on disk never serves a kernel whose ingredients have changed."""

import importlib
import pickle
import sys

import numba
import pytest

FILES = {
    "sizes": "import numpy as np\nSCALE = 2\nTABLE = np.array([10, 20])\n",
    "steps": (
        "from cached.sizes import SCALE\nfrom torchchan.kernels.compiling import inlined\n"
        "@inlined\ndef scaled(x):\n    return SCALE * x\n"
    ),
    "more": "OFFSET = 100\n",
    "unrelated": "OTHER = 1\n",
    "loops/main": (
        "from cached import more\nfrom cached.sizes import TABLE\nfrom cached.steps import scaled\n"
        "from torchchan.kernels.compiling import kernel\n"
        "@kernel\ndef run(x):\n    return scaled(x) + TABLE[1] + more.OFFSET\n"
    ),
}


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Imports the kernel afresh, and gives its result and whether it came from the disk."""
    (tmp_path / "cached" / "loops").mkdir(parents=True)
    for name, text in FILES.items():
        (tmp_path / "cached" / f"{name}.py").write_text(text, encoding="utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")

    def start():
        try:
            run = importlib.import_module("cached.loops.main").run
            return run(3), bool(run.stats.cache_hits)
        finally:
            for name in [name for name in sys.modules if name.partition(".")[0] == "cached"]:
                del sys.modules[name]

    return start


@pytest.mark.parametrize(
    ("name", "old", "new", "expected"),
    [
        ("sizes", "SCALE = 2", "SCALE = 5", (135, False)),
        ("sizes", "20]", "30]", (136, False)),
        ("steps", "SCALE * x", "SCALE + x", (125, False)),
        ("more", "100", "200", (226, False)),
        ("unrelated", "1", "2", (126, True)),
    ],
)
def test_a_kernel_follows_what_it_imports(start, tmp_path, name, old, new, expected):
    assert [start(), start()] == [(126, False), (126, True)]
    (tmp_path / "cached" / f"{name}.py").write_text(FILES[name].replace(old, new), encoding="utf-8")
    assert start() == expected


def test_an_index_that_names_a_moved_type_is_replaced(start, tmp_path):
    start()
    (index,) = tmp_path.rglob("*.nbi")
    index.write_bytes(pickle.dumps(numba.__version__) + b"ctorchchan.gone\nBlock\n.")
    assert [start(), start()] == [(126, False), (126, True)]
