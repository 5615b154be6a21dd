"""Where a drone can come down: the floor that is clear of obstacles, walls and other drones."""

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass

import numpy as np

from stack.arrays import Array, Flags, Ints
from stack.config.setup import Setup
from stack.flight.barrier_clocks import AT_START, Clocks, ahead
from stack.flight.barriers import MissionBarrier, Obstacle
from stack.flight.barriers.shapes import Solids

ROOM_TO_SPARE = 0.05  # m, beyond what the filter insists on
NEARBY, ANYWHERE = 5, 30  # rings around where the drone stops

RING_STEP, _SPOKES = 0.12, 24
_CHUNK = 48  # places tried in one tick, so that the search never holds a command up
_PATH_SAMPLES = np.linspace(0.2, 1, 5)[:, None]

_FORESIGHT = np.arange(0, 10, 0.3).tolist()  # s ahead, at which a moving obstacle is placed

_ANGLES = np.arange(_SPOKES) * 2 * math.pi / _SPOKES
_RING = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
_OFFSETS = np.concatenate([np.zeros((1, 2)), *(RING_STEP * ring * _RING for ring in range(1, ANYWHERE + 1))])


@dataclass(frozen=True)
class Wanted:
    """What one drone needs of a site."""

    drone: int
    position: Array
    stopping_point: Array
    ground: float
    room: float  # m from obstacles and walls, beyond its radius
    taken: Array  # (k, 2) places to keep away from
    apart: Array  # (k,) m from each
    off_paths: bool  # also clear of where the moving obstacles are going


class Floor:
    def __init__(self, setup: Setup, barriers: Sequence[MissionBarrier]) -> None:
        self.barriers = [b for b in barriers if not b.mission_only and b.limit_dim == 3]
        self._solids = Solids(barriers, setup.count)
        self._others = [barrier for barrier in self.barriers if not isinstance(barrier, Obstacle)]
        self._radius = setup.mission.filter.radius
        self._low, self._high = np.array(setup.lab.room.low[:2]), np.array(setup.lab.room.high[:2])
        self.has_traffic = self._solids.moving
        self.set_clocks(AT_START)

    def set_clocks(self, clocks: Clocks) -> None:
        """Call it before each use, for the obstacles that move."""
        self._clocks, self._places = clocks, self._solids.places(clocks)
        self._paths: Array | None = None

    def walls(self, room: Array) -> tuple[Array, Array]:
        """The (..., 2) corners of the floor that is `room` (...) m further from the walls than a drone's radius."""
        inset = np.minimum(self._radius + room[..., None], (self._high - self._low) / 2)
        return self._low + inset, self._high - inset

    def search(self, wanted: Wanted, rings: int) -> Generator[None, None, tuple[Array | None, bool]]:
        """The nearest site, and whether a straight line leads to it; one that it does is preferred.

        It yields between its steps.
        """
        here = wanted.position
        places = wanted.stopping_point[:2] + _OFFSETS[: 1 + rings * _SPOKES]
        places = np.clip(places, *self.walls(np.array(wanted.room)))
        behind_an_obstacle = None
        for first in range(0, len(places), _CHUNK):
            chunk = places[first : first + _CHUNK]
            chunk = chunk[(np.linalg.norm(chunk[:, None] - wanted.taken, axis=2) > wanted.apart).all(axis=1)]
            count = len(chunk)
            points = np.column_stack([chunk, np.full(count, here[2])])
            drone, ground = np.full(count, wanted.drone), np.full(count, wanted.ground)
            need = np.full(count, wanted.room + ROOM_TO_SPARE)
            points = points[self.clear_below(points, drone, ground, need, wanted.off_paths)]
            if len(points):
                path = (here + _PATH_SAMPLES[:, None] * (points - here)).reshape(-1, 3)
                in_sight = self._clear(path, np.full(len(path), wanted.drone), np.zeros(len(path)))
                reachable = np.flatnonzero(in_sight.reshape(len(_PATH_SAMPLES), -1).all(axis=0))
                if len(reachable):
                    return points[reachable[0]], True
                behind_an_obstacle = points[0] if behind_an_obstacle is None else behind_an_obstacle
            yield
        return behind_an_obstacle, False

    def clear_below(
        self, points: Array, drones: Ints, ground: Array, need: Array, off_paths: bool = False
    ) -> Flags:
        """Whether each drone could sink from its point to the floor, and keep `need` metres from every obstacle."""
        if not self.barriers or not len(points):
            return np.ones(len(points), np.bool_)
        levels = math.ceil(max(float((points[:, 2] - ground).max()), 0.0) / self._radius) + 1
        columns = np.repeat(points[None], levels, axis=0)
        columns[..., 2] = np.linspace(ground, points[:, 2], levels)
        clear = self._clear(columns.reshape(-1, 3), np.tile(drones, levels), np.tile(need, levels), off_paths)
        return np.asarray(clear.reshape(levels, -1).all(axis=0))

    def _clear(self, points: Array, drones: Ints, need: Array, off_paths: bool = False) -> Flags:
        if off_paths and self._paths is None:
            self._paths = self._solids.places(*(ahead(self._clocks, seconds) for seconds in _FORESIGHT))
        places = self._paths if off_paths and self._paths is not None else self._places
        clear = self._solids.clear(points, drones, need, places)
        for barrier in self._others:
            values = barrier.clearance(points, self._clocks[barrier.keeps_moving].time)
            # A user's values are not metres, and one that has failed must not forbid every landing.
            clear &= (values >= 0) | np.isinf(values) | ~np.isin(drones, barrier.drones)
        return clear
