"""The least that this machine can do: the stack's wake-ups with no work between them."""

import mmap
import socket
import struct
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from time import monotonic
from typing import Any

import numpy as np

from stack.analysis.timing import Histogram
from stack.messages.doorbell import Doorbell
from stack.messages.processes import PROCESSES
from stack.messages.topics import PERIOD
from stack.runners.realtime.spawn import end, spawn


def bare_chain(seconds: float) -> dict[str, Any]:
    """A datagram wakes one process, which wakes two, which wake a fourth."""
    frames = int(seconds / PERIOD)
    shared = np.frombuffer(mmap.mmap(-1, 8 * (frames + 3)), np.float64)
    stamps, latencies = shared[:3], shared[3:]  # mocap's, altitude's and the filter's latest frame
    with ExitStack() as stack:
        altitude, planar, radio = (stack.enter_context(closing(Doorbell())) for _ in range(3))
        inlet, outlet = (stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in range(2))
        inlet.bind(("127.0.0.1", 0))
        inlet.settimeout(1.0)
        outlet.connect(inlet.getsockname())

        def source() -> None:
            start = monotonic() + 0.1
            for frame in range(frames):
                time.sleep(max(start + frame * PERIOD - monotonic(), 0))
                outlet.send(struct.pack("d", monotonic()))
            outlet.send(b"")

        def mocap() -> None:
            while data := inlet.recv(8):
                stamps[0] = struct.unpack("d", data)[0]
                altitude.ring()
                planar.ring()

        def middle(bell: Doorbell, slot: int) -> None:
            while bell.wait(1.0):
                stamps[slot] = stamps[0]
                if stamps[1] == stamps[2]:
                    radio.ring()

        def sink() -> None:
            for frame in range(frames):
                if not radio.wait(1.0):
                    return
                latencies[frame] = monotonic() - min(stamps[1], stamps[2])

        parts: dict[str, Callable[[], None]] = {
            "radio": sink,
            "altitude": lambda: middle(altitude, 1),
            "filter": lambda: middle(planar, 2),
            "mocap": mocap,
            "physics": source,
        }
        children = {name: spawn(part, PROCESSES[name]) for name, part in parts.items()}
        time.sleep(seconds)
        end(children, grace=5.0)
    histogram = Histogram()
    histogram.add(latencies[latencies > 0])
    return histogram.summary() | {"misses": int((latencies > PERIOD).sum()), "ticks": histogram.total}
