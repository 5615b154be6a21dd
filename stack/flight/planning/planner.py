"""Makes one joint plan: which goals can be reached, who takes which, and each drone's way."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from stack.arrays import Array, Flags, Ints
from stack.config.setup import Setup
from stack.flight.barrier_clocks import Clocks
from stack.flight.barriers import MissionBarrier
from stack.flight.planning.lattice import SPARE, spacing_of
from stack.flight.planning.linked import middle_of, other_ways
from stack.flight.planning.priorities import Priorities, Traveller
from stack.flight.planning.routes import Routes
from stack.flight.planning.search import Reservations
from stack.flight.planning.space import FreeSpace, nearest_free, regions_of
from stack.messages.vocabulary import Way

_FINEST_CELLS = 500_000  # it refines the lattice no further in its search for a narrow gap
_MOST_REFINEMENTS = 2
_PUSHING, _SNAGGED = 4.0, 2.0  # times slower: past a drone that must be pushed aside, and where one was stuck
_MOST_SNAGS = 24
_SHUFFLE = 0.015  # m for each snag, by which the journeys' lengths are blurred in choosing an order
_UNREACHABLE = 1e6  # what such a goal costs in an assignment


@dataclass(frozen=True)
class Task:
    """The arrays have a row for each drone of the swarm."""

    positions: Array  # (n, 3) m
    goals: Array
    guided: Flags
    pooled: Flags  # these may exchange their goals
    immovable: Flags  # on the floor, or on the way up or down
    clocks: Clocks


class Planner:
    """Plans among `barriers`, for `speed` m/s. A `linked` swarm is kept to one way."""

    def __init__(self, setup: Setup, barriers: Sequence[MissionBarrier], speed: float, linked: bool) -> None:
        self._setup, self._barriers, self.speed, self.linked = setup, barriers, speed, linked
        self._levels: list[tuple[FreeSpace, Reservations]] = []
        self.space, self._table = self._level(0)
        self._order: list[int] = []
        self._common_ends: tuple[Array, Array] | None = None
        self._random = np.random.default_rng(0)
        self._snags: deque[Array] = deque(
            maxlen=_MOST_SNAGS
        )  # (3,) m each: later plans would rather go elsewhere

    def _level(self, refinement: int) -> tuple[FreeSpace, Reservations]:
        if refinement == len(self._levels):
            space = FreeSpace(self._setup, self._barriers, refinement)
            spacing = spacing_of(self._setup, 2 * self._setup.margin + SPARE)
            self._levels.append((space, Reservations(space.lattice, spacing)))
        return self._levels[refinement]

    def survey(self, task: Task) -> tuple[Array, Ints, Array]:
        """Each drone's goal (n, 3) m and its Way (n,), and the field of slowness of the lattice that has most ways."""
        best = None
        for refinement in range(_MOST_REFINEMENTS + 1):
            self.space, self._table = self._level(refinement)
            slowness = self.space.slowness(task.clocks)
            slowness[:, self._table.near(task.positions[task.immovable])] = np.inf
            goals = self._assigned(task, slowness) if task.pooled.any() else task.goals
            ways = self._ways(task, goals, slowness)
            if best is None or (ways == Way.UNDER_WAY).sum() > (best[2] == Way.UNDER_WAY).sum():
                best = refinement, goals, ways, slowness
            finer = len(self.space.lattice.places) * 2**self._setup.mission.dimensions
            if Way.CUT_OFF not in ways or finer > _FINEST_CELLS:
                break
        assert best is not None
        self.space, self._table = self._level(best[0])
        return best[1:]

    def _assigned(self, task: Task, slowness: Array) -> Array:
        """The least sum of squared times, which keeps the ways from running through each other."""
        lattice, pool, goals = self.space.lattice, np.flatnonzero(task.pooled), task.goals.copy()
        ends, costs = [lattice.around(goal) for goal in goals[pool]], []
        for drone in pool:
            own = slowness[self.space.kinds[drone]]
            times = self._table.times_from(own, nearest_free(lattice, own, task.positions[drone]))
            costs.append([min(times[end].min(initial=np.inf) ** 2, _UNREACHABLE) for end in ends])
        goals[pool] = goals[pool][linear_sum_assignment(costs)[1]]
        return goals

    def _ways(self, task: Task, goals: Array, slowness: Array) -> Ints:
        lattice, ways = self.space.lattice, np.zeros(len(goals), np.int64)
        regions, limit = regions_of(lattice, slowness), spacing_of(self._setup, 0.0)
        # Of two that want the same place, the nearer gets it.
        for drone in sorted(
            np.flatnonzero(task.guided).tolist(), key=lambda i: np.linalg.norm(goals[i] - task.positions[i])
        ):
            kind = self.space.kinds[drone]
            taken = np.vstack([goals[ways == Way.UNDER_WAY], task.positions[task.immovable]])
            start = regions[kind, nearest_free(lattice, slowness[kind], task.positions[drone])]
            if not self.space.allows(goals[drone], drone, task.clocks):
                ways[drone] = Way.BLOCKED
            elif limit.broken(taken - goals[drone]).any():
                ways[drone] = Way.TAKEN
            else:
                reached = start and start in regions[kind, lattice.around(goals[drone])]
                ways[drone] = Way.UNDER_WAY if reached else Way.CUT_OFF
        return ways

    def plan(self, task: Task) -> tuple[Array, Ints, Routes | None]:
        """As `survey`, with the routes of those that have a way."""
        goals, ways, slowness = self.survey(task)
        if not (drones := np.flatnonzero(ways == Way.UNDER_WAY).tolist()):
            return goals, ways, None
        table, kinds = self._table, self.space.kinds
        slowness[:, table.near(task.positions[(ways != Way.UNDER_WAY) & ~task.immovable])] *= _PUSHING
        slowness[:, table.near(np.reshape(self._snags, (-1, 3)))] *= _SNAGGED
        costs = self._with_one_way(task, goals, ways, slowness) if self.linked else slowness
        travellers = [Traveller(task.positions[i], goals[i], costs[kinds[i]]) for i in drones]
        if sorted(self._order) != drones:  # else the drones that had the right of way keep it
            self._order = self._first_order(drones, task.positions, goals, costs[kinds[drones[0]]])
        priorities = Priorities(table, travellers, [drones.index(i) for i in self._order], self._random)
        found = priorities.plan()
        self._order = [drones[k] for k in priorities.order]
        # A drone is seldom right on its node, so it waits only for what is well inside the plan's spacing.
        spacing = spacing_of(self._setup, 2 * self._setup.margin - table.lattice.step / 4)
        gain = self._setup.mission.control.position_gain
        return (
            goals,
            ways,
            Routes(table.lattice, spacing, drones, found, slowness, kinds[drones], self.speed, gain),
        )

    def _with_one_way(self, task: Task, goals: Array, ways: Ints, slowness: Array) -> Array:
        """The same one for every plan of a task, and only if it serves them all."""
        links, drones = self._setup.mission.connectivity, ways == Way.UNDER_WAY
        assert links is not None
        self._common_ends = self._common_ends or (middle_of(task.positions[drones]), middle_of(goals[drones]))
        closed = other_ways(
            self._table, slowness[self.space.kinds[drones][0]], *self._common_ends, links.range
        )
        narrowed = np.where(closed, np.inf, slowness)
        return narrowed if (self._ways(task, goals, narrowed) == ways).all() else slowness

    def _first_order(self, drones: list[int], starts: Array, goals: Array, slowness: Array) -> list[int]:
        """The longest journeys first, but all that go one way before any that go the other.

        A linked swarm goes front first, which keeps it close.
        """
        journeys, lattice = goals - starts, self.space.lattice
        ranks = -np.linalg.norm(journeys, axis=1)
        if self.linked:
            times = self._table.times_from(
                slowness, nearest_free(lattice, slowness, middle_of(goals[drones]))
            )
            ranks[drones] = times[[nearest_free(lattice, slowness, starts[i]) for i in drones]]
        ranks += self._random.normal(0, _SHUFFLE * len(self._snags), len(ranks))
        leader = min(drones, key=lambda i: (i != self._setup.priority, ranks[i]))
        against = (journeys @ journeys[leader] < 0) & (not self.linked)
        return sorted(drones, key=lambda i: (i != leader, against[i], ranks[i]))

    def avoid(self, places: list[Array]) -> None:
        """Drones are stuck on their way to these (3,) m. The next plan would rather go elsewhere."""
        self._snags.extend(places)
        self._order = []

    def forget(self) -> None:
        """What it has learnt of the last task."""
        self._snags.clear()
        self._common_ends = None
