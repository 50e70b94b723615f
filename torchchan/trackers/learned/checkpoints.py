"""Checkpoints: weights and plain config, from which nothing but torchchan's own parts is built."""

import importlib
import inspect
import os
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import nn

CHECKPOINT_FORMAT = 1
# Nothing in these packages writes a file or starts a process.
_PACKAGES = tuple(
    f"torchchan.{name}." for name in ("trackers", "models", "priors", "filters", "ofdm", "channels")
)
_LARGEST = 2**30

Checkpoint = dict[str, Any]


def load(path: str | os.PathLike[str]) -> nn.Module:
    """Return the tracker that ``torchchan-train`` saved, on the CPU and in evaluation mode.

    No code in the file is run. Its parameters are frozen, so that calls take the fused kernel and
    a stream keeps no graph; ``tracker.requires_grad_()`` lets them learn again.

    Raises:
        ValueError: The file is absent, damaged, of another format, or names foreign code.

    Example:
        >>> out = load("best.ckpt")(received, known)
    """
    checkpoint = read_checkpoint(path)
    try:
        with torch.random.fork_rng(devices=[]):
            tracker = construct(checkpoint["tracker"])
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{path}: its tracker cannot be built: {error}") from error
    if not isinstance(tracker, nn.Module):
        raise ValueError(f"{path}: its config describes no tracker")
    restore(tracker, checkpoint, str(path))
    return tracker.eval().requires_grad_(False)


def read_checkpoint(path: str | os.PathLike[str]) -> Checkpoint:
    """The checked contents of a checkpoint file."""
    file = Path(path).expanduser()
    if not file.is_file():
        raise ValueError(f"{path}: no such checkpoint file")
    try:
        with zipfile.ZipFile(file) as archive:
            # torch.load does not look at the checksums, and would return altered weights.
            whole = (
                sum(x.file_size for x in archive.infolist()) < _LARGEST and not archive.testzip()
            )
        checkpoint = torch.load(file, map_location="cpu", weights_only=True) if whole else None
    except PermissionError:
        raise
    except Exception:
        # PyTorch's own message advises turning the protection off.
        checkpoint = None
    if not isinstance(checkpoint, dict):
        raise ValueError(
            f"{path} is not a usable checkpoint: it is damaged, or holds more than weights and "
            "plain values"
        )
    if not isinstance(checkpoint.get("format"), int):
        raise ValueError(f"{path} is not a checkpoint of torchchan: it has no format version")
    if checkpoint["format"] != CHECKPOINT_FORMAT:
        raise ValueError(
            f"{path} has format {checkpoint['format']}, and this torchchan reads format "
            f"{CHECKPOINT_FORMAT}"
        )
    for key in ("tracker", "estimator", "state_dict", "config"):
        if not isinstance(checkpoint.get(key), dict):
            raise ValueError(f"{path} is not a usable checkpoint: it lacks {key!r}")
    try:
        check_config([checkpoint["tracker"], checkpoint["estimator"]])
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path}: {error}") from None
    return checkpoint


def restore(tracker: nn.Module, checkpoint: Checkpoint, name: str) -> None:
    """Give ``tracker`` the checkpoint's weights, in their precision."""
    weights = checkpoint["state_dict"]
    try:
        tracker.load_state_dict(weights, assign=True)
    except (RuntimeError, AttributeError) as error:
        cause = " ".join(str(error).split("\n\t")[1:2]) or error
        raise ValueError(f"{name}: the weights do not fit this tracker: {cause}") from None
    if any(value.isnan().any() for value in tracker.parameters()):
        raise ValueError(f"{name}: the weights are not finite")


def check_config(node: Any, trusted: Sequence[str] = ()) -> None:
    """Refuse a ``_target_`` that is neither torchchan's nor ``trusted``, and Hydra's resolvers."""
    if isinstance(node, dict):
        for key, value in node.items():
            if str(key).rpartition(".")[2] == "_target_" and value not in trusted:
                _locate(value)
            check_config(value, trusted)
    elif isinstance(node, list | tuple):
        for child in node:
            check_config(child, trusted)
    # A resolver can make a section, and so a _target_, out of text.
    elif isinstance(node, str) and ":" in node.replace("${share:", "${").partition("${")[2]:
        raise ValueError(f"its config calls a resolver: {node[:80]!r}")


def _locate(target: Any) -> Any:
    """The class or function named ``target``, if it is one that a checkpoint may use."""
    module, _, name = str(target).rpartition(".")
    found = None
    if f"{module}.".startswith(_PACKAGES) and all(map(str.isidentifier, module.split("."))):
        try:
            found = getattr(importlib.import_module(module), name, None)
        except ImportError:
            found = None
    # A module's attributes include all that it imports.
    home = f"{getattr(found, '__module__', '')}."
    plain = inspect.isclass(found) or inspect.isfunction(found)
    if not plain or not home.startswith(_PACKAGES) or home == f"{__name__}." or name[0] == "_":
        raise ValueError(f"_target_ {target!r} is not one of torchchan's trackers or their parts")
    return found


def construct(node: Any, locate: Callable[[str], Any] = _locate) -> Any:
    """Call each ``_target_`` in plain, resolved config. Hydra's own way costs milliseconds."""
    if isinstance(node, list):
        return [construct(child, locate) for child in node]
    if not isinstance(node, dict):
        return node
    values = {key: construct(value, locate) for key, value in node.items() if key != "_target_"}
    return locate(node["_target_"])(**values) if "_target_" in node else values
