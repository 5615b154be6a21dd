"""Costs, bounds, pins, and what the filter says about bad input."""

import dataclasses
import math

import cvxpy as cp
import numpy as np
import pytest

import filter as mcbf
from tests.filter.plants import SWIRL, bowl

PLANE = mcbf.single_integrator(2)
X, WANTED = np.array([0.5, 0.3, -0.2]), np.array([3.0, 2.0, -4.0])
DENSE = np.array([[4.0, 1, -0.5], [1, 2, 0.3], [-0.5, 0.3, 0.5]])


def reference(safety, cost, pinned):
    u = cp.Variable(3)
    stated = [*mcbf.cvxpy_constraints(u, safety.build(X)), *(u[k] == value for k, value in pinned.items())]
    cp.Problem(cp.Minimize(cost(u)), stated).solve(cp.CLARABEL)
    return u.value


@pytest.mark.parametrize("pinned", [{}, {1: 0.1}, {0: -0.2, 2: 0.1}])
@pytest.mark.parametrize("weight", [[1, 10, 0.1], DENSE, 1e4 * DENSE])
def test_a_weighted_cost_agrees_with_cvxpy(weight, pinned):
    safety = mcbf.SafetyFilter(SWIRL, [mcbf.Barrier(bowl)], lower=[-1, -1, -0.3], upper=1, weight=weight)
    matrix = np.diag(weight) if np.ndim(weight) == 1 else DENSE
    result = safety(X, WANTED, pinned=pinned)
    assert (result.ok, result.route) == (True, mcbf.Route.COMPILED)
    assert result.u == pytest.approx(
        reference(safety, lambda u: cp.quad_form(u - WANTED, matrix), pinned), abs=1e-3
    )


def test_a_safe_command_is_returned_unchanged():
    for weight in (None, DENSE):
        result = mcbf.SafetyFilter(SWIRL, [mcbf.Barrier(bowl)], weight=weight)(X, [-0.1, 0.03, 0.07])
        assert (result.u.tolist(), result.route, result.active) == (
            [-0.1, 0.03, 0.07],
            mcbf.Route.NOMINAL,
            (),
        )


def test_a_convex_cost_has_its_own_minimum():
    wall = mcbf.Barrier(lambda x: 1 - x[0] - 8 * x[1], name="wall")
    result = mcbf.SafetyFilter(PLANE, [wall])([0, 0], [2, 2], cost=lambda u: cp.sum((u - 2) ** 4))
    assert result.u == pytest.approx([1, 0], abs=1e-3)  # the gradient 4·(−1, −8) is normal to the wall
    assert (result.ok, result.active, result.route) == (True, ("wall",), mcbf.Route.FALLBACK)


def test_a_cost_that_cannot_be_minimised_still_gives_a_safe_command():
    safety = mcbf.SafetyFilter(PLANE, [mcbf.Barrier(lambda x: 1 - x[0])])
    result = safety([0, 0], [2, 2], cost=lambda u: u[1])
    assert not result.ok
    assert result.u == pytest.approx([1, 2])
    with pytest.raises(ValueError, match="convex"):
        safety([0, 0], [2, 2], cost=lambda u: -cp.sum_squares(u))


@pytest.mark.parametrize("options", [{}, {"weight": [[2, 1], [1, 3]]}, {"cost": cp.sum_squares}])
def test_things_give_way_in_order_and_bounds_never(options):
    wall = mcbf.Barrier(lambda x: 1 - x[0], name="wall")
    pull = mcbf.Barrier(lambda x: x[0] - 2, name="pull", tier=mcbf.Tier.MISSION)

    def solve(barriers, x, pinned=None):
        safety = mcbf.SafetyFilter(PLANE, barriers, lower=-3, upper=3, weight=options.get("weight"))
        return safety(x, [0, 0], pinned=pinned, cost=options.get("cost"))

    for result, gave_way, u in [
        (solve([wall], [0, 0], {0: 2.0}), ("priority",), 1),
        (solve([wall, pull], [0, 0]), ("pull",), 1),
        (solve([wall], [9, 0]), ("wall",), -3),
    ]:
        assert (result.ok, result.gave_way) == (False, gave_way)
        assert result.u[0] == pytest.approx(u, abs=0.02)
        assert np.abs(result.u).max() <= 3


def test_building_and_solving_are_separate():
    safety = mcbf.SafetyFilter(PLANE, [mcbf.Barrier(lambda x: 1 - x[0], mcbf.Exponential(2), name="wall")])
    (row,) = safety.build([0.5, 0])
    assert (row.name, row.A.tolist(), row.b) == ("wall", [pytest.approx([-1, 0])], pytest.approx([1]))
    result = safety.solve([5, 5], [row, mcbf.Rows("mine", np.array([[0, -1.0]]), np.array([2.0]))])
    assert (result.u, result.active) == (pytest.approx([1, 2]), ("wall", "mine"))


def test_a_time_varying_barrier_includes_its_own_rate():
    front = mcbf.Barrier(lambda x, t: x[0] - t**2, time_varying=True)
    assert mcbf.SafetyFilter(PLANE, [front])([9.5, 0], [0, 0], t=3).u == pytest.approx([5.5, 0])


