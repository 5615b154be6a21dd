"""The radio stage: accelerations in, setpoints out, and a landing of its own when those stop coming.

It is the last link before the drone, so it trusts nothing: a command that is stale or not finite is replaced
by braking, then by a descent, on mocap if that is alive and by dead reckoning if not.
"""

import math
from typing import NamedTuple

import numpy as np

from radio.attitude import to_setpoint
from stack.arrays import Drone, Drones, Flags, Ints
from stack.config.setup import Setup
from stack.flight.altitude_stage import COMMAND_MAX_AGE, STATE_MAX_AGE, TOUCHDOWN_HEIGHT
from stack.flight.follower import PlanFollower
from stack.flight.jit import entry, kernel
from stack.messages.topics import Command, Plan, Planar, State, Vertical
from stack.messages.vocabulary import Mode, Phase, Source, is_coming_down, is_cruising, is_powered, is_steered

LOST_SECONDS = 0.25  # without a usable command or estimate, after which a drone descends
RADIO_TIMEOUT = 0.01  # the stage steps at least this often, frames or no frames
WATCHDOG_PERIOD = 0.2  # the firmware cuts the motors after 1 s without

_SINK_SPEED = 0.45
_BRAKE_GAIN = 2.5
_SEEN_SINK_GAIN = 6.0  # enough to bring down a drone that is a fifth stronger than we think
# Dead reckoning may be wrong about the floor: press down at this rate for this long before stopping the motors.
_SETTLE_ACCEL, _SETTLE_SECONDS = 1.2, 1.1

MEMORY = np.dtype(
    [
        ("member", "i8"),
        ("down", "i8"),
        ("verified", "i8"),
        ("velocity", "f8", (3,)),
        ("height", "f8"),
        ("settled", "f8"),
        ("yaw", "f8"),
        ("mass", "f8"),
        ("effective_mass", "f8"),
        ("accel", "f8", (3,)),
    ]
)


class _Tick(NamedTuple):
    step: float
    state_age: float
    planar_age: float
    vertical_age: float
    owns_height: bool
    stopped: bool
    max_tilt: float


@kernel
def _own_descent(drone: Drone, step: float, sinking: bool, seen: bool) -> float:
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


@entry
def _choose(
    tick: _Tick,
    drones: Drones,
    states: Drones,
    plans: Drones,
    planars: Drones,
    verticals: Drones,
    outs: Drones,
) -> None:
    for i in range(len(drones)):
        drone, planar, vertical, out = drones[i], planars[i], verticals[i], outs[i]
        mode = Mode.CUT.value if tick.stopped else plans[i].mode
        out.source = Source.OFF.value
        out.setpoint[0] = out.setpoint[1] = out.setpoint[2] = out.setpoint[3] = 0.0
        own_body = plans[i].stand_in == 0
        body = i if own_body else plans[i].stand_in - 1
        state, age = states[body], tick.state_age + states[body].age
        finite = math.isfinite(state.position[2] + state.velocity.sum() + state.yaw)
        seen = age < STATE_MAX_AGE and finite and (mode != Mode.BLIND or not own_body)
        if seen:
            for axis in range(3):
                drone.velocity[axis] = state.velocity[axis]
            drone.height, drone.yaw = state.position[2] - plans[body].ground, state.yaw
        if mode == Mode.OFF:
            drone.down, drone.verified, drone.settled = 0, 0, 0.0
        elif vertical.landed:
            drone.down = 1
        elif is_cruising(mode):
            drone.verified = 1
        if not drone.member or drone.down or not is_powered(mode):
            continue
        steered = is_steered(mode) and states[i].age < STATE_MAX_AGE
        planar_ok = steered and tick.planar_age < COMMAND_MAX_AGE and math.isfinite(planar.accel.sum())
        vertical_ok = (
            steered
            and tick.vertical_age < COMMAND_MAX_AGE
            and math.isfinite(vertical.accel + vertical.thrust_scale)
        )
        scale = vertical.thrust_scale if vertical_ok else vertical.hover_scale
        if math.isfinite(scale) and scale > 0:
            drone.effective_mass = drone.mass / scale
        out.source = Source.FILTER.value if planar_ok and vertical_ok else Source.BRAKE.value
        accel = drone.accel
        for axis in range(2):
            brake = min(max(-_BRAKE_GAIN * drone.velocity[axis], -2.5), 2.5)
            drone.velocity[axis] += tick.step * brake
            own = brake / max(planar.tilt_gain, 0.55) + planar.trim[axis] if planar.tilt_gain > 0 else brake
            # Until its response has been checked, "brake" might mean "speed up": level is all that is sure.
            own = own if drone.verified and math.isfinite(own) else 0.0
            accel[axis] = planar.accel[axis] if planar_ok else own
        if vertical_ok:
            accel[2] = planar.accel[2] if planar_ok and tick.owns_height else vertical.accel
        else:
            sinking = is_coming_down(mode) or max(age, tick.vertical_age) > LOST_SECONDS
            accel[2] = _own_descent(drone, tick.step, sinking, seen)
            drone.velocity[2] += tick.step * accel[2]
            drone.height += tick.step * drone.velocity[2]
            if sinking:
                out.source = Source.DESCENT.value if seen else Source.BLIND.value
        setpoint = to_setpoint(accel[0], accel[1], accel[2], drone.yaw, drone.effective_mass, tick.max_tilt)
        for column in range(4):
            out.setpoint[column] = setpoint[column]


class RadioStage:
    """After each step, `out.setpoint` is to be sent if `due`; `arm`, `feed` and `cut` name who gets those."""

    def __init__(self, setup: Setup, members: tuple[int, ...]) -> None:
        count = setup.count
        self.out = Command(count)
        self.due = False
        self.arm: Flags | None = None
        self.feed: Flags | None = None
        self.cut: Flags | None = None
        self._drones = np.zeros(count, MEMORY)
        self._drones["member"][list(members)] = 1
        self.members = self._drones["member"] != 0
        self._drones["mass"] = self._drones["effective_mass"] = setup.masses
        self._max_tilt = math.radians(setup.lab.vehicle.max_tilt_deg)
        self._period = 1 / setup.lab.radio.rate_hz
        self._slack = 0.5 / setup.lab.mocap.rate_hz
        self._every_frame = setup.lab.radio.rate_hz >= setup.lab.mocap.rate_hz
        self._follower = PlanFollower()
        self._stopped = np.full(count, Mode.CUT.value)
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
        tick = _Tick(
            step=step,
            state_age=now - state.arrival,
            planar_age=now - planar.arrival,
            vertical_age=now - vertical.arrival,
            owns_height=planar.owns_height != 0,
            stopped=out.stop != 0,
            max_tilt=self._max_tilt,
        )
        _choose(tick, self._drones, state.drones, plan.drones, planar.drones, vertical.drones, out.drones)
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
            self.feed = self.members & (mode != Mode.CUT.value)
            if plan.phase == Phase.ARM:
                self.arm = self.feed
        # An emergency stop has no reply, so it is repeated.
        if (
            plan.armed
            and (newly_stopped or service or plan.seq != self._plan_seq)
            and mode.max() == Mode.CUT.value
        ):
            cut = self.members & (mode == Mode.CUT.value)
            if service or (cut != self._was_cut).any():
                self.cut = self._was_cut = cut
        self._plan_seq = plan.seq
