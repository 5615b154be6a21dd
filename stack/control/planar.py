"""The filter stage: nominal command, Matrix CBF filter, vehicle compensation."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from filter.solver import Route
from filter.swarm import SwarmFilter, SwarmLimits
from radio.attitude import GRAVITY, MAX_FORCE
from stack.config.setup import Setup
from stack.control.follower import PlanFollower
from stack.control.jit import cached
from stack.control.nominal import NominalController
from stack.control.vehicle import VehicleModel
from stack.topics import Plan, Planar, State, Vertical
from stack.vocabulary import CONSTRAINTS, Mode

Array = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

_TILT_SHARE = 0.7  # of the tilt limit; the rest is kept for drag, bias and a weak tilt gain
_MAX_SINK_ACCEL = 3.5
_LOST_PADDING = 0.2  # m around a drone that is flying blind
_CLIMB, _LAND, _BLIND = int(Mode.CLIMB), int(Mode.LAND), int(Mode.BLIND)


def swarm_limits(setup: Setup) -> SwarmLimits:
    mission, limits, room = setup.mission, setup.mission.filter, setup.lab.room
    links, dim = mission.connectivity, mission.dimensions
    graph = {}
    if links:
        graph = {
            "link_range": links.range,
            "epsilon": links.epsilon,
            "weight": links.weight,
            "link_gain": links.gain,
        }
    return SwarmLimits(
        **limits.model_dump(include={"order", "radius", "max_speed", "collision_gain", "c1", "c2"}),
        vertical_radius=limits.vertical_radius if dim == 3 else None,
        room=(room.low[:dim], room.high[:dim]),
        margin=setup.margin,
        **graph,  # type: ignore[arg-type]
    )


@cached
def _brief_filter(
    settings: tuple[float, float],
    on_mission: bool,
    mode: Ints,
    ground: Array,
    landed: Ints,
    hover_scale: Array,
    max_thrust: Array,
    measured: Array,
    age: Array,
    motion: tuple[Array, Array],
    aloft: Flags,
    controlled: Flags,
    linked: Flags,
    padding: Array,
    floor: Array,
    max_accel: Array,
    max_climb_accel: Array,
) -> None:
    """Tell the filter who can be steered, how hard, and who is only an obstacle."""
    tilt_accel, lowest = settings
    position, velocity = motion
    for i in range(len(mode)):
        controlled[i] = _CLIMB <= mode[i] <= _LAND and not landed[i]
        linked[i] = on_mission and controlled[i] and mode[i] != _LAND
        aloft[i] = controlled[i] and measured[i, 2] > ground[i] + 0.02
        padding[i] = min(0.3 * age[i], _LOST_PADDING) if mode[i] == _BLIND else 0.0
        floor[i] = lowest if linked[i] else -10.0
        if not controlled[i] and (age[i] > 0.1 or mode[i] < _CLIMB):
            for axis in range(3):
                position[i, axis], velocity[i, axis] = measured[i, axis], 0.0
        # Tilt and climb share the thrust: with both at their limits the drone is at its ceiling.
        ceiling = max(max_thrust[i] * hover_scale[i], 1.03 * GRAVITY)
        max_accel[i] = min(tilt_accel, 0.7 * math.sqrt(ceiling**2 - GRAVITY**2))
        max_climb_accel[i] = math.sqrt(ceiling**2 - max_accel[i] ** 2) - GRAVITY
        if not aloft[i]:  # the thrust scale is not known yet
            max_climb_accel[i] = 2.0


class FilterStage:
    """`stopwatch` times the solve for the record; nothing else depends on it."""

    def __init__(self, setup: Setup, stopwatch: Callable[[], float]) -> None:
        mission, count = setup.mission, setup.count
        self.out = Planar(count)
        self._stopwatch = stopwatch
        self._dim, self._order = mission.dimensions, mission.filter.order
        self._velocity_gain = mission.velocity_gain
        self._filter_on = setup.filter_on
        self._rate = setup.lab.mocap.rate_hz
        self._vehicle = VehicleModel(setup) if setup.physics == "quadrotor" else None
        self._look_ahead = self._vehicle is not None and self._order == 2
        self._lead = float(self._vehicle.lead[0]) if self._vehicle and self._look_ahead else 0.0
        self._nominal = NominalController(setup, self._lead)
        self._filter = SwarmFilter(count, self._dim, swarm_limits(setup), mission.filter.backend)
        self._filter.max_sink_accel[:] = _MAX_SINK_ACCEL
        self._barriers = setup.build_barriers()
        self._follower = PlanFollower()
        self._settings = (
            _TILT_SHARE * GRAVITY * math.tan(math.radians(setup.lab.vehicle.max_tilt_deg)),
            setup.lab.room.low[2] + mission.filter.radius,
        )
        self._max_thrust = MAX_FORCE / setup.masses
        self._motion = (np.zeros((count, 3)), np.zeros((count, 3)))
        if self._vehicle and self._look_ahead:
            self._motion = (self._vehicle.position, self._vehicle.velocity)
        self._aloft = np.zeros(count, np.bool_)
        names = (*CONSTRAINTS, *(barrier.name for barrier in self._barriers))
        self._bits = lru_cache(256)(
            lambda among: sum(1 << k for k, name in enumerate(names) if name in among)
        )
        self._obstacles = self._bits(("collision", *(b.name for b in self._barriers if not b.mission_only)))

    def step(self, now: float, state: State, plan: Plan, vertical: Vertical) -> Planar:
        out, swarm = self.out, self._filter
        frames = state.frame - out.frame
        out.follow(state, now)
        out.state_seq, out.plan_seq, out.vertical_seq = state.seq, plan.seq, vertical.seq
        plan = self._follower.current(now, plan, state)
        position, velocity = self._motion
        if self._vehicle:
            self._vehicle.predict(state)
        if not self._look_ahead:
            position[:], velocity[:] = state.position, state.velocity
        _brief_filter(
            self._settings,
            plan.on_mission != 0,
            plan.mode,
            plan.ground,
            vertical.landed,
            vertical.hover_scale,
            self._max_thrust,
            state.position,
            state.age,
            self._motion,
            self._aloft,
            swarm.controlled,
            swarm.linked,
            swarm.padding,
            swarm.floor,
            swarm.max_accel,
            swarm.max_climb_accel,
        )
        try:
            self._make_safe(now, plan)
        except ValueError as error:  # a user's barrier or controller failed
            out.error, out.route = str(error), Route.STOP
            out.u[:] = 0.0 if self._order == 1 else -self._velocity_gain * velocity
        out.owns_height = self._dim == 3 and out.route != Route.STOP
        if self._vehicle:
            # Closed on the measured velocity, the cascade's inner loop rings with a stock Crazyflie's lag.
            wanted = out.u if self._order == 2 else self._velocity_gain * (out.u - self._vehicle.velocity)
            self._vehicle.compensate(frames, wanted, swarm.controlled, self._aloft, state, out)
        return out

    def _make_safe(self, now: float, plan: Plan) -> None:
        out, dim = self.out, self._dim
        clock = plan.clock + plan.clock_rate * (now - plan.time)
        obstructed = out.active & self._obstacles != 0
        self._nominal.step(now, clock, plan, self._motion, obstructed, out.u, out.reference, out.nominal)
        if not self._filter_on:
            out.u[:, :dim] = out.nominal[:, :dim]
            return
        started = self._stopwatch()
        position, velocity = self._motion[0][:, :dim], self._motion[1][:, :dim]
        extra = [
            constraint
            for barrier in self._barriers
            if plan.on_mission or not barrier.mission_only
            for constraint in barrier.constraints(
                position,
                velocity,
                clock + self._lead,
                self._subjects(barrier.mission_only),
                clock_rate=plan.clock_rate,
            )
        ]
        result = self._filter.step(position, out.nominal[:, :dim], velocity, plan.priority, extra)
        out.solve_time = self._stopwatch() - started
        out.u[:, :dim] = result.u
        out.route, out.active, out.gave_way = (
            result.route,
            self._bits(result.active),
            self._bits(result.gave_way),
        )

    def _subjects(self, mission_only: bool) -> Flags:
        return self._filter.linked if mission_only else self._filter.controlled
