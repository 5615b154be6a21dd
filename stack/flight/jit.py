"""The stages' kernels are compiled and cached as the solver's are, so they cannot allocate either."""

from pathlib import Path

from numba.extending import register_jitable

from filter.solver.compiling import jit
from filter.solver.compiling.jit import Function, kernel, pinned
from stack.messages import vocabulary

__all__ = ["entry", "kernel", "pinned"]

_ROOT = Path(__file__).parents[2]
_BORROWED = ("stack/messages", "stack/flight", "radio", "estimation/reckoning", "filter/swarm/kernels")

for _name, _predicate in vars(vocabulary).items():
    if _name.startswith("is_"):
        register_jitable(_predicate)


def entry(function: Function) -> Function:
    return jit.entry(function, *(_ROOT / folder for folder in _BORROWED))
