"""Finds running stacks. It imports little, because the emergency stop starts through it."""

import contextlib
import fcntl
import os
import re
import secrets
import time
from pathlib import Path

from stack.errors import InputError
from stack.messages.segment import open_segment

STOP, QUIT, UNSCHEDULED, FIRST_BEAT = range(4)  # words of a run's board


def owner() -> int:
    """Whose stacks these are. Under sudo that is the user who typed it, whose own `mcbf stop` must reach them."""
    invoker = os.environ.get("SUDO_UID", "")
    return int(invoker) if os.getuid() == 0 and invoker.isdecimal() else os.getuid()


def hand_to_owner(path: Path) -> None:
    if owner() != os.getuid():
        os.chown(path, owner(), -1, follow_symlinks=False)


def registry() -> Path:
    """Where this user's runs announce themselves. MCBF_RUNTIME_DIR keeps sets of runs apart."""
    folder = Path(os.environ.get("MCBF_RUNTIME_DIR") or f"/tmp/mcbf-{owner()}")
    with contextlib.suppress(FileExistsError):
        folder.mkdir(mode=0o700, parents=True)
        hand_to_owner(folder)
    if folder.stat().st_uid not in (os.getuid(), owner()):
        raise InputError(f"{folder} belongs to another user; set MCBF_RUNTIME_DIR to a folder of your own")
    return folder


def entries(kind: str) -> list[Path]:
    """The registry's runs or permits. Anything else in that folder is the user's, and is never touched."""
    return sorted(path for path in registry().iterdir() if re.fullmatch(f"{kind}-[0-9a-f]{{8}}", path.name))


def live_runs() -> list[Path]:
    return [folder for folder in entries("run") if is_held(folder)]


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


class Permit:
    """A command's leave to take off, from its start to its end: while it compiles, and between drills, too.

    It is an empty file. `mcbf stop` and `mcbf land` remove it, which works on a full disk, and nothing brings it back.
    """

    def __init__(self) -> None:
        for stale in entries("mcbf-permit"):
            with contextlib.suppress(FileNotFoundError):
                # A new one is not locked for its first instant.
                if not is_held(stale) and time.time() - stale.stat().st_mtime > 60:
                    stale.unlink()
        self._path = registry() / f"mcbf-permit-{secrets.token_hex(4)}"
        self._descriptor = os.open(self._path, os.O_CREAT | os.O_EXCL, 0o600)
        fcntl.flock(self._descriptor, fcntl.LOCK_EX)
        hand_to_owner(self._path)

    @property
    def withdrawn(self) -> bool:
        return not self._path.exists()

    def withdraw(self) -> None:
        self._path.unlink(missing_ok=True)

    def close(self) -> None:
        self.withdraw()
        os.close(self._descriptor)


def withdraw_permits() -> int:
    """Returns how many commands held one."""
    held = [path for path in entries("mcbf-permit") if is_held(path)]
    for path in held:
        path.unlink(missing_ok=True)
    return len(held)


def emergency_stop_all() -> int:
    """Set the stop word of every running stack, and forbid those about to start. Returns how many there were."""
    # In this order: a launcher makes its run first and then looks at its permit, so one of the two reaches it.
    stopped = withdraw_permits()
    for folder in live_runs():
        with contextlib.suppress(FileNotFoundError):
            open_segment(segment_name(folder, "board")).cast("d")[STOP] = 1.0
            stopped += 1
    return stopped
