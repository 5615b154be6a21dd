"""Holds a flight's summary against what its drill expects."""

from typing import Any

from stack.analysis.score import Summary
from stack.config.drill import Drill
from stack.config.faults import FaultSpec
from stack.config.setup import Setup
from stack.messages.vocabulary import Action

Result = dict[str, Any]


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
        too_far = "takeoff" if expect.cause == "arming" else "arm"
        if not matches or any(e["name"] == too_far for e in events):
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
    short = [
        f"{name}: {found['text']}" for name, found in summary["not_arrived"].items() if found["required"]
    ]
    if short and flew and not drill.faults:
        notes["arrival"] = "; ".join(short)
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
