"""The firmware's tables of contents, downloaded once for all the drones that have the same."""

import threading
from pathlib import Path
from typing import Any, Protocol

from cflib.crazyflie.toccache import TocCache


class Reader(Protocol):
    closed: bool

    def note_progress(self) -> None: ...


class Tables:
    """`folder` keeps them from one run to the next, if it can be written."""

    def __init__(self, folder: Path | None) -> None:
        try:
            if folder:
                folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        except OSError:
            folder = None
        self._files = TocCache(rw_cache=folder and str(folder))
        self._known: dict[int, Any] = {}
        self._downloading: dict[int, Reader] = {}
        self._changed = threading.Condition()

    def fetch(self, checksum: int, reader: Reader) -> Any:
        """The table, or None if `reader` is to download it. Waits while another is at it."""
        with self._changed:
            while not reader.closed:
                if table := self._known.get(checksum) or self._files.fetch(checksum):
                    return self._known.setdefault(checksum, table)
                other = self._downloading.get(checksum)
                if other is None or other is reader or other.closed:
                    self._downloading[checksum] = reader
                    break
                reader.note_progress()
                self._changed.wait(0.1)
        return None

    def insert(self, checksum: int, table: Any) -> None:
        with self._changed:
            self._known[checksum] = table
            self._downloading.pop(checksum, None)
            self._files.insert(checksum, table)
            self._changed.notify_all()
