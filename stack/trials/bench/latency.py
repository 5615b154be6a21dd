"""Datagram arrival to radio send through the real processes, and what they cost in CPU and memory."""

import os
import signal
import tempfile
import termios
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from time import monotonic
from typing import Any

from stack.analysis.timing import StageTiming
from stack.config.mock_dongles import MockDongles
from stack.config.setup import load_mission, make_setup, through_dongles
from stack.messages.processes import PROCESSES, kind_of
from stack.messages.ring import Tail
from stack.messages.topics import PERIOD, Plan
from stack.runners.realtime.context import Context
from stack.runners.realtime.launcher import fly
from stack.runners.realtime.spawn import end, spawn
from stack.runners.recording import new_log_path
from stack.trials.bench.floor import bare_chain

_SCREEN = (48, 160)
_TURN_SECONDS = 0.9


def measure(
    mission: str, seconds: float, say: Callable[[str], None], dongles: MockDongles | None = None
) -> dict[str, Any]:
    setup = make_setup(load_mission(mission, [f"duration={seconds}", "simulation.battery_minutes=600"]))
    setup = through_dongles(setup, dongles)
    say(f"Flying {setup.mission.name} for {seconds:g} s with the recorder and a dashboard on")
    usage, turns = _Usage(seconds), _Turns()

    def observe(context: Context, children: dict[str, int]) -> None:
        usage.sample(context, children)
        turns.take(context, children)

    with tempfile.TemporaryDirectory() as folder, _hidden_terminal():
        summary = fly(setup, new_log_path(Path(folder), setup), "dashboard", observe)
    say("Timing the bare chain")
    floor = bare_chain(min(seconds, 60))
    kept = (
        "ok",
        "failures",
        "min_lambda2",
        "min_distance",
        "latency_us",
        "deadline_misses",
        "stages",
        "solve_us",
        "radio",
    )
    return {key: summary[key] for key in kept} | {
        "drones": setup.count,
        "faults": [event["text"] for event in summary["events"] if event["kind"] == "fault"],
        **turns.summary(),
        "floor": floor,
        "times_floor": round(turns.summary()["idle_us"]["p50"] / max(floor["p50"], 1.0), 2),
        "resources": usage.summary(),
    }


def rows(document: dict[str, Any]) -> Iterator[list[str]]:
    chain = document["stages"]["radio"] | document["latency_us"]
    for name, row in (
        document["stages"]
        | {
            "frame to radio": chain,
            "  with the cores kept awake": document["awake_us"],
            "  with the cores let idle": document["idle_us"],
            "bare chain, idle": document["floor"],
        }
    ).items():
        yield [
            name,
            *(f"{row[key]:.0f}" for key in ("p50", "p99", "max")),
            f"{row['misses']} of {row['ticks']}",
        ]
    yield ["awake over idle", f"{document['awake_over_idle']:.2f}×", "", "", ""]
    yield ["idle over the bare chain", f"{document['times_floor']:.1f}×", "", "", ""]
    if (wait := document["radio"]["wait_us"])["max"]:
        yield ["then until acknowledged", *(f"{wait[key]:.0f}" for key in ("p50", "p99", "max")), ""]


def rates(document: dict[str, Any]) -> Iterator[list[str]]:
    for name in ("setpoints", "telemetry"):
        if values := list(document["radio"][f"{name}_hz"].values()):
            yield [name, str(min(values)), str(max(values))]


