"""Small missions written out in a test, and flown offline."""

import numpy as np

from stack.config.faults import FaultSpec, Injection
from stack.config.mission import Mission
from stack.config.setup import make_setup
from stack.runners.offline import simulate

TABLE = {
    "name": "table",
    "kind": "keep-out",
    "shape": {"kind": "box", "size": [1.2, 1.2, 0.8], "center": [0, 0, 0.4]},
}


def going(start, *points, speed=0.8, **keys):
    return {
        "start": start,
        "reference": {"kind": "waypoints", "points": points or [start], "speed": speed},
    } | keys


def mission(*drones, duration=5.0, **keys):
    named = [{"name": f"d{number}"} | drone for number, drone in enumerate(drones, 1)]
    keys["simulation"] = {"radio_rate_hz": 50} | keys.get("simulation", {})
    document = {"version": 1, "name": "test", "duration": duration, "dimensions": len(drones[0]["start"])}
    return Mission.model_validate(document | keys | {"drones": named})


def crowd(count=7, **keys):
    """A ring that closes on its centre."""
    angles = np.arange(count) * 2 * np.pi / count
    return mission(*(going([1.3 * np.cos(a), 1.3 * np.sin(a)], [0.0, 0.0]) for a in angles), **keys)


def fly(flown, *faults, seed=0, phase="mission", log=None):
    injection = Injection(phase=phase, faults=[FaultSpec(**fault) for fault in faults])
    return simulate(make_setup(flown, seed=seed, injection=injection), log)


def raised(summary):
    return [event["name"] for event in summary["events"] if event["kind"] == "fault"]


def hardest(summary):
    return max(end["impact_speed"] for end in summary["touchdown"].values())
