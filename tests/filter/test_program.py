"""A settled filter gives what building and solving its constraints gives, errors included."""

import pickle

import daqp
import numpy as np
import pytest

import filter as mcbf
from filter import Barrier, BarrierError, Exponential, Route, Rows, SafetyFilter, Solver, System
from tests.filter.plants import SWIRL, bowl
from tests.filter.test_solver import symmetric


def scene(seed, unit):
    random = np.random.default_rng(seed)
    size, inputs, rows = (
        int(random.integers(3, 8)),
        int(random.integers(1, 4)),
        int(random.choice([2, 7, 60])),
    )
    g, faces = random.normal(size=(size, inputs)), random.normal(size=(size, rows))
    barriers = [
        Barrier(
            lambda x: unit - x @ faces,
            Exponential(random.uniform(1, 5, rows)),
            derivative=lambda x: -faces,
            name="faces",
        ),
        Barrier(
            lambda x, radius: radius**2 - x @ x,
            mcbf.General(3.0),
            derivative=lambda x, radius: (-2 * x).tolist(),
            on=[2, 0],
            params=["radius"],
            name="disc",
            tier=mcbf.Tier.MISSION,
        ),
    ]
    system = System(lambda x, t: np.sin(t) * unit - 0.1 * x, lambda x, t: g, time_varying=True)
    return random, system, barriers, size, inputs


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e5])
@pytest.mark.parametrize("seed", range(8))
def test_a_call_is_build_and_then_solve(seed, unit):
    random, system, barriers, size, inputs = scene(seed, unit)
    short, general = (SafetyFilter(system, barriers, lower=-2 * unit, upper=3 * unit) for _ in range(2))
    x, params = random.normal(0, 0.05 * unit, size), {"radius": 0.4 * unit}
    for tick in range(60):
        if tick % 15 == 0:
            wish = random.normal(0, unit * random.choice([0.01, 3]), inputs)
        found = short(x, wish, 0.02 * tick, params=params)
        wanted = general.solve(wish, general.build(x, 0.02 * tick, params))
        assert (found.ok, found.route, found.gave_way, found.active) == (
            wanted.ok,
            wanted.route,
            wanted.gave_way,
            wanted.active,
        )
        assert found.u == pytest.approx(wanted.u, abs=2e-5 * unit) and found.slack == wanted.slack
        for mine, its in zip(found.multipliers, wanted.multipliers, strict=True):
            assert mine == pytest.approx(its, rel=1e-3, abs=1e-5 * np.abs(its).max())
        x = x + 0.02 * system.rate(x, found.u, 0.02 * tick)
    assert short._builder.program


@pytest.mark.parametrize("seed", range(5))
def test_rows_far_from_the_last_answer_still_hold_after_a_jump(seed):
    random, solver = np.random.default_rng(seed), Solver()
    A, b = random.normal(size=(200, 6)), random.uniform(0.5, 2, 200)
    for _ in range(40):
        wish = random.normal(0, random.choice([0.05, 0.5, 5]), 6)
        result = solver.solve(wish, [Rows("rows", A, b)])
        assert result.ok and result.route <= Route.COMPILED
        assert result.u == pytest.approx(daqp.solve(np.eye(6), -wish, -A, b, primal_tol=1e-10)[0], abs=1e-5)
        assert result.u - wish == pytest.approx(result.multipliers[0] @ A, abs=1e-4)


