"""The nearest input that meets a list of constraints."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from filter.constraint import Array, Constraint, Lmi, Rows, Tier
from filter.solver import sensitivity
from filter.solver.at_once import MOST_CONSTRAINTS, has_room, outline_of, solve_at_once
from filter.solver.checks import floats
from filter.solver.engine import least_distance
from filter.solver.kernels.layout import MAX_VARIABLES
from filter.solver.measures import Ints, gap_of, norm
from filter.solver.result import PRIORITY, Result, Route
from filter.solver.search import Answer, Search
from filter.solver.stated import Problem, state

_BOTH_WAYS = np.array([[1.0], [-1.0]])


class Solver:
    """Solves min ‖u − u_des‖² again and again, each time starting from its last answer.

    `backend` is "compiled", "clarabel" or "cvxpy". With `fallback`, Clarabel gets what the compiled
    solver fails on. One thread may use a solver at a time.
    """

    def __init__(self, backend: str = "compiled", fallback: bool = True) -> None:
        self._search = Search(backend, fallback)

    def solve(
        self,
        u_des: ArrayLike,
        constraints: Sequence[Constraint],
        pinned: Mapping[int, float] | None = None,
        *,
        jacobian: bool = False,
    ) -> Result:
        """The input nearest `u_des` that meets `constraints`, with u[k] = pinned[k].

        If there is none, the pins and then the constraints give way by tier, and Tier.INPUT never does.
        If nothing can be certified, the answer is Route.STOP with the smallest input within Tier.INPUT.
        Wrong shapes, asymmetry, NaN and infinity raise a ValueError that names the constraint.
        """
        compiled = self._search.is_compiled()
        wanted, pins = floats(u_des, "u_des"), pinned or {}
        if wanted.ndim != 1 or not 0 < len(wanted) <= MAX_VARIABLES:
            raise ValueError(
                f"u_des must be a vector of 1 to {MAX_VARIABLES} numbers, not of shape {wanted.shape}"
            )
        if not math.isfinite(norm(wanted)):
            raise ValueError("u_des holds NaN or infinity")
        size, held = len(wanted), [_pin(index, value) for index, value in pins.items()]
        problem, slacks = state([*constraints, *held], size)
        plain = (
            not (problem.blocks or pins or len(slacks) or jacobian) and len(constraints) <= MOST_CONSTRAINTS
        )
        if compiled and plain and has_room(*problem.A.shape):
            heights = np.bincount(problem.owners, minlength=len(constraints)).tolist()
            outline = outline_of(tuple(each.name for each in constraints), tuple(heights), size)
            if result := solve_at_once(self._search, problem.A, problem.b, wanted, outline):
                return result
        origin = np.zeros(size + len(slacks))
        origin[:size] = wanted
        for index, value in pins.items():
            origin[index] = value
        free = _without(problem, origin, list(pins)) if pins else problem
        if (answer := self._search.nearest(free, origin, first=True)) is None:
            return self._give_way([*constraints, *held], problem, origin, size)
        result = _described(constraints, free, origin, answer, slacks)
        if pins and result.route is Route.NOMINAL and (origin[:size] != wanted).any():
            result = replace(result, route=Route.COMPILED)
        if jacobian and result.ok:
            slopes = sensitivity.jacobian(free, origin, answer.found)[:size, :size]
            slopes[:, list(pins)] = 0.0
            result = replace(result, jacobian=slopes)
        return result

    def _give_way(
        self, constraints: Sequence[Constraint], problem: Problem, origin: Array, size: int
    ) -> Result:
        tiers = np.array([Tier(each.tier) for each in constraints], np.int64)
        if (answer := self._search.giving_way(problem, origin, tiers)) is None:
            return self._stop(problem.of(tiers == Tier.INPUT), size)
        u = answer.found.u
        owners, distances, excused = problem.shortfalls(u, answer.slop)
        gave_way = _names(constraints, owners[~excused])
        if not gave_way and (u == origin).all():
            return self._stop(problem.of(tiers == Tier.INPUT), size)
        # The multipliers belong to a relaxed problem, so what shapes the answer is what it nearly breaks.
        pressed = (
            problem.shortfalls(u + 1e-4 * (origin - u), answer.slop)[0] if (u != origin).any() else owners[:0]
        )
        active = tuple(name for name in _names(constraints, np.r_[pressed, owners]) if name != PRIORITY)
        route = Route.COMPILED if answer.compiled and gave_way else Route.FALLBACK
        violation = float(distances[excused].max(initial=0.0))
        return Result(u[:size], False, route, active, gave_way, violation, 0.0, answer.found.iterations)

    def _stop(self, bounds: Problem, size: int) -> Result:
        rest = np.zeros(bounds.A.shape[1])
        answer = self._search.nearest(bounds, rest)
        return Result((answer.found.u if answer else rest)[:size], False, Route.STOP)


def _pin(index: int, value: float) -> Rows:
    return Rows(PRIORITY, _BOTH_WAYS, np.array([-value, value]), np.array([index]), Tier.PRIORITY)


def _without(problem: Problem, origin: Array, fixed: list[int]) -> Problem:
    """With the `fixed` inputs held at the origin's values."""
    moving = np.ones(len(origin))
    moving[fixed] = 0.0
    held = origin * (1 - moving)
    blocks = tuple(x._replace(F0=x.at(held), F=x.F * moving[x.inputs, None, None]) for x in problem.blocks)
    return Problem(problem.A * moving, problem.b + problem.A @ held, problem.owners, blocks)


