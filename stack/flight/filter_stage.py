"""The filter stage: nominal command, Matrix CBF filter, vehicle compensation."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from filter.solver import Result
from filter.swarm import SwarmFilter
from filter.swarm.filter import kernel_view
from radio.attitude import THRUST_CEILING
from stack.arrays import Array, Ints
from stack.config.barriers import Python
from stack.config.braking import highest_c1
from stack.config.setup import Setup
from stack.flight.altitude_stage import COMMAND_MAX_AGE
from stack.flight.barrier_clocks import AT_START, Clocks, clocks_at
from stack.flight.barriers import build_barriers
from stack.flight.barriers.bodies import BodyFeed
from stack.flight.barriers.guards import Guards, shapes_of
from stack.flight.blame import Blame
from stack.flight.controller_stage import WISH_SECONDS
from stack.flight.envelope import brief_filter, envelope_of, swarm_limits
from stack.flight.follower import PlanFollower
from stack.flight.jit import pinned
from stack.flight.landing import LandingPlanner
from stack.flight.nominal import NominalController
from stack.flight.vehicle import MOTION, VehicleModel
from stack.messages.limit_bits import WORD, words_of
from stack.messages.topics import Plan, Planar, State, Vertical, Wish
from stack.messages.vocabulary import Mode, constraint_names, is_cruising, limit_names

_SLOW = 1.0  # m/s; take-off, transit and landing stay under this


class FilterStage:
    """`stopwatch` times the solve for the record; nothing else depends on it.

    Without `user_code` it leaves out the mission's Python barriers and controller, and so stops every drone that
    would need them.
    """

    def __init__(self, setup: Setup, stopwatch: Callable[[], float], user_code: bool = True) -> None:
        mission, count = setup.mission, setup.count
        self.out = Planar(count)
        self._setup, self._stopwatch = setup, stopwatch
        self._dim, self._order = mission.dimensions, mission.filter.order
        self._velocity_gain = mission.velocity_gain
        self._filter_on = setup.filter_on
        self._vehicle = VehicleModel(setup) if setup.physics == "quadrotor" else None
        self._lead = self._vehicle.lead if self._vehicle and self._order == 2 else 0.0
        self._nominal = NominalController(setup)
        declared = tuple(spec for spec in mission.barriers if user_code or not isinstance(spec, Python))
        self._barriers = build_barriers(setup, declared)
        self._barriers_move = any(spec.may_move for spec in declared)
        self._filter = SwarmFilter(
            count,
            self._dim,
            swarm_limits(setup),
            mission.filter.backend,
            barriers=shapes_of(self._barriers),
            period=1 / setup.lab.mocap.rate_hz,
        )
        self._box, self._envelope = kernel_view(self._filter), envelope_of(setup)
        self._has_controller = mission.control.nominal is not None
        self._halted = not user_code and (self._has_controller or declared != mission.barriers)
        self._asking_since = math.inf
        self._follower = PlanFollower()
        self._brief_filter = pinned(brief_filter)
        self._max_thrust = THRUST_CEILING * setup.full_thrust
        self._motions = np.zeros(count, MOTION)
        self._position, self._velocity, self._wanted = (
            self._motions[f] for f in ("position", "velocity", "wanted")
        )
        self._steered_axes = [
            each[:, : self._dim] for each in (self._position, self.out.nominal, self._velocity, self.out.u)
        ]
        self._landings = LandingPlanner(setup, self._barriers, self._motions, self._filter.padding)
        self._guards = Guards(self._barriers, mission.height, self._motions, self._filter)
        self._fast_c1 = setup.c1
        self._slow_c1 = max(min(mission.filter.c1, highest_c1(_SLOW, mission.filter.c2, setup.lab)), setup.c1)
        self._periods = 0
        self._standstill = np.zeros((count, 3))
        self._wishes_accel = mission.control.returns == "acceleration"
        self._blame = Blame(self._filter, limit_names(spec.name for spec in mission.barriers))
        self._blame.write(self.out.drones)  # compiled before any flight
        self._always_blames, self._has_blamed = setup.script is not None, False
        self._bodies = BodyFeed(self._barriers) if setup.bodies and self._barriers else None
        names = constraint_names(spec.name for spec in mission.barriers)
        self._limits = {name: k for k, name in enumerate(names)}
        self._solid = {"collision", "downwash", *(b.name for b in self._barriers if not b.mission_only)}
        self._words = lru_cache(256)(self._words_of)
        self._obstacles = self._words(())[2]

    def _words_of(self, names: tuple[str, ...]) -> tuple[int, list[int], Ints]:
        """The first word of these limits' bits, the others, and all the words of the obstacles among them."""
        first, *more = words_of({self._limits[name] for name in names if name in self._limits})
        return first, more, np.array(words_of(self._limits[name] for name in self._solid.intersection(names)))

    def rehearse(self) -> None:
        """Touch the memory and the code of a step, in the process that will fly. It changes no later result."""
        count = self.out.count
        FilterStage(self._setup, self._stopwatch, user_code=False).step(
            0.0, State(count), Plan(count), Vertical(count), Wish(count)
        )
        position, nominal, velocity, _ = self._steered_axes
        self._filter.controlled = False
        self._filter.step(position, nominal, velocity)
        self._filter.reset()

    def take_over(self, state: State, last: Planar) -> None:
        """Carry on from another instance's last record."""
        self._periods = state.periods
        self._landings.reset()
        self.out.trim[:] = np.nan_to_num(last.trim, posinf=0.0, neginf=0.0)
        if self._vehicle:
            self._vehicle.take_over(state, last)

    def step(self, now: float, state: State, plan: Plan, vertical: Vertical, wish: Wish) -> Planar:
        out, vehicle, motions = self.out, self._vehicle, self._motions
        if out.seq and now - out.time > COMMAND_MAX_AGE and plan.armed:  # the standby has flown meanwhile
            self.take_over(state, out)
        periods, self._periods = state.periods - self._periods, state.periods
        out.follow(state, now)
        out.state_seq, out.plan_seq, out.vertical_seq, out.wish_seq = (
            state.seq,
            plan.seq,
            vertical.seq,
            wish.seq,
        )
        plan = self._follower.current(now, plan, state)
        out.clock = plan.clock + plan.clock_rate * (now - plan.time + self._lead)
        clocks = clocks_at(plan, now + self._lead) if self._barriers_move else AT_START
        out.owns_height = self._dim == 3
        if self._bodies:
            self._bodies.update(state, self._lead, clocks[True].time)
        if vehicle and self._order == 2:
            vehicle.predict(state, motions)
        else:
            self._position[:], self._velocity[:] = state.position, state.velocity
        on_mission = plan.on_mission != 0
        padded = self._brief_filter(
            self._envelope,
            on_mission,
            self._max_thrust,
            state.drones,
            plan.drones,
            vertical.drones,
            motions,
            self._box,
        )
        if self._slow_c1 != self._fast_c1:
            self._set_gain(on_mission)
        self._landings.step(now, clocks, state, plan, vertical, out)
        wished = self._heed(now, plan, wish) if self._has_controller else None
        self._nominal.step(
            now, self._halt(plan) if self._halted else plan, motions, self._obstacles, wished, out
        )
        if self._filter_on:
            self._make_safe(plan, clocks, self._motions["padding"] if padded else None)
        else:
            out.u[:, : self._dim] = out.nominal[:, : self._dim]
        if vehicle:
            self._wanted[:] = out.u
            if self._order == 1:
                # Closed on the measured velocity, the cascade's inner loop rings with a stock Crazyflie's lag.
                vehicle.predict(state, motions)
                self._wanted[:] = self._velocity_gain * (out.u - self._velocity)
            vehicle.compensate(periods, state, motions, out, vertical)
        return out

    def _set_gain(self, on_mission: bool) -> None:
        """A fast mission's early braking would only hinder the slow flight before and after it."""
        c1 = self._filter.limits.c1
        if on_mission and c1 != self._fast_c1:
            self._filter.retune(self._fast_c1)
        elif not on_mission and c1 != self._slow_c1 and np.linalg.norm(self._velocity, axis=1).max() < _SLOW:
            self._filter.retune(self._slow_c1)

    def _heed(self, now: float, plan: Plan, wish: Wish) -> Array | None:
        """The user's controller's velocities while they are fresh, and a standstill once they are not."""
        out = self.out
        out.position[:], out.velocity[:] = self._position, self._velocity
        if wish.error:
            self._fail(wish.error)
        if not plan.clock_rate:
            self._asking_since, out.wish_age = math.inf, 0.0
            return None
        self._asking_since = min(self._asking_since, now)
        out.wish_age = now - max(wish.arrival, self._asking_since)
        fresh = wish.time >= self._asking_since and now - wish.arrival < WISH_SECONDS
        if fresh and self._wishes_accel:
            return np.asarray(self._velocity + wish.velocity / self._velocity_gain)
        return wish.velocity if fresh else self._standstill

    def _fail(self, error: str) -> None:
        """The supervisor will land them. Until then they stop, still behind every barrier that works."""
        self.out.error, self._halted = self.out.error or error, True

    def _halt(self, plan: Plan) -> Plan:
        halted = plan.copy()
        cruising = is_cruising(plan.mode)
        halted.mode[cruising], halted.velocity[:], halted.demand[:] = Mode.VELOCITY, 0.0, 0
        return halted

    def _make_safe(self, plan: Plan, clocks: Clocks, padding: Array | None) -> None:
        out, (position, nominal, velocity, safe) = self.out, self._steered_axes
        started = self._stopwatch()
        extra = self._guards.constraints(clocks, padding) if self._barriers else []
        if self._guards.error:
            self._fail(self._guards.error)
        priority = plan.priority if self._landings.right_of_way < 0 else self._landings.right_of_way
        try:
            result = self._filter.step(position, nominal, velocity, priority, extra)
        except ValueError as error:  # the solver has no room for the barriers' constraints
            self._fail(str(error))
            result = self._stop_within_shapes(position, velocity)
        out.solve_time = self._stopwatch() - started
        safe[...] = result.u
        out.route = result.route
        out.active, more_active, self._obstacles = self._words(result.active)
        out.gave_way, more_gave_way, _ = self._words(result.gave_way)
        if len(self._limits) > WORD:
            out.more_active[:], out.more_gave_way[:] = more_active, more_gave_way
        blames = self._always_blames or plan.blame != 0
        if blames or self._has_blamed:
            out.position[:], out.velocity[:] = self._position, self._velocity
            out.held_by[:], out.more_held_by[:], self._has_blamed = 0, 0, blames
            if result.active and blames:
                self._blame.write(out.drones)

    def _stop_within_shapes(self, position: Array, velocity: Array) -> Result:
        try:
            return self._filter.step(position, 0 * velocity if self._order == 1 else -velocity, velocity)
        except ValueError:  # even they are too many, which leaves the filter's own stop
            return self._filter.step(position, np.nan * velocity, velocity)
