"""Draws what goes wrong in a flight, and when."""

from typing import Any, NamedTuple

import numpy as np

from stack.config.faults import DrillPhase, FaultSpec
from stack.config.mission import Mission

Random = np.random.Generator
Span = tuple[float, float]

NO_FAULT, SURVIVABLE, BEYOND_SAVING = "no fault", "survivable", "beyond saving"


class Mishap(NamedTuple):
    kind: str
    label: str = ""  # its row in the table, where that is not its kind
    drones: int = 0  # how many it strikes; 0 is all
    value: Span | None = None
    duration: Span | None = None  # None is for good
    passes: float = 0.0  # the chance that it lasts for a `duration` only
    process: str | None = None


_BRIEF = (0.05, 1.5)
_OPERATOR = (
    Mishap("operator_land"),
    Mishap("operator_hold"),
    Mishap("operator_steer", drones=1, value=(-180, 180)),
)
# A drone can be brought down after each of these. Beyond these values it cannot: the firmware's watchdog ends a
# longer loss of the link, and the weakest drone sinks at 1 m/s on nine tenths of its thrust.
SURVIVABLE_MISHAPS = (
    Mishap("occlude", drones=1, duration=_BRIEF, passes=0.4),
    Mishap("occlude", "occlude, several", drones=3, duration=_BRIEF, passes=0.4),
    Mishap("vanish", drones=1, duration=_BRIEF, passes=0.4),
    Mishap("freeze", drones=1, duration=_BRIEF, passes=0.4),
    Mishap("nan_pose", drones=1, duration=_BRIEF, passes=0.4),
    Mishap("flicker", drones=1, value=(2, 10)),
    Mishap("jump", drones=1, value=(0.1, 1.5), duration=_BRIEF, passes=0.4),
    Mishap("swap", drones=2, duration=_BRIEF, passes=0.4),
    Mishap("flip", drones=1, duration=(0.02, 0.6), passes=0.6),
    Mishap("yaw_jump", drones=1, value=(60, 180), duration=_BRIEF, passes=0.4),
    Mishap("silence", duration=_BRIEF, passes=0.4),
    Mishap("edit_mode", duration=_BRIEF, passes=0.4),
    Mishap("restart", value=(0.05, 2.0)),
    Mishap("delay", value=(0.02, 0.25), duration=_BRIEF, passes=0.4),
    Mishap("backlog", value=(0.05, 0.2), duration=_BRIEF, passes=0.6),
    Mishap("gaps", value=(0.03, 0.2)),
    Mishap("link_loss", "link_loss, a burst", drones=1, duration=(0.1, 0.6), passes=1.0),
    Mishap("link_loss", "link_loss, a share", value=(0.05, 0.4), duration=_BRIEF, passes=0.4),
    Mishap("link_delay", drones=1, value=(0.01, 0.05)),
    Mishap("telemetry_loss", drones=1, duration=_BRIEF, passes=0.4),
    Mishap("low_battery", drones=1, value=(3.0, 3.09)),
    Mishap("weak_thrust", drones=1, value=(0.9, 0.97)),
    Mishap("push", drones=1, value=(-1.0, 1.0), duration=_BRIEF, passes=0.6),
    Mishap("spin", drones=1, value=(150, 450)),
    *(
        Mishap("kill_process", f"kill {name}", process=name)
        for name in ("mocap", "filter", "altitude", "supervisor")
    ),
    *(
        Mishap("freeze_process", f"freeze {name}", process=name)
        for name in ("mocap", "filter", "altitude", "supervisor")
    ),
    *_OPERATOR,
)
FATAL_MISHAPS = (
    Mishap("link_loss", "link_loss, for good", drones=1),
    Mishap("tumble", drones=1),
    Mishap("reboot", drones=1),
)
# In a lab that tracks markers, these are half of the survivable faults.
_MARKER_MISHAPS = (
    Mishap("ghosts", value=(1, 6), duration=_BRIEF, passes=0.3),
    Mishap("reflection", drones=2, value=(0.015, 0.3), duration=_BRIEF, passes=0.3),
    Mishap("decoy", drones=2, value=(0.02, 0.3)),
    Mishap("hidden_marker", drones=3, value=(1, 2), duration=_BRIEF, passes=0.7),
)
_CONTROLLER_MISHAPS = (Mishap("freeze_process", "freeze controller", process="controller"),)

