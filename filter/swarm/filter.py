"""The swarm filter."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from filter.constraint import Constraint, Lmi, Rows, Tier
from filter.solver import Result, Route, Solver
from filter.swarm.limits import SwarmLimits


class SwarmFilter:
    def __init__(self, count: int, dim: int, limits: SwarmLimits, backend: str = "compiled") -> None:
        self.count, self.dim, self.limits = count, dim, limits
        self.controlled = np.ones(count, bool)
        self.linked = np.ones(count, bool)
        self.padding = np.zeros(count)
        self.floor = np.full(count, limits.room[0][2] + limits.radius if limits.room and dim == 3 else -np.inf)
        self.max_accel = np.full(count, 5.0)
        self.max_climb_accel = np.full(count, 4.0)
        self.max_sink_accel = np.full(count, 4.0)
        self._solver = Solver(backend)

    def step(
        self, position: Any, nominal: Any, velocity: Any = None, priority: int = -1, extra: Sequence[Constraint] = ()
    ) -> Result:
        n, dim, lim, free = self.count, self.dim, self.limits, self.controlled
        v = np.zeros((n, dim)) if velocity is None else velocity
        nominal = np.where(free[:, None], nominal, 0.0)
        if not np.isfinite([position, nominal, v]).all():
            return Result(np.zeros((n, dim)), False, Route.STOP)
        second = lim.order == 2
        drift = v if second else v * ~free[:, None]
        k1, k0 = (lim.c1 + lim.c2, lim.c1 * lim.c2) if second else (1.0, lim.collision_gain)
        out: list[Constraint] = []
        members = np.flatnonzero(self.linked)
        F0, F = np.zeros((n, n)), np.zeros((n, dim, n, n))
        kl = k0 if second else lim.link_gain
        for i in range(n):
            mine = np.arange(i * dim, i * dim + dim)
            for j in range(i):
                p, w = position[i] - position[j], drift[i] - drift[j]
                grow = self.padding[i] + self.padding[j] + 2 * lim.margin
                s = 1 / (2 * np.array([lim.radius, lim.radius, lim.vertical_radius or lim.radius])[:dim] + grow) ** 2
                if free[i] or free[j]:
                    b = k0 * (p @ (s * p) - 1) + k1 * 2 * p @ (s * w) + second * 2 * w @ (s * w)
                    a = np.r_[2 * s * p * free[i], -2 * s * p * free[j]]
                    out.append(Rows("collision", a[None], np.array([b]), np.r_[mine, mine + (j - i) * dim]))
                d = max(np.linalg.norm(p), 1e-6)
                if lim.link_range and self.linked[i] and self.linked[j] and d + 2 * lim.margin < lim.link_range:
                    q = 1 - ((d + 2 * lim.margin) / lim.link_range) ** 2
                    q2 = -2 / lim.link_range**2
                    q1 = q2 * (d + 2 * lim.margin)
                    f, f1, f2 = (q * q, 2 * q, 2 * min(1, 10 * q)) if lim.weight == "smooth" else (q, 1, 0)
                    w1, w2 = np.exp(f) * f1 * q1, np.exp(f) * ((f1 * f1 + f2) * q1 * q1 + f1 * q2)
                    rate = p @ w / d
                    e = np.eye(n)[i] - np.eye(n)[j]
                    E = np.outer(e, e)
                    F0 += E * (kl * np.expm1(f) + k1 * w1 * rate + second * (w2 * rate**2 + w1 * (w @ w - rate**2) / d))
                    F[i] += free[i] * w1 * (p / d)[:, None, None] * E
                    F[j] -= free[j] * w1 * (p / d)[:, None, None] * E
            if not free[i]:
                continue
            if lim.room:
                low, high = np.add(lim.room[0], lim.radius), np.subtract(lim.room[1], lim.radius)
                low[2:] = self.floor[i]
                h = np.r_[position[i] - low, high - position[i]] - lim.margin - self.padding[i]
                out.append(Rows("walls", np.r_[np.eye(dim), -np.eye(dim)], k0 * h + k1 * np.r_[drift[i], -drift[i]], mine))
            k = 2 if second else dim
            ball = np.zeros((k, k + 1, k + 1))
            ball[range(k), range(k), k] = ball[range(k), k, range(k)] = 1
            bound = self.max_accel[i] if second else lim.max_speed
            out.append(Lmi("acceleration" if second else "speed", bound * np.eye(k + 1), ball, mine[:k], Tier.INPUT))
            if second:
                out.append(Rows("speed", -2 * v[i][None], np.array([lim.c2 * (lim.max_speed**2 - v[i] @ v[i])]), mine))
                if dim == 3:
                    bounds = np.array([self.max_sink_accel[i], self.max_climb_accel[i]])
                    out.append(Rows("acceleration", np.array([[1.0], [-1]]), bounds, mine[2:], Tier.INPUT))
        if lim.link_range and len(members) > 1:
            k = len(members)
            F0 = F0[np.ix_(members, members)] + kl * (1 / k - lim.epsilon * (np.eye(k) - 1 / k))
            out.append(Lmi("connectivity", F0, F.reshape(-1, n, n)[:, members][:, :, members], None, Tier.MISSION))
        pins = {priority * dim + a: nominal[priority, a] for a in range(dim)} if priority >= 0 else None
        result = self._solver.solve(nominal.ravel(), [*out, *extra], pins)
        return replace(result, u=result.u.reshape(n, dim) * free[:, None])
