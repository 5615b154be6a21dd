"""The filter stage: nominal command, Matrix CBF filter, vehicle compensation."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from filter.solver import Route
from filter.solver.kernels.layout import Box
from filter.swarm import SwarmFilter, SwarmLimits
from filter.swarm.filter import kernel_view
from radio.attitude import GRAVITY, MAX_FORCE
from stack.arrays import Array, Drones, Flags
from stack.config.setup import Setup
from stack.flight.barriers import build_barriers
from stack.flight.follower import PlanFollower
from stack.flight.jit import entry
from stack.flight.nominal import NominalController
from stack.flight.vehicle import MOTION, VehicleModel
from stack.messages.topics import Plan, Planar, State, Vertical
from stack.messages.vocabulary import CONSTRAINTS, Mode, is_steered

_TILT_SHARE = 0.7  # of the tilt limit; the rest is kept for drag, bias and a weak tilt gain
_MAX_SINK_ACCEL = 3.5
_LOST_PADDING = 0.2  # m around a drone that is flying blind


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


class _Envelope(NamedTuple):
    tilt_accel: float  # m/s² that the tilt limit leaves to the filter
    lowest: float  # m, for a drone's centre on a 3-D mission


@entry
def _brief_filter(
    envelope: _Envelope,
    on_mission: bool,
    max_thrust: Array,
    states: Drones,
    plans: Drones,
    verticals: Drones,
    motions: Drones,
    swarm_box: Box,
) -> None:
    """Tell the filter who can be steered, how hard, and who is only an obstacle."""
    swarm = swarm_box[0]
    for i in range(len(plans)):
        state, plan, motion = states[i], plans[i], motions[i]
        swarm.controlled[i] = motion.steered = is_steered(plan.mode) and not verticals[i].landed
        swarm.linked[i] = on_mission and motion.steered and plan.mode != Mode.LAND
        motion.aloft = motion.steered and state.position[2] > plan.ground + 0.02
        swarm.padding[i] = min(0.3 * state.age, _LOST_PADDING) if plan.mode == Mode.BLIND else 0.0
        swarm.floor[i] = envelope.lowest if swarm.linked[i] else -10.0
        if not motion.steered and (state.age > 0.1 or plan.mode == Mode.OFF):
            for axis in range(3):
                motion.position[axis], motion.velocity[axis] = state.position[axis], 0.0
        # Tilt and climb share the thrust: with both at their limits the drone is at its ceiling.
        ceiling = max(max_thrust[i] * verticals[i].hover_scale, 1.03 * GRAVITY)
        swarm.max_accel[i] = min(envelope.tilt_accel, 0.7 * math.sqrt(ceiling**2 - GRAVITY**2))
        swarm.max_climb_accel[i] = math.sqrt(ceiling**2 - swarm.max_accel[i] ** 2) - GRAVITY
        if not motion.aloft:  # the thrust scale is not known yet
            swarm.max_climb_accel[i] = 2.0


class FilterStage:
    """`stopwatch` times the solve for the record; nothing else depends on it."""

    def __init__(self, setup: Setup, stopwatch: Callable[[], float]) -> None:
        mission, count = setup.mission, setup.count
        self.out = Planar(count)
        self._stopwatch = stopwatch
        self._dim, self._order = mission.dimensions, mission.filter.order
        self._velocity_gain = mission.velocity_gain
        self._filter_on = setup.filter_on
        self._vehicle = VehicleModel(setup) if setup.physics == "quadrotor" else None
        self._lead = self._vehicle.lead if self._vehicle and self._order == 2 else 0.0
        self._nominal = NominalController(setup, self._lead)
        self._filter = SwarmFilter(count, self._dim, swarm_limits(setup), mission.filter.backend)
        self._filter.max_sink_accel[:] = _MAX_SINK_ACCEL
        self._box = kernel_view(self._filter)
        self._barriers = build_barriers(setup)
        self._follower = PlanFollower()
        self._envelope = _Envelope(
            _TILT_SHARE * GRAVITY * math.tan(math.radians(setup.lab.vehicle.max_tilt_deg)),
            setup.lab.room.low[2] + mission.filter.radius,
        )
        self._max_thrust = MAX_FORCE / setup.masses
        self._motions = np.zeros(count, MOTION)
        self._position, self._velocity, self._wanted = (
            self._motions[f] for f in ("position", "velocity", "wanted")
        )
        names = (*CONSTRAINTS, *(barrier.name for barrier in self._barriers))
        self._bits = lru_cache(256)(
            lambda among: sum(1 << k for k, name in enumerate(names) if name in among)
        )
        self._obstacles = self._bits(("collision", *(b.name for b in self._barriers if not b.mission_only)))

    def step(self, now: float, state: State, plan: Plan, vertical: Vertical) -> Planar:
        out = self.out
        frames = state.frame - out.frame
        out.follow(state, now)
        out.state_seq, out.plan_seq, out.vertical_seq = state.seq, plan.seq, vertical.seq
        plan = self._follower.current(now, plan, state)
        vehicle, motions = self._vehicle, self._motions
        if vehicle and self._order == 2:
            vehicle.predict(state, motions)
        else:
            self._position[:], self._velocity[:] = state.position, state.velocity
        on_mission = plan.on_mission != 0
        _brief_filter(
            self._envelope,
            on_mission,
            self._max_thrust,
            state.drones,
            plan.drones,
            vertical.drones,
            motions,
            self._box,
        )
        try:
            self._make_safe(now, plan)
        except ValueError as error:  # a user's barrier or controller failed
            out.error, out.route = str(error), Route.STOP
            out.u[:] = 0.0 if self._order == 1 else -self._velocity_gain * self._velocity
        out.owns_height = self._dim == 3 and out.route != Route.STOP
        if vehicle:
            self._wanted[:] = out.u
            if self._order == 1:
                # Closed on the measured velocity, the cascade's inner loop rings with a stock Crazyflie's lag.
                vehicle.predict(state, motions)
                self._wanted[:] = self._velocity_gain * (out.u - self._velocity)
            vehicle.compensate(frames, state, motions, out)
        return out

    def _make_safe(self, now: float, plan: Plan) -> None:
        out, dim = self.out, self._dim
        clock = plan.clock + plan.clock_rate * (now - plan.time)
        obstructed = out.active & self._obstacles != 0
        self._nominal.step(now, clock, plan, self._motions, obstructed, out)
        if not self._filter_on:
            out.u[:, :dim] = out.nominal[:, :dim]
            return
        started = self._stopwatch()
        position, velocity = self._position[:, :dim], self._velocity[:, :dim]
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
