"""The lock-step simulation: the flight's own stages on a simulated clock, as fast as they will go."""

import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from sim import Ideal
from stack.analysis.score import Scorekeeper, Summary
from stack.arrays import Batch
from stack.config.setup import Setup
from stack.errors import InputError
from stack.flight.altitude_stage import AltitudeStage
from stack.flight.filter_stage import FilterStage
from stack.flight.mocap_stage import MocapStage
from stack.flight.radio_stage import RADIO_TIMEOUT, RadioStage
from stack.flight.supervisor.preflight import DroneReport, MocapReport, start_problems
from stack.flight.supervisor.supervisor import RATE_HZ, Reports, Supervisor
from stack.flight.supervisor.symptoms import Inputs
from stack.messages.record import Record
from stack.messages.topics import Event, Plan, State, Telemetry, Truth, Vertical, topics_for
from stack.messages.vocabulary import EventKind, Mode, Phase, Request
from stack.runners.injection import Cues
from stack.runners.recording import open_log
from stack.runners.simulated import build_world

Operator = Callable[[float, Plan], list[Request]]

_BATCH_TICKS = 480
_BURST_SECONDS = 2e-4  # frames this close together reach the mocap process as one backlog
_AFTERMATH_SECONDS = 1.0  # for a cut drone to reach the floor


def simulate(setup: Setup, log: Path | None = None, operator: Operator | None = None) -> Summary:
    """Fly a setup offline. `operator` may answer each of the supervisor's steps with requests."""
    flight = IdealFlight(setup) if setup.physics == "ideal" else QuadrotorFlight(setup, operator)
    score = Scorekeeper(setup)
    writer = open_log(log, setup, "sim") if log else None
    for batch in flight.batches():
        score.add(batch)
        if writer:
            writer.write(batch)
    summary = score.summary(str(log) if log else None, real_time=False)
    if writer:
        writer.close(summary)
    return summary


class _Flight:
    def __init__(self, setup: Setup) -> None:
        self._count, self._topics = setup.count, topics_for(1)
        self._tape = {name: bytearray() for name in self._topics}
        self.truth = Truth(setup.count)

    def tick(self) -> bool:
        """Advance one period. False when the flight is over."""
        raise NotImplementedError

    def batches(self) -> Iterator[Batch]:
        going = True
        while going:
            going = all(self.tick() for _ in range(_BATCH_TICKS))
            tape, self._tape = self._tape, {name: bytearray() for name in self._topics}
            yield {name: self._topics[name].record.table(data, self._count) for name, data in tape.items()}

    def _publish(self, topic: str, record: Record) -> None:
        record.done = record.time
        self._tape[topic] += record.buffer

    def _publish_truth(self, now: float, position: np.ndarray, velocity: np.ndarray) -> None:
        truth = self.truth
        truth.seq += 1
        truth.time = truth.arrival = now
        truth.position[:], truth.velocity[:] = position, velocity
        self._publish("truth", truth)


