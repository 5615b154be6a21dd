"""At least k of n, and Booleans within Booleans."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.linalg import sqrtm

import filter as mcbf
from tests.filter.test_solver import symmetric

CENTRES = np.array([[0.0, 0.0], [0.8, 0.0], [0.4, 0.7], [1.2, 0.8]])
CONDITIONS = {1: mcbf.Indefinite(3), 2: mcbf.SecondOrderIndefinite(3, 6)}


def ball(centre, radius=1.0):
    return mcbf.sphere(radius, 2).placed(center=centre)


def covered(condition):
    """In range of two of four stations. Its depth, by plain geometry."""
    members = [mcbf.KeepIn(ball(centre)) for centre in CENTRES]
    return mcbf.AtLeast(2, members, condition), lambda p: np.sort(1 - np.linalg.norm(CENTRES - p, axis=1))[-2]


def yard(condition):
    """(In a disc and outside a box and a pillar), or in a second disc."""
    box, pillar = mcbf.box([0.4, 0.4]).placed(center=[-0.5, 0]), ball([0.3, -0.6], 0.2)
    first = mcbf.AllOf([mcbf.KeepIn(ball([0, 0], 1.2)), mcbf.KeepOut(box), mcbf.KeepOut(pillar)])

    def depth(p):
        outside = min(np.abs(p - (-0.5, 0)).max(), np.linalg.norm(p - (0.3, -0.6))) - 0.2
        return max(min(1.2 - np.linalg.norm(p), outside), 0.6 - np.linalg.norm(p - (1.3, 0.5)))

    return mcbf.AnyOf([first, mcbf.KeepIn(ball([1.3, 0.5], 0.6))], condition), depth


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("build", [covered, yard])
def test_the_exact_set_is_kept_and_its_edge_is_reached(build, order):
    barrier, depth = build(CONDITIONS[order])
    for point in np.random.default_rng(0).uniform(-1.5, 2, (50, 2)):
        assert barrier.value(point) == pytest.approx(depth(point), abs=2e-3)
    system = mcbf.double_integrator(2) if order == 2 else mcbf.single_integrator(2)
    safety, x, lowest = mcbf.SafetyFilter(system, [barrier]), np.array([0.4, 0.2, 0, 0])[: 2 * order], np.inf
    for goal in ([-2, 0.1], [0.3, -2], [2.5, 0.8], [0, 2.5]):
        for _ in range(220):
            wish = (goal - x[:2]) / max(np.linalg.norm(goal - x[:2]), 1)
            result = safety(x, wish if order == 1 else 4 * (wish - x[2:]))
            x = x + 0.01 * system.rate(x, result.u)
            lowest = min(lowest, depth(x[:2]))
            assert result.ok
    assert -0.004 < lowest < 0.02


@pytest.mark.parametrize("k", [1, 2, 3, 4])
def test_the_kth_eigenvalue_of_a_dense_matrix_agrees_with_cvxpy_and_stays_positive(k):
    random = np.random.default_rng(k)
    slopes, constant = symmetric(random, 3, 4), np.diag([1.0, 0.6, 0.4, 0.3]) - np.diag(np.arange(4) >= k)

    def H(x):
        return constant + np.tensordot(x, slopes, 1)

    barrier = mcbf.Barrier(H, mcbf.KthLargest(k, 2.0, 5.0), derivative=lambda x: slopes)
    safety, x = mcbf.SafetyFilter(mcbf.single_integrator(3), [barrier]), 0.01 * random.normal(size=3)
    values, vectors = np.linalg.eigh(H(x))
    wish, shifted, u = (
        -vectors[:, -k] @ slopes @ vectors[:, -k],
        H(x) - values[-k] * np.eye(4),
        cp.Variable(3),
    )
    rate = sum(u[i] * slopes[i] for i in range(3))
    condition = rate + 2 * values[-k] * np.eye(4) + 5 * sqrtm(shifted @ shifted + 1e-14 * np.eye(4)).real >> 0
    cp.Problem(cp.Minimize(cp.sum_squares(u - wish)), [condition]).solve(cp.SCS, eps=1e-9)
    assert safety(x, wish).u == pytest.approx(u.value, abs=1e-3)
    for t in np.arange(1, 300) * 0.002:
        vector = np.linalg.eigh(H(x))[1][:, -k]
        x = x + 0.002 * safety(x, -vector @ slopes @ vector).u
        assert barrier.value(x) > 0.9 * values[-k] * np.exp(-2 * t) - 0.01


@pytest.mark.parametrize("start", [(-1.0, 0.05, 0.3), (-1.0, 0.0, 1.2), (0.1, 0.1, 1.5)])
def test_a_nested_cylinder_is_kept_out_of_round_its_rim(start):
    drum, elsewhere = (
        mcbf.KeepOut(mcbf.cylinder(0.4, 1.0)),
        mcbf.KeepIn(mcbf.sphere(0.3).placed(center=[0, 0, 0.3])),
    )
    barrier, system = mcbf.AnyOf([drum, elsewhere], CONDITIONS[2]), mcbf.double_integrator(3)
    safety, x, lowest = mcbf.SafetyFilter(system, [barrier]), np.array([*start, 0, 0, 0]), np.inf
    for _ in range(250):
        x = x + 0.01 * system.rate(x, safety(x, 6 * (np.array([0.3, 0, 0.35]) - x[:3]) - 3 * x[3:]).u)
        lowest = min(
            lowest, max(np.hypot(*x[:2]) - 0.4, abs(x[2]) - 0.5, 0.3 - np.linalg.norm(x[:3] - (0, 0, 0.3)))
        )
    assert -0.004 < lowest < 0.05


def test_counts_that_cannot_be_met_are_refused():
    with pytest.raises(mcbf.BarrierError, match="from 1 to 1"):
        mcbf.AtLeast(2, [mcbf.KeepIn(ball([0, 0]))])
    with pytest.raises(mcbf.BarrierError, match="fewer than 3"):
        mcbf.SafetyFilter(mcbf.single_integrator(2), [mcbf.Barrier(lambda x: x, mcbf.KthLargest(3))])(
            [1, 1], [0, 0]
        )
