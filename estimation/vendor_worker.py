"""The process that `VendorClient` runs: SYSTEM OPTIONS_JSON SOCKET PARENT_PID. It imports nothing of ours.

Each message is a marshalled pair: ("frame", (time, bodies)), ("missing", why) or ("error", why).
"""

import contextlib
import ctypes
import json
import marshal
import os
import signal
import socket
import sys
import time
from typing import Any

_PR_SET_PDEATHSIG = 1


def stream(system: str, options: dict[str, str], parent: socket.socket) -> None:
    try:
        import motioncapture
    except ImportError as error:
        parent.send(marshal.dumps(("missing", str(error))))
        return
    try:
        source = motioncapture.connect(system, options)
        while True:
            source.waitForNextFrame()
            arrival = time.monotonic()
            bodies = [_flatten(name, body) for name, body in source.rigidBodies.items()]
            parent.send(marshal.dumps(("frame", (arrival, bodies))))
    except Exception as error:  # whatever the vendor's library throws
        parent.send(marshal.dumps(("error", str(error))))


def _flatten(name: str, body: Any) -> tuple[Any, ...]:
    turn = body.rotation
    return name, *map(float, (*body.position, turn.x, turn.y, turn.z, turn.w))


def main(system: str, options: str, descriptor: str, parent_pid: str) -> None:
    # The library can hold the GIL for ever, so only the kernel can end us with our parent.
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != int(parent_pid):
        return
    # It also spins while the server is away, which must not happen at an inherited real-time priority.
    with contextlib.suppress(OSError):
        os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))
    stream(system, json.loads(options), socket.socket(fileno=int(descriptor)))


if __name__ == "__main__":
    main(*sys.argv[1:])
