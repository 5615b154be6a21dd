"""One declared barrier, as the filter stage, the scorer and the dashboard use it."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from filter.barrier import BarrierError, BaseBarrier, MatrixBarrier
from filter.constraint import Constraint
from filter.jet import Motion
from stack.arrays import Array, Flags, Ints
from stack.flight.barriers.margin import WithMargin

Outline = Callable[[float], list[Array]]

_CHUNK = 4096  # states scored at a time, to bound the memory


@dataclass
class MissionBarrier:
    """The barrier holds for each of `drones` by itself."""

    name: str
    mission_only: bool  # it does not apply in take-off, transit and landing
    drones: Ints
    dim: int
    guard: BaseBarrier | None  # for the filter: with the margin; None if nothing that a drone does matters
    limit: BaseBarrier  # for scoring: without the margin
    limit_dim: int  # the coordinates that `limit` reads
    outline: Outline  # top-view polylines (k, 2) at a mission time
    _inputs: Ints = field(init=False)

    def __post_init__(self) -> None:
        self._inputs = self.drones[:, None] * self.dim + np.arange(self.dim)

    def constraints(
        self,
        position: Array,
        velocity: Array | None,
        time: float,
        controlled: Flags,
        clock_rate: float = 1.0,
        padding: Array | None = None,
    ) -> list[Constraint]:
        """Constraints on the swarm's flattened input. `position` and `velocity` are (n, 3), and `padding` (n,) m."""
        return self._guarded(self.guard, self.dim, position, velocity, time, controlled, clock_rate, padding)

    def _guarded(
        self,
        guard: BaseBarrier | None,
        reads: int,
        position: Array,
        velocity: Array | None,
        time: float,
        controlled: Flags,
        clock_rate: float,
        padding: Array | None,
    ) -> list[Constraint]:
        steered = controlled[self.drones]
        drones = self.drones[steered]
        if guard is None or not len(drones):
            return []
        x = position[drones, :reads]
        if not np.isfinite(x).all():
            raise guard.error("a drone's position is not finite")
        drift = np.zeros_like(x) if guard.condition.order == 1 else self._velocity(velocity)[drones, :reads]
        steering = None
        if reads > self.dim:  # height is not the filter's to steer, so it is taken as it is now
            drift[:, self.dim :], steering = 0.0, np.eye(reads)[:, : self.dim]
        if padding is not None:
            guard = _padded(guard, padding[drones, None])
        return guard.constraints(
            Motion(x, drift, time, clock_rate, steering=steering), list(self._inputs[steered])
        )

    def clearance(self, points: Array, time: float) -> Array:
        """The barrier's value for one drone at each of `points` (k, 3)."""
        return self._score(points[:, : self.limit_dim], np.full(len(points), time))

    def values(self, position: Array, time: Array, flying: Flags) -> Array:
        """(T,) the worst flying drone's value at positions (T, n, 3); ≥ 0 exactly when the limit holds."""
        return self.each(position, time, flying).min(axis=1)

    def each(self, position: Array, time: Array, flying: Flags) -> Array:
        """(T, drones) the same for each of its drones; inf where that is not flying."""
        counted = flying[:, self.drones]
        each = np.full(counted.shape, np.inf)
        moments = np.broadcast_to(time[:, None], counted.shape)[counted]
        each[counted] = self._score(position[:, self.drones, : self.limit_dim][counted], moments)
        return each

    def _velocity(self, velocity: Array | None) -> Array:
        if velocity is None:
            raise self.limit.error("a second-order barrier needs the drones' velocities")
        return velocity

    def _score(self, states: Array, time: Array) -> Array:
        """A state where the barrier has no value cannot be shown safe, so it scores −∞."""
        values = np.full(len(states), -np.inf)
        known = np.flatnonzero(np.isfinite(states).all(axis=1))
        pending = [known[start : start + _CHUNK] for start in range(0, len(known), _CHUNK)]
        while pending:
            rows = pending.pop()
            try:
                values[rows] = self.limit.values(states[rows], time[rows])
            except BarrierError:
                pending += list(rows[:, None]) if len(rows) > 1 else []
        return values


def _padded(guard: BaseBarrier, padding: Array) -> BaseBarrier:
    if isinstance(guard, WithMargin):
        return guard.widened(padding)
    return WithMargin(guard, padding) if isinstance(guard, MatrixBarrier) else guard


class Obstacle(MissionBarrier):
    """A solid shape. Its values are metres between it and a ball of `radius` around a drone."""

    radius: float
    fixed_gains: tuple[float, float] | None = (
        None  # c₁ and c₂ of a second-order guard, if the shape stands still
    )
    guard_at_any_height: BaseBarrier | None = None  # in a planar mission, whose `guard` is for one height

    def constraints_off_level(
        self,
        position: Array,
        velocity: Array,
        time: float,
        controlled: Flags,
        clock_rate: float,
        padding: Array | None,
    ) -> list[Constraint]:
        """For the drones of a planar mission that are on their way up or down."""
        return self._guarded(
            self.guard_at_any_height, 3, position, velocity, time, controlled, clock_rate, padding
        )


class JointBarrier(MissionBarrier):
    """The barrier reads the positions of all its `drones` at once."""

    def constraints(
        self,
        position: Array,
        velocity: Array | None,
        time: float,
        controlled: Flags,
        clock_rate: float = 1.0,
        padding: Array | None = None,
    ) -> list[Constraint]:
        steered = controlled[self.drones].repeat(self.dim)
        if self.guard is None or not steered.any():
            return []
        x = position[self.drones, : self.dim].reshape(1, -1)
        if self.guard.condition.order == 2:
            drift = self._velocity(velocity)[self.drones, : self.dim].reshape(1, -1)
        else:  # the drones that we cannot steer carry on as they are
            drift = (
                np.zeros_like(x)
                if velocity is None
                else velocity[self.drones, : self.dim].reshape(1, -1) * ~steered
            )
        motion = Motion(x, drift, time, clock_rate, steering=np.eye(x.size)[:, steered])
        guard = self.guard
        if padding is not None:
            guard = _padded(guard, np.full((1, 1), np.linalg.norm(padding[self.drones]), float))
        return guard.constraints(motion, [self._inputs.ravel()[steered]])

    def clearance(self, points: Array, time: float) -> Array:
        """It says nothing of one drone alone."""
        return np.full(len(points), np.inf)

    def values(self, position: Array, time: Array, flying: Flags) -> Array:
        counted = flying[:, self.drones].all(axis=1)
        states = position[:, self.drones, : self.dim].reshape(len(time), self._inputs.size)
        values = np.full(len(time), np.inf)
        values[counted] = self._score(states[counted], time[counted])
        return values
