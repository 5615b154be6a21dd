"""Who has arrived, who is stuck, and who flies as the planner says."""

import math

import numpy as np

from stack.arrays import Array, Flags
from stack.config.braking import tilt_accel
from stack.config.references import Goal, Waypoints
from stack.config.setup import Setup
from stack.flight.landing import stopping_points
from stack.flight.paths import Paths
from stack.flight.supervisor.stalls import STALL_SECONDS, Stalls
from stack.flight.supervisor.steering import Steering
from stack.messages.limit_bits import flags_of
from stack.messages.topics import Guidance, Plan, Planar, State
from stack.messages.vocabulary import CONSTRAINTS, Guided, Mode, Way, is_cruising

GUIDANCE_SECONDS = 0.25  # from the state that it was made from; then the drones stop

_WATCH_PERIOD = 0.045
_STILL = 0.2  # m/s
_VEERING_SECONDS = 5.0  # without progress, for a drone that is not still: it may get round by itself
_NUDGED = 2.0  # tolerances by which a drone that has arrived may be moved, and keep its time
_SETTLING_SECONDS = 0.5  # for which all have been there, when their arrival ends the mission
_BLAME_SECONDS = 0.5  # before the mission's end, from when the filter says what holds each drone
_NEW_TARGET = 0.5  # m by which a helped drone's reference moves before it is planned for again


