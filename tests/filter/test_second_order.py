"""Barriers of relative degree two."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import filter as mcbf
from filter.conditions.higher_order import SecondOrderFaces
from tests.filter.plants import ARM, simulate, spectra, steer

PLANE = mcbf.double_integrator(2)
HOLD = 2e-3


def lens(x, t=0.0):
    return np.array(
        [[1 - x[0] - 0.3 * x[1] ** 2, x[1] + 0.2 * np.sin(2 * t)], [x[1] + 0.2 * np.sin(2 * t), 1 + x[0]]]
    )


def lens_slopes(x, t):
    return [[[-1, 0], [0, 1]], [[-0.6 * x[1], 1], [1, 0]], np.zeros((2, 2)), np.zeros((2, 2))]


@pytest.mark.parametrize("options", [{}, {"on": (0, 1)}, {"derivative": lens_slopes}])
def test_the_inequality_is_the_second_derivative_along_the_true_flow(options):
    safety = mcbf.SafetyFilter(
        ARM, [mcbf.Barrier(lens, mcbf.SecondOrder(2, 3), time_varying=True, **options)]
    )
    rng, step = np.random.default_rng(0), 1e-3
    for _ in range(5):
        x, u, t = rng.uniform(-1, 1, 4), rng.normal(size=2), rng.uniform(0, 5)

        def after(dt, x=x, u=u, t=t):
            return lens(
                solve_ivp(lambda _, y: ARM.rate(y, u), (0, dt), x, rtol=1e-12, atol=1e-14).y[:, -1], t + dt
            )

        before, now, later = after(-step), lens(x, t), after(step)
        expected = (before + later - 2 * now) / step**2 + 5 * (later - before) / (2 * step) + 6 * now
        (lmi,) = safety.build(x, t)
        assert lmi.F0 + np.tensordot(u, lmi.F, 1) == pytest.approx(expected, abs=1e-3)


def test_every_eigenvalue_keeps_the_exponential_bound():
    safety = mcbf.SafetyFilter(ARM, [mcbf.Barrier(lens, mcbf.SecondOrder(2, 4), on=(0, 1))])
    times, states, _ = simulate(ARM, safety, [0, 0, 0.5, 0.3], steer([2, 2]), 3.0, dt=0.005)
    values = spectra(lens, states)
    assert (values - values[0] * np.exp(-2 * times)[:, None]).min() > -HOLD
    assert values[-1, 0] < 0.02


@pytest.mark.parametrize("system", [PLANE, ARM])
def test_the_largest_eigenvalue_keeps_its_bound_round_a_corner(system):
    barrier = mcbf.KeepOut(mcbf.box([1, 1]), mcbf.SecondOrderIndefinite(3, 6))
    safety = mcbf.SafetyFilter(system, [barrier])
    times, states, _ = simulate(system, safety, [-1.5, 0.2, 2, 0], steer([1.5, 0.8], 9, 6), 3.0, dt=0.005)
    clearance = np.abs(states[:, :2]).max(axis=1) - 0.5
    assert (clearance - clearance[0] * np.exp(-3 * times)).min() > -HOLD
    assert clearance.min() < 0.2  # the straight line goes through the box
    assert states[-1, 0] > 1


@pytest.mark.parametrize("seed", range(8))
def test_trusting_any_face_keeps_out_of_a_box(seed):
    random = np.random.default_rng(seed)
    safety = mcbf.SafetyFilter(PLANE, [mcbf.KeepOut(mcbf.box([1, 1]), SecondOrderFaces(3, 6))])
    start, goal = [-1.5, random.uniform(-1, 1), 2, random.uniform(-1, 1)], random.uniform(-0.5, 0.5, 2)
    states = simulate(PLANE, safety, start, steer(goal, 9, 6), 3.0, dt=0.005)[1]
    assert -HOLD < (np.abs(states[:, :2]).max(axis=1) - 0.5).min() < 0.02


def test_trusting_any_face_does_not_brake_for_a_corner_that_is_passed():
    slowest = []
    for condition in (mcbf.SecondOrderIndefinite(3, 6), SecondOrderFaces(3, 6)):
        safety = mcbf.SafetyFilter(PLANE, [mcbf.KeepOut(mcbf.box([1, 1]), condition)])
        states = simulate(
            PLANE, safety, [-1.5, 0.58, 1, 0], lambda x, t: 4 * ([1, 0] - x[2:]), 2.0, dt=0.005
        )[1]
        slowest.append(states[:, 2].min())
    assert slowest[0] < 0.4 and slowest[1] > 0.8


def test_the_plain_recursion_would_not_do_for_an_obstacle():
    """Receding from one face satisfies λₚ(Ψ) ≥ 0 while the robot runs into the other."""
    x = np.array([0.01, -0.2, -1.0, 2.0])  # safe set: x ≥ 0 OR y ≥ 0
    assert (x[2:] + 3 * x[:2]).max() > 0
    sides = mcbf.AnyOf(
        [mcbf.Barrier(lambda x, k=k: x[k]) for k in range(2)], mcbf.SecondOrderIndefinite(3, 6)
    )
    assert mcbf.SafetyFilter(PLANE, [sides])(x, [0, 0]).u[0] == pytest.approx(9 - 18 * 0.01, abs=1e-4)


def test_a_moving_obstacle_is_dodged():
    def path(t):
        return np.array([[1.5 * np.cos(t), 0], [-1.5 * np.sin(t), 0], [-1.5 * np.cos(t), 0]])

    barrier = mcbf.KeepOut(mcbf.sphere(0.3, 2), mcbf.SecondOrderIndefinite(3, 6), radius=0.1, path=path)
    times, states, _ = simulate(
        PLANE, mcbf.SafetyFilter(PLANE, [barrier]), [0, 0.1, 0, 0], steer([0, 0.1]), 3.0, 0.005
    )
    distance = np.hypot(states[:, 0] - 1.5 * np.cos(times), states[:, 1])
    assert 0.4 - HOLD < distance.min() < 0.55


def elbow():
    legs = [mcbf.box([3, 0.6]).placed([-1.2, 0]), mcbf.ellipsoid([0.4, 1.5]).placed([0, 1])]
    return legs, mcbf.AnyOf([mcbf.KeepIn(leg) for leg in legs], mcbf.SecondOrderIndefinite(3, 6))


def test_a_union_of_regions_is_passed_through():
    legs, barrier = elbow()
    _, states, _ = simulate(
        PLANE, mcbf.SafetyFilter(PLANE, [barrier]), [-2, 0, 0, 0], steer([0, 2], 9, 6), 4, 0.005
    )
    assert np.max([leg.depth(states[:, :2]) for leg in legs], axis=0).min() > -HOLD
    assert states[-1, :2] == pytest.approx([0, 2], abs=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_a_union_holds_against_violent_commands(seed):
    legs, barrier = elbow()
    pushes = 30 * np.random.default_rng(seed).normal(size=(8, 2)) + [8, 8]
    safety = mcbf.SafetyFilter(PLANE, [barrier])
    _, states, _ = simulate(PLANE, safety, [-0.8, 0, 1, 0], lambda x, t: pushes[int(4 * t)], 2, 0.004)
    assert np.max([leg.depth(states[:, :2]) for leg in legs], axis=0).min() > -HOLD


@pytest.mark.parametrize(
    "barrier",
    [
        mcbf.KeepIn(mcbf.sphere(0.3, 2).placed([1, 1]), mcbf.SecondOrder(3, 6)),
        mcbf.KeepOut(mcbf.sphere(0.6, 2).placed([0.1, 0.3]), mcbf.SecondOrderIndefinite(3, 6)),
        mcbf.AnyOf(
            [mcbf.KeepIn(mcbf.box([1, 1]).placed(center)) for center in ([1, 0.2], [-2, 0])],
            mcbf.SecondOrderIndefinite(3, 6),
        ),
    ],
)
def test_starting_outside_leads_back(barrier):
    _, states, _ = simulate(PLANE, mcbf.SafetyFilter(PLANE, [barrier]), np.zeros(4), steer([0, 0]), 2.5, 0.01)
    assert barrier.value(states[0]) < -0.25
    assert barrier.value(states[-1]) > -0.01


def test_orders_mix_in_one_filter():
    wall = mcbf.KeepIn(mcbf.box([4, 4]), mcbf.SecondOrder(3, 6))
    speed = mcbf.KeepIn(mcbf.sphere(1.0, 2), mcbf.Exponential(5), on=(2, 3), name="speed")
    safety = mcbf.SafetyFilter(PLANE, [wall, speed], lower=-4, upper=4)
    _, states, _ = simulate(PLANE, safety, np.zeros(4), steer([9, 1]), 4, 0.01)
    assert 1.95 < states[:, 0].max() < 2 + HOLD
    assert 0.95 < np.hypot(*states[:, 2:].T).max() < 1 + HOLD


def test_a_barrier_of_relative_degree_one_is_refused():
    speed = mcbf.Barrier(lambda x: 1 - x[2], mcbf.SecondOrder(), name="speed")
    with pytest.raises(mcbf.BarrierError, match=r"'speed'.*first-order"):
        mcbf.SafetyFilter(PLANE, [speed]).build(np.zeros(4))
