"""With `dt`, the state is safe between samples; with a backup, under input bounds too."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import filter as mcbf
from tests.filter.plants import ARM, SWIRL, bowl
from tests.filter.test_high_order import chain, lens

LINE, POINT, PLANE = mcbf.double_integrator(1), mcbf.single_integrator(2), mcbf.double_integrator(2)
DISC, BOX = mcbf.sphere(1, 2), mcbf.box([0.5, 0.5]).placed([0.8, 0])
RING = 0.5 * np.array([[np.cos(a), np.sin(a)] for a in np.arange(5) * 2 * np.pi / 5]).ravel()


def fly(system, barrier, x, wish, hold, ticks, push=lambda x: 0.0, **keywords):
    """The barrier's least value on the true path, the results, and the last state."""
    safety, x, lowest, results = (
        mcbf.SafetyFilter(system, [barrier], **keywords),
        np.array(x, float),
        np.inf,
        [],
    )
    for t in np.arange(ticks) * hold:
        results.append(safety(x, wish(x, t), t))
        times, wind = np.linspace(t, t + hold, 25), push(x)

        def rate(_, y, wind=wind):
            return system.f(y) + system.g(y) @ results[-1].u + wind

        path = solve_ivp(
            rate, times[[0, -1]], x, t_eval=times, first_step=0.99 * hold, rtol=1e-9, atol=1e-11
        ).y.T
        x, lowest = path[-1], min(lowest, barrier.values(path, times).min())
    return lowest, results, x


def swirl(x, t):
    points = x.reshape(-1, 2)
    return (
        2 * (points[:, ::-1] * [-1, 1] + 0.5 * points) / np.linalg.norm(points, axis=1, keepdims=True)
    ).ravel()


def jolts(seed, size, scale):
    pushes = scale * np.random.default_rng(seed).normal(size=(20, size))
    return lambda x, t: pushes[int(t / 0.8)]


def circling(t):
    return 0.9 * np.array(
        [
            [np.cos(2 * t), np.sin(2 * t)],
            [-2 * np.sin(2 * t), 2 * np.cos(2 * t)],
            [-4 * np.cos(2 * t), -4 * np.sin(2 * t)],
        ]
    )


LEAKS = {
    "disc": (POINT, mcbf.Barrier(lambda x: 1 - np.linalg.norm(x)), [0.5, 0], swirl),
    "disc as a matrix": (POINT, mcbf.KeepIn(DISC, mcbf.SmallestEigenvalue(3, 20)), [0.5, 0], swirl),
    "disc in second order": (
        PLANE,
        mcbf.Barrier(lambda x: 1 - np.linalg.norm(x[:2]), mcbf.SecondOrder(2, 4)),
        [0.5, 0, 0, 0],
        lambda x, t: 3 * (1.5 * swirl(x[:2], t) - x[2:]),
    ),
    "connectivity": (
        mcbf.single_integrator(10),
        mcbf.connectivity_barrier(5, 1.5, 0.1),
        RING,
        lambda x, t: swirl(x, t) / 2,
    ),
    "a gap between rooms": (
        POINT,
        mcbf.AnyOf([mcbf.KeepIn(DISC.placed([c, 0])) for c in (0, 2.3)], mcbf.Indefinite(15)),
        [0, 0.3],
        lambda x, t: [3, 0],
    ),
    "a thin wall and a high gain": (
        POINT,
        mcbf.KeepOut(mcbf.box([0.05, 9]), mcbf.Indefinite(30, 300)),
        [-1.2, 0],
        lambda x, t: [8, 0],
    ),
}


@pytest.mark.parametrize("scene", LEAKS)
def test_what_leaks_at_10_hz_holds_with_dt(scene):
    leak = fly(*LEAKS[scene], 0.1, 60)[0]
    lowest, results, _ = fly(*LEAKS[scene], 0.1, 60, dt=0.1)
    assert leak < -1e-3 and -1e-6 < lowest < 0.02 and all(result.ok for result in results)


