"""A stand-in for a GPU, with its rules but the CPU's arithmetic.

Its tensors refuse NumPy and any operation that mixes them with the CPU's, as CUDA's do. Without
``double`` it also refuses float64 and complex128, as Apple's MPS does.
"""

from contextlib import contextmanager

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

# A type of device that every build of PyTorch knows, and that has no back end of its own here.
DEVICE = torch.device("lazy")
aten = torch.ops.aten
_CROSSING = (aten._to_copy, aten.copy_, aten.to, aten.index, aten.index_put_, aten.index_put)
# The wrapper does not carry the flags that these views set.
_PHYSICAL = {aten._conj: torch.conj_physical, aten._neg_view: torch.neg}


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        self = cls._make_wrapper_subclass(
            cls, held.shape, **layout, dtype=held.dtype, device=DEVICE
        )
        self.held = held
        return self

    def __repr__(self):
        return f"Remote({self.held})"

    @classmethod
    def __torch_dispatch__(cls, *_):
        raise RuntimeError("the mock device is used outside its context")


class _Operations(TorchDispatchMode):
    def __init__(self, double):
        super().__init__()
        self.refused = () if double else (torch.float64, torch.complex128)

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs, kind = dict(kwargs or {}), operation.overloadpacket
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        remote = any(isinstance(x, Remote) for x in tensors)
        if remote and kind not in _CROSSING and any(x.is_cpu and x.ndim for x in tensors):
            raise RuntimeError(f"{operation}: expected all tensors to be on the same device")
        if kwargs.get("device") is not None:
            remote, kwargs["device"] = kwargs["device"].type == DEVICE.type, torch.device("cpu")
        held, kwargs = tree_map_only(Remote, lambda x: x.held, (args, kwargs))
        # A mode turns off lazy conjugation, on which the insides of some solvers rely.
        with torch._C._SetExcludeDispatchKeyGuard(torch._C.DispatchKey.Conjugate, False):
            result = (_PHYSICAL.get(kind, operation) if remote else operation)(*held, **kwargs)
        if tensors and args and isinstance(args[0], torch.Tensor) and result is held[0]:
            return args[0]
        return tree_map_only(torch.Tensor, self.placed, result) if remote else result

    def placed(self, value):
        if value.dtype in self.refused:
            raise TypeError(f"the mock device has no {value.dtype}")
        return Remote(value.resolve_conj().resolve_neg())


class _Literals(TorchFunctionMode):
    """Tensors from Python's numbers, and back, are made below the reach of ``_Operations``."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if function is torch.Tensor.new_tensor:
            kwargs = {"dtype": args[0].dtype, "device": args[0].device} | kwargs
            function, args = torch.tensor, args[1:]
        if function in (torch.tensor, torch.as_tensor) and kwargs.get("device") is not None:
            return function(*args, **kwargs | {"device": "cpu"}).to(kwargs["device"])
        if function is torch.Tensor.tolist:
            args = (args[0].cpu(),)
        if (
            function in (torch.Tensor.__getitem__, torch.Tensor.__setitem__)
            and args[0].device == DEVICE
        ):
            index = args[1] if isinstance(args[1], tuple) else (args[1],)
            index = tuple(
                torch.tensor(x, device="cpu") if isinstance(x, list) else x for x in index
            )
            values = (torch.as_tensor(x, device="cpu").to(args[0]) for x in args[2:])
            args = (args[0], index, *values)
        return function(*args, **kwargs)


@contextmanager
def mock_device(double=True, default=False):
    """Yield the device. With ``default``, new tensors are made on it unless told otherwise."""
    with _Operations(double), _Literals(), DEVICE if default else torch.device("cpu"):
        yield DEVICE
