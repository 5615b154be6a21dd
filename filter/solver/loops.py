"""The library's small loops. Unlike the solver's kernels they may allocate, and run as Python until they are loaded."""

from collections.abc import Callable
from functools import wraps
from typing import Any, cast

import numpy as np
from numba import types
from numba.extending import overload, register_jitable

from filter.solver.kernels.jit import Function, entry

FLOAT, VECTOR, MATRIX, STACK = (
    types.float64,
    types.float64[::1],
    types.float64[:, ::1],
    types.float64[:, :, ::1],
)
FLAG, INDICES = types.boolean, types.int64[::1]

_OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "reassoc"}, "no_cfunc_wrapper": True}


class Loops:
    loaded = False
    listed: list[tuple[Any, tuple[Any, ...]]] = []  # noqa: RUF012

    @classmethod
    def load(cls) -> None:
        """From the cache, or by compiling."""
        for loop, arguments in cls.listed:
            loop.compile(arguments)
        cls.loaded = True


def inner(function: Function) -> Function:
    """A loop that only other loops call."""
    return cast(Function, register_jitable(**_OPTIONS)(function))


def compiled_only(*arguments: Any) -> Callable[[Function], Function]:
    """A loop with these argument types, which is to be called only once `Loops.loaded`."""

    def decorate(function: Function) -> Function:
        Loops.listed.append((loop := entry(function, options=_OPTIONS), arguments))
        return loop

    return decorate


def standalone(*arguments: Any) -> Callable[[Function], Function]:
    """A loop with these argument types, for Python and other loops to call at any time."""

    def decorate(function: Function) -> Function:
        loop = compiled_only(*arguments)(function)

        @wraps(function)
        def call(*values: Any) -> Any:
            if Loops.loaded:
                return loop(*values)
            with np.errstate(all="ignore"):
                return function(*values)

        overload(call, jit_options=_OPTIONS, strict=False)(lambda *_: function)
        return cast(Function, call)

    return decorate
