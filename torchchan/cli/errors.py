"""Failures on the command line: a few lines that name the cause, and a non-zero exit."""

import os
import re
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from threading import current_thread, main_thread
from typing import Any

from hydra.errors import HydraException, MissingConfigException
from omegaconf.errors import OmegaConfBaseException

from torchchan.cli.arguments import nearest_key

_FULL_ERROR = "HYDRA_FULL_ERROR"
_MOST_LINES = 6
_EXPECTED = (ValueError, TypeError, OSError, ImportError, HydraException, OmegaConfBaseException)


class SweepError(Exception):
    """Its message is the whole summary of a sweep's failed jobs."""


def explain(error: BaseException, command: str | None = None) -> str:
    """The cause of ``error`` in a few lines. ``command`` names the config to seek keys in."""
    if isinstance(error, SweepError):
        return str(error)
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        return f"unknown {group}: {name!r}; choose from {', '.join(error.options)}"
    if isinstance(error, MemoryError) or "can't allocate memory" in str(error):
        return "out of memory: lower batch, symbols or link.subcarriers"
    if unknown := re.match(r"Could not override '(.+?)'\.", str(error)):
        if command and (near := nearest_key(command, unknown[1], sys.argv[1:])):
            return f"unknown key {unknown[1]!r}; did you mean {near!r}?"
        return (
            f"unknown key {unknown[1]!r}: --cfg job lists the keys, "
            f"and +{unknown[1]}=... adds one that is not listed"
        )
    noise = ("reference_type=", "object_type=", "See https://")
    lines = [line for line in str(error).splitlines() if line.strip()]
    lines = [line[:400] for line in lines if not line.strip().startswith(noise)][:_MOST_LINES]
    kind = type(error).__name__
    if kind == "OverrideParseException":
        lines = [f"cannot read {getattr(error, 'override', '')!r} as key=value", *lines]
    elif not isinstance(error, _EXPECTED):
        lines = [f"{kind}: " + "\n".join(lines), f"{_FULL_ERROR}=1 shows where it happened."]
    return "\n".join(lines) or kind


class PastHydra(BaseException):
    """Carries an error past Hydra, which prints a line of its own for any ``Exception``."""


@contextmanager
def _unwrapped() -> Iterator[None]:
    try:
        yield
    except PastHydra as carrier:
        (error,) = carrier.args
        raise error from error.__cause__


@contextmanager
def _interruptible() -> Iterator[None]:
    """Take SIGTERM, which a scheduler sends, as Ctrl-C: clean up, and say how to go on."""
    status, word = 128 + signal.SIGINT, "interrupted"

    def terminate(*_: Any) -> None:
        nonlocal status, word
        status, word = 128 + signal.SIGTERM, "terminated"
        raise KeyboardInterrupt

    may_handle = current_thread() is main_thread()
    before = signal.signal(signal.SIGTERM, terminate) if may_handle else None
    try:
        yield
    except KeyboardInterrupt as interrupt:
        print("; ".join([word, *map(str, interrupt.args)]), file=sys.stderr)
        if status == 128 + signal.SIGINT and os.environ.get(_FULL_ERROR) == "1":
            raise
        raise SystemExit(status) from None
    finally:
        if before is not None:
            signal.signal(signal.SIGTERM, before)


@contextmanager
def _shortened(command: str) -> Iterator[None]:
    if os.environ.get(_FULL_ERROR) == "1":
        yield
        return
    # This makes Hydra pass errors on, where it would print its own traceback and exit.
    os.environ[_FULL_ERROR] = "1"
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            yield
    except Exception as error:
        print(f"error: {explain(error, command)}", file=sys.stderr)
        raise SystemExit(1) from None
    finally:
        del os.environ[_FULL_ERROR]


@contextmanager
def short_errors(command: str) -> Iterator[None]:
    """Wrap a command. With ``HYDRA_FULL_ERROR=1`` set, errors keep their traceback."""
    with _interruptible(), _shortened(command), _unwrapped():
        yield


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)
