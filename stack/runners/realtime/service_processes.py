"""The processes off the latency path: supervisor, recorder, dashboard and physics."""

import sys
import time
from time import monotonic

import numpy as np

from sim import LabServer
from stack.flight.supervisor.preflight import DroneReport, MocapReport
from stack.flight.supervisor.supervisor import RATE_HZ, Reports, Supervisor
from stack.flight.supervisor.symptoms import Inputs
from stack.messages.operator import Inbox
from stack.messages.processes import PROCESSES, kind_of
from stack.messages.topics import Command, Plan, Planar, State, Telemetry, Truth, Vertical
from stack.runners.realtime.context import Context, Tails, publish
from stack.runners.recording import open_log

_FLUSH_SECONDS = 0.08
_CONNECT_SECONDS = 75.0  # longer than a radio process takes to connect, restart locked drones and reconnect


def run_supervisor(context: Context, inbox: Inbox) -> None:
    setup, run, count = context.setup, context.run, context.setup.count
    rings = context.rings_of("supervisor")
    supervisor = Supervisor(setup, lambda: _reports(context))
    inputs = Inputs(State(count), Planar(count), Vertical(count), Telemetry(count), np.zeros(count, np.bool_))
    dongles = [(list(members), Telemetry(count), Command(count)) for members in setup.dongles]
    watched = [name for name in run.processes if name != "supervisor" and PROCESSES[kind_of(name)].patience]
    due = started = monotonic()
    for _ in context.ticks("supervisor"):
        due = max(due + 1 / RATE_HZ, monotonic())  # after a stall, skip the missed steps
        time.sleep(max(due - monotonic(), 0))
        for topic, record in (
            ("state", inputs.state),
            ("planar", inputs.planar),
            ("vertical", inputs.vertical),
        ):
            rings[topic].refresh(record)
        for index, (members, telemetry, command) in enumerate(dongles):
            rings[f"command{index}"].refresh(command)
            if rings[f"telemetry{index}"].refresh(telemetry):
                for field in ("battery", "supervisor_info", "heard_at"):
                    getattr(inputs.telemetry, field)[members] = getattr(telemetry, field)[members]
        now = monotonic()
        inputs.motors_on[:] = False
        for command in context.motors_on(now, [command for *_, command in dongles]):
            inputs.motors_on |= command.source != 0
        overdue = now - started > _CONNECT_SECONDS
        inputs.silent = tuple(
            n for n in watched if context.is_silent(n, now) or (overdue and not run.last_beat(n))
        )
        inputs.stopped, inputs.requests = run.stopped, inbox.drain()
        plan = supervisor.step(now, inputs)
        while supervisor.events:
            publish(rings["event"], supervisor.events.pop(0))
        publish(rings["plan"], plan)


def _reports(context: Context) -> Reports | None:
    run, setup = context.run, context.setup
    if not all(run.last_beat(name) for name in ("mocap", "filter", "altitude", *context.radios)):
        return None
    drones = [DroneReport()] * setup.count
    for members, radio in zip(setup.dongles, context.radios, strict=True):
        for index, report in zip(members, run.note(radio), strict=True):
            drones[index] = DroneReport(**report)
    return MocapReport(**run.note("mocap")), drones


def run_recorder(context: Context) -> None:
    assert context.log is not None
    tails = Tails(context.run)
    try:
        writer = open_log(context.log, context.setup, "run", time.time() - monotonic())
        for _ in context.ticks("recorder"):
            writer.write(tails.drain())
            writer.flush()
            time.sleep(_FLUSH_SECONDS)
        writer.write(tails.drain())
        summary = context.run.note("summary")
        writer.close(summary and summary | {"records_missed": tails.missed})
    except OSError:  # a full disk; the supervisor announces the recorder's silence, and the flight goes on
        sys.exit(1)


def run_dashboard(context: Context) -> None:
    from stack.dashboard import show
    from stack.dashboard.progress import ProgressLines

    if not context.plain:
        show(context.run)
        return
    lines, tails = (
        ProgressLines(context.run.names, sys.stderr, context.run.manifest["scene"]),
        Tails(context.run),
    )
    for _ in context.ticks("dashboard"):
        time.sleep(0.2)
        lines.add(tails.drain())
    lines.add(tails.drain())


def run_physics(context: Context, server: LabServer) -> None:
    world, rings, count = server.world, context.rings_of("physics"), context.setup.count
    rows = np.flatnonzero(context.setup.simulated)
    truth, plan, ticks = Truth(count), Plan(count), context.ticks("physics")
    truth.position[:] = truth.velocity[:] = np.nan
    armed_faults = bool(context.setup.injection.faults)

    def on_tick() -> None:
        nonlocal armed_faults
        truth.seq += 1
        truth.time = truth.arrival = monotonic()
        truth.position[rows], truth.velocity[rows] = world.position, world.velocity
        truth.motors_on[rows], truth.impact_speed[rows] = world.motors_on, world.impact_speed
        publish(rings["truth"], truth)
        if armed_faults and rings["plan"].refresh(plan) and truth.time >= plan.drill_start:
            armed_faults = False
            world.start_faults()

    server.serve(lambda: next(ticks, False) is None, on_tick)
