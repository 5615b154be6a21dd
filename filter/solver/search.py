"""Finds the nearest point of a problem, and gives way tier by tier when it has none."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from filter.constraint import Array, Tier
from filter.solver.engine import Attempt, attempt, least_distance
from filter.solver.loops import inner
from filter.solver.measures import LEAST_SLOP, Flags, Ints, norm, slop_of
from filter.solver.readiness import compile_kernels, is_ready
from filter.solver.stated import Problem
from filter.solver.workspace import Workspace

_NEAREST = 1e-5  # share by which a general solver's distance may exceed its proved bound
HOPELESS = 1e7  # times the wish's violation; a set that is proved further off than this counts as empty
_REFINEMENTS = 3
SAME_LENGTH = 4.0  # within this factor the last length is kept, so that the last answer is a good start
_SPARE = 1e-6  # of its violation, added to what a constraint gives, so that the rest has an interior


class Answer(NamedTuple):
    found: Attempt
    slop: Array  # with which it meets its problem
    nearest: bool
    compiled: bool
    violation: float = 0.0  # the distance to the furthest constraint that the slop excuses


def _length(distances: Array, u: Array) -> float:
    return max(max(filter(math.isfinite, distances.tolist()), default=0.0) or norm(u) or 1.0, 1e-300)


@inner
def kept_length(length: float, last: float) -> float:
    return last if 1 / SAME_LENGTH < length / last < SAME_LENGTH else length


class Search:
    def __init__(self, backend: str, fallback: bool) -> None:
        self._backends = (backend, "clarabel") if fallback and backend == "compiled" else (backend,)
        self.warm = Workspace(backend)
        self.length = math.inf

    @cached_property
    def _spare(self) -> Workspace:
        """Only a solve's first attempt resembles the last solve's, so the others must not disturb its start."""
        return Workspace(self.warm.backend)

    def is_compiled(self) -> bool:
        """Ask before each solve. Without Clarabel to take what is too large to interpret, it waits for the kernels."""
        if self._backends == ("compiled",):
            compile_kernels()
        return is_ready() and self._backends[0] == "compiled"

    def nearest(self, problem: Problem, origin: Array, first: bool = False) -> Answer | None:
        """None if no point was found that meets all of it."""
        exact = np.zeros(len(origin))
        distances = problem.shortfalls(origin, exact)[1]
        if not len(distances):
            duals = [np.zeros_like(block.F0) for block in problem.blocks]
            return Answer(Attempt(origin.copy(), np.zeros(len(problem.b)), duals, True, 0), exact, True, True)
        if math.inf in distances.tolist():
            return None
        violation = length = _length(distances, origin)
        best = None
        if first:
            length = self.length = kept_length(length, self.length)
        for backend in self._backends:
            for _ in range(_REFINEMENTS):
                found = attempt(self.warm if first else self._spare, backend, problem, origin, length)
                first, moved = False, norm(found.u - origin)
                if not moved < HOPELESS * violation:
                    break
                bound = 0.0 if found.certified else least_distance(problem, origin, found)
                if bound > HOPELESS * violation:
                    return best
                if (answer := self._settle(backend, problem, origin, found, violation)) is not None:
                    distance = norm(answer.found.u - origin)
                    if distance <= (1 + _NEAREST) * (moved if found.certified else bound):
                        return answer._replace(nearest=True)
                    if best is None or distance < norm(best.found.u - origin):
                        best = answer
                if not moved > SAME_LENGTH * length:
                    break
                length = moved
        return best

    def _settle(
        self, backend: str, problem: Problem, origin: Array, found: Attempt, violation: float
    ) -> Answer | None:
        """Project again from the answer while that gains: a solver's tolerance knows only one scale."""
        slop, last = slop_of(found.u, origin, violation), math.inf
        for remaining in range(_REFINEMENTS, -1, -1):
            _, distances, excused = problem.shortfalls(found.u, slop)
            if all(excused):
                return Answer(found, slop, False, backend == "compiled", max(distances.tolist(), default=0.0))
            length = float(distances[~excused].max())
            if not (remaining and length < last / 2):
                break
            found, last = found.then(attempt(self._spare, backend, problem, found.u, length)), length
            if not np.isfinite(found.u).all():
                break
            # An entry that was only the solver's noise keeps the slop that it had.
            noise = np.minimum(slop, LEAST_SLOP * np.abs(found.u - origin).max())
            slop = np.maximum(noise, slop_of(found.u, origin, violation))
        return None

    def giving_way(self, problem: Problem, origin: Array, tiers: Ints) -> Answer | None:
        """For a problem that has no point. Each tier gives what it must before any lower one is looked at.

        None if Tier.INPUT cannot be met, or it cannot be shown that Tier.SAFETY must give what it does.
        """
        answer = self.nearest(problem.of(tiers == Tier.INPUT), origin)
        pending = sorted(set(tiers.tolist()) - {Tier.INPUT}, reverse=True)
        whole = True  # nothing has given way yet
        for tier in pending:
            if answer is None:
                break
            upper, soft = problem.of(tiers >= tier), tiers == tier
            held = None if whole and tier == pending[-1] else self.nearest(upper, origin)
            if held is None:
                whole, held = False, self._least_violation(upper, origin, soft)
                if held is None and tier >= Tier.SAFETY:
                    return None
                held = held or answer._replace(compiled=False)
                problem = _relaxed(problem, soft, held.found.u)
            answer = held
        return answer

    def _least_violation(self, problem: Problem, origin: Array, soft: Flags) -> Answer | None:
        distances = problem.shortfalls(origin, np.zeros(len(origin)))[1]
        length, firm = _length(distances, origin), problem.of(~soft)
        for backend in self._backends:
            found = attempt(self._spare, backend, problem, origin, length, soft)
            # Its multipliers must show that nothing nearer would do.
            moved = norm(found.u - origin)
            if np.isinf(distances).all() or least_distance(problem, origin, found) > moved / 2:
                rows = found.rows[~soft[problem.owners]]
                duals = [
                    dual for dual, x in zip(found.duals, problem.blocks, strict=True) if not soft[x.owner]
                ]
                if answer := self._settle(
                    backend, firm, origin, found._replace(rows=rows, duals=duals), length
                ):
                    return answer._replace(nearest=True)
        return None


def _relaxed(problem: Problem, soft: Flags, u: Array) -> Problem:
    """With the soft owners moved just so far that u meets them."""
    shortfall = np.maximum(-problem.b - problem.A @ u, 0.0) * soft[problem.owners]
    blocks = []
    for block in problem.blocks:
        if soft[block.owner]:
            matrix, lines = block.evened(u, np.zeros(len(u)))
            lowest = np.linalg.eigvalsh(matrix)[0]
            block = block._replace(F0=block.F0 - (1 + _SPARE) * min(lowest, 0.0) * np.diag(lines**-2.0))
        blocks.append(block)
    return Problem(problem.A, problem.b + (1 + _SPARE) * shortfall, problem.owners, tuple(blocks))
