"""The planner alone. Plans are checked against plain geometry, and against SciPy's shortest paths."""

import numpy as np
import pytest
from scipy.sparse.csgraph import dijkstra

from stack.config.setup import make_setup
from stack.flight.barrier_clocks import AT_START
from stack.flight.barriers import build_barriers
from stack.flight.planning.lattice import Lattice, spacing_of
from stack.flight.planning.planner import Planner, Task
from stack.flight.planning.priorities import Priorities, Traveller
from stack.flight.planning.reachability import goal_problems
from stack.flight.planning.search import NODE, Reservations
from stack.flight.planning.space import FreeSpace, nearest_free
from stack.messages.vocabulary import Way
from stack.trials.tasks import box, draw_task, goal_mission, wall

ROOM = {"low": (-3, -2, 0), "high": (3, 2, 2.5)}
CORRIDOR = [
    box((-4, 4), (-3, -0.35)),
    box((-4, 0.9), (0.35, 3)),
    box((1.6, 4), (0.35, 3)),
    box((0, 2), (1.1, 3)),
]
DEAD_END = [box((0.5, 4), (0.35, 3)), box((0.5, 4), (-3, -0.35))]


def setup_of(starts, goals, shapes=(), **keys):
    return make_setup(goal_mission("test", ROOM, starts, goals, list(shapes), 60, **keys))


def joint_plan(setup):
    space = FreeSpace(setup, build_barriers(setup))
    slowness, table = (
        space.slowness(AT_START)[0],
        Reservations(space.lattice, spacing_of(setup, 2 * setup.margin)),
    )
    travellers = [Traveller(*ends, slowness) for ends in zip(setup.starts, setup.destinations, strict=True)]
    return Priorities(table, travellers, list(range(setup.count)), np.random.default_rng(0)).plan(), table


def assert_sound(setup, ways, escape):
    """Every way joins its ends in small steps, outside the obstacles, and no two drones are ever too close."""
    for drone, way in ways.items():
        assert np.linalg.norm(way["place"][0] - setup.starts[drone]) < 0.3
        assert (way["place"][-1] == setup.destinations[drone]).all()
        assert np.linalg.norm(np.diff(way["place"], axis=0), axis=1).max() < 0.7
        assert all(barrier.clearance(way["place"], 0.0).min() >= 0 for barrier in build_barriers(setup))
    times = np.unique(np.concatenate([way["arrives"] for way in ways.values()])) + 1e-4
    places = np.stack(
        [way["place"][np.searchsorted(way["arrives"], times) - 1] for way in ways.values()], axis=1
    )
    offsets = (places[:, :, None] - places[:, None]) * (1, 1, setup.mission.height_weight)
    apart = np.linalg.norm(offsets, axis=-1) + np.eye(setup.count)
    assert apart[times > escape].min() >= 0.5


@pytest.mark.parametrize("number", range(4))
def test_a_plan_keeps_every_limit(number):
    setup = make_setup(draw_task(7, number)[1])
    ways, table = joint_plan(setup)
    assert len(ways) == setup.count
    assert_sound(setup, ways, table.escape)


@pytest.mark.parametrize(
    ("shapes", "starts", "goals"),
    [
        (CORRIDOR, [[-2.5, 0], [2.5, 0]], [[2.5, 0], [-2.5, 0]]),
        (CORRIDOR, [[-2.5, 0], [-1.5, 0]], [[-1.5, 0], [-2.5, 0]]),
        (DEAD_END, [[1.2, 0], [1.9, 0], [2.6, 0]], [[2.6, 0], [1.9, 0], [1.2, 0]]),
    ],
    ids=["one passing place", "far from the passing place", "a dead end in reverse order"],
)
def test_drones_go_aside_where_no_order_would_do(shapes, starts, goals):
    setup = setup_of(starts, goals, shapes)
    ways, table = joint_plan(setup)
    assert_sound(setup, ways, table.escape)


def test_one_drone_s_way_is_nearly_the_shortest():
    setup = make_setup(draw_task(7, 1)[1])
    space = FreeSpace(setup, build_barriers(setup))
    lattice, slowness = space.lattice, space.slowness(AT_START)[0]
    table = Reservations(lattice, spacing_of(setup, 0.0))
    for start, goal in zip(setup.starts, setup.destinations, strict=True):
        cell, ends = nearest_free(lattice, slowness, start), lattice.around(goal)
        best = dijkstra(lattice.graph(slowness), indices=cell)[ends].min()
        assert table.find(slowness, cell, ends)["arrives"][-1] == pytest.approx(best, rel=0.15)


