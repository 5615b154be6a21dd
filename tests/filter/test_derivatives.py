"""Automatic differentiation, run-time parameters, time-varying dynamics and a gain for each row."""

import pickle
import warnings
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import filter as mcbf
from tests.filter.test_high_order import check_against_the_flow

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


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_any_relative_degree_is_exact(order):
    check_against_the_flow(order, jnp, 1e-6)


@pytest.mark.parametrize("disturbance", [None, [0, 0, 0.1, 0.2]])
def test_one_traced_function_gives_what_building_gives(disturbance):
    system = mcbf.System(drift, steering, time_varying=True, params=["wind"], autodiff=True)
    barriers = [
        mcbf.Barrier(
            matrix, mcbf.SecondOrder([1, 2], 3), time_varying=True, params=["centre"], autodiff=True
        ),
        mcbf.Barrier(lambda v: 2 - v[0] ** 2, derivative=lambda v: -2 * v, on=[2]),
        mcbf.Barrier(lambda x: 1 - x * x[0], mcbf.General(mcbf.cubic(3)), on=[3, 2], autodiff=True),
        mcbf.Lyapunov(lambda x: (x[2] - 1) ** 2, penalty=2.0, autodiff=True),
    ]
    random = np.random.default_rng(0)
    states, wishes, centres = (
        random.uniform(-0.5, 0.5, (6, 4)),
        random.normal(0, 3, (6, 2)),
        random.normal(0, 0.3, (6, 2)),
    )
    for own in (
        barriers,
        barriers[:1] + barriers[2:],
    ):  # the second is traced whole, so a batch is one JAX call
        traced, stated = (
            mcbf.SafetyFilter(system, own, lower=-9, upper=9, disturbance=disturbance) for _ in range(2)
        )
        batch = traced.batch(
            states, wishes, np.arange(6.0), params={"wind": 0.2}, each={"centre": centres}, jacobian=True
        )
        assert batch.ok.any() and not traced._builder.program.others
        for k, (x, wish) in enumerate(zip(states, wishes, strict=True)):
            params = {"wind": 0.2, "centre": centres[k]}
            wanted = stated.solve(wish, stated.build(x, k, params), jacobian=True)
            assert traced(x, wish, k, params=params).u == pytest.approx(wanted.u, abs=1e-4)
            assert (
                batch.u[k] == pytest.approx(wanted.u, abs=1e-4) and batch.results[k].active == wanted.active
            )
            assert not wanted.ok or batch.jacobian[k] == pytest.approx(wanted.jacobian, abs=1e-3)


WALLS = {"at": [9.0]}


class Room:
    def __init__(self):
        self.walls, self.seen = SimpleNamespace(at=np.array([9.0])), 0

    @property
    def wall(self):
        return self.walls.at[0]

    def h(self, x):
        return self.wall - x[0]


def readers():
    """Functions that read a wall's place from outside, each with a way to move it."""
    room, other, array, number = Room(), Room(), np.array([9.0]), 9.0

    def assign(place):
        nonlocal number
        number = place

    class World:
        wall = jnp.array(9.0)

    return [
        (lambda x: WALLS["at"][0] - x[0], lambda place: WALLS.update(at=[place])),
        (room.h, room.walls.at.fill),
        (lambda x: other.h(x), lambda place: setattr(other.walls, "at", np.array([place]))),
        (lambda x, at=array: at[0] - x[0], array.fill),
        (lambda x: number - x[0], assign),
        (lambda x: World.wall - x[0], lambda place: setattr(World, "wall", jnp.array(place))),
    ]


@pytest.mark.parametrize("kind", range(6))
def test_what_a_function_reads_from_outside_is_not_frozen(kind):
    h, move = readers()[kind]
    move(9.0)
    safety = mcbf.SafetyFilter(mcbf.single_integrator(1), [barrier := mcbf.Barrier(h, autodiff=True)])
    assert [safety([0], [20]).u[0] for _ in range(2)] == pytest.approx([9, 9])
    move(2.0)
    with pytest.warns(UserWarning, match="has changed.*`params`"):
        assert safety([0], [20]).u == pytest.approx([2]) and barrier.value([0]) == 2


def test_an_equal_value_or_an_unread_one_compiles_nothing():
    room = Room()
    safety = mcbf.SafetyFilter(mcbf.single_integrator(1), [mcbf.Barrier(room.h, autodiff=True)])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for room.seen in range(4):
            room.walls.at = np.array([9.0])
            assert safety([0], [20]).u == pytest.approx([9])
    assert not caught


def test_a_norm_at_zero_is_differenced_where_jax_gives_nan():
    limit = mcbf.Barrier(lambda x: 1 - jnp.linalg.norm(x[2:]), autodiff=True)
    drag = mcbf.System(
        lambda x: jnp.r_[x[2:], -jnp.linalg.norm(x[2:]) * x[2:]], lambda x: jnp.eye(4, 2, -2), autodiff=True
    )
    for system, barrier, at_rest in (
        (mcbf.double_integrator(2), limit, 5),
        (drag, mcbf.Barrier(lambda x: 1 - x[0], mcbf.SecondOrder()), 2),
        (drag, mcbf.Barrier(lambda x: 1 - x[0], mcbf.SecondOrder(), autodiff=True), 2),
    ):
        safety = mcbf.SafetyFilter(system, [barrier])
        batch = safety.batch([[0, 0, 0.5, 0], [0, 0, 0, 0]], [5, 0])
        assert batch.ok.all() and batch.u[1] == pytest.approx([at_rest, 0], abs=1e-4)


def test_an_input_that_appears_too_early_only_later_is_still_refused():
    system = mcbf.System(
        lambda x: jnp.array([x[1], 0]), lambda x: jnp.array([[jnp.maximum(x[0], 0)], [1]]), autodiff=True
    )
    safety = mcbf.SafetyFilter(system, [mcbf.Barrier(lambda x: 2 - x[0], mcbf.SecondOrder(), autodiff=True)])
    assert safety([-1, 0], [0]).ok and safety([-1, 0], [0]).ok
    with pytest.raises(mcbf.BarrierError, match="first-order"):
        safety([1, 0], [0])


def test_the_number_of_obstacles_may_change_and_be_zero():
    discs = mcbf.Barrier(lambda x, at: jnp.linalg.norm(x - at, axis=1) - 0.5, params=["at"], autodiff=True)
    safety, every = mcbf.SafetyFilter(mcbf.single_integrator(2), [discs]), np.array([[3.0, 0], [1, 0]])
    for count in (1, 1, 2, 2, 0, 0, 1, 2):
        assert safety([0, 0], [5, 0], params={"at": every[:count]}).u[0] == pytest.approx(
            [5, 2.5, 0.5][count]
        )
