"""The panels that are rows of text: latency, drones and events."""

import textwrap
from functools import lru_cache

import numpy as np
from rich.cells import cell_len
from rich.segment import Segment
from rich.style import Style

from stack.analysis.timing import Histogram
from stack.dashboard.cells import (
    BAD,
    BOLD,
    FAINT,
    GOOD,
    PICKED,
    PLAIN,
    WARN,
    Block,
    Column,
    number,
    rule,
    table,
)
from stack.dashboard.flight import Flight
from stack.dashboard.text import printable
from stack.messages.vocabulary import Action, EventKind, Mode, is_in_distress

Cell = tuple[str, Style]

LATENCY_ROWS = 6

_LATENCY = (
    Column("latency µs", 10, left=True),
    Column("p50", 4),
    Column("p99", 5),
    Column("max", 5, need=5),
    Column("p99 since frame", 27, left=True, need=1),
    Column("due", 4, need=4),
    Column("Hz", 3, need=3),
    Column("miss", 4),
)
_BAR = 20
_QUIET_LINK = 0.5  # s
_FAULT_PINNED = 15.0  # s for which routine events cannot push a fault off the screen


def latency(flight: Flight, width: int) -> Block:
    """Each stage's own time. `due` and `miss` count from the frame's arrival."""
    rows = [_stage(flight, name, name, stage.own) for name, stage in flight.timing.stages.items()]
    rows.append(_stage(flight, "end to end", "radio", flight.timing.stages["radio"].since_arrival))
    return table(_LATENCY, rows, width)


def _stage(flight: Flight, label: str, name: str, times: Histogram) -> list[Cell]:
    stage, rate = flight.timing.stages[name], flight.rates[name]
    due = stage.deadline * 1e6
    late = stage.since_arrival.summary()["p99"]
    filled = round(_BAR * min(late / due, 1))
    return [
        (label, BOLD if label != name else PLAIN),
        *((_count(v) if times.total else "-", WARN if v > due else PLAIN) for v in times.summary().values()),
        ("━" * filled + "·" * (_BAR - filled) + f" {_count(late)}", WARN if late > due else GOOD),
        (_count(due), PLAIN),
        (f"{rate:.0f}", PLAIN if rate or not times.total else BAD),
        (_count(stage.misses, 4), WARN if stage.misses else PLAIN),
    ]


def _count(value: float, width: int = 5) -> str:
    for unit, size in (("", 1), ("k", 1e3), ("M", 1e6)):
        if len(text := f"{value / size:.0f}{unit}") <= width:
            break
    return text


