"""Runs the kernels as the Python that they are written in: a thousand times slower, but with nothing to compile."""

import operator
import sys
from collections.abc import Callable
from functools import cache
from types import FunctionType
from typing import Any

import numpy as np
from numba.core.dispatcher import Dispatcher

from filter.solver.kernels import lanes
from filter.solver.kernels.layout import Box

_LANES: dict[Any, Callable[..., Any]] = {
    lanes.load: lambda row, at: row[at : at + lanes.LANES].copy(),
    lanes.store: lambda row, at, value: operator.setitem(row, slice(at, at + lanes.LANES), value),
    lanes.spread: lambda number: np.full(lanes.LANES, number),
    lanes.broadcast: operator.getitem,
    lanes.column: lambda matrix, at: matrix[: lanes.LANES, at],
    lanes.total: np.add.reduce,
    lanes.add: operator.add,
    lanes.subtract: operator.sub,
    lanes.multiply: operator.mul,
}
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
                scope[name] = _LANES.get(value, value)
    return FunctionType(source.__code__, _scopes[source.__module__])


def unboxed(box: Box) -> list[Any]:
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
