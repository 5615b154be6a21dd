"""The nominal controller: what each drone would do if there were no limits.

As in the paper, v = k (p_ref - p) + v_ref, and a second loop gives a = k_v (v - v_vehicle). A second-order
filter takes a, with the reference's acceleration added; a first-order one takes v.
"""

import math
from typing import NamedTuple

import numpy as np

from stack.arrays import Array, Drone, Drones, Ints
from stack.config.setup import Setup
from stack.flight.altitude_stage import CLIMB_SPEED
from stack.flight.jit import entry, kernel, pinned
from stack.flight.paths import Paths
from stack.messages.topics import Plan, Planar
from stack.messages.vocabulary import Demand, Mode, is_coming_down, is_powered

PROBE_SECONDS = 1.4  # one wave along x, then one along y
TRANSIT_SPEED = 0.6  # m/s

_PROBE_ACCEL = 1.0
_BLIND_SPEED = 0.9
_MAX_VEER = math.radians(80)
_VEER_SECONDS = 0.25

DESIRE = np.dtype(
    [
        ("ahead", "f8", (3,)),  # the reference's acceleration
        ("wish", "f8", (3,)),  # the velocity wanted
        ("veer", "f8"),  # rad to the right
    ]
)
_POSITION, _VELOCITY, _ACCELERATION = range(3)


class _Gains(NamedTuple):
    order: int
    position_gain: float
    velocity_gain: float
    max_speed: float
    veer_on_track: bool
    knows_who_is_held: bool
    veer_step: float  # the share by which the veer approaches its aim on each tick


@entry
def _track(
    gains: _Gains, since: float, paths: Drones, desires: Drones, motions: Drones, plans: Drones, outs: Drones
) -> None:
    """Write each drone's target, and the velocity towards it. The plan is `since` s old."""
    for i in range(len(desires)):
        plan, path, wish, target = plans[i], paths[i].value, desires[i].wish, outs[i].reference
        for axis in range(3):
            goal, velocity, accel = plan.goal[axis], 0.0, 0.0
            if plan.mode == Mode.TRACK and plan.demand:
                accel, velocity = plan.accel[axis], plan.velocity[axis] + since * plan.accel[axis]
                goal += since * (plan.velocity[axis] + velocity) / 2
            elif plan.mode == Mode.TRACK:
                goal, velocity, accel = (
                    path[_POSITION, axis],
                    path[_VELOCITY, axis],
                    path[_ACCELERATION, axis],
                )
            target[axis] = motions[i].site[axis] if is_coming_down(plan.mode) else goal
            wish[axis] = gains.position_gain * (target[axis] - motions[i].position[axis]) + velocity
            desires[i].ahead[axis] = accel
            if plan.mode == Mode.VELOCITY and plan.demand == Demand.ACCELERATION:
                wish[axis] = motions[i].velocity[axis] + plan.accel[axis] / gains.velocity_gain
            elif plan.mode == Mode.VELOCITY:
                wish[axis] = plan.velocity[axis]
                desires[i].ahead[axis] = plan.accel[axis] if plan.demand else 0.0
        if plan.mode != Mode.TRACK and plan.mode != Mode.VELOCITY:
            speed = _BLIND_SPEED if plan.mode == Mode.BLIND else TRANSIT_SPEED
            shrink = speed / max(math.hypot(wish[0], wish[1]), speed)
            wish[0] *= shrink
            wish[1] *= shrink
            wish[2] = (
                -outs[i].sink if is_coming_down(plan.mode) else min(max(wish[2], -CLIMB_SPEED), CLIMB_SPEED)
            )


@kernel
def _keep_right(gains: _Gains, obstructed: bool, side: float, desire: Drone, last: Drone) -> None:
    """Everybody keeps right, by as much as the filter held them back: that breaks any symmetric stand-off."""
    x, y = desire.wish[0], desire.wish[1]
    blocked = 0.0
    if obstructed:
        held = math.hypot(last.nominal[0] - last.u[0], last.nominal[1] - last.u[1])
        held /= 1.0 if gains.order == 1 else gains.velocity_gain
        blocked = min(1.5 * held / max(min(math.hypot(x, y), gains.max_speed), 0.2), 1.0)
    desire.veer += gains.veer_step * (side * _MAX_VEER * blocked - desire.veer)
    cos, sin = math.cos(desire.veer), math.sin(desire.veer)
    desire.wish[0], desire.wish[1] = cos * x + sin * y, cos * y - sin * x


