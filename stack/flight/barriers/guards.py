"""Applies the mission's barriers each tick: the shapes inside the swarm filter, and the rest as constraints."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from filter.barriers.base import BaseBarrier
from filter.constraint import Constraint
from filter.solver.kernels.layout import Box
from filter.swarm import SwarmFilter
from filter.swarm.filter import kernel_view, region_table
from filter.swarm.limits import MAX_DRONES
from stack.arrays import Array, Drones
from stack.flight.barrier_clocks import Clocks
from stack.flight.barriers.mission import FunctionBarrier, Level, MissionBarrier, Obstacle
from stack.flight.barriers.shapes import Mover
from stack.flight.jit import entry, pinned

_OFF_LEVEL = 0.1  # m from a planar mission's height
_RULE = np.dtype([("level", "i8"), ("mission_only", "?"), ("drones", "u1", (MAX_DRONES,))])


class _Row(NamedTuple):
    barrier: MissionBarrier
    level: Level
    standing: bool


def _rows_of(barriers: Sequence[MissionBarrier]) -> list[_Row]:
    """A tracked obstacle may stop at any moment, so it is also kept clear of as if it had."""
    return [
        _Row(barrier, level, standing)
        for barrier in barriers
        for level in barrier.shapes
        for standing in ((False, True) if barrier.follows and isinstance(barrier, Obstacle) else (False,))
    ]


def shapes_of(barriers: Sequence[MissionBarrier]) -> list[BaseBarrier]:
    """What the swarm filter is to be made with."""
    return [row.barrier.shapes[row.level] for row in _rows_of(barriers)]


@entry
def _assign(rules: Drones, level: float, motions: Drones, swarm_box: Box) -> None:
    swarm = swarm_box[0]
    for i in range(len(motions)):
        swarm.height[i] = motions[i].position[2]
        barred = Level.ON if math.fabs(swarm.height[i] - level) > _OFF_LEVEL else Level.OFF
        for k in range(len(rules)):
            applies = rules[k].drones[i] != 0 and rules[k].level != barred
            swarm.subject[k, i] = applies and (swarm.linked[i] != 0 or not rules[k].mission_only)


class Guards:
    """`error` is the first failure of a user's function. The others still hold, and it is tried again each tick."""

    def __init__(
        self, barriers: Sequence[MissionBarrier], level: float, motions: Drones, swarm: SwarmFilter
    ) -> None:
        self.error = ""
        self._assign = pinned(_assign)
        self._functions = [barrier for barrier in barriers if isinstance(barrier, FunctionBarrier)]
        self._swarm, self._box = swarm, kernel_view(swarm)
        rows = _rows_of(barriers)
        self._mover = Mover(
            region_table(swarm), [row.barrier for row in rows], [row.standing for row in rows]
        )
        self._level, self._motions = level, motions
        self._position, self._velocity = motions["position"], motions["velocity"]
        rules = [
            (level, barrier.mission_only, np.isin(range(MAX_DRONES), barrier.drones))
            for barrier, level, _ in rows
        ]
        self._rules = np.array(rules, _RULE)

    def constraints(self, clocks: Clocks, padding: Array | None) -> list[Constraint]:
        """Call it once the swarm filter knows who is controlled and who is linked."""
        if len(self._rules):
            self._mover.move(clocks)
            self._assign(self._rules, self._level, self._motions, self._box)
        found: list[Constraint] = []
        for barrier in self._functions:
            subjects = self._swarm.linked if barrier.mission_only else self._swarm.controlled
            time, rate, _ = clocks[barrier.keeps_moving]
            try:
                found += barrier.constraints(self._position, self._velocity, time, subjects, rate, padding)
            except ValueError as error:
                self.error = self.error or str(error)
        return found
