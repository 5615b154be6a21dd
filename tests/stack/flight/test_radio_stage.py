"""The radio stage, on a fake clock."""

import numpy as np
import pytest

from stack.config.setup import load_mission, make_setup
from stack.flight.radio_stage import RadioStage
from stack.messages.topics import Plan, Planar, State, Telemetry, Vertical
from stack.messages.vocabulary import Mode, Phase, Source

DT = 1 / 240
EVERYTHING = ["state", "plan", "planar", "vertical"]


class Radio:
    """One hovering drone whose filter asks for 2 m/s² along x."""

    def __init__(self, *overrides):
        self.stage = RadioStage(make_setup(load_mission("hover", overrides)), (0,))
        self.state, self.plan, self.planar, self.vertical = State(1), Plan(1), Planar(1), Vertical(1)
        self.telemetry = Telemetry(1)
        self.state.position[0, 2] = self.plan.goal[0, 2] = 0.5
        self.plan.armed, self.plan.phase, self.plan.mode[:], self.plan.priority = (
            1,
            Phase.MISSION,
            Mode.TRACK,
            -1,
        )
        self.plan.probe_start[:] = np.inf
        self.planar.accel[0, 0], self.state.upright[:] = 2.0, 1.0
        self.vertical.thrust_scale[:] = self.vertical.hover_scale[:] = 1.0
        self.now, self.sends, self.feeds = 100.0, 0, []
        self.run(0.5)

    def run(self, seconds, dead=(), stop=False):
        for _ in range(round(seconds / DT)):
            self.now += DT
            for name in set(EVERYTHING) - set(dead):
                record = getattr(self, name)
                record.seq += 1
                record.time = record.arrival = self.now
            self.telemetry.heard_at[:], self.telemetry.acknowledged_at[:] = (
                1.0,
                self.now,
            )  # no sample for long
            self.out = self.stage.step(
                self.now, self.state, self.plan, self.planar, self.vertical, self.telemetry, stop
            )
            self.out.sent[:] = self.stage.due
            self.stage.sent.note(self.out)
            self.stage.pass_on(self.now, self.telemetry)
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
    assert (radio.source, radio.pitch) == (Source.STANDBY, pytest.approx(0, abs=2))  # not the stale 11.5°
    radio.run(DT)
    assert radio.source == Source.FILTER


def test_a_standby_that_has_flown_for_long_keeps_the_swarm():
    radio = Radio()
    radio.run(0.5, dead=["planar"])
    radio.run(0.1)
    assert radio.source == Source.STANDBY


@pytest.mark.parametrize("broken", [False, True])
@pytest.mark.parametrize("speed", [0.5, -0.5])
def test_without_the_filter_process_it_brakes(speed, broken):
    radio = Radio()
    radio.state.velocity[0, 0] = speed
    if broken:
        radio.stage.standby.step = lambda *_: 1 / 0
    radio.run(0.1, dead=["planar"])
    assert radio.source == (Source.BRAKE if broken else Source.STANDBY)
    assert radio.pitch * np.sign(speed) < -3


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


@pytest.mark.parametrize("broken", [False, True])
def test_with_every_other_process_and_the_telemetry_gone_it_lands_on_its_commands(broken):
    radio = Radio()
    if broken:
        radio.stage.standby.step = lambda *_: 1 / 0
    radio.run(1.2, dead=EVERYTHING)
    assert radio.thrust > 35_000
    radio.run(3.0, dead=EVERYTHING)
    assert (radio.source, radio.thrust, radio.out.orphaned) == (Source.OFF, 0, 1)


def test_the_emergency_stop_needs_no_other_process_and_latches():
    radio = Radio()
    radio.run(DT, dead=EVERYTHING, stop=True)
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
