"""What the operator and users' scripts have asked for, checked and remembered."""

import math
from typing import Any

import numpy as np

from stack.arrays import Array
from stack.config.setup import Setup
from stack.messages.vocabulary import Mode, Request

SCRIPT_TIMEOUT = 0.5
_VELOCITY_SECONDS = 0.5
_LOWEST_GOAL = 0.2


class Steering:
    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        room, radius = setup.lab.room, setup.mission.filter.radius
        self._low = np.add(room.low, (radius, radius, max(radius, _LOWEST_GOAL)))
        self._high = np.subtract(room.high, radius)
        self.priority = setup.priority
        self.mode = np.full(setup.count, Mode.TRACK.value)
        self.goal = setup.starts.copy()
        self.velocity = np.zeros((setup.count, 3))
        self._expires = np.full(setup.count, math.inf)
        self.used = False  # once steered, a mission stays open until the operator ends it
        self.hold = False
        self.script_heard = math.inf  # inf without a script

    def script_silent(self, now: float) -> bool:
        return now - self.script_heard > SCRIPT_TIMEOUT

    def forget_silent_script(self, now: float) -> None:
        if self.script_silent(now):
            self.script_heard = math.inf

    def stop_at(self, position: Array, drones: Any = slice(None)) -> None:
        self.mode[drones] = Mode.GOAL
        self.goal[drones] = position[drones]
        self._expires[drones] = math.inf

    def follow_references(self) -> None:
        self.mode[:] = Mode.TRACK
        self._expires[:] = math.inf
        self.hold = False

    def expire(self, now: float, stopping_point: Array) -> None:
        if self.used:
            self.stop_at(stopping_point, self._expires < now)

    def apply(self, now: float, request: Request, position: Array) -> None:
        """Take a `priority`, `goal` or `velocity` request. Raises ValueError for a malformed one."""
        command, drone = request["command"], request.get("drone")
        if type(drone) is not int or not -(command == "priority") <= drone < self._setup.count:
            raise ValueError(f"there is no drone {drone!r}")
        if command == "priority":
            self.priority = drone
            return
        if command == "goal":
            here = self.goal[drone] if self.mode[drone] == Mode.GOAL else position[drone]
            goal = np.clip(_vector(request.get("position"), here[2]), self._low, self._high)
            if self._setup.mission.dimensions == 2:
                goal[2] = self._setup.mission.height
            self.mode[drone], self.goal[drone], self._expires[drone] = Mode.GOAL, goal, math.inf
        else:
            velocity = _vector(request.get("velocity"), 0.0)
            most = self._setup.pace.max_speed
            self.velocity[drone] = velocity * most / max(math.hypot(*velocity), most)
            self.mode[drone], self._expires[drone] = Mode.VELOCITY, now + _VELOCITY_SECONDS
        self.used = True


def _vector(value: Any, z: float) -> Array:
    if not (isinstance(value, list) and len(value) in (2, 3)) or not all(
        isinstance(item, int | float) and abs(item) < 1e6 for item in value
    ):
        raise ValueError("it needs two or three finite numbers")
    return np.array([*value, z][:3], float)
