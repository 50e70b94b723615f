"""From a resolved section to a typed value or an object, with errors that say where."""

import dataclasses
import difflib
from collections.abc import Collection
from typing import Any, TypeVar

from hydra.errors import InstantiationException
from hydra.utils import instantiate
from omegaconf import OmegaConf

T = TypeVar("T")


def choose(what: str, name: Any, options: Collection[str]) -> str:
    """Return ``name`` if it is one of ``options``."""
    if isinstance(name, str) and name in options:
        return name
    near = difflib.get_close_matches(str(name), list(options), 1)
    hint = f"did you mean {near[0]!r}?" if near else f"choose from {', '.join(options)}"
    raise ValueError(f"unknown {what}: {name!r}; {hint}")


def parse(kind: type[T], where: str, section: Any) -> T:
    """Fill the dataclass ``kind`` from a section, and name ``where`` it is in any error."""
    try:
        if not isinstance(section, dict):
            raise TypeError(f"expected keys and values, got {section!r}")
        for key in section:
            choose("key", key, [field.name for field in dataclasses.fields(kind)])  # type: ignore[arg-type]
        return kind(**section)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{where}: {error}") from error


def build(where: str, section: Any, **options: Any) -> Any:
    """Instantiate a ``_target_`` section, and name ``where`` it is in any error."""
    if not OmegaConf.is_dict(section) and not isinstance(section, dict):
        raise ValueError(f"{where} must be a section with a _target_, got {section!r}")
    if "_target_" not in section:
        raise ValueError(f"{where} has no _target_")
    try:
        return instantiate(section, **options, _convert_="all")
    except InstantiationException as error:
        cause: BaseException = error
        while isinstance(cause, InstantiationException) and cause.__cause__:
            cause = cause.__cause__
        raise ValueError(f"{where}: {cause}") from cause
