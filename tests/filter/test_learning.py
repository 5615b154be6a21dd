"""Soft constraints, multipliers, the Jacobian and batches, against CVXPY and finite differences."""

import cvxpy as cp
import numpy as np
import pytest

import filter as mcbf
from filter import Lmi, Rows
from tests.filter.test_solver import feasible_problem


def weighted_problem(seed, penalties):
    random = np.random.default_rng(seed)
    wanted, lmis, A, b = feasible_problem(random, repeated=False)
    root = random.normal(size=(len(wanted),) * 2)
    weight = 3 * np.eye(len(wanted)) + root @ root.T
    constraints = [
        Lmi(f"block {k}", *pair, penalty=penalties[0] if k == 0 else None) for k, pair in enumerate(lmis)
    ]
    constraints.append(Rows("rows", A, b, penalty=penalties[1]))
    return (
        mcbf.SafetyFilter(mcbf.single_integrator(len(wanted)), [], weight=weight),
        wanted,
        constraints,
        weight,
    )


PENALTIES = pytest.mark.parametrize("penalties", [(None, None), (4.0, None), (0.5, 30.0)])


@PENALTIES
@pytest.mark.parametrize("seed", range(8))
def test_the_answer_its_slack_and_its_multipliers_agree_with_cvxpy(seed, penalties):
    safety, wanted, constraints, weight = weighted_problem(seed, penalties)
    u, stated, slacks = cp.Variable(len(wanted)), [], {}
    cost = cp.quad_form(u - wanted, weight)
    for each in constraints:
        give = 0.0
        if each.penalty:
            give = slacks[each.name] = cp.Variable(() if isinstance(each, Lmi) else len(each.b))
            cost += each.penalty * cp.sum_squares(give)
        if isinstance(each, Lmi):
            stated.append(
                each.F0 + give * np.eye(len(each.F0)) + sum(u[k] * F for k, F in enumerate(each.F)) >> 0
            )
        else:
            stated.append(each.A @ u + each.b + give >= 0)
    cp.Problem(cp.Minimize(cost / 2), stated).solve(cp.SCS, eps=1e-10)
    result = safety.solve(wanted, constraints)
    assert result.ok and result.u == pytest.approx(u.value, abs=1e-4)
    assert result.slack == pytest.approx(
        {name: np.max(give.value) for name, give in slacks.items()}, abs=1e-4
    )
    for ours, theirs in zip(result.multipliers, stated, strict=True):
        assert ours == pytest.approx(theirs.dual_value, abs=2e-3, rel=1e-3)


@PENALTIES
@pytest.mark.parametrize("seed", range(12))
def test_the_jacobian_agrees_with_finite_differences(seed, penalties):
    safety, wanted, constraints, _ = weighted_problem(seed, penalties)
    pins = {0: safety.solve(0.9 * wanted, constraints).u[0]} if seed % 4 == 3 and len(wanted) > 3 else None
    ends = [
        [
            safety.solve(wanted + sign * step, constraints, pinned=pins).u
            for step in 5e-3 * np.eye(len(wanted))
        ]
        for sign in (1, -1)
    ]
    found = safety.solve(wanted, constraints, pinned=pins, jacobian=True).jacobian
    assert found == pytest.approx(np.subtract(*ends).T / 1e-2, abs=3e-3)


def test_a_learner_trains_through_the_filter():
    safety = mcbf.SafetyFilter(mcbf.single_integrator(2), [mcbf.KeepIn(mcbf.sphere(1, 2))])
    states, wish = np.random.default_rng(0).uniform(-0.3, 0.3, (6, 2)), np.array([3.0, -1.0])
    shown = safety.batch(states, [1.0, 2.0])
    assert shown.ok.all() and shown.u[4] == pytest.approx(safety(states[4], [1, 2]).u, abs=1e-5)
    losses = []
    for _ in range(40):
        batch = safety.batch(states, wish, jacobian=True)
        wish = wish - 4 * np.einsum("bi,bij->j", batch.u - shown.u, batch.jacobian) / len(states)
        losses.append(((batch.u - shown.u) ** 2).sum())
    assert losses[-1] < 0.01 * losses[0]


