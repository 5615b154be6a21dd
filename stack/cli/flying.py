"""Commands that fly, or talk to a flight."""

import contextlib
import shlex
import sys
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Option

from stack.cli import options as o
from stack.cli.files import refuse_overwriting
from stack.cli.output import (
    confirm_motors,
    finish,
    flight_permit,
    print_summary,
    print_table,
    say,
    warn_ahead,
)
from stack.errors import InputError


class Physics(StrEnum):
    quadrotor = "quadrotor"
    ideal = "ideal"


def run(
    mission: o.MissionName = o.DEFAULT_MISSION,
    lab: o.LabFile = None,
    headless: Annotated[bool, Option("--headless", help="Plain progress lines, no dashboard.")] = False,
    out: o.OutFolder = o.RUNS,
    as_json: o.AsJson = False,
    seed: o.Seed = 0,
    no_filter: o.NoFilter = False,
    overrides: o.Overrides = None,
    yes: o.Yes = False,
    dongles: o.Dongles = None,
    dongle_firmware: o.DongleFirmware = None,
    drones: o.Drones = "",
    let_cpu_idle: Annotated[
        bool, Option("--let-cpu-idle", help="Save power: do not keep the control cores busy. Latency rises.")
    ] = False,
) -> None:
    """Fly a mission in real time; simulated unless --lab is given."""
    with flight_permit() as permit:
        from stack.config.setup import load_mission, make_setup, through_dongles
        from stack.runners.realtime.launcher import fly
        from stack.runners.realtime.mocap_sources import survey
        from stack.runners.recording import new_log_path

        flown, find = load_mission(mission, overrides or ()), partial(survey, strict=True)
        setup = make_setup(flown, lab, o.names_in(drones), find, seed=seed, filter_on=not no_filter)
        setup = through_dongles(setup, o.mock_dongles(dongles, dongle_firmware))
        log = new_log_path(out, setup)
        warn_ahead(setup)
        confirm_motors(f"Mission {setup.mission.name}", setup.real_names, yes)
        display = "plain" if headless or as_json or not sys.stdout.isatty() else "dashboard"
        summary = fly(setup, log, display, permit=permit, stay_awake=not let_cpu_idle)
    if not as_json:
        with contextlib.suppress(OSError):  # the terminal may have been closed in flight
            print_summary(summary)
            if lab and summary["ok"]:
                _after_flight(setup.mission.name, lab, drones, log)
    finish(summary, summary["ok"], as_json)


def _after_flight(mission: str, lab: Path, drones: str, log: Path) -> None:
    if mission == o.PADS_MISSION:
        print(f"Next: {o.command('run', 'calibration', lab, drones)}")
    elif mission == "calibration":
        fitted = lab.with_stem(f"{lab.stem}-calibrated")
        print(f"Next: {shlex.join(['mcbf', 'calibrate', str(log), '--lab', str(lab), '--out', str(fitted)])}")


def sim(
    mission: o.OwnMission = None,
    physics: Annotated[
        Physics, Option(help="`ideal` is the model that the filter assumes.")
    ] = Physics.quadrotor,
    seed: o.Seed = 0,
    out: o.OutFolder = o.RUNS,
    as_json: o.AsJson = False,
    no_filter: o.NoFilter = False,
    overrides: o.Overrides = None,
    lab: o.SimulatedLab = None,
    drones: o.Drones = "",
    actual: Annotated[
        Path | None,
        Option(metavar="FILE", help="What the lab is really like, while the stack believes --lab."),
    ] = None,
) -> None:
    """Fly a mission offline: deterministic, and faster than real time."""
    from stack.config.setup import load_mission, rehearsal_setup
    from stack.runners.offline import simulate
    from stack.runners.recording import new_log_path
    from stack.runners.warmup import warm_up

    mission = o.mission_for(mission, lab)
    flown, names = load_mission(mission, overrides or ()), o.names_in(drones)
    truth = rehearsal_setup(flown, actual, names).lab if actual else None
    setup = rehearsal_setup(
        flown, lab, names, physics=physics.value, seed=seed, filter_on=not no_filter, actual=truth
    )
    if truth and len(truth.drones) != setup.count:
        raise InputError(
            f"{actual}: drones: it has {len(truth.drones)} for this mission, and --lab has {setup.count}"
        )
    log = new_log_path(out, setup)
    warn_ahead(setup)
    warm_up(setup)
    summary = simulate(setup, log)
    if not as_json:
        print_summary(summary)
        if lab and summary["ok"] and not actual:
            print(f"Next, to rehearse in real time: {o.command('simlab', mission, lab, drones)}")
            print(f"Or on your hardware, motors off: {o.command('check', mission, lab, drones)}")
    finish(summary, summary["ok"], as_json)


