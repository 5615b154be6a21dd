"""Automatic differentiation, run-time parameters, time-varying dynamics and a gain for each row."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import filter as mcbf

pytestmark = pytest.mark.jax


def drift(x, t, wind):
    return jnp.array([x[2] * jnp.cos(x[3]) + wind * jnp.sin(t), x[2] * jnp.sin(x[3]), -0.2 * x[2], 0.1 * t])


def steering(x, t, wind):
    return jnp.array([[0, 0], [0, 0], [1 + 0.3 * jnp.cos(t), 0], [0, 1 + 0.1 * x[0]]])


def matrix(x, t, centre):
    a, b = x[0] - centre[0], x[1] - centre[1] * jnp.cos(t)
    return jnp.array([[2 - a**2, a * b], [a * b, 3 - jnp.exp(b)]])


def car(autodiff, condition):
    system = mcbf.System(drift, steering, time_varying=True, params=["wind"], autodiff=autodiff)
    barrier = mcbf.Barrier(matrix, condition, time_varying=True, params=["centre"], autodiff=autodiff)
    return system, barrier, mcbf.SafetyFilter(system, [barrier])


def test_the_condition_is_what_differencing_along_a_trajectory_gives():
    """Ḧ + (Γ₁ + Γ₂)∘Ḣ + Γ₁∘Γ₂∘H, with every derivative taken from an integrated flight."""
    first, second, step = np.array([1.0, 3.0]), np.array([2.0, 5.0]), 1e-3
    system, _, safety = car(True, mcbf.SecondOrder(first, second))
    gains = [(c + c[:, None]) / 2 for c in (first, second)]
    random = np.random.default_rng(0)
    for _ in range(4):
        x, u, t = random.uniform(-1, 1, 4), random.normal(size=2), random.uniform(0, 3)
        params = {"wind": random.normal(), "centre": random.normal(size=2)}

        def H(dt, x=x, u=u, t=t, params=params):
            path = solve_ivp(
                lambda time, z: system.rate(z, u, time, params), (t, t + dt), x, rtol=1e-12, atol=1e-13
            )
            a, b = path.y[:2, -1] - params["centre"] * (1, np.cos(t + dt))
            return np.array([[2 - a**2, a * b], [a * b, 3 - np.exp(b)]])

        before, now, after = H(-step), H(1e-14), H(step)
        expected = (after - 2 * now + before) / step**2 + sum(gains) * (after - before) / (2 * step)
        (lmi,) = safety.build(x, t, params)
        assert lmi.F0 + np.tensordot(u, lmi.F, 1) == pytest.approx(
            expected + gains[0] * gains[1] * now, abs=1e-3
        )


def test_autodiff_is_exact_where_differences_are_not_and_survives_pickling():
    def wall(x, t):
        return 2 + jnp.sin(1.3 * t) - x[0]

    barrier = mcbf.Barrier(wall, mcbf.SecondOrder(1, 2), time_varying=True, autodiff=True)
    phase = 1.3 * 1.7e9
    expected = -1.69 * np.sin(phase) + 3 * 1.3 * np.cos(phase) + 2 * (2 + np.sin(phase))
    assert mcbf.SafetyFilter(mcbf.double_integrator(1), [barrier])([0, 0], [50], 1.7e9).u == pytest.approx(
        [expected], rel=1e-9
    )
    assert jnp.ones(1).dtype == np.float32
    safety, call = car(True, mcbf.SecondOrder())[2], ([0.5, 0.2, 1, 0.3], [5, 0], 1.0)
    params = {"wind": 0.3, "centre": np.array([0.1, 0.2])}
    first = safety(*call, params=params)
    assert first.active and pickle.loads(pickle.dumps(safety))(*call, params=params).u == pytest.approx(
        first.u
    )
    # Without autodiff these functions compute in float32.
    assert car(False, mcbf.SecondOrder())[2](*call, params=params).u == pytest.approx(first.u, abs=0.05)


def test_a_windblown_car_keeps_its_matrix_barrier():
    system, barrier, safety = car(True, mcbf.SecondOrder([1, 2], [3, 4]))
    x, params, lowest = np.array([0.0, 0, 0.5, 0.3]), {"wind": 0.1, "centre": np.array([0.1, 0.1])}, np.inf
    for t in np.arange(0, 3, 0.01):
        result = safety(x, [1 - x[2], 0], t, params=params)
        x = x + 0.01 * system.rate(x, result.u, t, params)
        lowest = min(lowest, barrier.value(x, t + 0.01, params))
    assert 0 < lowest < 0.4


def test_numpy_inside_autodiff_is_explained():
    safety = mcbf.SafetyFilter(
        mcbf.single_integrator(1), [mcbf.Barrier(lambda x: np.cos(x[0]), autodiff=True)]
    )
    with pytest.raises(mcbf.BarrierError, match=r"jax\.numpy"):
        safety([0], [0])


def test_a_sensed_obstacle_moves_without_rebuilding_the_filter():
    rock = mcbf.KeepOut(
        mcbf.sphere(0.5, 2), path=lambda t, seen: [seen, [0, 0], [0, 0]], params=["seen"], name="rock"
    )
    safety = mcbf.SafetyFilter(mcbf.single_integrator(2), [mcbf.AllOf([rock])])
    for ahead in (1.0, 0.7):
        assert safety([0, 0], [2, 0], params={"seen": [ahead, 0]}).u == pytest.approx(
            [ahead - 0.5, 0], abs=1e-5
        )
    for params, cause in (
        ({}, "'rock'.*'seen'"),
        ({"seen": [1, 0], "sen": 1}, "'sen'"),
        ({"seen": [np.nan, 0]}, "finite"),
    ):
        with pytest.raises(ValueError, match=cause):
            safety([0, 0], [2, 0], params=params)


def test_each_row_decays_at_its_own_gain():
    box = mcbf.Barrier(lambda x: 1 - x, mcbf.Exponential([0.5, 3.0]))
    safety, x = mcbf.SafetyFilter(mcbf.single_integrator(2), [box]), np.zeros(2)
    for _ in range(200):
        x = x + 0.005 * safety(x, [9, 9]).u
    assert 1 - x == pytest.approx(np.exp([-0.5, -3.0]), rel=0.03)
    with pytest.raises(mcbf.BarrierError, match="2 gains, but H has 3 rows"):
        mcbf.SafetyFilter(mcbf.single_integrator(3), [box])(np.zeros(3), np.zeros(3))
