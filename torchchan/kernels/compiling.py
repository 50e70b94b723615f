"""How lane functions and kernels are compiled, cached on disk and run on several cores."""

import contextlib
import math
import sys
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import pairwise
from typing import Any

import numba
import torch
from numba.core.caching import FunctionCache

from torchchan.kernels.fingerprint import fingerprint
from torchchan.kernels.linking import LinkOnly

# A thread takes about as long to start as this many vector operations.
_WORK_PER_THREAD = 1_000_000

_compile: Any = partial(numba.njit, error_model="numpy", no_cfunc_wrapper=True)
_link: Any = partial(_compile, no_cpython_wrapper=True, pipeline_class=LinkOnly)


def lane_function(function: Callable[..., Any]) -> Any:
    """Compile a function that only compiled code calls. It cannot allocate NumPy arrays.

    It counts no references either, so only another of its kind may take an array that it returns.
    """
    return _link(function, _nrt=False)


def array_function(function: Callable[..., Any]) -> Any:
    """Like ``lane_function``, for one that makes or returns NumPy arrays."""
    return _link(function, _nrt=True)


def inlined(function: Callable[..., Any]) -> Any:
    """Like ``lane_function``, for one so short that a call would cost more than its body."""
    return _link(function, _nrt=False, forceinline=True)


def vectorised(function: Callable[..., Any]) -> Any:
    """Like ``lane_function``, for plain loops whose sums may be reordered to fill the lanes."""
    freedoms = {"reassoc", "contract", "nsz"}
    return _link(function, _nrt=False, fastmath=freedoms)


class _Cache(FunctionCache):
    """numba's cache notices changes to a kernel's own file, but not to what that file imports."""

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return super()._index_key(signature, codegen), fingerprint(self._py_func)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except (ImportError, AttributeError):
            # The index is a pickle, and an earlier release's may name types that have moved.
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        # A full disk should cost the next start its speed, not this call its result.
        with contextlib.suppress(OSError):
            super().save_overload(signature, compiled)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    compiled = _compile(function, nogil=True, _nrt=True)
    # numba tries the package's folder, then the user's cache, and raises if neither is writable.
    with contextlib.suppress(RuntimeError):
        compiled._cache = _Cache(function)
    return compiled


def without_subnormals(compiled: Any, *arguments: Any) -> Any:
    """Run a kernel. Unlikely modes and vanishing variances go subnormal, which is often slow."""
    was_flushing = sys.float_info.min / 2 == 0
    torch.set_flush_denormal(True)
    try:
        return compiled(*arguments)
    finally:
        torch.set_flush_denormal(was_flushing)


def launch(compiled: Any, count: int, cost: int, *arguments: Any) -> list[Any]:
    """Run ``compiled(begin, end, *arguments)`` over ``range(count)`` on PyTorch's share of cores.

    The threads last only for the call, so there is no pool for a forked process to inherit.

    Args:
        compiled: A ``kernel``.
        count: The number of independent tasks.
        cost: Roughly the number of vector operations in one task.
        arguments: Passed on to every share.

    Returns:
        What each share returned, in any order.
    """
    threads = max(1, min(torch.get_num_threads(), count, count * cost // _WORK_PER_THREAD))
    # Cores are seldom equally fast, so whichever is free takes the next, ever smaller, share.
    edges, least = [0], max(1, _WORK_PER_THREAD // max(cost, 1))
    while (left := count - edges[-1]) > 0:
        edges.append(edges[-1] + min(left, max(least, math.ceil(left / (2 * threads - 1)))))
    shares = deque(pairwise(edges))

    def work() -> list[Any]:
        results = []
        while share := _take(shares):
            results.append(without_subnormals(compiled, *share, *arguments))
        return results

    if threads == 1:
        return work()
    with ThreadPoolExecutor(threads - 1) as pool:
        others = [pool.submit(work) for _ in range(1, threads)]
        return work() + [result for other in others for result in other.result()]


def _take(shares: deque[tuple[int, int]]) -> tuple[int, int] | None:
    try:
        return shares.popleft()
    except IndexError:
        return None
