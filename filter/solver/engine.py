"""One attempt at a problem, in units in which the answer and every constraint are of size one."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from filter.constraint import Array, Tier
from filter.solver import checks, measures
from filter.solver.general import solve_generally
from filter.solver.interpreter import interpreted, unboxed
from filter.solver.kernels import driver
from filter.solver.kernels.layout import OPTIMAL, PAUSED, UNCHANGED, Box, Record
from filter.solver.kernels.problem import TOO_LARGE, add_lmi, add_rows, begin
from filter.solver.loops import Loops
from filter.solver.measures import Flags
from filter.solver.stated import Problem
from filter.solver.workspace import UNLIMITED, Workspace

FINER = 4.0  # the kernels' tolerances follow the larger of the length and the answer's largest entry
FIRM, _SOFT = int(Tier.INPUT), int(Tier.MISSION)  # whose prices are 3e4 apart
_INTERPRETED_ENTRIES, _INTERPRETED_BUDGET = 5000, 1000.0


class Attempt(NamedTuple):
    """A point, and multipliers in the problem's own units: u − origin = Aᵀ·rows + Σ ⟨F, duals⟩ at the optimum."""

    u: Array
    rows: Array
    duals: list[Array]
    certified: bool  # as the nearest point, by the compiled solver
    iterations: int

    def then(self, other: "Attempt") -> "Attempt":
        """This step and one more from its end."""
        duals = [mine + its for mine, its in zip(self.duals, other.duals, strict=True)]
        return Attempt(
            other.u, self.rows + other.rows, duals, self.certified, self.iterations + other.iterations
        )


def attempt(
    workspace: Workspace,
    backend: str,
    problem: Problem,
    origin: Array,
    length: float,
    soft: Flags | None = None,
) -> Attempt:
    """Look for the point nearest `origin`, about `length` away. `soft` owners give way before the others."""
    length /= FINER
    slopes, levels, row_scales = measures.scaled_rows(problem.A, problem.b, origin, length)
    scaled = [measures.scaled_block(x.F0, x.F, origin[x.inputs], length) for x in problem.blocks]
    blocks = tuple(x._replace(F0=F0, F=F) for x, (F0, F, _) in zip(problem.blocks, scaled, strict=True))
    unit = Problem(slopes, levels, problem.owners, blocks)
    if backend != "compiled":
        answer = solve_generally(backend, unit, soft, driver.PRICES[_SOFT])
        found = Attempt(*answer, False, 0) if answer else None
    elif Loops.loaded:
        kernels = begin, add_rows, add_lmi, driver.solve
        found = _with_kernels(kernels, workspace.box, workspace.record, unit, soft, UNLIMITED)
    else:
        found = _interpreted(workspace, unit, soft)
    if found is None:  # the scaling overflowed, or it is too much to interpret
        return Attempt(origin * np.nan, row_scales, [block.F0 for block in problem.blocks], False, 0)
    duals = [
        length * dual * lines * lines[:, None] for dual, (*_, lines) in zip(found.duals, scaled, strict=True)
    ]
    return found._replace(u=origin + length * found.u, rows=length * found.rows * row_scales, duals=duals)


def _interpreted(workspace: Workspace, problem: Problem, soft: Flags | None) -> Attempt | None:
    """The kernels' own answer without compiling them, unless that would take more than a second or so."""
    if problem.A.size + sum(block.F.size for block in problem.blocks) > _INTERPRETED_ENTRIES:
        return None
    kernels = [interpreted(each) for each in (begin, add_rows, add_lmi, driver.solve)]
    with (
        np.errstate(all="ignore"),
        suppress(ArithmeticError, ValueError),
    ):  # where compiled code would make a NaN
        return _with_kernels(
            kernels, unboxed(workspace.box), workspace.record, problem, soft, _INTERPRETED_BUDGET
        )
    return None


def _with_kernels(
    kernels: Sequence[Any], box: Box, w: Record, problem: Problem, soft: Flags | None, budget: float
) -> Attempt | None:
    (begin, add_rows, add_lmi, solve), (count, size) = kernels, problem.A.shape
    begin(box, size, 2)
    w["target"][:size] = 0.0
    statuses, balances = [add_rows(box, problem.A, problem.b, np.arange(size), FIRM, 1)], []
    if soft is not None:
        w["tier"][:count][soft[problem.owners]] = _SOFT
    for block in problem.blocks:
        tier = _SOFT if soft is not None and soft[block.owner] else FIRM
        statuses.append(add_lmi(box, block.F0, block.F, block.inputs, tier, 1))
        balances.append(w["vector"][: len(block.F0)].copy())
    if TOO_LARGE in statuses:
        raise ValueError(checks.TOO_LARGE)
    if any(statuses):
        return None
    status, _, _, iterations = solve(box, False, budget)
    if status == PAUSED:
        return None
    pulled = status != UNCHANGED  # an accepted target leaves the last answer's multipliers
    duals = [
        pulled * w["dual"][first : first + len(lines), : len(lines)] * lines * lines[:, None]
        for first, lines in zip(w["first_line"][: len(balances)].tolist(), balances, strict=True)
    ]
    return Attempt(w["x"][:size], pulled * w["multiplier"][:count], duals, status <= OPTIMAL, iterations)


def least_distance(problem: Problem, origin: Array, found: Attempt) -> float:
    """No point that meets the problem is nearer to `origin` than this, whatever made the multipliers.

    Summed with them, the constraints make one row g·(u − origin) + level ≥ 0, and this is the distance to it.
    """
    level, gradient = measures.summed_rows(problem.A, problem.b, origin, found.rows)
    for block, dual in zip(problem.blocks, found.duals, strict=True):
        if not found.certified:  # so it may not be semidefinite
            if not np.isfinite(dual).all():
                return 0.0
            lines = measures.line_scales(np.abs(dual))
            values, vectors = np.linalg.eigh(dual * lines * lines[:, None])
            root = vectors * np.sqrt(values.clip(0.0)) / lines[:, None]
            dual = root @ root.T
        its_level, its_gradient = measures.summed_block(block.F0, block.F, origin[block.inputs], dual)
        level += its_level
        gradient[block.inputs] += its_gradient
    return measures.distance_to_row(float(level), gradient)
