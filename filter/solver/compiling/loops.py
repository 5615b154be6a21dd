"""The library's compiled loops. Unlike kernels they may allocate, and they run as Python until they are loaded."""

from collections.abc import Callable
from functools import cache
from typing import Any, ClassVar

import numpy as np
from numba import njit, types

from filter.solver.compiling.interpreter import interpreted
from filter.solver.compiling.jit import OPTIONS, Function, entry
from filter.solver.compiling.linking import LINK_ONLY

FLAG, INTEGER, FLOAT, INDICES = types.boolean, types.int64, types.float64, types.int64[::1]
VECTOR, MATRIX, STACK = FLOAT[::1], FLOAT[:, ::1], FLOAT[:, :, ::1]

_ALLOCATING = OPTIONS | {"_nrt": True}


class Loops:
    loaded, solver_address = False, 0
    listed: ClassVar[dict[Any, tuple[Any, ...]]] = {}

    @classmethod
    def load(cls) -> None:
        """From the cache, or by compiling. The largest come first, so that a look into the cache fails at once."""
        for function, arguments in reversed(cls.listed.items()):
            function.compile(arguments)
        cls.loaded = True


def loop(function: Function) -> Function:
    """Compile a function that only other loops call."""
    return njit(no_cpython_wrapper=True, **_ALLOCATING, **LINK_ONLY)(function)


def exported(*arguments: Any) -> Callable[[Function], Function]:
    """Compile a loop that Python also calls, through `runnable` and with exactly these argument types."""

    def decorate(function: Function) -> Function:
        Loops.listed[compiled := entry(function, options=_ALLOCATING)] = arguments
        return compiled

    return decorate


def runnable(function: Any) -> Callable[..., Any]:
    """An exported loop's machine code, which does not check its arguments; until that is loaded, its Python."""
    return _version(function, Loops.loaded)


@cache
def _version(function: Any, compiled: bool) -> Callable[..., Any]:
    if compiled:
        return function.overloads[Loops.listed[function]].entry_point
    return np.errstate(all="ignore")(interpreted(function))
