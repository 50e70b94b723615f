"""Paths that appear, vanish or are blocked during a run."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchchan.checks import number, whole


class PathEvent(ABC):
    """A change in the power of some paths."""

    @abstractmethod
    def amplitude(self, times: Tensor, paths: int) -> Tensor:
        """The factor on each gain at ``times`` ``[times]``, float64 ``[times, paths]``."""


@dataclass(frozen=True)
class _OnePath(PathEvent):
    path: int
    at: int
    ramp: int = 0

    def __post_init__(self) -> None:
        for name in ("path", "at", "ramp"):
            whole(f"{type(self).__name__}.{name}", getattr(self, name), 0)


class PathBirth(_OnePath):
    """The ``path`` of this index is absent until symbol ``at``, and grows over ``ramp`` symbols."""

    def amplitude(self, times: Tensor, paths: int) -> Tensor:
        return _only(self, [self.path], paths, _progress(times, self.at, self.ramp))


class PathDeath(_OnePath):
    """The ``path`` of this index fades out from symbol ``at``, over ``ramp`` symbols."""

    def amplitude(self, times: Tensor, paths: int) -> Tensor:
        return _only(self, [self.path], paths, 1 - _progress(times, self.at, self.ramp))


@dataclass(frozen=True)
class Blockage(PathEvent):
    """A loss that sets in, and may lift again.

    Attributes:
        at: The symbol at which it begins.
        depth: In dB.
        ramp: Symbols that it takes to set in and to lift, linearly in dB.
        until: The symbol at which it begins to lift; never if None.
        paths: The indices of the blocked paths; all if None.
    """

    at: int
    depth: float = 20.0
    ramp: int = 0
    until: int | None = None
    paths: Sequence[int] | None = None

    def __post_init__(self) -> None:
        whole("Blockage.at", self.at, 0)
        number("Blockage.depth", self.depth, 0)
        whole("Blockage.ramp", self.ramp, 0)
        if self.until is not None:
            whole("Blockage.until", self.until, self.at)
        if self.paths is not None and not isinstance(self.paths, Sequence):
            raise TypeError(f"Blockage.paths must be a list of indices, got {self.paths!r}")
        for path in self.paths or ():
            whole("each of Blockage.paths", path, 0)

    def amplitude(self, times: Tensor, paths: int) -> Tensor:
        share = _progress(times, self.at, self.ramp)
        if self.until is not None:
            share = share - _progress(times, self.until, self.ramp)
        chosen = range(paths) if self.paths is None else self.paths
        return _only(self, chosen, paths, 10 ** (-self.depth * share / 20))


def envelope(events: Sequence[PathEvent], times: Tensor, paths: int) -> Tensor:
    """The factor that all ``events`` put on each gain, float64 ``[times, paths]``."""
    factor = torch.ones(len(times), paths, dtype=torch.float64)
    for event in events:
        factor = factor * event.amplitude(times.double(), paths)
    return factor


def _progress(times: Tensor, at: int, ramp: int) -> Tensor:
    """0 before ``at``, rising linearly to 1 at ``at + ramp``."""
    return ((times - at) / ramp).clamp(0, 1) if ramp else (times >= at).double()


def _only(event: PathEvent, chosen: Sequence[int], paths: int, factor: Tensor) -> Tensor:
    """``factor`` ``[times]`` on the ``chosen`` paths and 1 on the others, ``[times, paths]``."""
    if max(chosen, default=0) >= paths:
        raise ValueError(
            f"{type(event).__name__} names path {max(chosen)}, but the channel's paths are "
            f"numbered 0 to {paths - 1}"
        )
    hit = torch.isin(torch.arange(paths), torch.tensor(list(chosen), dtype=torch.long))
    return torch.where(hit, factor[:, None], 1.0)