class QuadrotorFlight(_Flight):
    def __init__(self, setup: Setup, operator: Operator | None = None) -> None:
        super().__init__(setup)
        self._setup, self._operator = setup, operator
        self.world = build_world(setup)
        self._mocap = MocapStage(setup)
        self._filter = FilterStage(setup, time.perf_counter)
        self._altitude = AltitudeStage(setup)
        self._radio = RadioStage(setup, setup.dongles[0])
        self.supervisor = Supervisor(setup, self._reports)
        telemetry, motors_on = Telemetry(setup.count), np.zeros(setup.count, np.bool_)
        self.inputs = Inputs(self._mocap.state, self._filter.out, self._altitude.out, telemetry, motors_on)
        self._cues = Cues(setup.injection)
        self._next_supervision = 0.0
        self._faults_started = False
        self._end = math.inf

    def tick(self) -> bool:
        world, mocap, plan = self.world, self._mocap, self.supervisor.plan
        frames = world.step()
        now, driven = world.time, False
        self.truth.motors_on[:], self.truth.impact_speed[:] = world.motors_on, world.impact_speed
        self._publish_truth(now, world.position, world.velocity)
        for index, frame in enumerate(frames, 1):
            arrival = max(frame.arrival, self._radio.out.time)
            driven |= mocap.absorb(mocap.capture(frame, 0, plan, arrival))
            self._publish("mocap", mocap.frame)
            if driven and (index == len(frames) or frames[index].arrival - arrival > _BURST_SECONDS):
                self._control(arrival)
                driven = False
        if now - self._radio.out.time >= RADIO_TIMEOUT:
            self._transmit(now)
        if now >= self._next_supervision:
            self._next_supervision += 1 / RATE_HZ
            self._supervise(now)
        return now < self._end

    def _control(self, now: float) -> None:
        state, plan = self._mocap.step(now, self._mocap.frame.seq), self.supervisor.plan
        self._publish("state", state)
        self._publish("vertical", self._altitude.step(now, state, plan, self._filter.out))
        self._publish("planar", self._filter.step(now, state, plan, self._altitude.out))
        self._transmit(now)

    def _transmit(self, now: float) -> None:
        world, radio, inputs = self.world, self._radio, self.inputs
        command = radio.step(
            now, inputs.state, self.supervisor.plan, inputs.planar, inputs.vertical, inputs.stopped
        )
        if radio.cut is not None:
            world.emergency_stop(radio.cut)
        if radio.arm is not None:
            world.arm(radio.arm)
        if radio.due:
            world.send(command.setpoint, radio.members)
        if radio.feed is not None:
            world.feed_watchdog(radio.feed)
        command.sent[:] = radio.due
        self._publish("command0", command)

    def _supervise(self, now: float) -> None:
        world, inputs, supervisor = self.world, self.inputs, self.supervisor
        telemetry = inputs.telemetry
        telemetry.battery[:], telemetry.heard_at[:] = world.battery, world.heard_at
        telemetry.supervisor_info[:] = world.supervisor_info
        if supervisor.plan.seq % 6 == 0:
            telemetry.follow(inputs.state, now)
            self._publish("telemetry0", telemetry)
        inputs.motors_on = self._radio.out.source != 0
        inputs.requests = self._operator(now, supervisor.plan) if self._operator else []
        for cue in self._cues.due(now - supervisor.plan.drill_start):
            inputs.stopped |= cue.kind == "operator_stop"
            inputs.requests += [{"command": "land"}] * (cue.kind == "operator_land")
        plan = supervisor.step(now, inputs)
        self._publish("plan", plan)
        while supervisor.events:
            self._publish("event", supervisor.events.pop(0))
        if not self._faults_started and now >= plan.drill_start:
            self._faults_started = True
            world.start_faults()
        if plan.phase == Phase.DONE:
            self._end = min(self._end, now + _AFTERMATH_SECONDS * (plan.mode.max() == Mode.CUT))

    def _reports(self) -> Reports | None:
        world = self.world
        if world.time < 0.2:
            return None
        drones = [
            DroneReport(
                "" if world.heard_at[i] > 0 else "no answer on its link; switch it on, and check its uri",
                int(world.protocol_version[i]),
                wrong_modes=[] if world.flight_mode_ok[i] else ["flightmode"],
            )
            for i in range(self._setup.count)
        ]
        return MocapReport(description="simulated", body_names=list(self._setup.names)), drones


class IdealFlight(_Flight):
    """The model that the filter assumes (a single or a double integrator), over the mission alone."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        if problems := list(start_problems(setup)):
            raise InputError("\n".join(f"mission {setup.mission.name}: {problem}" for problem in problems))
        self._duration = setup.mission.duration
        self._model = Ideal(setup.starts.copy(), setup.mission.filter.order, setup.lab.mocap.rate_hz)
        self._filter = FilterStage(setup, time.perf_counter)
        self._state, self._plan, self._vertical = State(setup.count), Plan(setup.count), Vertical(setup.count)
        self._vertical.hover_scale[:] = 1.0
        plan = self._plan
        plan.phase, plan.clock_rate, plan.on_mission, plan.priority = Phase.MISSION, 1.0, 1, setup.priority
        plan.mode[:], plan.probe_start[:], plan.drill_start = Mode.TRACK, math.inf, math.inf
        self._announce()

    def tick(self) -> bool:
        model, state, plan = self._model, self._state, self._plan
        now = model.time
        state.seq += 1
        state.frame, state.time, state.arrival = state.seq, now, now
        state.position[:], state.velocity[:] = model.position, model.velocity
        plan.follow(state, now)
        plan.clock = now
        if now > self._duration - 1e-9:
            plan.phase, plan.clock_rate, plan.on_mission, plan.completed = Phase.DONE, 0.0, 0, 1
            self._announce()
        self._publish("plan", plan)
        if plan.completed:
            return False
        self._publish("state", state)
        self._publish_truth(now, model.position, model.velocity)
        planar = self._filter.step(now, state, plan, self._vertical)
        self._publish("planar", planar)
        model.step(planar.u)
        return True

    def _announce(self) -> None:
        event = Event(self._plan.count)
        event.seq, event.time, event.kind, event.drone = (
            1 + self._plan.completed,
            self._plan.time,
            EventKind.PHASE,
            -1,
        )
        event.name = event.text = Phase(self._plan.phase).label
        self._publish("event", event)
