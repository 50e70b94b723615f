"""How the tracker uses the cores: one BLAS thread, and other processes for a batch if asked.

NumPy and SciPy each have a pool of threads, whose idle ones spin. On a fit's small matrices they
gain nothing, and they starve each other and PyTorch: a wide carrier would take four times as long.
Threads over the batch gain nothing either, since a fit holds Python's lock.
"""

import gc
import multiprocessing
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_limiting = threading.Lock()


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (only a library that is loaded can be found)

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit the whole process's BLAS, unless another thread is doing so."""
    with ExitStack() as stack:
        # A second thread would take the first one's limit for the number to put back.
        if _limiting.acquire(blocking=False):
            stack.callback(_limiting.release)
            stack.enter_context(_libraries().limit(limits=1))
        yield


def in_processes(function: Callable[..., Any], calls: Iterable[tuple], count: int) -> Iterator[Any]:
    """The results of ``function`` on the arguments of each call, from ``count`` processes.

    They start at the first use and end after five idle minutes.
    """
    import joblib

    # Arrays that joblib maps into memory would be read-only, which the kernels do not take.
    with joblib.parallel_config("loky", inner_max_num_threads=1, max_nbytes=None):
        pool = joblib.Parallel(count, return_as="generator", batch_size=1)
        return pool(joblib.delayed(_call)(function, arguments) for arguments in calls)


def _call(function: Callable[..., Any], arguments: tuple) -> Any:
    result = function(*arguments)
    if multiprocessing.parent_process() and not gc.get_freeze_count():
        # joblib collects garbage every second. Over all of PyTorch that takes a third of the time.
        gc.freeze()
    return result
