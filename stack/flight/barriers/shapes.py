"""A mission's shapes in compiled tables: where they are now, and which points are clear of the solid ones."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from filter.swarm.kernels.layout import SPECTRUM
from filter.swarm.kernels.shapes import least_depth, measured_depth, relative
from filter.swarm.regions import RegionTable
from stack.arrays import Array, Drones, Flags, Ints
from stack.config.references import Reference
from stack.flight.barriers.mission import MissionBarrier, Obstacle
from stack.flight.jit import entry, pinned
from stack.flight.paths import Paths


@entry
def _place(regions: Drones, rows: Ints, paths: Drones, clock_rate: float) -> None:
    for k in range(len(rows)):
        for derivative in range(3):
            for axis in range(3):
                regions[rows[k]].motion[derivative, axis] = (
                    paths[k].value[derivative, axis] * clock_rate**derivative
                )


class Mover:
    """Takes the moving of a table's shapes over from it."""

    def __init__(self, table: RegionTable) -> None:
        moving, table.moving = table.moving, []
        self._place = pinned(_place)
        self._regions, self._rows = table.array, np.array([row for row, _ in moving], np.int64)
        self._paths = Paths([cast(Reference, region._path) for _, region in moving])

    def move(self, clock: float, clock_rate: float) -> None:
        if len(self._rows):
            self._paths.move(clock)
            self._place(self._regions, self._rows, self._paths.array, clock_rate)


@entry
def _strike_out(
    regions: Drones, solid_to: Flags, scratch: Drones, points: Array, drones: Ints, need: Array, clear: Flags
) -> None:
    for k in range(len(points)):
        for index in range(len(regions)):
            region, drone = regions[index], drones[k]
            point = relative(region.motion[0], points[k, 0], points[k, 1], points[k, 2])
            if clear[k] and solid_to[index, drone] and not least_depth(region, drone, point) >= need[k]:
                clear[k] = measured_depth(scratch[0], region, drone, point) >= need[k]


class Solids:
    """The keep-outs among `barriers`, for a swarm of `count`."""

    def __init__(self, barriers: Sequence[MissionBarrier], count: int) -> None:
        obstacles = [barrier for barrier in barriers if isinstance(barrier, Obstacle)]
        table = RegionTable([obstacle.limit for obstacle in obstacles], 3)
        self._regions, self._mover, self._scratch = table.array, Mover(table), np.zeros(1, SPECTRUM)
        self._solid_to = np.array([np.isin(range(count), each.drones) for each in obstacles], bool).reshape(
            -1, count
        )
        self.clear(np.zeros((0, 3)), np.zeros(0, np.int64), np.zeros(0), 0.0)  # compiled before any flight

    def __bool__(self) -> bool:
        return len(self._regions) > 0

    def clear(self, points: Array, drones: Ints, need: Array, clock: float) -> Flags:
        """Whether each of `drones` would keep `need` m from every one at its point, as `clearance` measures it."""
        points, need = np.array(points, float, order="C"), np.array(need, float)
        clear = np.asarray(np.isfinite(points).all(axis=1))
        if self:
            self._mover.move(clock, 1.0)
            _strike_out(
                self._regions, self._solid_to, self._scratch, points, np.array(drones, np.int64), need, clear
            )
        return clear
