"""Hands a kernel many arrays once, for many calls.

At each call numba finds the type of every argument and unpacks it. For a filter pass that takes
several times as long as to filter one symbol.
"""

from typing import Any

from numba import types
from numba.experimental import structref

from torchchan.kernels.compiling import kernel


@structref.register
class _BoundType(types.StructRef):
    pass


class BoundArguments(structref.StructRefProxy):
    """Compiled code reads its ``arguments``, whose arrays share the memory of those given."""

    arguments: tuple[Any, ...]


structref.define_proxy(BoundArguments, _BoundType, ["arguments"])


@kernel
def bind(arguments: tuple[Any, ...]) -> BoundArguments:
    """Unpack ``arguments`` now."""
    return BoundArguments(arguments)
