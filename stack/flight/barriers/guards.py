"""Each tick's constraints from the mission's barriers, without those that no command could break."""

import math
from collections.abc import Sequence

import numpy as np

from filter.constraint import Constraint
from filter.swarm import SwarmFilter
from stack.arrays import Array, Drones, Flags
from stack.config.setup import Setup
from stack.flight.barriers.mission import MissionBarrier, Obstacle
from stack.messages.topics import Plan

_OFF_LEVEL = 0.1  # m from a planar mission's height
_SURVEY_PERIOD = 0.04  # s between looks at who is near each obstacle
_SURVEY_SLACK = (0.05, 0.25)  # m and m/s: more than position, padding and speed change by in that time
_STEEPEST = math.sqrt(3)  # the most that a metre of padding takes off an obstacle's value


class Guards:
    """`error` is the first failure of a user's function. The others still hold, and it is tried again each tick."""

    def __init__(
        self, setup: Setup, barriers: Sequence[MissionBarrier], motions: Drones, swarm: SwarmFilter
    ) -> None:
        self.error = ""
        self._barriers, self._swarm = barriers, swarm
        self._position, self._velocity = motions["position"], motions["velocity"]
        self._padding = motions["padding"]
        self._level = setup.mission.height if setup.mission.dimensions == 2 else None
        self._margin = setup.margin
        self._near: dict[int, Flags | None] = {}  # by barrier; None for nobody
        self._next_survey = -math.inf

    def constraints(self, now: float, clock: float, plan: Plan, padding: Array | None) -> list[Constraint]:
        if now >= self._next_survey:
            self._next_survey = now + _SURVEY_PERIOD
            self._survey(clock)
        found: list[Constraint] = []
        for index, barrier in enumerate(self._barriers):
            subjects = self._swarm.linked if barrier.mission_only else self._swarm.controlled
            if (near := self._near.get(index, subjects)) is None or (
                barrier.mission_only and not plan.on_mission
            ):
                continue
            try:
                found += self._guard(barrier, subjects & near, clock, plan.clock_rate, padding)
            except ValueError as error:
                self.error = self.error or str(error)
        return found

    def _survey(self, clock: float) -> None:
        """An obstacle's condition is c₁c₂h + (c₁ + c₂)ḣ + ḧ ≥ 0 at its tightest, with |ḣ| ≤ |v| and |ḧ| ≤ |u|."""
        swarm = self._swarm
        speed = np.linalg.norm(self._velocity, axis=1) + _SURVEY_SLACK[1]
        reach = np.hypot(swarm.max_accel, np.maximum(swarm.max_climb_accel, swarm.max_sink_accel))
        inset = self._margin + _STEEPEST * self._padding + _SURVEY_SLACK[0] + _SURVEY_PERIOD * speed
        for index, barrier in enumerate(self._barriers):
            if isinstance(barrier, Obstacle) and barrier.fixed_gains:
                c1, c2 = barrier.fixed_gains
                far = c1 * c2 * (barrier.clearance(self._position, clock) - inset) > (c1 + c2) * speed + reach
                self._near[index] = None if far.all() else ~far

    def _guard(
        self, barrier: MissionBarrier, subjects: Flags, clock: float, clock_rate: float, padding: Array | None
    ) -> list[Constraint]:
        position, velocity, found = self._position, self._velocity, []
        if self._level is not None and isinstance(barrier, Obstacle):
            off_level = subjects & (np.abs(position[:, 2] - self._level) > _OFF_LEVEL)
            found = barrier.constraints_off_level(position, velocity, clock, off_level, clock_rate, padding)
            subjects = subjects & ~off_level
        return found + barrier.constraints(position, velocity, clock, subjects, clock_rate, padding)
