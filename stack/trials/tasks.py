"""Draws missions in which the filter alone would deadlock. Each can be solved: a drone fits through every gap."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from filter.swarm import laplacian_eigenvalues
from stack.arrays import Array
from stack.config.mission import Connectivity, Mission
from stack.config.setup import make_setup
from stack.flight.barriers import build_barriers
from stack.flight.geometry import lambda2
from stack.flight.planning.reachability import goal_problems
from stack.flight.supervisor.preflight import pad_problems, start_problems

Random = np.random.Generator
Shape = dict[str, Any]

MOST_DRONES = 30

_APART, _INSET = 0.62, 0.4  # m between two starts or two goals, and from them to the walls
_GAP = (0.75, 1.3)  # m wide; a drone needs 0.54, and two abreast need 1.08
_THICKNESS, _CEILING = 0.2, 2.6  # m
_LINK_RANGE = (1.5, 2.2)  # m


class _Layout(NamedTuple):
    shapes: list[Shape]
    half_depth: float  # m along x, to either side of the middle, that the obstacles take up


def box(x: tuple[float, float], y: tuple[float, float]) -> Shape:
    """From floor to ceiling."""
    size, center = [x[1] - x[0], y[1] - y[0]], [sum(x) / 2, sum(y) / 2]
    return {"kind": "box", "size": np.round(size, 3).tolist(), "center": np.round(center, 3).tolist()}


def wall(x: float, half_width: float, *gaps: tuple[float, float]) -> list[Shape]:
    """Across the room, with gaps of a centre and a width each, in rising order."""
    edges = [
        -half_width - 1,
        *(y + side * width / 2 for y, width in gaps for side in (-1, 1)),
        half_width + 1,
    ]
    return [
        box((x - _THICKNESS / 2, x + _THICKNESS / 2), (a, b))
        for a, b in zip(edges[::2], edges[1::2], strict=True)
    ]


def _doorway(random: Random, half_width: float) -> _Layout:
    return _Layout(
        wall(0, half_width, (random.uniform(-1, 1) * (half_width - 1), random.uniform(*_GAP))), 0.1
    )


def _offset_gaps(random: Random, half_width: float) -> _Layout:
    x, side = random.uniform(0.55, 0.9), random.choice([-1, 1])
    gaps = [(sign * side * random.uniform(0.7, half_width - 0.7), random.uniform(*_GAP)) for sign in (-1, 1)]
    return _Layout([*wall(-x, half_width, gaps[0]), *wall(x, half_width, gaps[1])], x + 0.1)


def _u_shape(random: Random, half_width: float) -> _Layout:
    x, y = random.uniform(0.5, 1.0), random.uniform(0.8, half_width - _GAP[0] - _THICKNESS)
    arms = [box((-x, x), (y, y + _THICKNESS)), box((-x, x), (-y - _THICKNESS, -y))]
    return _Layout([box((x - _THICKNESS, x), (-y, y)), *arms], x)


def _clutter(random: Random, half_width: float) -> _Layout:
    """Pillars, beams, balls and crates."""
    shapes: list[Shape] = []
    for _ in range(round(random.uniform(3, 5) * half_width)):
        center = random.uniform((-1.2, -half_width, 0.3), (1.2, half_width, _CEILING)).round(2).tolist()
        size, turn = random.uniform(0.2, 0.9, 3).round(2).tolist(), int(random.integers(180))
        kinds: list[Shape] = [
            {"kind": "cylinder", "radius": size[0] / 4},
            {"kind": "box", "size": [0.15, 2 * half_width, 0.15]},
            {"kind": "sphere", "radius": size[0] / 2},
            {"kind": "box", "size": size, "yaw_deg": turn},
        ]
        shapes.append(kinds[random.choice(4, p=[0.25, 0.1, 0.3, 0.35])] | {"center": center})
    return _Layout(shapes, 1.8)


def _two_ways(random: Random, half_width: float) -> _Layout:
    """A linked swarm must not split between them."""
    if random.random() < 0.5:
        return (_doorway, _u_shape)[random.integers(2)](random, half_width)
    y = half_width - 0.8
    return _Layout(wall(0, half_width, (-y, random.uniform(*_GAP)), (y, random.uniform(*_GAP))), 0.1)


KINDS: dict[str, Callable[[Random, float], _Layout]] = {
    "doorway": _doorway,
    "offset gaps": _offset_gaps,
    "U shape": _u_shape,
    "3-D clutter": _clutter,
    "linked": _two_ways,
}


def draw_task(seed: int, number: int) -> tuple[str, Mission]:
    """Its kind, and a mission that ends when all have arrived. The kinds take turns."""
    random, kind = np.random.default_rng([seed, number]), list(KINDS)[number % len(KINDS)]
    count = int(random.integers(2, MOST_DRONES + 1))
    while not is_solvable(mission := _task(random, kind, count, f"task-{seed}-{number}")):
        pass
    return kind, mission


def _task(random: Random, kind: str, count: int, name: str) -> Mission:
    linked, dimensions = kind == "linked", 3 if kind == "3-D clutter" else 2
    half_width = round(max(random.uniform(2.0, 3.0), 0.55 * math.sqrt(count)), 1)
    layout = KINDS[kind](random, half_width)
    near = layout.half_depth + _INSET
    far = round(near + max(1.5, 0.45 * count / half_width), 1)
    link_range = round(max(random.uniform(*_LINK_RANGE), _single_file_range(count) * linked), 2)
    low, high = (
        np.array([near, _INSET - half_width, 0.5]),
        np.array([far, half_width - _INSET, _CEILING - 0.5]),
    )
    # A linked swarm goes one way, and any other both.
    sides = np.ones(count) if linked else np.where(np.arange(count) < random.integers(1, count), 1.0, -1.0)
    starts, goals = (
        _scattered(random, side * sides, low, high, 0.5 * link_range if linked else math.inf)
        for side in (-1, 1)
    )
    room = {"low": (-far - _INSET, -half_width, 0), "high": (far + _INSET, half_width, _CEILING)}
    keys = {
        "dimensions": dimensions,
        "height": 1.0,
        "connectivity": {"range": link_range} if linked else None,
    }
    return goal_mission(
        name, room, starts[:, :dimensions], goals[:, :dimensions], layout.shapes, 60 + 4 * count, **keys
    )


def _single_file_range(count: int) -> float:
    """m, the least at which they stay linked in one line. With less, a narrow gap may have no solution."""
    line = _APART * np.arange(count)[:, None] * (1.0, 0.0)
    least = Connectivity(range=1).epsilon
    return next(
        r for r in np.arange(1.0, 10, 0.05).tolist() if laplacian_eigenvalues(line, r, "smooth")[1] >= least
    )


def _scattered(random: Random, sides: Array, low: Array, high: Array, reach: float) -> Array:
    """(n, 3) places in a box that is mirrored to each one's side of the room, each within `reach` of an earlier one."""
    places = np.zeros((0, 3))
    for attempt in range(1, 10**6):
        place = random.uniform(low, high) * (sides[len(places)], 1, 1)
        if not len(places) or _APART <= np.hypot(*(places - place)[:, :2].T).min() <= reach:
            places = np.vstack([places, place])
        if len(places) == len(sides):
            break
        places = places if attempt % 5000 else places[:0]  # they have left no room for the last
    return places


