"""The altitude stage: height tracking, touchdown, and an on-line estimate of each drone's thrust scale."""

import math

import numpy as np
from numpy.typing import NDArray

from radio.attitude import GRAVITY, MAX_FORCE
from stack.config.setup import Setup
from stack.control.follower import PlanFollower
from stack.control.jit import cached
from stack.topics import Plan, Planar, State, Vertical
from stack.vocabulary import Mode

Array = NDArray[np.float64]
Ints = NDArray[np.int64]

CLIMB_SPEED = 0.5
LANDING_SPEED = 0.35
TOUCHDOWN_HEIGHT = 0.02
THRUST_LAG = 0.07
COMMAND_MAX_AGE = 0.05  # an older command is not sent
STATE_MAX_AGE = 0.1  # an older estimate is not flown on

_POSITION_GAIN = 2.5
_VELOCITY_GAIN = 6.0
_OBSERVER_RATE = 6.0  # rad/s, a double pole
_HOVER_SECONDS = 1.0
_SCALE_RANGE = (0.55, 1.6)
_OFF, _CLIMB, _LAND = int(Mode.OFF), int(Mode.CLIMB), int(Mode.LAND)


@cached
def _observe(
    model: Array, scale: float, asked: float, climb_rate: float, resting: bool, step: float
) -> float:
    """The next thrust scale s, from v̇ = s f - g. `model` is (lagged nominal thrust f, predicted climb rate)."""
    accel = scale * model[0] - GRAVITY
    if resting:  # the floor carries what the thrust does not
        accel = max(accel, 0.0)
    surprise = climb_rate - model[1]
    model[0] += (asked - model[0]) * (1 - math.exp(-step / (THRUST_LAG + 0.02)))
    model[1] += step * (accel + 2 * _OBSERVER_RATE * surprise)
    scale += step * _OBSERVER_RATE**2 * surprise * scale / GRAVITY
    return min(max(scale, _SCALE_RANGE[0]), _SCALE_RANGE[1])


@cached
def _control(
    step: float,
    model: Array,
    max_thrust: Array,
    position: Array,
    velocity: Array,
    upright: Array,
    age: Array,
    mode: Ints,
    goal: Array,
    ground: Array,
    filtered: bool,
    filter_accel: Array,
    u: Array,
    accel: Array,
    scale: Array,
    hover_scale: Array,
    landed: Ints,
) -> None:
    for i in range(len(mode)):
        height, climb_rate = position[i, 2] - ground[i], velocity[i, 2]
        if mode[i] == _OFF:
            landed[i] = 0
        if not _CLIMB <= mode[i] <= _LAND or landed[i] or age[i] > STATE_MAX_AGE:
            u[i] = accel[i] = 0.0
            scale[i] = hover_scale[i]
            model[i, 0] = GRAVITY / scale[i] if height > TOUCHDOWN_HEIGHT else 0.0
            model[i, 1] = climb_rate
            continue
        u[i] = min(max(_POSITION_GAIN * (goal[i, 2] - position[i, 2]), -CLIMB_SPEED), CLIMB_SPEED)
        if mode[i] == _LAND:
            u[i] = -LANDING_SPEED
            # A scale at its bound means that something other than thrust carries the drone.
            landed[i] = height < TOUCHDOWN_HEIGHT or (scale[i] >= _SCALE_RANGE[1] and abs(climb_rate) < 0.05)
        accel[i] = _VELOCITY_GAIN * (u[i] - climb_rate)
        applied = filter_accel[i, 2] if filtered else accel[i]
        asked = min((GRAVITY + applied) / scale[i], max_thrust[i] * max(upright[i], 0.5))
        scale[i] = _observe(model[i], scale[i], asked, climb_rate, height < 0.005, step)
        if height > 0.1 and mode[i] != _LAND:
            seconds = 0.3 * _HOVER_SECONDS if mode[i] == _CLIMB else _HOVER_SECONDS
            hover_scale[i] += step / seconds * (scale[i] - hover_scale[i])


class AltitudeStage:
    def __init__(self, setup: Setup) -> None:
        self.out = Vertical(setup.count)
        self.out.thrust_scale[:] = self.out.hover_scale[:] = 1.0
        self._model = np.zeros((setup.count, 2))
        self._max_thrust = MAX_FORCE / setup.masses
        self._follower = PlanFollower()

    def step(self, now: float, state: State, plan: Plan, planar: Planar) -> Vertical:
        out = self.out
        step = min(max(state.arrival - out.arrival, 0.0), 0.02)
        out.follow(state, now)
        out.state_seq, out.plan_seq, out.planar_seq = state.seq, plan.seq, planar.seq
        plan = self._follower.current(now, plan, state)
        filtered = planar.owns_height != 0 and now - planar.arrival < COMMAND_MAX_AGE
        _control(
            step,
            *(self._model, self._max_thrust),
            *(state.position, state.velocity, state.upright, state.age),
            *(plan.mode, plan.goal, plan.ground),
            *(filtered, planar.accel),
            *(out.u, out.accel, out.thrust_scale, out.hover_scale, out.landed),
        )
        return out
