"""How the drones moved, put together from a flight's records."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stack.arrays import Array, Flags, Records
from stack.flight.barrier_clocks import times_of
from stack.flight.follower import SUPERVISOR_TIMEOUT
from stack.messages.vocabulary import Mode, Phase, is_powered

_OFF_FLOOR = 0.03  # m


@dataclass(frozen=True)
class Motions:
    """A stretch of the flight: the truth for simulated drones, and the estimate for real ones."""

    time: Array  # (T,)
    plans: Records  # (T,) those in force
    position: Array  # (T, n, 3)
    height: Array  # (T, n) above its pad
    climb_rate: Array
    known: Flags  # it is simulated or seen, and the flight is armed
    motors_on: Flags
    tumbling: Flags
    impact_speed: Array  # the hardest so far; 0 for a real drone
    bodies: Array | None = None  # (T, bodies, 3) the tracked ones

    @cached_property
    def clocks(self) -> Array:
        """(2, T) s, as barrier_clocks.times_of."""
        return times_of(self.plans, self.time)

    @property
    def in_flight(self) -> Flags:
        return self.known & (self.motors_on | (self.height > _OFF_FLOOR))


def motions_of(rows: Records, simulated: Flags, plans: Records, states: Records | None) -> Motions:
    """`rows` are the truth if any drone is simulated, and else states."""
    time = rows["arrival"]
    plans, bodies = latest(plans, time), bodies_at(rows, simulated, states)
    position, velocity, known = rows["position"], rows["velocity"], np.ones(plans["mode"].shape, np.bool_)
    motors_on, tumbling, impact_speed = is_powered(plans["mode"]), ~known, np.zeros(known.shape)
    if simulated.any():
        motors_on = np.where(simulated, rows["motors_on"] != 0, motors_on)
        tumbling, impact_speed = rows["tumbling"] != 0, rows["impact_speed"]
    if not simulated.all() and states is not None:
        states = latest(states, time)
        position = np.where(simulated[:, None], position, states["position"])
        velocity = np.where(simulated[:, None], velocity, states["velocity"])
        # A real drone that has landed may be picked up.
        known = simulated | (states["uncertainty"] == 0) & (plans["phase"] <= Phase.LAND)[:, None]
        known |= (states["uncertainty"] == 0) & (plans["mode"] == Mode.CUT)
        tumbling = np.where(simulated, tumbling, states["upright"] < 0.5)
    return Motions(
        time=time,
        plans=plans,
        position=position,
        height=position[..., 2] - plans["ground"],
        climb_rate=velocity[..., 2],
        known=known & (plans["phase"] >= Phase.TAKEOFF)[:, None] & (plans["armed"] == 1)[:, None],
        motors_on=motors_on,
        tumbling=tumbling,
        impact_speed=impact_speed,
        bodies=bodies,
    )


def bodies_at(rows: Records, simulated: Flags, states: Records | None) -> Array | None:
    """(T, bodies, 3) m: the truth if the cameras are simulated, and else the estimate. None in an older log."""
    if simulated.any() and not simulated.all() and states is not None:
        rows = latest(states, rows["arrival"])
    return rows["body_position"] if "body_position" in (rows.dtype.names or ()) else None


def mission_clock(plans: Records, time: Array) -> Array:
    """The mission's time, which stops when the stages give the supervisor up."""
    since = time - plans["time"]
    return plans["clock"] + plans["clock_rate"] * since * (since < SUPERVISOR_TIMEOUT)


def latest(records: Records, times: Array) -> Records:
    return records[np.maximum(np.searchsorted(records["time"], times, "right") - 1, 0)]
