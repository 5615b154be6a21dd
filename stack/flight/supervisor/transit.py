"""Leads the drones from above their pads to the mission's start: straight there, or round whatever holds one up."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from stack.arrays import Array
from stack.config.setup import Setup
from stack.flight.barriers import MissionBarrier, Obstacle
from stack.flight.geometry import lambda2
from stack.messages.topics import Plan, State
from stack.messages.vocabulary import Mode

_START_TOLERANCE, _SETTLED_SPEED = 0.04, 0.04
# For a draughty lab the settled speed grows while they are all near (m/s²), for longer the more it states (s per m/s²).
_PATIENCE, _PATIENT_SECONDS = 0.02, 25.0
_STALL_SECONDS, _PROGRESS = 2.0, 0.1
_CELL, _MOST_CELLS = 0.08, 70  # m, and per side
_SPREADING_ROUNDS = 50
_LOOK_AHEAD = 0.4  # m along a detour
_DETOUR_SPEED = 0.5
_IN_OBSTACLE, _NEAR_DRONE = 1000.0, 0.7  # what a metre costs there; a drone can be pushed aside
_HEAD_ON = (
    4.0  # more through its centre, for each stall: one that is pushed from behind never gets out of the way
)


def allowed_seconds(setup: Setup, farthest: float) -> float:
    """For a move of `farthest` m. Detours are flown one at a time, so each further drone may need a turn."""
    return 20 + _STALL_SECONDS * (setup.count - 1) + farthest / min(0.15, setup.pace.max_speed / 2)


class Transit:
    def __init__(self, setup: Setup, barriers: Sequence[MissionBarrier], now: float, pads: Array) -> None:
        self._setup = setup
        self._obstacles = [
            barrier for barrier in barriers if isinstance(barrier, Obstacle) and not barrier.follows
        ]
        self._above_pads = np.column_stack([pads[:, :2], setup.starts[:, 2]])
        # A planar mission's filter does not steer height, so its drones climb where preflight found it clear.
        self._rising = setup.mission.dimensions == 2 and bool(self._obstacles)
        self._starts = _spread_starts(setup, pads)
        # A start may lie inside an obstacle's margin too.
        self._tolerance = _START_TOLERANCE + 2 * setup.margin
        self._nearest, self._progress_at = np.full(setup.count, math.inf), np.full(setup.count, now)
        self._detours: dict[int, Array] = {}
        self._stalls = np.zeros(setup.count, np.int64)
        self._near_since = math.inf

    def lead(self, now: float, state: State, plan: Plan) -> None:
        starts, position = self._starts, state.position
        plan.mode[:], plan.goal[:] = Mode.GOAL, starts
        self._rising &= bool(np.abs(position[:, 2] - starts[:, 2]).max() > 0.05)
        if self._rising:
            self._progress_at[:], plan.goal[:] = now, self._above_pads
            return
        remaining = np.linalg.norm(position - starts, axis=1)
        there = remaining < self._tolerance
        for drone, path in list(self._detours.items()):
            along = int(np.linalg.norm(path - position[drone, :2], axis=1).argmin())
            to_go = np.append(np.cumsum(np.linalg.norm(np.diff(path[::-1], axis=0), axis=1))[::-1], 0.0)
            if to_go[along] < _CELL:
                del self._detours[drone]
            else:
                # As a velocity, since a drone that flies to a goal keeps right of whatever it passes.
                ahead = (
                    np.append(
                        path[np.argmax(to_go <= max(to_go[along] - _LOOK_AHEAD, 0.0))], starts[drone, 2]
                    )
                    - position[drone]
                )
                plan.mode[drone], remaining[drone] = Mode.VELOCITY, to_go[along]
                plan.velocity[drone] = _DETOUR_SPEED * ahead / max(np.linalg.norm(ahead), _LOOK_AHEAD)
        plan.priority = next(iter(self._detours), -1)  # the others make way for one detour at a time
        nearer = there | (remaining < self._nearest - _PROGRESS)
        self._nearest[nearer], self._progress_at[nearer] = remaining[nearer], now
        stalled = int(self._progress_at.argmin())
        if now - self._progress_at[stalled] > _STALL_SECONDS:  # one a step: each takes some milliseconds
            if stalled == plan.priority:  # it goes to the back of the queue, and the next has a whole turn
                del self._detours[stalled]
                self._progress_at[list(self._detours)[:1]] = now
            self._stalls[stalled] += 1
            self._detours[stalled] = self._detour(stalled, position)
            self._nearest[stalled], self._progress_at[stalled] = math.inf, now

    def arrived(self, now: float, state: State) -> bool:
        setup = self._setup
        if (np.linalg.norm(state.position - self._starts, axis=1) >= self._tolerance).any():
            return False
        self._near_since = min(self._near_since, now)
        waited = min(now - self._near_since, max(_PATIENT_SECONDS * setup.lab.vehicle.disturbance, 5.0))
        if np.abs(state.velocity).max() >= _SETTLED_SPEED + _PATIENCE * waited:
            return False
        everyone = np.ones(setup.count, np.bool_)
        return not setup.min_lambda2 or bool(
            lambda2(state.position, everyone, setup.mission) >= setup.min_lambda2
        )

    def _detour(self, drone: int, position: Array) -> Array:
        """(k, 2) m: the cheapest way over a grid, at the height of the drone's start."""
        setup, start = self._setup, self._starts[drone]
        inset = setup.mission.filter.radius + setup.margin
        low, high = np.add(setup.lab.room.low[:2], inset), np.subtract(setup.lab.room.high[:2], inset)
        sides = [
            np.linspace(a, b, int(np.clip((b - a) / _CELL, 2, _MOST_CELLS)))
            for a, b in zip(low, high, strict=True)
        ]
        cells = np.stack(np.meshgrid(*sides, [start[2]], indexing="ij"), axis=-1).reshape(-1, 3)
        cost = np.ones(len(cells))
        for obstacle in self._obstacles:
            if drone in obstacle.drones:
                clearance = obstacle.clearance(cells, 0.0) - setup.margin
                cost += np.where(clearance < 0, _IN_OBSTACLE, 3.0 * (clearance < _CELL))
        # Drawn anew for each stall, so that it tries another gap.
        head_on = np.random.default_rng([drone, self._stalls[drone]]).exponential(_HEAD_ON, setup.count - 1)
        for other, weight in zip(np.delete(position, drone, axis=0), head_on, strict=True):
            overlap = np.maximum(1 - np.hypot(*(cells - other)[:, :2].T) / (2 * inset), 0.0)
            cost += _NEAR_DRONE * (overlap > 0) + weight * self._stalls[drone] * overlap
        number = np.arange(len(cells)).reshape(len(sides[0]), -1)
        neighbours = [
            (number[1:], number[:-1]),
            (number[:, 1:], number[:, :-1]),
            (number[1:, 1:], number[:-1, :-1]),
            (number[1:, :-1], number[:-1, 1:]),
        ]
        one, other = (np.concatenate([pair[side].ravel() for pair in neighbours]) for side in range(2))
        lengths = np.linalg.norm(cells[one] - cells[other], axis=1) * (cost[one] + cost[other])
        graph = coo_array((lengths, (one, other)), shape=(len(cells), len(cells))).tocsr()
        here, there = (
            int(np.hypot(*(cells - point)[:, :2].T).argmin()) for point in (position[drone], start)
        )
        _, towards = dijkstra(graph, directed=False, indices=there, return_predecessors=True)
        path = [here]
        while towards[path[-1]] >= 0:
            path.append(int(towards[path[-1]]))
        return cells[path, :2]


