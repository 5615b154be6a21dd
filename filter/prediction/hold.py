"""Checks an answer on the path that it gives while it is held, and corrects it until that path is safe.

Where the path falls short, its depth is linearised in the input, and that row joins the constraints. The rows only
guide the search. An answer is `ok` because its own path was checked.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from filter.barriers.base import BaseBarrier
from filter.barriers.function import UndefinedBarrier
from filter.constraint import Array, Constraint, Rows, Tier
from filter.derivatives.user_function import Params
from filter.prediction.backup import Predictor
from filter.prediction.depth import END, PIECES, START, depths
from filter.solver import Result, Route
from filter.solver.result import PRIORITY

_BACKUP = "backup"  # what a result calls a backup that does not come to rest
_ROUNDS, _BISECTIONS = 8, 12
_OVERSHOOT = 1.02  # a row asks for this much of what is missing, since it is only a linearisation
_KEPT = 0.1  # the least share of its depth that the state keeps over one step
_STANDOFF, _ROUNDING = (
    1e-5,
    1e-12,
)  # of a step's motion and of the state: errors of prediction that do no harm
_SLIVER = 1e-3  # of those errors, by which the backup's own path may differ from itself
_NUDGE = 1e-6  # of the input's size, for differences and to stay clear of the solver's tolerance


class _Target(NamedTuple):
    """What is asked of one barrier's depth. Each array has an entry for each of its rows."""

    barrier: BaseBarrier
    watched: slice  # the depths that must not be negative
    now: Array  # the state's own depth, or the least on the backup's path
    floor: Array  # for the watched depths
    goal: Array | None  # for the end of the step, if the watched depths do not have one
    noise: Array

    def margins(self, found: Array) -> Array:
        """(count, rows): by how much the path is deeper than it should be."""
        margins = found[self.watched] - self.floor
        return margins if self.goal is None else np.vstack([margins, found[END] - self.goal])


class _Verdict(NamedTuple):
    paced: bool  # no margin is negative
    safe: bool  # it stays inside each set; where that is out of reach, it is no worse than now or than the backup
    at_risk: tuple[str, ...]