# Of every sixteen flights, five have no fault, ten a survivable one, and one loses a drone.
_CYCLE = (SURVIVABLE, NO_FAULT, SURVIVABLE) * 5 + (BEYOND_SAVING,)
_SECOND_FAULT, _OPERATOR_TOO = 0.2, 0.15


class Trouble(NamedTuple):
    severity: str
    phase: DrillPhase
    faults: list[
        tuple[str, FaultSpec]
    ]  # with their labels; a landing that only ends an open mission has none
    falls: tuple[int, ...]


def draw_trouble(random: Random, number: int, mission: Mission, markers: bool = False) -> Trouble:
    severity, count = _CYCLE[number % len(_CYCLE)], len(mission.drones)
    if severity == NO_FAULT:
        return Trouble(severity, "mission", [], ())
    # How long each phase usually lasts.
    seconds: dict[DrillPhase, float] = {
        "takeoff": 1.7 + 0.4 * min(count, 8),
        "transit": 3.0,
        "mission": mission.duration,
        "land": 0.7 + 1.5 * mission.height,
    }
    phase = list(seconds)[random.choice(4, p=[0.15, 0.1, 0.55, 0.2])]
    survivable = [mishap for mishap in SURVIVABLE_MISHAPS if count > 1 or mishap.kind != "swap"]
    survivable += _CONTROLLER_MISHAPS if mission.control.nominal else ()
    survivable += _MARKER_MISHAPS * (len(survivable) // len(_MARKER_MISHAPS)) if markers else ()
    pool = FATAL_MISHAPS if severity == BEYOND_SAVING else survivable
    chosen = [pool[random.integers(len(pool))]]
    if severity == SURVIVABLE and random.random() < _SECOND_FAULT * (1 + 2 * markers):
        others = [
            mishap
            for mishap in survivable
            if mishap.kind != chosen[0].kind or mishap.process != chosen[0].process
        ]
        chosen.append(others[random.integers(len(others))])
    if random.random() < _OPERATOR_TOO:
        chosen.append(_OPERATOR[random.integers(len(_OPERATOR))])
    first = random.uniform(0, seconds[phase])
    times = [first, *np.maximum(first + random.uniform(-1, 2, len(chosen) - 1), 0)]
    faults = [(m.label or m.kind, _spec(random, m, at, count)) for m, at in zip(chosen, times, strict=True)]
    opened = [spec.start for _, spec in faults if spec.kind in ("operator_hold", "operator_steer")]
    if opened:  # such a mission stays open until the operator lands it
        pause = random.uniform(0.5, 3)
        if random.random() < 0.5:
            faults.append(("", FaultSpec(kind="operator_resume", at=round(max(opened) + pause, 3))))
        faults.append(
            ("", FaultSpec(kind="operator_land", at=round(max(opened) + pause + random.uniform(0, 3), 3)))
        )
    return Trouble(severity, phase, faults, faults[0][1].drones if severity == BEYOND_SAVING else ())


def _spec(random: Random, mishap: Mishap, at: float, count: int) -> FaultSpec:
    keys: dict[str, Any] = {"kind": mishap.kind, "at": round(float(at), 3), "process": mishap.process}
    keys["drones"] = sorted((1 + random.choice(count, min(mishap.drones, count), replace=False)).tolist())
    if mishap.value:
        keys["value"] = round(random.uniform(*mishap.value), 3)
    if mishap.duration and random.random() < mishap.passes:
        keys["duration"] = round(random.uniform(*mishap.duration), 3)
    return FaultSpec(**keys)
