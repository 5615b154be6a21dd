import subprocess
import sys

from stack.config.setup import Setup, load_mission, make_setup
from stack.runners.warmup import warm_up

SCRIPT = """
from numba.core.dispatcher import Dispatcher
import gc
from stack.config.setup import load_mission, make_setup
from stack.flight.barriers import build_barriers
from stack.runners.offline import simulate
from stack.runners.warmup import warm_up

def compiled():
    kernels = [each for each in gc.get_objects() if isinstance(each, Dispatcher)]
    ours = [each for each in kernels if each.__module__.startswith(("filter", "stack", "estimation"))]
    return {(each.__name__, str(each.signatures)) for each in ours}

setup = make_setup(load_mission("cylinder-around", ["duration=1"]))
warm_up(setup)
before = compiled()
assert simulate(setup)["ok"] and all(barrier.outline(0.0) for barrier in build_barriers(setup))
assert before and compiled() == before, compiled() - before
"""


def test_no_kernel_is_left_to_compile_in_flight():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr


def test_a_swarm_of_real_and_virtual_drones_warms_up():
    setup = make_setup(load_mission("trio"))
    real = setup.lab.drones[0].model_copy(update={"uri": "udp://127.0.0.1:1", "virtual": False})
    lab = setup.lab.model_copy(update={"drones": (real, *setup.lab.drones[1:])})
    mixed = Setup(mission=setup.mission, lab=lab, hardware="flight")
    assert mixed.simulated.tolist() == [False, True, True]
    warm_up(mixed)