class HeldStep:
    """One call's state `x`, whose first answer was `first`."""

    def __init__(
        self,
        predictor: Predictor,
        barriers: Sequence[BaseBarrier],
        x: Array,
        time: float,
        params: Params,
        first: Result,
    ) -> None:
        self._predictor, self._x, self._time, self._params, self._first = predictor, x, time, params, first
        self._barriers = [each.given(params) for each in (*barriers, *predictor.terminal) if not each.penalty]
        self._backup = predictor.backup_input(x[None], time, params)[0] if predictor.has_backup else None
        self._known: dict[bytes, tuple[list[Array], bool]] = {}
        inputs = [first.u] if self._backup is None else [first.u, predictor.planned(self._backup)]
        points, calm = self._predict(np.array(inputs))
        start, _, later = points[0, :3]
        blur = np.append(_STANDOFF * np.abs(later - start)[:-1] + _ROUNDING * np.abs(x), 0.0)
        probes = start + blur * np.array([0.0, 1.0, -1.0])[:, None] ** np.arange(1, len(blur) + 1)
        nearby = self._depths(probes[:, None].repeat(3, axis=1))
        self._targets = [self._target(*each) for each in zip(range(len(calm)), calm, nearby, strict=True)]

    def _target(self, index: int, found: Array, nearby: Array) -> _Target:
        barrier, inside = self._barriers[index], nearby[0, 0]
        noise = np.nan_to_num(np.abs(nearby[1:, END] - nearby[0, END]), posinf=0.0).max(axis=0)
        watched = slice(END, None) if index >= len(self._barriers) - len(self._predictor.terminal) else PIECES
        now = nearby[0, START] if self._backup is None else found[watched].min(axis=0)
        # A state that is too fast must shed its speed within the room that is left, and then a little more.
        haste = np.where(inside > 0, 1 - 2 * now / np.maximum(inside, 1e-9 * np.abs(now) + 1e-300), 0.5)
        lack, dt, decay = now - _KEPT * np.maximum(inside, 0.0), self._predictor.dt, barrier.condition.decay
        falling, rising = now - 2 * dt * decay(now), now - np.maximum(haste * dt * decay(lack), lack)
        goal = noise + np.where(now > 0, np.maximum(falling, _KEPT * now), rising)
        if self._backup is None:
            return _Target(barrier, watched, now, np.minimum(inside, 0.0) - noise / 2, goal, noise)
        return _Target(barrier, watched, now, np.minimum(goal, now - _SLIVER * noise), None, noise)

    def secure(self, wish: Array, pinned: bool, solve: Callable[[list[Constraint], Array], Result]) -> Result:
        """The answer whose path is safe, if one is found. `solve` takes more constraints, and a wish."""
        cuts, nudge, backed = (
            list[Constraint](),
            _NUDGE * (np.abs([wish, self._first.u]).max() or 1.0),
            self._backup is not None,
        )
        best = last = self._first, self._judge(self._first.u)
        for _ in range(_ROUNDS):
            if last[1].paced or not (more := self._cuts(last[0].u, nudge)):
                break
            if (found := solve(cuts := cuts + more, wish)).route == Route.STOP:
                break
            last = replace(found, multipliers=found.multipliers[: -len(cuts)]), self._judge(found.u)
            if not best[1].safe or (last[1].safe and (found.ok or backed)):
                best = last
        result, verdict = best
        if self._backup is not None and not verdict.safe:
            u = self._back_off(result.u, self._backup)
            result, verdict = (
                Result(u, False, Route.FALLBACK, result.active, (PRIORITY,) * pinned),
                self._judge(u),
            )
        elif not verdict.safe and self._judge((slowest := solve([], self._stillest())).u).safe:
            u = self._back_off(self._first.u, slowest.u)
            result = Result(
                u, self._first.ok and slowest.ok, Route.FALLBACK, result.active, self._first.gave_way
            )
            verdict = self._judge(u)
        # With a backup, a condition that the bounds cannot meet has done no harm.
        gave_way = tuple(
            name for name in result.gave_way if not backed or name in (PRIORITY, *verdict.at_risk)
        )
        ok = not (gave_way or verdict.at_risk) and (result.ok or backed)
        if (ok, gave_way, verdict.at_risk) == (result.ok, result.gave_way, ()):
            return result
        return replace(result, ok=ok, gave_way=gave_way, at_risk=verdict.at_risk)

    def _depths(self, points: Array) -> list[Array]:
        return [self._depths_of(barrier, points) for barrier in self._barriers]

    def _depths_of(self, barrier: BaseBarrier, points: Array) -> Array:
        """A path on which H is not defined counts as infinitely far outside."""
        predictor, condition = self._predictor, barrier.condition if self._backup is None else None
        try:
            return depths(barrier, predictor.system, points, condition, predictor.dt / 32, self._params)
        except UndefinedBarrier:
            if len(points) > 1:
                return np.concatenate([self._depths_of(barrier, path[None]) for path in points])
            still = np.tile(np.append(self._x, self._time), (1, 3, 1))
            rows = depths(barrier, predictor.system, still, None, 0.0, self._params).shape[2]
            return np.full((1, points.shape[1] // 2 + 2, rows), -np.inf)

    def _predict(self, inputs: Array) -> tuple[Array, list[Array]]:
        """Learn the depths for these inputs. Returns the paths, and the last input's depths without a disturbance.

        Each column of a disturbance takes away the most that it can.
        """
        points, ended = self._predictor.paths(self._x, inputs, self._time, self._params)
        found, last, columns = list[Array](), list[Array](), len(points) // len(inputs) // 2
        for each in self._depths(points):
            calm, pushed, pulled = np.split(
                each.reshape(len(inputs), -1, *each.shape[1:]), [1, 1 + columns], axis=1
            )
            last.append(calm[-1, 0])
            found.append(calm[:, 0] + np.fmin(np.minimum(pushed, pulled) - calm, 0.0).sum(axis=1))
        for k, u in enumerate(inputs):
            self._known[u.tobytes()] = (
                [each[k] for each in found],
                bool(ended.reshape(len(inputs), -1)[k].all()),
            )
        return points, last

    def _judge(self, u: Array) -> _Verdict:
        if u.tobytes() not in self._known:
            self._predict(u[None])
        found, ended = self._known[u.tobytes()]
        paced, safe, at_risk = True, ended, [] if ended else [_BACKUP]
        for target, own in zip(self._targets, found, strict=True):
            least, lost = own[target.watched].min(axis=0), (target.now < -target.noise).any()
            paced &= bool((target.margins(own) >= 0).all())
            kept = (least >= np.minimum(np.minimum(target.now, 0.0), target.floor)).all()
            safe &= bool(kept or (lost and target.barrier.tier < Tier.SAFETY))
            if not (least >= -target.noise).all() or (lost and self._backup is None):
                at_risk.append(target.barrier.label)
        return _Verdict(paced, safe, tuple(dict.fromkeys(at_risk)))

    def _cuts(self, u: Array, nudge: float) -> list[Constraint]:
        inputs, cuts = u + nudge * np.eye(len(u) + 1, len(u), -1), list[Constraint]()
        self._predict(inputs)  # u again, so that all the paths are as long
        for k, target in enumerate(self._targets):
            own, *nudged = (target.margins(self._known[each.tobytes()][0][k]) for each in inputs)
            slopes = np.nan_to_num((np.array(nudged) - own) / nudge, posinf=0.0, neginf=0.0)
            places = [
                (at, row) for row in range(own.shape[1]) for at in _dips(own[:, row], slopes[:, :, row])
            ]
            if places:
                A, margins = (
                    np.array([slopes[:, *place] for place in places]),
                    np.array([own[place] for place in places]),
                )
                b, tier = (
                    _OVERSHOOT * margins - nudge * np.linalg.norm(A, axis=1) - A @ u,
                    target.barrier.tier,
                )
                if (
                    self._backup is not None
                ):  # its input meets every such row, unless a disturbance pushes it aside
                    b = np.maximum(b, -A @ self._backup) if self._predictor.disturbance is None else b
                    tier = Tier.INPUT if tier >= Tier.SAFETY else tier
                cuts.append(Rows(target.barrier.label, A, b, tier=tier))
        return cuts

    def _stillest(self) -> Array:
        """The input under which the state changes least."""
        system = self._predictor.system
        f, g = system._at(np.append(self._x, self._time)[None], system._own(self._params))
        return np.asarray(np.linalg.lstsq(g, -f)[0], float)

    def _back_off(self, u: Array, safe: Array) -> Array:
        """The safe input that is nearest to u on the line to one that is known to be."""
        for _ in range(_BISECTIONS):
            middle = (safe + u) / 2
            verdict = self._judge(middle)
            safe, u = (middle, u) if verdict.safe and verdict.paced else (safe, middle)
        return safe


def _dips(margins: Array, slopes: Array) -> set[int]:
    """Where a row first falls short in a way that the input changes, and where that dip is deepest."""
    short = (margins < 0) & slopes.any(axis=0)
    if not short.any():
        return set()
    first = int(short.argmax())
    deepest = first + int(margins[first:][: np.append(short[first:], False).argmin()].argmin())
    return (
        {first, deepest} if slopes[:, first] @ slopes[:, deepest] >= 0 else {first}
    )  # past a thin wall, faster looks safer
