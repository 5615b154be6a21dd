"""The speed limit of double integrators gives way to collisions, walls and keep-outs, and to nothing else."""

import cvxpy as cp
import numpy as np
import pytest

from filter import KeepIn, KeepOut, Route, SwarmFilter, SwarmLimits, Tier, box, sphere

DT, LIMIT = 1 / 100, 0.8


def along_x(speed, start=0.0, until=np.inf):
    """A path at a constant speed, which leaves the scene at `until`."""
    return lambda t: [[start + speed * t, 100.0 * (t > until)], [speed, 0], [0, 0]]


def fly(swarm, position, seconds, wanted=0.0, priority=-1):
    """Positions, speeds and results of ideal double integrators that aim at the velocity `wanted`."""
    position, velocity, history = np.array(position, float), np.zeros(np.shape(position)), []
    for tick in range(round(seconds / DT)):
        result = swarm.step(position, 4 * (wanted - velocity), velocity, priority, t=tick * DT)
        assert result.route != Route.STOP and np.linalg.norm(result.u, axis=1).max() < 5 + 1e-5
        history.append((position, np.linalg.norm(velocity, axis=1), result))
        position, velocity = position + DT * velocity + DT**2 / 2 * result.u, velocity + DT * result.u
    positions, speeds, results = zip(*history, strict=True)
    return np.array(positions), np.array(speeds), results


def relaxed(results):
    return {name for result in results for name in result.gave_way}


@pytest.mark.parametrize(
    ("shape", "count", "speed", "priority"),
    [
        (sphere(0.3, 2), 1, 1.4, -1),
        (sphere(0.3, 2), 1, 1.4, 0),
        (box([0.6, 9]), 1, 2.5, -1),
        (box([0.6, 9]), 12, 1.4, -1),
    ],
)
def test_drones_outrun_a_fast_keep_out_and_then_slow_down(shape, count, speed, priority):
    robot = KeepOut(shape, radius=0.25, name="robot", path=along_x(speed, -2.5, until=4))
    swarm = SwarmFilter(count, 2, SwarmLimits(order=2, max_speed=LIMIT), bounded=False, barriers=[robot])
    positions, speeds, results = fly(swarm, [[0.6 * k, 0] for k in range(count)], 5, priority=priority)
    assert relaxed(results) - {"priority"} == {"speed"}
    assert min(robot.value(p[0], t=tick * DT) for tick, p in enumerate(positions)) > -1e-3
    assert np.diff(positions[..., 0]).min(initial=1) > 0.499
    assert speeds.max(axis=0) == pytest.approx(speed, abs=0.03)
    assert speeds[-1].max() < LIMIT and results[-1].ok


@pytest.mark.parametrize("backend", ["compiled", "clarabel"])
@pytest.mark.parametrize("seed", [0, 1, 2, 11, 12, 13])
def test_the_speed_limit_gives_no_more_than_cvxpy_finds_necessary(seed, backend):
    random = np.random.default_rng(seed)
    position = np.array([[0, 0], [-0.68, 0]]) + random.normal(0, 0.01, (2, 2))
    velocity = np.array([[0.78, 0.1], [1.4, 0]]) + random.normal(0, 0.01, (2, 2))
    swarm = SwarmFilter(2, 2, SwarmLimits(order=2, max_speed=LIMIT), backend)
    swarm.controlled = [True, False]
    result = swarm.step(position, random.normal(0, 3, (2, 2)), velocity, priority=0)

    a, p, v = cp.Variable(2), position[0] - position[1], velocity[0] - velocity[1]
    apart = p @ a + v @ v + 9 * p @ v + 9 * (p @ p - 0.25) >= 0
    excess = 2 * velocity[0] @ a + 0.02 * cp.sum_squares(a) - 6 * (LIMIT**2 - velocity[0] @ velocity[0])
    assert cp.Problem(cp.Minimize(excess), [apart, cp.norm(a) <= 5]).solve(cp.CLARABEL) > 0.1
    assert set(result.gave_way) == {"priority", "speed"} and result.u[0] == pytest.approx(a.value, abs=0.05)


@pytest.mark.parametrize("tier", [Tier.MISSION, Tier.SAFETY])
def test_nothing_else_pushes_a_drone_over_the_limit_while_another_escapes(tier):
    """Drone 0 escapes, and 2 is linked to it. 1, with priority, and 3 want 5 m/s, and 4's keep-in runs off."""
    robot = KeepOut(sphere(0.3, 2), radius=0.25, name="robot", path=along_x(1.4, -1.5))
    pen = KeepIn(box([2, 99]), name="pen", tier=tier, path=along_x(1.4))
    limits = SwarmLimits(order=2, max_speed=LIMIT, link_range=1.5, epsilon=0.005)
    swarm = SwarmFilter(5, 2, limits, barriers=[robot, pen])
    swarm.linked, swarm.subject[1] = [True, False, True, False, False], [False] * 4 + [True]
    wanted = np.array([[0, 0], [5, 0], [0, 0], [5, 0], [0, 0]])
    flight = swarm, [[0, 0], [0, 9], [0, 1], [0, 12], [0, 15]], 3, wanted, 1
    _, speeds, results = fly(*flight)
    assert {"speed", "pen", "connectivity"} <= relaxed(results) and "robot" not in relaxed(results)
    assert speeds[:, 0].max() > 1.3 and speeds[:, 1:4].max() < LIMIT + 1e-3
    swarm.subject[0] = False  # nobody escapes; a keep-in of Tier.SAFETY shares the speed limit's tier
    assert speeds[:, 4].max() < (fly(*flight)[1][:, 4].max() if tier == Tier.SAFETY else LIMIT) + 1e-3


@pytest.mark.parametrize(("order", "tier"), [(1, Tier.SAFETY), (2, Tier.MISSION)])
def test_the_limit_holds_in_first_order_and_against_a_keep_out_of_a_lower_tier(order, tier):
    robot = KeepOut(sphere(0.3, 2), radius=0.25, name="robot", tier=tier, path=along_x(1.4, -0.65))
    swarm = SwarmFilter(1, 2, SwarmLimits(order=order, max_speed=LIMIT), barriers=[robot])
    result = swarm.step([[0, 0]], [[0, 0]], [[LIMIT, 0]])
    assert result.gave_way == ("robot",) and result.u[0, 0] == pytest.approx(LIMIT * (order == 1), abs=1e-4)


def test_after_an_escape_the_priority_drone_is_as_firm_as_before():
    limits, still = SwarmLimits(order=2, max_speed=LIMIT), np.zeros((6, 2))
    queue, push = [[0.5 * k, 0] for k in range(6)], still + np.eye(6, 1) * [1, 0]
    swarm = SwarmFilter(6, 2, limits)
    swarm.controlled[0] = False
    assert swarm.step(1.4 * np.array(queue), still, [[1.4, 0]] + [[LIMIT, 0]] * 5).gave_way == ("speed",)
    swarm.controlled = True
    result = swarm.step(queue, push, still, priority=0)
    assert result.ok and result.u == pytest.approx(still + np.array([1, 0]), abs=1e-5)
