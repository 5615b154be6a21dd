"""Restarts a drone's flight controller through its radio chip, which is how the firmware's lock is cleared."""

import time

from radio import packets
from radio.errors import LinkError
from radio.scheduler import Scheduler

OFF_SECONDS = 1.0
BOOT_SECONDS = 3.0  # a packet in this time can leave it with garbage parameters, or stopped on an assert

_PATIENCE = 1.0


def power_cycle(scheduler: Scheduler, uri: str) -> None:
    """Returns once the drone may be spoken to. No other line to it may be open. A flying drone falls."""
    line = scheduler.open_line(uri, lambda _: None, bare=True)
    try:
        for packet, silence in ((packets.POWER_OFF, OFF_SECONDS), (packets.POWER_ON, BOOT_SECONDS)):
            with scheduler.editing():
                line.command(packet, time.monotonic())
            deadline = time.monotonic() + _PATIENCE
            while not line.flush():
                if line.lost or time.monotonic() > deadline:
                    raise LinkError(f"{uri} did not acknowledge the reboot; switch it off and on")
                time.sleep(0.005)
            time.sleep(silence)
    finally:
        scheduler.close_line(line)
