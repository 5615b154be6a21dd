"""Commands that fly, or talk to a flight."""

import contextlib
import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Option

from stack.cli import options as o
from stack.cli.files import refuse_overwriting
from stack.cli.output import confirm_motors, finish, flight_permit, print_summary, print_table, say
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
) -> None:
    """Fly a mission in real time; simulated unless --lab is given."""
    with flight_permit() as permit:
        from stack.config.setup import load_mission, make_setup, through_dongles
        from stack.runners.realtime.launcher import fly
        from stack.runners.recording import new_log_path

        setup = make_setup(load_mission(mission, overrides or ()), lab, seed=seed, filter_on=not no_filter)
        setup = through_dongles(setup, o.mock_dongles(dongles, dongle_firmware))
        log = new_log_path(out, setup)
        confirm_motors(f"Mission {setup.mission.name}", setup.real_names, yes)
        display = "plain" if headless or as_json or not sys.stdout.isatty() else "dashboard"
        summary = fly(setup, log, display, permit=permit)
    if not as_json:
        with contextlib.suppress(OSError):  # the terminal may have been closed in flight
            print_summary(summary)
    finish(summary, summary["ok"], as_json)


def sim(
    mission: o.MissionName = o.DEFAULT_MISSION,
    physics: Annotated[
        Physics, Option(help="`ideal` is the model that the filter assumes.")
    ] = Physics.quadrotor,
    seed: o.Seed = 0,
    out: o.OutFolder = o.RUNS,
    as_json: o.AsJson = False,
    no_filter: o.NoFilter = False,
    overrides: o.Overrides = None,
) -> None:
    """Fly a mission offline: deterministic, and faster than real time."""
    from stack.config.setup import load_mission, make_setup
    from stack.runners.offline import simulate
    from stack.runners.recording import new_log_path
    from stack.runners.warmup import warm_up

    setup = make_setup(
        load_mission(mission, overrides or ()), physics=physics.value, seed=seed, filter_on=not no_filter
    )
    log = new_log_path(out, setup)
    warm_up(setup)
    summary = simulate(setup, log)
    if not as_json:
        print_summary(summary)
    finish(summary, summary["ok"], as_json)


def check(
    lab: Annotated[Path, Option("--lab", metavar="FILE", help="The lab to check.")],
    mission: o.MissionName = o.DEFAULT_MISSION,
    as_json: o.AsJson = False,
) -> None:
    """Run the preflight checks only, with the motors off."""
    from stack.config.setup import load_mission, make_setup
    from stack.runners.realtime.launcher import fly

    setup = make_setup(load_mission(mission), lab, check_only=True)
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
        print_table(("check", "result", "detail"), rows)
    finish({"ok": summary["ok"], "checks": checks}, summary["ok"], as_json)


def simlab(
    mission: o.MissionName = o.DEFAULT_MISSION,
    out: Annotated[Path, Option(metavar="FILE", help="The lab file to write while it runs.")] = Path(
        "simlab.toml"
    ),
    seed: o.Seed = 0,
    lab: Annotated[
        Path | None, Option(metavar="FILE", help="Imitate this lab, its dongles too. No hardware is touched.")
    ] = None,
    dongles: o.Dongles = None,
    dongle_firmware: o.DongleFirmware = None,
) -> None:
    """Serve a simulated lab on its own, to rehearse the --lab commands."""
    from stack.config.setup import load_mission, make_setup, through_dongles
    from stack.runners.realtime.standalone_lab import imitation_of, serve
    from stack.runners.warmup import compile_progress

    refuse_overwriting(out)
    if lab and dongles:
        raise InputError("--dongles cannot be combined with --lab, whose URIs say which dongles there are")
    flown, mock = (
        load_mission(mission, ["simulation.battery_minutes=600"]),
        o.mock_dongles(dongles, dongle_firmware),
    )
    setup = (
        imitation_of(flown, lab, seed, mock) if lab else through_dongles(make_setup(flown, seed=seed), mock)
    )
    with compile_progress():
        serve(
            setup,
            out,
            lambda: print(f"Serving; use --lab {out} in another terminal. Ctrl-C ends.", flush=True),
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