def _names(constraints: Sequence[Constraint], owners: Iterable[int]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(constraints[owner].name for owner in sorted(owners)))


def _described(
    constraints: Sequence[Constraint], problem: Problem, origin: Array, answer: Answer, slacks: Ints
) -> Result:
    found, size = answer.found, len(origin) - len(slacks)
    multipliers = [found.rows[problem.owners == owner] for owner in range(len(constraints))]
    for block, dual in zip(problem.blocks, found.duals, strict=True):
        multipliers[block.owner] = dual
    slack: dict[str, float] = {}
    for owner, value in zip(slacks.tolist(), found.u[size:].tolist(), strict=True):
        name, penalty = constraints[owner].name, constraints[owner].penalty or 1.0
        slack[name] = max(slack.get(name, 0.0), value / penalty**0.5)
    if not (distance := norm(found.u - origin)):
        return Result(found.u[:size], True, Route.NOMINAL, multipliers=tuple(multipliers), slack=slack)
    binding = problem.owners[sensitivity.binding_rows(problem, origin, found)].tolist()
    for block, dual in zip(problem.blocks, found.duals, strict=True):
        binding += [block.owner] * sensitivity.binds(block, dual, origin, found.u)
    bound = least_distance(problem, origin, found)
    return Result(
        found.u[:size],
        answer.nearest,
        Route.COMPILED if answer.compiled and answer.nearest else Route.FALLBACK,
        _names(constraints, binding),
        violation=answer.violation,
        gap=gap_of(distance, bound),
        iterations=found.iterations,
        multipliers=tuple(multipliers),
        slack=slack,
    )


def project(
    u_des: ArrayLike,
    lmis: Iterable[tuple[ArrayLike, ArrayLike]] = (),
    A: ArrayLike | None = None,
    b: ArrayLike | None = None,
) -> Result:
    """min ‖u − u_des‖² subject to F0 + Σₖ u[k] F[k] ⪰ 0 for each (F0, F) in `lmis`, and A u + b ≥ 0.

    F has shape (m, p, p) and A has shape (r, m). If no u meets them all, `ok` is False and `u` violates
    them as little as it can; where that would be `u_des` itself, it is zero with Route.STOP.
    """
    constraints: list[Constraint] = []
    for k, pair in enumerate(lmis):
        name = f"lmis[{k}]"
        if not isinstance(pair, Sequence) or len(pair) != 2:
            raise ValueError(f"{name} must be a pair (F0, F)")
        constraints.append(Lmi(name, floats(pair[0], f"{name}: F0"), floats(pair[1], f"{name}: F")))
    if A is not None and b is not None:
        constraints.append(Rows("A", floats(A, "A"), floats(b, "b")))
    elif A is not None or b is not None:
        raise ValueError("A and b must be given together")

    result = Solver().solve(u_des, constraints)
    if result.ok:
        return result
    if np.allclose(result.u, u_des, rtol=1e-5, atol=0.0):
        return replace(result, u=np.zeros_like(result.u), route=Route.STOP)
    return result
