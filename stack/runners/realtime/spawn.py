"""Forks a process of the stack, and ends it. Forking shares the compiled kernels and most of the memory."""

import contextlib
import gc
import os
import signal
import sys
import time
import traceback
from collections.abc import Callable

from stack.messages.processes import Process

# Meant for the launcher, which answers with a landing; a terminal sends them to the whole group.
OPERATOR_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT)

_BACKGROUND_NICENESS = 5
_MOST_CHAIN_CORES = 4  # each is kept awake, and the chain has little to run at once


def spawn(target: Callable[[], None], process: Process) -> int:
    """Run `target` in a child."""
    sys.stdout.flush()
    sys.stderr.flush()
    pid = os.fork()
    if pid:
        return pid
    status = 1
    try:
        for number in (*OPERATOR_SIGNALS, signal.SIGTSTP):
            signal.signal(number, signal.SIG_IGN)
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        gc.freeze()
        apply_scheduling(process)
        target()
        status = 0
    except SystemExit as leaving:
        status = leaving.code if isinstance(leaving.code, int) else 1
    except Exception:
        with contextlib.suppress(OSError):
            traceback.print_exc()
    finally:
        with contextlib.suppress(OSError, ValueError):
            sys.stdout.flush()
            sys.stderr.flush()
        os._exit(status)


def chain_cores() -> set[int]:
    """The upper half of the cores, for the processes between a frame and the radio."""
    cores = sorted(os.sched_getaffinity(0))
    return set(cores[len(cores) // 2 :][-_MOST_CHAIN_CORES:])


def apply_scheduling(process: Process) -> None:
    """Without real-time priority a process stays free to move away from a busy core."""
    cores = chain_cores() if process.chain_cores else os.sched_getaffinity(0) - chain_cores()
    with contextlib.suppress(OSError):
        # Tried by background processes too: a refusal means that nobody is pinned.
        if process.priority == 0:
            os.nice(_BACKGROUND_NICENESS)
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(max(process.priority, 1)))
        if process.priority == 0:
            os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))
        os.sched_setaffinity(0, cores or chain_cores())


def reap(children: dict[str, int]) -> dict[str, int]:
    """Remove the children that have exited, and give their exit codes."""
    waited = {name: os.waitpid(pid, os.WNOHANG) for name, pid in children.items()}
    exited = {name: os.waitstatus_to_exitcode(status) for name, (pid, status) in waited.items() if pid}
    for name in exited:
        del children[name]
    return exited


def end(children: dict[str, int], grace: float) -> dict[str, int]:
    """Give the children `grace` seconds to leave, then SIGTERM (the dashboard heeds it), then SIGKILL."""
    exited: dict[str, int] = {}
    for number, seconds in ((0, grace), (signal.SIGTERM, 0.3), (signal.SIGKILL, 5.0)):
        for pid in children.values():
            os.kill(pid, number)
        deadline = time.monotonic() + seconds
        while children and time.monotonic() < deadline:
            exited |= reap(children)
            time.sleep(0.01)
    return exited
