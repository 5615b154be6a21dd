"""`mcbf bench`: the figures in the docs."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from stack.cli import options as o
from stack.cli.output import finish, print_table, say
from stack.errors import InputError

app = typer.Typer(help="Measure speed on this machine.", no_args_is_help=True, rich_markup_mode=None)


def _sizes(drones: str, least: int, most: int) -> list[int]:
    sizes = [int(size) if size.strip().isdecimal() else 0 for size in drones.split(",")]
    if not all(least <= size <= most for size in sizes):
        raise InputError(f"--drones {drones}: give whole numbers from {least} to {most}, such as 5,20")
    return sizes


def _print_rows(rows: list[dict[str, Any]]) -> None:
    print_table(list(rows[0]), [[str(value) for value in row.values()] for row in rows])


@app.command("filter")
def bench_filter(
    drones: Annotated[str, Option(help="Swarm sizes, separated by commas.")] = "5,10,20,50,100",
    quick: Annotated[bool, Option("--quick", help="Fewer ticks and samples.")] = False,
    plot: Annotated[Path | None, Option(metavar="FILE", help="Also draw the scaling plot.")] = None,
    as_json: o.AsJson = False,
) -> None:
    """Time the filter beside cutting planes on DAQP, Clarabel, SCS and CVXPY on the same problems."""
    from rich.console import Console

    from filter.solver.compiling.cache import compile_progress
    from stack.config.mission import MAX_DRONES
    from stack.trials.bench import filter as bench

    sizes = _sizes(drones, 2, MAX_DRONES)
    with compile_progress():
        rows = bench.run(sizes, say, quick)
    if plot:
        bench.plot(rows, plot)
    if not as_json:
        Console().print(bench.table(rows))
    finish(rows, True, as_json)


@app.command()
def latency(
    mission: o.MissionName = o.DEFAULT_MISSION,
    seconds: Annotated[float, Option(min=1, max=3000, help="The mission's length.")] = 30.0,
    as_json: o.AsJson = False,
    dongles: o.Dongles = None,
    dongle_firmware: o.DongleFirmware = None,
) -> None:
    """Time frame to radio through the real processes, beside a bare chain of the same wake-ups."""
    from stack.trials.bench.latency import measure, rates, rows

    document = measure(mission, seconds, say, o.mock_dongles(dongles, dongle_firmware))
    if not as_json:
        print_table(("", "p50 µs", "p99 µs", "max µs", "late"), rows(document))
        print_table(("", ""), [(key, str(value)) for key, value in document["resources"].items()])
        print_table(("each drone's", "least Hz", "most Hz"), rates(document))
    finish(document, document["ok"], as_json)


@app.command()
def obstacles(
    seconds: Annotated[float, Option(min=3, max=600, help="The missions' length.")] = 10.0,
    as_json: o.AsJson = False,
) -> None:
    """Time the filter's step among obstacles and without, and fly 50 drones among 20 in real time."""
    from stack.trials.bench.obstacles import measure

    document = measure(seconds, sys.platform == "linux", say)
    if not as_json:
        _print_rows(document["steps"])
        print_table(("", ""), [(key, str(value)) for key, value in document.get("real_time", {}).items()])
    finish(document, document["ok"], as_json)


@app.command()
def arrival(
    tasks: Annotated[int, Option(min=1, max=100_000, help="How many tasks to draw.")] = 10,
    seed: o.Seed = 0,
    worlds: Annotated[
        Path | None, Option(metavar="FILE", help="Fly this JSON file's worlds instead.")
    ] = None,
    compare: Annotated[bool, Option("--compare", help="Fly each without the planner too.")] = False,
    jobs: o.Jobs = None,
    as_json: o.AsJson = False,
) -> None:
    """Count the drones that reach their goals through doorways and clutter, and time a plan for 50."""
    from stack.trials.bench.arrival import by_kind, measure

    document = measure(tasks, seed, worlds, compare, jobs)
    if not as_json:
        _print_rows(by_kind(document["flights"]))
        _print_rows(document["planning"])
        for flight in (flight for flight in document["flights"] if not flight["ok"]):
            print(f"{flight['name']} failed: {flight['failures'][0]}")
    finish(document, document["ok"], as_json)


@app.command()
def library(as_json: o.AsJson = False) -> None:
    """Time a SafetyFilter call beside DAQP and Clarabel by hand, and beside cbfpy."""
    from stack.trials.bench.library import measure

    rows = measure(say=say)
    if not as_json:
        _print_rows(rows)
    finish(rows, True, as_json)


@app.command()
def first_run(as_json: o.AsJson = False) -> None:
    """With an empty cache, time the library's first answer beside CVXPY's, and the compiling for a flight."""
    from stack.trials.bench.first_run import measure

    document = measure(say)
    if not as_json:
        print_table(("", ""), [(key, str(value)) for key, value in document.items()])
    finish(document, True, as_json)


@app.command()
def dongle(
    drones: Annotated[str, Option(help="Drones on the one dongle, separated by commas.")] = "1,5,20",
    as_json: o.AsJson = False,
) -> None:
    """Time connecting and sending through a mock dongle, and its cost at rest, beside stock cflib."""
    from filter.solver.compiling.cache import compile_progress
    from stack.trials.bench.dongle import COLUMNS, measure

    with compile_progress():
        rows = measure(_sizes(drones, 1, 30), say)
    if not as_json:
        print_table(list(COLUMNS.values()), [[str(row.get(key, "")) for key in COLUMNS] for row in rows])
    finish(rows, True, as_json)


@app.command()
def offline(
    mission: o.MissionName = o.DEFAULT_MISSION,
    as_json: o.AsJson = False,
) -> None:
    """Time the offline simulation at the mission's length, and at ten times that."""
    from stack.trials.bench.offline import measure

    document = measure(mission)
    if not as_json:
        _print_rows(document)
    finish(document, True, as_json)


@app.command()
def continuity(
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the plots.")] = o.RUNS,
) -> None:
    """Plot the command through an eigenvalue crossing and across an OR's switch."""
    from stack.trials.bench import continuity as figures

    out.mkdir(parents=True, exist_ok=True)
    figures.continuity(out)
    print(out)
