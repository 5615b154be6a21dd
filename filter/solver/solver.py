"""The solver's public face."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from filter.constraint import Constraint, Lmi, Rows
from filter.solver.result import Result, Route


class Solver:
    def __init__(self, backend: str = "compiled", fallback: bool = True) -> None:
        self.backend = backend

    def solve(
        self, u_des: Any, constraints: Sequence[Constraint], pinned: Mapping[int, float] | None = None
    ) -> Result:
        import clarabel
        from scipy import sparse

        u_des = np.asarray(u_des, float)
        m = len(u_des)
        pins = [Rows("priority", np.array([[1.0], [-1]]), np.array([-v, v]), np.array([k]), 0)  # type: ignore
                for k, v in (pinned or {}).items()]
        every = [*pins, *constraints]
        parts = []
        for c in every:
            if isinstance(c, Lmi):
                i, j = np.tril_indices(len(c.F0))
                f = np.where(i == j, 1, 2**0.5)
                a, b, e = (c.F[:, i, j] * f).T, c.F0[i, j] * f, 1.0 * (i == j)
                cone = clarabel.PSDTriangleConeT(len(c.F0))
            else:
                a, b, e, cone = c.A, c.b, np.ones(len(c.b)), clarabel.NonnegativeConeT(len(c.b))
            full = np.zeros((len(b), m))
            full[:, slice(None) if c.inputs is None else c.inputs] = a
            parts.append((full, b, e, cone))
        if not parts:
            return Result(u_des.copy(), True, Route.NOMINAL)
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        ends = np.cumsum([len(p[1]) for p in parts])
        for level in (-1, 0, 1, 2):
            soft = [k for k, c in enumerate(every) if c.tier <= level]
            slack = np.zeros((ends[-1], len(soft)))
            for n, k in enumerate(soft):
                slack[ends[k] - len(parts[k][1]) : ends[k], n] = parts[k][2]
            weights = [1e3 * 100.0 ** (every[k].tier - level) for k in soft]
            s = clarabel.DefaultSolver(
                sparse.diags(np.r_[np.ones(m), weights]).tocsc(), np.r_[-u_des, np.zeros(len(soft))],
                sparse.csc_matrix(-np.hstack([np.vstack([p[0] for p in parts]), slack])),
                np.concatenate([p[1] for p in parts]), [p[3] for p in parts], settings).solve()
            if str(s.status) in ("Solved", "AlmostSolved"):
                x = np.array(s.x)
                gave = tuple(dict.fromkeys(every[k].name for n, k in enumerate(soft) if x[m + n] > 1e-6))
                zs = np.split(np.array(s.z), ends[:-1])
                active = tuple(dict.fromkeys(c.name for c, z in zip(every, zs) if c.tier and z.size and z.max() > 1e-4))
                if not gave and np.abs(x[:m] - u_des).max() < 1e-6:
                    return Result(u_des.copy(), True, Route.NOMINAL)
                return Result(x[:m], not gave, Route.FALLBACK, active, gave)
        return Result(np.zeros(m), False, Route.STOP)


def project(u_des: Any, lmis: Any = (), A: Any = None, b: Any = None) -> Result:
    constraints: list[Constraint] = [
        Lmi(f"lmis[{k}]", np.asarray(F0, float), np.asarray(F, float)) for k, (F0, F) in enumerate(lmis)
    ]
    if A is not None:
        constraints.append(Rows("A", np.asarray(A, float), np.asarray(b, float)))
    return Solver().solve(u_des, constraints)
