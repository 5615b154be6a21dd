"""How this package's kernels are compiled and cached."""

import hashlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from numba import njit

_SOURCES = sorted(Path(__file__).parent.rglob("*.py"))
_DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()[:16]


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    # Numba watches only the function's own file. It names the cache after the function, so any edit is now a miss.
    function.__qualname__ += "_" + _DIGEST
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
