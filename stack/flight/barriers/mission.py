"""One declared barrier, as the filter stage, the scorer and the dashboard use it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from filter.barriers.base import BarrierError, BaseBarrier
from filter.conditions.jet import Motion
from filter.constraint import Constraint
from stack.arrays import Array, Flags, Ints
from stack.flight.barriers.bodies import Following, Sightings
from stack.flight.barriers.margin import WithMargin

Outline = Callable[[float], list[Array]]

_CHUNK = 4096  # states scored at a time, to bound the memory


class Level(IntEnum):
    """Whom a shape guards: a planar mission's drones at its height, those on their way up or down, or all."""

    ANY, ON, OFF = range(3)


@dataclass
class MissionBarrier:
    """The barrier holds for each of `drones` by itself."""

    name: str
    mission_only: bool  # it does not apply in take-off, transit and landing
    drones: Ints
    dim: int
    limit: BaseBarrier  # for scoring: without the margin
    limit_dim: int  # the coordinates that `limit` reads
    outline: Outline  # top-view polylines (k, 2) at a mission time
    shapes: dict[Level, BaseBarrier] = field(default_factory=dict)  # for SwarmFilter, which adds the margin
    keeps_moving: bool = False  # which of flight/barrier_clocks.py's clocks its `time` is on
    follows: Following | None = None  # the tracked body that carries its shape
    reads_bodies: bool = False  # its function is given them
    sightings: Sightings = field(default_factory=Sightings)  # shared by a mission's barriers

    def clearance(self, points: Array, time: float) -> Array:
        """The barrier's value for one drone at each of `points` (k, 3)."""
        return self._score(points[:, : self.limit_dim], np.full(len(points), time))

    def values(self, position: Array, time: Array, flying: Flags, bodies: Array | None = None) -> Array:
        """(T,) the worst flying drone's value at positions (T, n, 3); ≥ 0 exactly when the limit holds.

        `bodies` (T, bodies, 3) are where the tracked bodies were; without them, they are where they start.
        """
        if not self.reads_bodies or bodies is None:
            return self._worst(position, time, flying, bodies)
        values, self.sightings.velocity[:] = np.empty(len(time)), 0.0
        for row in range(len(time)):
            self.sightings.position[:], one = bodies[row], slice(row, row + 1)
            values[row] = self._worst(position[one], time[one], flying[one], None)[0]
        return values

    def moved(self, lines: list[Array], bodies: Array, axes: tuple[int, int]) -> list[Array]:
        """Its outline along two `axes`, taken to where its body is among `bodies` (bodies, 3)."""
        return (
            [line + self.follows.displacement(bodies)[list(axes)] for line in lines]
            if self.follows
            else lines
        )

    def _worst(self, position: Array, time: Array, flying: Flags, bodies: Array | None) -> Array:
        return self.each(position, time, flying, bodies).min(axis=1)

    def each(self, position: Array, time: Array, flying: Flags, bodies: Array | None = None) -> Array:
        """(T, drones) the same for each of its drones; inf where that is not flying."""
        if self.follows:
            position = (
                position
                - self.follows.displacement(self.sightings.position[None] if bodies is None else bodies)[
                    :, None
                ]
            )
        counted = flying[:, self.drones]
        each = np.full(counted.shape, np.inf)
        moments = np.broadcast_to(time[:, None], counted.shape)[counted]
        each[counted] = self._score(position[:, self.drones, : self.limit_dim][counted], moments)
        return each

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


class Obstacle(MissionBarrier):
    """A solid shape. Its values are metres between it and a ball of the filter's radius around a drone."""


@dataclass
class FunctionBarrier(MissionBarrier):
    """Its H is worked out in Python, each tick."""

    guard: WithMargin = field(kw_only=True)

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
        steered, guard = controlled[self.drones], self.guard
        drones = self.drones[steered]
        if not len(drones):
            return []
        x = position[drones, : self.dim]
        if not np.isfinite(x).all():
            raise guard.error("a drone's position is not finite")
        drift = (
            np.zeros_like(x) if guard.condition.order == 1 else self._velocity(velocity)[drones, : self.dim]
        )
        if padding is not None:
            guard = guard.widened(padding[drones, None])
        return guard.constraints(Motion(x, drift, time, clock_rate), list(self._inputs[steered]))

    def _velocity(self, velocity: Array | None) -> Array:
        if velocity is None:
            raise self.limit.error("a second-order barrier needs the drones' velocities")
        return velocity


class JointBarrier(FunctionBarrier):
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
        if not steered.any():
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
            guard = guard.widened(np.full((1, 1), np.linalg.norm(padding[self.drones]), float))
        return guard.constraints(motion, [self._inputs.ravel()[steered]])

    def clearance(self, points: Array, time: float) -> Array:
        """It says nothing of one drone alone."""
        return np.full(len(points), np.inf)

    def _worst(self, position: Array, time: Array, flying: Flags, bodies: Array | None) -> Array:
        counted = flying[:, self.drones].all(axis=1)
        states = position[:, self.drones, : self.dim].reshape(len(time), self._inputs.size)
        values = np.full(len(time), np.inf)
        values[counted] = self._score(states[counted], time[counted])
        return values
