"""Plans each landing: the nearest clear floor, and when and how fast to sink. The filter flies the plan."""

import math
from collections.abc import Generator, Iterator, Sequence

import numpy as np

from stack.arrays import Array, Drones, Flags
from stack.config.braking import tilt_accel
from stack.config.setup import Setup
from stack.flight.altitude_stage import BELOW_FLOOR
from stack.flight.barriers import MissionBarrier, Obstacle
from stack.flight.envelope import MOST_PAIR_PADDING, headroom
from stack.messages.topics import Plan, Planar, State
from stack.messages.vocabulary import Mode, is_coming_down

_PERIOD = 0.04  # s between looks at the way down
_SEEN_SINK = (0.35, 0.7)  # m/s at the floor, and at most
_BLIND_SINK = (0.55, 1.1)  # sooner down is less drift, and a firm touchdown is felt
_PRESSING_SINK = 0.85
_BLIND_SECONDS = 0.25
_BLIND_ROOM = 0.35  # m that a blind drone would like from obstacles and walls, which will not make way
_NEARLY_DOWN = 0.35  # m
_BLIND_NEED, _LEAST_GAP = (
    0.08,
    0.15,
)  # m from an obstacle: beyond its radius at first; from its centre at last
_BLIND_OVER, _BLIND_HEADROOM = (
    0.3,
    0.4,
)  # m from a drone that is down, within which it stays this far above it
_RISE = 0.3  # m/s
_AT_SITE = 0.1  # m
_ROOM_TO_SPARE = 0.05  # m, beyond what the filter insists on
_STALL_SECONDS, _PROGRESS = 1.5, 0.1  # a drone that gets less than this many metres nearer looks again
_RING_STEP, _RINGS, _SPOKES = 0.12, 30, 24
_NEARBY = 1 + 5 * _SPOKES
_CHUNK = 48  # places tried in one tick, so that the search never holds a command up
_PATH_SAMPLES = np.linspace(0.2, 1, 5)[:, None]

_ANGLES = np.arange(_SPOKES) * 2 * math.pi / _SPOKES
_RING = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
_OFFSETS = np.concatenate([np.zeros((1, 2)), *(_RING_STEP * ring * _RING for ring in range(1, _RINGS + 1))])


def stopping_points(position: Array, velocity: Array, braking: float) -> Array:
    """(n, 3) m, where drones come to rest under `braking` m/s²."""
    speed = np.linalg.norm(velocity, axis=1, keepdims=True)
    return position + velocity * np.maximum(0.35, 0.2 + speed / (2 * braking))


