"""What differs between devices: Apple's MPS has no double precision, and NumPy only the CPU."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor
from torch.overrides import has_torch_function

_SINGLE = {torch.float64: torch.float32, torch.complex128: torch.complex64}


def has_double(device: torch.device) -> bool:
    """Whether ``device`` can hold float64 and complex128."""
    if torch.compiler.is_compiling():
        return device.type != "mps"
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def widest(device: torch.device) -> torch.dtype:
    """complex128, or complex64 on a device that has no more."""
    return torch.complex128 if has_double(device) else torch.complex64


def narrowed(value: Tensor) -> Tensor:
    """``value`` in single precision at the most."""
    return value.to(_SINGLE.get(value.dtype, value.dtype))


def moved(value: Tensor, device: torch.device) -> Tensor:
    """``value`` on ``device``, with as many of its digits as that can hold."""
    return (value if has_double(device) else narrowed(value)).to(device)


def require_double(name: str, device: torch.device) -> None:
    """Refuse a ``device`` on which the module ``name`` cannot work."""
    if not has_double(device):
        raise ValueError(
            f"{name} computes in double precision, which the device "
            f"{device.type!r} lacks; keep it and its inputs on the CPU"
        )


@contextmanager
def on_cpu() -> Iterator[None]:
    """Make new tensors on the CPU, whatever ``torch.set_default_device`` has chosen."""
    # The context slows every operation within it, so it is entered only where it must be.
    if not has_torch_function((None,)) or torch.get_default_device().type == "cpu":
        yield
    else:
        with torch.device("cpu"):
            yield
