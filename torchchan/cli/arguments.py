"""The command line before and after Hydra has read it."""

import contextlib
import difflib
import re
from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path
from typing import Any

import hydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import OmegaConf

_PATH = re.compile(r"(data|checkpoint|merge|resume|output_dir)=([^'\"].*)", re.S)


def with_path_quoted(argument: str) -> str:
    """Quote a path that Hydra's grammar would refuse, or take for several."""
    if not (match := _PATH.fullmatch(argument)):
        return argument
    with contextlib.suppress(HydraException, OSError):
        parsed = OverridesParser.create().parse_overrides([argument])[0]
        if isinstance(parsed.value(), str | None) or not Path(match[2]).expanduser().exists():
            return argument
    return f"{match[1]}={QuotedString(match[2], Quote.single).with_quotes()}"


def nearest_key(command: str, key: str, arguments: list[str]) -> str | None:
    """The key most like ``key`` in the config that ``command`` makes of the groups chosen."""
    folder = files("torchchan.conf")
    groups = [entry.name for entry in folder.iterdir() if entry.is_dir() and entry.name.isalpha()]
    choices = [each.partition(",")[0] for each in arguments if each.partition("=")[0] in groups]
    try:
        with hydra.initialize_config_module("torchchan.conf", version_base="1.3"):
            keys = [*groups, *_keys(OmegaConf.to_container(hydra.compose(command, choices)))]
    except HydraException:
        return None
    nested = [name for name in keys if name.endswith(f".{key}")]
    near = difflib.get_close_matches(key, keys, 1, 0.85) or sorted(nested, key=len)
    return near[0] if near else None


def _keys(node: Any, prefix: str = "") -> Iterator[str]:
    for key, value in node.items() if isinstance(node, dict) else ():
        yield f"{prefix}{key}"
        yield from _keys(value, f"{prefix}{key}.")
