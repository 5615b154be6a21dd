"""The grid of places over which ways are searched."""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from stack.arrays import Array, Flags, Ints
from stack.config.setup import Setup
from stack.flight.jit import kernel

SPARE = 0.015  # m that a way keeps from every limit, beyond the filter's margin

_MOST_CELLS = 60_000  # unless it has been refined
_END_CELLS = 1.6  # pitches: a way ends this near its goal, which need not lie on the lattice

MOVE = np.dtype([("step", "i8"), ("past", "i8", (2,)), ("length", "f8")])


class Grid(NamedTuple):
    """A lattice, as a kernel takes it."""

    origin: tuple[float, float, float]
    pitch: tuple[float, float, float]
    shape: tuple[int, int, int]


class Spacing(NamedTuple):
    """What the filter keeps between two drones."""

    distance: float  # m
    height_weight: float
    wake_clearance: float  # m, horizontally at any height

    def broken(self, offsets: Array) -> Flags:
        """Whether two drones are too close, at each of `offsets` (k, 3) m."""
        across = np.hypot(offsets[:, 0], offsets[:, 1])
        near = np.hypot(across, self.height_weight * offsets[:, 2]) < self.distance
        return np.asarray(near | (across < self.wake_clearance))


@kernel
def too_close(spacing: Spacing, dx: float, dy: float, dz: float) -> bool:
    """As `Spacing.broken`."""
    across = dx * dx + dy * dy
    return (
        across < spacing.wake_clearance**2 or across + (spacing.height_weight * dz) ** 2 < spacing.distance**2
    )


def spacing_of(setup: Setup, more: float) -> Spacing:
    """With `more` m added."""
    mission, wake = setup.mission, setup.wake_clearance
    return Spacing(2 * mission.filter.radius + more, mission.height_weight, wake + more if wake else 0.0)


class Lattice:
    """Half a drone's radius apart, and half of that for each `refinement`. A planar mission has one layer.

    Its outermost cells are not `inside`, so a step from a cell that is needs no test of bounds.
    """

    def __init__(self, setup: Setup, refinement: int = 0) -> None:
        mission, room, dim = setup.mission, setup.lab.room, setup.mission.dimensions
        inset = mission.filter.radius + setup.margin + SPARE
        middle = np.add(room.low, room.high) / 2
        size = np.maximum(np.subtract(room.high, room.low) - 2 * inset, 0.0)
        pitch = np.array([mission.filter.radius / 2] * 2 + [mission.filter.vertical_radius * 2 / 3])
        pitch *= max(float(np.prod((size / pitch + 1)[:dim])) / _MOST_CELLS, 1.0) ** (1 / dim) / 2**refinement
        steps = np.ceil(size / pitch).astype(np.int64)
        self.pitch = np.where(steps > 0, size / np.maximum(steps, 1), pitch)
        self.shape, self.origin = steps + 3, middle - size / 2 - self.pitch
        if dim == 2:
            self.shape[2], self.origin[2] = 1, mission.height
        indices = np.indices(tuple(self.shape)).reshape(3, -1).T
        self.places = self.origin + self.pitch * indices
        self.inside = ((indices > 0) & (indices < self.shape - 1))[:, :dim].all(axis=1)
        self.step = float(self.pitch[:2].max())
        self.moves = self._moves(dim)
        self.grid = Grid(*(tuple(each.tolist()) for each in (self.origin, self.pitch, self.shape)))

    def _moves(self, dim: int) -> np.ndarray:
        """A diagonal one goes `past` two cells, which must be free too."""
        x, y = self.shape[1] * self.shape[2], self.shape[2]
        moves = [
            (i * x + j * y, (i * x, j * y), math.hypot(i * self.pitch[0], j * self.pitch[1]))
            for i in (-1, 0, 1)
            for j in (-1, 0, 1)
            if i or j
        ]
        return np.array(moves + [(k, (0, 0), self.pitch[2]) for k in (-1, 1) if dim == 3], MOVE)

    def graph(self, slowness: Array) -> csr_array:
        """The time of each move between free cells, for SciPy's searches. `slowness` is (cells,)."""
        here = np.flatnonzero(np.isfinite(slowness))[:, None].repeat(len(self.moves), axis=1)
        there, past = here + self.moves["step"], slowness[here[..., None] + self.moves["past"]].sum(axis=-1)
        times, free = self.moves["length"] * slowness[there], np.isfinite(slowness[there] + past)
        return csr_array((times[free], (here[free], there[free])), (len(slowness), len(slowness)))

    def around(self, point: Array) -> Ints:
        """The cells at which a way to `point` (3,) may end, the nearest first."""
        at = (point - self.origin) / self.pitch
        low, high = (np.clip(np.round(at) + reach, 0, self.shape).astype(np.int64) for reach in (-2, 3))
        indices = low + np.indices(tuple(high - low)).reshape(3, -1).T
        away = np.linalg.norm(indices - at, axis=1)
        near = indices[np.argsort(away, kind="stable")[: (away < _END_CELLS).sum()]]
        return np.asarray(np.ravel_multi_index(tuple(near.T), tuple(self.shape)), np.int64)
