"""Where on the lattice each drone may fly, and how slowly."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from stack.arrays import Array, Ints
from stack.config.setup import Setup
from stack.flight.barrier_clocks import Clocks
from stack.flight.barriers import MissionBarrier, Obstacle
from stack.flight.barriers.mission import FunctionBarrier
from stack.flight.barriers.shapes import Solids
from stack.flight.geometry import wall_clearance
from stack.flight.planning.lattice import SPARE, Lattice

# Within this many metres of a barrier the filter slows a drone, which takes up to this many times as long.
_ROOMY, _SLOWEST = 0.4, 3.0
_ROUNDING = 1e-9  # m


class _Layer:
    """Some of the barriers, as one field of clearance."""

    def __init__(self, barriers: Sequence[MissionBarrier], setup: Setup) -> None:
        self.solids, self._margin = Solids(barriers, setup.count), setup.margin
        self._others = [barrier for barrier in barriers if not isinstance(barrier, Obstacle)]

    def clearance(self, points: Array, drone: int, clocks: Clocks) -> Array:
        """(k,) m beyond the margin, up to _ROOMY."""
        least = self.solids.clearance(points, drone, _ROOMY + self._margin, clocks)
        for barrier in (barrier for barrier in self._others if drone in barrier.drones):
            shift = barrier.follows.displacement(barrier.sightings.position) if barrier.follows else 0.0
            values = barrier.clearance(points - shift, clocks[barrier.keeps_moving].time)
            # A function's values are not metres.
            in_metres = np.where(values < 0, -1.0, np.inf) if isinstance(barrier, FunctionBarrier) else values
            least = np.minimum(least, in_metres)
        return least - self._margin


class FreeSpace:
    """`kinds` (n,) gives each drone's row in a field: drones that are under the same barriers share one."""

    def __init__(self, setup: Setup, barriers: Sequence[MissionBarrier], refinement: int = 0) -> None:
        self.lattice, self._setup = Lattice(setup, refinement), setup
        under = np.array([[drone in each.drones for each in barriers] for drone in range(setup.count)])
        _, self._examples, kinds = np.unique(
            np.column_stack([under, np.zeros(setup.count)]), axis=0, return_index=True, return_inverse=True
        )
        self.kinds = kinds.ravel()
        moving = {spec.name for spec in setup.mission.barriers if spec.may_move}
        self._moving = _Layer([barrier for barrier in barriers if barrier.name in moving], setup)
        self._still = _Layer([barrier for barrier in barriers if barrier.name not in moving], setup)
        self._standing: Array | None = None

    def displacements(self, clocks: Clocks) -> Array:
        """(shapes, 3) m, of the obstacles that may move."""
        return np.asarray(self._moving.solids.places(clocks)[0])

    def slowness(self, clocks: Clocks) -> Array:
        """(kinds, cells) the time that a metre takes there, over that in the open; inf where it may not be."""
        if self._standing is None:
            self._standing = self._field(self._still, clocks)
        clearance = np.minimum(self._standing, self._field(self._moving, clocks))
        slowness = 1 + (_SLOWEST - 1) * (1 - clearance / _ROOMY) ** 2
        return np.where(self.lattice.inside & (clearance >= SPARE), slowness, np.inf)

    def allows(self, point: Array, drone: int, clocks: Clocks) -> bool:
        """Whether it would hold its limits at `point` (3,) m."""
        setup, layers = self._setup, (self._still, self._moving)
        clearance = min(layer.clearance(point[None], drone, clocks)[0] for layer in layers) + setup.margin
        return bool(min(clearance, wall_clearance(point, setup.lab.room, setup.mission)) >= -_ROUNDING)

    def is_crossed(self, way: Array, drone: int, clocks: Clocks) -> bool:
        """Whether an obstacle that may move now lies on `way` (k, 3) m."""
        return bool((self._moving.solids.clearance(way, drone, 0.0, clocks) < 0).any())

    def _field(self, layer: _Layer, clocks: Clocks) -> Array:
        return np.array([layer.clearance(self.lattice.places, drone, clocks) for drone in self._examples])


def regions_of(lattice: Lattice, slowness: Array) -> Ints:
    """(kinds, cells) a number that cells share if a way joins them; 0 where a cell is not free."""
    return np.array([ndimage.label(np.isfinite(row).reshape(lattice.shape))[0].ravel() for row in slowness])


def nearest_free(lattice: Lattice, slowness: Array, point: Array) -> int:
    """The cell from which a drone at `point` sets off. `slowness` is (cells,)."""
    near = lattice.around(point)
    if len(near := near[np.isfinite(slowness[near])]):
        return int(near[0])
    return int(np.where(np.isfinite(slowness), ((lattice.places - point) ** 2).sum(axis=1), np.inf).argmin())
