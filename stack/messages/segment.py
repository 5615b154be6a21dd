"""Shared-memory segments whose lifetime is ours, not the resource tracker's."""

import os
import sys
from multiprocessing import resource_tracker
from multiprocessing.shared_memory import SharedMemory
from pathlib import Path

SHM = Path("/dev/shm")


def open_segment(name: str, create_size: int = 0) -> memoryview:
    """Attach to a segment, or create one of `create_size` bytes.

    Python's tracker would delete a segment as soon as any process that attached to it exits.
    """
    if sys.version_info >= (3, 13):
        segment = SharedMemory(name, create_size > 0, create_size, track=False)
    else:
        register, resource_tracker.register = resource_tracker.register, lambda *_: None
        try:
            segment = SharedMemory(name, create_size > 0, create_size)
        finally:
            resource_tracker.register = register
    if create_size:  # now, or a full memory disk would be a bus error in flight
        os.posix_fallocate(segment._fd, 0, create_size)  # type: ignore[attr-defined]
    view = segment.buf
    assert view is not None
    # The mapping lives as long as its last view: closing it under a live one would raise or crash.
    segment._buf = segment._mmap = None  # type: ignore[attr-defined]
    segment.close()
    return view


def remove_segments(prefix: str) -> None:
    for path in SHM.glob(f"{prefix}*"):
        path.unlink(missing_ok=True)
