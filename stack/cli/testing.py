"""Commands that test the stack: drills, regression suites and replay."""

import shlex
from contextlib import nullcontext
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from stack.cli import options as o
from stack.cli.files import log_errors
from stack.cli.output import confirm_motors, finish, flight_permit, print_table, say
from stack.errors import InputError


class Real(StrEnum):
    radios = "radios"
    mocap = "mocap"
    flight = "flight"


def drill(
    names: Annotated[
        list[str] | None, Argument(metavar="[NAME]...", help="Bundled drills, or TOML files.")
    ] = None,
    everything: Annotated[bool, Option("--all", help="Run every bundled drill.")] = False,
    list_only: Annotated[bool, Option("--list", help="List the bundled drills.")] = False,
    lab: o.LabFile = None,
    real: Annotated[
        Real, Option(help="With --lab: the radios (zero thrust), mocap (motors off), or a flight.")
    ] = Real.radios,
    offline: Annotated[
        bool, Option("--offline", help="In the deterministic simulation, not in real time.")
    ] = False,
    disable: Annotated[
        list[str] | None, Option(metavar="FAILSAFE", help="Switch one off. Simulation only.")
    ] = None,
    seed: Annotated[
        int | None, Option(min=0, help="Draws the simulated drones; the drill's own by default.")
    ] = None,
    out: o.OutFolder = o.RUNS,
    as_json: o.AsJson = False,
    yes: o.Yes = False,
    dongles: o.Dongles = None,
    dongle_firmware: o.DongleFirmware = None,
) -> None:
    """Inject a fault, and check how the stack reacts."""
    from stack.config.drill import bundled_drills, load_drill

    if not (names or everything or list_only):
        raise InputError("name a drill, or give --all or --list")
    drills = [load_drill(name) for name in names or bundled_drills(in_other_missions=lab is None)]
    if list_only:
        listed = [{"name": d.name, "expect": d.expect.action, "description": d.description} for d in drills]
        if not as_json:
            print_table(("drill", "expects", "fault"), [list(row.values()) for row in listed])
        finish({"ok": True, "drills": listed}, True, as_json)
    if lab and offline:
        drills, lab = (
            [d.model_copy(update={"simulated_lab": d.simulated_lab or str(lab)}) for d in drills],
            None,
        )
    if lab and disable:
        raise InputError("--disable is for simulation only: with --lab it needs --offline")
    mock = o.mock_dongles(dongles, dongle_firmware)
    if mock and offline:
        raise InputError("mock dongles run in real time: they cannot be combined with --offline")

    with nullcontext() if offline else flight_permit() as permit:
        from stack.trials.drills.runner import drill_setup, run_in_turn

        setups = [drill_setup(d, seed, lab, real.value, tuple(disable or ()), mock) for d in drills]

        def announce(number: int, flown: list[str]) -> None:
            confirm_motors(f"Drill {drills[number].name}", flown, yes)
            say(f"[{number + 1}/{len(drills)}] {drills[number].name}")

        results = run_in_turn(drills, setups, bool(names), offline, out, permit, announce)
    ok = all(result["ok"] is not False and not result["interrupted"] for result in results)
    if not as_json:
        print_table(("drill", "result", "expected", "reaction", "bound", "notes"), map(_drill_row, results))
    finish({"ok": ok, "drills": results}, ok, as_json)


def _drill_row(result: dict) -> list[str]:
    verdict = {True: "pass", False: "FAIL", None: "skip"}[result["ok"]]
    times = [
        f"{1000 * result[key]:.0f} ms" if result[key] is not None else "" for key in ("reaction_s", "bound_s")
    ]
    return [
        result["name"],
        verdict,
        result["expected"],
        *times,
        "; ".join([*result["notes"].values(), *(f"degraded: {note}" for note in result["degraded"])]),
    ]


