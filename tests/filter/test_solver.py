"""The compiled solver against CVXPY, on problems stated here and not by the solver's own translation."""

import warnings

import cvxpy as cp
import numpy as np
import pytest

import filter as mcbf
from filter import Lmi, Route, Rows, Solver, Tier


def symmetric(random, *shape):
    matrix = random.normal(size=(*shape, shape[-1]))
    return matrix + matrix.swapaxes(-1, -2)


def feasible_problem(random, repeated):
    """Several blocks and rows around a known inner point. Doubling a block repeats each eigenvalue."""
    inputs = int(random.integers(1, 9))
    inside, lmis = random.normal(size=inputs), []
    for size in random.integers(1, 6, random.integers(1, 4)):
        slopes, root = symmetric(random, inputs, size), random.normal(size=(size, size))
        constant = root @ root.T + 0.1 * np.eye(size) - np.tensordot(inside, slopes, 1)
        if repeated:
            turn = np.linalg.qr(random.normal(size=(2 * size, 2 * size)))[0]
            constant, slopes = (turn @ np.kron(np.eye(2), each) @ turn.T for each in (constant, slopes))
        lmis.append((constant, slopes))
    A = random.normal(size=(random.integers(1, 6), inputs))
    return inside + 3 * random.normal(size=inputs), lmis, A, random.uniform(0.1, 2, len(A)) - A @ inside


def oracle(wanted, lmis, A, b):
    u = cp.Variable(len(wanted))
    stated = [F0 + sum(u[k] * F[k] for k in range(len(wanted))) >> 0 for F0, F in lmis]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(u - wanted)), [*stated, A @ u + b >= 0])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve(cp.SCS, eps=1e-11)  # Clarabel stalls up to 2e-4 short with repeated eigenvalues
    return u.value


@pytest.mark.parametrize("repeated", [False, True])
@pytest.mark.parametrize("seed", range(30))
def test_random_problems_agree_with_cvxpy_at_every_scale(seed, repeated):
    random = np.random.default_rng(seed)
    wanted, lmis, A, b = feasible_problem(random, repeated)
    expected = oracle(wanted, lmis, A, b)
    # The units of u, and those of each constraint, change the answer only by the former.
    for unit in (1e-3, 1.0, 1e3):
        sizes = 10 ** random.uniform(-3, 3, len(lmis) + 1)
        scaled = [(size * unit * F0, size * F) for size, (F0, F) in zip(sizes[1:], lmis, strict=True)]
        result = mcbf.project(unit * wanted, scaled, sizes[0] * A, sizes[0] * unit * b)
        assert result.ok and result.route <= Route.COMPILED
        assert result.u / unit == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("seed", range(20))
def test_an_infeasible_problem_is_never_ok_and_never_returns_the_wish(seed):
    random = np.random.default_rng(seed)
    wanted, lmis, A, b = feasible_problem(random, repeated=False)
    F0, F = lmis[0]
    lmis.append((-F0 - 0.5 * np.eye(len(F0)), -F))
    assert oracle(wanted, lmis, A, b) is None
    result = mcbf.project(wanted, lmis, A, b)
    assert not result.ok and np.isfinite(result.u).all() and not np.allclose(result.u, wanted)


def test_a_warm_solver_gives_a_cold_one_s_answers_in_fewer_steps():
    random = np.random.default_rng(3)
    wanted, lmis, A, b = feasible_problem(random, repeated=False)
    constraints = [*(Lmi(f"block {k}", *pair) for k, pair in enumerate(lmis)), Rows("rows", A, b)]
    solver, steps = Solver(fallback=False), np.zeros(2)
    for _ in range(100):
        wanted = wanted + 0.02 * random.normal(size=len(wanted))
        warm, cold = solver.solve(wanted, constraints), Solver(fallback=False).solve(wanted, constraints)
        assert warm.ok and warm.u == pytest.approx(cold.u, abs=1e-4)
        steps += warm.iterations, cold.iterations
    assert steps[0] < 0.7 * steps[1]


@pytest.mark.parametrize("backend", ["compiled", "clarabel", "cvxpy"])
def test_tiers_give_way_in_order(backend):
    def at_least(name, sign, value, tier):
        return Rows(name, np.array([[sign]]), np.array([-sign * value]), tier=tier)

    ladder = [
        at_least("mission", 1.0, 3.0, Tier.MISSION),
        at_least("safety", -1.0, -1.0, Tier.SAFETY),
        at_least("input", 1.0, 1.0, Tier.INPUT),
    ]
    for count, u, gave_way in [
        (0, 0.0, None),
        (1, 3.0, "priority"),
        (2, -1.0, "mission"),
        (3, 1.0, "safety"),
    ]:
        result = Solver(backend).solve([5.0], ladder[:count], pinned={0: 0.0})
        assert result.u == pytest.approx([u], abs=1e-3)
        assert result.ok if gave_way is None else gave_way in result.gave_way
        assert not count or ladder[count - 1].name not in result.gave_way


def test_a_general_solver_s_wrong_answer_is_mended(monkeypatch):
    def wrong(problem):
        return -problem.q, np.zeros(len(problem.b))  # the unfiltered wish

    monkeypatch.setattr("filter.solver.conic.solve_with_clarabel", wrong)
    disc = Lmi("disc", np.eye(2), np.array([[[-1.0, 0], [0, 1]], [[0, 1], [1, 0]]]))
    result = Solver("clarabel").solve([3.0, 4.0], [disc])
    assert result.route == Route.FALLBACK and result.u == pytest.approx([0.6, 0.8])


@pytest.mark.parametrize("answer", [[-1.0, 0.0], [np.nan, 0.0]])
def test_a_general_solver_s_answer_is_not_ok_without_multipliers_that_prove_it(monkeypatch, answer):
    monkeypatch.setattr(
        "filter.solver.solver.solve_generally",
        lambda _, problem, *__: (np.resize(answer, len(problem.table) - 1), 0.0, 0.0),
    )
    disc = Lmi("disc", np.eye(2), np.array([[[-1.0, 0], [0, 1]], [[0, 1], [1, 0]]]))
    result = Solver("clarabel").solve([3.0, 4.0], [disc])
    assert not result.ok and np.linalg.norm(result.u) <= 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([np.nan], []), "u_des holds NaN"),
        (([0.0], [(np.eye(2), np.ones((2, 2, 2)))]), r"lmis\[0\]: F must have shape \(1, 2, 2\)"),
        (([0.0], [([[1, 2], [0, 1]], np.ones((1, 2, 2)))]), r"lmis\[0\]: .*not symmetric"),
        (([0.0], [([[np.inf]], [[[1.0]]])]), r"lmis\[0\]: .*NaN or infinity"),
        (([0.0], [], [[1.0]]), "A and b must be given together"),
        (([0.0], [(np.eye(201), np.ones((1, 201, 201)))]), "too large"),
    ],
)
def test_bad_problems_are_refused_by_name(arguments, message):
    with pytest.raises(ValueError, match=message):
        mcbf.project(*arguments)


def test_more_soft_rows_may_bind_than_the_compiled_solver_has_variables():
    def solve(count):
        return Solver().solve([0.0], [Rows("many", np.ones((count, 1)), -np.ones(count), penalty=1 / count)])

    assert solve(1100).u == pytest.approx([0.5], abs=1e-5)
    with pytest.raises(ValueError, match="5000 soft rows"):
        solve(5001)