def test_a_function_may_reuse_its_array_and_spoil_its_argument():
    buffer = np.zeros(1)

    def careless(x):
        buffer[0] = 1 - x[0]
        x[:] = np.nan
        return buffer

    assert mcbf.SafetyFilter(PLANE, [mcbf.Barrier(careless)])([0.5, 0], [2, 0]).u == pytest.approx([0.5, 0])


@pytest.mark.parametrize(
    ("H", "options", "message"),
    [
        (lambda x: np.ones((2, 3)), {}, r"square matrix, not of shape \(2, 3\)"),
        (lambda x: [[1, x[0]], [0, 1]], {}, "not symmetric"),
        (lambda x: np.nan, {}, "NaN or infinite"),
        (lambda x: [[np.inf]], {}, "NaN or infinite"),
        (lambda x: None, {}, "real numbers"),
        (lambda x: x[0] > 0, {}, "real numbers"),
        (lambda x: 1j, {}, "real numbers"),
        (lambda x: x[5], {}, "IndexError"),
        (lambda x: math.sqrt(-1), {}, "ValueError"),
        (lambda x: np.ones(1 + (x[0] > 0.5)), {}, "changes its shape"),
        (lambda x: x[0], {"derivative": lambda x: [1, 0, 0]}, r"derivative must have shape \(2,\)"),
        (lambda x: x[0], {"derivative": lambda x: np.eye(2)}, r"derivative must have shape \(2,\)"),
        (lambda x: x[0], {"derivative": lambda x: [np.nan, 0]}, "derivative is NaN"),
        (lambda x: np.eye(2), {"derivative": lambda x: [[[0, 1], [0, 0]]] * 2}, "not symmetric"),
        (lambda x: 2.0, {"condition": mcbf.General(lambda s: s if s <= 1 else np.nan)}, "not finite"),
        (lambda x: x[0], {"on": [7]}, r"reads x\[7\]"),
        (lambda x: x[0], {"on": [0.5]}, "indices"),
        (lambda x: x[0], {"condition": 2.0}, "condition must be"),
    ],
)
def test_a_faulty_barrier_is_named(H, options, message):
    with pytest.raises(mcbf.BarrierError, match=f"barrier 'mine': .*{message}"):
        mcbf.SafetyFilter(PLANE, [mcbf.Barrier(H, name="mine", **options)])([0.5, 0], [0, 0])


def test_a_wrong_derivative_is_found():
    def H(x):
        return [[x[0] ** 2, x[1]], [x[1], 1]]

    def barrier(slope):
        return mcbf.Barrier(H, derivative=lambda x: [[[slope * x[0], 0], [0, 0]], [[0, 1], [1, 0]]])

    assert barrier(2).check_derivative([1.5, 1]) < 1e-8
    with pytest.raises(
        mcbf.BarrierError, match=r"'H': ∂H\[0, 0\]/∂x\[0\] is given as 1.5, but differences give 3"
    ):
        barrier(1).check_derivative([1.5, 1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mcbf.General(lambda s: s * s), "must increase"),
        (lambda: mcbf.General(lambda s: s + 1e-3), "0 at 0"),
        (lambda: mcbf.General(-1), "positive"),
        (lambda: mcbf.Indefinite(1, c_perp=-1), "c_perp"),
        (lambda: mcbf.SecondOrder(1, np.nan), "c2"),
        (lambda: mcbf.SafetyFilter(PLANE, [bowl]), "Barrier"),
        (lambda: mcbf.SafetyFilter(PLANE, [], lower=1, upper=0), "leave no input"),
        (lambda: mcbf.SafetyFilter(PLANE, [], lower=[0, 0, 0]).build([0, 0]), "3 entries"),
        (lambda: mcbf.SafetyFilter(PLANE, [], weight=[[1, 2], [2, 1]]), "positive definite"),
        (lambda: mcbf.SafetyFilter(PLANE, [])([0, np.nan], [0, 0]), "x must be"),
        (lambda: mcbf.SafetyFilter(PLANE, [])([0, 0], [0, np.inf]), "u_des must be"),
        (lambda: mcbf.SafetyFilter(PLANE, [])([0, 0], [0, 0, 0]), "2 columns"),
        (lambda: mcbf.SafetyFilter(PLANE, [])([0, 0, 0], [0, 0]), r"f\(x\) must have shape \(3,\)"),
        (lambda: mcbf.SafetyFilter(mcbf.System(np.sin, np.cos), [])([0, 0], [0]), r"g\(x\) must have shape"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_an_integrator_with_another_drift_is_an_ordinary_system():
    falling = dataclasses.replace(mcbf.double_integrator(1), f=lambda x: [x[1], -9.0])
    floor = mcbf.Barrier(lambda x: x[0], mcbf.SecondOrder(1, 2))
    assert mcbf.SafetyFilter(falling, [floor], dt=0.01)([1, 0], [0]).u == pytest.approx([7], abs=1e-3)
