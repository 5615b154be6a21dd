"""What obstacles cost the filter, and whether a large swarm flies among them in real time."""

import tempfile
from collections.abc import Callable
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from filter import Route
from stack.config.mission import Mission
from stack.config.setup import Setup, make_setup
from stack.messages.vocabulary import CONSTRAINTS
from stack.runners.offline.quadrotor import QuadrotorFlight
from stack.runners.realtime.launcher import fly
from stack.runners.recording import new_log_path
from stack.runners.warmup import warm_up
from stack.trials.bench.scenarios import lattice

_SPACING, _WIDTH = 0.75, 0.25  # m between sites, and across an obstacle
_SWAY = 0.1  # m


def forest(drones: int, obstacles: int, seconds: float, planted: bool = True, swaying: bool = False) -> Setup:
    """Linked drones try to scatter from a lattice, of which some sites hold boxes and cylinders."""
    sites = lattice(drones + obstacles, _SPACING)
    taken = np.linspace(2, len(sites) - 1, obstacles).round().astype(int)
    barriers = []
    for k, site in enumerate(sites[taken].tolist() if planted else ()):
        box = {"kind": "box", "size": [_WIDTH, _WIDTH, 2.0], "yaw_deg": 17.0 * k % 90}
        shape = box if k % 2 else {"kind": "cylinder", "radius": _WIDTH / 2, "height": 2.0}
        motion = (
            {"motion": {"kind": "swing", "to": [site[0] + _SWAY, site[1]], "period": 4.0}} if swaying else {}
        )
        barriers.append(
            {"name": f"tree{k}", "kind": "keep-out", "shape": shape | motion | {"center": [*site, 1.0]}}
        )
    wall = 2 * float(np.abs(sites).max()) + 1
    mission = {
        "version": 1,
        "name": f"forest-{drones}",
        "duration": seconds,
        "height": 0.5,
        "drones": [
            {
                "name": f"uav{k}",
                "start": [x, y],
                "pad": [x, y],
                "reference": {"kind": "swing", "to": [2 * x, 2 * y], "period": 10.0},
            }
            for k, (x, y) in enumerate(np.delete(sites, taken, axis=0).tolist())
        ],
        "barriers": barriers,
        "connectivity": {"range": 1.7, "epsilon": 0.1},
        "control": {"resolve_deadlocks": False},
        "simulation": {"room": {"low": [-wall, -wall, 0.0], "high": [wall, wall, 2.5]}, "radio_rate_hz": 60},
    }
    return make_setup(Mission.model_validate(mission))


def step_costs(drones: int, obstacles: int, seconds: float) -> list[dict[str, Any]]:
    """The filter's step in lock-step flights, over the whole mission or, with obstacles, while one holds a drone back.

    The flights take turns, a batch at a time, so that the machine's drift meets each alike.
    """
    setups = {
        "none": forest(drones, obstacles, seconds, planted=False),
        "still": forest(drones, obstacles, seconds),
        "swaying": forest(drones, obstacles, seconds, swaying=True),
    }
    for setup in setups.values():
        warm_up(setup)
    ticks: dict[str, list[Any]] = {name: [] for name in setups}
    for batches in zip_longest(*(QuadrotorFlight(setup, None).batches() for setup in setups.values())):
        for name, batch in zip(setups, batches, strict=True):
            ticks[name] += (
                [batch["planar"][["route", "active", "clock", "solve_time"]].copy()] if batch else []
            )
    rows: list[dict[str, Any]] = []
    for name, parts in ticks.items():
        planar = np.concatenate(parts)
        planar = planar[np.diff(planar["clock"], prepend=np.inf) > 0]
        met = planar["active"] >> len(CONSTRAINTS) != 0
        p50, p99 = np.percentile(planar["solve_time"][met if met.any() else slice(None)], [50, 99]) * 1e6
        rows.append(
            {
                "obstacles": name,
                "p50_us": round(p50, 1),
                "p99_us": round(p99, 1),
                "times_none": round(p50 / (rows[0]["p50_us"] if rows else p50), 2),
                "ticks": len(planar),
                "ticks_at_obstacles": int(met.sum()),
                "stops": int((planar["route"] == Route.STOP).sum()),
            }
        )
    return rows


def measure(seconds: float, real_time: bool, say: Callable[[str], None]) -> dict[str, Any]:
    say("20 drones, without obstacles and among 10")
    document: dict[str, Any] = {"ok": True, "steps": step_costs(20, 10, seconds)}
    if real_time:
        say("50 drones among 20 obstacles, in real time")
        with tempfile.TemporaryDirectory() as folder:
            setup = forest(50, 20, seconds)
            summary = fly(setup, new_log_path(Path(folder), setup), "none")
        kept = (
            "ok",
            "failures",
            "ticks",
            "deadline_misses",
            "latency_us",
            "solve_us",
            "min_lambda2",
            "min_distance",
        )
        document |= {"ok": summary["ok"], "real_time": {key: summary[key] for key in kept}}
    return document
