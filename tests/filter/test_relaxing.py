"""Soft constraints and tiers never cost a firmer constraint anything."""

import cvxpy as cp
import numpy as np
import pytest

import filter as mcbf
from filter import Lmi, Rows, Solver, Tier
from tests.filter.test_invariants import random_constraints, worst
from tests.filter.test_solver import symmetric


def far_goal(random, size, as_matrix):
    far, penalty = 10 ** random.uniform(0, 6), 10 ** random.uniform(-2, 8)
    if as_matrix:
        return Lmi("goal", -far * np.eye(2), symmetric(random, size, 2) * far**0.5, penalty=penalty)
    return Rows(
        "goal", random.normal(size=(2, size)) * far**0.5, -far * random.uniform(0, 1, 2), penalty=penalty
    )


def conflict(random, size):
    pencil, tiers = symmetric(random, size + 1, 3), [Tier(int(tier)) for tier in random.integers(1, 3, 2)]
    return [
        Lmi("matrix", pencil[0] - random.uniform(3, 9) * np.eye(3), pencil[1:], tier=tiers[0]),
        Rows("beyond", random.normal(size=(3, size)), -random.uniform(0, 9, 3), tier=tiers[1]),
    ]


@pytest.mark.parametrize("seed", range(60))
def test_a_soft_constraint_never_changes_whether_the_hard_ones_hold(seed):
    random = np.random.default_rng(seed)
    wish, hard, _ = random_constraints(random, repeated=seed % 2)
    hard += conflict(random, len(wish)) * (seed % 5 == 0)
    solver = Solver("clarabel" if seed % 7 == 0 else "compiled")
    alone, result = (
        solver.solve(wish, hard),
        solver.solve(wish, [far_goal(random, len(wish), seed % 3 == 0), *hard]),
    )
    assert result.gave_way == alone.gave_way and (result.ok == alone.ok or seed % 7 == 0)
    for each in hard:
        assert each.name in alone.gave_way or worst(each, result.u) > -1e-5 * max(np.abs(result.u).max(), 1)


@pytest.mark.parametrize("round_obstacle", [False, True])
@pytest.mark.parametrize("seed", range(10))
def test_a_far_goal_leaves_an_unrelated_input_at_its_wish(seed, round_obstacle):
    random = np.random.default_rng(seed)
    angle, wish = random.uniform(0, 2 * np.pi), random.uniform(-1, 1, 3)
    ahead = np.array([np.cos(angle), np.sin(angle)])
    goal = mcbf.Lyapunov(lambda x: ((x - 1000 * ahead) ** 2).sum(), on=[0, 1], penalty=1e6)
    wall = (
        mcbf.KeepIn(mcbf.sphere(0.5, 2))
        if round_obstacle
        else mcbf.scalar_sphere(ahead + 0.1, 0.5, inside=False)
    )
    result = mcbf.SafetyFilter(mcbf.single_integrator(3), [goal, wall], lower=-2, upper=2)([0, 0, 0], wish)
    assert result.ok and result.u[2] == pytest.approx(wish[2], abs=1e-6)
    assert not round_obstacle or result.u[:2] == pytest.approx(0.5 * ahead, abs=1e-4)


@pytest.mark.parametrize("seed", range(30))
def test_every_solver_relaxes_to_the_same_answer(seed):
    random = np.random.default_rng(seed)
    wish, constraints, _ = random_constraints(random, repeated=seed % 2)
    constraints = [
        each for each in constraints + conflict(random, len(wish)) if seed % 3 or isinstance(each, Rows)
    ]
    pins, weight = (
        {0: 1.0} if seed % 5 == 0 else None,
        random.uniform(0.1, 10, len(wish)) if seed % 4 == 0 else None,
    )
    backends = ("compiled", "clarabel", "cvxpy")[: 2 + (seed < 4)]
    ours, *others = (Solver(backend).solve(wish, constraints, pins, weight=weight) for backend in backends)
    for other in others:
        assert other.gave_way == ours.gave_way and other.u == pytest.approx(
            ours.u, abs=2e-3 * max(np.abs(ours.u).max(), 1)
        )


@pytest.mark.parametrize("seed", range(8))
def test_a_tier_is_relaxed_by_least_squares_as_cvxpy_finds(seed):
    random = np.random.default_rng(seed)
    A, b, u = random.normal(size=(8, 3)), -random.uniform(1, 3, 8), cp.Variable(3)
    cp.Problem(
        cp.Minimize(cp.sum_squares(cp.neg(A @ u + b) / np.linalg.norm(A, axis=1))), [cp.abs(u) <= 1]
    ).solve(cp.CLARABEL)
    box = Rows("box", np.r_[np.eye(3), -np.eye(3)], np.ones(6), tier=Tier.INPUT)
    assert Solver().solve(random.normal(size=3), [Rows("rows", A, b), box]).u == pytest.approx(
        u.value, abs=1e-4
    )


def nested(random, barrier, depth):
    """The same safe set near the origin, inside Booleans whose other members hold, or fail, by far."""
    for _ in range(depth):
        holds, fails = (mcbf.Barrier(lambda x, at=at: at + x[0], tier=barrier.tier) for at in (50, -50))
        barrier = [
            lambda own: mcbf.AllOf([own, holds]),  # noqa: B023
            lambda own: mcbf.AllOf([own, holds], mcbf.Exponential()),  # noqa: B023
            lambda own: mcbf.AnyOf([fails, own]),  # noqa: B023
            lambda own: mcbf.AtLeast(2, [holds, own, fails]),  # noqa: B023
        ][random.integers(4)](barrier)
    return barrier


@pytest.mark.filterwarnings("ignore:.*is ignored")
@pytest.mark.parametrize("seed", range(30))
def test_tiers_survive_any_nesting(seed):
    random = np.random.default_rng(seed)
    wall = nested(random, mcbf.Barrier(lambda x: x[0] - 1), random.integers(3))
    links = [
        nested(random, mcbf.Barrier(lambda x: -x[0], tier=Tier.MISSION), random.integers(4)) for _ in range(3)
    ]
    barriers = (
        [wall, *links] if seed % 2 else [nested(random, mcbf.AllOf([wall, *links]), random.integers(3))]
    )
    result = mcbf.SafetyFilter(mcbf.single_integrator(1), barriers)([0], [-1])
    assert result.u == pytest.approx([1], abs=1e-4)


def test_a_boolean_s_own_tier_holds_for_all_its_members():
    wall, link = mcbf.Barrier(lambda x: x[0] - 1, name="wall"), mcbf.Barrier(lambda x: -x[0])
    for kind in (mcbf.AllOf, mcbf.AnyOf):
        result = mcbf.SafetyFilter(
            mcbf.single_integrator(1), [wall, kind([link], name="link", tier=Tier.MISSION)]
        )([0], [-1])
        assert result.gave_way == ("link",) and link.tier == Tier.SAFETY
