"""The planner stage: it plans again when it must, and gives each guided drone's velocity along its way."""

import math

import numpy as np

from stack.arrays import Array, Flags
from stack.config.setup import Setup
from stack.flight.barrier_clocks import AT_START, Clocks, clocks_at
from stack.flight.barriers import build_barriers
from stack.flight.barriers.bodies import BodyFeed
from stack.flight.nominal import TRANSIT_SPEED
from stack.flight.planning.linked import paces
from stack.flight.planning.planner import Planner, Task
from stack.flight.planning.routes import Routes
from stack.messages.topics import Guidance, Plan, State
from stack.messages.vocabulary import Guided, Way, is_cruising

RATE_HZ = 30

_STALL_SECONDS, _STALL_CELLS = 1.5, 3.0  # without progress: this long, and the time of so many cells
_LINKED_PATIENCE = (
    5.0  # times that, while others advance: links hold a drone back until the rest have followed
)
_OFF_WAY = 3.0  # radii
_MOVED = 0.15  # m, by an obstacle or by a drone that cannot be guided
_LEAST_SECONDS = 0.5  # between two plans for that
_RETRY_SECONDS = (1.0, 8.0)  # at first and at most, where a barrier may have made way unseen


class PlannerStage:
    def __init__(self, setup: Setup) -> None:
        self.out, self._setup = Guidance(setup.count), setup
        self._barriers = build_barriers(setup)
        self._bodies = BodyFeed(self._barriers) if setup.bodies and self._barriers else None
        self._planners: dict[bool, Planner] = {}
        self._routes: Routes | None = None
        self._task: Task | None = None
        self._planner: Planner
        self._lead = setup.lead + 1 / RATE_HZ
        self._changing = any(spec.may_move for spec in setup.mission.barriers)
        self._progress_at = np.zeros(setup.count)
        self._planned_at, self._retry_seconds = -math.inf, _RETRY_SECONDS[0]
        self._advanced_at = -math.inf
        self._velocities = np.zeros((setup.count, 3))

    def wanted(self, plan: Plan) -> bool:
        """Whether to step. Once no drone is guided, it forgets its plan."""
        if not (guiding := bool(plan.guided.any())):
            self._task = None
        return guiding

    def step(self, now: float, plan: Plan, state: State) -> Guidance:
        out, clocks = self.out, clocks_at(plan, now) if self._changing else AT_START
        out.follow(state, now)
        out.plan_seq, out.state_seq = plan.seq, state.seq
        if self._bodies:
            self._bodies.update(state, 0.0, clocks[True].time)
        positions = state.position + self._lead * state.velocity
        if self._setup.mission.dimensions == 2:
            positions[:, 2] = self._setup.mission.height
        pooled, planner = plan.guided == Guided.POOLED.value, self._planner_for(bool(plan.on_mission))
        task = Task(positions, plan.target.copy(), plan.guided != 0, pooled, ~is_cruising(plan.mode), clocks)
        if self._is_new(task, planner):
            planner.forget()
            self._retry_seconds = _RETRY_SECONDS[0]
            self._plan(now, task, planner)
        elif self._is_outdated(now, task) or self._is_stuck(now):
            self._plan(now, task, planner)
        out.target[:], out.velocity[:] = task.goals, 0.0
        if routes := self._routes:
            going = routes.walk(positions, self._velocities)
            self._advanced_at = now if going.any() else self._advanced_at
            going |= routes.waiting
            going |= routes.finished & (routes.off_way < self._setup.mission.arrival.tolerance)
            self._progress_at[routes.drones] = np.where(going, now, self._progress_at[routes.drones])
            out.velocity[routes.drones] = self._velocities[routes.drones]
            if planner.linked and len(routes.drones) > 1:
                most = planner.speed * paces(self._setup.mission, positions[routes.drones], routes.remaining)
                speeds = np.linalg.norm(out.velocity[routes.drones], axis=1)
                out.velocity[routes.drones] *= (most / np.maximum(speeds, most))[:, None]
            out.way[routes.drones] = np.where(routes.finished, Way.LAST_LEG, Way.UNDER_WAY)
        return out

    def _planner_for(self, on_mission: bool) -> Planner:
        if on_mission not in self._planners:
            barriers = [barrier for barrier in self._barriers if on_mission or not barrier.mission_only]
            speed = min(self._setup.pace.max_speed, math.inf if on_mission else TRANSIT_SPEED)
            linked = on_mission and self._setup.mission.connectivity is not None
            self._planners[on_mission] = Planner(self._setup, barriers, speed, linked)
        return self._planners[on_mission]

    def _is_new(self, task: Task, planner: Planner) -> bool:
        if (old := self._task) is None or planner is not self._planner or (old.guided != task.guided).any():
            return True
        known = np.where(task.pooled[:, None], old.goals, self.out.assigned)
        changed = (task.goals != known).any(axis=1) | (task.pooled & ~old.pooled)
        return bool((changed & task.guided).any() or (old.immovable != task.immovable).any())

    def _is_outdated(self, now: float, task: Task) -> bool:
        """Whether something has moved into a way, or may have opened one."""
        old, since = self._task, now - self._planned_at
        assert old is not None
        if since < _LEAST_SECONDS:
            return False
        if _has_moved((task.positions - old.positions)[task.immovable]).any():
            return True
        if not self._changing:
            return False
        moved = _has_moved(self._planner.space.displacements(task.clocks) - self._displacements).any()
        if (self.out.way > Way.LAST_LEG.value).any():
            if due := since > self._retry_seconds:
                self._retry_seconds = min(2 * self._retry_seconds, _RETRY_SECONDS[1])
            return bool(due or moved)
        return bool(moved) and self._is_crossed(task.clocks)

    def _is_crossed(self, clocks: Clocks) -> bool:
        routes, space = self._routes, self._planner.space
        return routes is not None and any(
            space.is_crossed(routes.ahead(walker), drone, clocks)
            for walker, drone in enumerate(routes.drones)
        )

    def _is_stuck(self, now: float) -> bool:
        if not (routes := self._routes):
            return False
        patience = _STALL_SECONDS + _STALL_CELLS * self._planner.space.lattice.step / self._planner.speed
        if self._planner.linked and now - self._advanced_at < _LEAST_SECONDS:
            patience *= _LINKED_PATIENCE
        stuck = np.flatnonzero(now - self._progress_at[routes.drones] > patience)
        if len(stuck):
            self._planner.avoid([routes.ahead(walker)[:3][-1] for walker in stuck.tolist()])
        astray = routes.off_way.max() > _OFF_WAY * self._setup.mission.filter.radius
        return len(stuck) > 0 or (astray and now - self._planned_at > _LEAST_SECONDS)

    def _plan(self, now: float, task: Task, planner: Planner) -> None:
        self._task, self._planner, self._planned_at, self._progress_at[:] = task, planner, now, now
        self.out.assigned[:], self.out.way[:], self._routes = planner.plan(task)
        self._displacements = planner.space.displacements(task.clocks)
        self.out.plans += 1


def _has_moved(displacements: Array) -> Flags:
    return np.asarray(np.linalg.norm(displacements, axis=1) > _MOVED)
