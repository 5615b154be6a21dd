"""Shapes compiled into the swarm filter, against the library's conditions in NumPy."""

import pickle

import numpy as np
import pytest

import filter as mcbf
from filter import Route, SwarmFilter, SwarmLimits
from filter.conditions.higher_order import SecondOrderFaces
from filter.conditions.jet import Motion

COUNT, RADIUS, DT = 4, 0.2, 0.02
KEEP_IN = [
    (1, mcbf.Exponential(3)),
    (1, mcbf.General(mcbf.cubic(20))),
    (1, mcbf.SmallestEigenvalue(mcbf.tanh(2), 4)),
    (1, mcbf.Nested(mcbf.tanh(3))),
    (2, mcbf.SecondOrder(2, 5)),
]
INDEFINITE = [
    (1, mcbf.Indefinite(mcbf.tanh(2), 5)),
    (1, mcbf.Indefinite(3)),
    (2, mcbf.SecondOrderIndefinite(2, 5, 3)),
]


def shapes(dim):
    if dim == 2:
        return [mcbf.box([1, 0.6]), mcbf.ellipsoid([0.5, 0.3]), mcbf.cylinder(0.4, 1).section(0)[0]]
    hull = mcbf.convex_hull(np.random.default_rng(0).normal(0, 0.4, (12, 3)))
    return [
        hull,
        mcbf.sphere(0.4),
        mcbf.cylinder(0.4, 1),
        mcbf.cone(0.6, 1),
        mcbf.elliptope().placed(scale=0.5),
    ]


def placed(shape, random, spread, scale=1.0):
    turn = np.linalg.qr(random.normal(size=(shape.dim, shape.dim)))[0]
    return shape.placed(random.uniform(-spread, spread, shape.dim), turn, scale)


def swing(way):
    return lambda t: np.outer([np.sin(t), np.cos(t), -np.sin(t)], way)


def compare(make, order, dim, seed, wander=2.0, shape_dim=None):
    """Fly with the barriers compiled, and at each tick solve again with them as extra constraints. Counts the bites."""
    random = np.random.default_rng(seed)
    limits = SwarmLimits(radius=0.1, order=order, max_speed=1.5, margin=0.02)
    padding, height = random.uniform(0, 0.05, COUNT), random.uniform(-0.4, 0.4, COUNT)
    ours, plain = SwarmFilter(COUNT, dim, limits, barriers=make(RADIUS)), SwarmFilter(COUNT, dim, limits)
    oracles = [make(RADIUS + limits.margin + 2 * each) for each in padding]
    for swarm in (ours, plain):
        swarm.padding, swarm.wall_padding, swarm.height = padding, padding, height
    reads, x, v, bites = shape_dim or dim, np.zeros((COUNT, 3)), np.zeros((COUNT, 3)), 0
    x[:, :dim] = random.uniform(-1, 1, (COUNT, dim))
    x[:, 2] = x[:, 2] if dim == 3 else height
    for tick in range(120):
        if tick % 60 == 0:
            wish = random.normal(0, wander, (COUNT, dim)) - 1.5 * x[:, :dim] * (wander < 1)
        nominal = wish if order == 1 else 4 * (wish - v[:, :dim])
        extra = [
            constraint
            for i in range(COUNT)
            for barrier in oracles[i]
            for constraint in barrier.constraints(
                Motion(x[None, i, :reads], v[None, i, :reads], tick * DT, steering=np.eye(reads)[:, :dim]),
                [np.arange(dim) + i * dim],
            )
        ]
        state = x[:, :dim], nominal, v[:, :dim]
        found, wanted = ours.step(*state, t=tick * DT), plain.step(*state, extra=extra)
        assert found.route <= Route.COMPILED and set(found.gave_way) == set(wanted.gave_way)
        if wanted.ok:
            assert found.u == pytest.approx(wanted.u, abs=2e-4)
            bites += "it" in found.active
        v[:, :dim] += DT * found.u * (order == 2)
        x[:, :dim] += DT * (found.u if order == 1 else v[:, :dim])
    return bites


@pytest.mark.parametrize(("dim", "shape_dim"), [(2, 2), (3, 3), (2, 3)])
@pytest.mark.parametrize(("order", "condition"), INDEFINITE)
def test_keep_outs_give_the_library_s_commands(dim, shape_dim, order, condition):
    def make(radius):
        random = np.random.default_rng(1)
        ways = [None, swing(0.3 * (np.arange(shape_dim) < dim))]
        return [
            mcbf.KeepOut(
                placed(shape, random, 0.9, 0.6), condition, radius=radius, path=ways[k % 2], name="it"
            )
            for k, shape in enumerate(shapes(shape_dim))
        ]

    assert compare(make, order, dim, 0, 0.8, shape_dim) > 10


