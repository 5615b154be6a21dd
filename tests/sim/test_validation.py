"""The vehicle against real flights and against an independent simulator. `pytest -s` shows the figures."""

import numpy as np
import pytest
from scipy.ndimage import uniform_filter1d
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from sim import Conditions
from tests.sim.flying import HOVER, NEWTONS_PER_UNIT, RATE, angles, everyone, hovering, run, steer

FITTED_ON = "B2_circle_fast_rep1"
HELD_OUT = ("B3_figure8_fast_rep1", "B3_figure8_medium_rep1")
SETTLED = 50  # rows: the replay starts level, the flight does not


def columns(data, name, *groups):
    """One array per group of column names, at 100 Hz."""
    log = np.genfromtxt(data / "flight" / f"{name}.csv", delimiter=",", names=True)
    return [np.column_stack([log[column] for column in group.split()]) for group in groups]


def flight(data, name):
    """Commanded and measured roll and pitch in degrees."""
    commands, attitudes = columns(data, name, "cmd_roll_deg cmd_pitch_fw_deg", "qx qy qz qw")
    return commands * (1, -1), angles(attitudes)[:, :2]


def replay(commands, gain, lag):
    # That drone flew with the Kalman estimator and made its commands on board: no bias, no link delay.
    world = hovering(height=1000, rate_hz=100, tilt_gain=(gain, gain), tilt_lag=(lag, lag))
    attitudes = []
    for roll, pitch in commands:
        attitudes.append(world.quaternion[0].copy())
        world.send([(roll, pitch, 0, HOVER)], everyone(world))
        world.step()
    return angles(attitudes)[:, :2]


def fit(commands, measured):
    def errors(parameters):
        return (replay(commands, *parameters) - measured)[SETTLED:].ravel()

    return least_squares(errors, (1.0, 0.15), bounds=(0.05, 2), diff_step=1e-3, xtol=1e-3).x


def rms(errors):
    return np.sqrt(np.mean(errors[SETTLED:] ** 2))


def test_tilt_is_predicted_on_flights_that_were_not_fitted(data):
    gain, lag = fit(*flight(data, FITTED_ON))
    print(f"\n{FITTED_ON}: gain {gain:.2f}, lag {lag:.3f} s")
    assert Conditions().tilt_gain[0] < gain < Conditions().tilt_gain[1]
    assert Conditions().tilt_lag[0] < lag < Conditions().tilt_lag[1]
    for name in (FITTED_ON, *HELD_OUT):
        commands, measured = flight(data, name)
        error, instant = rms(replay(commands, gain, lag) - measured), rms(commands - measured)
        print(f"{name}: {error:.2f} deg RMS; {instant:.2f} for instant tracking")
        assert name == FITTED_ON or error < 2.0 < instant


def test_drag_and_gusts_are_as_strong_as_in_real_flights(data):
    def smooth(values):
        values = uniform_filter1d(values[:, :2], 25, axis=0)[SETTLED:-SETTLED]
        return values - values.mean(axis=0)

    unexplained = []
    for name in (FITTED_ON, *HELD_OUT):
        velocity, attitudes = columns(data, name, "vx_mps vy_mps vz_mps", "qx qy qz qw")
        up, acceleration = Rotation.from_quat(attitudes).apply((0, 0, 1)), np.gradient(velocity, 0.01, axis=0)
        air, speed = smooth(acceleration - up * (9.81 + acceleration[:, 2:]) / up[:, 2:]), smooth(velocity)
        drag = -np.sum(air * speed) / np.sum(speed**2)
        unexplained += list(np.std(air + drag * speed, axis=0))
        print(f"\n{name}: drag {drag:.2f} 1/s, leaving {np.round(unexplained[-2:], 2)} m/s2 RMS")
        assert Conditions().drag[0] < drag < Conditions().drag[1]
    assert np.median(unexplained) <= Conditions().gust < max(unexplained)


def test_the_replay_matches_the_transfer_function():
    time = np.arange(600) / 100
    omega, frequency = 2 * 0.62 / 0.11, 6.0
    response = 0.8 / (1 - (frequency / omega) ** 2 + 1j * frequency * 0.11)
    held = response * np.exp(1j * frequency * (time - 0.005))  # holding a command delays it half a period
    tilt = replay(np.outer(np.sin(frequency * time), (10, -5)), 0.8, 0.11)
    assert rms(tilt - np.outer(held.imag, (10, -5))) < 0.05


def circle(time):
    """A goal that steps 0.3 m aside and 0.2 m up, then circles at 0.75 m/s."""
    return np.array((0.5 * np.sin(1.5 * time), 0.8 - 0.5 * np.cos(1.5 * time), 50.2))


def test_a_closed_loop_flight_agrees_with_rotorpy():
    multirotor = pytest.importorskip("rotorpy.vehicles.multirotor")
    parameters = pytest.importorskip("rotorpy.vehicles.crazyflie_params").quad_params
    mass, yaw = parameters["mass"], np.radians(40)
    spin = np.sqrt(mass * 9.81 / 4 / parameters["k_eta"])
    # Our drone takes rotorpy's published numbers; nothing is fitted.
    lag, drag = parameters["kd_att"] / parameters["kp_att"], 4 * spin * parameters["k_d"] / mass
    world = hovering(mass=(mass, mass), heading=(40, 40), tilt_lag=(lag, lag), drag=(drag, drag))
    run(world, 0.5, (0, 0, 0, mass * 9.81 / NEWTONS_PER_UNIT))
    world.position[0], world.velocity[0] = (0, 0, 50), 0
    state = {"x": world.position[0].copy(), "q": world.quaternion[0].copy(), "rotor_speeds": np.full(4, spin)}
    state |= {name: np.zeros(3) for name in ("v", "w", "wind")}
    peer = multirotor.Multirotor(parameters, state, control_abstraction="cmd_ctatt")

    apart, behind = [], []
    for tick in range(6 * RATE):
        goal = circle(tick / RATE)
        roll, pitch, force = steer(world.position[0], world.velocity[0], yaw, goal, mass)
        run(world, 1 / RATE, (roll, pitch, 0, force / NEWTONS_PER_UNIT))
        roll, pitch, force = steer(state["x"], state["v"], yaw, goal, mass)
        attitude = Rotation.from_euler("ZYX", (40, pitch, roll), degrees=True).as_quat()
        state = peer.step(state, {"cmd_thrust": force, "cmd_q": attitude}, 1 / RATE)
        apart.append(np.linalg.norm(world.position[0] - state["x"]))
        behind.append(np.linalg.norm(goal - state["x"]))
    difference, tracking = np.sqrt(np.mean(np.square((apart, behind)), axis=1))
    print(f"\nrotorpy: {difference:.4f} m RMS apart, {max(apart):.4f} at most; {tracking:.3f} from the goal")
    assert difference < 0.02
    assert max(apart) < 0.05
