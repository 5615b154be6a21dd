"""The lines above and below the panels: the phase, the limits and the keys."""

import numpy as np
from rich.cells import cell_len
from rich.segment import Segment

from stack.dashboard.cells import (
    ALARM,
    BAD,
    BOLD,
    FAINT,
    GOOD,
    PLAIN,
    REVERSE,
    TITLE,
    WARN,
    Line,
    number,
    shorten,
)
from stack.dashboard.flight import SILENCE, Flight
from stack.dashboard.text import printable
from stack.messages.vocabulary import Phase

_HARDWARE = {
    "none": Segment("simulated", PLAIN),
    "flight": Segment("REAL DRONES", WARN + BOLD),
    "radios": Segment("real radios, no thrust", WARN),
    "mocap": Segment("real mocap, motors off", WARN),
}
_PHASE_STYLE = {Phase.MISSION: GOOD, Phase.HOLD: WARN, Phase.LAND: WARN}


def _join(parts: list[tuple[int, Line]], width: int) -> Line:
    """The parts in order, less the least needed ones that do not fit."""
    parts = [part for part in parts if part[1]]
    while len(parts) > 1 and sum(Segment.get_line_length(line) + 2 for _, line in parts) - 2 > width:
        parts.remove(min(reversed(parts), key=lambda part: part[0]))
    return [segment for _, line in parts for segment in (*line, Segment("  "))]


def heading(flight: Flight, width: int) -> Line:
    scene, phase = flight.scene, flight.phase
    clock = f"t {flight.plan.clock:.1f}" + (f"/{scene.duration:g} s" if scene.duration else " s")
    mission = printable(scene.mission)
    order = Segment(f"order {scene.order} filter") if scene.filter_on else Segment(" FILTER OFF ", ALARM)
    return _join(
        [
            (8, [Segment(f" {phase.name} ", _PHASE_STYLE.get(phase, PLAIN) + BOLD + REVERSE)]),
            (9, [Segment(f" {alarm} ", ALARM)] if (alarm := _alarm(flight)) else []),
            (6, [Segment(clock, BOLD)]),
            (3, [Segment(shorten(mission, min(cell_len(mission), 24)), TITLE)]),
            (5, [_HARDWARE[scene.hardware]]),
            (1 if scene.filter_on else 7, [order]),
            (2, [Segment(f"margin {scene.margin * 1e3:.0f} mm")]),
        ],
        width,
    )


def _alarm(flight: Flight) -> str:
    if flight.run.stopped:
        return "EMERGENCY STOP"
    if flight.phase > Phase.PREFLIGHT and flight.phase != Phase.DONE:
        if not flight.supervised:
            return "SUPERVISOR SILENT"
        if flight.now - flight.state.time > SILENCE:
            return "MOCAP SILENT"
    return ""


def limits(flight: Flight, width: int) -> Line:
    scene = flight.scene
    current = len(flight.history) and flight.now - flight.history[-1, 0] < SILENCE
    spacing, lambda2 = flight.history[-1, 1:3] if current else (np.nan, np.nan)
    gave_way, active = (printable(" ".join(scene.named(b))) for b in (flight.gave_way, flight.active))
    lowest = f"lowest: {number(flight.lowest[0], 3)} m"
    parts = [(8, _against("spacing", spacing, scene.min_distance, f"{scene.min_distance:g} m"))]
    if scene.epsilon is not None:
        parts.insert(0, (8, _against("λ₂", lambda2, scene.epsilon, f"ε {scene.epsilon:g}")))
        lowest = f"lowest: λ₂ {number(flight.lowest[1], 3)}, spacing {number(flight.lowest[0], 3)} m"
    space = width - sum(Segment.get_line_length(line) + 2 for _, line in parts)
    if gave_way:
        parts.append((9, [Segment(f"gave way: {gave_way}"[: max(space, 20)], BAD)]))
    if active:
        parts.append((5, [Segment(f"active: {active}"[: max(space, 20)], WARN)]))
    if width >= 120 and np.isfinite(flight.lowest).any():
        parts.insert(1 + (scene.epsilon is not None), (1, [Segment(lowest, FAINT)]))
    return _join(parts, width)


def _against(name: str, value: float, limit: float, limit_text: str) -> Line:
    if np.isnan(value):
        return [Segment(f"{name} - ({limit_text})", FAINT)]
    short = round(value, 3) < limit
    return [
        Segment(f"{name} "),
        Segment(number(value, 3), BAD if short else GOOD + BOLD),
        Segment(f" {'<' if short else '≥'} {limit_text}"),
    ]


def keys(flight: Flight, width: int, attached: bool) -> Line:
    phase = flight.phase
    steering = phase in (Phase.MISSION, Phase.HOLD)
    offered = [
        (9, "Ctrl-X", "cut motors", True),
        (8, "l", "land", phase != Phase.LANDED),
        (8, "t", "take off", phase == Phase.LANDED),
        (6, "h", "hold", steering),
        (6, "r", "resume", steering),
        (5, "1-9", "pick", steering),
        (1, "tab", "next", steering),
        (4, "←↑↓→", "goal", steering),
        (3, "+ -", "height", steering and flight.scene.dimensions == 3),
        (2, "click", "goal", steering),
        (0, "z", "zoom", True),
        (7, "q", "leave" if attached else "quit", True),
    ]
    parts = [
        (need, [Segment(key, ALARM if need == 9 else TITLE), Segment(f" {meaning}")])
        for need, key, meaning, useful in offered
        if useful
    ]
    return _join(parts, width)
