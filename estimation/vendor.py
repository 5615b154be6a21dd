"""Vicon, Qualisys and VRPN through their client libraries, kept in a process of its own.

Such libraries have no timeouts, hold the GIL while they connect, and can crash on a packet.
"""

import marshal
import math
import os
import select
import socket
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from estimation.arrival_clock import ArrivalClock
from estimation.client import MAX_BACKLOG
from estimation.frames import Frame, MocapError, PoseTable

# Seconds without a frame, after a frame and after a start, before the worker is replaced.
SILENCE, START_SECONDS = 2.0, 5.0
RESTART_PAUSE = 0.5

_WORKER = Path(__file__).with_name("vendor_worker.py")
_LARGEST_MESSAGE = 1 << 17


class VendorClient:
    """`NatNetClient`'s interface for "vicon", "qualisys" or "vrpn". `host` may end in `:PORT`.

    Where the source gives no times, its clock is rebuilt from `rate_hz`. Vicon's SDK turns the axes Z-up itself.
    """

    def __init__(
        self,
        system: str,
        host: str,
        names: Sequence[str],
        up_axis: str = "z",
        scale: float = 1.0,
        markers: bool = False,
        rate_hz: float = 100.0,
    ) -> None:
        self.body_names: list[str] = []  # all that the source has listed or tracked so far
        self.frame_rate: float | None = None
        self.description = system
        self.rejected = 0
        self._system, self._host, self._markers = system, host, markers
        self._clock = ArrivalClock(rate_hz)
        self._table = PoseTable(len(names), "z" if system == "vicon" else up_axis, scale)
        self._rows: dict[Any, int] = {name: row for row, name in enumerate(names)}
        self._worker: subprocess.Popen[bytes] | None = None
        self._socket: socket.socket | None = None
        self._restart_at = math.inf
        self._failure = ""

    @property
    def sockets(self) -> list[socket.socket]:
        return [self._socket] if self._socket else []

    def connect(self, timeout: float = 5.0) -> None:
        deadline = time.monotonic() + timeout
        self._failure = ""
        self._start()
        while not self._failure and time.monotonic() < deadline:
            if self.receive(min(deadline - time.monotonic(), 0.05)):
                return
        self.close()
        raise MocapError(
            self._failure
            or f"No frames from {self._system} at {self._host} within {timeout:g} s. "
            "Check the address and the firewall, and that the server is live and streams rigid bodies."
        )

    def receive(self, timeout: float) -> list[Frame]:
        deadline = time.monotonic() + timeout
        while True:
            select.select(self.sockets, [], [], max(min(deadline, self._restart_at) - time.monotonic(), 0.0))
            if frames := self._drain():
                return frames
            if time.monotonic() >= self._restart_at:
                self._start()
            if time.monotonic() >= deadline:
                return []

    def close(self) -> None:
        if self._worker and self._socket:
            self._worker.kill()
            self._worker.wait()
            self._socket.close()
        self._worker = self._socket = None
        self._restart_at = math.inf

    def _start(self) -> None:
        self.close()
        ours, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        ours.setblocking(False)
        arguments = [self._system, self._host, "yes" * self._markers, str(theirs.fileno()), str(os.getpid())]
        arguments += self._rows
        with theirs:
            self._worker = subprocess.Popen(
                [sys.executable, "-P", str(_WORKER), *arguments],
                pass_fds=[theirs.fileno()],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                start_new_session=True,  # Ctrl-C starts a landing, which needs poses
            )
        self._socket, self._restart_at = ours, time.monotonic() + START_SECONDS

    def _drain(self) -> list[Frame]:
        frames: list[Frame] = []
        while self._socket and len(frames) < MAX_BACKLOG:
            try:
                kind, content = marshal.loads(self._socket.recv(_LARGEST_MESSAGE))
            except BlockingIOError:
                break
            except (EOFError, OSError, ValueError):
                kind, content = "error", "the library crashed"
            if kind == "frame":
                frames += self._frames(*content)
                self._restart_at = time.monotonic() + SILENCE
            elif kind == "hello":
                library, self.frame_rate, names = content
                self.description = f"{self._system} through {library}" if library != "VRPN" else library
                if library == "VRPN":  # it names its trackers one by one
                    names = list(dict.fromkeys(self.body_names + names))
                self.body_names = names or self.body_names
            else:
                self._fail(kind, content)
        return frames

    def _fail(self, kind: str, why: str) -> None:
        self.close()
        self._restart_at = time.monotonic() + RESTART_PAUSE
        if kind == "missing":
            self._failure = (
                f"{self._system} needs its client library ({why}). "
                f"Install this package with its `{self._system}` extra: pip install '.[{self._system}]'"
            )
        else:
            self._failure = (
                f"No frames from {self._system} at {self._host}: {why!r:.200}. "
                "Check the address, and that the server is running."
            )

    def _frames(
        self,
        arrival: float,
        number: int | None,
        stamp: float,
        latency: float,
        bodies: list[Any],
        points: list[float],
    ) -> list[Frame]:
        self.body_names += [name for name, *_ in bodies if name not in self.body_names]
        tracked: list[Any] = [(*body, 1) for body in bodies]
        poses, cloud = (
            self._table.arrange(tracked, self._rows),
            self._table.cloud(points) if self._markers else None,
        )
        frame = Frame(number or 0, stamp, arrival, latency, True, *poses, cloud)
        return self._clock.stamp([frame]) if number is None else [frame]
