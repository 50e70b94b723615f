"""How the tracker uses the cores: one BLAS thread, and other processes for a batch if asked.

NumPy and SciPy each have a pool of threads, whose idle ones spin. On a fit's small matrices they
gain nothing, and they starve each other and PyTorch: a wide carrier would take four times as long.
Threads over the batch gain nothing either, since a fit holds Python's lock.
"""

import gc
import multiprocessing
import os
import pickle
import tempfile
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from threadpoolctl import LibController, ThreadpoolController

_IDLE_SECONDS = 300
_TAKEN = ".taken"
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


def in_processes(
    function: Callable[..., Any], calls: list[tuple], processes: int
) -> Iterator[tuple[int, Any]]:
    """The number and the result of each call, made in whichever of the ``processes`` is free.

    This one takes calls from the front, and the others from the back. Those start at the first use
    and end after five idle minutes. Calls and results travel as temporary files: a pipe would have
    to wait until this process had the time to read it.
    """
    with tempfile.TemporaryDirectory(prefix="torchchan-", ignore_cleanup_errors=True) as folder:
        paths = {number: Path(folder, str(number)) for number in range(len(calls) - 1, 0, -1)}
        for number, path in paths.items():
            _write(path, calls[number])
        helpers = _start(processes - 1, function, list(paths.values()))
        for number, arguments in enumerate(calls):
            if not number or _claim(paths[number]):
                paths.pop(number, None)
                yield number, function(*arguments)
        for helper in helpers if paths else ():
            helper.result()
        for number, path in paths.items():
            yield number, _read(path.with_suffix(_TAKEN))


def _claim(path: Path) -> bool:
    """Take the call in a file by renaming that, unless another process has done so."""
    try:
        path.rename(path.with_suffix(_TAKEN))
    except FileNotFoundError:
        return False
    return True


def _write(path: Path, content: Any) -> None:
    with path.open("wb") as file:
        pickle.dump(content, file, pickle.HIGHEST_PROTOCOL)


def _read(path: Path) -> Any:
    with path.open("rb") as file:
        return pickle.load(file)


def _start(count: int, *arguments: Any) -> list[Future]:
    try:
        return [_pool(count, os.getpid()).submit(_help, *arguments) for _ in range(count)]
    except BrokenExecutor:
        # One was killed since the last call.
        _pool.cache_clear()
        return [_pool(count, os.getpid()).submit(_help, *arguments) for _ in range(count)]


@cache
def _pool(count: int, _owner: int) -> Executor:
    """Unlike Python's own, loky's processes do not run the user's script again."""
    from joblib.externals.loky import ProcessPoolExecutor

    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    return ProcessPoolExecutor(count, timeout=_IDLE_SECONDS, env=threads)


def _help(function: Callable[..., Any], paths: list[Path]) -> None:
    """Replace each call that is still free by its result."""
    for path in filter(_claim, paths):
        taken = path.with_suffix(_TAKEN)
        _write(taken, function(*_read(taken)))
    if not gc.get_freeze_count():
        # loky collects garbage every second. Over all of PyTorch that takes a third of the time.
        gc.freeze()