def _spread_starts(setup: Setup, pads: Array) -> Array:
    """The starts, with any that lie inside the margin or in a wake moved apart, as the filter would have them."""
    starts, mission, spare = setup.starts.copy(), setup.mission, 2 * setup.margin + 0.01
    rise = mission.height_weight * (starts[:, None, 2] - starts[:, 2])
    beside = np.sqrt(np.maximum((2 * mission.filter.radius + spare) ** 2 - rise**2, 0.0))
    clearance = np.maximum(beside, setup.wake_clearance + spare if setup.wake_clearance else 0.0)[..., None]
    inset = mission.filter.radius + setup.margin
    low, high = np.add(setup.lab.room.low[:2], inset), np.subtract(setup.lab.room.high[:2], inset)
    starts[:, :2] += (
        1e-4 * (pads - starts)[:, :2]
    )  # so that two in a stack each give way towards their own pad
    for _ in range(_SPREADING_ROUNDS):
        offset = starts[:, None, :2] - starts[:, :2]
        distance = np.maximum(np.linalg.norm(offset, axis=2, keepdims=True), 1e-9)
        push = (offset / distance * np.maximum(clearance - distance, 0.0)).sum(axis=1)
        if not push.any():
            break
        starts[:, :2] = np.clip(starts[:, :2] + 0.3 * push, low, high)
    return starts