class Navigation:
    """The planner only ever replaces a drone's goal by a velocity, for as long as its guidance is fresh."""

    def __init__(self, setup: Setup) -> None:
        mission, self._setup = setup.mission, setup
        references = [drone.reference for drone in mission.drones]
        self._paths, self._stalls = Paths(setup.references), Stalls(setup.count)
        self._last_leg = np.array([reference.starts[-2:][0] for reference in setup.references])
        self._axes = np.arange(3) < mission.dimensions
        self._has_goal = np.array([isinstance(each, Goal) for each in references])
        helping = mission.control.resolve_deadlocks and mission.barriers and not mission.control.nominal
        self._may_be_helped = np.array([isinstance(each, Waypoints) for each in references]) & bool(helping)
        self._helped, self._help_targets = np.zeros(setup.count, np.bool_), setup.starts.copy()
        self._held_by_barrier = np.zeros(setup.count, np.bool_)
        self._stops = np.full((setup.count, 3), np.nan)
        self._next_watch, self._answered = -math.inf, math.inf
        self._in_use = False

    def begin(self, plan: Plan) -> None:
        """A mission, from its start."""
        plan.arrived_at[:] = plan.off_goal[:] = np.nan
        plan.must_arrive[:] = self._has_goal | self._setup.mission.arrival.required
        self.pause()

    def pause(self) -> None:
        self._stalls.forget(np.ones(self._setup.count, np.bool_))
        self._helped[:], self._stops[:], self._answered = False, np.nan, math.inf

    def silence(self, now: float, plan: Plan) -> float:
        """s for which the planner has been asked, and has not answered."""
        return now - self._answered if self._answered < now and plan.guided.any() else 0.0

    def is_over(self, now: float, plan: Plan) -> bool:
        """Whether the mission has lasted its time, or is to end on an arrival that has come."""
        mission = self._setup.mission
        if mission.arrival.ends_mission and len(times := plan.arrived_at[np.isfinite(plan.off_goal)]):
            there = (
                times.max() < now - _SETTLING_SECONDS
                and np.nanmax(plan.off_goal) <= mission.arrival.tolerance
            )
            return bool(there) or plan.clock >= mission.duration
        return plan.clock >= mission.duration

    def fly(
        self, now: float, plan: Plan, state: State, planar: Planar, guidance: Guidance, steering: Steering
    ) -> None:
        """Call it once `steering` has written the plan."""
        if now >= self._next_watch:
            self._next_watch = now + _WATCH_PERIOD
            tracking = (plan.mode == Mode.TRACK.value) & (plan.demand == 0)
            self._watch_arrivals(now, plan, state, steering)
            self._watch_stalls(now, plan, state, planar, tracking & ~self._has_goal)
            self._in_use = bool(self._has_goal.any() or self._helped.any())
        if not (self._in_use or (steering.used and steering.guided.any())):
            self._answered = math.inf
            return
        tracking = (plan.mode == Mode.TRACK.value) & (plan.demand == 0)
        own, helped = tracking & self._has_goal, tracking & self._helped
        plan.guided[:], plan.target[:] = steering.guided * is_cruising(plan.mode), steering.goal
        plan.guided[own], plan.target[own] = Guided.TO_GOAL, self._setup.destinations[own]
        plan.guided[helped], plan.target[helped] = Guided.HELPED, self._help_targets[helped]
        self.guide(now, plan, state, guidance)
        self._stalls.forget(over := self._helped & (plan.way > Way.UNDER_WAY.value))
        self._helped &= ~over
        pool = (plan.guided == Guided.POOLED.value) & (plan.way != 0)
        if pool.any() and sorted(guidance.assigned[pool].tolist()) == sorted(plan.target[pool].tolist()):
            steering.guided[pool], steering.goal[pool] = Guided.TO_GOAL, guidance.assigned[pool]

    def guide(self, now: float, plan: Plan, state: State, guidance: Guidance) -> None:
        """Carry out `plan.guided`. Without a way, a drone stops, unless it is only being helped."""
        guided, fresh = plan.guided != 0, guidance.seq > 0 and now - guidance.arrival < GUIDANCE_SECONDS
        fresh = fresh and bool(np.isfinite(guidance.velocity[guided]).all())
        self._answered = math.inf if not guided.any() else now if fresh else min(self._answered, now)
        answered = (guidance.target == plan.target).all(axis=1)
        # A script may move a goal faster than the planner answers, and the old way serves until then.
        flying = guided & fresh & (guidance.way == Way.UNDER_WAY.value)
        plan.way[:] = guidance.way * (guided & answered & fresh)
        ending = (plan.way == Way.LAST_LEG.value) & (plan.guided == Guided.TO_GOAL.value)
        stopping = guided & ~flying & ~ending & (plan.guided != Guided.HELPED.value)
        self._stop(stopping, plan, state)
        plan.mode[flying], plan.velocity[flying] = Mode.VELOCITY, guidance.velocity[flying]
        plan.mode[ending], plan.goal[ending] = Mode.GOAL, plan.target[ending]

    def _stop(self, drones: Flags, plan: Plan, state: State) -> None:
        self._stops[~drones] = np.nan
        if (new := drones & np.isnan(self._stops[:, 0])).any():
            points = stopping_points(state.position, state.velocity, tilt_accel(self._setup.lab))
            self._stops[new] = np.where(self._axes, points, self._setup.mission.height)[new]
        plan.mode[drones], plan.goal[drones] = Mode.GOAL, self._stops[drones]

    def _distances(self, places: Array, state: State) -> Array:
        return np.asarray(np.linalg.norm((places - state.position) * self._axes, axis=1))

    def _watch_arrivals(self, now: float, plan: Plan, state: State, steering: Steering) -> None:
        """A drone that has begun to land keeps its last figures."""
        setup, cruising = self._setup, is_cruising(plan.mode)
        if setup.script:
            distances, due = np.where(plan.to_go < math.inf, plan.to_go, np.nan), cruising
            plan.must_arrive[cruising] = (steering.guided != 0)[cruising] | setup.mission.arrival.required
        else:
            distances, due = self._distances(setup.destinations, state), plan.clock >= self._last_leg
        reach = setup.mission.arrival.tolerance * np.where(np.isnan(plan.arrived_at), 1.0, _NUDGED)
        times = np.where(due & (distances <= reach), np.fmin(plan.arrived_at, now), np.nan)
        plan.off_goal[cruising], plan.arrived_at[cruising] = distances[cruising], times[cruising]

    def _watch_stalls(self, now: float, plan: Plan, state: State, planar: Planar, tracking: Flags) -> None:
        mission = self._setup.mission
        self._paths.move(plan.clock)
        references = self._paths.array["value"][:, 0]
        wanted = np.where(tracking[:, None] & self._axes, references, state.position)
        seconds = self._stalls.seconds(now, state.position, wanted, mission.arrival.tolerance)
        still = np.linalg.norm(state.velocity, axis=1) < _STILL
        plan.stuck[:] = stuck = (seconds > _VEERING_SECONDS) | (
            (seconds > STALL_SECONDS) & (still | (plan.stuck != 0))
        )
        short = (
            plan.clock > mission.duration - _BLAME_SECONDS
            and (plan.off_goal > mission.arrival.tolerance).any()
        )
        plan.blame = bool(short or stuck.any() or self._in_use)
        if not (stuck & self._may_be_helped).any() and not self._helped.any():
            self._held_by_barrier[:] = False
            return
        held = flags_of(planar.held_by, planar.more_held_by, len(CONSTRAINTS) + len(mission.barriers))
        self._held_by_barrier = stuck & (self._held_by_barrier | held[:, len(CONSTRAINTS) :].any(axis=1))
        # Those that queue behind it are helped too.
        new = (
            stuck & self._may_be_helped & ~self._helped & (self._held_by_barrier.any() or self._helped.any())
        )
        moved = np.linalg.norm(references - self._help_targets, axis=1) > _NEW_TARGET
        self._help_targets[new | moved] = np.where(self._axes, references, mission.height)[new | moved]
        self._helped |= new