def test_a_batch_takes_times_and_parameters_for_each_state_and_refuses_a_miscount():
    wall = mcbf.Barrier(lambda x, t, at: at + t - x[0], time_varying=True, params=["at"])
    safety = mcbf.SafetyFilter(mcbf.single_integrator(1), [wall])
    batch = safety.batch([[0.0], [1.0]], [9.0], [0.0, 2.0], params=[{"at": 1.0}, {"at": 3.0}])
    assert batch.u.ravel() == pytest.approx([2, 5])
    with pytest.raises(ValueError, match="all 2 states"):
        safety.batch([[0.0], [1.0]], [[1.0]] * 3)


def test_parameters_with_a_row_for_each_state_are_given_as_such_or_refused():
    disc = mcbf.Barrier(lambda x, c: np.linalg.norm(x - c) - 0.5, params=["c"])
    safety, centres = (
        mcbf.SafetyFilter(mcbf.single_integrator(2), [disc]),
        np.array([[0.6, 0], [0, 5], [5, 5]]),
    )
    assert safety.batch(np.zeros((3, 2)), [1, 0], each={"c": centres}).u[:, 0] == pytest.approx([0.1, 1, 1])
    with pytest.raises(ValueError, match="row for each of the 3 states"):
        safety.batch(np.zeros((3, 2)), [1, 0], params={"c": centres})
    discs = mcbf.Barrier(lambda x, c: np.linalg.norm(x - c, axis=1) - 0.5, params=["c"])
    shared = mcbf.SafetyFilter(mcbf.single_integrator(2), [discs]).batch(
        np.zeros((3, 2)), [1, 0], params={"c": centres}
    )
    assert shared.u[:, 0] == pytest.approx([0.1] * 3)


@pytest.mark.parametrize("seed", range(6))
def test_a_weight_for_each_call_agrees_with_cvxpy(seed):
    random = np.random.default_rng(seed)
    safety = mcbf.SafetyFilter(
        mcbf.single_integrator(3), [mcbf.KeepIn(mcbf.elliptope())], weight=[1, 2, 3], upper=0.4
    )
    states, wishes, roots = (
        random.uniform(-0.2, 0.2, (3, 3)),
        random.normal(0, 3, (3, 3)),
        random.normal(size=(3, 3, 3)),
    )
    weights = 0.1 * np.eye(3) + roots @ roots.swapaxes(1, 2)
    for x, wish, weight, together in zip(
        states, wishes, weights, safety.batch(states, wishes, weight=weights).u, strict=True
    ):
        u = cp.Variable(3)
        cp.Problem(
            cp.Minimize(cp.quad_form(u - wish, weight)), mcbf.cvxpy_constraints(u, safety.build(x))
        ).solve(cp.SCS, eps=1e-10)
        assert safety(x, wish, weight=weight).u == pytest.approx(u.value, abs=1e-4)
        assert together == pytest.approx(u.value, abs=1e-4)


def test_a_lyapunov_function_leads_round_an_obstacle_that_it_cannot_override():
    goal = np.array([2.0, 0.0])
    pillar = mcbf.KeepOut(mcbf.sphere(0.5, 2), mcbf.Indefinite(2))
    aim = mcbf.Lyapunov(lambda x: (x - goal) @ (x - goal), mcbf.Exponential(2), penalty=1e3, name="goal")
    safety, x = (
        mcbf.SafetyFilter(mcbf.single_integrator(2), [pillar, aim], lower=-1, upper=1),
        np.array([-2.0, 0.2]),
    )
    assert safety(x, [0, 0]).slack["goal"] > 10
    for _ in range(400):
        result = safety(x, [0, 0])
        x = x + 0.02 * result.u
        assert result.ok and pillar.value(x) > 0
    assert np.linalg.norm(x - goal) < 0.06


def test_a_soft_barrier_trades_against_the_cost_and_the_swarm_filter_refuses_one():
    wall = mcbf.Barrier(lambda x: 1 - x[0], name="wall")
    safety = mcbf.SafetyFilter(mcbf.single_integrator(1), [mcbf.soft(wall, penalty=3)])
    result = safety([0], [5])
    assert (result.u[0], result.slack["wall"]) == pytest.approx((2, 1)) and wall.penalty is None
    with pytest.raises(ValueError, match="soft"):
        swarm = mcbf.SwarmFilter(1, 2, mcbf.SwarmLimits(order=1))
        swarm.step([[0, 0]], [[0, 0]], extra=[Rows("row", np.ones((1, 2)), np.ones(1), penalty=1.0)])
