"""The states that the records speak of. Logs store these numbers: add members, never renumber."""

from enum import IntEnum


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
