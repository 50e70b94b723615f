"""Failures on the command line: a few lines that name the cause, and a non-zero exit."""

import functools
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from torchchan.cli.arguments import nearest_key

_FULL_ERROR = "HYDRA_FULL_ERROR"
_MOST_LINES = 6
_EXPECTED = (ValueError, TypeError, OSError, ImportError, HydraException, OmegaConfBaseException)


def explain(error: BaseException, command: str | None = None) -> str:
    """The cause of ``error`` in a few lines. ``command`` names the config to seek keys in."""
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


class _JobError(BaseException):
    """Carries a job's error past Hydra, which prints a line of its own for any ``Exception``."""


def without_preamble(job: Callable[[DictConfig], None]) -> Callable[[DictConfig], None]:
    """Hand a single run's error straight to ``short_errors``. A sweep has other jobs to finish."""

    @functools.wraps(job)
    def guarded(config: DictConfig) -> None:
        try:
            job(config)
        except Exception as error:
            if HydraConfig.get().mode == RunMode.MULTIRUN:
                raise
            raise _JobError(error) from error

    return guarded


@contextmanager
def _unwrapped() -> Iterator[None]:
    try:
        yield
    except _JobError as carrier:
        (error,) = carrier.args
        raise error from error.__cause__


@contextmanager
def short_errors(command: str) -> Iterator[None]:
    """Wrap a command. With ``HYDRA_FULL_ERROR=1`` set, errors keep their traceback."""
    if os.environ.get(_FULL_ERROR) == "1":
        with _unwrapped():
            yield
        return
    # This makes Hydra pass errors on, where it would print its own traceback and exit.
    os.environ[_FULL_ERROR] = "1"
    try:
        with warnings.catch_warnings(), _unwrapped():
            warnings.showwarning = _show_warning
            yield
    except KeyboardInterrupt as interrupt:
        print("; ".join(["interrupted", *map(str, interrupt.args)]), file=sys.stderr)
        raise SystemExit(130) from None
    except Exception as error:
        print(f"error: {explain(error, command)}", file=sys.stderr)
        raise SystemExit(1) from None
    finally:
        del os.environ[_FULL_ERROR]


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)