class Switched:
    """ẋ = u and h = 1 − x₀, until one of its four functions is replaced."""

    def __init__(self):
        self.parts = {"f": np.zeros(2), "g": np.eye(2), "h": None, "slopes": np.array([-1.0, 0])}
        self.calls = 0
        system = System(lambda x: self.value("f"), lambda x: self.value("g"))
        self.filter = SafetyFilter(system, [Barrier(self.h, derivative=lambda x: self.value("slopes"))])
        for _ in range(3):
            assert self.filter([0.5, 0], [2, 1]).u == pytest.approx([0.5, 1])
        assert self.filter._builder.program

    def value(self, name):
        return self.parts[name]() if callable(self.parts[name]) else self.parts[name]

    def h(self, x):
        self.calls += 1
        value, x[:] = 1 - x[0], np.nan  # what it does to its argument stays its own affair
        return value if self.parts["h"] is None else self.value("h")


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("h", np.nan, "H is NaN or infinite"),
        ("h", np.inf, "H is NaN or infinite"),
        ("h", 1j, "real numbers"),
        ("h", "1", "real numbers"),
        ("h", lambda: 1 / 0, "ZeroDivisionError"),
        ("h", np.ones(3), "derivative must have shape"),
        ("slopes", np.array([-1, np.inf]), "derivative is NaN"),
        ("slopes", -1.0, "derivative must have shape"),
        ("f", np.array([0, np.nan]), r"f\(x\) is not finite"),
        ("f", np.zeros(1), r"f\(x\) must have shape"),
        ("g", np.array([[1, 0], [0, np.inf]]), r"g\(x\) is not finite"),
        ("g", np.ones(2), r"g\(x\) must have shape"),
    ],
)
def test_a_function_that_fails_later_is_still_named(name, value, message):
    rig = Switched()
    rig.parts[name] = value
    with pytest.raises(BarrierError if name in ("h", "slopes") else ValueError, match=message):
        rig.filter([0.5, 0], [0, 0])


@pytest.mark.parametrize(
    ("x", "wish", "keywords", "message"),
    [
        ([0.5, np.nan], [0, 0], {}, "x must be a vector of finite"),
        ([0.5, 0], [0, np.inf], {}, "u_des must be a vector of finite"),
        ([0.5, 0], 0.0, {}, "u_des has 1 entries"),
        ([0.5, 0], [0, 0], {"params": {"speed": 1}}, "nothing in this filter takes"),
    ],
)
def test_a_bad_call_is_still_refused(x, wish, keywords, message):
    with pytest.raises(ValueError, match=message):
        Switched().filter(x, wish, **keywords)


def test_each_function_is_called_once_and_results_do_not_share_memory():
    rig = Switched()
    before, first = rig.calls, rig.filter([0.5, 0], [2, 1])
    rig.parts["g"] = np.zeros((2, 2))
    assert rig.filter([2, 0], [2, 1]).gave_way == ("h",)
    assert rig.calls == before + 2 and first.u == pytest.approx([0.5, 1])
    rig.parts["g"] = np.eye(2)
    assert rig.filter([0.5, 0], [2, 1], pinned={1: 3.0}).u == pytest.approx([0.5, 3])


def test_a_barrier_may_change_its_number_of_rows():
    def h(x, walls):
        return walls - x[0]

    barrier = Barrier(h, derivative=lambda x, walls: -np.ones((1, len(walls))), params=["walls"])
    safe = SafetyFilter(mcbf.single_integrator(1), [barrier])
    for walls in [[3.0]] * 4 + [[3.0, 2.0]] * 4 + [[1.0]]:
        assert safe([0.0], [9.0], params={"walls": np.array(walls)}).u == pytest.approx([min(walls)])


def test_a_copy_of_a_running_filter_follows_its_own_state():
    safe = SafetyFilter(mcbf.single_integrator(2), [mcbf.scalar_sphere([0, 0], 1)])
    for _ in range(4):
        safe([0.5, 0], [9, 0])
    assert safe._builder.program and pickle.loads(pickle.dumps(safe))([0, 0.5], [0, 9]).u == pytest.approx(
        [0, 0.75]
    )


def test_one_state_and_one_input_may_be_plain_numbers():
    safe = SafetyFilter(mcbf.single_integrator(1), [Barrier(lambda x: 1 - x, derivative=lambda x: [[-1]])])
    for x in (0.0, 0.1, 0.2, 0.3):
        assert safe(x, 5).u == pytest.approx([1 - x])
    assert safe._builder.program


def pencil_barrier(random, condition, **keywords):
    slopes = symmetric(random, 2, 3)
    return Barrier(
        lambda x: np.eye(3) + np.tensordot(x, slopes, 1),
        condition,
        derivative=lambda x: slopes,
        on=[2, 0],
        **keywords,
    )


