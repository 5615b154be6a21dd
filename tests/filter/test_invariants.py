"""What must hold in any units, at any scale and about any origin."""

import copy
import pickle

import numpy as np
import pytest

import filter as mcbf
from filter import Lmi, Route, Rows, Solver, Tier
from filter.solver.compiling.interpreter import interpreted
from filter.solver.compiling.loops import Loops
from filter.solver.dual_method import SOLVED
from filter.solver.kernels.layout import OPTIMAL
from filter.solver.solve import solve_each
from tests.filter.test_solver import feasible_problem, oracle

DISC = np.eye(2), np.array([[[-1.0, 0], [0, 1]], [[0, 1], [1, 0]]])


def disguised(random, constraints, unit):
    """The same constraints on `unit` times the input, each row and line at a scale of its own."""
    for each in constraints:
        if isinstance(each, Lmi):
            lines = 10 ** (random.uniform(-4, 4, len(each.F0)) + random.uniform(-5, 5))
            both = np.outer(lines, lines)
            yield Lmi(each.name, each.F0 * both, each.F * both / unit, tier=each.tier)
        else:
            sizes = 10 ** random.uniform(-12, 12, len(each.b))
            yield Rows(each.name, each.A * sizes[:, None] / unit, each.b * sizes, tier=each.tier)


def random_constraints(random, repeated=False):
    wanted, lmis, A, b = feasible_problem(random, repeated)
    tiers = [Tier(int(tier)) for tier in random.integers(1, 4, len(lmis) + 1)]
    blocks = [Lmi(f"block {k}", *pair, tier=tiers[k]) for k, pair in enumerate(lmis)]
    return wanted, [*blocks, Rows("rows", A, b, tier=tiers[-1])], (lmis, A, b)


def worst(constraint, u):
    if isinstance(constraint, Lmi):
        return np.linalg.eigvalsh(constraint.F0 + np.tensordot(u, constraint.F, 1))[0]
    return (constraint.A @ u + constraint.b).min()


@pytest.mark.parametrize("seed", range(100, 140))
def test_the_answer_depends_on_no_unit_scale_or_congruence(seed):
    random, solver = np.random.default_rng(seed), Solver()
    wanted, constraints, plain = random_constraints(random, repeated=seed % 2)
    expected = oracle(wanted, *plain)
    for unit in (1e-6, 1e6, 10 ** random.uniform(-6, 6)):
        result = solver.solve(unit * wanted, list(disguised(random, constraints, unit)))
        assert result.ok and result.u / unit == pytest.approx(expected, abs=2e-4)
        assert min(worst(each, result.u / unit) for each in constraints) > -1e-5


@pytest.mark.parametrize("seed", [*range(40), 1118, 1135, 1396, 1586])
def test_a_lower_tier_gives_way_however_hard_it_pulls(seed):
    random = np.random.default_rng(seed)
    wanted, constraints, _ = random_constraints(random)
    size, unit = len(wanted), 10 ** random.uniform(-6, 6)
    upper = [Lmi(x.name, x.F0, x.F) if isinstance(x, Lmi) else Rows(x.name, x.A, x.b) for x in constraints]
    rival, far = upper[-1], 10 ** random.uniform(-2, 6)
    lower = [
        Rows("many", np.tile(-rival.A[0], (200, 1)), np.full(200, -rival.b[0] - far), tier=Tier.MISSION),
        Lmi("matrix", -upper[0].F0 - far * np.eye(len(upper[0].F0)), -upper[0].F, tier=Tier.MISSION),
    ][: 1 + seed % 2]
    pins = {size - 1: unit * 1e3} if seed % 3 else None
    result = Solver().solve(unit * wanted * (seed % 4), list(disguised(random, upper + lower, unit)), pins)
    assert not result.ok and "many" in result.reason
    assert set(result.gave_way) <= {"many", "matrix", "priority"}
    assert min(worst(each, result.u / unit) for each in upper) > -1e-5 * max(np.abs(result.u / unit).max(), 1)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("need", [2.0, 1e3, 1e12])
def test_what_gives_way_gives_as_little_as_it_can(unit, need):
    disc = Lmi("disc", DISC[0], DISC[1] / unit, tier=Tier.INPUT)
    result = Solver().solve([0, 0], [disc, Rows("far", np.array([[0.6, 0.8]]), np.array([-need * unit]))])
    assert result.gave_way == ("far",) and result.u / unit == pytest.approx([0.6, 0.8], abs=1e-3)


@pytest.mark.parametrize("angle", [1e-2, 1e-4, 1e-6])
def test_a_thin_wedge_is_feasible_and_does_not_give_way(angle):
    wedge = Rows("wedge", np.array([[angle, 1], [angle, -1]]), np.array([-1.0, -1.0]), tier=Tier.MISSION)
    result = Solver().solve([0, 0], [wedge])
    assert result.ok and result.u * angle == pytest.approx([1, 0], abs=1e-5)


