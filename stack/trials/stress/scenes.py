"""Draws missions: crowds, stacks and crossings, among obstacles, linked or not, slow and fast, low and high."""

import math
from typing import Any

import numpy as np
from scipy import ndimage

from stack.arrays import Array
from stack.config.airframes import AIRFRAMES
from stack.config.barriers import KeepOut
from stack.config.lab import Mocap, Room, Vehicle
from stack.config.mission import Mission
from stack.config.schema import Point3
from stack.config.setup import Setup, make_setup
from stack.errors import InputError
from stack.flight.barriers import MissionBarrier, build_barriers
from stack.flight.geometry import lambda2
from stack.flight.supervisor.preflight import pad_problems, start_problems
from stack.trials.tasks import is_solvable, wall

Random = np.random.Generator

MOST_DRONES = 30
_USUAL_DRONES, _LARGE_SHARE = 12, 0.25  # this share of the swarms is larger
_CEILING, _HALL_CEILING, _HALL_SHARE = 2.6, 5.0, 0.25  # m
_HEADROOM, _FASTEST = 0.4, 2.5  # m under the ceiling; m/s
_MOVING_SHARE, _WALKING = 0.25, (0.3, 1.4)  # m/s, at its fastest
_PASSAGE = 0.75  # m that a moving obstacle leaves to walls and obstacles, so that it crushes no drone
_DOOR, _PLANNED_SECONDS = (
    (0.8, 1.4),
    30,
)  # m wide; s that a mission with goals may take, and more for each drone
_RADIO_RATE = 50
_APART = 0.58  # m between pads, and between starts: preflight asks for 0.5
_INSET = 0.33  # m from the walls: preflight asks for 0.25
_CELL = 0.08  # m
_ATTEMPTS = 300
_ONE_MARKER = ((0.0, 0.0, 0.02),)
_FOUR_MARKERS = ((0.03, 0.0, 0.02), (0.0, -0.03, 0.02), (-0.015, 0.0, 0.02), (0.0, 0.03, 0.02))
# The system, its rate in Hz, and each drone's markers where it is not a rigid body.
_OTHER_LABS: tuple[tuple[Any, float, tuple[Point3, ...]], ...] = (
    ("vrpn", 100, ()),
    ("vrpn", 120, ()),
    ("vicon", 100, ()),
    ("qualisys", 150, ()),
    ("optitrack", 100, _ONE_MARKER),
    ("vicon", 100, _FOUR_MARKERS),
)