@pytest.mark.parametrize("seed", range(12))
def test_every_kind_of_barrier_and_option_is_settled_into_the_same_answer(seed):
    random = np.random.default_rng(seed)
    conditions = [
        Exponential([1, 2, 3]),
        mcbf.General(mcbf.tanh(2)),
        mcbf.SmallestEigenvalue(2),
        mcbf.Indefinite(2),
        mcbf.KthLargest(2, 2.0),
        mcbf.Nested(2),
    ]
    barriers = [
        pencil_barrier(random, conditions[seed % 6], name="matrix"),
        mcbf.soft(pencil_barrier(random, None, name="soft matrix"), 3.0),
        mcbf.Lyapunov(
            lambda x: (x - 1) @ (x - 1), derivative=lambda x: 2 * (x - 1), penalty=0.5, name="goal"
        ),
        Barrier(bowl),
        mcbf.KeepOut(mcbf.box([0.4, 0.4]).placed([0.6, 0.3]), on=[1, 2]),
        mcbf.AnyOf([mcbf.KeepIn(mcbf.sphere(0.7).placed([x, 0, 0])) for x in (0, 0.5)]),
    ]
    root = random.normal(size=(3, 3))
    keywords = {"lower": -3, "upper": 3, "disturbance": [0.02, 0, 0.05] if seed % 2 else None}
    settled, stated = (SafetyFilter(SWIRL, barriers, **keywords) for _ in range(2))
    states, wishes = random.uniform(-0.1, 0.1, (8, 3)), random.normal(0, 2, (8, 3))
    for k, (x, wish) in enumerate(zip(states, wishes, strict=True)):
        options = {
            "pinned": {1: 0.05} if k % 3 == 1 else None,
            "weight": np.eye(3) + root @ root.T if k % 2 else None,
        }
        found = settled(x, wish, jacobian=True, **options)
        wanted = stated.solve(wish, stated.build(x), jacobian=True, **options)
        assert (found.ok, found.active) == (wanted.ok, wanted.active)
        assert found.u == pytest.approx(wanted.u, abs=1e-4) and found.slack == pytest.approx(
            wanted.slack, abs=1e-4
        )
        assert not found.ok or found.jacobian == pytest.approx(wanted.jacobian, abs=1e-2)
    assert len(settled._builder.program.others) == 2 + (seed % 6 == 5)
    batch = settled.batch(states, wishes)
    assert batch.u == pytest.approx(
        np.array([stated(*call).u for call in zip(states, wishes, strict=True)]), abs=1e-4
    )
    assert [each.u.tolist() for each in pickle.loads(pickle.dumps(batch.results))] == batch.u.tolist()


def test_a_matrix_that_loses_its_symmetry_later_is_named():
    barrier = Barrier(
        lambda x, skew: np.array([[1 - x[0], skew], [0, 1]]),
        mcbf.SmallestEigenvalue(),
        derivative=lambda x, skew: np.array([[[-1.0, 0], [0, 0]]]),
        params=["skew"],
    )
    safe = SafetyFilter(mcbf.single_integrator(1), [barrier])
    assert safe([0], [5], params={"skew": 0.0}).ok and safe._builder.program
    with pytest.raises(BarrierError, match="not symmetric"):
        safe([0], [5], params={"skew": 0.1})


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"weight": [1, -1]}, "positive definite"),
        ({"weight": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"weight": [1, np.nan]}, "positive definite"),
        ({"weight": [1, 1, 1]}, "for 3 inputs"),
        ({"pinned": {2: 0.0}}, "indices of u"),
        ({"pinned": {0: np.nan}}, "finite numbers"),
    ],
)
def test_a_bad_weight_or_pin_is_refused_and_leaves_nothing_behind(keywords, message):
    rig = Switched()
    with pytest.raises(ValueError, match=message):
        rig.filter([0.5, 0], [2, 1], **keywords)
    assert rig.filter([0.5, 0], [2, 1]).u == pytest.approx([0.5, 1])


def test_an_input_that_barely_reaches_a_barrier_is_warned_of_once():
    system = System(lambda x, reach: np.ones(1), lambda x, reach: [[reach]], params=["reach"])
    safe = SafetyFilter(system, [Barrier(lambda x: -x[0], derivative=lambda x: [-1.0], name="wall")])
    assert safe([0], [0], params={"reach": 1.0}).u == pytest.approx([-1])
    with pytest.warns(UserWarning, match="barely reaches wall") as caught:
        assert [safe([0], [0], params={"reach": 1e-9}).u[0] for _ in range(2)] == pytest.approx([-1e9] * 2)
    assert len(caught) == 1
