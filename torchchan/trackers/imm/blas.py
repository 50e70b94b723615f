"""Keeps NumPy's and SciPy's BLAS to one thread while the tracker runs.

Each has a pool of its own, whose idle threads spin. On a fit's small matrices they gain nothing,
and they starve each other and PyTorch: a wide carrier would take four times as long.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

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
