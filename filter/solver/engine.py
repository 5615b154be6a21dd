"""One attempt at a problem, in units in which the answer and every constraint are of size one."""

import math
from typing import NamedTuple

import numpy as np

from filter.constraint import Array, Lmi, Rows, Tier
from filter.solver import conic
from filter.solver.kernels import driver
from filter.solver.kernels.problem import begin
from filter.solver.stated import Flags, Problem, line_scales, weighted
from filter.solver.workspace import UNLIMITED, Workspace

_FINER = 4.0  # the kernels' tolerances follow the larger of the length and the answer's largest entry
_FARTHEST = 1e3  # lengths; a row beyond this is scaled by its constant, as the kernels would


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
    levels, slopes = (problem.b + problem.A @ origin) / length, np.hypot.reduce(problem.A, axis=1)
    steered = slopes > 0  # the others are the caller's to judge
    row_scales = 1 / np.where(steered, np.maximum(slopes, np.abs(levels) / _FARTHEST), np.inf)
    yielding = np.zeros(len(levels), np.bool_) if soft is None else soft[problem.owners]
    groups = np.flatnonzero(steered & ~yielding), np.flatnonzero(steered & yielding)
    for rows, tier in zip(groups, (Tier.INPUT, Tier.MISSION), strict=True):
        if len(rows):
            scaled = problem.A[rows] * row_scales[rows, None], levels[rows] * row_scales[rows]
            workspace.write(Rows("rows", *scaled, tier=tier), 1)
    block_scales = []
    for block in problem.blocks:
        constant = block.at(origin) / length
        lines = line_scales(np.abs(constant) + np.abs(block.F).max(axis=0, initial=0.0))
        tier = Tier.MISSION if soft is not None and soft[block.owner] else Tier.INPUT
        both = lines * lines[:, None]
        workspace.write(Lmi("matrix", constant * both, block.F * both, block.inputs, tier), 1)
        block_scales.append(lines * w["vector"][: len(lines)])  # the kernel's own balancing

    if backend == "compiled":
        status, _, _, iterations = driver.solve(workspace.box, False, UNLIMITED)
    else:
        status, iterations = driver.FEASIBLE, 0
        driver.accept_target(workspace.box)
        stated = conic.state(w, Tier.PRIORITY if soft is None else Tier.SAFETY)
        solve = conic.solve_with_cvxpy if backend == "cvxpy" else conic.solve_with_clarabel
        conic.write_answer(w, stated, *solve(stated))
    pulled = length * (status != driver.UNCHANGED)  # an accepted target leaves the last answer's multipliers
    multipliers = np.zeros(len(levels))
    multipliers[np.concatenate(groups)] = w["multiplier"][: np.count_nonzero(steered)]
    duals = [
        pulled * w["dual"][first : first + len(lines), : len(lines)] * lines * lines[:, None]
        for first, lines in zip(w["first_line"].tolist(), block_scales, strict=False)
    ]
    u = origin + length * w["x"][:size]
    return Attempt(u, pulled * multipliers * row_scales, duals, status <= driver.OPTIMAL, iterations)


def least_distance(problem: Problem, origin: Array, found: Attempt) -> float:
    """No point that meets the problem is nearer to `origin` than this, whatever made the multipliers.

    Summed with them, the constraints make one row g·(u − origin) + level ≥ 0, and this is the distance to it.
    """
    rows = np.maximum(found.rows, 0.0)
    level, gradient = rows @ (problem.b + problem.A @ origin), rows @ problem.A
    for block, dual in zip(problem.blocks, found.duals, strict=True):
        if not np.isfinite(dual).all():
            return 0.0
        lines = line_scales(np.abs(dual))
        values, vectors = np.linalg.eigh(dual * lines * lines[:, None])
        root = vectors * np.sqrt(values.clip(0.0)) / lines[:, None]
        dual = root @ root.T
        level += np.vdot(dual, block.F0 + weighted(origin[block.inputs], block.F))
        gradient[block.inputs] += (block.F * dual).sum(axis=(1, 2))
    slope = float(np.hypot.reduce(gradient))
    return 0.0 if not level < 0 else -float(level) / slope if slope else math.inf
