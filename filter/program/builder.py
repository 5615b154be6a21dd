"""Builds a filter's constraints one by one, with every check, and settles a program for their shapes."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from filter.barriers.base import BaseBarrier
from filter.barriers.lifting import first_order
from filter.barriers.vetting import check_given_derivative, check_reach
from filter.constraint import Array, Constraint, Rows, Tier
from filter.derivatives.user_function import Params
from filter.prediction.depth import depths
from filter.program.program import Program
from filter.solver.checks import floats
from filter.solver.problem import LOWER, UPPER
from filter.system import System

_MOST_PROGRAMS = 32  # each for other shapes of the barriers, as when the number of obstacles changes
_RATE_STEP = 1e-4  # s, for the differences that tell whether a start is too fast


class Builder:
    """`program` is the one for the shapes of the last `build`, if there is one. `inputs` is known after the first."""

    def __init__(
        self,
        system: System,
        barriers: Sequence[BaseBarrier],
        lower: ArrayLike,
        upper: ArrayLike,
        disturbance: ArrayLike | None,
    ) -> None:
        for barrier in barriers:
            if not isinstance(barrier, BaseBarrier):
                raise ValueError(f"barriers must be such as Barrier(H) or KeepOut(shape), not {barrier!r}")
        low, high = self.bounds = np.array(np.broadcast_arrays(np.atleast_1d(lower), upper), float)
        if low.ndim != 1 or not ((low <= high) & (low < np.inf) & (high > -np.inf)).all():
            raise ValueError(f"the input bounds leave no input: lower is {lower!r} and upper is {upper!r}")
        self.system, self.disturbance = system, _as_columns(disturbance)
        self.parts = [part for barrier in barriers for part in barrier.parts()]
        self.params = set(system.params).union(*(barrier.params for barrier in barriers))
        self._lifted = [first_order(part, system, self.disturbance) for part in self.parts]
        self._unchecked = list(self._lifted)  # not yet seen to be steered by the input
        self._programs: dict[Any, Program] = {}
        self.program: Program | None = None
        self.inputs: int | None = None

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"program": None, "_programs": {}}  # their views would not survive

    def build(self, x: Array, time: float, params: Params) -> list[Constraint]:
        if unknown := params.keys() - self.params:
            raise ValueError(
                f"params has {', '.join(map(repr, sorted(unknown)))}, which nothing in this filter takes"
            )
        if self.disturbance is not None and len(self.disturbance) != len(x):
            raise ValueError(
                f"disturbance must have a row for each of the {len(x)} states, not {len(self.disturbance)}"
            )
        inputs = self.system._at(np.append(x, time)[None], self.system._own(params))[1].shape[1]
        if self.bounds.shape[1] not in (1, inputs):
            raise ValueError(f"the input bounds have {self.bounds.shape[1]} entries, but u has {inputs}")
        built, limits = (
            self.constraints(self._lifted, x, time, params),
            np.broadcast_to(self.bounds, (2, inputs)),
        )
        if self.inputs is None:
            for part in self.parts:
                for leaf in part.given(params).leaves():
                    check_given_derivative(leaf, x, time)
        self._unchecked = [
            each
            for each in self._unchecked
            if not check_reach(each.given(params), self.system, x, time, params)
        ]
        self.inputs, offsets = inputs, (limits * [[-1], [1]]).ravel()
        finite, sides = np.isfinite(offsets), np.vstack([np.eye(inputs), -np.eye(inputs)])
        bounds = (
            [Rows("input bounds", sides[finite], offsets[finite], tier=Tier.INPUT)] if finite.any() else []
        )
        found: list[Constraint] = [*(each for own in built for each in own), *bounds]
        shapes = (
            len(x),
            inputs,
            *(each.A.shape if isinstance(each, Rows) else each.F.shape for each in found),
        )
        if shapes not in self._programs and not self._unchecked:
            if len(self._programs) == _MOST_PROGRAMS:
                del self._programs[next(iter(self._programs))]
            program = Program(
                self.system, self._lifted, built, bounds, self.disturbance, np.append(x, time), inputs, params
            )
            program.problem.aim[[LOWER, UPPER]], self._programs[shapes] = limits, program
        self.program = self._programs.get(shapes)
        return found

    def constraints(
        self, barriers: Sequence[BaseBarrier], x: Array, time: float, params: Params
    ) -> list[list[Constraint]]:
        orders = {barrier.condition.order for barrier in barriers}
        motions = {order: self.system.motion(x, time, order, params, self.disturbance) for order in orders}
        return [barrier.given(params).constraints(motions[barrier.condition.order]) for barrier in barriers]

    def takes(self, x: Array, time: float, params: Params) -> bool:
        """Whether its functions accept these parameters."""
        with suppress(ValueError):
            self.system.motion(x, time, 1, params)
            return bool(self.constraints(self._lifted, x, time, params))
        return False

    def warn_if_too_fast(self, x: Array, time: float, params: Params) -> None:
        still = np.tile(np.append(x, time), (1, 3, 1))
        for part in self.parts:
            if part.condition.order > 1 and not part.penalty:
                try:
                    inside, slow, _ = depths(
                        part.given(params), self.system, still, part.condition, _RATE_STEP, params
                    )[0]
                except ValueError:  # the differences have left its domain
                    continue
                if ((inside >= 0) & (slow < -1e-6 * np.abs(inside).max())).any():
                    cause = "the start is too fast for its gains, so the state may leave its safe set"
                    warnings.warn(str(part.error(cause)), stacklevel=4)


def _as_columns(disturbance: ArrayLike | None) -> Array | None:
    if disturbance is None:
        return None
    given = floats(disturbance, "disturbance")
    if given.ndim not in (1, 2) or not np.isfinite(given).all() or (given.ndim == 1 and (given < 0).any()):
        raise ValueError(
            "disturbance must be a bound for each entry of the state, or a finite matrix of shape (n, d)"
        )
    columns = np.diag(given) if given.ndim == 1 else given
    return columns[:, columns.any(axis=0)] if columns.any() else None
