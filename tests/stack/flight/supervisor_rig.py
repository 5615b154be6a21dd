"""The supervisor on a fake clock, over drones that do just as they are told unless a test says otherwise."""

import numpy as np

from stack.config.faults import Injection
from stack.config.setup import load_mission, make_setup
from stack.flight.supervisor.preflight import DroneReport, MocapReport
from stack.flight.supervisor.supervisor import RATE_HZ, Supervisor
from stack.flight.supervisor.symptoms import Inputs
from stack.messages.topics import Command, Guidance, Planar, State, Telemetry, Vertical
from stack.messages.vocabulary import EventKind, Mode, Phase, is_coming_down, is_powered

SPEED = 1.0


class Rig:
    def __init__(self, *overrides, disabled=(), pads=None):
        setup = make_setup(
            load_mission("trio", ["duration=100", *overrides]),
            injection=Injection(disabled_failsafes=disabled),
        )
        count = setup.count
        reports = (
            MocapReport(body_names=list(setup.names)),
            [DroneReport(protocol=12, device_type="Crazyflie 2.1")] * count,
        )
        self.supervisor = Supervisor(setup, lambda: reports)
        self.setup, self.plan, self.now, self.events = setup, self.supervisor.plan, 10.0, []
        self.position = np.array(setup.starts if pads is None else pads) * (1, 1, 0)
        self.stuck = np.zeros(count, bool)

    def step(self, spoil=None, requests=()):
        """`spoil` edits this step's healthy inputs."""
        plan, count = self.plan, self.setup.count
        self.now += 1 / RATE_HZ
        target = np.where((plan.mode == Mode.TRACK)[:, None], self.setup.starts, plan.goal)
        target = np.where((plan.mode == Mode.VELOCITY)[:, None], self.position + plan.velocity, target)
        target = np.where(
            is_powered(plan.mode)[:, None] & ~is_coming_down(plan.mode)[:, None],
            target,
            self.position * (1, 1, 0),
        )
        move = np.clip(target - self.position, -SPEED / RATE_HZ, SPEED / RATE_HZ) * ~self.stuck[:, None]
        self.position = self.position + move
        self.inputs = inputs = Inputs(
            State(count), Planar(count), Vertical(count), Telemetry(count), Command(count), Guidance(count)
        )
        state = inputs.state
        state.time = state.arrival = state.frame_arrival = self.now
        state.live, state.rate_hz, state.backlog_at = 1, 240.0, -np.inf
        state.position[:], state.velocity[:], state.upright[:] = self.position, move * RATE_HZ, 1.0
        inputs.planar.tilt_gain[:] = inputs.vertical.hover_scale[:] = 1.0
        inputs.telemetry.battery[:], inputs.telemetry.supervisor_info[:], inputs.telemetry.heard_at[:] = (
            4.0,
            0b1110,
            self.now,
        )
        inputs.command.source[:] = is_powered(plan.mode) & ~(
            is_coming_down(plan.mode) & (self.position[:, 2] <= 0)
        )
        inputs.requests = list(requests)
        if spoil:
            spoil(inputs)
        self.supervisor.step(self.now, inputs)
        self.events += self.supervisor.events
        self.supervisor.events.clear()

    def run(self, seconds, spoil=None, requests=()):
        for _ in range(round(seconds * RATE_HZ)):
            self.step(spoil, requests)
        return self

    def until(self, phase, spoil=None):
        for _ in range(120 * RATE_HZ):
            if self.plan.phase == phase:
                return self
            self.step(spoil)
        raise AssertionError(f"it stayed in {Phase(self.plan.phase).label}")

    def ask(self, command, **arguments):
        self.step(requests=[{"command": command, **arguments}])
        return self

    def named(self, kind=EventKind.FAULT):
        return [event.name for event in self.events if event.kind == kind]
