"""A search's outcomes, counted by severity and by fault."""

from collections.abc import Iterator
from typing import Any

from stack.trials.stress.mishaps import BEYOND_SAVING, NO_FAULT, SURVIVABLE

HEADERS = ("fault", "result", "flights", "failed", "closest", "hardest touchdown")


def tally(outcomes: list[dict[str, Any]]) -> dict[str, Any]:
    """A flight with two faults counts under both."""
    severities = {
        name: [o for o in outcomes if o["severity"] == name] for name in (NO_FAULT, SURVIVABLE, BEYOND_SAVING)
    }
    faults: dict[str, list[dict[str, Any]]] = {}
    for outcome in outcomes:
        # What loses a drone is listed by itself, whatever the operator did meanwhile.
        for label in dict.fromkeys(outcome["faults"][: 1 if outcome["severity"] == BEYOND_SAVING else None]):
            faults.setdefault(label, []).append(outcome)
    return {
        "totals": {name: _count(group) for name, group in severities.items() if group},
        "dead_reckoning": _coverage([found for o in outcomes for found in o["dead_reckoning"]]),
        "by_fault": {label: _count(faults[label]) for label in sorted(faults)},
    }


def _coverage(drones: list[dict[str, float]]) -> dict[str, float | None]:
    """How long drones flew untracked, and for what share of that their error was within their uncertainty."""
    seconds, covered = (sum(drone[key] for drone in drones) for key in ("seconds", "covered_seconds"))
    return {"seconds": round(seconds, 1), "covered": covered / seconds if seconds else None}


def _count(group: list[dict[str, Any]]) -> dict[str, Any]:
    def known(key: str) -> list[float]:
        return [outcome[key] for outcome in group if outcome[key] is not None]

    return {
        "flights": len(group),
        "failed": sum(bool(outcome["notes"]) for outcome in group),
        "closest_approach": min(known("closest_approach"), default=None),
        "hardest_touchdown": max(known("hardest_touchdown"), default=None),
        "healthy_cut_in_air": sum("cut_in_air" in outcome["notes"] for outcome in group),
        "fallen_on": sum(outcome["fallen_on"] for outcome in group),
    }


def rows(document: dict[str, Any]) -> Iterator[list[str]]:
    totals = {f"all: {name}": count for name, count in document["totals"].items()}
    for label, count in (document["by_fault"] | totals).items():
        closest, hardest = count["closest_approach"], count["hardest_touchdown"]
        yield [
            label,
            "FAIL" if count["failed"] else "pass",
            str(count["flights"]),
            str(count["failed"]),
            "" if closest is None else f"{closest:.2f} m",
            "" if hardest is None else f"{hardest:.2f} m/s",
        ]
