"""Compiles the small loops that stand apart from the solver's kernels."""

from collections.abc import Callable
from typing import Any, TypeVar

from numba import njit

Function = TypeVar("Function", bound=Callable[..., Any])


def standalone(function: Function) -> Function:
    """It may allocate, and may call only what is in its own file, which is all that Numba's cache watches."""
    try:
        return njit(cache=True, error_model="numpy")(function)
    except RuntimeError:  # neither the package nor the user's cache folder is writable
        return njit(error_model="numpy")(function)
