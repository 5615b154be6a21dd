"""Whether the library's kernels can be used yet. Until they can, a helper compiles them and they run as Python."""

import os
import subprocess

from filter.solver import compiling
from filter.solver.loops import Loops
from filter.solver.workspace import load_solver


def load_library() -> None:
    load_solver()
    Loops.load()


def compile_kernels() -> None:
    """Wait until `SafetyFilter`, `Solver` and `project` have their full speed. Call it before a control loop."""
    if not Loops.loaded:
        compiling.load(load_library)


class _Wait:
    def __init__(self) -> None:
        self._owner = (
            0  # the process that has looked in the cache; a fork cannot wait for its parent's helper
        )
        self._helper: subprocess.Popen[bytes] | None = None

    def is_over(self) -> bool:
        if Loops.loaded:
            return True
        if self._owner != os.getpid():
            self._owner = os.getpid()
            if not compiling.load_if_cached(load_library):
                self._start()
        elif self._helper and self._helper.poll() is not None:
            self._helper = None
            if not compiling.load_if_cached(load_library):
                compiling.say(
                    "filter: compiling in the background failed; filter.compile_kernels() does it here."
                )
        return Loops.loaded

    def _start(self) -> None:
        self._helper = compiling.start_helper(load_library)
        if self._helper is None:
            compile_kernels()
        else:
            compiling.say(
                "filter: compiling in the background, once, for under a minute. Until then answers are slow."
            )


is_ready = _Wait().is_over
