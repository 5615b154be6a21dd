"""Four doubles at a time.

Our rows are 10 to 300 long, where the compiler's own vector loops spend their time on overlap checks
and remainders. LLVM maps these operations to whatever the processor has.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from filter.solver.compiling.interpreter import TWINS

LANES = 4
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _LanesType(types.Type):
    pass


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_lanes = _LanesType("Lanes")


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), _VECTOR.as_pointer())


@intrinsic
def load(typing: Any, row: Any, at: Any) -> Any:
    """row[at : at + 4] of a contiguous row."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=8)

    return _lanes(row, types.intp), emit


@intrinsic
def store(typing: Any, row: Any, at: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args), align=8)

    return types.void(row, types.intp, _lanes), emit


def _filled(builder: Any, number: Any) -> Any:
    vector = ir.Constant(_VECTOR, ir.Undefined)
    for lane in range(LANES):
        vector = builder.insert_element(vector, number, ir.IntType(32)(lane))
    return vector


@intrinsic
def spread(typing: Any, number: Any) -> Any:
    """The number in every lane."""
    return _lanes(types.float64), lambda context, builder, signature, args: _filled(builder, args[0])


@intrinsic
def broadcast(typing: Any, row: Any, at: Any) -> Any:
    """row[at] in every lane, without the test for a negative index."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        return _filled(builder, builder.load(builder.gep(data, [args[1]])))

    return _lanes(row, types.intp), emit


@intrinsic
def column(typing: Any, matrix: Any, at: Any) -> Any:
    """matrix[:4, at]."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array, vector = (
            context.make_array(signature.args[0])(context, builder, args[0]),
            ir.Constant(_VECTOR, ir.Undefined),
        )
        width = builder.extract_value(array.shape, 1)
        for lane in range(LANES):
            place = builder.gep(array.data, [builder.add(args[1], builder.mul(width, width.type(lane)))])
            vector = builder.insert_element(vector, builder.load(place), ir.IntType(32)(lane))
        return vector

    return _lanes(matrix, types.intp), emit


@intrinsic
def total(typing: Any, value: Any) -> Any:
    """The sum over the lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, b, c, d = (builder.extract_element(args[0], ir.IntType(32)(lane)) for lane in range(LANES))
        return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))

    return types.float64(_lanes), emit


def _arithmetic(instruction: str) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*args, flags=("contract",))

    return intrinsic(lambda typing, left, right: (_lanes(_lanes, _lanes), emit))


add, subtract, multiply = (_arithmetic(instruction) for instruction in ("fadd", "fsub", "fmul"))

TWINS[load] = lambda row, at: row[at : at + LANES].copy()
TWINS[store] = lambda row, at, value: operator.setitem(row, slice(at, at + LANES), value)
TWINS[spread] = lambda number: np.full(LANES, number)
TWINS[column] = lambda matrix, at: matrix[:LANES, at]
TWINS.update({broadcast: operator.getitem, total: np.add.reduce})
TWINS.update({add: operator.add, subtract: operator.sub, multiply: operator.mul})
