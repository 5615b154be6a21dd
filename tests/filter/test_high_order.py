"""Any relative degree, and a bounded disturbance."""

from itertools import product

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import filter as mcbf
from tests.filter.plants import ARM, SWIRL, bowl, simulate, spectra, steer


def chain(order, xp=np):
    """Two nonlinear chains of integrators, whose inputs reach x[:2] after `order` derivatives."""
    return mcbf.System(
        lambda x: (
            xp.concatenate([x[2:], xp.zeros(2)]) + 0.2 * xp.sin(xp.roll(x.reshape(-1, 2), 1, 1).ravel())
        ),
        lambda x: xp.eye(2 * order, 2, 2 - 2 * order) * (1 + 0.3 * xp.cos(x[0])),
        autodiff=xp is not np,
    )


def lens(x, t=0.0, xp=np):
    across = x[1] + 0.1 * xp.sin(t)
    return xp.array([[1 - x[0] - 0.3 * x[1] ** 2, across], [across, 1 + x[0]]])


def check_against_the_flow(order, xp, tolerance):
    """The condition is (d/dt + c₁)…(d/dt + cᵣ) H, with the derivatives of a polynomial through an integrated path."""
    gains, system, random = np.arange(1.0, order + 1), chain(order), np.random.default_rng(order)
    barrier = mcbf.Barrier(
        lambda x, t: lens(x, t, xp),
        mcbf.HighOrder(*gains),
        time_varying=True,
        on=[0, 1],
        autodiff=xp is not np,
    )
    safety, times = mcbf.SafetyFilter(chain(order, xp), [barrier]), 0.3 * np.cos(np.linspace(0, np.pi, 14))
    for _ in range(2):
        x, u, t = random.uniform(-0.1, 0.1, 2 * order), random.normal(size=2), random.uniform(0, 3)
        ends = [
            solve_ivp(lambda _, y, u=u: system.rate(y, u), (0, s), x, "DOP853", rtol=1e-13, atol=1e-14).y[
                :, -1
            ]
            for s in times
        ]
        series = np.polynomial.polynomial.polyfit(
            times, [lens(y, t + s).ravel() for y, s in zip(ends, times, strict=True)], 13
        )
        derivatives = series[: order + 1] * np.cumprod([1, *range(1, order + 1)])[:, None]
        expected = np.poly(-gains)[::-1] @ derivatives
        (lmi,) = safety.build(x, t)
        assert (lmi.F0 + np.tensordot(u, lmi.F, 1)).ravel() == pytest.approx(
            expected, abs=tolerance * np.abs(expected).max()
        )
        assert safety(x, 50 * u, t).u == pytest.approx(safety.solve(50 * u, [lmi]).u, rel=1e-4)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_the_condition_is_what_differentiating_the_true_flow_gives(order):
    check_against_the_flow(order, np, 1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_a_matrix_of_relative_degree_three_is_kept_against_random_commands(seed):
    system, pushes = chain(3), 40 * np.random.default_rng(seed).normal(size=(4, 2))
    safety = mcbf.SafetyFilter(system, [mcbf.Barrier(lens, mcbf.HighOrder(4, 5, 6))])
    states = simulate(system, safety, np.zeros(6), lambda x, t: pushes[int(t)], 2.0, dt=0.01)[1]
    assert -1e-3 < spectra(lens, states).min() < 0.3


def test_far_from_the_origin_it_is_right_or_refused():
    jerk = mcbf.System(lambda x: [x[1], x[2], 0], lambda x: [[0], [0], [1]])

    def call(origin, kind=float):
        wall = mcbf.Barrier(lambda x: kind(np.cos(x[0] - origin)), mcbf.HighOrder(1, 2, 3))
        return mcbf.SafetyFilter(jerk, [wall])([origin + 1, 0.2, 0.1], [50]).u

    assert call(4.5e6) == pytest.approx(call(0), abs=0.01)
    for arguments in ((1e12,), (30, np.float32)):
        with pytest.raises(mcbf.BarrierError, match="mostly rounding"):
            call(*arguments)


def test_a_wrong_order_is_named():
    for gains, message in (
        ((1, 2), "does not appear in H's derivative of order 2"),
        ((1, 2, 3, 4), "condition of order 3"),
    ):
        with pytest.raises(mcbf.BarrierError, match=f"'lens'.*{message}"):
            mcbf.SafetyFilter(chain(3), [mcbf.Barrier(lens, mcbf.HighOrder(*gains))])(np.full(6, 0.1), [0, 0])
    with pytest.raises(mcbf.BarrierError, match="another safe set"):
        mcbf.KeepOut(mcbf.box([1, 1]), mcbf.HighOrder(1, 2, 3))


def test_an_and_shares_a_high_order_condition():
    walls = mcbf.AllOf(
        [mcbf.KeepIn(mcbf.box([2])), mcbf.Barrier(lambda x: 0.5 - x[0])], mcbf.HighOrder(1, 2, 3)
    )
    jerk = mcbf.System(lambda x: [x[1], x[2], 0], lambda x: [[0], [0], [1]])
    assert [mcbf.SafetyFilter(jerk, [walls])([0, 0, 0], [push]).u[0] for push in (9, -9)] == pytest.approx(
        [3, -6], abs=1e-4
    )


def pushed(system, push):
    return mcbf.System(lambda x: system.f(x) + push, system.g)


@pytest.mark.parametrize(
    ("system", "barrier", "columns"),
    [
        (SWIRL, mcbf.Barrier(bowl), np.array([[0.2, 0], [0.1, 0.1], [0, -0.3]])),
        (SWIRL, mcbf.KeepOut(mcbf.cylinder(0.3, 1).placed([0.6, 0, 0])), np.diag([0.1, 0.2, 0.1])),
        (SWIRL, mcbf.scalar_sphere([0, 0, 0], 1), np.diag([0.1, 0.2, 0.1])),
        (ARM, mcbf.Barrier(lens, mcbf.SecondOrder(2, 3)), 0.4 * np.eye(4, 2, -2)),
        (chain(3), mcbf.Barrier(lens, mcbf.HighOrder(2, 3, 4)), 0.4 * np.eye(6, 2, -4)),
    ],
)
def test_the_answer_meets_the_condition_of_every_disturbed_system(system, barrier, columns):
    random, safety = np.random.default_rng(0), mcbf.SafetyFilter(system, [barrier], disturbance=columns)
    for _ in range(4):
        x = random.uniform(-0.15, 0.15, len(columns))
        wish = random.normal(0, 50, np.shape(system.g(x))[1])
        result, lowest = safety(x, wish), []
        for corner in product((-1, 1), repeat=columns.shape[1]):
            (each,) = mcbf.SafetyFilter(pushed(system, columns @ corner), [barrier]).build(x)
            is_rows = isinstance(each, mcbf.Rows)
            matrix = (
                np.diag(each.A @ result.u + each.b)
                if is_rows
                else each.F0 + np.tensordot(result.u, each.F, 1)
            )
            lowest.append(np.linalg.eigvalsh(matrix)[0])
        assert result.ok and min(lowest) > -1e-4
        assert not (is_rows and result.active) or min(lowest) < 1e-4  # for rows it asks no more than it must


@pytest.mark.parametrize("seed", range(3))
def test_a_wind_that_always_blows_outwards_breaks_only_the_filter_that_was_not_told(seed):
    goal, plane, lowest = np.random.default_rng(seed).normal(size=2), mcbf.double_integrator(2), []
    for disturbance in (None, [0, 0, 1, 1]):
        disc = mcbf.KeepIn(mcbf.sphere(1, 2), mcbf.SecondOrder(3, 4))
        safety, x = mcbf.SafetyFilter(plane, [disc], disturbance=disturbance), np.zeros(4)
        for _ in range(400):
            u = safety(x, steer(3 * goal / np.linalg.norm(goal))(x, 0)).u
            x = x + 0.01 * plane.rate(x, u + np.sign(x[:2]))
        lowest.append(disc.value(x))
    assert lowest[0] < -0.05 and 0 <= lowest[1] < 0.1


@pytest.mark.parametrize(
    ("disturbance", "message"),
    [
        ([0.1, 0], "disturbance already appears"),
        ([0, 0, 1], "each of the 2 states"),
        ([0, -1], "a bound for each"),
        (0.1, "a bound for each"),
    ],
)
def test_a_disturbance_that_cannot_be_served_is_refused(disturbance, message):
    with pytest.raises(ValueError, match=message):
        wall = mcbf.Barrier(lambda x: 1 - x[0], mcbf.SecondOrder())
        mcbf.SafetyFilter(mcbf.double_integrator(1), [wall], disturbance=disturbance)([0, 0], [0])
