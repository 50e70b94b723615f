"""A digest of all that numba bakes into a kernel, so that a stale one is never loaded."""

import hashlib
import inspect
import sys
from collections.abc import Callable
from enum import Enum
from numbers import Number
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

# Their overloads of operators and indexing reach a kernel without being imported by name.
_TOOLKIT = Path(__file__).parent


def fingerprint(function: Callable[..., Any]) -> str:
    """Hash the source and the constants of each module from which ``function`` can take any.

    Constants count by value, wherever they were imported from and however they were computed.
    """
    folder = Path(inspect.getfile(function)).parent
    packages = {name.partition(".")[0] for name in (__name__, function.__module__)}
    files, constants = set(_TOOLKIT.glob("*.py")), set()
    waiting, seen = [_home(function)], set()
    while waiting:
        module = waiting.pop()
        if module is None or module in seen or not (file := getattr(module, "__file__", None)):
            continue
        seen.add(module)
        if module.__name__.partition(".")[0] not in packages and Path(file).parent != folder:
            continue
        files.add(Path(file))
        for name, value in list(vars(module).items()):
            if name.startswith("__"):
                continue
            if (text := _constant(value)) is None:
                waiting.append(_home(value))
            else:
                constants.add(f"{module.__name__}.{name}={text}".encode())
    sources = (file.read_bytes() for file in files if file.is_file())
    return hashlib.sha256(b"\0".join(sorted([*sources, *constants]))).hexdigest()


def _home(value: Any) -> ModuleType | None:
    """The module that defines a function, compiled or not, or a class; or the module itself."""
    if isinstance(value, ModuleType):
        return value
    return sys.modules.get(str(getattr(value, "__module__", "")))


def _constant(value: Any) -> str | None:
    """The exact text of a value that numba would freeze; None for any other."""
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return f"{value.dtype}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
    if isinstance(value, tuple):
        return str([_constant(item) for item in value])
    plain = Number | np.generic | np.dtype | str | bytes | Enum | slice | None
    return repr(value) if isinstance(value, plain) else None
