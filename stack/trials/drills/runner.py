"""Sets drills up and runs them, one after another."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stack.config.drill import Drill
from stack.config.faults import Injection
from stack.config.loader import suggestion
from stack.config.mock_dongles import MockDongles
from stack.config.setup import Setup, load_mission, make_setup, rehearsal_setup, through_dongles
from stack.errors import InputError
from stack.flight.supervisor.failsafes import FAILSAFES
from stack.messages.processes import processes_for
from stack.runners.offline import simulate
from stack.runners.recording import new_log_path
from stack.runners.warmup import warm_up
from stack.trials.drills.judge import Result, judge, skipped
from stack.trials.drills.refusal import refusal

if TYPE_CHECKING:  # it needs Linux, and offline drills do not
    from stack.messages.registry import Permit


def drill_setup(
    drill: Drill,
    seed: int | None = None,
    lab: Path | None = None,
    hardware: str = "radios",
    disabled: tuple[str, ...] = (),
    dongles: MockDongles | None = None,
) -> Setup:
    known = [failsafe.name for failsafe in FAILSAFES]
    for name in disabled:
        if name not in known:
            raise InputError(f"--disable {name}: no such failsafe{suggestion(name, known)}")
    mission = load_mission(drill.mission, drill.set)
    numbers = [
        *drill.expect.drones,
        *drill.expect.falls,
        *(n for fault in drill.faults for n in fault.drones),
    ]
    if not all(1 <= number <= len(mission.drones) for number in numbers):
        raise InputError(
            f"drill {drill.name}: drones: count from 1 to {len(mission.drones)}, in the mission's order"
        )
    injection = Injection(phase=drill.phase, faults=drill.faults, disabled_failsafes=disabled)
    options: dict[str, Any] = {"seed": drill.seed if seed is None else seed, "injection": injection}
    options["script"] = drill.script
    if lab:
        setup = make_setup(mission, lab, hardware=hardware, **options)
    elif drill.simulated_lab:
        setup = rehearsal_setup(mission, Path(drill.simulated_lab), **options)
    else:
        setup = make_setup(mission, **options)
    setup = through_dongles(setup, dongles if lab else drill.dongles or dongles)
    flying = processes_for(
        bool(setup.simulated.any()), len(setup.dongles), mission.control.nominal is not None
    )
    processes = [*flying, "recorder", "dashboard"]
    for fault in drill.faults:
        if fault.process and fault.process not in processes:
            raise InputError(
                f"drill {drill.name}: there is no process {fault.process!r}; there are {', '.join(processes)}"
            )
    return setup


def run_in_turn(
    drills: Sequence[Drill],
    setups: Sequence[Setup],
    all_or_none: bool,
    offline: bool,
    out: Path | None,
    permit: "Permit | None",
    announce: Callable[[int, list[str]], None],
) -> list[Result]:
    """Nothing takes off again after a person has stopped or landed a drill, or after one has failed on real drones."""
    refusals = [refusal(drill, setup, offline) for drill, setup in zip(drills, setups, strict=True)]
    if all(refusals) or (all_or_none and any(refusals)):
        refused = zip(drills, refusals, strict=True)
        raise InputError("\n".join(f"drill {drill.name} is refused: {why}" for drill, why in refused if why))
    flown = {
        name for setup, why in zip(setups, refusals, strict=True) if not why for name in setup.real_names
    }
    results, halted = [], False
    for number, (drill, setup, why) in enumerate(zip(drills, setups, refusals, strict=True)):
        if halted or (permit and permit.withdrawn):
            results.append(skipped(drill, "the drills were stopped before it") | {"interrupted": True})
        elif why:
            results.append(skipped(drill, why))
        else:
            announce(number, sorted(flown))
            results.append(result := run_drill(drill, setup, offline, out, permit))
            halted = result["interrupted"] or (bool(setup.real_names) and not result["ok"])
    return results


def run_drill(
    drill: Drill, setup: Setup, offline: bool, out: Path | None, permit: "Permit | None" = None
) -> Result:
    log = new_log_path(out, setup, drill.name) if out else None
    if offline:
        warm_up(setup)
        return judge(drill, setup, simulate(setup, log))
    from stack.runners.realtime.launcher import fly

    return judge(
        drill, setup, fly(setup, log, "none" if _spares_dashboard(drill) else "plain", permit=permit)
    )


def _spares_dashboard(drill: Drill) -> bool:
    return not any(fault.process == "dashboard" for fault in drill.faults)
