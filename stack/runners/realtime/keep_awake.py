"""Keeps the control cores from going idle in flight, since a sleeping core is slow to wake and has cold caches.

One busy loop runs on each, under SCHED_IDLE, so it gets only time that nothing else wants.
"""

import os
import time

from stack.messages.topics import Plan
from stack.runners.realtime.context import Context
from stack.runners.realtime.spawn import chain_cores

_LOOK_SECONDS = 0.05
_SPIN = range(200_000)  # some milliseconds of a loop that touches almost no memory


def cores_to_keep_awake() -> set[int]:
    """The chain's. With only two, also the other, where the altitude stage works beside the filter."""
    cores = os.sched_getaffinity(0)
    return cores if len(cores) <= 2 else chain_cores()


def keep_awake(context: Context, core: int) -> None:
    run, plan = context.run, Plan(context.setup.count)
    os.sched_setaffinity(0, [core])
    os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
    # Without real-time priority the chain is not pinned to these cores, and a container's CPU quota covers both.
    while not run.finished and not run.unscheduled and os.getppid() == context.launcher:
        if context.newest("plan", plan).armed:
            for _ in _SPIN:
                pass
        else:
            time.sleep(_LOOK_SECONDS)
