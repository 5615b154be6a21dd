"""Optimises a kernel only as a part of the entry that calls it.

Left alone, Numba optimises each function together with all that it calls, and makes machine code of that. A kernel
at the bottom of eight calls is thus compiled nine times, and that was three quarters of the solver's compile time.
"""

import os
from typing import Any

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

# This leans on Numba's internals. A release that it was not tried with compiles the usual, slower way,
# as any does with MCBF_PLAIN_NUMBA set.
_TRIED = (0, 61) <= numba.version_info.short <= (0, 68)


class _Unemitted:
    """A code generator for code that has no address."""

    def __init__(self, codegen: Any) -> None:
        self._codegen = codegen

    def __getattr__(self, name: str) -> Any:
        return getattr(self._codegen, name)

    def set_env(self, *_: Any) -> None:
        pass


class _LinkOnly(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _LinkOnlyCompiler(Compiler):
    def __init__(self, typing: Any, target: Any, library: Any, *rest: Any) -> None:
        super().__init__(typing, target, library or _LinkOnly(_Unemitted(target.codegen()), "kernel"), *rest)


LINK_ONLY: dict[str, Any] = (
    {"pipeline_class": _LinkOnlyCompiler} if _TRIED and not os.environ.get("MCBF_PLAIN_NUMBA") else {}
)
