"""Finds running stacks. It imports little, because the emergency stop starts through it."""

import contextlib
import fcntl
import os
from pathlib import Path

from stack.errors import InputError
from stack.messages.segment import open_segment

STOP, QUIT, FIRST_BEAT = 0, 1, 2  # words of a run's board


def registry() -> Path:
    """Where this user's runs announce themselves. MCBF_RUNTIME_DIR keeps sets of runs apart."""
    folder = Path(os.environ.get("MCBF_RUNTIME_DIR") or f"/tmp/mcbf-{os.getuid()}")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if folder.stat().st_uid != os.getuid():
        raise InputError(f"{folder} belongs to another user; set MCBF_RUNTIME_DIR to a folder of your own")
    return folder


def live_runs() -> list[Path]:
    return sorted(folder for folder in registry().glob("run-*") if is_held(folder))


def is_held(folder: Path) -> bool:
    try:
        descriptor = os.open(folder, os.O_RDONLY)
    except FileNotFoundError:
        return False
    try:
        fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    finally:
        os.close(descriptor)
    return False


def segment_name(folder: Path, part: str) -> str:
    return f"mcbf-{folder.name.removeprefix('run-')}-{part}"


def emergency_stop_all() -> int:
    """Set the stop word of every running stack. Returns how many there were."""
    stopped = 0
    for folder in live_runs():
        with contextlib.suppress(FileNotFoundError):
            open_segment(segment_name(folder, "board")).cast("d")[STOP] = 1.0
            stopped += 1
    return stopped
