"""The offline simulation's speed, and how its time and memory grow with the flight."""

import resource
import tempfile
import time
from pathlib import Path
from typing import Any

from stack.config.setup import load_mission, make_setup
from stack.runners.offline import simulate
from stack.runners.warmup import warm_up


def measure(mission: str) -> list[dict[str, Any]]:
    """Whole flights, log and scoring included; start-up is not."""
    usual = load_mission(mission).duration
    rows = []
    for duration in (usual, 10 * usual):
        setup = make_setup(load_mission(mission, [f"duration={duration}"]))
        warm_up(setup)
        with tempfile.TemporaryDirectory() as folder:
            log, started = Path(folder) / "flight.mcap", time.perf_counter()
            summary = simulate(setup, log)
            wall = time.perf_counter() - started
            size = log.stat().st_size
        flown = summary["events"][-1]["time"] - summary["events"][0]["time"]
        rows.append(
            {
                "flight_s": round(flown, 1),
                "wall_s": round(wall, 2),
                "times_real_time": round(flown / wall, 1),
                "peak_memory_mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024,
                "log_mb": round(size / 1e6, 1),
                "ok": summary["ok"],
            }
        )
    return rows