def check(
    lab: Annotated[Path, Option("--lab", metavar="FILE", help="The lab to check.")],
    mission: o.OwnMission = None,
    as_json: o.AsJson = False,
    drones: o.Drones = "",
) -> None:
    """Run the preflight checks only, with the motors off."""
    from stack.config.setup import load_mission, make_setup
    from stack.runners.realtime.launcher import fly
    from stack.runners.realtime.mocap_sources import survey

    mission = o.mission_for(mission, lab)
    setup = make_setup(
        load_mission(mission), lab, o.names_in(drones), partial(survey, strict=False), check_only=True
    )
    roles = zip(setup.mission.drones, setup.names, strict=True)
    say(
        "Checking "
        + ", ".join(name if role.name == name else f"{name} as {role.name}" for role, name in roles)
    )
    summary = fly(setup, None, "none")
    checks = [
        {"name": event["name"], "ok": event["kind"] == "check_passed", "detail": event["text"]}
        for event in summary["events"]
        if event["kind"] in ("check_passed", "check_failed", "fault")
    ]
    if not as_json:
        rows = [(c["name"], "pass" if c["ok"] else "FAIL", c["detail"]) for c in checks]
        rows += [("mission", "warn", warning) for warning in summary["warnings"]]
        rows += [("mission", "note", summary["too_fast"])] if summary["too_fast"] else []
        print_table(("check", "result", "detail"), rows)
        if summary["ok"]:
            print(f"Next, with the motors on: {o.command('run', mission, lab, drones)}")
    ahead = {key: summary[key] for key in ("warnings", "too_fast")}
    finish({"ok": summary["ok"], "checks": checks} | ahead, summary["ok"], as_json)


def simlab(
    mission: o.OwnMission = None,
    out: Annotated[Path, Option(metavar="FILE", help="The lab file to write while it runs.")] = Path(
        "simlab.toml"
    ),
    seed: o.Seed = 0,
    lab: o.SimulatedLab = None,
    drones: o.Drones = "",
    dongles: o.Dongles = None,
    dongle_firmware: o.DongleFirmware = None,
) -> None:
    """Serve a simulated lab on its own, to rehearse the --lab commands."""
    from filter.solver.compiling.cache import compile_progress
    from stack.config.setup import load_mission, make_setup, through_dongles
    from stack.runners.realtime.standalone_lab import imitation_of, serve

    refuse_overwriting(out)
    if lab and dongles:
        raise InputError("--dongles cannot be combined with --lab, whose URIs say which dongles there are")
    mission = o.mission_for(mission, lab)
    flown, mock = (
        load_mission(mission, ["simulation.battery_minutes=600"]),
        o.mock_dongles(dongles, dongle_firmware),
    )
    setup = (
        imitation_of(flown, lab, o.names_in(drones), seed, mock)
        if lab
        else through_dongles(make_setup(flown, None, o.names_in(drones), seed=seed), mock)
    )
    with compile_progress():
        serve(
            setup,
            out,
            lambda: print(
                f"Serving until Ctrl-C. Next, in another terminal: {o.command('check', mission, out)}",
                flush=True,
            ),
        )


def monitor(run_id: o.RunId = None) -> None:
    """Attach a dashboard to a running stack."""
    from stack.messages.live_run import LiveRun

    running = LiveRun.attach(run_id)
    from stack.dashboard import show

    show(running, attached=True)


def land(run_id: o.RunId = None) -> None:
    """Land the running stack's drones and end it."""
    from stack.messages.live_run import LiveRun
    from stack.messages.operator import send_request
    from stack.messages.registry import live_runs, withdraw_permits

    if run_id is None and len(runs := live_runs()) < 2 and withdraw_permits() and not (runs or live_runs()):
        print("Nothing is flying, and nothing that has been started will take off.")
        return
    if not send_request(LiveRun.attach(run_id).operator_socket, "quit"):
        raise InputError(
            "the supervisor does not answer; the drones then land by themselves, or use `mcbf stop`"
        )
    print("Landing.")


def stop() -> None:
    """Emergency stop: cut every motor of every running stack. Drones fall."""
    from stack.messages.registry import emergency_stop_all

    if not emergency_stop_all():
        raise InputError(
            "no stack is running for this user; one that root started without sudo needs root to stop it"
        )
    print("Emergency stop sent.")


def missions() -> None:
    """List the bundled missions."""
    import tomllib

    paths = sorted((Path(__file__).parent.parent / "config" / "missions").glob("*.toml"))
    files = {path.stem: tomllib.loads(path.read_text(encoding="utf-8")) for path in paths}
    rows = [(name, str(len(file["drones"])), file.get("description", "")) for name, file in files.items()]
    print_table(("mission", "drones", "what it shows"), rows)
