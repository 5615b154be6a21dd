"""How this package's kernels are compiled and cached. Each keeps its constants in its own file, which Numba watches."""

from collections.abc import Callable
from functools import partial
from typing import Any

from numba import njit


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    try:
        return njit(cache=True, error_model="numpy")(function)
    except RuntimeError:  # neither the package nor the user's cache folder is writable
        return njit(error_model="numpy")(function)


def pinned(kernel: Any) -> Callable[..., Any]:
    """Skips Numba's look at the arguments after the first call, whose types all later ones must have."""

    def first(*arguments: Any) -> Any:
        result, versions = kernel(*arguments), list(kernel.overloads.values())
        call.__setstate__((versions[0].entry_point if len(versions) == 1 else kernel, (), None, None))  # type: ignore[attr-defined]
        return result

    call = partial(first)
    return call
