"""Steer a running swarm from your own script. Every command passes through the safety filter.

    with Swarm(timeout=60) as swarm:
        swarm.wait_for("mission")
        swarm.set_goal(swarm.names[0], [1.0, 0.5])

This module imports none of the project's other top-level packages, which a script's folder may shadow.
"""

import threading
import time
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stack.errors import InputError
from stack.messages.live_run import LiveRun, live_runs
from stack.messages.operator import send_request
from stack.messages.ring import Tail
from stack.messages.topics import Plan, State
from stack.messages.vocabulary import Mode, Phase

__all__ = ["Snapshot", "Swarm", "SwarmError"]

_HEARTBEAT = 0.1  # s; the supervisor holds the swarm after 0.5 s without one
_POLL = 0.01
_LARGEST = 1e6  # the supervisor refuses more


class SwarmError(RuntimeError):
    """The stack is not running, does not answer, or cannot do that now."""


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The swarm at one instant. Rows follow `Swarm.names`; the arrays are read-only."""

    phase: str
    time: float  # s of mission time
    positions: NDArray[np.float64]  # (n, 3) m; NaN until a drone has been seen
    velocities: NDArray[np.float64]  # (n, 3) m/s
    ages: NDArray[np.float64]  # (n,) s since each position was measured
    modes: tuple[str, ...]
    priority: str | None


class Swarm:
    """Attaches to the running stack, or to the one named `run`, waiting up to `timeout` seconds for it.

    Reading has no effect on the flight. From its first command on, the script is in charge: when it closes
    the client or dies, the swarm holds.
    """

    def __init__(self, run: str | None = None, timeout: float = 0.0) -> None:
        self._run = _attach(run, timeout)
        self.names: tuple[str, ...] = tuple(self._run.names)
        self._closed = threading.Event()
        self._heart: threading.Thread | None = None
        self._lock = threading.Lock()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        with self._lock:
            self._closed.set()
            if self._heart:
                self._heart.join()
                self._heart = None
                send_request(self._run.operator_socket, "detach", script=True)

    def state(self) -> Snapshot:
        """The newest estimate. The phase is "done" once the stack has ended."""
        plan, state = self._plan(), State(len(self.names))
        self._run.rings["state"].refresh(state)
        ages = state.age + (time.monotonic() - state.time if state.seq else np.inf)
        seen = np.isfinite(ages)[:, None]
        positions, velocities = (np.where(seen, rows, np.nan) for rows in (state.position, state.velocity))
        for array in (positions, velocities, ages):
            array.flags.writeable = False
        return Snapshot(
            phase=self._phase(plan).label,
            time=plan.clock,
            positions=positions,
            velocities=velocities,
            ages=ages,
            modes=tuple(Mode(mode).label for mode in plan.mode),
            priority=self.names[plan.priority] if plan.seq and plan.priority >= 0 else None,
        )

    def wait_for(self, phase: str, timeout: float | None = None) -> Snapshot:
        """Block until the flight is in `phase`. Raises TimeoutError, or SwarmError if the run ends first."""
        labels = [member.label for member in Phase]
        if phase not in labels:
            raise ValueError(f"{phase!r} is none of the phases ({', '.join(labels)})")
        deadline = _deadline(timeout)
        while (now := self.state()).phase != phase:
            if now.phase == "done":
                # "landed" lasts only an instant when the stack ends by itself.
                if phase == "landed" and Phase.LANDED in Tail(self._run.rings["plan"]).drain()["phase"]:
                    break
                raise SwarmError(f"the run ended before the phase {phase}")
            if time.monotonic() >= deadline:
                raise TimeoutError(f"the phase is still {now.phase}, not {phase}, after {timeout:g} s")
            time.sleep(_POLL)
        return now

    def set_goal(self, drone: str, position: ArrayLike) -> None:
        """Fly to [x, y] or [x, y, z] m, clamped to the room. A planar mission keeps its height."""
        self._steer("goal", drone=self._index(drone), position=_vector("position", position))

    def set_velocity(self, drone: str, velocity: ArrayLike) -> None:
        """Fly at [vx, vy] or [vx, vy, vz] m/s for the next 0.5 s; repeat it to keep going."""
        self._steer("velocity", drone=self._index(drone), velocity=_vector("velocity", velocity))

    def set_priority(self, drone: str | None) -> None:
        """The others make way for this drone; None treats all alike."""
        self._steer("priority", drone=-1 if drone is None else self._index(drone))

    def hold(self) -> None:
        self._send("hold")

    def resume(self) -> None:
        """Send every drone back to the mission's references."""
        self._send("resume")

    def land(self, keep_running: bool = False) -> None:
        """Begin to land. The run then ends, or with `keep_running` waits up to 60 s for `takeoff`."""
        self._send("land", wait=bool(keep_running))

    def takeoff(self) -> None:
        self._send("takeoff")

    def emergency_stop(self) -> None:
        """Cut every motor at once: the drones fall. It needs neither the filter nor the supervisor."""
        self._run.emergency_stop()

    def _plan(self) -> Plan:
        plan = Plan(len(self.names))
        self._run.rings["plan"].refresh(plan)
        return plan

    def _phase(self, plan: Plan) -> Phase:
        return Phase.DONE if self._run.finished or not self._run.alive else Phase(plan.phase)

    def _index(self, drone: str) -> int:
        if drone not in self.names:
            raise ValueError(f"{drone!r} is none of the drones ({', '.join(self.names)})")
        return self.names.index(drone)

    def _steer(self, command: str, **arguments: Any) -> None:
        if (phase := self._phase(self._plan())) not in (Phase.MISSION, Phase.HOLD):
            raise SwarmError(f"steering works in the phases mission and hold; this is {phase.label}")
        self._send(command, **arguments)

    def _send(self, command: str, **arguments: Any) -> None:
        with self._lock:
            if self._closed.is_set():
                raise SwarmError("this client is closed")
            if not send_request(self._run.operator_socket, command, script=True, **arguments):
                raise SwarmError(f"{command}: the stack has ended, or its supervisor does not answer")
            if self._heart is None:
                self._heart = threading.Thread(target=self._beat, name="mcbf-heartbeat", daemon=True)
                self._heart.start()

    def _beat(self) -> None:
        # A script whose main thread has died can linger for its other threads: it is dead all the same.
        while not self._closed.wait(_HEARTBEAT) and threading.main_thread().is_alive():
            send_request(self._run.operator_socket, "heartbeat", script=True)


def _attach(run: str | None, timeout: float) -> LiveRun:
    deadline = _deadline(timeout)
    while True:
        try:
            return LiveRun.attach(run)
        except InputError as error:
            if time.monotonic() >= deadline or (run is None and len(live_runs()) > 1):
                raise SwarmError(str(error).replace("--run", "Swarm(run=...)")) from None
        time.sleep(10 * _POLL)


def _deadline(timeout: float | None) -> float:
    if timeout is not None and not timeout >= 0:
        raise ValueError(f"timeout must be 0 or more seconds, not {timeout!r}")
    return time.monotonic() + (np.inf if timeout is None else timeout)


def _vector(name: str, value: ArrayLike) -> list[float]:
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.empty(0)
    if (
        array.dtype.kind not in "iuf"
        or array.shape not in ((2,), (3,))
        or not (np.abs(array) < _LARGEST).all()
    ):
        raise ValueError(f"{name} must be 2 or 3 finite numbers under a million, not {value!r}")
    return [float(number) for number in array]
