"""The radio stage: accelerations in, setpoints out, and a landing of its own when those stop coming.

It is the last link before the drone, so it trusts nothing: a command that is stale or not finite is replaced
by braking, then by a descent, on mocap if that is alive and by dead reckoning if not.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from radio.attitude import to_setpoints
from stack.config.setup import Setup
from stack.control.altitude import COMMAND_MAX_AGE, STATE_MAX_AGE, TOUCHDOWN_HEIGHT
from stack.control.follower import PlanFollower
from stack.control.jit import cached
from stack.topics import Command, Plan, Planar, State, Vertical
from stack.vocabulary import Mode, Phase, Source

Array = NDArray[np.float64]
Ints = NDArray[np.int64]

LOST_SECONDS = 0.25  # without a usable command or estimate, after which a drone descends
RADIO_TIMEOUT = 0.01  # the stage steps at least this often, frames or no frames
WATCHDOG_PERIOD = 0.2  # the firmware cuts the motors after 1 s without

_SINK_SPEED = 0.45
_BRAKE_GAIN = 2.5
_SEEN_SINK_GAIN = 6.0  # enough to bring down a drone that is a fifth stronger than we think
# Dead reckoning may be wrong about the floor: press down at this rate for this long before stopping the motors.
_SETTLE_ACCEL, _SETTLE_SECONDS = 1.2, 1.1
_OFF, _CLIMB, _LAND = int(Mode.OFF), int(Mode.CLIMB), int(Mode.LAND)
_BLIND, _CUT = int(Mode.BLIND), int(Mode.CUT)
_FILTER, _BRAKE = int(Source.FILTER), int(Source.BRAKE)
_DESCENT, _RECKONED = int(Source.DESCENT), int(Source.BLIND)

MEMORY = np.dtype(
    [
        ("member", "i8"),
        ("down", "i8"),
        ("verified", "i8"),
        ("velocity", "f8", (3,)),
        ("height", "f8"),
        ("settled", "f8"),
        ("yaw", "f8"),
    ]
)


@cached
def _own_descent(drone: Any, step: float, sinking: bool, seen: bool) -> float:
    """The vertical acceleration that holds height or sinks; marks the drone down at the end."""
    accel = (_SEEN_SINK_GAIN if seen else _BRAKE_GAIN) * (-_SINK_SPEED * sinking - drone.velocity[2])
    if sinking and drone.height < TOUCHDOWN_HEIGHT:
        drone.settled += step
        drone.down = seen or drone.settled > _SETTLE_SECONDS
        accel = -_SETTLE_ACCEL
    elif sinking and seen and drone.velocity[2] > -0.1:  # resting on something above the floor?
        drone.settled += 0.25 * step
        drone.down = drone.settled > _SETTLE_SECONDS
    return min(max(accel, -3.0), 3.0)


@cached
def _choose(
    drones: Any,
    step: float,
    ages: tuple[float, float, float],
    owns_height: bool,
    mode: Ints,
    stand_in: Ints,
    ground: Array,
    state: tuple[Array, Array, Array, Array],
    planar: tuple[Array, Array, Array],
    vertical: tuple[Array, Array, Array, Ints],
    mass: Array,
    accel: Array,
    heading: Array,
    effective_mass: Array,
    source: Ints,
) -> None:
    state_age, planar_age, vertical_age = ages
    position, velocity, yaw, body_age = state
    planar_accel, trim, tilt_gain = planar
    climb_accel, thrust_scale, hover_scale, landed = vertical
    for i in range(len(drones)):
        drone = drones[i]
        source[i] = 0
        body = stand_in[i] - 1 if stand_in[i] else i
        age = state_age + body_age[body]
        seen = age < STATE_MAX_AGE and math.isfinite(position[body, 2] + velocity[body].sum() + yaw[body])
        seen = seen and (mode[i] != _BLIND or body != i)
        if seen:
            drone.velocity[:] = velocity[body]
            drone.height, drone.yaw = position[body, 2] - ground[body], yaw[body]
        if mode[i] == _OFF:
            drone.down, drone.verified, drone.settled = 0, 0, 0.0
        elif landed[i]:
            drone.down = 1
        elif _CLIMB < mode[i] < _LAND:
            drone.verified = 1
        if not drone.member or drone.down or mode[i] == _OFF or mode[i] == _CUT:
            continue
        steered = mode[i] <= _LAND and body_age[i] < STATE_MAX_AGE
        planar_ok = steered and planar_age < COMMAND_MAX_AGE and math.isfinite(planar_accel[i].sum())
        vertical_ok = (
            steered and vertical_age < COMMAND_MAX_AGE and math.isfinite(climb_accel[i] + thrust_scale[i])
        )
        scale = thrust_scale[i] if vertical_ok else hover_scale[i]
        if math.isfinite(scale) and scale > 0:
            effective_mass[i] = mass[i] / scale
        source[i] = _FILTER if planar_ok and vertical_ok else _BRAKE
        for axis in range(2):
            brake = min(max(-_BRAKE_GAIN * drone.velocity[axis], -2.5), 2.5)
            drone.velocity[axis] += step * brake
            own = brake / max(tilt_gain[i], 0.55) + trim[i, axis] if tilt_gain[i] > 0 else brake
            # Until its response has been checked, "brake" might mean "speed up": level is all that is sure.
            own = own if drone.verified and math.isfinite(own) else 0.0
            accel[i, axis] = planar_accel[i, axis] if planar_ok else own
        if vertical_ok:
            accel[i, 2] = planar_accel[i, 2] if planar_ok and owns_height else climb_accel[i]
        else:
            sinking = mode[i] >= _LAND or max(age, vertical_age) > LOST_SECONDS
            accel[i, 2] = _own_descent(drone, step, sinking, seen)
            drone.velocity[2] += step * accel[i, 2]
            drone.height += step * drone.velocity[2]
            if sinking:
                source[i] = _DESCENT if seen else _RECKONED
        heading[i] = drone.yaw


class RadioStage:
    """After each step, `out.setpoint` is to be sent if `due`; `arm`, `feed` and `cut` name who gets those."""

    def __init__(self, setup: Setup, members: tuple[int, ...]) -> None:
        count = setup.count
        self.out = Command(count)
        self.due = False
        self.arm: NDArray[np.bool_] | None = None
        self.feed: NDArray[np.bool_] | None = None
        self.cut: NDArray[np.bool_] | None = None
        self._drones = np.zeros(count, MEMORY)
        self._drones["member"][list(members)] = 1
        self.members = self._drones["member"] != 0
        self._masses = setup.masses
        self._work = (np.zeros((count, 3)), np.zeros(count), setup.masses.copy())
        self._max_tilt = math.radians(setup.lab.vehicle.max_tilt_deg)
        self._period = 1 / setup.lab.radio.rate_hz
        self._slack = 0.5 / setup.lab.mocap.rate_hz
        self._every_frame = setup.lab.radio.rate_hz >= setup.lab.mocap.rate_hz
        self._follower = PlanFollower()
        self._stopped = np.full(count, _CUT)
        self._next_send = self._next_service = -math.inf
        self._was_cut = np.zeros(count, np.bool_)
        self._plan_seq = 0

    def step(
        self, now: float, state: State, plan: Plan, planar: Planar, vertical: Vertical, stop: bool
    ) -> Command:
        out = self.out
        step = min(now - out.time, 0.1)
        out.fresh = planar.seq != out.planar_seq and vertical.seq != out.vertical_seq
        out.follow(planar if planar.arrival <= vertical.arrival else vertical, now)
        out.state_seq, out.plan_seq = state.seq, plan.seq
        out.planar_seq, out.vertical_seq = planar.seq, vertical.seq
        newly_stopped = stop and not out.stop
        out.stop = stop or out.stop
        plan = self._follower.current(now, plan, state)
        out.orphaned = self._follower.orphaned
        mode = self._stopped if out.stop else plan.mode
        accel, heading, effective_mass = self._work
        _choose(
            self._drones,
            step,
            (now - state.arrival, now - planar.arrival, now - vertical.arrival),
            planar.owns_height != 0,
            mode,
            plan.stand_in,
            plan.ground,
            (state.position, state.velocity, state.yaw, state.age),
            (planar.accel, planar.trim, planar.tilt_gain),
            (vertical.accel, vertical.thrust_scale, vertical.hover_scale, vertical.landed),
            self._masses,
            accel,
            heading,
            effective_mass,
            out.source,
        )
        to_setpoints(accel, heading, effective_mass, out.source, self._max_tilt, out.setpoint)
        self._schedule(now, plan, mode, newly_stopped)
        return out

    def _schedule(self, now: float, plan: Plan, mode: Ints, newly_stopped: bool) -> None:
        self.due = plan.armed != 0 and (self._every_frame or now + self._slack >= self._next_send)
        if self.due:
            self._next_send = max(self._next_send, now - self._slack) + self._period
        self.arm = self.feed = self.cut = None
        service = now >= self._next_service
        if service and plan.armed:
            self._next_service = now + WATCHDOG_PERIOD
            self.feed = self.members & (mode != _CUT)
            if plan.phase == Phase.ARM:
                self.arm = self.feed
        # An emergency stop has no reply, so it is repeated.
        if plan.armed and (newly_stopped or service or plan.seq != self._plan_seq) and mode.max() == _CUT:
            cut = self.members & (mode == _CUT)
            if service or (cut != self._was_cut).any():
                self.cut = self._was_cut = cut
        self._plan_seq = plan.seq