@entry
def _shape(
    gains: _Gains, now: float, obstacles: Ints, desires: Drones, motions: Drones, plans: Drones, outs: Drones
) -> None:
    """Finish each wish, and overwrite last tick's nominal command with this tick's."""
    for i in range(len(desires)):
        desire, plan, out, wish = desires[i], plans[i], outs[i], desires[i].wish
        may_veer = plan.mode != Mode.VELOCITY and (gains.veer_on_track or plan.mode != Mode.TRACK)
        side = -1.0 if motions[i].veers_left else 1.0
        if plan.mode != Mode.TRACK:  # near its goal, veering would only have it circle
            side *= min(max(math.hypot(wish[0], wish[1]) / TRANSIT_SPEED * 2 - 1, 0.0), 1.0)
        obstructed = False
        for word in range(len(obstacles)):
            own = out.more_held_by[word - 1] if word else out.held_by
            obstructed |= (obstacles[word] & own if gains.knows_who_is_held else obstacles[word]) != 0
        _keep_right(gains, obstructed and may_veer, side, desire, out)
        shrink = 1.0
        if gains.order == 2 or gains.veer_on_track:
            shrink = gains.max_speed / max(math.hypot(math.hypot(wish[0], wish[1]), wish[2]), gains.max_speed)
        # It climbs and sinks no faster than it can stop.
        fastest_sink = max(motions[i].max_sink_speed, out.sink)
        bounded = min(max(shrink * wish[2], -fastest_sink), motions[i].max_climb_speed) / shrink
        wish[2], vertically_free = bounded, abs(bounded - wish[2]) < 1e-9
        progress = 2 * (now - plan.probe_start) / PROBE_SECONDS
        for axis in range(3):
            wish[axis] *= shrink
            if axis <= progress < axis + 1 and axis < 2:
                wish[axis] += _PROBE_ACCEL / gains.velocity_gain * math.sin(2 * math.pi * progress)
            if not is_powered(plan.mode) or plan.level:
                out.nominal[axis] = 0.0
            elif gains.order == 1:
                out.nominal[axis] = wish[axis]
            else:
                feed_forward = desire.ahead[axis] if axis < 2 or vertically_free else 0.0
                out.nominal[axis] = (
                    gains.velocity_gain * (wish[axis] - motions[i].velocity[axis]) + feed_forward
                )


class NominalController:
    def __init__(self, setup: Setup) -> None:
        mission, control = setup.mission, setup.mission.control
        self._gains = _Gains(
            order=mission.filter.order,
            position_gain=control.position_gain,
            velocity_gain=mission.velocity_gain,
            max_speed=setup.pace.max_speed,
            veer_on_track=control.resolve_deadlocks,
            knows_who_is_held=setup.script is not None,
            veer_step=1 / (setup.lab.mocap.rate_hz * _VEER_SECONDS),
        )
        self._paths = Paths(setup.references)
        self._desires = np.zeros(setup.count, DESIRE)
        self._track = pinned(_track)
        self._shape = pinned(_shape)

    def step(
        self, now: float, plan: Plan, motions: Drones, obstacles: Ints, wish: Array | None, out: Planar
    ) -> None:
        """Write `out.reference` and `out.nominal`. A `wish` (n, 3) m/s replaces the mission's references.

        `obstacles` are the words of bits of the drones and obstacles that held anyone back on the last tick.
        """
        self._paths.move(out.clock)
        self._track(
            self._gains, now - plan.time, self._paths.array, self._desires, motions, plan.drones, out.drones
        )
        if wish is not None:
            tracking = (plan.mode == Mode.TRACK.value) & (plan.demand == 0)
            self._desires["wish"][tracking] = wish[tracking]
            self._desires["ahead"][tracking] = 0.0
        self._shape(self._gains, now, obstacles, self._desires, motions, plan.drones, out.drones)
