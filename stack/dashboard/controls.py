"""What each key does."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from stack.arrays import Array
from stack.dashboard.flight import Flight
from stack.dashboard.keys import STOP, Click, Key
from stack.dashboard.screen import Screen
from stack.messages.operator import send_request
from stack.messages.vocabulary import Mode, Phase, is_cruising

STEP = 0.1  # m per key

_MOVES = {
    "left": (-1, 0, 0),
    "right": (1, 0, 0),
    "up": (0, 1, 0),
    "down": (0, -1, 0),
    "+": (0, 0, 1),
    "=": (0, 0, 1),
    "-": (0, 0, -1),
}
_COMMANDS = {"h": "hold", "r": "resume", "t": "takeoff"}
_IN_TRANSIT = 0.3  # s for which our own last request is newer than the plan
_NOTICE = 3.0  # s


class Controls:
    def __init__(self, flight: Flight, screen: Screen, attached: bool) -> None:
        self._flight = flight
        self._screen = screen
        self._attached = attached
        self.leaving = False
        self._notice = (-np.inf, "")
        self._picked = (-np.inf, -1)
        self._goal = (-np.inf, -1, np.zeros(3))
        self._unanswered = False

    @property
    def notice(self) -> str:
        """Why the last key did nothing."""
        time, text = self._notice
        return text if self._flight.now - time < _NOTICE else ""

    def press(self, keys: Sequence[Key]) -> None:
        if STOP in keys:
            self._flight.run.emergency_stop()
        self._unanswered = False
        for key in keys:
            self._press(key)

    def _press(self, key: Key) -> None:
        if isinstance(key, Click):
            if (point := self._screen.point_at(*key)) is not None and (goal := self._steerable()) is not None:
                self._send_goal(np.array([*point, goal[2]]))
        elif key in _MOVES:
            if _MOVES[key][2] and self._flight.scene.dimensions == 2:
                self._say("this mission is planar: its height is fixed")
            elif (goal := self._steerable()) is not None:
                self._send_goal(goal + STEP * np.array(_MOVES[key]))
        elif key in _COMMANDS:
            self._send(_COMMANDS[key])
        elif key == "l":
            self._send("land", wait=True)
        elif key == "q" and self._attached:
            self.leaving = True
        elif key == "q":
            self._send("quit")
        elif key.isdigit():
            self._pick(int(key) - 1)
        elif key == "\t":
            self._pick((self._drone() + 1) % len(self._flight.names))
        elif key == "backtab":
            self._pick((max(self._drone(), 0) - 1) % len(self._flight.names))
        elif key == "z":
            self._screen.view.whole_room ^= True
        elif key == "n":
            self._screen.page += 1

    def _drone(self) -> int:
        time, drone = self._picked
        return drone if self._flight.now - time < _IN_TRANSIT else self._flight.plan.priority

    def _pick(self, drone: int) -> None:
        if drone >= len(self._flight.names):
            self._say(f"there is no drone {drone + 1}")
        elif self._may_steer():
            self._picked = (self._flight.now, drone)
            self._send("priority", drone=drone)

    def _may_steer(self) -> bool:
        if allowed := self._flight.phase in (Phase.MISSION, Phase.HOLD):
            return allowed
        self._say("steering works during the mission and in a hold")
        return False

    def _steerable(self) -> Array | None:
        """The priority drone's present goal, if it can be moved."""
        flight, drone = self._flight, self._drone()
        if not self._may_steer():
            return None
        if drone < 0:
            self._say("pick a drone first: 1-9 or tab")
            return None
        mode = flight.plan.mode[drone]
        if not is_cruising(mode) or np.isnan(flight.positions[drone]).any():
            self._say(f"{flight.names[drone]} is not flying the mission: pick another")
            return None
        time, moved, goal = self._goal
        if moved == drone and flight.now - time < _IN_TRANSIT:
            return goal
        return flight.plan.goal[drone] if mode == Mode.GOAL else flight.positions[drone]

    def _send_goal(self, goal: Array) -> None:
        scene, drone = self._flight.scene, self._drone()
        goal = np.clip(goal, *scene.room)
        self._goal = (self._flight.now, drone, goal)
        self._send("goal", drone=drone, position=goal[: scene.dimensions].tolist())

    def _send(self, command: str, **arguments: Any) -> None:
        # Each try at a frozen supervisor waits; a row of them would keep the next Ctrl-X waiting too.
        if self._unanswered or not send_request(self._flight.run.operator_socket, command, **arguments):
            self._unanswered = True
            self._say("the supervisor does not answer; Ctrl-X still cuts the motors")
        else:
            self._say("")

    def _say(self, text: str) -> None:
        self._notice = (self._flight.now, text)
