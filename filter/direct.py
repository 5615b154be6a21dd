"""The plain CBF-QP without the objects in between: from the user's functions straight into the solver's rows.

It serves a filter whose barriers are all numbers or vectors with a given derivative, under ḣ ≥ −c·h. It reports
nothing: whatever is unusual about a call sends that call the general way, which names the cause.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from filter.barrier import BaseBarrier
from filter.conditions import linear_gains
from filter.constraint import Array, Rows
from filter.function import Barrier
from filter.solver import Result, Solver
from filter.solver.at_once import MOST_CONSTRAINTS, Outline, has_room, solve_at_once
from filter.solver.loops import MATRIX, VECTOR, compiled_only
from filter.steering import drop_rounding
from filter.system import System
from filter.user_function import Params, UserFunction, chosen

# A function of the user's, the entries of x that it reads, its parameters' names, and where its value goes.
Source = tuple[Callable[..., Any], Any, Sequence[str] | None, Array]

_H, _GAIN, _SLOPES = range(3)  # the lines of the barriers' table
_X, _DRIFT = range(2)  # and of the state's
_FLOAT = np.dtype(float)


@compiled_only(MATRIX, MATRIX, MATRIX, VECTOR, MATRIX, VECTOR)
def _write_rows(table: Array, state: Array, g: Array, wish: Array, A: Array, b: Array) -> bool:
    """∇h·g u + ∇h·f + c·h ≥ 0, where A holds ∇h·g already. False if anything is not finite."""
    H, gradient, count = table[_H], table[_SLOPES:], table.shape[1]
    rate, spoilt = np.zeros(count), 0.0
    for i in range(len(g)):
        spoilt += 0.0 * state[_X, i]
        for row in range(count):
            rate[row] += state[_DRIFT, i] * gradient[i, row]
    drop_rounding(H, rate, A[:count], gradient, state[_X], state[_DRIFT], g)
    for row in range(count):
        b[row] = rate[row] + table[_GAIN, row] * H[row]
        spoilt += 0.0 * b[row]
    for values in (g.reshape(g.size), wish):
        for k in range(len(values)):
            spoilt += 0.0 * values[k]
    return spoilt == 0.0


def suits(system: System, barriers: Sequence[BaseBarrier]) -> bool:
    return (
        0 < len(barriers) < MOST_CONSTRAINTS
        and not system.autodiff
        and all(
            type(each) is Barrier
            and each._derivative is not None
            and not (each._time_varying or each.penalty)
            and linear_gains(each.condition) is not None
            and (isinstance(each._on, slice) or len(set(each._on.tolist())) == len(each._on))
            for each in barriers
        )
    )


def fits(rows: Sequence[Rows]) -> bool:
    return has_room(sum(len(each.b) for each in rows), rows[0].A.shape[1])


class Direct:
    """Made from the constraints of a call that went the general way: a barrier's each, and then any input bounds."""

    def __init__(
        self, system: System, barriers: Sequence[Any], rows: Sequence[Rows], size: int, solver: Solver
    ) -> None:
        self._rows, self._solver = rows, solver
        heights, inputs = tuple(len(each.b) for each in rows), rows[0].A.shape[1]
        self._A, self._b = (
            np.concatenate([each.A for each in rows]),
            np.concatenate([each.b for each in rows]),
        )
        self._outline, self._search = (
            Outline(tuple(each.name for each in rows), heights, inputs),
            solver._search,
        )
        self._table = np.zeros((_SLOPES + size, sum(heights[: len(barriers)])))
        self._state, self._g, self._wish = np.zeros((2, size)), np.zeros((size, inputs)), np.zeros(inputs)
        self._x, self._gradient = self._state[_X], self._table[_SLOPES:].T
        self._gain = self._A[: len(self._gradient)]
        f, g = system._parts
        self._sources = [
            _source(f, None, system.params, self._state[_DRIFT]),
            _source(g, None, system.params, self._g),
        ]
        self._scattered: list[tuple[Array, Any, Array]] = []
        for barrier, end, height in zip(barriers, np.cumsum(heights), heights, strict=False):
            own, on = (
                self._table[:, end - height : end],
                None if isinstance(barrier._on, slice) else barrier._on,
            )
            own[_GAIN], slopes = linear_gains(barrier.condition), own[_SLOPES:]
            if on is not None:
                slopes = np.zeros((len(on), height))
                self._scattered.append((own[_SLOPES:], on, slopes))
            for function, target in ((barrier._H, own[_H]), (barrier._derivative, slopes)):
                self._sources.append(
                    _source(function, on, barrier.params, target[..., 0] if height == 1 else target)
                )

    def __call__(self, x: Any, u_des: Any, time: float, params: Params | None) -> Result | None:
        own = self._x
        try:
            if not (_fill(own, x) and _fill(self._wish, u_des)):
                return None
            for function, on, names, target in self._sources:
                point = own.copy() if on is None else own[on]
                value = (
                    function(point) if names is None else function(point, time, chosen(names, params or {}))
                )
                if type(value) is np.ndarray and value.dtype is _FLOAT and value.shape == target.shape:
                    target[...] = value
                elif not _fill(target, value):
                    return None
            for whole, on, part in self._scattered:
                whole[on] = part
            self._gradient.dot(self._g, self._gain)
        except (Exception, SystemExit):
            return None
        if not _write_rows(self._table, self._state, self._g, self._wish, self._A, self._b):
            return None
        return (
            solve_at_once(self._search, self._A, self._b, self._wish, self._outline) or self._solve_in_full()
        )

    def _solve_in_full(self) -> Result:
        ends = np.cumsum([len(each.b) for each in self._rows[:-1]], dtype=int)
        parts = zip(self._rows, np.split(self._A, ends), np.split(self._b, ends), strict=True)
        return self._solver.solve(self._wish, [replace(each, A=A, b=b) for each, A, b in parts])


def _source(function: UserFunction, on: Any, names: Sequence[str], target: Array) -> Source:
    bare = not (names or function.time_varying)
    return (function.plain, on, None, target) if bare else (function._function, on, names, target)


def _fill(target: Array, value: Any) -> bool:
    """Without broadcasting, except that a last axis of one may come or go."""
    value = np.asarray(value)
    if value.dtype is not _FLOAT and value.dtype.kind not in "fiu":
        return False
    if value.shape != target.shape:
        if value.shape == (*target.shape, 1):
            value = value[..., 0]
        elif (value.shape, target.shape) != ((), (1,)):
            return False
    target[...] = value
    return True
