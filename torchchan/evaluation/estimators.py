"""An estimator as a config names it, with a record of all the truth that it is given."""

import hashlib
import inspect
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, open_dict
from omegaconf.errors import OmegaConfBaseException
from torch import nn

from torchchan.configs import Tree, as_tree, build, literal, lookup, reachable, resolved, sources
from torchchan.ofdm import Frame
from torchchan.ofdm.despreading import despread
from torchchan.trackers import IMMTracker
from torchchan.trackers.learned.checkpoints import read_checkpoint

_OWN_KEYS = ("label", "inputs", "told")
# None marks what every receiver knows.
_WORDS = {
    "doppler": "largest Doppler",
    "delays": "delay profile",
    "powers": "delay profile",
    "noise_variance": "noise",
    "noise_and_ici": "noise",
    "snr": "noise",
    "sent": "sent symbols",
    "bits": "sent symbols",
    "channel": "true channel",
    "ici": "true channel",
    "paths": "true channel",
    "statistics": "true statistics",
    "offsets": "true offsets",
    "cell_noise": "noise",
    "pilot_energy": None,
}


@dataclass(frozen=True)
class Estimator:
    """A tracker with its place in tables.

    Attributes:
        tracker: The module.
        label: Its name in tables and figures.
        inputs: For each keyword of its call, the ``Frame`` field that goes there.
        given: The truth that its config takes, in words.
        arguments: Its section's resolved values, less the loop's own keys.
    """

    tracker: nn.Module
    label: str
    inputs: dict[str, str]
    given: tuple[str, ...]
    arguments: dict[str, Any]

    def __call__(self, frame: Frame) -> Any:
        """Run the tracker on those fields of ``frame`` that it may see.

        A tracker whose call has the option ``data`` gets the map of the data cells unasked. One
        that would take the other streams' pilots for its channel gets a cover code despread.
        """
        for field in self.inputs.values():
            if not isinstance(field, str) or not hasattr(frame, field):
                raise ValueError(f"it needs {field!r}, which this link does not provide")
        inputs = {keyword: getattr(frame, field) for keyword, field in self.inputs.items()}
        if takes_data(self.tracker):
            inputs.setdefault("data", frame.data)
        if not inputs["known"].any():
            raise ValueError("the link has no pilots in these symbols")
        grid = inputs.pop("received"), inputs.pop("known")
        raw = _fits_jointly(self.tracker) or "statistics" in self.inputs.values()
        return self.tracker(*(grid if raw else despread(*grid)), **inputs)

    def told(self, observed: frozenset[str] = Frame.observed) -> str:
        """All that it gets beyond the ``observed`` fields, in words; empty if nothing."""
        hidden = [field for field in self.inputs.values() if field not in observed]
        words = [*(_WORDS.get(field, field) for field in hidden), *self.given]
        return ", ".join(dict.fromkeys(word for word in words if word))


def _fits_jointly(tracker: nn.Module) -> bool:
    """Whether it is an ``IMMTracker``, or a driver of one."""
    inner = getattr(tracker, "tracker", None)
    return isinstance(tracker, IMMTracker) or (inner is not None and _fits_jointly(inner))


def takes_data(tracker: nn.Module) -> bool:
    """Whether the call of ``tracker`` has the option ``data=None``, as one that decides has."""
    option = inspect.signature(tracker.forward).parameters.get("data")
    return option is not None and option.default is None


def build_estimator(config: DictConfig | Tree, key: str = "estimator", **options: Any) -> Estimator:
    """Build the estimator at ``key``, in evaluation mode. ``options`` go to its constructor."""
    tree = as_tree(config)
    section = lookup(tree, key)
    if not isinstance(section, dict):
        raise ValueError(f"{key} must be a section with a _target_, got {section!r}")
    if lacking := [f"{key}.{name}" for name in section if _lacks_truth(tree, f"{key}.{name}")]:
        raise ValueError(
            f"{section.get('label', key)} is genie-aided, with facts that only a simulation has: "
            f"set {', '.join(lacking)}, or choose estimator=imm"
        )
    arguments = resolved(tree, key)
    label, inputs, declared = (arguments.pop(name, None) for name in _OWN_KEYS)
    label = str(label or key.rpartition(".")[2])
    tracker = build(f"estimator {label}", arguments, **options)
    if not isinstance(tracker, nn.Module):
        raise TypeError(f"estimator {label} must be an nn.Module, got {type(tracker).__name__}")

    given = [declared] if isinstance(declared, str) else list(declared or ())
    given += _interpolated_truth(tree, key)
    # A plain number may be the truth, unless the section says what it is or only starts from it.
    if "told" not in section and not (section | options).get("trainable"):
        for name in ("doppler", "delays", "powers", "noise_variance"):
            value = section.get(name)
            if isinstance(value, int | float | list) and value == arguments[name]:
                given.append(f"{_WORDS[name]} as set")
    inputs = {"received": "received", "known": "known", **(inputs or {})}
    return Estimator(tracker.eval(), label, inputs, tuple(filter(None, given)), arguments)


def _lacks_truth(tree: Tree, key: str) -> bool:
    if tree.get("truth") or "truth" not in reachable(tree, lookup(tree, key)):
        return False
    try:
        resolved(tree, key)
    except OmegaConfBaseException:
        return True
    return False


def _interpolated_truth(tree: Tree, key: str) -> Iterator[str | None]:
    """Words for each fact of the simulation on which the section at ``key`` depends."""
    found = list(sources(tree, key))
    # A key that also feeds the channel is as true as the channel's own.
    shared = {name for name in sources(tree, "channel") if not _is_public(name)} if found else ()
    for source in found:
        if source.partition(".")[0] in ("truth", "channel", "snr") or source in shared:
            name = source.rpartition(".")[2]
            yield _WORDS.get(name, name.replace("_", " "))


def adopt_checkpoint(config: DictConfig) -> str:
    """Make the tracker in ``config.checkpoint`` the config's ``estimator``; return its class."""
    path = Path(str(config.checkpoint)).expanduser()
    path = path / "best.ckpt" if path.is_dir() else path
    checkpoint = read_checkpoint(path)
    saved = checkpoint["estimator"]
    with open_dict(config):
        config.estimator = {"_target_": "torchchan.load", "path": literal(str(path))}
        config.estimator.update({key: literal(saved.get(key)) for key in _OWN_KEYS})
        # Saved points must not be resumed once the file has other weights.
        config.checkpoint_sha256 = hashlib.sha256(path.read_bytes()).hexdigest()
    return str(checkpoint["tracker"].get("_target_"))


def _is_public(key: str) -> bool:
    return key == "symbols" or (key.startswith("link.") and key != "link.snr")
