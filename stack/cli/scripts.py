"""`mcbf script`: a user's program owns the flight."""

import contextlib
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from stack.cli import options as o
from stack.cli.output import confirm_motors, finish, flight_permit, print_summary, warn_ahead
from stack.errors import InputError


def script(
    file: Annotated[Path, Argument(metavar="FILE", help="A script for stack.client or for Crazyswarm.")],
    args: o.ScriptArguments = None,
    offline: Annotated[
        bool, Option("--offline", help="In lock step with a simulation, as fast as it goes.")
    ] = False,
    lab: Annotated[
        Path | None, Option("--lab", metavar="FILE", help="Use this real lab; with --offline, simulate it.")
    ] = None,
    mission: Annotated[
        str | None,
        Option(metavar="FILE", help="Take the limits, the barriers and any drones from this mission."),
    ] = None,
    drones: o.ScriptDrones = "",
    overrides: o.Overrides = None,
    seed: o.Seed = 0,
    seconds: o.ScriptSeconds = 3600,
    patience: Annotated[
        float, Option(min=0.1, max=3600, metavar="SECONDS", help="Land if it makes no call for this long.")
    ] = 30,
    out: o.OutFolder = o.RUNS,
    as_json: o.AsJson = False,
    yes: o.Yes = False,
    dongles: o.Dongles = None,
    dongle_firmware: o.DongleFirmware = None,
) -> None:
    """Run a script that owns the flight, behind the safety filter; simulated unless --lab is given."""
    mock = o.mock_dongles(dongles, dongle_firmware)
    if mock and offline:
        raise InputError("mock dongles run in real time: they cannot be combined with --offline")
    with contextlib.nullcontext() if offline else flight_permit() as permit:
        from stack.config.scripted import ScriptOptions, script_setup
        from stack.config.setup import Script, through_dongles
        from stack.runners.recording import new_log_path
        from stack.runners.script_process import ScriptProcess

        spec = Script(
            file=str(file.resolve()), args=tuple(args or ()), folder=str(Path.cwd()), patience=patience
        )
        options = ScriptOptions(
            spec, mission, lab, o.names_in(drones), overrides or (), seconds, seed, not offline
        )
        with ScriptProcess(spec, "stderr" if as_json else "stdout") as process:
            if offline:
                from stack.runners.offline import simulate
                from stack.runners.warmup import warm_up

                setup = script_setup(options, *process.opening)
                log = new_log_path(out, setup)
                warn_ahead(setup)
                warm_up(setup)
                summary = simulate(setup, log, script=process)
            else:
                from stack.runners.realtime.launcher import fly
                from stack.runners.realtime.mocap_sources import survey

                setup = through_dongles(
                    script_setup(options, *process.opening, partial(survey, strict=True)), mock
                )
                log = new_log_path(out, setup)
                warn_ahead(setup)
                confirm_motors(f"Script {file.name}", setup.real_names, yes)
                summary = fly(setup, log, "plain", permit=permit, script=process)
            process.finish(patient=summary["ok"])
    if process.error and summary["ok"]:
        summary |= {"ok": False, "failures": [f"after the flight, {process.error}"]}
    if not as_json:
        with contextlib.suppress(OSError):  # the terminal may have been closed in flight
            print_summary(summary)
    finish(summary, summary["ok"], as_json)
