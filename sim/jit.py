"""How this package's kernels are compiled and cached."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from numba import njit

Function = TypeVar("Function", bound=Callable[..., Any])

# Numba freezes constants from other files, but watches only a kernel's own.
_SOURCES = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))))


def compiled(function: Function) -> Function:
    function.__qualname__ += "_" + _SOURCES.hexdigest()[:16]
    try:
        return njit(cache=True)(function)
    except RuntimeError:  # neither the package nor the user's cache folder is writable
        return njit(function)
