"""Flies a joint plan in its order, and not by its clock (the rule known as RMTRACK).

A drone may go on to a node once every drone that was to leave its neighbourhood before has done so. It only ever
waits for an earlier node, so no delay can make the drones wait for each other in a ring.
"""

import math
from typing import NamedTuple

import numpy as np

from stack.arrays import Array, Drone, Drones, Flags, Ints
from stack.flight.jit import entry, kernel
from stack.flight.planning.lattice import Grid, Lattice, Spacing, too_close
from stack.flight.planning.priorities import Ways

_LOOK_SECONDS, _LOOK_CELLS = 0.7, 5.0  # it aims at most so far along its way, whichever is more
_BRAKING = 1.2  # m/s², half of what a stock drone has
_NO_SLOWER = 1.15  # a short cut may be this much slower than the slowest part of the way that it leaves out

_WALKER = np.dtype(
    [
        ("drone", "i8"),
        ("kind", "i8"),  # its row of the slowness
        ("at", "i8"),  # the node that it is nearest
        ("allowed", "i8"),  # the furthest to which it may go
        ("last", "i8"),
        ("off_way", "f8"),  # m
    ]
)


class _Manner(NamedTuple):
    grid: Grid
    speed: float  # m/s
    gain: float  # 1/s
    look: float  # m


@kernel
def _apart(one: Array, other: Array) -> float:
    return math.sqrt((one[0] - other[0]) ** 2 + (one[1] - other[1]) ** 2 + (one[2] - other[2]) ** 2)


@kernel
def _may_enter(spacing: Spacing, own: int, node: Drone, walkers: Drones, nodes: Drones) -> bool:
    x, y, z = node.place
    for other in range(len(walkers)):
        for k in range(walkers[other].at, walkers[other].last if other != own else 0):
            if nodes[k].leaves >= node.arrives:
                break
            if too_close(spacing, nodes[k].place[0] - x, nodes[k].place[1] - y, nodes[k].place[2] - z):
                return False
    return True


@kernel
def _slowest_between(grid: Grid, slowness: Array, one: Array, other: Array) -> float:
    """Of the cells along a line, without the one at which it begins."""
    samples, slowest = math.ceil(_apart(one, other) / grid.pitch[0]), 0.0
    for sample in range(1, samples + 1):
        cell = 0
        for axis in range(3):
            place = one[axis] + (other[axis] - one[axis]) * sample / samples
            index = round((place - grid.origin[axis]) / grid.pitch[axis])
            cell = cell * grid.shape[axis] + min(max(index, 0), grid.shape[axis] - 1)
        slowest = max(slowest, slowness[cell])
    return slowest


@entry
def _walk(
    manner: _Manner,
    spacing: Spacing,
    slowness: Array,
    nodes: Drones,
    along: Array,
    walkers: Drones,
    positions: Array,
    velocities: Array,
) -> None:
    """`along` is each node's distance from the first, in m."""
    horizon = manner.look + manner.speed / manner.gain + manner.speed**2 / (2 * _BRAKING)
    for i in range(len(walkers)):
        walker = walkers[i]
        here, was = positions[walker.drone], walker.at
        walker.off_way = math.inf
        for k in range(was, walker.allowed + 1):
            if along[k] - along[was] < manner.look and _apart(here, nodes[k].place) <= walker.off_way:
                walker.at, walker.off_way = k, _apart(here, nodes[k].place)
        while (
            walker.allowed < walker.last
            and along[walker.allowed] - along[walker.at] < horizon
            and _may_enter(spacing, i, nodes[walker.allowed + 1], walkers, nodes)
        ):
            walker.allowed += 1
        aim, slowest = min(walker.at + 1, walker.allowed), 0.0
        for k in range(walker.at + 1, walker.allowed + 1):
            if along[k] - along[walker.at] > manner.look:
                break
            slowest = max(
                slowest,
                _slowest_between(manner.grid, slowness[walker.kind], nodes[k - 1].place, nodes[k].place),
            )
            if (
                _slowest_between(manner.grid, slowness[walker.kind], here, nodes[k].place)
                <= _NO_SLOWER * slowest
            ):
                aim = k
        distance = _apart(here, nodes[aim].place)
        to_go = distance + along[walker.allowed] - along[aim]
        speed = min(manner.speed, manner.gain * to_go, math.sqrt(2 * _BRAKING * to_go))
        for axis in range(3):
            velocities[walker.drone, axis] = (
                speed * (nodes[aim].place[axis] - here[axis]) / max(distance, 1e-6)
            )


class Routes:
    """`ways` and `kinds` follow the list `drones`. They fly at `speed` m/s, and stop at `gain` 1/s."""

    def __init__(
        self,
        lattice: Lattice,
        spacing: Spacing,
        drones: list[int],
        ways: Ways,
        slowness: Array,
        kinds: Ints,
        speed: float,
        gain: float,
    ) -> None:
        self.drones, self._spacing, self._slowness = drones, spacing, slowness
        self._nodes = np.concatenate([ways[k] for k in range(len(drones))])
        steps = np.linalg.norm(np.diff(self._nodes["place"], axis=0), axis=1)
        self._along = np.append(0.0, np.cumsum(steps))
        lengths, self._walkers = (
            np.array([len(ways[k]) for k in range(len(drones))]),
            np.zeros(len(drones), _WALKER),
        )
        self._walkers["drone"], self._walkers["last"] = drones, np.cumsum(lengths) - 1
        self._walkers["at"] = self._walkers["allowed"] = np.cumsum(lengths) - lengths
        self._walkers["kind"] = kinds
        self._manner = _Manner(
            lattice.grid, speed, gain, max(_LOOK_SECONDS * speed, _LOOK_CELLS * lattice.step)
        )

    def walk(self, positions: Array, velocities: Array) -> Flags:
        """Write the `velocities` (n, 3) m/s for `positions` (n, 3) m. Returns who has come further along its way."""
        before = self._walkers["at"].copy()
        _walk(
            self._manner,
            self._spacing,
            self._slowness,
            self._nodes,
            self._along,
            self._walkers,
            positions,
            velocities,
        )
        return np.asarray(self._walkers["at"] > before)

    @property
    def finished(self) -> Flags:
        return np.asarray(self._walkers["at"] == self._walkers["last"])

    @property
    def waiting(self) -> Flags:
        return np.asarray(self._walkers["at"] == self._walkers["allowed"]) & ~self.finished

    @property
    def off_way(self) -> Array:
        return self._walkers["off_way"]

    @property
    def remaining(self) -> Array:
        """m of each one's way."""
        return np.asarray(self._along[self._walkers["last"]] - self._along[self._walkers["at"]])

    def ahead(self, walker: int) -> Array:
        """(k, 3) m, the rest of its way."""
        return np.asarray(
            self._nodes["place"][self._walkers["at"][walker] : self._walkers["last"][walker] + 1]
        )
