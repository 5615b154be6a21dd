"""The calls that a script makes."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stack.client import arguments, session
from stack.client.arguments import Drones
from stack.client.connection import Connection, SwarmError
from stack.client.trajectory import Trajectory
from stack.messages.values import Body, bodies_in, components
from stack.messages.vocabulary import Mode, Phase, Way

_USUAL_HEIGHT, _CLIMB_SECONDS = 0.5, 2.0  # m, s
_SETTLING_SECONDS = 0.5  # after which the supervisor has either seen a request, or is gone
_ANSWER_SECONDS = 3.0  # for a drone's firmware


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
    yaws: NDArray[np.float64] = field(
        default_factory=lambda: np.zeros(0)
    )  # (n,) rad, counter-clockwise from +x
    batteries: NDArray[np.float64] = field(default_factory=lambda: np.zeros(0))  # (n,) V
    bodies: Mapping[str, Body] = field(default_factory=dict)  # the mission's tracked bodies


class Swarm:
    """Under `mcbf script`, that command's flight, once its drones may take off.

    Otherwise it attaches to the running stack, or to the one named `run`, waiting up to `timeout` seconds for it.
    Reading has no effect on the flight. From its first command on, the script is in charge: when it closes
    the client or dies, the swarm holds.

    `drones` is one name, a list of names, or None for all. An array has a row for each of those drones, or is one row
    for them all. Units are SI, in the room's axes. Commands return at once.
    """

    def __init__(self, run: str | None = None, timeout: float = 0.0) -> None:
        self._link: Connection
        if session.current:
            self._link = session.current.open()
        else:
            from stack.client.live import Live  # it needs Linux, and an offline script does not

            self._link = Live(run, _patience(timeout))
        self.names: tuple[str, ...] = tuple(self._link.facts["names"])
        self._latest, self._next_beat = 0.0, (0.0, -math.inf)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        link = self._link
        if link.scripted and error and error[0] and not (link.over or link.closed):
            self.land()  # `mcbf script` has yet to hear of the error, so the flight must not end as a good one
        else:
            self.close()

    def close(self) -> None:
        link = self._link
        if link.scripted and not link.closed:
            link.send({"command": "finish"}, at_once=False)
        link.close()

    # Reading

    def state(self) -> Snapshot:
        """The newest estimate. The phase is "done" once the stack has ended."""
        link = self._link
        link.refresh()
        plan, state = link.plan, link.state
        ages = state.age + (link.now - state.time if state.seq else np.inf)
        seen = np.isfinite(ages)[:, None]
        positions, velocities = (np.where(seen, rows, np.nan) for rows in (state.position, state.velocity))
        yaws, batteries = state.yaw.copy(), link.batteries()
        for array in (positions, velocities, ages, yaws, batteries):
            array.flags.writeable = False
        return Snapshot(
            phase=self._phase().label,
            time=plan.clock,
            positions=positions,
            velocities=velocities,
            ages=ages,
            modes=tuple(Mode(mode).label for mode in plan.mode.tolist()),
            priority=self.names[plan.priority] if plan.seq and plan.priority >= 0 else None,
            yaws=yaws,
            batteries=batteries,
            bodies=bodies_in(state, link.facts.get("bodies", ())),
        )

    def time(self) -> float:
        """The script's clock, in s. It stands still while drones take off, and while a failsafe holds them."""
        self._link.refresh()
        self._latest = max(self._latest, self._link.clock)
        return self._latest

    # Waiting

    def sleep(self, seconds: float) -> None:
        """For that long on the script's clock. Raises SwarmError if the flight ends first."""
        self._sleep_until(self.time() + arguments.number("seconds", seconds, 0.0))

    def sleep_for_rate(self, rate_hz: float) -> None:
        """Until the next beat of a fixed grid, so that a loop does not drift. Beats that were missed are skipped."""
        period, now = 1 / arguments.number("rate_hz", rate_hz, 1e-3), self.time()
        last_period, beat = self._next_beat
        beat = beat + period if last_period == period and beat + 2 * period > now else now + period
        self._next_beat = period, beat
        self._sleep_until(beat)

    def wait_for(self, phase: str, timeout: float | None = None) -> Snapshot:
        """Block until the flight is in `phase`. Raises TimeoutError, or SwarmError if the run ends first."""
        labels, link = [member.label for member in Phase], self._link
        if phase not in labels:
            raise ValueError(f"{phase!r} is none of the phases ({', '.join(labels)})")
        deadline = self._settle() + _patience(timeout)
        while (now := self.state()).phase != phase:
            if now.phase == "done":
                if phase == "landed" and link.has_landed():
                    break
                raise SwarmError(f"the run ended before the phase {phase}")
            if link.scripted and now.phase == "landed" and not (link.plan.final or link.plan.lifting.any()):
                raise SwarmError(
                    f"the phase {phase} will not come: the drones stand until the script calls takeoff()"
                )
            if link.now >= deadline:
                raise TimeoutError(f"the phase is still {now.phase}, not {phase}, after {timeout:g} s")
            link.wait()
        return now

    def wait_for_arrival(
        self, drones: Drones = None, tolerance: float = 0.05, timeout: float | None = 30.0
    ) -> Snapshot:
        """Block until their last commands are over, and each is within `tolerance` m of its goal, or has landed.

        Raises TimeoutError after `timeout` s on the script's clock, as when the filter keeps one from its goal.
        """
        rows, tolerance = self._indices(drones), arguments.number("tolerance", tolerance, 0.0)
        self._settle()
        deadline = self.time() + _patience(timeout)
        while away := [row for row in rows if not self._link.plan.to_go[row] <= tolerance]:
            if self.time() >= deadline:
                shut_out = [self.names[row] for row in away if self._link.plan.way[row] > Way.LAST_LEG]
                raise TimeoutError(
                    f"{', '.join(self.names[row] for row in away)} had not arrived after {timeout:g} s"
                    + f"; no way leads to the goal of {', '.join(shut_out)}" * bool(shut_out)
                )
            self._wait()
        return self.state()

    # Taking off and landing

    def takeoff(
        self, drones: Drones = None, height: ArrayLike | None = None, duration: float | None = None
    ) -> None:
        """Lift off, and then climb to `height` m in `duration` s.

        Attached to `mcbf run` and without arguments, it starts that mission again after `land(keep_running=True)`. If
        that stack is still starting, it waits for the mission.
        """
        link = self._link
        link.refresh()
        starting = not link.scripted and self._phase() < Phase.MISSION
        if starting:
            self._wait_while(lambda: self._phase() < Phase.MISSION)
        if link.scripted or not (drones is None and height is None and duration is None):
            rows = self._indices(drones)
            heights = arguments.for_each("height", _USUAL_HEIGHT if height is None else height, len(rows))
            seconds = arguments.number("duration", _CLIMB_SECONDS if duration is None else duration, 0.0)
            self._send("lift", drones=rows, heights=heights, duration=seconds)
        elif not starting:
            self._send("takeoff")

    def land(self, keep_running: bool = False, drones: Drones = None) -> None:
        """Begin to land, each on the nearest clear floor.

        Attached to `mcbf run` and without `drones`, the run then ends, or with `keep_running` waits up to 60 s for
        `takeoff`. Otherwise they may take off again.
        """
        if self._link.scripted or drones is not None:
            self._send("put_down", drones=self._indices(drones))
        else:
            self._send("land", wait=bool(keep_running))

    def emergency_stop(self, drones: Drones = None) -> None:
        """Cut the motors at once: the drones fall. For all of them, it needs neither the filter nor the supervisor."""
        if drones is None:
            self._link.emergency_stop()
        else:
            self._send("cut", drones=self._indices(drones))

    # Flying

    def go_to(
        self,
        positions: ArrayLike,
        duration: float,
        drones: Drones = None,
        yaw: ArrayLike | None = None,
        relative: bool = False,
    ) -> None:
        """Fly smoothly to `positions` (k, 3) m and `yaw` (k,) rad in `duration` s, and stay there.

        The move begins at the present setpoint, from which both count if `relative`. It turns the short way round.
        """
        request = self._rows(drones, {"positions": positions}, {"yaw": yaw})
        self._course(
            "go_to",
            request | {"duration": arguments.number("duration", duration, 0.0), "relative": bool(relative)},
        )

    def plan_to(self, positions: ArrayLike, drones: Drones = None, assign: bool = False) -> None:
        """Get to `positions` (k, 3) m, round obstacles and each other, and stay there.

        With `assign`, the planner chooses which drone takes which position. The flight fails if a drone lands
        with this as its last command, and has not arrived.
        """
        self._steer("plan_to", **self._rows(drones, {"positions": positions}, {}), assign=bool(assign))

    def follow(
        self,
        trajectory: Trajectory,
        drones: Drones = None,
        time_scale: float = 1.0,
        reverse: bool = False,
        relative: bool = True,
    ) -> None:
        """Fly a trajectory, taking `time_scale` times its duration. A `relative` one begins at the setpoint."""
        if not isinstance(trajectory, Trajectory):
            raise ValueError(f"trajectory must be a Trajectory, not {type(trajectory).__name__}")
        manner = {"time_scale": arguments.number("time_scale", time_scale, 0.01), "reverse": bool(reverse)}
        pieces = {"pieces": trajectory.pieces.tolist(), "relative": bool(relative)}
        self._course("follow", {"drones": self._indices(drones)} | manner | pieces)

    def stream(
        self,
        positions: ArrayLike | None = None,
        velocities: ArrayLike | None = None,
        accelerations: ArrayLike | None = None,
        yaw: ArrayLike | None = None,
        yaw_rate: ArrayLike | None = None,
        drones: Drones = None,
    ) -> None:
        """Give setpoints (k, 3) in m, m/s and m/s², and (k,) in rad and rad/s.

        The first of the three that is given is followed, and the others are fed forward. A position alone stands.
        Anything else lasts 0.5 s, and then that drone stops; so call this again and again.
        """
        vectors = {"positions": positions, "velocities": velocities, "accelerations": accelerations}
        if all(value is None for value in vectors.values()):
            raise ValueError("give positions, velocities or accelerations")
        self._course("stream", self._rows(drones, vectors, {"yaw": yaw, "yaw_rate": yaw_rate}), at_once=False)

    def set_goal(self, drone: str, position: ArrayLike) -> None:
        """Fly to [x, y] or [x, y, z] m, clamped to the room. A planar mission keeps its height."""
        self._steer("goal", drone=self._indices([drone])[0], position=arguments.vector("position", position))

    def set_velocity(self, drone: str, velocity: ArrayLike) -> None:
        """Fly at [vx, vy] or [vx, vy, vz] m/s for the next 0.5 s; repeat it to keep going."""
        self._steer(
            "velocity", drone=self._indices([drone])[0], velocity=arguments.vector("velocity", velocity)
        )

    def set_priority(self, drone: str | None) -> None:
        """The others make way for this drone; None treats all alike."""
        self._steer("priority", drone=-1 if drone is None else self._indices([drone])[0])

    def hold(self) -> None:
        """Every drone stops where it is."""
        self._send("hold")

    def resume(self) -> None:
        """Send every drone back to the mission's references. Under `mcbf script` there are none."""
        self._send("resume")

    # Logging, and the firmware

    def log(self, name: str, value: ArrayLike) -> None:
        """Put a number or a vector into the flight's log; one whose first axis has length n is taken as per drone."""
        list(components(name, value, len(self.names)))
        self._link.send(
            {"command": "value", "name": name, "value": np.asarray(value, float).tolist()}, at_once=False
        )

    def set_parameter(self, name: str, value: float, drones: Drones = None) -> bool:
        """Write a firmware parameter, given as "group.name". False, with a warning, if it could change how they fly."""
        groups = self._link.facts["harmless_groups"]
        if name.partition(".")[0] not in groups:
            text = (
                f"{name} was not set: only {', '.join(groups)} are sure to leave a setpoint's meaning alone"
            )
            warnings.warn(text, stacklevel=2)
            return False
        self._errand("write", [name], arguments.number("value", float(value)), drones)
        return True

    def get_parameter(self, name: str, drones: Drones = None) -> NDArray[np.float64]:
        """(k,) as each drone answers, which takes some hundredths of a second; NaN if it has none, or does not."""
        link, rows = self._link, self._indices(drones)
        self._settle()
        link.heard(name)[rows], deadline = np.nan, link.now + _ANSWER_SECONDS
        self._errand("read", [name], 0.0, drones)
        self._wait_while(lambda: bool(np.isnan(link.heard(name)[rows]).any()) and link.now < deadline)
        return self.variable(name)[rows]

    def log_variables(self, names: Sequence[str], rate_hz: float = 10.0, drones: Drones = None) -> float:
        """Log up to six firmware variables, in place of any others. Returns the rate in Hz that the radio allows."""
        names, facts = [names] if isinstance(names, str) else list(names), self._link.facts
        if len(names) > facts["most_variables"]:
            raise ValueError(f"a drone can log {facts['most_variables']} variables, not {len(names)}")
        rate = min(arguments.number("rate_hz", rate_hz, 0.4), facts["log_rate_hz"], 100.0)
        if rate < min(rate_hz, 100.0):
            warnings.warn(f"the radio has room for {rate:g} Hz of logging, not {rate_hz:g}", stacklevel=2)
        self._errand("log", names, rate, drones)
        return 100 / math.ceil(100 / rate) if rate else 0.0

    def variable(self, name: str) -> NDArray[np.float64]:
        """(n,) the newest value of a logged variable; NaN for a drone that has sent none."""
        self._link.refresh()
        heard = self._link.heard(name)
        return np.where(np.isinf(heard), np.nan, heard)

    def _errand(self, kind: str, names: list[str], value: float, drones: Drones) -> None:
        if not all(
            isinstance(name, str) and name.count(".") == 1 and " " not in name and len(name) < 32
            for name in names
        ):
            raise ValueError(
                f'the firmware\'s names are such as "ring.effect", not {", ".join(map(repr, names))}'
            )
        self._send(kind, names=" ".join(names), value=value, drones=self._indices(drones))

    def _phase(self) -> Phase:
        return Phase.DONE if self._link.over else Phase(self._link.plan.phase)

    def _indices(self, drones: Drones) -> list[int]:
        return arguments.indices(self.names, drones)

    def _rows(self, drones: Drones, vectors: dict[str, Any], angles: dict[str, Any]) -> dict[str, Any]:
        request: dict[str, Any] = {"drones": (rows := self._indices(drones))}
        for given, shape in ((vectors, (3,)), (angles, ())):
            request |= {
                k: arguments.for_each(k, v, len(rows), *shape) for k, v in given.items() if v is not None
            }
        return request

    def _course(self, command: str, request: dict[str, Any], at_once: bool = True) -> None:
        self._require_steering()
        self._link.send({"command": command, "at": self.time()} | request, at_once)

    def _steer(self, command: str, **given: Any) -> None:
        self._require_steering()
        self._send(command, **given)

    def _require_steering(self) -> None:
        """In a script's own flight, a command to a drone that is not up is passed over."""
        link = self._link
        link.refresh()
        phase, lifting = self._phase(), link.plan.lifting.any() and link.plan.script_clock > 0
        if phase not in (Phase.MISSION, Phase.HOLD) and (link.over or not (link.scripted or lifting)):
            raise SwarmError(f"steering works in the phases mission and hold; this is {phase.label}")

    def _send(self, command: str, **given: Any) -> None:
        self._link.send({"command": command, **given})

    def _wait(self, until: float = math.inf) -> None:
        if self._link.over or self._link.closed:
            raise SwarmError("this client is closed" if self._link.closed else "the flight is over")
        self._link.wait(until)
        self._link.refresh()

    def _wait_while(self, unmet: Callable[[], bool]) -> None:
        while unmet():
            self._wait()
        if self._link.over:
            self._wait()

    def _sleep_until(self, clock: float) -> None:
        while self.time() < clock - 1e-9:
            self._wait(clock)

    def _settle(self) -> float:
        """Wait until the plan reflects every request. Returns the run's time."""
        link = self._link
        link.refresh()
        while link.plan.time <= link.sent_at > link.now - _SETTLING_SECONDS and not (
            link.over or link.closed
        ):
            self._wait()
        return link.now


def _patience(timeout: float | None) -> float:
    if timeout is not None and not timeout >= 0:
        raise ValueError(f"timeout must be 0 or more seconds, not {timeout!r}")
    return math.inf if timeout is None else timeout