def regress(
    suite: Annotated[
        str, Argument(metavar="[SUITE]", help="A bundled suite's name, or a TOML file.")
    ] = "default",
    baseline: Annotated[Path | None, Option(metavar="FILE", help="Beside the suite by default.")] = None,
    accept: Annotated[bool, Option("--accept", help="Store these results as the baseline.")] = False,
    junit: Annotated[Path | None, Option(metavar="FILE", help="Also write JUnit XML.")] = None,
    seeds: Annotated[
        int | None, Option(min=1, max=100_000, help="Seeds per case, in place of the suite's.")
    ] = None,
    jobs: o.Jobs = None,
    scheduler: o.Scheduler = None,
    as_json: o.AsJson = False,
    lab: o.SimulatedLab = None,
) -> None:
    """Fly a suite of missions and drills offline, against limits and a baseline."""
    from stack.trials.regress.outcome import HEADERS, case_rows, write_junit
    from stack.trials.regress.runner import run_suite

    document = run_suite(suite, baseline, accept, seeds, jobs, scheduler, lab)
    if junit:
        write_junit(document, junit)
    if not as_json:
        print_table(HEADERS, case_rows(document["runs"]))
        for run in document["runs"]:
            if run["failures"]:
                print(
                    f"FAIL {run['case']}, seed {run['seed']}: {'; '.join(run['failures'])}\n  {run['reproduce']}"
                )
        print(document["baseline_note"])
    finish(document, document["ok"], as_json)


def stress(
    mission: Annotated[
        str | None,
        Argument(
            metavar="[MISSION]", help="A bundled mission's name, or a TOML file; else scenes are drawn."
        ),
    ] = None,
    lab: o.SimulatedLab = None,
    flights: Annotated[int, Option(min=1, max=1_000_000, help="How many to fly.")] = 96,
    seed: Annotated[int, Option(min=0, help="Draws the scenes, the drones and the faults.")] = 0,
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the failures' drill files.")] = o.RUNS,
    jobs: o.Jobs = None,
    scheduler: o.Scheduler = None,
    as_json: o.AsJson = False,
    fault: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="Give every flight this fault, as the table names it. Repeatable."),
    ] = None,
    script: Annotated[
        Path | None,
        Option(metavar="FILE", help="Inject the faults into this script's flight, within MISSION's limits."),
    ] = None,
    script_args: Annotated[str, Option(metavar="ARGS", help="The script's own arguments, in quotes.")] = "",
    drones: o.ScriptDrones = "",
    seconds: o.ScriptSeconds = 3600,
) -> None:
    """Search offline for what could go wrong: random faults at random moments."""
    from stack.config.scripted import ScriptOptions
    from stack.config.setup import Script
    from stack.trials.stress.search import search
    from stack.trials.stress.table import HEADERS, rows

    if mission and mission.lower().endswith(".py") and not script:
        script, mission = Path(mission), None
    if not script and (script_args or drones):
        raise InputError("--script-args and --drones are for a script's flight: give --script too")
    scripted = None
    if script:
        spec = Script(
            file=str(script.resolve()), args=tuple(shlex.split(script_args)), folder=str(Path.cwd())
        )
        scripted = ScriptOptions(spec, mission, lab, o.names_in(drones), seconds=seconds)
    document = search(mission, lab, flights, seed, out, jobs, scheduler, fault or (), scripted)
    if not as_json:
        print_table(HEADERS, rows(document))
        if seconds := document["dead_reckoning"]["seconds"]:
            share = 100 * document["dead_reckoning"]["covered"]
            print(
                f"Untracked for {seconds:.0f} s in all, with the error within the uncertainty for {share:.1f} %"
            )
        for failure in document["failures"]:
            faults = " and ".join(failure["faults"]) or "no fault"
            print(f"FAIL flight {failure['flight']}, {faults}: {'; '.join(failure['notes'].values())}")
            print(f"  {failure['reproduce']}")
    finish(document, document["ok"], as_json)


def replay(log: o.LogFile, overrides: o.Overrides = None, as_json: o.AsJson = False) -> None:
    """Feed a log's inputs through today's stages, and compare the commands."""
    from stack.runners.replay import describe, replay_log

    with log_errors(log):
        document = replay_log(log, overrides or ())
    if not as_json:
        print_table(("stage", "records", "first difference", "largest difference"), describe(document))
        print(
            document["note"] or ("Every command is reproduced." if document["ok"] else "The commands differ.")
        )
    finish(document, document["ok"], as_json)
