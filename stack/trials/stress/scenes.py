"""Draws missions: crowds, stacks and crossings, among obstacles, linked or not, slow and fast."""

import math
from typing import Any

import numpy as np
from scipy import ndimage

from stack.arrays import Array
from stack.config.airframes import AIRFRAMES
from stack.config.lab import Room
from stack.config.mission import Mission
from stack.config.setup import Setup, make_setup
from stack.errors import InputError
from stack.flight.barriers import MissionBarrier, build_barriers
from stack.flight.geometry import lambda2
from stack.flight.supervisor.preflight import pad_problems, start_problems

Random = np.random.Generator

MOST_DRONES = 12
_HIGHEST, _FASTEST = 2.2, 2.5
_RADIO_RATE = 50
_APART = 0.58  # m between pads, and between starts: preflight asks for 0.5
_INSET = 0.33  # m from the walls: preflight asks for 0.25
_CELL = 0.08  # m
_ATTEMPTS = 300


def draw_mission(
    random: Random, name: str, room: Room | None = None, most_drones: int = MOST_DRONES
) -> Mission:
    """One that preflight accepts. What kind of scene it is is drawn once, so that no kind is rarer for being harder."""
    count = int(random.integers(min(2, most_drones), most_drones + 1))
    kind: dict[str, Any] = {
        "dimensions": int(random.choice([2, 3])),
        "obstacles": int(random.integers(1, 4)) * (random.random() < 0.4),
        "linked": count > 1 and random.random() < 0.3,
        "pads_away": random.random() < 0.4,
    }
    for attempt in range(_ATTEMPTS):
        # A lab's room may be too small for them all.
        document = _scene(random, max(count - attempt // 20, 1), room or _room(random), **kind)
        if document and _flyable(mission := Mission.model_validate({"version": 1, "name": name, **document})):
            return mission
    raise InputError("the lab's room is too small to draw a scene in; name a mission")


def with_airframes(random: Random, mission: Mission) -> Mission:
    """Half of the swarms are of one airframe, and the rest mixed."""
    airframes = random.choice(list(AIRFRAMES), 1 if random.random() < 0.5 else len(mission.drones)).tolist()
    simulation = mission.simulation.model_copy(update={"airframes": tuple(airframes)})
    return mission.model_copy(update={"simulation": simulation})


def _room(random: Random) -> Room:
    x, y = random.uniform(2.0, 3.0, 2).round(1).tolist()
    return Room(low=(-x, -y, 0), high=(x, y, 2.6))


def _scene(
    random: Random, count: int, room: Room, dimensions: int, obstacles: int, linked: bool, pads_away: bool
) -> dict[str, Any] | None:
    low, high = np.array(room.low) + _INSET, np.array(room.high) - _INSET
    low[2], high[2] = 0.4, min(high[2], _HIGHEST)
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
        "barriers": [_obstacle(random, number + 1, low, high) for number in range(obstacles)],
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
