"""The whole swarm, its clock and its button, under Crazyswarm's names."""

import argparse
import select
import sys
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from stack.client import session
from stack.client.connection import Connection, LockStep, SwarmError
from stack.client.crazyswarm.drones import Crazyflie, Crazyflie1, Crazyflie2
from stack.client.crazyswarm.unsupported import Partial
from stack.client.swarm import Swarm
from stack.messages.script_pipe import Opening

# Those of Crazyswarm2's crazyflies.yaml. The second stands clear of the first one's figure eight.
_STOCK_DRONES = (("cf231", (0.0, 0.0)), ("cf5", (0.0, -2.0)))
_STOCK_FILE = Path("../launch/crazyflies.yaml")  # where Crazyswarm looks, from the working folder
_PRESSED_AFTER = 3.0  # s, where nobody is there to press the button


class Visualizer:
    """Draws nothing: the dashboard and the report show the flight."""

    def __getattr__(self, name: str) -> Any:
        return lambda *_, **__: None


class TimeHelper(Partial):
    dt = 0.1  # s, the step of Crazyswarm's simulation

    def __init__(self, swarm: Swarm, link: Connection) -> None:
        self.time, self.visualizer = swarm.time, Visualizer()
        self._swarm, self._link = swarm, link

    def sleep(self, duration: float) -> None:
        self._swarm.sleep(max(duration, 0.0))

    def sleepForRate(self, rateHz: float) -> None:
        self._swarm.sleep_for_rate(rateHz)

    def isShutdown(self) -> bool:
        self._link.refresh()
        return self._link.over


class Joystick(Partial):
    """The button is Enter. In a simulation without a terminal, it presses itself."""

    def __init__(self, swarm: Swarm, link: Connection) -> None:
        self._swarm, self._real = swarm, link.facts["real"]
        self._attended = not isinstance(link, LockStep) and sys.stdin.isatty()
        self._asked_at: float | None = None

    def checkIfButtonIsPressed(self) -> bool:
        now = self._swarm.time()
        if self._attended:
            return bool(select.select([sys.stdin], [], [], 0)[0] and sys.stdin.readline())
        if self._real:
            raise SwarmError(
                "the script waits for a button, which is Enter; with real drones run it in a terminal"
            )
        self._asked_at = now if self._asked_at is None else self._asked_at
        if pressed := now - self._asked_at >= _PRESSED_AFTER:
            self._asked_at = None
        return pressed

    def waitUntilButtonPressed(self) -> None:
        while not self.checkIfButtonIsPressed():
            self._swarm.sleep(0.02)

    def checkIfAnyButtonIsPressed(self) -> list[int] | None:
        return [1] if self.checkIfButtonIsPressed() else None

    def waitUntilAnyButtonPressed(self) -> list[int]:
        self.waitUntilButtonPressed()
        return [1]


class _ById(dict[int, Crazyflie]):
    def __missing__(self, number: int) -> Crazyflie:
        raise KeyError(f"no drone has the id {number}, only {list(self)}; choose them with --drones or --lab")


class CrazyflieServer(Partial):
    def __init__(self, swarm: Swarm, crazyflies: list[Crazyflie]) -> None:
        self.crazyflies, self.emergency = crazyflies, swarm.emergency_stop
        self.crazyfliesById = _ById({cf.id: cf for cf in crazyflies})
        self.crazyfliesByName = dict(zip(swarm.names, crazyflies, strict=True))

    def takeoff(self, targetHeight: float, duration: float, groupMask: int = 0) -> None:
        for cf in self.crazyflies:
            cf.takeoff(targetHeight, duration, groupMask)

    def land(self, targetHeight: float, duration: float, groupMask: int = 0) -> None:
        for cf in self.crazyflies:
            cf.land(targetHeight, duration, groupMask)

    def goTo(self, goal: ArrayLike, yaw: float, duration: float, groupMask: int = 0) -> None:
        for cf in self.crazyflies:
            cf.goTo(goal, yaw, duration, True, groupMask)

    def startTrajectory(
        self,
        trajectoryId: int,
        timescale: float = 1.0,
        reverse: bool = False,
        relative: bool = True,
        groupMask: int = 0,
    ) -> None:
        for cf in self.crazyflies:
            cf.startTrajectory(trajectoryId, timescale, reverse, relative, groupMask)

    def cmdFullState(
        self, pos: ArrayLike, vel: ArrayLike, acc: ArrayLike, yaw: float, omega: ArrayLike
    ) -> None:
        for cf in self.crazyflies:
            cf.cmdFullState(pos, vel, acc, yaw, omega)

    def setParam(self, name: str, value: float) -> None:
        for cf in self.crazyflies:
            cf.setParam(name, value)

    def arm(self, arm: bool = True) -> None:
        for cf in self.crazyflies:
            cf.arm(arm)


class Crazyswarm(Partial):
    """`swarm` is the Swarm beneath it, for what Crazyswarm has no call for."""

    def __init__(self, opening: Opening, kind: type[Crazyflie]) -> None:
        assert session.current is not None
        link = session.current.open(opening)
        self.swarm = swarm = Swarm()
        self.timeHelper, self.input = TimeHelper(swarm, link), Joystick(swarm, link)
        self.allcfs = CrazyflieServer(
            swarm, [kind(swarm, index, link.facts) for index in range(len(swarm.names))]
        )


class Crazyswarm2(Crazyswarm):
    def __init__(self) -> None:
        super().__init__(Opening(_STOCK_DRONES), Crazyflie2)


class Crazyswarm1(Crazyswarm):
    """Crazyswarm's own flags, such as --sim, are passed over."""

    def __init__(
        self,
        crazyflies_yaml: str | None = None,
        parent_parser: argparse.ArgumentParser | None = None,
        args: Any = None,
    ) -> None:
        if crazyflies_yaml is not None:
            is_file = str(crazyflies_yaml).endswith(".yaml")
            opening = Opening(
                _drones_in(Path(crazyflies_yaml).read_text() if is_file else crazyflies_yaml), insists=True
            )
        else:
            opening = Opening(_drones_in(_STOCK_FILE.read_text()) if _STOCK_FILE.is_file() else ())
        super().__init__(opening, Crazyflie1)


def _drones_in(text: str) -> list[tuple[str, list[float]]]:
    import yaml

    try:
        entries = yaml.safe_load(text)["crazyflies"]
        return [(f"cf{int(each['id'])}", [float(x) for x in each["initialPosition"]]) for each in entries]
    except (yaml.YAMLError, KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"crazyflies.yaml must list `crazyflies` with an id and an initialPosition each: {error}"
        ) from None
