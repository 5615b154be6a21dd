"""How many drones arrive with the planner and without, and how long a plan takes."""

import time
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field, TypeAdapter, ValidationError
from scipy.sparse.csgraph import dijkstra

from stack.config.mission import Mission
from stack.config.references import Waypoints
from stack.config.schema import Coordinate, Name, Point, Point3, Table
from stack.config.setup import make_setup
from stack.config.text import read_text
from stack.errors import InputError
from stack.flight.barrier_clocks import AT_START
from stack.flight.barriers import build_barriers
from stack.flight.planning.planner import Planner, Task
from stack.flight.planning.space import nearest_free
from stack.runners.offline import simulate
from stack.runners.warmup import warm_up
from stack.trials.pool import fly_all
from stack.trials.tasks import draw_task, goal_mission, is_solvable

Row = dict[str, Any]

# Those of Park, Jang and Kim's benchmark (arXiv 2209.09447). Theirs limits the speed along each axis, and ours in all.
_WORLD_KEYS = {"height": 0.6, "filter": {"radius": 0.15, "max_speed": 1.0}}
_WORLD_SECONDS, _UNPLANNED_SECONDS = 150, 40


class _World(Table):
    room: tuple[Point3, Point3]
    starts: tuple[Point, ...]
    goals: tuple[Point, ...]
    boxes: tuple[tuple[Coordinate, Coordinate, float, float], ...]  # centre and size, in x and y


def load_worlds(path: Path) -> list[tuple[str, Mission]]:
    try:
        worlds = TypeAdapter(Annotated[dict[Name, _World], Field(min_length=1)]).validate_json(
            read_text(path)
        )
        return [(name, _world_mission(name, world)) for name, world in worlds.items()]
    except ValidationError as error:
        problem = error.errors()[0]
        raise InputError(f"{path}: {'.'.join(map(str, problem['loc']))}: {problem['msg']}") from None
    except ValueError:
        raise InputError(f"{path}: starts and goals must be as many points, all of one length") from None


def _world_mission(name: str, world: _World) -> Mission:
    shapes = [{"kind": "box", "center": box[:2], "size": box[2:]} for box in world.boxes]
    room = {"low": world.room[0], "high": world.room[1]}
    return goal_mission(name, room, world.starts, world.goals, shapes, _WORLD_SECONDS, **_WORLD_KEYS)


def unplanned(mission: Mission) -> Mission:
    """Each drone is sent straight at its goal, with the filter alone."""
    ends = zip(
        mission.drones, make_setup(mission).destinations[:, : mission.dimensions].tolist(), strict=True
    )
    lines = [(drone, Waypoints(points=(end,), speed=mission.filter.max_speed)) for drone, end in ends]
    changes = {
        "drones": tuple(drone.model_copy(update={"reference": line}) for drone, line in lines),
        "control": mission.control.model_copy(update={"resolve_deadlocks": False}),
        "duration": _UNPLANNED_SECONDS,
    }
    return mission.model_copy(update=changes)


def _fly(job: tuple[str, Mission, int, bool]) -> Row:
    kind, mission, seed, compare = job
    summary = simulate(make_setup(mission, seed=seed))
    times = [seconds for seconds in summary["arrived"].values() if seconds is not None]
    row = {"name": mission.name, "kind": kind, "drones": len(mission.drones), "arrived": len(times)}
    row |= {"seconds": max(times, default=None), "ok": summary["ok"], "failures": summary["failures"]}
    if compare:
        alone = simulate(make_setup(unplanned(mission), seed=seed))["arrived"].values()
        row["arrived_unplanned"] = sum(seconds is not None for seconds in alone)
    return row


def measure(tasks: int, seed: int, worlds: Path | None, compare: bool, workers: int | None) -> dict[str, Any]:
    missions = load_worlds(worlds) if worlds else [draw_task(seed, number) for number in range(tasks)]
    warm_up(make_setup(missions[0][1]))
    planning = [time_plan(seed, dimensions) for dimensions in (2, 3)]
    flights = list(fly_all(_fly, [(*each, seed, compare) for each in missions], workers, None))
    return {"ok": all(row["ok"] for row in flights), "seed": seed, "flights": flights, "planning": planning}


def by_kind(flights: list[Row]) -> list[Row]:
    rows = []
    for kind in dict.fromkeys(flight["kind"] for flight in flights):
        own = [flight for flight in flights if flight["kind"] == kind]
        sums = {
            key: sum(flight[key] for flight in own) for key in own[0] if key.startswith(("drones", "arrived"))
        }
        seconds = [flight["seconds"] for flight in own if flight["ok"]]
        row = {"kind": kind, "flights": len(own), "passed": len(seconds)}
        rows.append(row | sums | {"median_seconds": round(float(np.median(seconds)), 1) if seconds else None})
    return rows


def forest(seed: int, dimensions: int, drones: int = 50, obstacles: int = 100) -> Mission:
    """Drones on a circle, which go to its other side through pillars and crates."""
    random, angles = np.random.default_rng(seed), np.linspace(0, 2 * np.pi, drones, endpoint=False)
    starts = np.column_stack([8 * np.cos(angles), 8 * np.sin(angles), np.ones(drones)])[:, :dimensions]
    while True:
        spokes, turns = 7 * np.sqrt(random.random(obstacles)), random.uniform(0, 2 * np.pi, obstacles)
        centres = (spokes * np.array([np.cos(turns), np.sin(turns)])).T.round(2).tolist()
        shapes: list[Row] = [{"kind": "cylinder", "radius": 0.15}, {"kind": "box", "size": [0.4, 0.4]}]
        mission = goal_mission(
            "forest",
            {"low": (-9, -9, 0), "high": (9, 9, 2.5)},
            starts,
            np.roll(starts, drones // 2, axis=0),
            [shapes[k % 2] | {"center": centre} for k, centre in enumerate(centres)],
            120,
            dimensions=dimensions,
        )
        if is_solvable(mission):
            return mission


def time_plan(seed: int, dimensions: int) -> Row:
    """From nothing to a joint plan, beside SciPy's Dijkstra for each drone alone on the same lattice."""
    setup = make_setup(forest(seed, dimensions))
    barriers, everyone = build_barriers(setup), np.ones(setup.count, np.bool_)
    began = time.perf_counter()
    planner = Planner(setup, barriers, setup.pace.max_speed, linked=False)
    planner.plan(Task(setup.starts, setup.destinations, everyone, ~everyone, ~everyone, AT_START))
    ours, lattice, slowness = (
        time.perf_counter() - began,
        planner.space.lattice,
        planner.space.slowness(AT_START)[0],
    )
    graph = lattice.graph(slowness)
    began = time.perf_counter()
    dijkstra(graph, indices=[nearest_free(lattice, slowness, start) for start in setup.starts])
    peer = time.perf_counter() - began
    row = {"dimensions": dimensions, "drones": setup.count, "obstacles": len(barriers)}
    return row | {
        "plan_seconds": round(ours, 3),
        "dijkstra_seconds": round(peer, 3),
        "ratio": round(ours / peer, 2),
    }
