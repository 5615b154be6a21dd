"""Watches a flight from arming to rest for what breaks drones, and for the limits outside the mission."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from stack.analysis.motions import Motions
from stack.arrays import Array, Flags, Ints, Records
from stack.config.setup import Setup
from stack.flight.barriers import MissionBarrier, Obstacle
from stack.flight.geometry import pair_spacing, pairs
from stack.messages.vocabulary import Source

BODY_RADIUS = 0.075  # m: a Crazyflie is 0.14 m across its propellers
HARD_LANDING = 1.3  # m/s, a drop of 9 cm
AIRBORNE_HEIGHT = 0.1  # m; motors that stop lower down drop it at under HARD_LANDING, or nearly

_NEAR_FLOOR = 0.06  # m; a real drone's speed is read here, before its estimate feels the floor
_FRESH_SECONDS = 0.015
_TAPE_MEASURE = 0.001  # m
_UNFILTERED = (Source.BRAKE, Source.DESCENT, Source.BLIND)


class HarmWatch:
    """`found` holds the first time that each harm came to each drone."""

    def __init__(self, setup: Setup, barriers: Sequence[MissionBarrier]) -> None:
        self._setup = setup
        self._obstacles = [barrier for barrier in barriers if isinstance(barrier, Obstacle)]
        self.found: dict[tuple[str, tuple[int, ...]], dict[str, Any]] = {}
        self.minima = dict.fromkeys(("approach", "distance", "walls"), math.inf)
        self.obstacle_minima = {barrier.name: math.inf for barrier in self._obstacles}
        self.last_powered = -math.inf
        self._pads_at_limit = pair_spacing(setup.pads, 1.0) < setup.min_distance + _TAPE_MEASURE
        # Each pair's spacing at the start; inf once they have parted, or if they need not.
        self._on_pads = np.full(len(pairs(setup.count)[0]), math.nan)
        self._sources: dict[str, Ints] = {}

    def add(self, motions: Motions) -> None:
        """Its first row is the last of the stretch before."""
        flying = motions.in_flight
        self._watch_pairs(motions, flying)
        self._watch_room(motions, flying)
        for barrier in self._obstacles:
            values = np.full(flying.shape, np.inf)
            time = motions.clocks[int(barrier.keeps_moving)]
            values[:, barrier.drones] = barrier.each(motions.position, time, flying, motions.bodies)
            self.obstacle_minima[barrier.name] = min(self.obstacle_minima[barrier.name], float(values.min()))
            for row, drone in _firsts(values + self._setup.mission.filter.radius < BODY_RADIUS):
                self._note("keep_out", motions.time[row], (drone,), f"entered {barrier.name}")
        self._watch_descent(motions)

    def add_commands(self, topic: str, commands: Records, motions: Motions) -> None:
        """What one radio sent. `motions` are the newest."""
        time, source = commands["time"], commands["source"]
        bypassed = np.isin(source, _UNFILTERED) if self._setup.filter_on else source != Source.OFF
        for row, drone in _firsts(bypassed):
            self._note("unfiltered", time[row], (drone,), "got commands that bypassed the filter")
        before = np.concatenate([self._sources.get(topic, source[:1]), source[:-1]])
        self._sources[topic] = source[-1:]
        self.last_powered = float(time[source.any(axis=1)].max(initial=self.last_powered))
        for row, drone in np.argwhere((before != Source.OFF) & (source == Source.OFF)).tolist():
            then = max(int(np.searchsorted(motions.time, time[row])) - 1, 0)
            height, simulated = motions.height[then, drone], self._setup.simulated[drone]
            healthy = (motions.motors_on[then, drone] or not simulated) and not motions.tumbling[then, drone]
            if healthy and motions.known[then, drone] and height > AIRBORNE_HEIGHT:
                self._note(
                    "cut_in_air", time[row], (drone,), f"had its motors stopped at a height of {height:.2f} m"
                )

    def add_identities(self, truth: Records, states: Records) -> None:
        """A drone that is believed to be in sight must be the one that is there."""
        fresh = np.abs(truth["arrival"] - states["arrival"])[:, None] < _FRESH_SECONDS
        believed = (
            fresh
            & (states["uncertainty"] == 0)
            & (states["age"] < _FRESH_SECONDS)
            & (truth["motors_on"] != 0)
        )
        astray = np.linalg.norm(states["position"] - truth["position"], axis=-1) > 2 * BODY_RADIUS
        for row, drone in _firsts(believed & astray):
            self._note(
                "misidentified", truth["time"][row], (drone,), "was tracked on markers that are not its own"
            )

    def _watch_pairs(self, motions: Motions, flying: Flags) -> None:
        first, second = pairs(self._setup.count)
        counted = (flying[:, first] | flying[:, second]) & motions.known[:, first] & motions.known[:, second]
        distance = np.where(counted, pair_spacing(motions.position, 1.0), np.inf)
        aloft = motions.height > 0.05
        self._lower("approach", distance[aloft[:, first] & aloft[:, second]])
        # Height counts towards the spacing from a drone on the floor, in a planar mission too.
        mission = self._setup.mission
        in_flight = pair_spacing(motions.position, mission.height_weight)
        overhead = pair_spacing(motions.position, mission.filter.radius / mission.filter.vertical_radius)
        spacing = np.where(flying[:, first] & flying[:, second], in_flight, overhead)
        self._lower("distance", spacing[counted & ~self._still_parting(spacing, counted)])
        for row, pair in _firsts(distance < 2 * BODY_RADIUS):
            drones, before = (int(first[pair]), int(second[pair])), max(row - 1, 0)
            dropping = (motions.height[before] > _NEAR_FLOOR) | (motions.climb_rate[before] < -HARD_LANDING)
            helpless = (motions.tumbling | ~motions.motors_on)[before] & dropping
            falling = [self._setup.names[drone] for drone in drones if helpless[drone]]
            self._note("contact", motions.time[row], drones, "touched", falling=falling)

    def _still_parting(self, spacing: Array, counted: Flags) -> Flags:
        """Two drones on pads at the very limit cannot hold it at once. Until they are apart, they must not close in."""
        limit, margin = self._setup.min_distance, self._setup.margin
        first_seen = spacing[counted.argmax(axis=0), np.arange(spacing.shape[1])]
        excused = self._pads_at_limit | (first_seen < limit)
        self._on_pads = np.where(
            np.isnan(self._on_pads) & counted.any(axis=0),
            np.where(excused, first_seen, math.inf),
            self._on_pads,
        )
        parted = np.logical_or.accumulate(counted & (spacing >= limit + margin), axis=0)
        parting = ~parted & (spacing >= self._on_pads - margin)
        self._on_pads[parted[-1]] = math.inf
        return np.asarray(parting)

    def _watch_room(self, motions: Motions, flying: Flags) -> None:
        room, mission = self._setup.lab.room, self._setup.mission
        walls = np.minimum(motions.position - room.low, room.high - motions.position)[..., :2].min(axis=-1)
        ceiling = room.high[2] - motions.position[..., 2]
        nearest = np.minimum(walls, ceiling)
        self._lower("walls", (nearest if mission.dimensions == 3 else walls)[flying] - mission.filter.radius)
        for row, drone in _firsts(flying & (nearest < BODY_RADIUS)):
            self._note("wall", motions.time[row], (drone,), "touched a wall or the ceiling")

    def _watch_descent(self, motions: Motions) -> None:
        real = ~self._setup.simulated & motions.known & (motions.height < _NEAR_FLOOR)
        speed = np.where(real, -motions.climb_rate, motions.impact_speed)
        for row, drone in _firsts(speed > HARD_LANDING):
            self._note(
                "hard_landing", motions.time[row], (drone,), f"hit the floor at {speed[row, drone]:.2f} m/s"
            )
        stopped = motions.motors_on[:-1] & ~motions.motors_on[1:] & (motions.height[1:] > AIRBORNE_HEIGHT)
        for row, drone in _firsts(stopped & self._setup.simulated):
            if ("cut_in_air", (drone,)) not in self.found:
                height = motions.height[row, drone]
                self._note(
                    "motors_stopped",
                    motions.time[row],
                    (drone,),
                    f"lost its motors at a height of {height:.2f} m",
                )

    def _lower(self, name: str, values: Array) -> None:
        self.minima[name] = float(values.min(initial=self.minima[name]))

    def _note(self, kind: str, time: float, drones: tuple[int, ...], what: str, **details: Any) -> None:
        names = [self._setup.names[drone] for drone in drones]
        harm = {"kind": kind, "time": float(time), "drones": names, "text": f"{' and '.join(names)} {what}"}
        self.found.setdefault((kind, drones), harm | details)


def _firsts(flags: Flags) -> Iterator[tuple[int, int]]:
    """The first row at which each column is set, with that column."""
    for column in np.flatnonzero(flags.any(axis=0)).tolist():
        yield int(flags[:, column].argmax()), column
