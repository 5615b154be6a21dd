"""Runs the kernels as the Python that they are written in: a thousand times slower, but with nothing to compile."""

import sys
from collections.abc import Callable
from functools import cache
from types import FunctionType
from typing import Any

from numba.core.dispatcher import Dispatcher

TWINS: dict[Any, Callable[..., Any]] = {}  # what stands for each intrinsic
_scopes: dict[str, dict[str, Any]] = {}


def interpreted(kernel: Any) -> Callable[..., Any]:
    """Its own code, calling the interpreted twin of each kernel. It takes `unboxed(box)` for a box."""
    source = kernel.py_func
    if source.__module__ not in _scopes:
        scope = _scopes[source.__module__] = dict(vars(sys.modules[source.__module__]))
        for name, value in scope.items():
            if isinstance(value, Dispatcher):
                scope[name] = interpreted(value)
            elif callable(value):
                scope[name] = TWINS.get(value, value)
    return FunctionType(source.__code__, _scopes[source.__module__])


def unboxed(box: Any) -> list[Any]:
    """The record's fields as attributes, over the same memory."""
    fields = _kind_of(box.dtype)()
    fields.numbers = {name: box[name] for name in box.dtype.names}
    for name in box.dtype.names:
        if box.dtype[name].names or box.dtype[name].shape:
            setattr(fields, name, (unboxed(box[name]) if box.dtype[name].names else box[name])[0])
    return [fields]


@cache
def _kind_of(dtype: Any) -> type:
    def number(name: str) -> property:
        return property(
            lambda self: self.numbers[name][0], lambda self, value: self.numbers[name].fill(value)
        )

    return type(
        "Fields",
        (),
        {name: number(name) for name in dtype.names if not (dtype[name].names or dtype[name].shape)},
    )
