"""Gets kernels compiled: once for all processes, never in silence, and on another core where that helps."""

import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from numba.core import event

from filter.solver.compiling.jit import cache_folder

Load = Callable[[], None]  # a module's function that calls or compiles some kernels

_REPORT_SECONDS = 5.0
_LOCK_POLL_SECONDS = 0.1
_HELPER = "import sys; sys.path.insert(0, sys.argv[1]); import {0} as m, {1} as c; c.load(m.{2})"


def say(text: str) -> None:
    with suppress(OSError, ValueError):
        print(text, file=sys.stderr, flush=True)


class _Progress(event.Listener):
    def __init__(self) -> None:
        self._started: float | None = None
        self._said = 0.0

    def on_start(self, _: Any = None) -> None:
        now = time.monotonic()
        if self._started is None:
            self._started = self._said = now
            say("Compiling the kernels. This takes about a minute, once; they are then cached.")
        elif now - self._said > _REPORT_SECONDS:
            self._said = now
            say(f"  still compiling, {now - self._started:.0f} s")

    def on_end(self, _: Any) -> None:
        pass


_reporting: list[_Progress] = []


@contextmanager
def compile_progress() -> Iterator[_Progress]:
    """Report on standard error if, and only if, Numba has to compile."""
    if _reporting:
        yield _reporting[0]
        return
    _reporting.append(progress := _Progress())
    try:
        with event.install_listener("numba:compile", progress):
            yield progress
    finally:
        _reporting.remove(progress)


class _NotCachedError(Exception):
    pass


class _Refusal(event.Listener):
    def __init__(self) -> None:
        self._thread = threading.get_ident()

    def on_start(self, _: Any) -> None:
        if threading.get_ident() == self._thread:
            raise _NotCachedError

    def on_end(self, _: Any) -> None:
        pass


def load_if_cached(kernels: Load) -> bool:
    try:
        with event.install_listener("numba:compile", _Refusal()):
            kernels()
    except _NotCachedError:
        return False
    return True


def load(kernels: Load) -> None:
    """From the cache, or else by compiling. If another process is at that already, its work is awaited."""
    if not load_if_cached(kernels):
        with compile_progress() as progress, _cache_lock(progress.on_start):
            kernels()


@contextmanager
def _cache_lock(while_waiting: Callable[[], None]) -> Iterator[None]:
    while (descriptor := _try_lock(cache_folder())) is None:
        while_waiting()
        time.sleep(_LOCK_POLL_SECONDS)
    try:
        yield
    finally:
        os.close(descriptor)


def _try_lock(path: str | None) -> int | None:
    """A descriptor that holds the lock, or None if another does. Where there are no locks, everybody gets one."""
    with suppress(ImportError, OSError):
        import fcntl

        descriptor = os.open(path or "", os.O_RDONLY)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return descriptor
        except OSError as error:
            os.close(descriptor)
            if isinstance(error, BlockingIOError):
                return None
    return os.open(os.devnull, os.O_RDONLY)


def _helper_lock(kernels: Load) -> int | None:
    """A helper holds the lock of the module whose kernels it compiles, for as long as it lives."""
    path = Path(cache_folder() or "", f"{kernels.__module__}.lock")
    with suppress(OSError):
        path.touch()
    return _try_lock(str(path))


def has_helper(kernels: Load) -> bool:
    """Whether any process's helper is compiling them now."""
    if cache_folder() is None:
        return False
    if (descriptor := _helper_lock(kernels)) is not None:
        os.close(descriptor)
    return descriptor is None


def start_helper(kernels: Load) -> "subprocess.Popen[bytes] | None":
    """A process that compiles them into the cache, and does so even if this one ends first.

    None if there is no way, or if another process has started one already.
    """
    if cache_folder() is None or getattr(sys, "frozen", False) or not sys.executable:
        return None
    if (lock := _helper_lock(kernels)) is None:
        return None
    code, quiet = _HELPER.format(kernels.__module__, __name__, kernels.__name__), subprocess.DEVNULL
    command, held = (
        [sys.executable, "-P", "-c", code, str(Path(__file__).parents[3])],
        [lock] * (os.name == "posix"),
    )
    try:
        return subprocess.Popen(
            command, stdin=quiet, stdout=quiet, stderr=quiet, start_new_session=True, pass_fds=held
        )
    except OSError:
        return None
    finally:
        os.close(lock)
