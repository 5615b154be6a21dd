import subprocess
import sys

SCRIPT = """
from numba.core.dispatcher import Dispatcher
import gc
from stack.config.setup import load_mission, make_setup
from stack.flight.barriers import build_barriers
from stack.runners.offline import simulate
from stack.runners.warmup import warm_up

def compiled():
    kernels = [each for each in gc.get_objects() if isinstance(each, Dispatcher)]
    return {(each.__name__, str(each.signatures)) for each in kernels if each.__module__.startswith("filter")}

setup = make_setup(load_mission("cylinder-around", ["duration=1"]))
warm_up(setup)
before = compiled()
assert simulate(setup)["ok"] and all(barrier.outline(0.0) for barrier in build_barriers(setup))
assert before and compiled() == before, compiled() - before
"""


def test_no_kernel_of_the_filter_is_left_to_compile_in_flight():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
