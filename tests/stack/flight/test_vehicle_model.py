"""The vehicle model, on a fake clock."""

import numpy as np
import pytest

from stack.config.setup import load_mission, make_setup
from stack.flight.vehicle import MOTION, VehicleModel
from stack.messages.topics import Planar, State

DT = 1 / 240


def fly_model(gain, heading=0.0, bias=0.0, seconds=6, late=lambda t: 0.0):
    """A second-order attitude loop behind 50 ms of delay, which is not the model's own form.

    `late` gives the seconds of further delay at each time.
    """
    model, state, out = VehicleModel(make_setup(load_mission("hover"))), State(1), Planar(1)
    motions, tilt, rate = np.zeros(1, MOTION), np.zeros(2), np.zeros(2)
    motions["steered"] = motions["aloft"] = True
    turn = np.array([[np.cos(heading), -np.sin(heading)], [np.sin(heading), np.cos(heading)]])
    queue, rows = [np.zeros(2)] * 120, []
    for t in np.arange(0, seconds, DT):
        model.predict(state, motions)
        motions["wanted"] = wanted = np.array([[np.sin(5 * t) + 0.5 * np.sin(2 * t), np.sin(7 * t), 0]])
        rows.append((wanted[0, 0], motions["velocity"][0, 0], state.velocity[0, 0]))
        model.compensate(1, state, motions, out)
        queue.append(out.accel[0, :2].copy())
        rate += DT * (
            16**2 * (gain * turn @ queue[-13 - round(late(t) / DT)] + bias - tilt) - 2 * 0.8 * 16 * rate
        )
        tilt += DT * rate
        state.tilt[0] = tilt / 9.81
        state.velocity[0, :2] += DT * (tilt - 0.42 * state.velocity[0, :2])
    return out, np.array(rows)[-480:].T


def error(velocity, wanted):
    return np.sqrt(np.mean((np.diff(velocity) / DT - wanted[:-1]) ** 2))


@pytest.mark.parametrize("gain", [0.7, 1.0, 1.3])
def test_the_predicted_velocity_integrates_the_command_without_lag(gain):
    out, (wanted, predicted, measured) = fly_model(gain, bias=0.3)
    assert out.tilt_gain[0] == pytest.approx(gain, rel=0.12)

    assert error(predicted, wanted) < 0.25 * error(measured, wanted)
    assert out.extra_delay[0] == 0


@pytest.mark.parametrize("delay", [0.1, 0.25])
def test_a_delay_that_begins_in_flight_is_found_and_predicted(delay):
    out, (wanted, predicted, measured) = fly_model(1.2, late=lambda t: delay * (t > 2.5))
    assert out.extra_delay[0] == pytest.approx(delay, abs=0.03)
    assert out.tilt_gain[0] == pytest.approx(1.2, rel=0.12)
    assert error(predicted, wanted) < 0.25 * error(measured, wanted)


def test_a_delay_that_passes_is_forgotten():
    assert fly_model(1.0, late=lambda t: 0.2 * (2 < t < 4))[0].extra_delay[0] == 0


def test_a_standby_inherits_the_delay():
    last, _ = fly_model(1.0, late=lambda t: 0.2)
    model, state, out = VehicleModel(make_setup(load_mission("hover"))), State(1), Planar(1)
    motions = np.zeros(1, MOTION)
    motions["steered"] = motions["aloft"] = True
    state.velocity[0, 0] = 1.0
    model.take_over(state, last)
    model.predict(state, motions)
    assert last.extra_delay[0] > 0.15
    assert motions["position"][0, 0] == pytest.approx(model.lead + last.extra_delay[0], abs=0.005)
    model.compensate(1, state, motions, out)
    assert (out.extra_delay[0], out.lag[0]) == pytest.approx((last.extra_delay[0], last.lag[0]), abs=0.005)


def test_drones_in_file_keep_their_spacing_when_one_has_a_delay():
    model, state, last = VehicleModel(make_setup(load_mission("trio"))), State(3), Planar(3)
    motions = np.zeros(3, MOTION)
    motions["steered"], last.extra_delay[0] = True, 0.25
    state.position[:, 0], state.velocity[:, 0] = (1.2, 0.6, 0.0), 2.0
    model.take_over(state, last)
    model.predict(state, motions)
    assert np.diff(motions["position"][:, 0]) == pytest.approx(-0.6)


@pytest.mark.parametrize("degrees", [-90, 45, 170])
def test_a_heading_error_is_measured(degrees):
    out, _ = fly_model(1.0, np.radians(degrees), seconds=1.5)
    assert np.degrees(out.heading_error[0]) == pytest.approx(degrees, abs=15)
