"""Fills a problem's sample from the user's functions, with no objects in between.

It reports nothing. If anything about a call is unusual, the filter builds its constraints one by one, which names the
cause or settles a new program.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from filter.barriers.base import BaseBarrier, Formula, MatrixBarrier
from filter.conditions.base import per_entry
from filter.conditions.first_order import General, Indefinite, KthLargest, SmallestEigenvalue
from filter.conditions.jet import Jet, absolute
from filter.constraint import Array, Constraint, Rows
from filter.derivatives.autodiff import Compiled
from filter.derivatives.user_function import Params, UserFunction, chosen
from filter.program.batch import Calls
from filter.program.tracing import TracedTerm, trace, trace_each
from filter.solver.answer import AnswerLayout
from filter.solver.problem import BY_INPUT, BY_STATE, OFFSET, PINS, SLOPES, VALUE, WISH, Problem
from filter.solver.solver import write_pins
from filter.system import System

# The constraints of some barriers, at a state, a time and parameters.
Build = Callable[[Sequence[BaseBarrier], Array, float, Params], list[list[Constraint]]]

_ADD_TO_RATE = (General, SmallestEigenvalue, KthLargest, Indefinite)  # these are Ḣ + R(H) ⪰ 0
_FLOAT = np.dtype(float)


class Program:
    """For `barriers` whose constraints at `point` (x, t) were `built`, and the input `bounds` after those."""

    def __init__(
        self,
        system: System,
        barriers: Sequence[BaseBarrier],
        built: Sequence[Sequence[Constraint]],
        bounds: Sequence[Constraint],
        disturbance: Array | None,
        point: Array,
        inputs: int,
        params: Params,
    ) -> None:
        states, formulas = len(point) - 1, [_formula_of(barrier) for barrier in barriers]
        sources = [
            BY_STATE if formula else BY_INPUT
            for formula, own in zip(formulas, built, strict=True)
            for _ in own
        ]
        self.problem = Problem([*(each for own in built for each in own), *bounds], inputs, sources, states)
        self.layout, self.samples = AnswerLayout(self.problem), self.problem.sample[None]
        self._wish, self._disturbance, self._point = self.problem.aim[WISH], disturbance, np.zeros(states + 1)
        self._x, self._computed = np.split(self.problem.sample[self.problem.aim.size :], [states])
        f, g, terms = np.split(self._computed, [states, states + states * inputs])
        self._terms = terms.reshape(SLOPES + max(states, inputs), -1)
        # Each is a function, the entries that it reads, the names of its params, and the place of its value.
        self._calls: list[tuple[Any, ...]] = []
        self._scattered: list[tuple[Array, Any, Array]] = []
        self._adjusted: list[tuple[BaseBarrier, slice, int, float]] = []
        self.others: list[BaseBarrier] = []  # whose constraints are built as objects
        self._other_lines: list[Array] = []
        self._pinned, traced, pieces = False, list[TracedTerm](), iter(self.problem.pieces.tolist())
        for barrier, formula, own in zip(barriers, formulas, built, strict=True):
            spans = [(slice(start, stop), size or 1) for start, stop, size, *_ in islice(pieces, len(own))]
            if formula and isinstance(barrier, MatrixBarrier):
                traced += self._add_formula(barrier, formula, *spans[0], point, params)
            else:
                self.others.append(barrier)
                self._other_lines += [self._terms[OFFSET : SLOPES + inputs, span] for span, _ in spans]
        dynamics = None
        if system.autodiff or (system._traceable and traced):
            dynamics = tuple(part.call for part in system._parts)
        for function, place in () if dynamics else zip(system._parts, (f, g), strict=True):
            self._add_call(function, slice(None), system.params, place, point, params)
        whole = partial(trace, tuple(traced), dynamics, system.params, inputs, self._terms.shape)
        self._traced = [Compiled(whole), Compiled(partial(trace_each, whole))] if traced or dynamics else []

    def _add_formula(
        self, barrier: MatrixBarrier, formula: Formula, span: slice, size: int, point: Array, params: Params
    ) -> list[TracedTerm]:
        """Returns what it leaves to JAX."""
        condition, on, lines = (
            barrier.condition,
            barrier._on,
            self._terms[SLOPES : SLOPES + len(self._x), span],
        )
        if condition.linear:
            gains = self.problem.gains[span].reshape(-1, size, size)
            gains[...] = per_entry(condition.gains[0], gains)
        if formula.sign < 0 or self._disturbance is not None or not condition.linear:
            self._adjusted.append((barrier, span, size, formula.sign))
        if formula.derivative is None:
            return [TracedTerm(formula.H.call, formula.H.time_varying, on, barrier.params, span)]
        if not isinstance(on, slice):
            self._scattered.append((lines, on, lines := np.zeros((len(on), lines.shape[1]))))
        for function, place in ((formula.H, self._terms[VALUE, span]), (formula.derivative, lines)):
            self._add_call(function, on, barrier.params, place, point, params)
        return []

    def _add_call(
        self,
        function: UserFunction,
        on: Any,
        names: Sequence[str],
        place: Array,
        point: Array,
        params: Params,
    ) -> None:
        shape = function.sample(chosen(names, params), np.append(point[:-1][on], point[-1])[None]).shape[1:]
        bare, on = not (names or function.time_varying), None if isinstance(on, slice) else on
        self._calls.append(
            (function.plain if bare else function.call, on, None if bare else names, place.reshape(shape))
        )

    def fill(
        self, x: Any, wish: Any, time: float, params: Params, pinned: Mapping[int, float] | None, build: Build
    ) -> bool:
        """Write the problem's sample. False if anything is not as it was when this was settled."""
        own = self._x
        try:
            if pinned or self._pinned:
                self._pinned = True
                write_pins(self.problem, pinned)
                self._pinned = bool(pinned)
            for place, value in ((own, x), (self._wish, wish)):
                if type(value) is np.ndarray and value.dtype is _FLOAT and value.shape == place.shape:
                    place[...] = value
                else:
                    _write(place, np.atleast_1d(value))
            if self._traced:
                self._point[:-1], self._point[-1] = own, time
                self._computed[...] = self._traced[0](self._point, dict(params))
            for function, on, names, place in self._calls:
                state = own.copy() if on is None else own[on]
                value = function(state) if names is None else function(state, time, chosen(names, params))
                if type(value) is np.ndarray and value.dtype is _FLOAT and value.shape == place.shape:
                    place[...] = value
                else:
                    _write(place, value)
            for whole, on, part in self._scattered:
                whole[...] = 0.0
                whole[on] = part
            if self._adjusted:
                self._adjust(self._terms[None])
            if self.others:
                every = [each for some in build(self.others, own.copy(), time, params) for each in some]
                for lines, each in zip(self._other_lines, every, strict=True):
                    _write(lines[0], each.b if isinstance(each, Rows) else each.F0.ravel())
                    _write(lines[1:], each.A.T if isinstance(each, Rows) else each.F.reshape(len(each.F), -1))
        except (Exception, SystemExit):
            return False
        return True

    def fill_each(self, calls: Calls, build: Build) -> Array:
        """A sample for each of the calls. Those for which `fill` fails are NaN."""
        samples, aim = np.empty((len(calls.x), self.samples.size)), self.problem.aim
        if self._calls or self.others or not self._traced:
            for k, sample in enumerate(samples):
                filled = self.fill(
                    calls.x[k], calls.wishes[k], float(calls.times[k]), calls.params(k), None, build
                )
                sample[:] = self.samples if filled else np.nan
            return samples
        aims, x, computed = np.split(samples, [aim.size, aim.size + self._x.size], axis=1)
        try:
            aim[PINS], own = np.nan, {name: np.asarray(values) for name, values in calls.each.items()}
            aims[:], aims[:, : self._wish.size], x[:] = aim.ravel(), calls.wishes, calls.x
            computed[:] = self._traced[1](np.column_stack([x, calls.times]), dict(calls.shared), own)
            self._adjust(
                samples[:, samples.shape[1] - self._terms.size :].reshape(len(x), *self._terms.shape)
            )
        except Exception:
            samples[:] = np.nan
        return samples

    def _adjust(self, terms: Array) -> None:
        """What the compiled call does not do, for terms (batch, lines, columns)."""
        for barrier, span, size, sign in self._adjusted:
            own = terms[:, :, span].reshape(*terms.shape[:2], -1, size, size)
            if not self._traced:  # which would have written it
                own[:, OFFSET] = 0.0
            if sign < 0:
                own *= -1.0  # np.negative is wrong in place at some strides
            if not barrier.condition.linear:
                own[:, OFFSET] = barrier.condition.inequalities(
                    Jet(*(own[:, line] for line in (VALUE, OFFSET, 0, 0)))
                )[0].offset
            if self._disturbance is not None:
                pushes = np.tensordot(self._disturbance, own[:, SLOPES : SLOPES + len(self._x)], (0, 1))
                own[:, OFFSET] -= absolute(pushes).sum(axis=0)


def _formula_of(barrier: BaseBarrier) -> Formula | None:
    """None unless the compiled call can take it by its slopes in the state."""
    condition = barrier.condition
    if (
        not isinstance(barrier, MatrixBarrier)
        or condition.order > 1
        or not (condition.linear or type(condition) in _ADD_TO_RATE)
    ):
        return None
    return (
        barrier._formula()
        if isinstance(barrier._on, slice) or len(set(barrier._on)) == len(barrier._on)
        else None
    )


def _write(place: Array, value: Any) -> None:
    """Without broadcasting."""
    value = np.asarray(value)
    if value.dtype.kind not in "fiu" or value.shape != place.shape:
        raise ValueError
    place[...] = value