@pytest.mark.parametrize("seed", range(20))
def test_ok_is_true_of_each_entry_when_their_sizes_differ(seed):
    random = np.random.default_rng(seed)
    sizes = 10 ** random.uniform(-6, 6, 4)
    result = mcbf.project(5 * sizes, A=-np.eye(4), b=sizes)
    assert result.ok and result.u == pytest.approx(sizes, rel=1e-6)


def test_an_answer_that_breaks_the_stated_problem_is_not_ok_whatever_the_kernels_say(monkeypatch):
    monkeypatch.setattr(Loops, "loaded", False)
    monkeypatch.setattr("filter.solver.solver.is_ready", lambda: False)
    monkeypatch.setattr("filter.solver.solver.compile_kernels", lambda: None)
    scope = interpreted(solve_each).__globals__
    monkeypatch.setitem(scope["by_matrix_method"].__globals__, "solve_at", lambda *_: (OPTIMAL, 0.0, 0.0, 1))
    monkeypatch.setitem(scope, "by_dual_method", lambda *_: (SOLVED, 1))
    result = Solver(fallback=False).solve([3.0, 4.0], [Lmi("disc", *DISC)])
    assert (result.ok, result.route) == (False, Route.STOP) and "safe stop" in result.reason


def test_a_stop_keeps_to_the_input_bounds(monkeypatch):
    monkeypatch.setattr("filter.solver.solver.relax", lambda *_: None)
    floor = Rows("floor", np.ones((1, 1)), np.array([-2.0]), tier=Tier.INPUT)
    result = Solver().solve([5.0], [floor, Rows("ceiling", -np.ones((1, 1)), np.ones(1))])
    assert result.route == Route.STOP and result.u == pytest.approx([2.0])


@pytest.mark.parametrize(("name", "distance"), [("hinf5", 499.754), ("hinf6", 574.973), ("hinf13", 285.379)])
def test_sdplib(data, name, distance):
    lines = (data / "sdplib" / f"{name}.dat-s").read_text().splitlines()
    count, sizes = int(lines[0]), [abs(int(word)) for word in lines[2].split()]
    blocks = [np.zeros((count + 1, size, size)) for size in sizes]
    for k, block, i, j, value in (line.split() for line in lines[4:]):
        matrix = blocks[int(block) - 1][int(k)]
        matrix[int(i) - 1, int(j) - 1] = matrix[int(j) - 1, int(i) - 1] = float(value)
    result = mcbf.project(np.zeros(count), [(-block[0], block[1:]) for block in blocks])
    assert result.ok and np.linalg.norm(result.u) == pytest.approx(distance, rel=1e-4)
    for block in blocks:
        values = np.linalg.eigvalsh(np.tensordot(result.u, block[1:], 1) - block[0])
        assert values[0] > -1e-8 * max(values[-1], 1)


def moving_disc(centre, epoch, kind=float):
    def h(x, t):
        offset = x[:2].astype(kind) - np.array(centre, kind) - kind(0.2) * kind(np.sin(1.3 * t - 1.3 * epoch))
        return np.linalg.norm(offset) - kind(0.5)

    return h


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(
    ("centre", "epoch", "kind", "hidden"),
    [
        ((5e5, 4.5e6), 0.0, np.float64, False),
        ((0, 0), 1.7e9, np.float64, False),
        ((3, -2), 0.0, np.float32, False),
        ((3, -2), 0.0, np.float32, True),
    ],
    ids=["map coordinates", "Unix time", "float32", "float32 inside"],
)
def test_the_origin_and_the_float_type_do_not_matter(order, centre, epoch, kind, hidden):
    system = mcbf.double_integrator(2) if order == 2 else mcbf.single_integrator(2)
    condition, h = (
        mcbf.SecondOrder(2, 4) if order == 2 else mcbf.Exponential(2),
        moving_disc(centre, epoch, kind),
    )
    here, there = (
        mcbf.SafetyFilter(system, [mcbf.Barrier(function, condition, time_varying=True)])
        for function in (moving_disc((0, 0), 0.0), (lambda x, t: float(h(x, t))) if hidden else h)
    )
    random = np.random.default_rng(0)
    for _ in range(20):
        x, t = (
            (np.array([-0.9, 0, 0.8, 0]) + random.uniform(-0.2, 0.2, 4))[: 2 * order],
            random.integers(40) / 8,
        )
        shifted = x + np.array([*centre, 0, 0])[: 2 * order]
        expected = here(x, [3, 0], t)
        assert expected.active and there(shifted, [3, 0], epoch + t).u == pytest.approx(expected.u, abs=0.02)


def test_an_orbit_is_differenced_at_its_own_scale():
    floor = mcbf.Barrier(lambda x: np.linalg.norm(x[:2]) - 7e6, mcbf.SecondOrder(0.01, 0.01))
    result = mcbf.SafetyFilter(mcbf.double_integrator(2), [floor])([7e6, 0, 0, 7e3], [-20, 0])
    assert result.u == pytest.approx([-7, 0], abs=0.01)


