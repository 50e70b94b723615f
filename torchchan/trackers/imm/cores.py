"""How the tracker uses the cores: one BLAS thread, and other processes for a batch if asked.

NumPy and SciPy each have a pool of threads, whose idle ones spin. On a fit's small matrices they
gain nothing, and they starve each other and PyTorch: a wide carrier would take four times as long.
Threads over the batch gain nothing either, since a fit holds Python's lock.
"""

import gc
import multiprocessing
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import LibController, ThreadpoolController

_IDLE_SECONDS = 300
_limiting = threading.Lock()


@cache
def _libraries() -> list[LibController]:
    import scipy.linalg  # noqa: F401  (only a library that is loaded can be found)

    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit the whole process's BLAS, unless another thread is doing so."""
    libraries = _libraries()
    # A second thread would take the first one's limit for the number to put back.
    if not _limiting.acquire(blocking=False):
        yield
        return
    before = [(library, library.get_num_threads()) for library in libraries]
    try:
        for library in libraries:
            library.set_num_threads(1)
        yield
    finally:
        for library, threads in before:
            library.set_num_threads(threads)
        _limiting.release()


def may_start_processes() -> bool:
    """A daemon, such as a data loader's worker, may not."""
    return not multiprocessing.current_process().daemon


def start_in_processes(
    function: Callable[..., Any], calls: list[tuple], count: int
) -> list[Future]:
    """Start ``function`` on the arguments of each call, in ``count`` other processes.

    They start at the first use and end after five idle minutes.
    """
    try:
        return [_pool(count, os.getpid()).submit(_call, function, arguments) for arguments in calls]
    except BrokenExecutor:
        # One was killed since the last call.
        _pool.cache_clear()
        return [_pool(count, os.getpid()).submit(_call, function, arguments) for arguments in calls]


@cache
def _pool(count: int, _owner: int) -> Executor:
    """Unlike Python's own, loky's processes do not run the user's script again."""
    from joblib.externals.loky import ProcessPoolExecutor

    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    return ProcessPoolExecutor(count, timeout=_IDLE_SECONDS, env=threads)


def _call(function: Callable[..., Any], arguments: tuple) -> Any:
    result = function(*arguments)
    if not gc.get_freeze_count():
        # loky collects garbage every second. Over all of PyTorch that takes a third of the time.
        gc.freeze()
    return result
