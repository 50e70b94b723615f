"""A numba pipeline for functions that only compiled code calls.

numba optimises every function together with all that it calls, and makes machine code of it. Its
caller then does both again, so a deep kernel is compiled many times over. Here such a function is
only linked, and the kernel at the top compiles everything once.
"""

from typing import Any

from llvmlite import ir
from numba.core import cgutils
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

_ENVIRONMENT = "_ZN08NumbaEnv"


class _LinkedLibrary(JITCodeLibrary):
    def add_ir_module(self, module: ir.Module) -> None:
        # numba writes to each function's environment pointer, so that much must exist in memory.
        for name in (name for name in module.globals if name.startswith(_ENVIRONMENT)):
            self._environments = self._codegen.create_library(name)
            stub = self._environments.create_ir_module(name)
            pointer = ir.GlobalVariable(stub, cgutils.voidptr_t, name)
            pointer.linkage, pointer.initializer = "common", cgutils.voidptr_t(None)
            self._environments.add_ir_module(stub)
            self._environments.finalize()
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        """Left to the kernel."""

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class LinkOnly(Compiler):
    """Pass it as ``pipeline_class``."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.library = _LinkedLibrary(self.state.targetctx.codegen(), "linked")
