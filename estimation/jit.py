"""How this package's kernels are compiled and cached. Each keeps its constants in its own file, which Numba watches."""

from collections.abc import Callable
from typing import Any

from numba import njit


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    try:
        return njit(cache=True, error_model="numpy")(function)
    except RuntimeError:  # neither the package nor the user's cache folder is writable
        return njit(error_model="numpy")(function)