def test_a_cell_that_is_reserved_again_and_again_is_never_entered_while_it_is():
    setup, random = setup_of([[-2, 0]], [[2, 0]], wall(0, 2, (0, 0.7))), np.random.default_rng(0)
    space = FreeSpace(setup, build_barriers(setup))
    table, slowness = Reservations(space.lattice, spacing_of(setup, 0.0)), space.slowness(AT_START)[0]
    for _ in range(30):
        table.clear()
        begins = random.uniform(1, 20, 14)
        visits = np.array([((0, 0, 0.5), begin, begin + random.uniform(0.1, 1)) for begin in begins], NODE)
        table.reserve(visits)
        start = nearest_free(space.lattice, slowness, setup.starts[0])
        way = table.find(slowness, start, space.lattice.around(setup.destinations[0]))
        near = way[np.linalg.norm(way["place"][:, :2], axis=1) < 0.499, None]
        overlap = np.minimum(near["leaves"], visits["leaves"]) - np.maximum(
            near["arrives"], visits["arrives"]
        )
        assert overlap.max() < 1e-4


@pytest.mark.parametrize("number", [0, 1])
def test_no_delay_deadlocks_the_drones_or_brings_them_together(number):
    setup, random = make_setup(draw_task(7, number)[1]), np.random.default_rng(number)
    everyone, positions = np.ones(setup.count, bool), setup.starts.copy()
    planner = Planner(setup, build_barriers(setup), 0.8, linked=False)
    routes = planner.plan(Task(positions, setup.destinations, everyone, ~everyone, ~everyone, AT_START))[2]
    velocities, closest, steps = np.zeros_like(positions), np.inf, 0
    while not routes.finished.all():
        if (steps := steps + 1) % 40 == 1:
            awake = random.random(setup.count) < 0.6
        routes.walk(positions, velocities)
        positions = positions + 0.05 * velocities * awake[:, None]
        closest = min(
            closest, (np.linalg.norm(positions[:, None] - positions, axis=2) + np.eye(setup.count)).min()
        )
        assert steps < 20_000
    assert closest > 0.25  # short cuts are left to the filter; without the waiting they go through each other


@pytest.mark.parametrize("offset", np.linspace(0, 0.125, 5))
@pytest.mark.parametrize(("width", "found"), [(0.62, True), (0.53, False)])
def test_a_gap_is_found_wherever_it_lies_on_the_lattice(offset, width, found):
    setup = setup_of([[-2, 0]], [[2, 0]], wall(0, 2, (offset, width)))
    problems = list(goal_problems(setup, build_barriers(setup)))
    assert problems == (
        [] if found else ["d1 cannot reach its goal [2, 0]: every way has a gap under 0.62 m"]
    )


@pytest.mark.parametrize(
    ("goals", "keys", "cause"),
    [
        ([[0, 0], [2, 1]], {}, "d1 cannot reach its goal [0, 0]: it breaks obstacle1"),
        ([[2, 0], [9, 1]], {}, "d2 cannot reach its goal [9, 1]: it is outside the room"),
        ([[2, 0], [2, 0.3]], {}, "it is too near the goal of d1"),
        ([[2, -1.5], [2, 1.5]], {"connectivity": {"range": 1.5}}, "λ₂ there is under epsilon"),
    ],
)
def test_an_impossible_goal_is_named_with_its_cause(goals, keys, cause):
    setup = setup_of([[-2, 0], [-2, 1]], goals, [box((-0.3, 0.3), (-0.3, 0.3))], **keys)
    (problem,) = goal_problems(setup, build_barriers(setup))
    assert cause in problem


def test_goals_are_assigned_by_the_way_there_and_not_as_the_crow_flies():
    setup = setup_of([[-0.5, 1.5], [2.5, -1.0]], [[0.5, 1.5], [-2.5, 0.0]], wall(0, 2, (-1.5, 0.8)))
    everyone = np.ones(2, bool)
    task = Task(setup.starts, setup.destinations, everyone, everyone, ~everyone, AT_START)
    goals, ways, _ = Planner(setup, build_barriers(setup), 0.8, linked=False).plan(task)
    assert goals[:, 0].tolist() == [-2.5, 0.5] and (ways == Way.UNDER_WAY).all()


@pytest.mark.parametrize("dimensions", [2, 3])
def test_a_hall_s_lattice_stays_small(dimensions):
    hall = {"low": (-50, -50, 0), "high": (50, 50, 20)}
    mission = goal_mission("hall", hall, [[0, 0]], [[9, 9]], [], 60, dimensions=dimensions)
    assert len(Lattice(make_setup(mission)).places) < 100_000
