"""What a new user waits for, with nothing cached: the library's first answer, and the compiling before a flight."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

_DISC = "import numpy as np; F0, F = np.eye(2), np.array([[[-1., 0], [0, 1]], [[0, 1], [1, 0]]])\n"
_OURS = """
import filter
u = filter.project([3, 4], [(F0, F)]).u
"""
_CVXPY = """
import cvxpy as cp
x = cp.Variable(2)
cp.Problem(cp.Minimize(cp.sum_squares(x - [3, 4])), [F0 + x[0] * F[0] + x[1] * F[1] >> 0]).solve(cp.CLARABEL)
u = x.value
"""
_ANSWERED = "assert np.allclose(u, [0.6, 0.8], atol=1e-4); print(flush=True)\n"
_AT_FULL_SPEED = """
import time
from filter.solver.readiness import is_ready
while not is_ready(): time.sleep(0.1)
print(flush=True)
"""
_FLIGHT = """
from stack.config.setup import load_mission, make_setup
from stack.runners.warmup import warm_up
warm_up(make_setup(load_mission("connectivity")))
print(flush=True)
"""
# As Numba compiles when it is left alone: each kernel with all beneath it, and on one core.
_UNAIDED = """
from filter.solver.compiling import cache
cache.start_helper = lambda _: None
"""


def measure(say: Callable[[str], None]) -> dict[str, Any]:
    _seconds(_DISC + _CVXPY + _ANSWERED)  # so that it, too, is read from the disk's cache
    say("The first answer: CVXPY's, then ours")
    (theirs,), (ours, fast) = (
        _seconds(_DISC + _CVXPY + _ANSWERED),
        _seconds(_DISC + _OURS + _ANSWERED + _AT_FULL_SPEED),
    )
    say("Compiling for a flight: as we do, then plainly")
    (aided,), (plain,) = _seconds(_FLIGHT), _seconds(_UNAIDED + _FLIGHT, MCBF_PLAIN_NUMBA="1")
    return {
        "first_answer_s": ours,
        "cvxpy_first_answer_s": theirs,
        "times_cvxpy": round(ours / theirs, 2),
        "full_speed_after_s": fast,
        "flight_compile_s": aided,
        "plain_flight_compile_s": plain,
        "times_plain": round(aided / plain, 2),
    }


def _seconds(script: str, **variables: str) -> list[float]:
    """From a new interpreter's start until each line that it prints."""
    with tempfile.TemporaryDirectory() as cache:
        environment, started = os.environ | variables | {"NUMBA_CACHE_DIR": cache}, time.perf_counter()
        with subprocess.Popen(
            [sys.executable, "-P", "-c", script], env=environment, stdout=subprocess.PIPE
        ) as child:
            moments = [round(time.perf_counter() - started, 2) for _ in child.stdout or ()]
    if child.returncode:
        raise OSError("a timed script failed, as shown above")
    return moments