def goal_mission(
    name: str,
    room: dict[str, Any],
    starts: Any,
    goals: Any,
    shapes: list[Shape],
    duration: float,
    **keys: Any,
) -> Mission:
    """With the radio at 50 Hz. `keys` are any others of a mission file."""
    pairs = zip(np.round(starts, 3).tolist(), np.round(goals, 3).tolist(), strict=True)
    document = {
        "version": 1,
        "name": name,
        "duration": duration,
        "arrival": {"ends_mission": True},
        "simulation": {"room": room, "radio_rate_hz": 50},
        "drones": [
            {"name": f"d{k}", "start": start, "reference": {"kind": "goal", "to": goal}}
            for k, (start, goal) in enumerate(pairs, 1)
        ],
        "barriers": [
            {"name": f"obstacle{k}", "kind": "keep-out", "shape": s} for k, s in enumerate(shapes, 1)
        ],
    }
    return Mission.model_validate(document | keys)


def is_solvable(mission: Mission) -> bool:
    """Preflight accepts it even for drones that are 6 cm larger, and a linked swarm's ends are well linked."""
    larger = mission.filter.model_copy(update={"radius": mission.filter.radius + 0.03})
    setup = make_setup(mission.model_copy(update={"filter": larger}))
    barriers, everyone = build_barriers(setup), np.ones(setup.count, np.bool_)
    ends = np.array([setup.starts, setup.destinations])
    if (
        mission.connectivity
        and lambda2(ends, np.array([everyone] * 2), mission).min() < 2 * mission.connectivity.epsilon
    ):
        return False
    problems = (
        start_problems(setup, barriers),
        pad_problems(setup, barriers, setup.pads),
        goal_problems(setup, barriers),
    )
    return not any(any(found) for found in problems)