class _Turns:
    """Stops and resumes the loops that keep the cores awake, every second, and times the frames of each kind."""

    def __init__(self) -> None:
        self._timings = {awake: StageTiming(PERIOD) for awake in (True, False)}
        self._awake, self._since = True, 0.0
        self._tail: Tail | None = None

    def take(self, context: Context, children: dict[str, int]) -> None:
        self._tail = self._tail or Tail(context.run.rings["command0"])
        commands, now = self._tail.drain(), monotonic()
        on_mission = context.newest("plan", Plan(context.setup.count)).on_mission
        if on_mission:
            commands = commands[(commands["fresh"] == 1) & (commands["arrival"] > self._since)]
            self._timings[self._awake].add(commands["arrival"], commands)
        if now > self._since + _TURN_SECONDS:
            self._awake, self._since = not (self._awake and on_mission), now
            for pid in (pid for name, pid in children.items() if kind_of(name) == "awake"):
                os.kill(pid, signal.SIGCONT if self._awake else signal.SIGSTOP)

    def summary(self) -> dict[str, Any]:
        awake, idle = (
            timing.since_arrival.summary() | {"misses": timing.late, "ticks": timing.own.total}
            for timing in self._timings.values()
        )
        return {
            "awake_us": awake,
            "idle_us": idle,
            "awake_over_idle": round(awake["p50"] / max(idle["p50"], 1.0), 2),
        }


class _Usage:
    """CPU time and proportional memory of the stack without the physics and the idle loops, over the mission phase."""

    def __init__(self, seconds: float) -> None:
        self._cpu: list[tuple[float, dict[str, float]]] = []
        self._memory: list[int] = []
        self._memory_due = [0.1 * seconds, 0.5 * seconds, 0.9 * seconds]  # reading a memory map is slow
        self._takeoff = 0.0

    def sample(self, context: Context, children: dict[str, int]) -> None:
        plan = context.newest("plan", Plan(context.setup.count))
        if not self._takeoff and plan.mode.any():
            self._takeoff = _process_age()
        if not plan.on_mission:
            return
        pids = {name: pid for name, pid in children.items() if kind_of(name) not in ("physics", "awake")} | {
            "launcher": os.getpid()
        }
        if self._memory_due and plan.clock > self._memory_due[0]:
            self._memory_due.pop(0)
            self._memory.append(round(sum(map(_proportional_megabytes, pids.values()))))
        self._cpu[1:] = [(monotonic(), {name: _cpu_seconds(pid) for name, pid in pids.items()})]

    def summary(self) -> dict[str, Any]:
        if len(self._cpu) < 2:
            return {}
        (start, first), (stop, last) = self._cpu
        shares = {name: round(100 * (last[name] - first[name]) / (stop - start), 1) for name in last}
        return {
            "cpu_percent_of_one_core": round(sum(shares.values()), 1),
            "cpu_percent_by_process": shares,
            "memory_mb_early_middle_late": self._memory,
            "start_to_takeoff_s": round(self._takeoff, 1),
        }


def _stat(pid: int | str) -> list[str]:
    return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()


def _cpu_seconds(pid: int) -> float:
    fields = _stat(pid)
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def _process_age() -> float:
    return time.clock_gettime(time.CLOCK_BOOTTIME) - int(_stat("self")[19]) / os.sysconf("SC_CLK_TCK")


def _proportional_megabytes(pid: int) -> float:
    lines = Path(f"/proc/{pid}/smaps_rollup").read_text().splitlines()
    return sum(int(line.split()[1]) for line in lines if line.startswith("Pss:")) / 1024


@contextmanager
def _hidden_terminal() -> Iterator[None]:
    """Gives standard input and output a pseudo-terminal, so that the real dashboard draws, unseen."""
    master, terminal = os.openpty()
    termios.tcsetwinsize(terminal, _SCREEN)

    def discard() -> None:
        os.close(terminal)
        with suppress(OSError):  # raised when the last writer has gone
            while os.read(master, 65536):
                pass

    children = {"reader": spawn(discard, PROCESSES["dashboard"])}
    saved = [os.dup(0), os.dup(1)]
    for descriptor in (0, 1):
        os.dup2(terminal, descriptor)
    os.close(terminal)
    os.close(master)
    try:
        yield
    finally:
        for descriptor, original in enumerate(saved):
            os.dup2(original, descriptor)
            os.close(original)
        end(children, grace=1.0)
