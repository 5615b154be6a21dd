"""The simplest fast way to solve a tick's problem: a QP on DAQP, with a row added for each violated eigenvector."""

from itertools import pairwise

import daqp
import numpy as np

from filter.solver import conic
from filter.solver.kernels.certificate import FEASIBILITY
from stack.arrays import Array

_MOST_ROUNDS = 200
_EQUALITY = 5  # DAQP's code


class CuttingPlanes:
    """A cut is a vector y of one cone's dual, and says y·(b − Ax) ≥ 0. Everything that can be is prepared here."""

    def __init__(self, problem: conic.Conic) -> None:
        sizes, rows = conic.cone_sizes(problem), problem.A.tocsr()
        ends = np.cumsum(sizes[1:]) + sizes[0]
        self._pins, self._problem, self._hessian = sizes[0], problem, problem.P.toarray()
        self._flat = rows[: ends[0]].toarray(), problem.b[: ends[0]]
        self._cones = [(rows[a:b], rows[a:b].T.tocsr(), problem.b[a:b]) for a, b in pairwise(ends)]
        self._triangles = [conic.triangle(size) for size in problem.block_sizes]

    def solve(self, start: Array, feasibility: float = FEASIBILITY) -> Array:
        """By default to our own solver's feasibility. The first cuts are those nearest to binding at `start`."""
        rows, bounds = [self._flat[0]], [self._flat[1]]
        x, duals = start, np.zeros(0)
        for turn in range(_MOST_ROUNDS):
            cuts = [
                (k, y)
                for k in range(len(self._cones))
                for y in self._cuts(k, x, 1e-3 if turn == 0 else -feasibility)
            ]
            if turn and not cuts:
                break
            rows += [(self._cones[k][1] @ y)[None] for k, y in cuts]
            bounds += [np.array([self._cones[k][2] @ y]) for k, y in cuts]
            upper = np.concatenate(bounds)
            pinned = np.arange(len(upper)) < self._pins
            x, _, _, info = daqp.solve(
                self._hessian,
                self._problem.q,
                np.concatenate(rows),
                upper,
                np.where(pinned, upper, -1e30),
                (_EQUALITY * pinned).astype(np.intc),
                dual_start=np.concatenate([duals, np.zeros(len(upper) - len(duals))]),
                primal_tol=feasibility / 10,
            )
            duals = info["lam"]
        return np.asarray(x)

    def _cuts(self, cone: int, x: Array, under: float) -> list[Array]:
        gradient, _, constant = self._cones[cone]
        slack, block = constant - gradient @ x, cone - len(self._problem.ball_sizes)
        if block < 0:
            length = np.sqrt(slack[1:] @ slack[1:])
            return [np.concatenate([[1.0], -slack[1:] / length])] if slack[0] - length < under else []
        i, j, scale = self._triangles[block]
        matrix = np.zeros((i[-1] + 1,) * 2)
        matrix[i, j] = slack / scale
        values, vectors = np.linalg.eigh(matrix)
        return [vector[i] * vector[j] * scale for vector in vectors.T[values < under]]
