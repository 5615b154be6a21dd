"""One mock dongle: how soon its drones connect, how many setpoints it carries, and what it costs at rest."""

import os
import signal
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from radio.link import Links
from radio.peer import stock_cflib
from sim import LabServer, World
from sim.wire.usb import find_device
from stack.config.mock_dongles import MockDongles
from stack.errors import InputError
from stack.messages.processes import PROCESSES
from stack.runners.realtime.spawn import end, spawn

Row = dict[str, Any]

COLUMNS = {
    "driver": "driver",
    "drones": "drones",
    "first_connect_s": "first connect, s",
    "connect_s": "cached, s",
    "setpoints_hz": "setpoints/s each",
    "listening_percent": "% of a core at first",
    "idle_percent": "idle",
    "pulled_percent": "pulled",
}

_SECONDS = 3.1  # a dongle that has nothing to send comes to rest within this
_PATIENCE = 120.0
_MOST_IN_OLD_MODE = 8  # with more, the turns do not even carry their telemetry


def measure(sizes: list[int], say: Callable[[str], None]) -> list[Row]:
    rows = []
    for count in sizes:
        uris = MockDongles().layout(count).uris
        with tempfile.TemporaryDirectory() as cache:
            for inline in (True, False)[: 1 + (count <= _MOST_IN_OLD_MODE)]:
                say(f"{count} drones in {'inline' if inline else 'the old'} mode")
                folder = Path(cache, str(inline))
                rows.append(
                    {"driver": "inline" if inline else "old mode", "drones": count}
                    | _ours(uris, folder, inline)
                )
            if count <= _MOST_IN_OLD_MODE:
                say(f"{count} drones through stock cflib")
                rows.append({"driver": "cflib", "drones": count} | _stock(uris, str(folder)))
    return rows


@contextmanager
def _served(uris: tuple[str, ...]) -> Iterator[tuple[int, Callable[[], None]]]:
    """The bus's port, and a function that pulls the dongle. The drones live in another process."""
    world = World([(index, 0, 0) for index in range(len(uris))], 0)
    with closing(LabServer(world, [f"cf{index}" for index in range(len(uris))], radio_uris=uris)) as server:
        parent = os.getpid()
        serve = partial(server.serve, lambda: os.getppid() == parent, lambda: None)
        children = {"physics": spawn(serve, PROCESSES["physics"])}

    def pull() -> None:
        for pid in children.values():
            os.kill(pid, signal.SIGKILL)
        end(children, grace=1.0)

    try:
        yield server.usb_port or 0, pull
    finally:
        pull()


def _ours(uris: tuple[str, ...], cache: Path, inline: bool) -> Row:
    row, everyone = {}, np.ones(len(uris), np.bool_)
    with (
        _served(uris) as (port, pull),
        closing(Links(uris, cache, inline=inline, find_device=partial(find_device, port))) as links,
    ):
        for key in ("first_connect_s", "connect_s"):
            links.close()
            start = time.monotonic()
            links.connect(_PATIENCE)
            row[key] = round(time.monotonic() - start, 1)
            if errors := [report.error for report in links.reports if report.error]:
                raise InputError(f"the mock dongle did not connect: {errors[0]}")
        row["listening_percent"] = _cost_of(links.pump)
        row["idle_percent"] = _cost_of(links.pump)
        zeros, start = np.zeros((len(uris), 4)), time.monotonic()
        while time.monotonic() < start + _SECONDS:
            links.send(zeros, everyone)
            time.sleep(min(0.0005 * len(uris), 0.004))
        row["setpoints_hz"] = round(min(delivered for _, delivered, _ in links.deliveries()) / _SECONDS)
        pull()
        row["pulled_percent"] = _cost_of(links.pump)
    return row


def _stock(uris: tuple[str, ...], cache: str) -> Row:
    with _served(uris) as (port, _):
        start = time.monotonic()
        with stock_cflib(find_device(port, "0"), uris, cache, _PATIENCE) as crazyflies:
            row = {"connect_s": round(time.monotonic() - start, 1)}
            while not all(crazyflie.param.is_updated for crazyflie in crazyflies):
                time.sleep(0.1)
            row["listening_percent"] = row["idle_percent"] = _cost_of(lambda: None)
            rounds, start = 0, time.monotonic()
            while time.monotonic() < start + _SECONDS:
                rounds += 1
                for crazyflie in crazyflies:  # each waits for room in its queue
                    crazyflie.commander.send_setpoint(0, 0, 0, 0)
            return row | {"setpoints_hz": round(rounds / _SECONDS)}


def _cost_of(pump: Callable[[], None]) -> float:
    """Percent of a core, in all threads; the mock device's own end is in it."""
    cpu, start = time.process_time(), time.monotonic()
    while time.monotonic() < start + _SECONDS:
        pump()
        time.sleep(0.1)
    return round(100 * (time.process_time() - cpu) / (time.monotonic() - start), 1)
