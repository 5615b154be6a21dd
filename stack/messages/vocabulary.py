"""The states that the records speak of. Logs store these numbers: add members, never renumber."""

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
    """What one drone is told to do. From CLIMB to LAND the filter steers it."""

    OFF = 0
    CLIMB = 1  # lift off to the goal
    GOAL = 2
    TRACK = 3  # follow the mission's reference
    VELOCITY = 4
    LAND = 5
    DESCEND = 6  # the radio stage brakes and sinks; the others treat the drone as an obstacle
    BLIND = 7  # the same by dead reckoning
    CUT = 8


# These take one mode or an array of them, in Python or in a kernel.


def is_powered(mode: Any) -> Any:
    """Its motors are meant to turn."""
    return (mode != Mode.OFF.value) & (mode != Mode.CUT.value)


def is_steered(mode: Any) -> Any:
    """The filter flies it."""
    return (mode >= Mode.CLIMB.value) & (mode <= Mode.LAND.value)


def is_staying_up(mode: Any) -> Any:
    return (mode >= Mode.CLIMB.value) & (mode < Mode.LAND.value)


def is_cruising(mode: Any) -> Any:
    """Past its take-off, and not yet landing."""
    return (mode > Mode.CLIMB.value) & (mode < Mode.LAND.value)


def is_coming_down(mode: Any) -> Any:
    return (mode >= Mode.LAND.value) & (mode < Mode.CUT.value)


def is_in_distress(mode: Any) -> Any:
    return mode > Mode.LAND.value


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
    BRAKE = 2  # the radio stage's own safe stop
    DESCENT = 3
    BLIND = 4


class EventKind(Named):
    PHASE = 0
    CHECK_PASSED = 1
    CHECK_FAILED = 2
    FAULT = 3
    CLEARED = 4
    OPERATOR = 5


# Bits of `Planar.active` and `Planar.gave_way`; the mission's own barriers follow, in file order.
CONSTRAINTS = ("priority", "connectivity", "collision", "walls", "speed")
