"""The kernel with threads, forks, other CPUs and unwritable folders."""

import importlib
import multiprocessing
import os
import platform
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numba
import pytest
import torch
from torch.testing import assert_close

from torchchan import IMMTracker
from torchchan.filters import recursion
from torchchan.kernels import compiling


@pytest.fixture
def large(draw):
    """Work enough for two threads, which PyTorch is set to allow."""
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield draw(torch.complex64, (40,), steps=100, size=4, entries=2)
    torch.set_num_threads(before)


def test_cpu_tensors_take_the_kernel(draw, kind, monkeypatch):
    monkeypatch.delattr(recursion, "run")
    assert draw().run(kind).mean.isfinite().all()


def test_threads_follow_pytorch_and_change_nothing(large, tensors):
    def shares():
        """No share ends before each of the threads has begun one."""
        begun, threads = set(), torch.get_num_threads()
        everyone = threading.Event()

        def share(begin, end):
            begun.add(threading.get_ident())
            if len(begun) == threads:
                everyone.set()
            assert everyone.wait(30)
            return begin, end

        return sorted(compiling.launch(share, 5, 10**9)), len(begun)

    assert shares() == ([(0, 2), (2, 3), (3, 4), (4, 5)], 2)
    together = large.run("imm")
    torch.set_num_threads(1)
    assert shares() == ([(0, 5)], 1)
    assert_close(tensors(together), tensors(large.run("imm")), rtol=0, atol=0)


def test_callers_may_be_concurrent(large):
    kinds = ["kalman", "imm", "smoother", "hinf"] * 3
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(large.run, kinds))
    for kind, result in zip(kinds, results, strict=True):
        assert torch.equal(result.mean, large.run(kind).mean)


def test_trackers_may_be_concurrent(large):
    def track(item):
        return IMMTracker(smooth=True)(large.y[item : item + 4, :20] + 2, torch.ones(2)).channel

    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(track, range(8)))
    assert_close(results, list(map(track, range(8))), rtol=0, atol=0)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_forked_worker_runs_after_its_parent_did(large):
    imm = large.build("imm")

    def mean():
        return imm(large.y, large.H, 0.1, large.start).mean.numpy()

    expected = mean()
    child = multiprocessing.get_context("fork").Process(
        target=lambda: os._exit(int((mean() != expected).any())), daemon=True
    )
    child.start()
    child.join(30)
    child.kill()
    assert child.exitcode == 0


def test_subnormal_numbers_come_back_after_a_call(draw):
    draw().run("kalman")
    assert sys.float_info.min / 2 > 0


def test_half_vectors_serve_a_long_small_batch(draw, tensors):
    case = draw(torch.complex64, (17,), steps=1000, size=8, entries=16)
    few = {"y": case.y[:3], "H": case.H[:3], "noise": case.noise[:3], "start": None}
    expected = [value[:3] for value in tensors(case.run("kalman", start=None))]
    assert_close(tensors(case.run("kalman", **few)), expected)


AGREEMENT = """
import torch
from torchchan import IMMTracker
from torchchan.filters import HInfinityFilter, IMMFilter, KalmanFilter, KalmanSmoother
from torchchan.filters.kernels.forward import filter_groups

torch.manual_seed(0)
for m, n in ((2, 3), (40, 5)):
    y, H = torch.randn(19, 21, m, dtype=torch.cfloat), torch.randn(19, 21, m, n, dtype=torch.cfloat)
    y[::2, ::3, 0] = torch.nan
    model = 0.9j * torch.eye(n), 0.1 * torch.eye(n)
    modes = [KalmanFilter(*model), HInfinityFilter(*model, 0.05)]
    for module in (IMMFilter(modes, [[0.9, 0.1], [0.2, 0.8]]), KalmanSmoother(*model)):
        fused, plain = module(y, H, 0.1), module(y, H, 0.1, backend="torch")
        for name in ("mean", "variance", "log_likelihood"):
            pair = getattr(fused, name), getattr(plain, name)
            torch.testing.assert_close(*pair, atol=1e-4, rtol=1e-4)

received, known = torch.randn(2, 9, 8, dtype=torch.cdouble) + 3, torch.arange(8) % 2
fused, plain = (IMMTracker()(received, known, backend=name).channel for name in ("auto", "torch"))
torch.testing.assert_close(fused, plain, atol=1e-6, rtol=1e-6)
print(filter_groups.targetctx.codegen().magic_tuple()[1])
"""


@pytest.mark.skipif(platform.machine() != "x86_64", reason="names x86 CPUs")
def test_kernel_is_right_with_neither_avx_nor_fma():
    environment = {**os.environ, "NUMBA_CPU_NAME": "x86-64", "NUMBA_CPU_FEATURES": ""}
    done = subprocess.run(
        [sys.executable, "-c", AGREEMENT],
        env=environment,
        capture_output=True,
        encoding="utf-8",
    )
    assert done.stdout.strip() == "x86-64", done.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="moves the user's cache as Linux does")
def test_cache_leaves_an_unwritable_install(tmp_path, monkeypatch):
    (tmp_path / "loop.py").write_text(
        "def double(value):\n    return 2 * value\n", encoding="utf-8"
    )
    # Permissions do not bind root, but nobody can make a folder where a file is.
    blocked = tmp_path / "__pycache__"
    blocked.touch()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")

    def cache_hits(user_cache):
        monkeypatch.setenv("XDG_CACHE_HOME", str(user_cache))
        double = compiling.kernel(importlib.import_module("loop").double)
        assert double(21) == 42
        return len(double.stats.cache_hits)

    home = tmp_path / "home"
    assert [cache_hits(home), cache_hits(home)] == [0, 1]
    assert [cache_hits(blocked), cache_hits(blocked)] == [0, 0]
