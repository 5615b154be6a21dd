"""Reads a `Result` from the line of numbers that the compiled solver wrote."""

from dataclasses import fields
from functools import cached_property

import numpy as np

from filter.constraint import Array
from filter.solver.problem import Problem
from filter.solver.result import Result, Route
from filter.solver.solve import FIGURES, GAP, NEAREST, NOMINAL, STATUS, STEPS, VIOLATION


class AnswerLayout:
    """Where a problem's answer keeps what."""

    def __init__(self, problem: Problem) -> None:
        (lines, columns), self.inputs = problem.table.shape, problem.sizes[0]
        self.u, self.variables = slice(FIGURES, FIGURES + self.inputs), slice(FIGURES, FIGURES + lines - 1)
        self.multipliers = slice(self.variables.stop, self.variables.stop + columns)
        self.binding = slice(self.multipliers.stop, self.multipliers.stop + columns)
        self.shortfalls = slice(self.binding.stop, self.binding.stop + len(problem.pieces))
        self.length = (
            self.shortfalls.stop,
            self.shortfalls.stop + self.inputs**2,
        )  # without and with the Jacobian
        self.names, self.shapes = [each.name for each in problem.stated], problem.shapes
        self.pieces = problem.pieces.tolist()

    def result(self, answer: Array, status: int, route: Route = Route.COMPILED) -> Result:
        """For an answer that meets the hard constraints."""
        result = object.__new__(_Answered)
        own = result.__dict__
        own["u"], own["ok"], own["_answer"], own["_layout"] = (
            answer[self.u],
            status <= NEAREST,
            answer,
            self,
        )
        own["route"] = Route.NOMINAL if status == NOMINAL else route if status == NEAREST else Route.FALLBACK
        return result


def _figure(index: int, kind: type) -> cached_property:
    return cached_property(lambda self: kind(self._answer[index]))


class _Answered(Result):
    """Most callers read only `u` and `ok`, so the other fields are made when they are first asked for."""

    _answer: Array
    _layout: AnswerLayout

    violation, gap, iterations = _figure(VIOLATION, float), _figure(GAP, float), _figure(STEPS, int)

    def __repr__(self) -> str:
        return repr(Result(**{field.name: getattr(self, field.name) for field in fields(self)}))

    @cached_property
    def active(self) -> tuple[str, ...]:
        layout, binding = self._layout, self._answer[self._layout.binding].tolist()
        owners = zip(layout.names, layout.pieces, strict=True)
        return tuple(dict.fromkeys(name for name, (start, stop, *_) in owners if any(binding[start:stop])))

    @cached_property
    def multipliers(self) -> tuple[Array, ...]:
        layout, every = self._layout, self._answer[self._layout.multipliers]
        owners = zip(layout.shapes, layout.pieces, strict=True)
        return tuple(every[start:stop].reshape(shape) for shape, (start, stop, *_) in owners)

    @cached_property
    def slack(self) -> dict[str, float]:
        layout, found = self._layout, dict[str, float]()
        for name, piece, value in zip(
            layout.names, layout.pieces, self._answer[layout.shortfalls], strict=True
        ):
            if piece[-1]:
                found[name] = max(found.get(name, 0.0), float(value))
        return found

    @cached_property
    def jacobian(self) -> Array | None:
        slopes = self._answer[self._layout.shortfalls.stop :]
        return (
            np.reshape(slopes, (len(self.u), -1)) if len(slopes) and self._answer[STATUS] <= NEAREST else None
        )
