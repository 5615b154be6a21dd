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

from filter.solver.kernels import driver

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
            say("Compiling the kernels. This takes under a minute, once; they are then cached.")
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


def _cache_folder() -> str | None:
    return driver.solve.stats.cache_path  # type: ignore[attr-defined]


@contextmanager
def _cache_lock(while_waiting: Callable[[], None]) -> Iterator[None]:
    """It only saves work, so where there are no locks everybody compiles."""
    descriptor = None
    try:
        with suppress(ImportError, OSError):
            import fcntl

            descriptor = os.open(_cache_folder() or "", os.O_RDONLY)
            while True:
                with suppress(BlockingIOError):
                    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                while_waiting()
                time.sleep(_LOCK_POLL_SECONDS)
        yield
    finally:
        if descriptor is not None:
            os.close(descriptor)


def start_helper(kernels: Load) -> "subprocess.Popen[bytes] | None":
    """A process that compiles them into the cache, and does so even if this one ends first. None if there is no way."""
    if _cache_folder() is None or getattr(sys, "frozen", False) or not sys.executable:
        return None
    code, quiet = _HELPER.format(kernels.__module__, __name__, kernels.__name__), subprocess.DEVNULL
    try:
        command = [sys.executable, "-P", "-c", code, str(Path(__file__).parents[2])]
        return subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet, start_new_session=True)
    except OSError:
        return None
