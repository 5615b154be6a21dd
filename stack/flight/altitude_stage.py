"""The altitude stage: height tracking, touchdown, and an on-line estimate of each drone's thrust scale."""

import math

import numpy as np

from radio.attitude import GRAVITY, MAX_FORCE
from stack.arrays import Drone, Drones
from stack.config.setup import Setup
from stack.flight.follower import PlanFollower
from stack.flight.jit import entry, kernel
from stack.messages.topics import Plan, Planar, State, Vertical
from stack.messages.vocabulary import Mode, is_steered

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

MODEL = np.dtype(
    [
        ("max_thrust", "f8"),  # m/s² at a thrust scale of 1
        ("thrust", "f8"),  # likewise: what was asked for, after the lag
        ("climb_rate", "f8"),  # as predicted
    ]
)


@kernel
def _observe(
    model: Drone, scale: float, asked: float, climb_rate: float, resting: bool, step: float
) -> float:
    """The next thrust scale s, from v̇ = s f - g, where f is the lagged nominal thrust."""
    accel = scale * model.thrust - GRAVITY
    if resting:  # the floor carries what the thrust does not
        accel = max(accel, 0.0)
    surprise = climb_rate - model.climb_rate
    model.thrust += (asked - model.thrust) * (1 - math.exp(-step / (THRUST_LAG + 0.02)))
    model.climb_rate += step * (accel + 2 * _OBSERVER_RATE * surprise)
    scale += step * _OBSERVER_RATE**2 * surprise * scale / GRAVITY
    return min(max(scale, _SCALE_RANGE[0]), _SCALE_RANGE[1])


@entry
def _control(
    step: float, filtered: bool, models: Drones, states: Drones, plans: Drones, planars: Drones, outs: Drones
) -> None:
    for i in range(len(models)):
        model, state, plan, out = models[i], states[i], plans[i], outs[i]
        height, climb_rate = state.position[2] - plan.ground, state.velocity[2]
        if plan.mode == Mode.OFF:
            out.landed = 0
        if not is_steered(plan.mode) or out.landed or state.age > STATE_MAX_AGE:
            out.u = out.accel = 0.0
            out.thrust_scale = out.hover_scale
            model.thrust = GRAVITY / out.thrust_scale if height > TOUCHDOWN_HEIGHT else 0.0
            model.climb_rate = climb_rate
            continue
        out.u = min(max(_POSITION_GAIN * (plan.goal[2] - state.position[2]), -CLIMB_SPEED), CLIMB_SPEED)
        if plan.mode == Mode.LAND:
            out.u = -LANDING_SPEED
            # A scale at its bound means that something other than thrust carries the drone.
            carried = out.thrust_scale >= _SCALE_RANGE[1] and abs(climb_rate) < 0.05
            out.landed = height < TOUCHDOWN_HEIGHT or carried
        out.accel = _VELOCITY_GAIN * (out.u - climb_rate)
        applied = planars[i].accel[2] if filtered else out.accel
        asked = min((GRAVITY + applied) / out.thrust_scale, model.max_thrust * max(state.upright, 0.5))
        out.thrust_scale = _observe(model, out.thrust_scale, asked, climb_rate, height < 0.005, step)
        if height > 0.1 and plan.mode != Mode.LAND:
            seconds = 0.3 * _HOVER_SECONDS if plan.mode == Mode.CLIMB else _HOVER_SECONDS
            out.hover_scale += step / seconds * (out.thrust_scale - out.hover_scale)


class AltitudeStage:
    def __init__(self, setup: Setup) -> None:
        self.out = Vertical(setup.count)
        self.out.thrust_scale[:] = self.out.hover_scale[:] = 1.0
        self._models = np.zeros(setup.count, MODEL)
        self._models["max_thrust"] = MAX_FORCE / setup.masses
        self._follower = PlanFollower()

    def step(self, now: float, state: State, plan: Plan, planar: Planar) -> Vertical:
        out = self.out
        step = min(max(state.arrival - out.arrival, 0.0), 0.02)
        out.follow(state, now)
        out.state_seq, out.plan_seq, out.planar_seq = state.seq, plan.seq, planar.seq
        plan = self._follower.current(now, plan, state)
        filtered = planar.owns_height != 0 and now - planar.arrival < COMMAND_MAX_AGE
        _control(step, filtered, self._models, state.drones, plan.drones, planar.drones, out.drones)
        return out
