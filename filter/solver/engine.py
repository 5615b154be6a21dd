"""One attempt at a problem, in units in which the answer and every constraint are of size one."""

import math
from typing import NamedTuple

import numpy as np

from filter.constraint import Array, Tier
from filter.solver import checks, conic, measures
from filter.solver.kernels import driver
from filter.solver.kernels.layout import FEASIBLE, OPTIMAL, UNCHANGED
from filter.solver.kernels.problem import TOO_LARGE, add_lmi, add_rows, begin
from filter.solver.measures import Flags
from filter.solver.stated import Problem
from filter.solver.workspace import UNLIMITED, Workspace

_FINER = 4.0  # the kernels' tolerances follow the larger of the length and the answer's largest entry
_FIRM, _SOFT = int(Tier.INPUT), int(Tier.MISSION)  # whose prices are 3e4 apart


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
    w, size = workspace.record, len(origin)
    begin(workspace.box, size, 2)
    w["target"][:size] = 0.0
    length /= _FINER
    slopes, levels, row_scales = measures.scaled_rows(problem.A, problem.b, origin, length)
    statuses = [add_rows(workspace.box, slopes, levels, np.arange(size), _FIRM, 1)]
    if soft is not None:
        w["tier"][: len(levels)][soft[problem.owners]] = _SOFT
    block_scales = []
    for block in problem.blocks:
        constant, slopes, lines = measures.scaled_block(block.F0, block.F, origin[block.inputs], length)
        tier = _SOFT if soft is not None and soft[block.owner] else _FIRM
        statuses.append(add_lmi(workspace.box, constant, slopes, block.inputs, tier, 1))
        block_scales.append(lines * w["vector"][: len(lines)])  # the kernel's own balancing
    if TOO_LARGE in statuses:
        raise ValueError(checks.TOO_LARGE)
    if any(statuses):  # the scaling overflowed
        return Attempt(origin * np.nan, row_scales, [block.F0 for block in problem.blocks], False, 0)

    if backend == "compiled":
        status, _, _, iterations = driver.solve(workspace.box, False, UNLIMITED)
    else:
        status, iterations = FEASIBLE, 0
        driver.accept_target(workspace.box)
        stated = conic.state(w, Tier.PRIORITY if soft is None else Tier.SAFETY)
        solve = conic.solve_with_cvxpy if backend == "cvxpy" else conic.solve_with_clarabel
        conic.write_answer(w, stated, *solve(stated))
    pulled = length * (status != UNCHANGED)  # an accepted target leaves the last answer's multipliers
    duals = [
        pulled * w["dual"][first : first + len(lines), : len(lines)] * lines * lines[:, None]
        for first, lines in zip(w["first_line"].tolist(), block_scales, strict=False)
    ]
    u = origin + length * w["x"][:size]
    return Attempt(
        u, pulled * w["multiplier"][: len(levels)] * row_scales, duals, status <= OPTIMAL, iterations
    )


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
    slope = measures.norm(gradient)
    return 0.0 if not level < 0 else -float(level) / slope if slope else math.inf