class LandingPlanner:
    """Writes each landing drone's `site` in `motions`, and its `sink` in the filter's record.

    A blind drone's error grows with the cube of time, so it waits for nobody: `right_of_way` is the one that the
    others should make room for, or -1.
    """

    def __init__(
        self, setup: Setup, barriers: Sequence[MissionBarrier], motions: Drones, padding: Array
    ) -> None:
        room, radius = setup.lab.room, setup.mission.filter.radius
        self._barriers = [b for b in barriers if not b.mission_only and b.limit_dim == 3]
        self._motions, self._padding = motions, padding
        self._position, self._sites = motions["position"], motions["site"]
        self._radius, self._margin, self._braking = radius, setup.margin, tilt_accel(setup.lab)
        self._low, self._high = np.array(room.low[:2]), np.array(room.high[:2])
        self._headroom = headroom(setup) + 2 * _ROOM_TO_SPARE
        self._has_headroom = room.high[2] - room.low[2] > self._headroom + radius
        self._stalls = np.zeros(setup.count, np.int64)
        self._unreached: list[list[Array]] = [
            [] for _ in range(setup.count)
        ]  # each drone's sites that it stalled on
        self.right_of_way = -1
        self._over_obstacle = np.zeros(setup.count, np.bool_)
        self._blind = np.zeros(setup.count, np.bool_)
        self._landing = np.zeros(setup.count, np.bool_)
        self._placed = np.zeros(setup.count, np.bool_)  # its site has been searched for
        self._remaining = np.full(setup.count, math.inf)  # m to go when it last made progress
        self._progress_at = np.zeros(setup.count)
        self._search: Iterator[None] | None = None
        self._plan_seq, self._next_look = 0, -math.inf

    def reset(self) -> None:
        self._landing[:], self._plan_seq, self._search = False, 0, None

    def step(self, now: float, state: State, plan: Plan, out: Planar) -> None:
        if plan.seq != self._plan_seq:
            self._plan_seq = plan.seq
            self._notice(now, plan, out)
        if now >= self._next_look:
            self._next_look = now + _PERIOD if self._landing.any() else math.inf
            self._set_sinks(state, plan, out)
            self._watch_progress(now, plan)
        if self._search is None and self._next_look < math.inf and (self._landing & ~self._placed).any():
            self._search = self._search_sites(plan.copy(), out)
        if self._search is not None and next(self._search, True):
            self._search = None

    def _notice(self, now: float, plan: Plan, out: Planar) -> None:
        landing = is_coming_down(plan.mode) & self._motions["steered"]
        if (landing != self._landing).any():
            new = landing & ~self._landing
            self._sites[new] = stopping_points(self._position, self._motions["velocity"], self._braking)[new]
            self._placed[new], self._remaining[new], self._progress_at[new] = False, math.inf, now
            self._stalls[new] = 0
            for drone in np.flatnonzero(new):
                self._unreached[drone].clear()
            self._landing, self._next_look = landing, -math.inf

    def _set_sinks(self, state: State, plan: Plan, out: Planar) -> None:
        height, blind = state.position[:, 2] - plan.ground, self._landing & (state.age > _BLIND_SECONDS)
        if (blind != self._blind).any():
            self._blind, self._placed[:] = blind, False
        drifting = blind | (plan.level != 0)
        above = np.maximum(height - 0.4, 0.0)
        seen_sink = np.minimum(_SEEN_SINK[0] + 0.4 * above, _SEEN_SINK[1])
        blind_sink = np.minimum(_BLIND_SINK[0] + 0.7 * above, _BLIND_SINK[1])
        # A weak drone cannot slow its descent much.
        spare = self._motions["max_sink_speed"]
        sink = np.where(drifting, np.minimum(blind_sink, spare + 0.3), np.minimum(seen_sink, spare + 0.1))
        sink = np.where(blind & (height < BELOW_FLOOR), _PRESSING_SINK, sink)
        # A drone that touches down stops dead, which the one behind it does not expect.
        gentle = 0.1 + 0.2 * self._stalls + 1.2 * np.maximum(height - 0.1, 0.0)
        sliding = np.hypot(*state.velocity[:, :2].T) > np.where(
            blind, 1.0 + 2 * np.maximum(height, 0.0), gentle
        )
        self._over_obstacle = self._find_over_obstacles(state, plan, out.clock)
        clear = ~sliding & ~self._over_obstacle
        urgent = blind & self._over_obstacle
        if not urgent.any() and (self._motions["steered"] & ~blind).any():
            urgent = blind & (height > 0)
        self.right_of_way = int(np.argmax(np.where(urgent, height, -np.inf))) if urgent.any() else -1
        planned = np.minimum(sink * clear, self._sink_above_others(height))
        out.sink[:] = np.where(plan.mode == Mode.DESCEND.value, sink, planned) * self._landing
        out.committed[:] = self._motions["committed"] = (out.sink > 0) & (
            blind | (plan.mode == Mode.DESCEND.value)
        )

    def _find_over_obstacles(self, state: State, plan: Plan, clock: float) -> Flags:
        """The landing drones whose way down is blocked, where they are or where they are about to be."""
        over, drones = np.zeros_like(self._landing), np.flatnonzero(self._landing)
        if self._barriers and len(drones):
            ahead = self._position[drones] + 0.3 * self._motions["velocity"][drones] * (1, 1, 0)
            both, points = np.tile(drones, 2), np.concatenate([self._position[drones], ahead])
            # A blind drone wants room at first, but waiting for it soon costs more than it gains.
            need = self._blind * np.maximum(_BLIND_NEED - 0.6 * state.uncertainty, _LEAST_GAP - self._radius)
            clear = self._clear_below(points, both, plan.ground[both], need[both], clock)
            over[drones] = ~clear.reshape(2, -1).all(axis=0)
        return over

    def _sink_above_others(self, height: Array) -> Array:
        """m/s, or a climb. A drone crosses over those that are down, or it would lodge between them."""
        offset, blind = self._position[:, None] - self._position, self._blind
        wide = np.where(blind[:, None], _BLIND_OVER, 2 * self._radius + self._margin + self._padding)
        down = ~self._motions["steered"] | (self._landing & (height < _NEARLY_DOWN))
        over = ((np.hypot(offset[..., 0], offset[..., 1]) < wide) & (offset[..., 2] > 0.1) & down).any(axis=1)
        en_route = np.hypot(*(self._sites - self._position)[:, :2].T) > _AT_SITE
        hemmed_in = (self._stalls > 0) & (en_route | over) & ~blind & self._has_headroom
        spare = height - np.where(blind, _BLIND_HEADROOM, self._headroom)
        return np.where(over | hemmed_in & (spare < 0.1), np.maximum(2 * spare, -_RISE * hemmed_in), np.inf)

    def _watch_progress(self, now: float, plan: Plan) -> None:
        remaining = np.hypot(*(self._sites - self._position)[:, :2].T) + self._position[:, 2] - plan.ground
        nearer = remaining < self._remaining - _PROGRESS
        stalled = self._landing & ~nearer & (now - self._progress_at > _STALL_SECONDS)
        self._remaining[nearer], self._progress_at[nearer | stalled] = remaining[nearer], now
        self._placed[stalled], self._remaining[stalled] = False, math.inf
        self._stalls += stalled
        self._motions["veers_left"] = self._landing & (self._stalls % 2 == 1)
        for drone in np.flatnonzero(stalled & (self._stalls % 2 == 0)):  # it has tried going round both ways
            self._unreached[drone].append(self._sites[drone, :2].copy())

    def _search_sites(self, plan: Plan, out: Planar) -> Iterator[None]:
        """Blind drones choose first, and those over an obstacle before them, since they drift as they travel."""
        while (waiting := np.flatnonzero(self._landing & ~self._placed)).size:
            urgency = self._blind * (1 + self._over_obstacle)
            drone = int(waiting[np.argmin(self._position[waiting, 2] - 100 * urgency[waiting])])
            if plan.mode[drone] != Mode.DESCEND:
                # From high up there is time to gain room from the obstacles on the way down.
                height = self._position[drone, 2] - plan.ground[drone]
                roomy = self._blind[drone] and (
                    yield from self._search_site(
                        drone, _BLIND_ROOM * min(height / 1.5, 1), _NEARBY, plan, out
                    )
                )
                if not roomy:
                    yield from self._search_site(drone, 0.0, len(_OFFSETS), plan, out)
            self._placed[drone] = True
            yield

    def _search_site(
        self, drone: int, wanted_room: float, reach: int, plan: Plan, out: Planar
    ) -> Generator[None, None, bool]:
        """Returns whether one of the nearest `reach` places will do, and can be flown to in a straight line."""
        here = self._position[drone].copy()
        start = stopping_points(self._position, self._motions["velocity"], self._braking)[drone]
        # A blind drone will be less sure of itself by the time that it is down.
        padding = np.where(self._blind, MOST_PAIR_PADDING, self._padding)
        room = self._margin + max(self._motions["padding"][drone] + 0.05 * self._blind[drone], wanted_room)
        inset = np.minimum(self._radius + room, (self._high - self._low) / 2)
        places = np.clip(start[:2] + _OFFSETS[:reach], self._low + inset, self._high - inset)
        taken = self._landing & self._placed | ~self._motions["steered"]
        taken[drone] = False
        others = np.where(self._landing[:, None], self._sites, self._position)[taken, :2]
        apart = 2 * self._radius + 2 * self._margin + padding[drone] + padding[taken]
        others = np.vstack([others, *self._unreached[drone]])
        apart = np.pad(apart, (0, len(others) - len(apart)), constant_values=self._radius)
        behind_an_obstacle = None
        for first in range(0, len(places), _CHUNK):
            chunk = places[first : first + _CHUNK]
            chunk = chunk[(np.linalg.norm(chunk[:, None] - others, axis=2) > apart).all(axis=1)]
            points = np.column_stack([chunk, np.full(len(chunk), here[2])])
            who = np.full(len(points), drone)
            need = np.full(len(points), room + _ROOM_TO_SPARE)
            points = points[self._clear_below(points, who, plan.ground[who], need, out.clock)]
            if len(points):
                path = (here + _PATH_SAMPLES[:, None] * (points - here)).reshape(-1, 3)
                in_sight = self._clear(path, np.full(len(path), drone), np.zeros(len(path)), out.clock)
                reachable = np.flatnonzero(in_sight.reshape(len(_PATH_SAMPLES), -1).all(axis=0))
                if len(reachable):
                    self._sites[drone] = points[reachable[0]]
                    return True
                behind_an_obstacle = points[0] if behind_an_obstacle is None else behind_an_obstacle
            yield
        if behind_an_obstacle is not None:
            self._sites[drone] = behind_an_obstacle
        return False

    def _clear_below(
        self, points: Array, drones: np.ndarray, ground: Array, need: Array, clock: float
    ) -> Flags:
        """Whether each drone could sink from its point to the floor, and keep `need` metres from every obstacle."""
        if not self._barriers or not len(points):
            return np.ones(len(points), np.bool_)
        levels = math.ceil(max(float((points[:, 2] - ground).max()), 0.0) / self._radius) + 1
        columns = np.repeat(points[None], levels, axis=0)
        columns[..., 2] = np.linspace(ground, points[:, 2], levels)
        clear = self._clear(columns.reshape(-1, 3), np.tile(drones, levels), np.tile(need, levels), clock)
        return np.asarray(clear.reshape(levels, -1).all(axis=0))

    def _clear(self, points: Array, drones: np.ndarray, need: Array, clock: float) -> Flags:
        clear = np.ones(len(points), np.bool_)
        for barrier in self._barriers:
            values = barrier.clearance(points, clock)
            # A user's values are not metres, and one that has failed must not forbid every landing.
            enough = values >= need if isinstance(barrier, Obstacle) else (values >= 0) | np.isinf(values)
            clear &= enough | ~np.isin(drones, barrier.drones)
        return clear
