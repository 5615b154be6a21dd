"""Runs a drill, refuses one that would drop a real drone, and judges the outcome."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stack.analysis.score import Summary
from stack.config.drill import Drill
from stack.config.faults import FaultSpec, Injection
from stack.config.loader import suggestion
from stack.config.setup import Setup, load_mission, make_setup, rehearsal_of, rehearsal_setup
from stack.errors import InputError
from stack.flight.supervisor.failsafes import FAILSAFES
from stack.messages.processes import kind_of, processes_for
from stack.messages.vocabulary import Action
from stack.runners.injection import layer_of
from stack.runners.offline import simulate
from stack.runners.recording import new_log_path
from stack.runners.warmup import warm_up

if TYPE_CHECKING:  # it needs Linux, and offline drills do not
    from stack.messages.registry import Permit

Result = dict[str, Any]

_GENTLE_IMPACT = 1.0  # m/s, a drop of 5 cm
_REHEARSALS = 3


def drill_setup(
    drill: Drill,
    seed: int | None = None,
    lab: Path | None = None,
    hardware: str = "radios",
    disabled: tuple[str, ...] = (),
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
    if lab:
        setup = make_setup(mission, lab, hardware=hardware, **options)
    elif drill.simulated_lab:
        setup = rehearsal_setup(mission, Path(drill.simulated_lab), **options)
    else:
        setup = make_setup(mission, **options)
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


def refusal(drill: Drill, setup: Setup, offline: bool) -> str | None:
    """Why this drill cannot run this way, if it cannot."""
    if offline and _needs_processes(drill):
        return "it concerns sockets, or a process that exists only in real time, so it cannot run offline"
    real = {index + 1 for index in range(setup.count) if not setup.simulated[index]}
    for fault in drill.faults:
        at_our_edge = layer_of(fault) in ("mocap", "process", "operator") or fault.kind == "link_loss"
        if not at_our_edge and real & set(fault.drones or real):
            return f"{fault.kind} cannot be injected into real hardware"
    if setup.hardware == "mocap" and drill.phase != "mission":
        return "it needs a take-off, and the motors are off"
    return _danger(drill, setup, real) if setup.hardware == "flight" and real else None


def _needs_processes(drill: Drill) -> bool:
    return any(
        layer_of(fault) == "wire" or fault.process in ("dashboard", "physics") for fault in drill.faults
    )


def _danger(drill: Drill, setup: Setup, real: set[int]) -> str | None:
    """The drill's own word is not enough: it is also rehearsed in simulation."""
    doomed, faults = set(drill.expect.falls), []
    for fault in drill.faults:
        if fault.process and kind_of(fault.process) == "radio":
            # Offline one radio serves every drone, so this one's loss is that of its drones' links.
            served = tuple(member + 1 for member in setup.dongles[int(fault.process.removeprefix("radio"))])
            doomed |= set(served)
            faults += [
                FaultSpec(kind="link_loss", at=fault.at, drones=served),
                FaultSpec(kind="operator_land", at=fault.at),
            ]
        elif fault.process == "physics" and not setup.simulated.all():
            return "the loss of the physics process cannot be rehearsed"
        else:
            faults.append(fault)
    injection = setup.injection.model_copy(update={"faults": tuple(faults)})
    for seed in range(_REHEARSALS):
        if doomed & real:
            break
        lab = rehearsal_of(setup.lab, "the lab file")
        rehearsal = Setup(mission=setup.mission, lab=lab, seed=seed, injection=injection)
        warm_up(rehearsal)
        summary = simulate(rehearsal)
        if summary["drill_start"] is None and drill.expect.action != "refuse":
            return f"its rehearsal never got as far as the fault: {'; '.join(summary['failures'])}"
        harmed = {name for harm in summary["harm"] for name in harm["drones"]}
        harmed |= {name for name, end in summary["touchdown"].items() if end["impact_speed"] > _GENTLE_IMPACT}
        doomed |= {setup.names.index(name) + 1 for name in harmed}
        if (summary["closest_approach"] or 1) < 0.2:
            doomed |= real
    names = [setup.names[number - 1] for number in sorted(doomed & real)]
    return f"it would drop {', '.join(names)}; use --real radios, or make them virtual" if names else None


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


def skipped(drill: Drill, why: str) -> Result:
    return _result(drill, {"skipped": why}) | {"ok": None}


def _result(drill: Drill, notes: dict[str, str]) -> Result:
    return {
        "name": drill.name,
        "ok": not notes,
        "expected": drill.expect.action,
        "reaction_s": None,
        "bound_s": drill.expect.within,
        "notes": notes,
        "message": None,
        "log": None,
        "interrupted": False,
        "degraded": [],
    }


