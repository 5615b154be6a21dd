"""The nominal controller: what each drone would do if there were no limits.

As in the paper, v = k (p_ref - p) + v_ref, and a second loop gives a = k_v (v - v_vehicle). A second-order
filter takes a, with the reference's acceleration added; a first-order one takes v.
"""

import math

import numpy as np
from numpy.typing import NDArray

from stack.config.plugins import load_plugin
from stack.config.setup import Setup
from stack.control.altitude import CLIMB_SPEED, LANDING_SPEED
from stack.control.jit import cached
from stack.topics import Plan
from stack.vocabulary import Mode

Array = NDArray[np.float64]
Ints = NDArray[np.int64]

PROBE_SECONDS = 1.4  # one wave along x, then one along y

_PROBE_ACCEL = 1.0
_TRANSIT_SPEED = 0.6
_MAX_VEER = math.radians(80)
_VEER_SECONDS = 0.25
_CLIMB, _TRACK, _VELOCITY, _LAND = int(Mode.CLIMB), int(Mode.TRACK), int(Mode.VELOCITY), int(Mode.LAND)


@cached
def _track(
    gain: float,
    mode: Ints,
    goal: Array,
    steer: Array,
    path: Array,
    position: Array,
    target: Array,
    wish: Array,
) -> None:
    """`wish` (n, 3) is the velocity towards each drone's `target`. `path` is (n, position/velocity/accel, 3)."""
    for i in range(len(mode)):
        for axis in range(3):
            target[i, axis] = path[i, 0, axis] if mode[i] == _TRACK else goal[i, axis]
            wish[i, axis] = gain * (target[i, axis] - position[i, axis])
            if mode[i] == _TRACK:
                wish[i, axis] += path[i, 1, axis]
            elif mode[i] == _VELOCITY:
                wish[i, axis] = steer[i, axis]
        if mode[i] != _TRACK and mode[i] != _VELOCITY:
            shrink = _TRANSIT_SPEED / max(math.hypot(wish[i, 0], wish[i, 1]), _TRANSIT_SPEED)
            wish[i, 0] *= shrink
            wish[i, 1] *= shrink
            wish[i, 2] = (
                -LANDING_SPEED if mode[i] == _LAND else min(max(wish[i, 2], -CLIMB_SPEED), CLIMB_SPEED)
            )


@cached
def _shape(
    settings: tuple[int, float, float, bool],
    now: float,
    veer_step: float,
    obstructed: bool,
    mode: Ints,
    probe_start: Array,
    path: Array,
    velocity: Array,
    last_u: Array,
    veer: Array,
    wish: Array,
    nominal: Array,
) -> None:
    """Finish `wish` and overwrite last tick's `nominal` with this tick's."""
    order, velocity_gain, max_speed, veer_on_track = settings
    to_velocity = 1.0 if order == 1 else 1 / velocity_gain
    for i in range(len(mode)):
        x, y = wish[i, 0], wish[i, 1]
        speed = math.hypot(x, y)
        # Everybody keeps right, by as much as the filter held them back: that breaks any symmetric stand-off.
        blocked = 0.0
        if obstructed and mode[i] != _VELOCITY and (veer_on_track or mode[i] != _TRACK):
            held = to_velocity * math.hypot(nominal[i, 0] - last_u[i, 0], nominal[i, 1] - last_u[i, 1])
            blocked = min(1.5 * held / max(min(speed, max_speed), 0.2), 1.0)
        veer[i] += veer_step * (_MAX_VEER * blocked - veer[i])
        shrink = 1.0
        if order == 2 or veer_on_track:
            shrink = max_speed / max(math.hypot(speed, wish[i, 2]), max_speed)
        cos, sin = math.cos(veer[i]), math.sin(veer[i])
        wish[i, 0], wish[i, 1] = cos * x + sin * y, cos * y - sin * x
        progress = 2 * (now - probe_start[i]) / PROBE_SECONDS
        for axis in range(3):
            wish[i, axis] *= shrink
            if axis <= progress < axis + 1 and axis < 2:
                wish[i, axis] += _PROBE_ACCEL / velocity_gain * math.sin(2 * math.pi * progress)
            if not _CLIMB <= mode[i] <= _LAND:
                nominal[i, axis] = 0.0
            elif order == 1:
                nominal[i, axis] = wish[i, axis]
            else:
                ahead = path[i, 2, axis] if mode[i] == _TRACK else 0.0
                nominal[i, axis] = velocity_gain * (wish[i, axis] - velocity[i, axis]) + ahead


class NominalController:
    def __init__(self, setup: Setup, lead: float) -> None:
        mission, control = setup.mission, setup.mission.control
        self._dim = mission.dimensions
        self._gain = control.position_gain
        self._lead = lead
        self._settings = (
            mission.filter.order,
            mission.velocity_gain,
            mission.filter.max_speed,
            control.resolve_deadlocks,
        )
        self._veer_step = 1 / (setup.lab.mocap.rate_hz * _VEER_SECONDS)
        self._moving = [
            (index, drone.reference.build(setup.starts[index]))
            for index, drone in enumerate(mission.drones)
            if drone.reference.kind != "hold"
        ]
        self._path = np.zeros((setup.count, 3, 3))
        self._path[:, 0] = setup.starts
        self._wish = np.zeros((setup.count, 3))
        self._veer = np.zeros(setup.count)
        self._plugin_name = control.nominal
        self._plugin = load_plugin(control.nominal) if control.nominal else None

    def step(
        self,
        now: float,
        clock: float,
        plan: Plan,
        motion: tuple[Array, Array],
        obstructed: bool,
        last_u: Array,
        target: Array,
        nominal: Array,
    ) -> None:
        """Write `target` and `nominal` (n, 3). `motion` is position and velocity, `lead` seconds ahead."""
        position, velocity = motion
        for index, reference in self._moving:
            self._path[index] = reference(clock + self._lead)
        _track(self._gain, plan.mode, plan.goal, plan.velocity, self._path, position, target, self._wish)
        if self._plugin is not None and plan.clock_rate:
            self._ask_plugin(clock + self._lead, plan.mode == _TRACK, position, velocity, target)
        _shape(
            *(self._settings, now, self._veer_step, obstructed, plan.mode, plan.probe_start),
            *(self._path, velocity, last_u, self._veer, self._wish, nominal),
        )

    def _ask_plugin(self, clock: float, tracking: NDArray[np.bool_], *arrays: Array) -> None:
        assert self._plugin is not None
        dim = self._dim
        try:
            wish = np.asarray(self._plugin(clock, *(array[:, :dim].copy() for array in arrays)), float)
        except (Exception, SystemExit) as error:
            raise ValueError(f"nominal controller raised {error!r} ({self._plugin_name})") from None
        if wish.shape != (len(tracking), dim) or not np.isfinite(wish).all():
            raise ValueError(
                f"nominal controller must return finite velocities of shape {(len(tracking), dim)}, "
                f"not {wish.shape} ({self._plugin_name})"
            )
        self._wish[tracking, :dim] = wish[tracking]
        self._path[:, 2] = 0.0
