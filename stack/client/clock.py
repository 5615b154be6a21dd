"""Makes `time.sleep`, `time.time` and `time.monotonic` follow the script's clock, in a script's own code."""

import math
import os
import sys
import threading
import time
from collections.abc import Callable

from stack.client.session import Session
from stack.client.swarm import Swarm
from stack.errors import is_users


class ScriptClock:
    """Libraries, other threads and child processes keep the real time, and so does the script outside its flight."""

    def __init__(self, session: Session) -> None:
        self._session, self._process = session, os.getpid()
        self._swarm: Swarm | None = None

    def install(self) -> None:
        real_sleep = time.sleep

        def sleep(seconds: float) -> None:
            (swarm.sleep if (swarm := self._flying(sys._getframe(1).f_code.co_filename)) else real_sleep)(
                seconds
            )

        time.sleep, time.time, time.monotonic = sleep, self._reading(time.time), self._reading(time.monotonic)  # type: ignore[assignment]

    def _flying(self, caller: str) -> Swarm | None:
        link = self._session.connection
        own = os.getpid() == self._process and threading.current_thread() is threading.main_thread()
        if not (link and own and is_users(caller)) or link.closed or (link.over and self._swarm is None):
            return None
        self._swarm = self._swarm or Swarm()
        return self._swarm

    def _reading(self, real: Callable[[], float]) -> Callable[[], float]:
        origin, ahead = math.nan, 0.0

        def read() -> float:
            nonlocal origin, ahead
            caller = sys._getframe(1).f_code.co_filename
            swarm = self._flying(caller)
            if swarm is None or (self._session.connection and self._session.connection.over):
                return real() + ahead * is_users(caller)
            if math.isnan(origin):  # a whole number, so that differences round alike in every run
                origin = math.ceil(real() - swarm.time())
            now = origin + swarm.time()
            ahead = now - real()
            return now

        return read
