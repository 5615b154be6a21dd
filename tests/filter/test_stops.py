"""The work budget of a swarm filter, and what a step commands when that budget runs out."""

import itertools
import pickle

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from filter import KeepOut, Route, Rows, SwarmFilter, SwarmLimits, box, cylinder, sphere

DT = 1 / 240
GRID = np.array(list(itertools.product(np.arange(10) - 4.5, repeat=2)))


def starved(*arguments, **keywords):
    """A filter with so little time that it can only stop, unless the nominal command is safe."""
    swarm = SwarmFilter(*arguments, period=1e-9, **keywords)
    swarm._workspace.resume = lambda: None
    return swarm


def stop(swarm, position, velocity, seconds):
    """The positions of ideal integrators that get nothing but stops."""
    position, velocity, positions = np.array(position, float), np.array(velocity, float), []
    second = swarm.limits.order == 2
    for tick in range(round(seconds / DT)):
        result = swarm.step(position, np.full(position.shape, 9.0), velocity, t=tick * DT)
        assert result.route == Route.STOP and not result.ok
        bound = swarm.max_accel if second else swarm.limits.max_speed
        assert (np.linalg.norm(result.u[:, :2], axis=1) <= bound + 1e-9).all()
        assert (np.abs(result.u[:, 2:]) <= 4 + 1e-9).all()
        positions.append(position)
        velocity = velocity + DT * result.u if second else result.u
        position = position + DT * velocity
    return np.array(positions)


def test_a_hundred_drones_that_stop_make_room_for_one_that_cannot():
    position = np.c_[0.56 * GRID, np.ones(100)]
    position[4, :2] = -3.3, -0.1
    swarm = starved(100, 3, SwarmLimits(order=2))
    swarm.controlled[4] = False
    positions = stop(swarm, position, np.eye(100, 1, -4) * [0.8, 0, 0], 2)
    assert min(pdist(each).min() for each in positions) > 0.495 and positions[-1, 4, 0] > -1.71


def test_a_stop_keeps_a_fast_drone_from_another_and_from_the_wall():
    """Braking at c2 = 2 takes 0.5 m, and the barriers ask for more than that."""
    limits = SwarmLimits(order=2, c1=4, c2=2, room=((-9, -9), (0.55, 9)))
    position = [[0, 0], [-2.85, 0], [-2, 0]] + [[-5, k] for k in range(4)]
    positions = stop(starved(7, 2, limits), position, [[1, 0], [1, 0]] + [[0, 0]] * 5, 2)
    assert positions[:, 0, 0].max() < 0.301 and min(pdist(each).min() for each in positions) > 0.499


@pytest.mark.parametrize(("order", "speed"), [(1, 0.7), (2, 1.4)])
@pytest.mark.parametrize("shape", [sphere(0.4), cylinder(0.4, 3), box([0.8, 0.8, 3])])
def test_a_stop_evades_a_moving_keep_out(shape, order, speed):
    robot = KeepOut(
        shape, radius=0.25, path=lambda t: [[speed * (t - 1.2) - 0.4, 0.1, 0], [speed, 0, 0], [0] * 3]
    )
    swarm = starved(7, 3, SwarmLimits(order=order, max_speed=0.8), barriers=[robot])
    positions = stop(swarm, [[0.55 * k, 0, 0] for k in range(7)], np.zeros((7, 3)), 2.5)
    assert min(robot.value(p, t=8 * k * DT) for k, each in enumerate(positions[::8]) for p in each) > -2e-3
    assert min(pdist(each).min() for each in positions) > 0.498


def test_a_stop_meets_extra_constraints_and_is_plain_braking_if_one_is_not_finite():
    swarm, velocity = starved(7, 2, SwarmLimits(order=2)), np.full((7, 2), 0.1)
    for least, first in ((2.0, 2.0), (2.0, 2.0), (99.0, 5.0), (np.nan, -0.6)):
        extra = [Rows("push", np.ones((1, 1)), np.array([-least]), np.array([0]))]
        result = swarm.step(2 * GRID[:7], 99 * velocity, velocity, extra=extra)
        assert result.route == Route.STOP and result.u[0, 0] == pytest.approx(first, abs=1e-3)
        assert result.u[1:] == pytest.approx(-6 * velocity[1:])


def test_a_crowd_s_solve_catches_up_after_a_pause():
    """A hundred drones press towards one point. Finishing each stale problem first would stop on most steps."""
    random = np.random.default_rng(0)
    position = np.c_[0.75 * GRID, np.ones(100)] + random.normal(0, 0.015, (100, 3))
    goal, velocity = np.c_[np.zeros((100, 2)), random.uniform(0.6, 1.8, 100)], np.zeros((100, 3))
    limits = SwarmLimits(order=2, max_speed=0.8, vertical_radius=0.45, wake_clearance=0.3, margin=0.02)
    swarm, stops = SwarmFilter(100, 3, limits), 0
    swarm.max_accel = swarm.max_sink_accel = 2.5
    for _ in range(720):
        way = goal - position
        nominal = 4 * (0.8 * way / np.linalg.norm(way, axis=1)[:, None] - velocity)
        result = swarm.step(position, nominal, velocity + random.normal(0, 0.004, (100, 3)))
        stops += result.route == Route.STOP
        position, velocity = position + DT * velocity, velocity + DT * result.u
    assert stops < 36


def test_the_budget_follows_the_period_and_survives_pickling():
    tick = 0.52 * GRID, -GRID, np.zeros((100, 2))

    def stops(period):
        swarm = pickle.loads(pickle.dumps(SwarmFilter(100, 2, SwarmLimits(order=2), period=period)))
        return next(k for k in range(99) if swarm.step(*tick).route != Route.STOP)

    assert stops(1 / 240) > stops(1 / 100) > stops(1.0) == 0


@pytest.mark.parametrize("period", [0, -1, np.nan, np.inf])
def test_a_period_that_is_not_positive_and_finite_is_refused(period):
    with pytest.raises(ValueError, match="period must be positive and finite"):
        SwarmFilter(2, 2, SwarmLimits(), period=period)
