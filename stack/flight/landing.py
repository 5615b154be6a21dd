"""Plans each landing: the nearest clear floor, and when and how fast to sink. The filter flies the plan."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from radio.attitude import GRAVITY, THRUST_CEILING
from stack.arrays import Array, Drones, Flags, Ints
from stack.config.braking import tilt_accel
from stack.config.setup import Setup
from stack.flight.altitude_stage import BELOW_FLOOR
from stack.flight.barrier_clocks import Clocks
from stack.flight.barriers import MissionBarrier
from stack.flight.envelope import headroom
from stack.flight.jit import entry, pinned
from stack.flight.sites import ANYWHERE, NEARBY, RING_STEP, ROOM_TO_SPARE, Floor, Wanted
from stack.flight.spreading import SITE, spread
from stack.messages.topics import Plan, Planar, State, Vertical
from stack.messages.vocabulary import Mode, is_coming_down

SPIN_RATE = math.radians(120)

_PERIOD = 0.04  # s between looks at the way down
_SEEN_SINK = (0.35, 0.7)  # m/s at the floor, and at most
# Sooner down is less drift, and a firm touchdown is felt. Past 2.2 m/s, half its wake's speed, it would sink into that.
_BLIND_SINK = (0.55, 1.8)
_FLARE_HEIGHT = 0.2  # m by which it has slowed
_FLARE_SHARE = 0.55  # of its spare thrust, that it plans to slow with
_SINKING_DRAG = 0.45  # m/s², the least at 1 m/s
# The room that it is given for its drift: this share of the uncertainty that it will have when it is down, up to so
# many m. That uncertainty grows at its present rate, which itself grows by about this much (m/s²).
_DRIFT_SHARE, _MOST_DRIFT, _UNCERTAINTY_ACCEL = 0.45, 0.65, 0.1
TRAVEL_SPEED = 0.6  # m/s sideways, on average over a descent
_PRESSING_SINK = 0.85
_BLIND_SECONDS = 0.25
_BLIND_ROOM_SHARE = 1.2  # of its drift, wanted from obstacles and walls, which do not make way
_ROOM_STEP = 0.1  # m by which that grows before its site is looked at again
_SPREAD = 0.08  # m more that it would like from other sites, since they push the less the nearer they are to having it
_NEARLY_DOWN = 0.35  # m
_BLIND_NEED = 0.08  # m beyond its radius, at first wanted between its way down and an obstacle
_LEAST_GAP = 0.15  # m from its centre, which will do in the end
_BLIND_OVER, _BLIND_HEADROOM = 0.3, 0.4  # m: this near one that is down, it stays this high
_ASTRAY = 1.6  # m of uncertainty, after about 5 s unseen: whatever is below is then safer than drifting on
_RISE = 0.3  # m/s
_AT_SITE = 0.1  # m
_STALL_SECONDS, _PROGRESS = 1.5, 0.1  # a drone that gets less than this many metres nearer looks again


def stopping_points(position: Array, velocity: Array, braking: float) -> Array:
    """(n, 3) m, where drones come to rest under `braking` m/s²."""
    speed = np.linalg.norm(velocity, axis=1, keepdims=True)
    return position + velocity * np.maximum(0.35, 0.2 + speed / (2 * braking))


def blind_descent_seconds(height: Array) -> Array:
    """From `height` m, as measured in the simulator."""
    return np.minimum(height / _BLIND_SINK[0], 0.7 + height / 1.5)


@entry
def _has_changed(plans: Drones, motions: Drones, landing: Flags) -> bool:
    changed = False
    for i in range(len(plans)):
        changed |= (is_coming_down(plans[i].mode) and motions[i].steered) != landing[i]
    return changed


class LandingPlanner:
    """Writes each landing drone's `site` in `motions`, and its `sink` in the filter's record.

    A blind drone's error grows with the cube of time, so it waits for nobody: `right_of_way` is the one that the
    others should make room for, or -1.
    """

    def __init__(
        self, setup: Setup, barriers: Sequence[MissionBarrier], motions: Drones, padding: Array
    ) -> None:
        room, radius = setup.lab.room, setup.mission.filter.radius
        self._floor = Floor(setup, barriers)
        self._motions, self._padding = motions, padding
        self._position, self._sites = motions["position"], motions["site"]
        self._radius, self._margin, self._braking = radius, setup.margin, tilt_accel(setup.lab)
        self._headroom = headroom(setup) + 2 * ROOM_TO_SPARE
        self._has_headroom = room.high[2] - room.low[2] > self._headroom + radius
        self._stalls = np.zeros(setup.count, np.int64)
        # Each drone's sites that it could not get to.
        self._unreached: list[list[Array]] = [[] for _ in range(setup.count)]
        self.right_of_way = -1
        self._over_obstacle = np.zeros(setup.count, np.bool_)
        self._blind = np.zeros(setup.count, np.bool_)
        self._landing = np.zeros(setup.count, np.bool_)
        self._placed = np.zeros(setup.count, np.bool_)  # its site has been searched for
        self._remaining = np.full(setup.count, math.inf)  # m to go when it last made progress
        self._progress_at = np.zeros(setup.count)
        self._drift = np.zeros(setup.count)  # m by which it may be off when it is down
        self._reach = np.zeros(setup.count)  # m that it can still travel
        self._rooms = np.zeros(setup.count)  # m from obstacles, with which its site was chosen
        self._rooms_wanted = np.zeros(setup.count)
        self._off_paths = np.zeros(setup.count, np.bool_)
        self._max_thrust = THRUST_CEILING * setup.full_thrust
        self._crowd = np.zeros(setup.count, SITE)
        spread(self._crowd[:0])  # compiled before any flight
        self._search: Iterator[None] | None = None
        self._has_changed = pinned(_has_changed)
        self._plan_seq, self._next_look = 0, -math.inf

    def reset(self) -> None:
        self._landing[:], self._plan_seq, self._search = False, 0, None

    def step(
        self, now: float, clocks: Clocks, state: State, plan: Plan, vertical: Vertical, out: Planar
    ) -> None:
        if plan.seq != self._plan_seq or now >= self._next_look:  # a touchdown need not bring a new plan
            self._plan_seq = plan.seq
            self._notice(now, plan)
        if now >= self._next_look:
            self._next_look = now + _PERIOD if self._landing.any() else math.inf
            self._floor.set_clocks(clocks)
            self._notice_blind(state, plan)
            self._spread_sites(plan)
            self._set_sinks(state, plan, vertical, out)
            self._watch_progress(now, plan)
        if self._search is None and self._next_look < math.inf and (self._landing & ~self._placed).any():
            self._search = self._search_sites(plan.copy())
        if self._search is not None and next(self._search, True):
            self._search = None

    def _stopping_points(self) -> Array:
        return stopping_points(self._position, self._motions["velocity"], self._braking)

    def _distance_to_sites(self) -> Array:
        """(n,) m, horizontally."""
        return np.asarray(np.hypot(*(self._sites - self._position)[:, :2].T))

    def _notice(self, now: float, plan: Plan) -> None:
        if self._has_changed(plan.drones, self._motions, self._landing):
            landing = is_coming_down(plan.mode) & self._motions["steered"]
            new = landing & ~self._landing
            self._sites[new] = self._stopping_points()[new]
            self._placed[new], self._remaining[new], self._progress_at[new] = False, math.inf, now
            self._stalls[new] = 0
            for drone in np.flatnonzero(new):
                self._unreached[drone].clear()
            self._landing, self._next_look = landing, -math.inf

    def _notice_blind(self, state: State, plan: Plan) -> None:
        blind = self._landing & (state.age > _BLIND_SECONDS)
        height = np.maximum(state.position[:, 2] - plan.ground, 0.0)
        seconds_left = blind_descent_seconds(height) * self._motions["steered"]
        unseen, growth = (
            state.age > _BLIND_SECONDS,
            state.uncertainty_rate + _UNCERTAINTY_ACCEL * seconds_left / 2,
        )
        self._drift[:] = unseen * np.minimum(
            _DRIFT_SHARE * (state.uncertainty + growth * seconds_left), _MOST_DRIFT
        )
        self._reach[:] = 0.1 + TRAVEL_SPEED * seconds_left
        new, changed, self._blind = np.flatnonzero(blind & ~self._blind), blind != self._blind, blind
        self._placed[changed | (~blind & bool(len(new)))] = False
        self._sites[new] = self._stopping_points()[new]
        # Most can come down where they are going, and need not queue for a search.
        grown = self._placed & (self._blind_room(np.arange(len(blind))) > self._rooms_wanted + _ROOM_STEP)
        if len(drones := np.union1d(new, np.flatnonzero(blind & grown))):
            self._rooms[drones] = self._rooms_wanted[drones] = self._blind_room(drones)
            self._off_paths[drones] = self._floor.has_traffic
            self._placed[drones] = self._is_clear(drones, self._sites[drones, :2], plan)

    def _blind_room(self, drones: Ints) -> Array:
        return np.asarray(self._margin + ROOM_TO_SPARE + _BLIND_ROOM_SHARE * self._drift[drones])

    def _is_clear(self, drones: Ints, places: Array, plan: Plan) -> Flags:
        points, clear = np.column_stack([places, self._position[drones, 2]]), np.ones(len(drones), np.bool_)
        for off_paths in (False, True):
            if (rows := self._off_paths[drones] == off_paths).any():
                some = drones[rows]
                clear[rows] = self._floor.clear_below(
                    points[rows], some, plan.ground[some], self._rooms[some], off_paths
                )
        return clear

    def _spread_sites(self, plan: Plan) -> None:
        crowd, movable = self._crowd, self._landing & self._placed & (plan.mode != Mode.DESCEND.value)
        if not self._drift.any() or not len(drones := np.flatnonzero(movable)):
            return
        crowd["place"], crowd["movable"] = (
            np.where(self._landing[:, None], self._sites, self._position)[:, :2],
            movable,
        )
        crowd["radius"] = (self._radius + self._margin + _SPREAD * self._blind + self._drift) * (
            self._landing | ~self._motions["steered"]
        )
        crowd["anchor"], crowd["reach"] = self._stopping_points()[:, :2], self._reach
        crowd["low"], crowd["high"] = self._floor.walls(self._blind_room(np.arange(len(crowd))))
        spread(crowd)
        drones = drones[self._is_clear(drones, crowd["place"][drones], plan)]
        self._sites[drones, :2] = crowd["place"][drones]

    def _hurried_sink(self, height: Array, state: State, vertical: Vertical) -> Array:
        """m/s from which it can still slow down before the floor, wherever that really is."""
        spare = np.clip(self._max_thrust * vertical.hover_scale - GRAVITY, 0.0, 2.0)
        above = np.maximum(height - _FLARE_HEIGHT - 0.25 * state.uncertainty, 0.0)
        braking = _FLARE_SHARE * (spare + _SINKING_DRAG)
        return np.minimum(np.sqrt(_BLIND_SINK[0] ** 2 + 2 * braking * above), _BLIND_SINK[1])

    def _set_sinks(self, state: State, plan: Plan, vertical: Vertical, out: Planar) -> None:
        height, blind = state.position[:, 2] - plan.ground, self._blind
        hurried = blind | (np.abs(state.yaw_rate) > SPIN_RATE)  # a spinning drone never comes to rest
        seen_sink = np.minimum(_SEEN_SINK[0] + 0.4 * np.maximum(height - 0.4, 0.0), _SEEN_SINK[1])
        # A weak drone cannot slow its descent much.
        seen_sink = np.minimum(seen_sink, self._motions["max_sink_speed"] + 0.1)
        sink = np.where(hurried | (plan.level != 0), self._hurried_sink(height, state, vertical), seen_sink)
        sink = np.where(blind & (height < BELOW_FLOOR), _PRESSING_SINK, sink)
        # A drone that touches down stops dead, which the one behind it does not expect.
        gentle = 0.1 + 0.2 * self._stalls + 1.2 * np.maximum(height - 0.1, 0.0)
        sliding = np.hypot(*state.velocity[:, :2].T) > np.where(
            hurried, 1.0 + 2 * np.maximum(height, 0.0), gentle
        )
        self._over_obstacle = self._find_over_obstacles(state, plan)
        clear = ~sliding & ~self._over_obstacle
        urgent = blind & self._over_obstacle
        if not urgent.any() and (self._motions["steered"] & ~blind).any():
            urgent = blind & (height > 0)
        self.right_of_way = int(np.argmax(np.where(urgent, height, -np.inf))) if urgent.any() else -1
        planned = np.minimum(sink * clear, self._sink_above_others(height))
        straight = (plan.mode == Mode.DESCEND.value) | (blind & (state.uncertainty > _ASTRAY))
        out.sink[:] = np.where(straight, sink, planned) * self._landing
        out.committed[:] = self._motions["committed"] = (out.sink > 0) & (blind | straight)

    def _find_over_obstacles(self, state: State, plan: Plan) -> Flags:
        """The landing drones whose way down is blocked, where they are or where they are about to be."""
        over, drones = np.zeros_like(self._landing), np.flatnonzero(self._landing)
        if self._floor.barriers and len(drones):
            ahead = self._position[drones] + 0.3 * self._motions["velocity"][drones] * (1, 1, 0)
            both, points = np.tile(drones, 2), np.concatenate([self._position[drones], ahead])
            # A blind drone wants room at first, but waiting for it soon costs more than it gains.
            need = self._blind * np.maximum(_BLIND_NEED - 0.3 * state.uncertainty, _LEAST_GAP - self._radius)
            clear = self._floor.clear_below(points, both, plan.ground[both], need[both])
            over[drones] = ~clear.reshape(2, -1).all(axis=0)
        return over

    def _sink_above_others(self, height: Array) -> Array:
        """m/s, or a climb. A drone crosses over those that are down, or it would lodge between them."""
        offset, blind = self._position[:, None] - self._position, self._blind
        wide = np.where(blind[:, None], _BLIND_OVER, 2 * self._radius + self._margin + self._padding)
        down = ~self._motions["steered"] | (self._landing & (height < _NEARLY_DOWN))
        over = ((np.hypot(offset[..., 0], offset[..., 1]) < wide) & (offset[..., 2] > 0.1) & down).any(axis=1)
        en_route = self._distance_to_sites() > _AT_SITE
        hemmed_in = (self._stalls > 0) & (en_route | over) & ~blind & self._has_headroom
        spare = height - np.where(blind, _BLIND_HEADROOM, self._headroom)
        if len(
            rising := np.flatnonzero(hemmed_in & (spare < 0))
        ):  # a planar mission's filter would not stop it
            tops, need = (
                self._position[rising] - spare[rising, None] * (0, 0, 1),
                np.full(len(rising), self._margin),
            )
            ground = self._position[rising, 2]
            hemmed_in[rising] = self._floor.clear_below(tops, rising, ground, need, self._floor.has_traffic)
        return np.where(over | hemmed_in & (spare < 0.1), np.maximum(2 * spare, -_RISE * hemmed_in), np.inf)

    def _watch_progress(self, now: float, plan: Plan) -> None:
        remaining = self._distance_to_sites() + self._position[:, 2] - plan.ground
        nearer = remaining < self._remaining - _PROGRESS
        stalled = self._landing & ~nearer & (now - self._progress_at > _STALL_SECONDS)
        self._remaining[nearer], self._progress_at[nearer | stalled] = remaining[nearer], now
        self._placed[stalled], self._remaining[stalled] = False, math.inf
        self._stalls += stalled
        self._motions["veers_left"] = self._landing & (self._stalls % 2 == 1)
        for drone in np.flatnonzero(stalled & (self._stalls % 2 == 0)):  # it has tried going round both ways
            self._unreached[drone].append(self._sites[drone, :2].copy())

    def _search_sites(self, plan: Plan) -> Iterator[None]:
        """Blind drones choose first, and those over an obstacle before them, since they drift as they travel."""
        while (waiting := np.flatnonzero(self._landing & ~self._placed)).size:
            urgency = self._blind * (1 + self._over_obstacle)
            drone = int(waiting[np.argmin(self._position[waiting, 2] - 100 * urgency[waiting])])
            for room, rings, off_paths in self._searches(drone) if plan.mode[drone] != Mode.DESCEND else ():
                wanted = self._wanted(drone, float(plan.ground[drone]), room, off_paths)
                site, in_sight = yield from self._floor.search(wanted, rings)
                if site is not None:
                    self._sites[drone], self._rooms[drone], self._off_paths[drone] = site, room, off_paths
                if in_sight:
                    break
            self._placed[drone] = True
            yield

    def _searches(self, drone: int) -> Iterator[tuple[float, int, bool]]:
        """From the best kind of site to the least: its room in m, the rings to try, and whether it is off all paths."""
        least = self._margin + self._motions["padding"][drone] * (not self._blind[drone])
        near = max(min(round(self._reach[drone] / RING_STEP), ANYWHERE // 2), NEARBY)
        # From high up there is time to gain room from the obstacles on the way down.
        rooms = [least]
        if self._blind[drone]:
            rooms = np.linspace(self._rooms_wanted[drone], least + ROOM_TO_SPARE, 3).tolist()
        if self._floor.has_traffic:
            yield from ((room, near if self._blind[drone] else ANYWHERE // 2, True) for room in rooms)
        yield from ((room, near, False) for room in rooms[:-1])
        yield rooms[-1], ANYWHERE, False

    def _wanted(self, drone: int, ground: float, room: float, off_paths: bool) -> Wanted:
        others = self._landing & self._placed | ~self._motions["steered"]
        others[drone] = False
        others &= not self._blind[drone]  # its site is spread from theirs afterwards
        places = np.where(self._landing[:, None], self._sites, self._position)[others, :2]
        padding = np.maximum(self._drift, self._padding)
        apart = 2 * self._radius + 2 * self._margin + padding[drone] + padding[others]
        return Wanted(
            drone=drone,
            position=self._position[drone].copy(),
            stopping_point=self._stopping_points()[drone],
            ground=ground,
            room=room,
            taken=np.vstack([places, *self._unreached[drone]]),
            apart=np.pad(apart, (0, len(self._unreached[drone])), constant_values=self._radius),
            off_paths=off_paths,
        )
