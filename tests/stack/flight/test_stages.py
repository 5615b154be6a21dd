"""The pure stages, on a fake clock."""

import numpy as np
import pytest

from stack.config.setup import load_mission, make_setup
from stack.flight.radio_stage import RadioStage
from stack.flight.vehicle import MOTION, VehicleModel
from stack.messages.topics import Plan, Planar, State, Vertical
from stack.messages.vocabulary import Mode, Phase, Source

DT = 1 / 240


class Radio:
    """One hovering drone whose filter asks for 2 m/s² along x."""

    def __init__(self, *overrides):
        self.stage = RadioStage(make_setup(load_mission("hover", overrides)), (0,))
        self.state, self.plan, self.planar, self.vertical = State(1), Plan(1), Planar(1), Vertical(1)
        self.state.position[0, 2] = 0.5
        self.plan.armed, self.plan.phase, self.plan.mode[:] = 1, Phase.MISSION, Mode.TRACK
        self.planar.accel[0, 0] = 2.0
        self.vertical.thrust_scale[:] = self.vertical.hover_scale[:] = 1.0
        self.now, self.sends, self.feeds = 100.0, 0, []
        self.run(0.1)

    def run(self, seconds, dead=(), stop=False):
        for _ in range(round(seconds / DT)):
            self.now += DT
            for name in {"state", "plan", "planar", "vertical"} - set(dead):
                record = getattr(self, name)
                record.seq += 1
                record.time = record.arrival = self.now
            self.out = self.stage.step(self.now, self.state, self.plan, self.planar, self.vertical, stop)
            assert np.isfinite(self.out.setpoint).all()
            self.sends += self.stage.due
            self.feeds += [self.now] * (self.stage.feed is not None)
        self.pitch, self.thrust, self.source = *self.out.setpoint[0, [1, 3]], self.out.source[0]


def test_a_fresh_command_is_sent():
    radio = Radio()
    assert (radio.source, radio.pitch) == (Source.FILTER, pytest.approx(np.degrees(np.arctan(2 / 9.81))))


def test_a_scheduling_stall_changes_nothing_but_a_stale_command_is_never_sent():
    radio = Radio()
    radio.run(0.02, dead=["state", "planar", "vertical"])
    assert radio.source == Source.FILTER
    radio.run(0.04, dead=["planar"])
    assert (radio.source, radio.pitch) == (Source.BRAKE, 0)


@pytest.mark.parametrize(
    "field", ["planar.accel", "vertical.accel", "vertical.thrust_scale", "state.yaw", "state.velocity"]
)
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_non_finite_input_neither_reaches_nor_drops_the_drone(field, value):
    radio = Radio()
    record, name = field.split(".")
    getattr(getattr(radio, record), name)[:] = value
    radio.run(0.05)
    assert 40_000 < radio.thrust < 50_000


def test_with_every_other_process_gone_it_lands_by_dead_reckoning():
    radio = Radio()
    everything = ["state", "plan", "planar", "vertical"]
    radio.run(0.3, dead=everything)
    assert radio.source == Source.BLIND
    radio.run(1.0, dead=everything)
    assert radio.thrust > 35_000
    radio.run(2.0, dead=everything)
    assert (radio.source, radio.thrust, radio.out.orphaned) == (Source.OFF, 0, 1)


def test_the_emergency_stop_needs_no_other_process_and_latches():
    radio = Radio()
    radio.run(DT, dead=["state", "plan", "planar", "vertical"], stop=True)
    assert (radio.stage.cut.tolist(), radio.thrust) == ([True], 0)
    radio.run(1.0)
    assert radio.thrust == 0


@pytest.mark.parametrize("rate", [50, 60, 100, 240])
def test_the_radio_rate_is_a_setting_of_its_own(rate):
    radio = Radio(f"simulation.radio_rate_hz={rate}")
    radio.sends = 0
    radio.run(2.0)
    assert radio.sends == pytest.approx(2 * rate, abs=1)
    assert np.diff(radio.feeds).max() < 0.25


def test_nothing_is_sent_before_arming():
    radio = Radio()
    radio.plan.armed, radio.sends, radio.feeds = 0, 0, []
    radio.run(1.0)
    assert (radio.sends, radio.feeds) == (0, [])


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
