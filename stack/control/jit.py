"""How the stages' kernels are compiled and cached."""

from pathlib import Path

from numba import njit

from filter.solver.kernels.jit import Function, source_digest

_STACK = Path(__file__).parent.parent
_DIGEST = source_digest(_STACK, _STACK / "control", _STACK.parent / "radio")


def cached(function: Function) -> Function:
    """Numba freezes constants from other files but watches only the kernel's own, hence the digest."""
    function.__qualname__ += "_" + _DIGEST
    return njit(cache=True)(function)
