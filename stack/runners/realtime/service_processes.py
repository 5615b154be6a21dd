"""The processes off the latency path: supervisor, planner, recorder, dashboard and physics."""

import sys
import time
from time import monotonic

import numpy as np

from radio.budget import DongleFacts
from sim import LabServer
from stack.flight.barrier_clocks import clocks_at
from stack.flight.planning import stage as planning
from stack.flight.supervisor.phases import Reports
from stack.flight.supervisor.preflight import DroneReport, MocapReport
from stack.flight.supervisor.supervisor import RATE_HZ, Supervisor
from stack.flight.supervisor.symptoms import Inputs
from stack.messages.operator import Inbox
from stack.messages.processes import is_watched
from stack.messages.topics import Command, Guidance, Plan, Planar, State, Telemetry, Truth, Vertical
from stack.runners.realtime.context import Context, Joined, Tails, publish
from stack.runners.recording import open_log
from stack.runners.simulated import Obstacles, read_truth

_FLUSH_SECONDS = 0.08
_CONNECT_SECONDS = 75.0  # longer than a radio process takes to connect, restart locked drones and reconnect


def run_supervisor(context: Context, inbox: Inbox) -> None:
    setup, run, count = context.setup, context.run, context.setup.count
    rings = context.rings_of("supervisor")
    supervisor = Supervisor(setup, lambda: _reports(context))
    telemetry, commands = (
        Joined(Telemetry, rings, "telemetry", setup),
        Joined(Command, rings, "command", setup),
    )
    inputs = Inputs(
        State(count), Planar(count), Vertical(count), telemetry.whole, Command(count), Guidance(count)
    )
    watched = list(filter(is_watched, run.processes))
    due = started = monotonic()
    for _ in context.ticks("supervisor"):
        due = max(due + 1 / RATE_HZ, monotonic())  # after a stall, skip the missed steps
        time.sleep(max(due - monotonic(), 0))
        now = monotonic()  # before the records are read, so that a stall between cannot make them look old
        for topic, record in (
            ("state", inputs.state),
            ("planar", inputs.planar),
            ("vertical", inputs.vertical),
            ("guidance", inputs.guidance),
        ):
            rings[topic].refresh(record)
        telemetry.refresh()
        commands.refresh()
        _join_commands(inputs.command, context.motors_on(now, commands.parts))
        overdue = now - started > _CONNECT_SECONDS
        inputs.silent = tuple(
            n for n in watched if context.is_silent(n, now) or (overdue and not run.last_beat(n))
        )
        inputs.stopped, inputs.requests = run.stopped, inbox.drain()
        plan = supervisor.step(now, inputs)
        while supervisor.events:
            publish(rings["event"], supervisor.events.pop(0))
        publish(rings["plan"], plan)
        while supervisor.errands.pending:
            publish(rings["errand"], supervisor.errands.pending.pop(0))
        for value in supervisor.errands.values.take():
            publish(rings["script_value"], value)


def run_planner(context: Context) -> None:
    stage, rings, count = (
        planning.PlannerStage(context.setup),
        context.rings_of("planner"),
        context.setup.count,
    )
    plan, state, due = Plan(count), State(count), monotonic()
    for _ in context.ticks("planner"):
        due = max(due + 1 / planning.RATE_HZ, monotonic())
        time.sleep(max(due - monotonic(), 0))
        rings["plan"].refresh(plan)
        if stage.wanted(plan) and rings["state"].refresh(state):
            publish(rings["guidance"], stage.step(monotonic(), plan, state))


def _join_commands(whole: Command, parts: list[Command]) -> None:
    """Each radio leaves the other dongles' rows at zero."""
    whole.source[:] = whole.landed[:] = 0
    for part in parts:
        whole.source[:] |= part.source
        whole.landed[:] |= part.landed
    whole.standby, whole.orphaned = any(part.standby for part in parts), any(part.orphaned for part in parts)


def _reports(context: Context) -> Reports | None:
    run, setup = context.run, context.setup
    if not all(run.last_beat(name) for name in ("mocap", "filter", "altitude", *context.radios)):
        return None
    if not all(run.note(name) for name in ("mocap", *context.radios)):
        return MocapReport(error="the processes could not pass on their reports; make room in /dev/shm"), [
            DroneReport()
        ] * setup.count
    drones = [DroneReport()] * setup.count
    for members, radio in zip(setup.dongles, context.radios, strict=True):
        for index, report in zip(members, run.note(radio), strict=True):
            drones[index] = DroneReport(
                **report | {"dongle": report["dongle"] and DongleFacts(**report["dongle"])}
            )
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
    except OSError as error:
        # A full disk. The supervisor announces the recorder's silence, and the flight goes on.
        sys.exit(error.errno)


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


def run_physics(context: Context, server: LabServer, obstacles: Obstacles) -> None:
    world, rings, count = server.world, context.rings_of("physics"), context.setup.count
    rows = np.flatnonzero(context.setup.simulated)
    truth, plan, ticks = Truth(count), Plan(count), context.ticks("physics")
    truth.position[:] = truth.velocity[:] = np.nan
    armed_faults = bool(context.setup.injection.faults)

    def on_tick() -> None:
        nonlocal armed_faults
        truth.seq += 1
        truth.time = truth.arrival = monotonic()
        read_truth(world, rows, truth)
        publish(rings["truth"], truth)
        rings["plan"].refresh(plan)
        if plan.seq and (obstacles or world.bodies):
            obstacles.move(clocks_at(plan, truth.time), world)
        if armed_faults and plan.seq and truth.time >= plan.drill_start:
            armed_faults = False
            world.start_faults()

    server.serve(lambda: next(ticks, False) is None, on_tick)