def drones(flight: Flight, width: int, height: int, page: int) -> Block:
    """When they do not all fit, those in trouble and the priority drone come first, and `page` turns."""
    plan, count = flight.plan, len(flight.names)
    shown, footer = list(range(count)), []
    if count >= height:
        size = max(height - 2, 1)
        shown.sort(key=lambda i: (-plan.action[i], i != plan.priority))
        pages = -(-count // size)
        shown = shown[page % pages * size :][:size]
        footer = [[Segment(f"{count} drones, page {page % pages + 1} of {pages}: n shows the next", FAINT)]]
    positions, speeds = flight.positions, np.linalg.norm(flight.state.velocity, axis=1)
    rows = [_drone(flight, i, positions[i].tolist(), speeds[i]) for i in shown]
    digits = len(str(count))
    longest = max(5, *map(cell_len, flight.names))
    columns = (
        Column("#", digits),
        Column("drone", min(longest, max(width - 72 - digits, 7), 24), left=True),
        Column("mode", 8, left=True),
        *(Column(axis, 5, need=7 if axis == "z" else 6) for axis in "xyz"),
        Column("m/s", 4, need=3),
        Column("volt", 4, need=5),
        Column("link", 5, need=4),
        Column("thrust", 6, need=2),
        Column("tilt", 4, need=1),
        Column("failsafe/goal", 13, left=True),
    )
    return table(columns, rows, width) + footer


def _drone(flight: Flight, i: int, position: list[float], speed: float) -> list[Cell]:
    mode, action = Mode(flight.plan.mode[i]), Action(flight.plan.action[i])
    own = PICKED if i == flight.plan.priority else PLAIN
    unseen = flight.now - flight.state.time + flight.state.age[i] > _QUIET_LINK
    quiet = max(flight.now - flight.heard_at[i], 0.0)
    link = f"{quiet * 1e3:.0f}ms" if quiet < 0.999 else f"{quiet:.0f}s" if quiet > 0 else "-"
    return [
        (str(i + 1), own),
        (flight.names[i], own),
        (mode.label, BAD if is_in_distress(mode) else PLAIN if mode else FAINT),
        *((number(value, 2 if abs(value) < 9.99 else 1), BAD if unseen else PLAIN) for value in position),
        (number(speed if position[0] == position[0] else np.nan), PLAIN),
        (number(flight.battery[i] or np.nan), PLAIN),
        (link, BAD if quiet > _QUIET_LINK else PLAIN),
        (number(flight.vertical.thrust_scale[i] or np.nan), PLAIN),
        (number(flight.planar.tilt_gain[i] or np.nan), PLAIN),
        (action.label.replace("_", " "), BAD if action > Action.WARN else WARN)
        if action
        else _goal(flight, i),
    ]


def _goal(flight: Flight, i: int) -> Cell:
    plan = flight.plan
    distance, seconds = plan.off_goal[i], plan.arrived_at[i] - plan.clock_began
    if not distance > 0:
        return "-", FAINT
    if seconds >= 0:
        return f"there {seconds:.1f} s", GOOD
    if plan.stuck[i] and (limits := flight.held_by(i)):
        return f"{distance:.1f}m {printable(limits[-1])}", WARN
    return f"{distance:.1f} m to go", PLAIN


def events(flight: Flight, width: int, height: int) -> Block:
    """The latest that fit, each in full, with recent faults before anything else, the worst first."""

    def urgency(index: int) -> tuple[int, int]:
        time, kind, action, _ = flight.events[index]
        trouble = kind in (EventKind.FAULT, EventKind.CHECK_FAILED) and flight.now - time < _FAULT_PINNED
        return 1 + action if trouble else -1 if kind == EventKind.CHECK_PASSED else 0, index

    chosen: dict[int, Block] = {}
    space = height - 1
    for index in sorted(range(len(flight.events)), key=urgency, reverse=True):
        time, kind, action, text = flight.events[index]
        lines = _wrap(text, max(width - 7, 8))
        if len(lines) > space and chosen:
            break
        stamps = [f"{time - flight.start:6.1f} ", *[" " * 7] * (len(lines) - 1)]
        style = _event_style(kind, action)
        chosen[index] = [[Segment(a, FAINT), Segment(b, style)] for a, b in zip(stamps, lines, strict=True)]
        space -= len(lines)
    return [rule("events", width), *(line for index in sorted(chosen) for line in chosen[index])]


def fault_lines(flight: Flight, width: int) -> int:
    """How many lines it takes to show the longest recent fault, fix included."""
    recent = (
        len(_wrap(text, max(width - 7, 8)))
        for time, kind, _, text in flight.events
        if kind in (EventKind.FAULT, EventKind.CHECK_FAILED) and flight.now - time < _FAULT_PINNED
    )
    return max(recent, default=0)


@lru_cache(maxsize=256)
def _wrap(text: str, width: int) -> list[str]:
    return textwrap.wrap(text, width) or [""]


def _event_style(kind: EventKind, action: Action) -> Style:
    if kind == EventKind.CHECK_FAILED or (kind == EventKind.FAULT and action > Action.WARN):
        return BAD
    return {EventKind.FAULT: WARN, EventKind.CLEARED: GOOD}.get(kind, PLAIN)
