"""How kernels are compiled and cached."""

import hashlib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
from numba import njit

from filter.solver.compiling.linking import LINK_ONLY

Function = TypeVar("Function", bound=Callable[..., Any])

# No reference counts, so a kernel cannot allocate. The fast-math flags leave NaN and infinity intact.
OPTIONS = {
    "_nrt": False,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc"},
    "no_cfunc_wrapper": True,
}

# Numba compiles a kernel again for each literal integer passed to it; variable(1) is not a literal.
variable: Callable[[int], int] = np.int64  # type: ignore[assignment]
# An index that Numba need not test for counting from the end.
unsigned: Callable[[int], int] = np.uint64  # type: ignore[assignment]


def kernel(function: Function) -> Function:
    """Compile a function that only other kernels call."""
    return njit(no_cpython_wrapper=True, **OPTIONS, **LINK_ONLY)(function)


def view(function: Function) -> Function:
    """Compile a function that returns a view. Without reference counts, it must be written into its caller."""
    return njit(inline="always", **OPTIONS)(function)


@cache
def _source_digest(*folders: Path) -> str:
    digest = hashlib.sha256()
    for path in sorted({path for folder in folders for path in folder.glob("*.py")}):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def entry(function: Function, *borrowed: Path, options: dict[str, Any] = OPTIONS) -> Function:
    """Compile a function that Python calls, and cache it with all the kernels beneath it.

    Numba watches only the function's own file. It names the cache after the function, so a digest of
    the kernels' sources in that name makes any edit a cache miss. `borrowed` names further folders
    whose kernels or constants it uses.
    """
    here = Path(__file__).parent
    folders = here, here.parent / "kernels", Path(function.__code__.co_filename).parent, *borrowed
    function.__qualname__ += "_" + _source_digest(*folders)
    try:
        return njit(cache=True, **options)(function)
    except RuntimeError:  # neither the package nor the user's cache folder is writable
        return njit(**options)(function)


@cache
def cache_folder() -> str | None:
    """One of the folders that hold the cache. None if there is no cache."""
    return entry(lambda: None).stats.cache_path  # type: ignore[attr-defined]


def pinned(function: Function) -> Function:
    """A kernel for one caller, whose first call settles the types: every later one must pass the same kinds of array.

    On caches that went cold between two frames, Numba's look at the arguments costs more than most kernels do.
    """

    def first(*arguments: Any) -> Any:
        hints = zip(function.__annotations__.values(), arguments, strict=False)
        result = function(*(float(value) if hint is float else value for hint, value in hints))
        versions = [each.entry_point for each in function.overloads.values()]  # type: ignore[attr-defined]
        call.__setstate__((versions[0] if len(versions) == 1 else function, (), None, None))  # type: ignore[attr-defined]
        return result

    call = partial(first)
    return cast(Function, call)