@pytest.mark.parametrize(
    ("h", "x"),
    [
        (
            lambda x: np.linalg.norm(x.astype("f4") - np.float32([5e5, 4.5e6])) - np.float32(0.5),
            [5e5 - 1, 4.5e6 + 1],
        ),
        (lambda x: 1 - x[0] + 1e-3 * np.sin(1e12 * x[0] ** 2), [0.3, 0.0]),
    ],
    ids=["float32 on a map", "noise"],
)
def test_a_function_too_coarse_to_difference_is_named(h, x):
    safety = mcbf.SafetyFilter(mcbf.single_integrator(2), [mcbf.Barrier(h, name="rough")])
    with pytest.raises(mcbf.BarrierError, match=r"'rough'.*too coarse"):
        safety(x, [1, 0])


def test_a_kink_is_not_taken_for_noise():
    safety = mcbf.SafetyFilter(mcbf.single_integrator(2), [mcbf.Barrier(lambda x: 1 - np.abs(x).max())])
    assert safety([0.5, 0.5], [0, 0]).ok


def test_a_barrier_that_the_input_cannot_reach_is_named_at_once():
    system = mcbf.double_integrator(2)
    with pytest.raises(mcbf.BarrierError, match=r"'keep-out'.*does not appear in Ḣ"):
        mcbf.SafetyFilter(system, [mcbf.KeepOut(mcbf.sphere(0.5, 2))])([-3, 0, 0, 0], [0, 0])
    with pytest.raises(mcbf.BarrierError, match=r"rows \[1\]"):
        mcbf.SafetyFilter(system, [mcbf.Barrier(lambda x: 1 - x[[2, 0]])])([0, 0, 0, 0], [0, 0])
    jerk = mcbf.System(lambda x: [x[1], x[2], 0], lambda x: [[0], [0], [1]])
    with pytest.raises(mcbf.BarrierError, match="over two"):
        mcbf.SafetyFilter(jerk, [mcbf.Barrier(lambda x: 1 - x[0], mcbf.SecondOrder())])([0, 0, 0], [0])


@pytest.mark.parametrize("y", [1.0, np.nextafter(1, 2)])
@pytest.mark.parametrize("heading", [0, np.pi])
def test_a_unicycle_may_run_along_a_wall(y, heading):
    unicycle = mcbf.System(lambda z: np.zeros(3), lambda z: [[np.cos(z[2]), 0], [np.sin(z[2]), 0], [0, 1]])
    result = mcbf.SafetyFilter(unicycle, [mcbf.Barrier(lambda z: 1 - z[1])])([0, y, heading], [1, 0])
    assert result.ok and result.u.tolist() == [1, 0]


def test_all_of_keeps_its_members_conditions_or_says_that_it_does_not():
    members = [
        mcbf.KeepIn(mcbf.box([2, 2]), mcbf.SecondOrder(3, 6)),
        mcbf.Barrier(lambda x: 1 - x[3], mcbf.Exponential(5)),
    ]
    listed, joined = (
        mcbf.SafetyFilter(mcbf.double_integrator(2), barriers)([0.9, 0, 1, 0.8], [0, 9])
        for barriers in (members, [mcbf.AllOf(members)])
    )
    assert joined.u == pytest.approx(listed.u) == [-7.2, 1] and joined.active == ("all-of",)
    for combine in (lambda: mcbf.AllOf(members[:1], mcbf.Exponential(2)), lambda: mcbf.AnyOf(members[:1])):
        with pytest.warns(UserWarning, match="'keep-in' is ignored"):
            combine()


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))])
def test_filters_are_copied_in_kilobytes(clone):
    barriers = [
        mcbf.KeepIn(mcbf.sphere(3, 2), mcbf.General(mcbf.tanh(2))),
        mcbf.AnyOf(
            [mcbf.scalar_sphere([0, 0], 1), mcbf.KeepOut(mcbf.box([1, 1]))], mcbf.Indefinite(np.arctan)
        ),
        mcbf.connectivity_barrier(2, 2.0, 0.1),
        mcbf.Localisation(mcbf.Beacons([[-1, 2], [0, 2], [2, 2]]), 0.1),
    ]
    safety = mcbf.SafetyFilter(mcbf.single_integrator(4), barriers, lower=-5, upper=5, weight=[1, 2, 3, 4])
    swarm = mcbf.SwarmFilter(2, 2, mcbf.SwarmLimits())
    swarm.padding[0], swarm.controlled[1] = 0.1, False
    for thing, call in (
        (safety, lambda own: own([0.3, 0, 1, 0], [-4, 3, 4, 0])),
        (swarm, lambda own: own.step([[0, 0], [0.7, 0]], [[0.7, 0], [0, 0]], [[0.3, 0], [0, 0]])),
    ):
        first = call(thing)
        assert first.active and len(pickle.dumps(thing)) < 20_000
        assert call(clone(thing)).u == pytest.approx(first.u, abs=1e-5)