RANDOM = {
    "matrix": (SWIRL, mcbf.Barrier(bowl, mcbf.General(5)), [0, 0, 0], 1.0),
    "second-order matrix": (ARM, mcbf.Barrier(lens, mcbf.SecondOrder(5, 8)), [0, 0, 0, 0], 4.0),
    "third-order matrix": (chain(3), mcbf.Barrier(lens, mcbf.HighOrder(4, 5, 6)), [0] * 6, 40.0),
    "moving keep-out": (
        POINT,
        mcbf.KeepOut(mcbf.sphere(0.6, 2), mcbf.Indefinite(8), path=circling),
        [0, 0],
        1.0,
    ),
    "nested": (
        PLANE,
        mcbf.AtLeast(
            1,
            [mcbf.AllOf([mcbf.KeepIn(DISC), mcbf.KeepOut(BOX)]), mcbf.KeepIn(DISC.placed([0, 1.5]))],
            mcbf.SecondOrderIndefinite(5, 8),
        ),
        [0, 0, 0, 0],
        6.0,
    ),
    "two of three eigenvalues": (
        SWIRL,
        mcbf.Barrier(lambda x: bowl(x) - 1.1 * np.eye(3), mcbf.KthLargest(2, 8)),
        [0, 0, 0],
        1.0,
    ),
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("scene", RANDOM)
def test_random_commands_never_leave_the_set_between_samples(scene, seed):
    system, barrier, x, scale = RANDOM[scene]
    lowest, results, _ = fly(
        system, barrier, x, jolts(seed, np.shape(system.g(np.zeros(len(x))))[1], scale), 0.1, 40, dt=0.1
    )
    assert lowest > -1e-3 and all(result.ok for result in results)


def test_the_correction_is_no_larger_than_cvxpy_finds_necessary():
    """The depth may fall at twice the condition's rate, so the next state must lie in a smaller disc."""
    x, wish, u = np.array([0.98, 0]), np.array([1.0, 3.0]), cp.Variable(2)
    safety = mcbf.SafetyFilter(POINT, [mcbf.Barrier(lambda x: 1 - np.linalg.norm(x))], dt=0.1)
    stated = [*mcbf.cvxpy_constraints(u, safety.build(x)), 1 - cp.norm(x + 0.1 * u) >= 0.8 * 0.02]
    cp.Problem(cp.Minimize(cp.sum_squares(u - wish)), stated).solve(cp.CLARABEL)
    result = safety(x, wish)
    assert result.u == pytest.approx(u.value, abs=0.05) and len(result.multipliers) == 1
    assert pickle.loads(pickle.dumps(mcbf.SafetyFilter(POINT, [mcbf.KeepIn(DISC)], dt=0.1)))(x, wish).ok


@pytest.mark.parametrize("speed", [2, 4])
def test_a_bounded_robot_brakes_in_time(speed):
    scene = (
        PLANE,
        mcbf.KeepIn(mcbf.box([20, 20]), mcbf.SecondOrder(1, 2)),
        [-9, 0, 0, 0],
        lambda x, t: [3 * (speed - x[2]), 0],
    )
    lowest, results, x = fly(*scene, 0.1, 160, lower=-1, upper=1, dt=0.1)
    assert -1e-6 < lowest < 0.02 and all(result.ok for result in results) and x[0] > 9.9
    assert speed < 4 or fly(*scene, 0.1, 160, lower=-1, upper=1)[0] < -2


@pytest.mark.parametrize("seed", range(6))
def test_bounded_random_commands_are_always_ok_among_matrix_barriers(seed):
    shapes = [
        mcbf.KeepIn(mcbf.sphere(2.5, 2), mcbf.SecondOrder(4, 6)),
        mcbf.KeepOut(BOX, mcbf.SecondOrderIndefinite(4, 6)),
    ]
    shapes.append(mcbf.KeepOut(mcbf.sphere(0.4, 2).placed([-1, 0.5]), mcbf.SecondOrderIndefinite(4, 6)))
    wind = np.array([0, 0, 0.2, 0.2]) * (seed > 3)
    keywords = {"lower": [-1, -2], "upper": [1.5, 1], "dt": 0.1, "disturbance": wind}
    scene = PLANE, mcbf.AllOf(shapes), np.zeros(4), lambda x, t: jolts(seed, 2, 5.0)(x, t / 3)
    lowest, results, _ = fly(*scene, 0.1, 90, push=lambda x: wind * np.sign(np.roll(x, 2)), **keywords)
    assert -1e-3 < lowest < 0.2 and (wind.any() or all(result.ok for result in results))


CAR = mcbf.System(
    lambda x: np.array([x[2] * np.cos(x[3]), x[2] * np.sin(x[3]), 0, 0]),
    lambda x: np.array([[0, 0], [0, 0], [1, 0], [0, x[2]]]),
)
YARD = mcbf.KeepIn(mcbf.sphere(2, 2), mcbf.SecondOrder(4, 6))


@pytest.mark.parametrize(
    "backup",
    [
        mcbf.Backup(lambda x: [-x[2] / 0.1, 0], horizon=1.2),
        mcbf.Backup(lambda x: [-x[2] / 0.1, 0], 1.2, mcbf.Barrier(lambda x: 1e-7 - np.array([x[2], -x[2]]))),
    ],
    ids=["to rest", "into a terminal set"],
)
def test_a_backup_of_your_own_keeps_a_car_in_its_yard_and_slow_enough_to_stop(backup):
    scene = CAR, YARD, [0, 0, 0, 0.3], lambda x, t: [1, 0.2]
    lowest, results, _ = fly(*scene, 0.1, 36, lower=-1, upper=1, dt=0.1, backup=backup)
    assert -1e-4 < lowest < 0.1 and all(result.ok for result in results)
    assert np.cumsum([0.1 * result.u[0] for result in results]).max() < 1.25
    assert fly(*scene, 0.1, 36, lower=-1, upper=1, dt=0.1)[0] < -0.1


@pytest.mark.parametrize(("bound", "crosses"), [(np.inf, False), (1.0, True)])
def test_a_start_that_is_too_fast_is_reported_and_braked(bound, crosses):
    wall = mcbf.Barrier(lambda x: 0.5 - x[0], mcbf.SecondOrder(), name="wall")
    lowest, (first, *_, last), x = fly(
        LINE, wall, [0, 2], lambda x, t: [0], 0.05, 160, lower=-bound, upper=bound, dt=0.05
    )
    assert not first.ok and first.at_risk == ("wall",) and first.reason
    assert lowest == pytest.approx(-1.5, abs=1e-3) if crosses else lowest >= 0 and last.ok
    assert x[0] < 0.51  # and it is led back


def test_a_backup_that_does_not_come_to_rest_is_reported_and_takes_over():
    safety = mcbf.SafetyFilter(
        CAR, [YARD], lower=-1, upper=1, dt=0.1, backup=mcbf.Backup(lambda x: [-x[2] / 0.1, 0], 0.3)
    )
    result = safety([0, 0, 1, 0], [1, 0], pinned={1: 0.5})
    assert (result.ok, result.at_risk, result.gave_way, result.u.tolist()) == (
        False,
        ("backup",),
        ("priority",),
        [-1, 0],
    )


@pytest.mark.parametrize("drift", [0, 20])
def test_a_path_on_which_the_barrier_is_not_defined_is_avoided_or_reported(drift):
    root = mcbf.Barrier(lambda x: np.sqrt(1 - x[0]), mcbf.Exponential(9), name="root")
    result = mcbf.SafetyFilter(mcbf.System(lambda x: [drift], lambda x: [[1]]), [root], lower=-1, dt=0.1)(
        [0.5], [9]
    )
    assert (result.ok, result.at_risk) == (not drift, ("root",) * bool(drift))
    assert result.u == pytest.approx([-1], abs=1e-4) if drift else 4 < result.u[0] < 5


def test_a_disturbance_is_allowed_for_between_samples():
    system, barrier, x, wish = LEAKS["disc"]
    lowest = [
        fly(system, barrier, x, wish, 0.1, 60, push=lambda x: 0.3 * np.sign(x), dt=0.1, disturbance=bounds)[0]
        for bounds in (None, [0.3, 0.3])
    ]
    assert lowest[0] < -0.01 and -1e-3 < lowest[1] < 0.05


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"dt": 0}, "dt must be positive"),
        ({"backup": mcbf.Backup(np.negative, 1.0)}, "needs `dt`"),
        ({"dt": 0.1, "backup": mcbf.Backup(np.negative, 1.0)}, "must give 2 inputs"),
        ({"dt": 0.1, "backup": mcbf.Backup(lambda x: [np.nan, 0], 1.0)}, "backup controller is NaN"),
    ],
)
def test_bad_options_are_refused(keywords, message):
    with pytest.raises(ValueError, match=message):
        mcbf.SafetyFilter(CAR, [YARD], **keywords)([0, 0, 1, 0], [0, 0])
