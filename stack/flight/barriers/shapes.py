"""A mission's shapes in compiled tables: where they are now, and which points are clear of the solid ones."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from filter.swarm.kernels.layout import SPECTRUM
from filter.swarm.kernels.shapes import least_depth, measured_depth, relative
from filter.swarm.regions import RegionTable
from stack.arrays import Array, Drones, Flags, Ints
from stack.config.references import Reference
from stack.flight.barrier_clocks import AT_START, Clocks
from stack.flight.barriers.mission import MissionBarrier, Obstacle
from stack.flight.jit import entry, pinned
from stack.flight.paths import Paths


@entry
def _place(regions: Drones, rows: Ints, paths: Drones, rate: float, accel: float) -> None:
    for k in range(len(rows)):
        motion, value = regions[rows[k]].motion, paths[k].value
        for axis in range(3):
            motion[0, axis], motion[1, axis] = value[0, axis], rate * value[1, axis]
            motion[2, axis] = rate**2 * value[2, axis] + accel * value[1, axis]


class Mover:
    """Takes the moving of a table's shapes over from it. `owners` has the mission's barrier for each of the table's.

    A shape that follows a body is given the room that this needs, unless it is to be `exact`. One that is flagged
    as `standing` goes where the body does, and has no velocity.
    """

    def __init__(
        self,
        table: RegionTable,
        owners: Sequence[MissionBarrier],
        standing: Sequence[bool] = (),
        exact: bool = False,
    ) -> None:
        self._place, self._regions, self._exact = pinned(_place), table.array, exact
        owner = [owners[index] for index in table.array["barrier"]]
        self._followers = [
            (row, each.follows, each.sightings, not (standing and standing[table.array["barrier"][row]]))
            for row, each in enumerate(owner)
            if each.follows
        ]
        self._groups: list[tuple[bool, Ints, Paths]] = []
        for own in (False, True):
            moving = {
                row: cast(Reference, region._path)
                for row, region in table.moving
                if owner[row].keeps_moving == own
            }
            if moving:
                self._groups.append((own, np.array(list(moving), np.int64), Paths(list(moving.values()))))
        self._motion, self._padding, table.moving = table.array["motion"], table.array["padding"], []

    def __bool__(self) -> bool:
        return bool(self._groups or self._followers)

    def move(self, clocks: Clocks) -> None:
        for own, rows, paths in self._groups:
            time, rate, accel = clocks[own]
            paths.move(time)
            self._place(self._regions, rows, paths.array, rate, accel)
        for row, follows, sightings, moves in self._followers:
            self._motion[row, 0] = follows.displacement(sightings.position_at(clocks[True].time))
            self._motion[row, 1] = sightings.velocity[follows.body] * follows.axes * moves
            self._padding[row] = 0.0 if self._exact else follows.margin + sightings.growth[follows.body]


@entry
def _strike_out(
    regions: Drones,
    places: Array,
    solid_to: Flags,
    scratch: Drones,
    points: Array,
    drones: Ints,
    need: Array,
    clear: Flags,
) -> None:
    """`places` (moments, regions, 3) are the shapes' displacements."""
    for index in range(len(regions)):
        for moment in range(len(places)):
            place, before = places[moment, index], places[moment - 1, index]
            if moment and place[0] == before[0] and place[1] == before[1] and place[2] == before[2]:
                continue
            for k in range(len(points)):
                region, drone = regions[index], drones[k]
                point = relative(place, points[k, 0], points[k, 1], points[k, 2])
                needed = need[k] + region.padding
                if clear[k] and solid_to[index, drone] and not least_depth(region, drone, point) >= needed:
                    clear[k] = measured_depth(scratch[0], region, drone, point) >= needed


@entry
def _lower_to_depths(
    regions: Drones, places: Array, solid: Flags, scratch: Drones, points: Array, drone: int, least: Array
) -> None:
    for index in range(len(regions)):
        region = regions[index]
        for k in range(len(points) if solid[index] else 0):
            point = relative(places[index], points[k, 0], points[k, 1], points[k, 2])
            if not least_depth(region, drone, point) - region.padding >= least[k]:
                least[k] = min(least[k], measured_depth(scratch[0], region, drone, point) - region.padding)


class Solids:
    """The keep-outs among `barriers`, for a swarm of `count`. `exact` is as for `Mover`."""

    def __init__(self, barriers: Sequence[MissionBarrier], count: int, exact: bool = False) -> None:
        obstacles = [barrier for barrier in barriers if isinstance(barrier, Obstacle)]
        table = RegionTable([obstacle.limit for obstacle in obstacles], 3)
        self._regions, self._scratch = table.array, np.zeros(1, SPECTRUM)
        self._mover = Mover(table, obstacles, exact=exact)
        self._solid_to = np.array([np.isin(range(count), each.drones) for each in obstacles], bool).reshape(
            -1, count
        )
        # So that it is compiled before any flight.
        self.clear(np.zeros((0, 3)), np.zeros(0, np.int64), np.zeros(0), self.places(AT_START))

    def __bool__(self) -> bool:
        return len(self._regions) > 0

    @property
    def moving(self) -> bool:
        return bool(self._mover)

    def places(self, *moments: Clocks) -> Array:
        """(moments, shapes, 3) m by which they are displaced then."""
        places = np.zeros((len(moments), len(self._regions), 3))
        for place, clocks in zip(places, moments, strict=True):
            self._mover.move(clocks)
            place[:] = self._regions["motion"][:, 0]
        return places

    def clear(self, points: Array, drones: Ints, need: Array, places: Array) -> Flags:
        """Whether each of `drones` would keep `need` m from every one at its point, in all of their `places`."""
        points, need = np.array(points, float, order="C"), np.array(need, float)
        clear = np.asarray(np.isfinite(points).all(axis=1))
        if self:
            drones = np.array(drones, np.int64)
            _strike_out(self._regions, places, self._solid_to, self._scratch, points, drones, need, clear)
        return clear

    def clearance(self, points: Array, drone: int, enough: float, clocks: Clocks) -> Array:
        """(k,) m that a drone at each of `points` (k, 3) would keep from them all, up to `enough`."""
        least, solid = np.full(len(points), enough), self._solid_to[:, drone].copy()
        points, places = np.ascontiguousarray(points, float), self.places(clocks)[0]
        _lower_to_depths(self._regions, places, solid, self._scratch, points, int(drone), least)
        return least
