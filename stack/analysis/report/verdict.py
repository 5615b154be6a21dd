"""The top of the page: did the flight pass, by how much, and what was flown."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

from logs import Flight
from logs.report import Check, Span, Tone
from stack.analysis.digits import arrivals, held_back, lowest_barriers
from stack.analysis.score import under_own_limits
from stack.config.setup import Setup


def judge(flight: Flight) -> tuple[str, Tone, list[str]]:
    """The headline, its tone and the reasons. The verdict is the one given when the flight ended."""
    summary = flight.summary
    if summary is None:
        return (
            "No verdict: the log was cut off",
            "warning",
            ["The log ends without the flight's summary. This page covers only what was recorded."],
        )
    reasons = list(summary["failures"])
    if summary["ok"] and under_own_limits(summary):
        reasons.append("It met the mission's looser pass marks, but not the filter's own limits.")
    reasons += [f"Degraded: {note}." for note in summary.get("degraded", ())]
    reasons += [f"Slowed: {summary['slowed']}."] if summary.get("slowed") else []
    reasons += [f"Too fast: {summary['too_fast']}."] if summary.get("too_fast") else []
    reasons += [f"Warned before take-off: {warning}." for warning in summary.get("warnings", ())]
    if not flight.complete:
        reasons.append("Part of the log is damaged or cut off, so the figures may have gaps.")
    if missed := summary.get("records_missed"):
        count = sum(missed.values()) if isinstance(missed, dict) else missed
        reasons += [f"The recorder missed {count} records."] if count else []
    return ("Passed", "good", reasons) if summary["ok"] else ("Failed", "bad", reasons)


def checks(summary: Mapping[str, Any], setup: Setup) -> list[Check]:
    links, spacing = setup.mission.connectivity, 2 * setup.mission.filter.radius
    floors: list[tuple[Any, ...]] = [
        ("Lowest λ₂", summary.get("min_lambda2"), "", links.epsilon if links else 0, setup.min_lambda2 or 0),
        ("Least spacing", summary.get("min_distance"), " m", spacing, setup.min_distance),
        ("Wall clearance", summary.get("min_wall_clearance"), " m", 0, min(setup.min_distance - spacing, 0)),
        *((f"Barrier {name}", value, "", 0, 0) for name, value in lowest_barriers(summary)),
    ]
    rows = [_floor(name, value, *marks) for name, value, *marks in floors if value is not None]
    rows += [
        Check(label.capitalize(), text, tone="plain" if label == "arrived" else "warning")
        for label, text in arrivals(summary)
    ]
    if ticks := summary.get("ticks"):
        fallbacks, gave_way = summary["fallbacks"], summary["gave_way"]
        rows.append(Check("Filter ticks", f"{ticks} at {summary['rate_hz']:g} Hz"))
        rows.append(Check("Fallbacks", str(fallbacks), tone="warning" if fallbacks else "plain"))
        rows += [
            Check(f"Gave way: {name}", f"{count} ticks", tone="warning") for name, count in gave_way.items()
        ]
        rows.append(Check("Solve, p50 / p99 / max", _timing(summary["solve_us"])))
    rows += [Check(f"Held back: {name}", text, tone="warning") for name, text in held_back(summary)]
    if ticks and "latency_us" in summary:
        rows.append(Check("Latency, p50 / p99 / max", _timing(summary["latency_us"])))
        rows.append(Check("Deadline misses", str(summary["deadline_misses"])))
    return rows


def _floor(name: str, value: float, unit: str, limit: float, pass_mark: float) -> Check:
    stated = f"≥ {limit:g}{unit}" + (f" (pass mark {pass_mark:.4g})" if pass_mark != limit else "")
    tone: Tone = "bad" if not value >= pass_mark else "warning" if value < limit else "good"
    return Check(name, f"{value:.4f}{unit}", stated, tone)


def _timing(quantiles: Mapping[str, float]) -> str:
    return " / ".join(f"{quantiles[key]:.0f}" for key in ("p50", "p99", "max")) + " µs"


def facts(flight: Flight, setup: Setup, phases: Sequence[Span]) -> dict[str, str]:
    simulated, limits = int(setup.simulated.sum()), setup.mission.filter
    counts = ((setup.count - simulated, "real"), (simulated, "simulated"))
    flown = sum(phase.end - phase.start for phase in phases if phase.label == "mission")
    offline = f"offline, {setup.physics} physics"
    found = {
        "About": setup.mission.description,
        "Drones": ", ".join(f"{count} {kind}" for count, kind in counts if count),
        "Run": ("real time" if flight.config["runner"] == "run" else offline)
        + f", seed {setup.seed}" * (simulated > 0),
        "Filter": f"order {limits.order}, margin {setup.margin:.3f} m" if setup.filter_on else "switched off",
        "Mission flown": f"{flown:.1f} s of {setup.mission.duration:g} s",
        "Started": _started(flight),
        "Log": f"{flight.path.name}, release {flight.config['release']}",
    }
    return {label: text for label, text in found.items() if text}


def _started(flight: Flight) -> str:
    epoch, plan = flight.config["epoch"], flight["plan"]
    if flight.config["runner"] != "run" or not len(plan):
        return ""
    return f"{datetime.fromtimestamp(epoch + plan['time'][0], UTC):%Y-%m-%d %H:%M:%S} UTC"
