"""Forks a process of the stack, and ends it. Forking shares the compiled kernels and most of the memory."""

import contextlib
import gc
import os
import signal
import sys
import time
import traceback
from collections.abc import Callable

# Meant for the launcher, which answers with a landing; a terminal sends them to the whole group.
OPERATOR_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT)

_BACKGROUND_NICENESS = 5


def spawn(target: Callable[[], None], priority: int) -> int:
    """Run `target` in a child. A positive `priority` is real-time where that is permitted."""
    sys.stdout.flush()
    sys.stderr.flush()
    pid = os.fork()
    if pid:
        return pid
    status = 1
    try:
        for number in (*OPERATOR_SIGNALS, signal.SIGTSTP):
            signal.signal(number, signal.SIG_IGN)
        gc.freeze()
        set_priority(priority)
        target()
        status = 0
    except Exception:
        with contextlib.suppress(OSError):
            traceback.print_exc()
    finally:
        with contextlib.suppress(OSError, ValueError):
            sys.stdout.flush()
            sys.stderr.flush()
        os._exit(status)


def set_priority(priority: int) -> None:
    with contextlib.suppress(PermissionError):
        if priority > 0:
            os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(priority))
        else:
            os.nice(_BACKGROUND_NICENESS)


def reap(children: dict[str, int]) -> list[str]:
    """Remove the children that have exited, and name them."""
    exited = [name for name, pid in children.items() if os.waitpid(pid, os.WNOHANG)[0]]
    for name in exited:
        del children[name]
    return exited


def end(children: dict[str, int], grace: float) -> None:
    """Give the children `grace` seconds to leave, then SIGTERM (the dashboard heeds it), then SIGKILL."""
    for number, seconds in ((0, grace), (signal.SIGTERM, 0.3), (signal.SIGKILL, 5.0)):
        for pid in children.values():
            os.kill(pid, number)
        deadline = time.monotonic() + seconds
        while children and time.monotonic() < deadline:
            reap(children)
            time.sleep(0.01)