def judge(drill: Drill, setup: Setup, summary: Summary) -> Result:
    """`notes` holds one sentence per broken expectation."""
    expect, events, notes = drill.expect, summary["events"], {}
    wanted = "check_failed" if expect.action == "refuse" else "fault"
    matches = [e for e in events if e["kind"] == wanted and e["name"] == expect.cause]
    reaction = None
    if expect.action == "refuse":
        if not matches or any(e["name"] == "arm" for e in events):
            notes["action"] = f"the {expect.cause} check did not refuse the take-off"
    else:
        notes |= _judge_actions(drill, setup, summary, matches)
        if matches and summary["drill_start"] is not None:
            strike = summary["drill_start"] + min((max(fault.start, 0) for fault in drill.faults), default=0)
            reaction = round(matches[0]["time"] - strike, 4)
            if not 0 <= reaction <= (expect.within or float("inf")):
                notes["reaction"] = f"reacted after {reaction:.3f} s"
    if (
        expect.action != "refuse"
        and summary["drill_start"] is not None
        and (missed := unstruck(drill, summary))
    ):
        notes["struck"] = (
            f"{' and '.join(fault.kind for fault in missed)} never struck: the flight was over by then"
        )
    notes |= _judge_outcome(drill, setup, summary)
    return _result(drill, notes) | {
        "reaction_s": reaction,
        "message": matches[0]["text"] if matches else None,
        "log": summary["log"],
        "interrupted": _interrupted(drill, events),
        "degraded": summary["degraded"],
    }


def unstruck(drill: Drill, summary: Summary) -> list[FaultSpec]:
    """The faults whose time had not come when the last motor stopped."""
    start, ends = summary["drill_start"], [event["time"] for event in summary["events"]]
    over = summary["whole_flight"]["motors_off_at"]
    over = max(ends, default=0.0) if over is None else over
    # An emergency stop ends the flight as it strikes.
    return [
        f for f in drill.faults if f.at != "power-on" and (start is None or start + f.start > over + 0.02)
    ]


def _interrupted(drill: Drill, events: list[dict[str, Any]]) -> bool:
    """Whether a person stopped or landed it."""
    kinds, names = (
        {fault.kind for fault in drill.faults},
        {(event["kind"], event["name"]) for event in events},
    )
    return (
        ("operator", "quit") in names
        or (("operator", "land") in names and "operator_land" not in kinds)
        or (("fault", "emergency_stop") in names and "operator_stop" not in kinds)
    )


def _judge_actions(
    drill: Drill, setup: Setup, summary: Summary, matches: list[dict[str, Any]]
) -> dict[str, str]:
    expect, events, notes = drill.expect, summary["events"], {}
    unnamed = {setup.names[number - 1] for number in expect.drones} - {event["drone"] for event in matches}
    if summary["drill_start"] is None and drill.faults:
        notes["action"] = f"the fault never struck: {'; '.join(summary['failures'])}"
    elif expect.cause and (unnamed or not any(event["action"] == expect.action for event in matches)):
        notes["action"] = f"no {expect.action} from {expect.cause}" + (
            f" for {', '.join(sorted(unnamed))}" * bool(unnamed)
        )
    allowed = max(Action[(expect.worst or expect.action).upper()], Action.WARN)
    excess = [
        event for event in events if event["kind"] == "fault" and Action[event["action"].upper()] > allowed
    ]
    if excess:
        notes["excess"] = f"{excess[0]['name']} gave {excess[0]['action']}, worse than {allowed.label}"
    if expect.completes is not None and summary["completed"] != expect.completes:
        notes["completes"] = "the mission " + (
            "did not complete" if expect.completes else "went on to its end"
        )
    return notes


def beyond_saving(drill: Drill, setup: Setup, summary: Summary) -> set[str]:
    """The drones that the drill gives up, and any that one of those fell on."""
    doomed = {setup.names[number - 1] for number in drill.expect.falls}
    for harm in summary["harm"]:
        if harm["kind"] == "contact" and doomed & set(harm["falling"]):
            doomed |= set(harm["drones"])
    return doomed


def _judge_outcome(drill: Drill, setup: Setup, summary: Summary) -> dict[str, str]:
    expect, notes = drill.expect, {}
    flew = setup.hardware != "mocap"
    broken = summary["broken_limits"] + summary["whole_flight"]["broken_limits"] * (not drill.faults)
    if expect.limits_hold and flew and broken:
        notes["limits"] = "; ".join(broken)
    exempt = beyond_saving(drill, setup, summary)
    for harm in summary["harm"]:
        # A hard landing is held to the drill's own bound below, where the truth is known.
        judged_below = harm["kind"] == "hard_landing" and harm["drones"][0] in summary["touchdown"]
        if not judged_below and not set(harm["drones"]) <= exempt:
            notes.setdefault(harm["kind"], harm["text"])
    approach = summary["closest_approach"]
    if approach is not None and approach < expect.min_approach:
        notes["approach"] = f"two drones came within {approach:.2f} m"
    for name, end in summary["touchdown"].items():
        if end["motors_on"] or end["height"] > 0.1:
            notes["landed"] = (
                f"{name} ended at {end['height']:.2f} m, motors {'on' if end['motors_on'] else 'off'}"
            )
        elif name not in exempt and end["impact_speed"] > expect.max_impact:
            notes["impact"] = f"{name} hit the floor at {end['impact_speed']:.2f} m/s"
    return notes
