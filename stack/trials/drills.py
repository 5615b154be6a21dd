"""Runs a drill, refuses one that would drop a real drone, and judges the outcome."""

from pathlib import Path
from typing import Any

from stack.analysis.score import Summary
from stack.config.drill import Drill
from stack.config.faults import Injection
from stack.config.loader import suggestion
from stack.config.setup import Setup, load_mission, make_setup
from stack.errors import InputError
from stack.flight.supervisor.failsafes import FAILSAFES
from stack.messages.vocabulary import Action
from stack.runners.injection import layer_of
from stack.runners.offline import simulate
from stack.runners.recording import new_log_path
from stack.runners.warmup import warm_up

Result = dict[str, Any]

_GENTLE_IMPACT = 1.0  # m/s, a drop of 5 cm
_REHEARSALS = 3


def drill_setup(
    drill: Drill,
    seed: int = 0,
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
    return make_setup(mission, lab, seed=seed, injection=injection, **({"hardware": hardware} if lab else {}))


def refusal(drill: Drill, setup: Setup, offline: bool) -> str | None:
    """Why this drill cannot run this way, if it cannot."""
    if offline and _needs_processes(drill):
        return "it concerns real processes or sockets, so it cannot run offline"
    real = {index + 1 for index in range(setup.count) if not setup.simulated[index]}
    for fault in drill.faults:
        at_our_edge = layer_of(fault) in ("mocap", "process", "operator") or fault.kind == "link_loss"
        if not at_our_edge and real & set(fault.drones or real):
            return f"{fault.kind} cannot be injected into real hardware"
    if setup.hardware == "mocap" and drill.phase == "takeoff":
        return "it needs a take-off, and the motors are off"
    return _danger(drill, setup, real) if setup.hardware == "flight" and real else None


def _needs_processes(drill: Drill) -> bool:
    return any(layer_of(fault) in ("process", "wire") for fault in drill.faults)


def _danger(drill: Drill, setup: Setup, real: set[int]) -> str | None:
    """The drill's own word is not enough: it is also rehearsed in simulation."""
    doomed = set(drill.expect.falls)
    for fault in drill.faults:
        for index, members in enumerate(setup.dongles):
            if fault.process == f"radio{index}":
                doomed |= {member + 1 for member in members}
    for seed in range(_REHEARSALS):
        if doomed & real:
            break
        rehearsal = make_setup(setup.mission, seed=seed, injection=setup.injection)
        warm_up(rehearsal)
        summary = simulate(rehearsal)
        ends = summary["touchdown"].values()
        doomed |= {number for number, end in enumerate(ends, 1) if end["impact_speed"] > _GENTLE_IMPACT}
        if (summary["closest_approach"] or 1) < 0.2:
            doomed |= real
    names = [setup.names[number - 1] for number in sorted(doomed & real)]
    return f"it would drop {', '.join(names)}; use --real radios, or make them virtual" if names else None


def run_drill(drill: Drill, setup: Setup, offline: bool, out: Path | None) -> Result:
    log = new_log_path(out, setup, drill.name) if out else None
    if offline:
        warm_up(setup)
        return judge(drill, setup, simulate(setup, log))
    from stack.runners.realtime.launcher import fly

    return judge(drill, setup, fly(setup, log, "none" if _spares_dashboard(drill) else "plain"))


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
            strike = summary["drill_start"] + min(max(fault.start, 0) for fault in drill.faults)
            reaction = round(matches[0]["time"] - strike, 4)
            if not 0 <= reaction <= (expect.within or float("inf")):
                notes["reaction"] = f"reacted after {reaction:.3f} s"
    notes |= _judge_outcome(drill, setup, summary)
    return _result(drill, notes) | {
        "reaction_s": reaction,
        "message": matches[0]["text"] if matches else None,
        "log": summary["log"],
        "interrupted": any(e["kind"] == "operator" and e["name"] == "quit" for e in events),
    }


def _judge_actions(
    drill: Drill, setup: Setup, summary: Summary, matches: list[dict[str, Any]]
) -> dict[str, str]:
    expect, events, notes = drill.expect, summary["events"], {}
    unnamed = {setup.names[number - 1] for number in expect.drones} - {event["drone"] for event in matches}
    if summary["drill_start"] is None:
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


def _judge_outcome(drill: Drill, setup: Setup, summary: Summary) -> dict[str, str]:
    expect, notes = drill.expect, {}
    flew = setup.hardware != "mocap"
    if expect.limits_hold and flew and summary["broken_limits"]:
        notes["limits"] = "; ".join(summary["broken_limits"])
    approach = summary["closest_approach"]
    if approach is not None and approach < expect.min_approach:
        notes["approach"] = f"two drones came within {approach:.2f} m"
    exempt = {setup.names[number - 1] for number in expect.falls}
    for name, end in summary["touchdown"].items():
        if end["motors_on"] or end["height"] > 0.1:
            notes["landed"] = (
                f"{name} ended at {end['height']:.2f} m, motors {'on' if end['motors_on'] else 'off'}"
            )
        elif name not in exempt and end["impact_speed"] > expect.max_impact:
            notes["impact"] = f"{name} hit the floor at {end['impact_speed']:.2f} m/s"
    return notes
