import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

from sim import Conditions, Fault, World
from sim.airframes import AIRFRAMES
from tests.sim.flying import angles, calm, run

CAN_FLY, LOCKED = 8, 64


@pytest.mark.parametrize("name", AIRFRAMES)
def test_the_crazyflow_plant_obeys_that_models_equations(name):
    fit, full = AIRFRAMES[name].fit, 4 * AIRFRAMES[name].motor_thrust
    hover, (a, b, c) = fit.mass * 9.81 / fit.thrust_scale, fit.attitude
    command, force = np.radians([12.0, -7.0]), 1.15 * hover

    def slope(_, state):
        tilt, rate, thrust, velocity = state[:2], state[2:4], state[4], state[5:]
        body = Rotation.from_euler("xyz", [*tilt, 0]).as_matrix()
        air = body @ (np.array(fit.drag)[[0, 0, 1]] * (body.T @ velocity))
        accel = (fit.thrust_scale * thrust * body[:, 2] - air) / fit.mass - (0, 0, 9.81)
        return [*rate, *(c * command - a * tilt - b * rate), fit.thrust_rate * (force - thrust), *accel]

    world = calm(height=100, airframes=[name], plant="crazyflow")
    world.arm([True])
    run(world, 0.02, (0, 0, 0, 0))
    run(world, 2, (0, 0, 0, 65535 * hover / full))
    world.velocity[:] = 0
    times = [0.05, 0.1, 0.2, 0.5, 1.5]
    exact = solve_ivp(slope, (0, 1.5), [0, 0, 0, 0, hover, 0, 0, 0], t_eval=times, rtol=1e-8).y.T
    for seconds, state in zip(np.diff([0, *times]), exact, strict=True):
        run(world, seconds, (12, -7, 0, 65535 * force / full))
        assert angles(world.quaternion[0])[:2] == pytest.approx(np.degrees(state[:2]), abs=0.15)
        assert world.velocity[0] == pytest.approx(state[5:], abs=0.01)


def test_a_brushless_flies_only_once_armed_and_idles_until_disarmed():
    world = calm(2, airframes=["brushless"] * 2, faults=[Fault("arming_failure", drones=(1,))])
    run(world, 0.1, (0, 0, 0, 0))
    run(world, 0.3, (0, 0, 0, 50_000))
    assert not (world.motors_on | world.drones["idling"]).any()
    world.arm([True, True])
    run(world, 0.5, (0, 0, 0, 0))
    assert (world.drones["idling"].all(), (world.supervisor_info & CAN_FLY).tolist()) == (True, [CAN_FLY, 0])
    world.disarm([True, False])
    run(world, 2, (0, 0, 0, 0))
    assert not world.drones["idling"].any()


@pytest.mark.parametrize("disarmed", [False, True])
def test_just_after_a_landing_a_stop_needs_a_disarming(disarmed):
    world = calm()
    for seconds, thrust in ((0.1, 0), (0.3, 30_000), (2.2, 0)):
        run(world, seconds, (0, 0, 0, thrust))
    world.emergency_stop([True])
    world.disarm([disarmed])
    run(world, 0.3, (0, 0, 0, 0))
    assert bool(world.supervisor_info[0] & LOCKED) == disarmed


def test_each_airframe_draws_about_its_own_figures():
    names = list(AIRFRAMES) * 50
    drones = World([(i, 0, 0) for i in range(len(names))], 0, airframes=names).drones
    for index, airframe in enumerate(AIRFRAMES.values()):
        own = drones[index :: len(AIRFRAMES)]
        assert own["mass"].mean() == pytest.approx(airframe.mass, rel=0.02)
        assert own["thrust_lag"].mean() == pytest.approx(0.75 / airframe.fit.thrust_rate, rel=0.07)


def test_unknown_names_are_refused():
    with pytest.raises(ValueError, match="brushless"):
        World([(0, 0, 0)], 0, airframes=["bolt"])
    with pytest.raises(ValueError, match="crazyflow"):
        Conditions(plant="other")
