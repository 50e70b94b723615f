"""The command line before and after Hydra has read it."""

import difflib
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from importlib.resources import files
from typing import Any

import hydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import OmegaConf

from torchchan.configs import literal

INPUTS = ("data", "checkpoint", "merge", "resume")
_FOLDERS = ("output_dir", "hydra.run.dir", "hydra.sweep.dir")
_NAMES = ("variable", "known")
_NULL = "null"


def as_typed(command: str, arguments: list[str]) -> list[str]:
    """Quote the paths and names, which Hydra's grammar would refuse or read as something else."""
    return [_quoted(command, argument, arguments) for argument in arguments]


def _quoted(command: str, argument: str, arguments: list[str]) -> str:
    left, _, value = argument.partition("=")
    key = left.lstrip("+")
    if key not in (*INPUTS, *_FOLDERS, *_NAMES) or not (texts := _texts(key, value)):
        return argument

    def quoted(text: str) -> str:
        if text.lower() == _NULL and "'null'" not in value:
            return text
        text = text if key in _NAMES else os.path.expanduser(text)
        if (key in INPUTS and os.path.exists(text)) or not _interpolates(text, command, arguments):
            text = literal(text)
        return QuotedString(text, Quote.single).with_quotes()

    return f"{left}={','.join(map(quoted, texts))}"


def _texts(key: str, value: str) -> list[str]:
    """The one value meant, or those of a sweep; none where Hydra's reading is the right one."""
    if not value:
        return []
    if key not in _NAMES and os.path.exists(os.path.expanduser(value)):
        return [value]
    parsed = _parsed(value)
    if parsed is not None and not parsed.is_sweep_override():
        if isinstance(text := parsed.value(), str):
            return [text]
        return [] if key in _NAMES and isinstance(text, list) else [value]
    if key in _FOLDERS:
        return [value]
    # A sweep in Hydra's own words, with quotes, escapes or a function such as range().
    if parsed is not None and re.search(r"""['"\\(]|\$\{""", value):
        return []
    return value.split(",")


def _parsed(value: str) -> Override | None:
    try:
        return OverridesParser.create().parse_override(f"key={value}")
    except HydraException:
        return None


def _interpolates(text: str, command: str, arguments: list[str]) -> bool:
    """Whether each ``${...}`` in ``text`` is escaped, calls a resolver or names a key."""
    names = re.findall(r"(?<!\\)\$\{\s*([^:}$]*)(:?)", text)
    if not (keys := {re.split(r"[.\[ ]", name)[0] for name, colon in names if not colon}):
        return True
    added = (argument.lstrip("+").partition("=")[0].partition(".")[0] for argument in arguments)
    return keys <= {"hydra", *added, *_known_keys(command, arguments)}


def nearest_key(command: str, key: str, arguments: list[str]) -> str | None:
    """The key most like ``key`` in the config that ``command`` makes of the groups chosen."""
    keys = _known_keys(command, arguments)
    nested = [name for name in keys if name.endswith(f".{key}")]
    near = difflib.get_close_matches(key, keys, 1, 0.85) or sorted(nested, key=len)
    return near[0] if near else None


def _known_keys(command: str, arguments: list[str]) -> list[str]:
    folder = files("torchchan.conf")
    groups = [entry.name for entry in folder.iterdir() if entry.is_dir() and entry.name.isalpha()]
    choices = [each.partition(",")[0] for each in arguments if each.partition("=")[0] in groups]
    # A choice from the user's own --config-dir is not found here.
    for overrides in (choices, []):
        with (
            suppress(HydraException),
            hydra.initialize_config_module("torchchan.conf", version_base="1.3"),
        ):
            return [*groups, *_keys(OmegaConf.to_container(hydra.compose(command, overrides)))]
    return groups


def _keys(node: Any, prefix: str = "") -> Iterator[str]:
    for key, value in node.items() if isinstance(node, dict) else ():
        yield f"{prefix}{key}"
        yield from _keys(value, f"{prefix}{key}.")
