"""One running stack as others find it: its folder, its lock, its rings and its board of shared words.

Every process of a run inherits the `flock` on its folder. A folder that nobody holds is therefore left over
from a `kill -9`, and the next start sweeps it with its segments.
"""

import fcntl
import hashlib
import json
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self

from stack.errors import InputError
from stack.messages.registry import (
    FIRST_BEAT,
    QUIT,
    STOP,
    UNSCHEDULED,
    entries,
    hand_to_owner,
    is_held,
    live_runs,
    registry,
    segment_name,
)
from stack.messages.ring import Ring
from stack.messages.segment import SHM, open_segment, remove_segments
from stack.messages.topics import topics_for

_RING_SECONDS = 4
_MANIFEST_KEYS = {"names", "processes", "dongles"}


class LiveRun:
    def __init__(self, folder: Path, create: bool = False) -> None:
        self.folder = folder
        self.id = folder.name.removeprefix("run-")
        self.manifest: dict[str, Any] = json.loads((folder / "manifest.json").read_text())
        self.names: list[str] = self.manifest["names"]
        self.processes: list[str] = self.manifest["processes"]
        self.topics = topics_for(self.manifest["dongles"])
        self.rings = {
            name: Ring(
                segment_name(folder, name),
                topic.record,
                len(self.names),
                int(topic.rate_hz * _RING_SECONDS),
                create,
            )
            for name, topic in self.topics.items()
        }
        size = 8 * (FIRST_BEAT + len(self.processes))
        self._board = open_segment(segment_name(folder, "board"), size if create else 0).cast("d")
        self._beats = {name: FIRST_BEAT + index for index, name in enumerate(self.processes)}

    @classmethod
    def attach(cls, run_id: str | None = None) -> Self:
        """The running stack, or the one named when there are several."""
        folders = [f for f in live_runs() if run_id in (None, f.name.removeprefix("run-"))]
        if len(folders) > 1:
            ids = ", ".join(folder.name.removeprefix("run-") for folder in folders)
            raise InputError(f"several stacks are running ({ids}); choose one with --run")
        try:
            return cls(folders[0])
        except (IndexError, FileNotFoundError):
            raise InputError("no stack is running; start one with `mcbf run`") from None

    @property
    def alive(self) -> bool:
        return is_held(self.folder)

    @property
    def operator_socket(self) -> str:
        return str(self.folder / "operator")

    @property
    def stopped(self) -> bool:
        return self._board[STOP] != 0

    def emergency_stop(self) -> None:
        """The radio processes read this word themselves: no filter or supervisor is involved."""
        self._board[STOP] = 1.0

    @property
    def finished(self) -> bool:
        return self._board[QUIT] != 0

    def finish(self) -> None:
        self._board[QUIT] = 1.0

    @property
    def unscheduled(self) -> bool:
        """A process was refused its real-time priority."""
        return self._board[UNSCHEDULED] != 0

    def report_unscheduled(self) -> None:
        self._board[UNSCHEDULED] = 1.0

    def beat(self, process: str, now: float) -> None:
        self._board[self._beats[process]] = now

    def last_beat(self, process: str) -> float:
        """0 until the process has started its loop."""
        return self._board[self._beats[process]]

    def post(self, name: str, note: Any) -> None:
        """Leave a one-off JSON note for the other processes. It needs no disk, and no flight ends for want of one."""
        draft = self._note_path(f"{name}.draft")
        with suppress(OSError):
            draft.write_text(json.dumps(note))
            draft.replace(self._note_path(name))

    def note(self, name: str) -> Any:
        try:
            return json.loads(self._note_path(name).read_text())
        except FileNotFoundError:
            return None

    def _note_path(self, name: str) -> Path:
        return SHM / segment_name(self.folder, f"note-{name}")

    def remove(self) -> None:
        _remove(self.folder)


@contextmanager
def new_run(manifest: dict[str, Any], drones: dict[str, str]) -> Iterator[LiveRun]:
    """Create a run that has `drones` (identity → name) to itself, and remove it afterwards."""
    root = registry()
    held = []
    folder = root / f"run-{secrets.token_hex(4)}"
    try:
        with _exclusive(root):
            for stale in entries("run"):
                if not is_held(stale) and _is_ours(stale):
                    _remove(stale)
            held += [_claim(root, identity, name) for identity, name in drones.items()]
            folder.mkdir()
            held.append(os.open(folder, os.O_RDONLY))
            fcntl.flock(held[-1], fcntl.LOCK_EX)
            (folder / "manifest.json").write_text(json.dumps(manifest))
            run = LiveRun(folder, create=True)
            for path in (folder, folder / "manifest.json", *SHM.glob(f"{segment_name(folder, '')}*")):
                hand_to_owner(path)
        yield run
    finally:
        _remove(folder)
        for descriptor in held:
            os.close(descriptor)


def _is_ours(folder: Path) -> bool:
    """A user's folder may have a name like a run's, but not its manifest."""
    try:
        return (
            not folder.is_symlink()
            and json.loads((folder / "manifest.json").read_text()).keys() >= _MANIFEST_KEYS
        )
    except (OSError, ValueError, AttributeError):
        return False


def _claim(root: Path, identity: str, name: str) -> int:
    path = root / f"drone-{hashlib.sha1(identity.encode()).hexdigest()[:16]}"
    descriptor = os.open(path, os.O_CREAT | os.O_NOFOLLOW, 0o600)
    hand_to_owner(path)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        raise InputError(f"{name} is in use by another running stack; end that with `mcbf land`") from None
    return descriptor


@contextmanager
def _exclusive(folder: Path) -> Iterator[None]:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


def _remove(folder: Path) -> None:
    remove_segments(segment_name(folder, ""))
    shutil.rmtree(folder, ignore_errors=True)
