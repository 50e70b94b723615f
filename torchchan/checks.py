"""Checks of arguments, with messages that name the cause."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

_UNREAD = ContextVar("unread", default=False)
_MOST_FORECAST_CELLS = 2**26


def readable(value: Tensor) -> bool:
    """Whether Python may branch on ``value``: not in a trace, under ``vmap`` or on meta."""
    if torch.compiler.is_compiling() or _UNREAD.get() or value.is_meta:
        return False
    return torch.func.debug_unwrap(value).ndim == value.ndim


def found(condition: Tensor) -> bool:
    """Whether any of ``condition`` is seen to hold. What cannot be read passes every check."""
    return readable(condition) and bool(condition.any())


@contextmanager
def unread() -> Iterator[None]:
    """Make nothing ``readable``, for a caller whose values are valid and must not be waited for."""
    token = None if torch.compiler.is_compiling() else _UNREAD.set(True)
    try:
        yield
    finally:
        if token is not None:
            _UNREAD.reset(token)


def whole(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    """Return ``value`` if it is an integer from ``least`` to ``most``."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    number(name, value, least, most)
    return int(value)


def number(name: str, value: Any, least: float = -math.inf, most: float = math.inf) -> float:
    """Return ``value`` if it is a finite real number from ``least`` to ``most``."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, got {value}")
    if float(value) < least:
        raise ValueError(f"{name} must be at least {least:,}, got {value}")
    if float(value) > most:
        raise ValueError(f"{name} must be at most {most:,}, got {value}")
    return float(value)


def tone_indices(tones: Any) -> list[int]:
    """Return ``tones`` if they are the distinct indices of some subcarriers."""
    try:
        values = [float(tone) for tone in tones]
    except (TypeError, ValueError):
        values = None
    if values is None or isinstance(tones, str):
        raise TypeError(f"tones must be a sequence of whole numbers, got {tones!r}")
    if not values or not all(x.is_integer() for x in values) or len(set(values)) < len(values):
        raise ValueError("tones must be distinct whole numbers")
    if max(values) - min(values) > 65536:
        raise ValueError("tones must be subcarrier indices, at most 65536 apart, not frequencies")
    return [int(x) for x in values]


def numbers(name: str, value: Any) -> Tensor:
    """A finite floating-point tensor from a tensor, an array, a number or nested lists."""
    if isinstance(value, float) and math.isfinite(value):
        return torch.tensor(value, dtype=torch.float64, device="cpu")
    if not isinstance(value, Tensor):
        try:
            array = np.array(value)
            # YAML has no complex numbers, so a config's 1+2j arrives as a string.
            value = torch.from_numpy(array.astype(complex) if array.dtype.kind == "U" else array)
        except (TypeError, ValueError, RuntimeError):
            raise TypeError(f"{name} must be a tensor or numbers, got {value!r:.60}") from None
    # A finite sum settles it in one pass.
    if found(~value.detach().sum().isfinite()) and found(~value.isfinite()):
        raise ValueError(f"{name} must be finite")
    return value.to(torch.promote_types(value.dtype, torch.float32))


def non_negative(name: str, value: Any) -> Tensor:
    """Finite real numbers, none below 0."""
    value = numbers(name, value)
    if value.is_complex():
        raise TypeError(f"{name} must be real, got {value.dtype}")
    if found(value < 0):
        raise ValueError(f"{name} must not be negative, got {value.min().item():.6g}")
    return value


def tensor(name: str, value: Any) -> Tensor:
    """Refuse anything but a tensor."""
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a torch.Tensor, got {type(value).__name__}")
    return value


def square(name: str, value: Tensor, size: int | None = None) -> Tensor:
    """Refuse anything but ``[..., size, size]``."""
    shape = tuple(value.shape)
    if len(shape) < 2 or shape[-1] == 0 or shape[-2:] != (size or shape[-1],) * 2:
        raise ValueError(f"{name} must be [..., {size or 'n'}, {size or 'n'}], got shape {shape}")
    return value


def covariance(name: str, value: Tensor, size: int) -> Tensor:
    """Refuse anything but ``[..., size, size]``, Hermitian and semidefinite up to rounding."""
    matrix = square(name, value, size).detach()
    slack = 1e-4 * _largest(matrix) + torch.finfo(matrix.dtype).tiny
    if found(_largest(matrix - matrix.mH) > slack):
        raise ValueError(f"{name} must be Hermitian")
    lifted = matrix + slack * torch.eye(size, device=matrix.device)
    if found(torch.linalg.cholesky_ex(lifted).info):
        raise ValueError(f"{name} must be positive semidefinite")
    return value


def _largest(matrix: Tensor) -> Tensor:
    """The largest real or imaginary part, ``[..., 1, 1]``; moduli would take far longer."""
    parts = torch.view_as_real(matrix.resolve_conj()).flatten(-2) if matrix.is_complex() else matrix
    return parts.abs().amax((-2, -1), keepdim=True)


def with_axes(name: str, value: Tensor, **axes: int) -> Tensor:
    """Give ``value`` the named trailing axes, each of length 1 or of the stated length."""
    shape = tuple(value.shape)
    if len(shape) < len(axes):
        value = value[(None,) * (len(axes) - len(shape))]
    pairs = zip(value.shape[-len(axes) :], axes.values(), strict=True)
    if any(length not in (1, wanted) for length, wanted in pairs):
        wanted = ", ".join(f"{axis}={length}" for axis, length in axes.items())
        raise ValueError(f"{name} has shape {shape}, which does not broadcast to [..., {wanted}]")
    return value


def common_batch(**shapes: Sequence[int]) -> tuple[int, ...]:
    """The broadcast of the named batch shapes."""
    common = [1] * max([0, *(len(shape) for shape in shapes.values())])
    for shape in shapes.values():
        for axis, length in enumerate(shape, len(common) - len(shape)):
            if common[axis] == 1:
                common[axis] = length
            elif length != 1 and length != common[axis]:
                listed = ", ".join(f"{name} {tuple(x)}" for name, x in shapes.items() if x)
                raise ValueError(f"the batch axes do not broadcast: {listed}")
    return tuple(common)


def listed(name: str, parts: object, kind: type) -> list:
    """``parts`` as a list of ``kind``. A config gives them by name, and drops one with null."""
    if isinstance(parts, Mapping):
        parts = [part for part in parts.values() if part is not None]
    if not isinstance(parts, Sequence) or isinstance(parts, str):
        raise TypeError(f"{name} must be a list, or a mapping by name, got {parts!r}")
    for part in parts:
        if not isinstance(part, kind):
            raise TypeError(f"each of {name} must be of type {kind.__name__}, got {part!r}")
    return list(parts)


def forecast_steps(steps: Any, grid: Sequence[int]) -> int:
    """Return ``steps`` if so many symbols of a state's ``grid`` fit in a few gigabytes."""
    steps, cells = whole("steps", steps, 0), max(math.prod(grid), 1)
    if steps > (most := max(_MOST_FORECAST_CELLS // cells, 1)):
        raise ValueError(
            f"steps must be at most {most:,} for a grid of {cells:,} cells, got {steps:,}; to go "
            "further, predict again from the result's state"
        )
    return steps
