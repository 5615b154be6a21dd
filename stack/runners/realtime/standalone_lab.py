"""The simulated lab on its own, to stand in for hardware behind `--lab`."""

import signal
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import tomli_w

from sim import LabServer
from stack.config.setup import Setup
from stack.messages.processes import PROCESSES
from stack.runners.realtime.spawn import apply_scheduling
from stack.runners.simulated import build_world


def serve(setup: Setup, lab_file: Path, ready: Callable[[], None]) -> None:
    """Write a lab file that reaches this server on loopback, then serve until interrupted."""
    world = build_world(setup)
    with closing(LabServer(world, setup.names)) as server:
        lab = setup.lab.model_dump(mode="json", exclude_none=True)
        lab["mocap"]["command_port"] = server.command_port
        lab["drones"] = [
            {"name": name, "uri": uri} for name, uri in zip(setup.names, server.uris, strict=True)
        ]
        interrupts: list[int] = []
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda received, _: interrupts.append(received))
        lab_file.write_text(tomli_w.dumps(lab), encoding="utf-8")
        try:
            apply_scheduling(PROCESSES["physics"])
            ready()
            # A flight's end leaves a drone locked. Over a radio the stack would power-cycle it; UDP cannot.
            server.serve(lambda: not interrupts, world.restart_abandoned)
        finally:
            lab_file.unlink(missing_ok=True)
