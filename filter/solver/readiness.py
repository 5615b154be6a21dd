"""Whether the library's kernels can be used yet. Until they can, a helper compiles them and they run as Python."""

import os
import subprocess

from filter.solver.compiling import cache
from filter.solver.compiling.loops import Loops
from filter.solver.kernels.calling import load_solve


def load_library() -> None:
    Loops.solver_address = load_solve()
    Loops.load()


def compile_kernels() -> None:
    """Wait until `SafetyFilter`, `Solver` and `project` have their full speed. Call it before a control loop."""
    if not Loops.loaded:
        cache.load(load_library)


class _Wait:
    def __init__(self) -> None:
        self._owner, self._waiting = 0, False  # the process that has looked in the cache; a fork looks again
        self._helper: subprocess.Popen[bytes] | None = None  # None if another process started it

    def is_over(self) -> bool:
        if Loops.loaded:
            return True
        if self._owner != os.getpid():
            self._owner = os.getpid()
            if not cache.load_if_cached(load_library):
                self._start()
        elif self._waiting and (
            self._helper.poll() is not None if self._helper else not cache.has_helper(load_library)
        ):
            self._waiting = False
            if not cache.load_if_cached(load_library):
                cache.say(
                    "filter: compiling in the background failed; filter.compile_kernels() does it here."
                )
        return Loops.loaded

    def _start(self) -> None:
        self._helper = cache.start_helper(load_library)
        self._waiting = self._helper is not None or cache.has_helper(load_library)
        if self._waiting:
            cache.say(
                "filter: compiling in the background, once, for about a minute. Until then answers are slow."
            )
        else:
            compile_kernels()


is_ready = _Wait().is_over
