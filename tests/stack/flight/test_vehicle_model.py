"""The vehicle model, on a fake clock."""

import numpy as np
import pytest

from stack.config.setup import load_mission, make_setup
from stack.flight.vehicle import MOTION, VehicleModel
from stack.messages.topics import Planar, State

DT = 1 / 240


def fly_model(gain, heading=0.0, bias=0.0, seconds=6):
    """A second-order attitude loop behind 50 ms of delay, which is not the model's own form."""
    model, state, out = VehicleModel(make_setup(load_mission("hover"))), State(1), Planar(1)
    motions, tilt, rate = np.zeros(1, MOTION), np.zeros(2), np.zeros(2)
    motions["steered"] = motions["aloft"] = True
    turn = np.array([[np.cos(heading), -np.sin(heading)], [np.sin(heading), np.cos(heading)]])
    queue, rows = [np.zeros(2)] * 12, []
    for t in np.arange(0, seconds, DT):
        model.predict(state, motions)
        motions["wanted"] = wanted = np.array([[np.sin(5 * t) + 0.5 * np.sin(2 * t), np.sin(7 * t), 0]])
        rows.append((wanted[0, 0], motions["velocity"][0, 0], state.velocity[0, 0]))
        model.compensate(1, state, motions, out)
        queue.append(out.accel[0, :2].copy())
        rate += DT * (16**2 * (gain * turn @ queue.pop(0) + bias - tilt) - 2 * 0.8 * 16 * rate)
        tilt += DT * rate
        state.tilt[0] = tilt / 9.81
        state.velocity[0, :2] += DT * (tilt - 0.42 * state.velocity[0, :2])
    return out, np.array(rows)[-480:].T


@pytest.mark.parametrize("gain", [0.7, 1.0, 1.3])
def test_the_predicted_velocity_integrates_the_command_without_lag(gain):
    out, (wanted, predicted, measured) = fly_model(gain, bias=0.3)
    assert out.tilt_gain[0] == pytest.approx(gain, rel=0.12)

    def error(velocity):
        return np.sqrt(np.mean((np.diff(velocity) / DT - wanted[:-1]) ** 2))

    assert error(predicted) < 0.25 * error(measured)


@pytest.mark.parametrize("degrees", [-90, 45, 170])
def test_a_heading_error_is_measured(degrees):
    out, _ = fly_model(1.0, np.radians(degrees), seconds=1.5)
    assert np.degrees(out.heading_error[0]) == pytest.approx(degrees, abs=15)