def draw_mission(
    random: Random, name: str, room: Room | None = None, most_drones: int = MOST_DRONES
) -> Mission:
    """One that preflight accepts. What kind of scene it is is drawn once, so that no kind is rarer for being harder."""
    large = most_drones > _USUAL_DRONES and random.random() < _LARGE_SHARE
    least, most = (_USUAL_DRONES + 1, most_drones) if large else (2, min(most_drones, _USUAL_DRONES))
    count = int(random.integers(min(least, most), most + 1))
    ceiling = _HALL_CEILING if random.random() < _HALL_SHARE else _CEILING
    kind: dict[str, Any] = {
        "dimensions": int(random.choice([2, 3])),
        "obstacles": int(random.integers(1, 4)) * (random.random() < 0.4),
        "linked": count > 1 and random.random() < 0.3,
        "pads_away": random.random() < 0.4,
        "moving": random.random() < _MOVING_SHARE,
    }
    for attempt in range(_ATTEMPTS):
        # A lab's room may be too small for them all.
        kind["moving"] &= attempt < _ATTEMPTS // 2
        document = _scene(
            random, max(count - attempt // 20, 1), room or _room(random, count, ceiling), **kind
        )
        if document and _flyable(mission := Mission.model_validate({"version": 1, "name": name, **document})):
            return mission
    raise InputError("the lab's room is too small to draw a scene in; name a mission")


def with_goals(random: Random, mission: Mission) -> Mission:
    """The scene with goals for the planner, half of the time across a wall with a door. If none fit, unchanged."""
    room, count, links = mission.simulation.room, len(mission.drones), mission.connectivity
    low, high = np.add(room.low, _INSET), np.subtract(room.high, _INSET)
    low[2], high[2] = 0.4, max(min(room.high[2], _HALL_CEILING) - _HEADROOM, 0.4)
    document = mission.model_dump(mode="json", exclude_none=True)
    movers = [
        barrier.shape for barrier in mission.barriers if isinstance(barrier, KeepOut) and barrier.may_move
    ]
    walled = random.random() < 0.5 and not movers  # which would crush a drone against it
    for attempt in range(_ATTEMPTS // 5):
        goals = _places(random, count, low, high, 0.55 * links.range if links else math.inf)
        if goals is None or any(_is_swept(goals, mover) for mover in movers):
            continue
        x, door = random.uniform(low[0], high[0]), (random.uniform(low[1], high[1]), random.uniform(*_DOOR))
        walls = wall(x, max(-room.low[1], room.high[1]), door) if walled and attempt < _ATTEMPTS // 8 else []
        changes = {
            "duration": _PLANNED_SECONDS + 4 * count,
            "arrival": {"ends_mission": True},
            "drones": [
                drone | {"reference": {"kind": "goal", "to": goal[: mission.dimensions].round(3).tolist()}}
                for drone, goal in zip(document["drones"], goals, strict=True)
            ],
            "barriers": document["barriers"]
            + [{"name": f"wall{k}", "kind": "keep-out", "shape": shape} for k, shape in enumerate(walls, 1)],
        }
        if is_solvable(planned := Mission.model_validate(document | changes)) and _flyable(planned):
            return planned
    return mission


def _is_swept(goals: Array, mover: Any) -> bool:
    way = np.linspace(mover.center[:2], mover.motion.to, 20)
    return bool(np.linalg.norm(goals[:, None, :2] - way, axis=2).min() < mover.radius + _PASSAGE)


def with_airframes(random: Random, mission: Mission) -> Mission:
    """Half of the swarms are of one airframe, and the rest mixed."""
    airframes = random.choice(list(AIRFRAMES), 1 if random.random() < 0.5 else len(mission.drones)).tolist()
    simulation = mission.simulation.model_copy(update={"airframes": tuple(airframes)})
    return mission.model_copy(update={"simulation": simulation})


def in_drawn_lab(random: Random, setup: Setup) -> Setup:
    """Half of the flights are in the usual lab, and the rest in one of the other kinds."""
    if random.random() < 0.5:
        return setup
    system, rate_hz, markers = _OTHER_LABS[random.integers(len(_OTHER_LABS))]
    mocap, vehicle = (
        Mocap(system=system, host=setup.lab.mocap.host, rate_hz=rate_hz),
        Vehicle(markers=markers),
    )
    return Setup(mission=setup.mission, lab=setup.lab.model_copy(update={"mocap": mocap, "vehicle": vehicle}))


def _room(random: Random, count: int, ceiling: float) -> Room:
    """A large swarm has as much floor for each drone as the largest usual one."""
    x, y = (random.uniform(2.0, 3.0, 2) * math.sqrt(max(count / _USUAL_DRONES, 1))).round(1).tolist()
    return Room(low=(-x, -y, 0), high=(x, y, ceiling))


def _scene(
    random: Random,
    count: int,
    room: Room,
    dimensions: int,
    obstacles: int,
    linked: bool,
    pads_away: bool,
    moving: bool,
) -> dict[str, Any] | None:
    low, high = np.array(room.low) + _INSET, np.array(room.high) - _INSET
    low[2], high[2] = 0.4, min(room.high[2], _HALL_CEILING) - _HEADROOM
    link_range = round(random.uniform(1.3, 2.2), 2)
    starts = _places(
        random, count, low, high, 0.55 * link_range if linked else random.choice([0.8, math.inf])
    )
    pads = _places(random, count, low, high, random.choice([0.8, math.inf])) if pads_away else starts
    if starts is None or pads is None or high[2] < low[2]:
        return None
    height = round(random.uniform(low[2], high[2]), 2)
    starts[:, 2] = height + random.uniform(-0.4, 0.4, count) * (dimensions == 3)
    starts = starts.clip(low, high)
    speed = round(random.uniform(0.5, _FASTEST), 2)
    paths = _paths(random, starts, low, high, dimensions)
    barriers = [_obstacle(random, number + 1, low, high) for number in range(obstacles)]
    if moving:
        if (mover := _mover(random, room, height, barriers, np.vstack([starts, pads]))) is None:
            return None
        barriers.append(mover)
    drones = [
        {
            "name": f"d{index + 1}",
            "start": starts[index, :dimensions].round(3).tolist(),
            "reference": {
                "kind": "waypoints",
                "points": path[:, :dimensions].round(3).tolist(),
                "speed": speed,
            },
        }
        | ({"pad": pads[index, :2].round(3).tolist()} if pads_away else {})
        for index, path in enumerate(paths)
    ]
    return {
        "duration": round(random.uniform(4, 7), 1),
        "dimensions": dimensions,
        "height": height,
        "priority": f"d{random.integers(count) + 1}" if random.random() < 0.3 else None,
        "filter": {"max_speed": speed},
        "connectivity": {"range": link_range} if linked and count > 1 else None,
        "simulation": {"room": room.model_dump(), "radio_rate_hz": _RADIO_RATE},
        "drones": drones,
        "barriers": barriers,
    }


def _places(random: Random, count: int, low: Array, high: Array, reach: float) -> Array | None:
    """(count, 3) points that are apart horizontally, each within `reach` of an earlier one."""
    places = [random.uniform(low, np.maximum(high, low))]
    for _ in range(60 * count):
        if len(places) == count:
            return np.array(places)
        place = random.uniform(low, np.maximum(high, low))
        if reach < math.inf:
            angle = random.uniform(0, 2 * math.pi)
            step = random.uniform(_APART, max(reach, _APART)) * np.array(
                [math.cos(angle), math.sin(angle), 0]
            )
            place = places[random.integers(len(places))] + step
        inside = (place[:2] >= low[:2]).all() and (place[:2] <= high[:2]).all()
        if inside and np.hypot(*(np.array(places) - place)[:, :2].T).min() >= _APART:
            places.append(place)
    return None


def _paths(random: Random, starts: Array, low: Array, high: Array, dimensions: int) -> Array:
    """(drones, waypoints, 3). They take no notice of each other or of the obstacles: that is the filter's job."""
    paths = random.uniform(low, high, (len(starts), 3, 3))
    pattern = random.choice(["scatter", "crowd", "cross", "stack"][: 1 + dimensions])
    if pattern == "crowd":
        return np.repeat(paths[:1, :1], len(starts), axis=0)
    if pattern == "cross":
        paths[:, 0, :2], paths[:, 1] = (low + high - starts)[:, :2], starts
    elif pattern == "stack":
        paths[..., :2] = paths[0, 0, :2]
    return paths


def _obstacle(random: Random, number: int, low: Array, high: Array) -> dict[str, Any]:
    x, y, z = random.uniform(low, high).round(2).tolist()
    wide, long, tall = random.uniform((0.4, 0.4, 0.4), (1.3, 1.3, 1.2)).round(2).tolist()
    shapes = {
        "table": {
            "kind": "box",
            "size": [wide, long, tall],
            "center": [x, y, tall / 2],
            "yaw_deg": int(random.integers(90)),
        },
        "drum": {"kind": "cylinder", "radius": wide / 2, "height": tall, "center": [x, y, tall / 2]},
        "pillar": {"kind": "cylinder", "radius": wide / 4, "center": [x, y]},
        "lamp": {"kind": "sphere", "radius": wide / 3, "center": [x, y, z]},
    }
    name = str(random.choice(list(shapes)))
    return {"name": f"{name}{number}", "kind": "keep-out", "shape": shapes[name]}


def _mover(
    random: Random, room: Room, height: float, still: list[dict[str, Any]], drones: Array
) -> dict[str, Any] | None:
    """A person or a flying ball that crosses the room again and again. It sets off clear of the drones."""
    radius, speed = round(random.uniform(0.15, 0.35), 2), random.uniform(*_WALKING)
    low, high = np.add(room.low[:2], radius + _PASSAGE), np.subtract(room.high[:2], radius + _PASSAGE)
    shape, keeps_moving = str(random.choice(["cylinder", "sphere"])), bool(random.random() < 0.5)
    for _ in range(_ATTEMPTS if (low < high).all() else 0):
        start, end = random.uniform(low, high, (2, 2)).round(2)
        way, length = np.linspace(start, end, 20), math.dist(start, end)
        gaps = [
            np.linalg.norm(way - other["center"][:2], axis=1).min() - _reach(other)
            for other in (barrier["shape"] for barrier in still)
        ]
        apart = np.linalg.norm(drones[:, :2] - start, axis=1).min() - radius
        if length > 1.0 and apart > _INSET and min(gaps, default=math.inf) > radius + _PASSAGE:
            motion = {"kind": "swing", "to": end.tolist(), "period": round(math.pi * length / speed, 2)}
            body = {"kind": shape, "radius": radius, "center": [*start.tolist(), height], "motion": motion}
            return {"name": "mover", "kind": "keep-out", "shape": body, "keeps_moving": keeps_moving}
    return None


def _reach(shape: dict[str, Any]) -> float:
    """m from its centre, horizontally."""
    return float(shape.get("radius") or math.hypot(*shape["size"][:2]) / 2)


def _flyable(mission: Mission) -> bool:
    """Preflight's own checks, with room for a drone that is not put exactly on its mark."""
    roomy = mission.filter.model_copy(update={"radius": mission.filter.radius + 0.035})
    setup = make_setup(mission.model_copy(update={"filter": roomy}))
    if mission.connectivity and lambda2(setup.starts, np.ones(setup.count, np.bool_), mission) < 0.15:
        return False
    barriers = build_barriers(setup)
    pads = np.array([(*(drone.pad or drone.start)[:2], 0.0) for drone in mission.drones])
    if any(start_problems(setup, barriers)) or any(pad_problems(setup, barriers, pads)):
        return False
    return not barriers or all(
        _has_a_way(setup, barriers, *ends) for ends in zip(pads, setup.starts, strict=True)
    )


def _has_a_way(setup: Setup, barriers: list[MissionBarrier], pad: Array, start: Array) -> bool:
    """Obstacles and walls may shut a start off from its pad."""
    room, radius = setup.lab.room, setup.mission.filter.radius
    sides = [np.arange(room.low[axis] + radius, room.high[axis] - radius, _CELL) for axis in range(2)]
    cells = np.stack(np.meshgrid(*sides, [start[2]], indexing="ij"), axis=-1).reshape(-1, 3)
    free = np.all([barrier.clearance(cells, 0.0) > _CELL / 2 for barrier in barriers], axis=0)
    regions = ndimage.label(free.reshape(len(sides[0]), -1))[0].ravel()[free]
    here, there = (np.hypot(*(cells[free] - point)[:, :2].T).argmin() for point in (pad, start))
    return bool(regions[here] == regions[there])