@pytest.mark.parametrize(("dim", "shape_dim"), [(2, 2), (3, 3), (2, 3)])
def test_a_polytope_s_faces_give_the_library_s_commands(dim, shape_dim):
    def make(radius):
        random, way = np.random.default_rng(1), swing(0.3 * (np.arange(shape_dim) < dim))
        return [
            mcbf.KeepOut(
                placed(shapes(shape_dim)[0], random, 0.9, 0.6),
                SecondOrderFaces(2, 5, 3),
                radius=radius,
                path=path,
                name="it",
            )
            for path in (None, way, None)
        ]

    assert compare(make, 2, dim, 0, 0.8, shape_dim) > 10


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(("order", "condition"), KEEP_IN)
def test_keep_ins_give_the_library_s_commands(dim, order, condition):
    def make(radius):
        random = np.random.default_rng(2)
        return [
            mcbf.KeepIn(
                placed(shape, random, 0.2, 5), condition, radius=radius, path=swing([0.2] * dim), name="it"
            )
            for shape in shapes(dim)
        ]

    assert compare(make, order, dim, 1) > 10


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(("order", "condition"), INDEFINITE)
def test_unions_give_the_library_s_commands(dim, order, condition):
    def make(radius):
        random = np.random.default_rng(3)
        regions = [
            mcbf.KeepIn(placed(shape, random, 0.7, 3), radius=radius, path=swing([0.1 * k] * dim))
            for k, shape in enumerate(shapes(dim))
        ]
        return [mcbf.AnyOf(regions, condition, name="it")]

    assert compare(make, order, dim, 2) > 10


def wall(**keywords):
    return mcbf.KeepOut(mcbf.box([1, 10]).placed([1.5, 0]), name="wall", **keywords)


TOWARDS = [[0.8, 0], [0.8, 2]], [[1.0, 0], [1.0, 0]], np.zeros((2, 2))


def test_a_barrier_without_a_condition_takes_the_swarm_s_gains():
    assert SwarmFilter(2, 2, SwarmLimits(collision_gain=4), barriers=[wall()]).step(*TOWARDS).u[
        0, 0
    ] == pytest.approx(0.8)
    swarm = SwarmFilter(2, 2, SwarmLimits(order=2, c1=1, c2=2), barriers=[wall()])
    assert swarm.step(*TOWARDS).u[0, 0] == pytest.approx(0.4)
    swarm.retune(2)
    assert swarm.step(*TOWARDS).u[0, 0] == pytest.approx(0.8)


def test_a_drone_can_be_freed_from_a_barrier_and_a_copy_keeps_that():
    swarm = SwarmFilter(2, 2, SwarmLimits(max_speed=2), barriers=[wall()])
    swarm.subject[0, 1] = False
    for each in (swarm, pickle.loads(pickle.dumps(swarm))):
        result = each.step(*TOWARDS)
        assert result.u[:, 0] == pytest.approx([0.4, 1]) and result.active == ("wall",)


def test_an_obstacle_that_was_culled_is_met_after_a_jump():
    swarm = SwarmFilter(
        2, 2, SwarmLimits(max_speed=2), barriers=[wall(path=lambda t: [[9 - t, 0], [0, 0], [0, 0]])]
    )
    assert [swarm.step(*TOWARDS, t=t).u[0, 0] for t in (0, 0, 9, 0)] == pytest.approx([1, 1, 0.4, 1])
    assert swarm.step(np.add(TOWARDS[0], [9, 0]), TOWARDS[1]).u[0, 0] == pytest.approx(0.4)


def test_a_height_that_is_not_finite_stops_the_swarm():
    swarm = SwarmFilter(2, 2, SwarmLimits(), barriers=[mcbf.KeepOut(mcbf.sphere(1).placed([9, 0, 0]))])
    assert swarm.step(*TOWARDS).ok
    swarm.height[1] = np.nan
    assert swarm.step(*TOWARDS).route == Route.STOP


def test_more_near_shapes_than_the_solver_holds_are_refused():
    swarm = SwarmFilter(2, 2, SwarmLimits(), barriers=[mcbf.KeepIn(mcbf.sphere(1, 2))] * 256)
    with pytest.raises(ValueError, match="too large"):
        swarm.step(*TOWARDS)


@pytest.mark.parametrize(
    ("barrier", "message"),
    [
        (mcbf.scalar_sphere([0, 0], 1), "takes a hard KeepOut"),
        (mcbf.AnyOf([wall(), wall()]), "takes a hard KeepOut"),
        (mcbf.soft(wall(), 1.0), "takes a hard KeepOut"),
        (wall(condition=mcbf.SecondOrderIndefinite()), "of order 2, and the swarm of order 1"),
        (wall(condition=mcbf.Indefinite(np.arcsinh)), "only linear, cubic or tanh"),
        (wall(on=[1, 0]), "must read a drone's position"),
        (mcbf.KeepIn(mcbf.sphere(1, 4)), "in 2 or 3 dimensions"),
        (mcbf.KeepIn(mcbf.polytope(np.ones((257, 2)), np.ones(257))), "over 256 faces"),
        (mcbf.box([1, 1]), "must be such as KeepOut"),
    ],
)
def test_what_is_not_compiled_is_refused(barrier, message):
    with pytest.raises(ValueError, match=message):
        SwarmFilter(2, 2, SwarmLimits(), barriers=[barrier])


def test_a_matrix_keeps_its_warm_start_when_one_before_it_goes():
    pillars = [mcbf.KeepOut(mcbf.sphere(0.5, 2).placed([1.5, y])) for y in (0.3, 2.3)]
    swarm = SwarmFilter(2, 2, SwarmLimits(max_speed=2), barriers=pillars)
    assert swarm.step(*TOWARDS).iterations > 1
    swarm.subject[0] = False
    result = swarm.step(*TOWARDS)
    assert result.active == ("keep-out",) and result.iterations == 1
