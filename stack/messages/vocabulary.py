"""The states that the records speak of. Logs store these numbers: add members, never renumber."""

from collections.abc import Iterable
from enum import IntEnum
from typing import Any

Request = dict[str, Any]  # from the operator or a script: a "command" and its arguments


class Named(IntEnum):
    @property
    def label(self) -> str:
        return self.name.lower()


class Phase(Named):
    CONNECT = 0
    PREFLIGHT = 1
    ARM = 2
    TAKEOFF = 3
    TRANSIT = 4  # to the mission's start
    MISSION = 5
    HOLD = 6
    LAND = 7
    LANDED = 8
    DONE = 9


class Mode(Named):
    """What one drone is told to do. The filter steers every drone that is powered."""

    OFF = 0
    CLIMB = 1  # lift off to the goal
    GOAL = 2
    TRACK = 3  # follow the mission's reference
    VELOCITY = 4
    LAND = 5  # fly to clear floor, and descend there
    DESCEND = 6  # straight down, whatever is below
    BLIND = 7  # land without mocap
    CUT = 8


# These take one mode or an array of them, in Python or in a kernel.


def is_powered(mode: Any) -> Any:
    """Its motors are meant to turn."""
    return (mode != Mode.OFF.value) & (mode != Mode.CUT.value)


def is_staying_up(mode: Any) -> Any:
    return (mode >= Mode.CLIMB.value) & (mode < Mode.LAND.value)


def is_cruising(mode: Any) -> Any:
    """Past its take-off, and not yet landing."""
    return (mode > Mode.CLIMB.value) & (mode < Mode.LAND.value)


def is_coming_down(mode: Any) -> Any:
    return (mode >= Mode.LAND.value) & (mode < Mode.CUT.value)


def is_in_distress(mode: Any) -> Any:
    return mode > Mode.LAND.value


class Demand(Named):
    """What a script has asked of a drone, in place of the mission's reference."""

    NONE = 0
    STATE = 1  # a position with its derivatives, in the mode TRACK
    VELOCITY = 2  # this and the next are in the mode VELOCITY
    ACCELERATION = 3


class Guided(Named):
    """Why the planner is asked to steer a drone."""

    NO = 0
    TO_GOAL = 1  # without a way, it waits
    POOLED = 2  # likewise, and it may exchange goals with the others that are
    HELPED = 3  # it is stuck; without a way, it goes on trying by itself


class Way(Named):
    """What the planner says of a drone's goal."""

    NONE = 0
    UNDER_WAY = 1
    LAST_LEG = 2  # nothing is between it and its goal any more
    BLOCKED = 3  # the goal is in an obstacle, or outside the room
    TAKEN = 4  # by another drone
    CUT_OFF = 5


class ErrandKind(Named):
    WRITE = 0  # a parameter
    READ = 1
    LOG = 2  # variables, in place of those logged so far


class Action(Named):
    """A failsafe's response, mildest first."""

    NONE = 0
    WARN = 1
    HOLD = 2
    LAND_ONE = 3
    LAND_ALL = 4
    BLIND_DESCENT = 5
    CUT = 6


class Source(Named):
    """Where a setpoint came from."""

    OFF = 0
    FILTER = 1
    BRAKE = 2  # the radio stage's last resort, which no filter has seen
    DESCENT = 3  # this and the next are only in older logs; they were not filtered either
    BLIND = 4
    STANDBY = 5  # the radio stage's own copy of the filter


class Touchdown(Named):
    NONE = 0
    FELT = 1  # mocap or the accelerometer shows that the floor carries it
    PRESUMED = 2  # with neither, it has been pressed down for long enough


class EventKind(Named):
    PHASE = 0
    CHECK_PASSED = 1
    CHECK_FAILED = 2
    FAULT = 3
    CLEARED = 4
    OPERATOR = 5


CONSTRAINTS = ("priority", "connectivity", "collision", "walls", "speed")


def constraint_names(barriers: Iterable[str]) -> tuple[str, ...]:
    """The bits of `Planar.active` and `Planar.gave_way`. Logs store them, so a new one goes last."""
    return (*CONSTRAINTS, *barriers, "downwash")


def limit_names(barriers: Iterable[str]) -> tuple[str, ...]:
    """The bits of `Planar.held_by`."""
    return (*constraint_names(barriers), "acceleration")
