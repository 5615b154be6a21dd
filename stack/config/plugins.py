"""Load a function from a user's Python file, named as "file.py:name"."""

import hashlib
import inspect
import sys
from functools import lru_cache
from pathlib import Path
from types import ModuleType
from typing import Annotated, Any

from pydantic import AfterValidator, Field, ValidationInfo

from stack.config.loader import suggestion
from stack.config.schema import beside_file
from stack.config.siblings import Siblings
from stack.config.text import read_text
from stack.errors import InputError, describe

_COMPILERS = ("numba", "jax", "jaxlib")


def _split(ref: str) -> tuple[str, str]:
    file, _, name = (part.strip() for part in ref.rpartition(":"))
    if not file.lower().endswith(".py") or not name.isidentifier():
        raise ValueError(f'{ref!r} must name a file and a function in it, as in "my_file.py:my_function"')
    return file, name


def _absolute(ref: str, info: ValidationInfo) -> str:
    file, name = _split(ref)
    return f"{beside_file(file, info)}:{name}"


# Validation neither opens nor runs the file: reading a flight log must not run the code that it names.
PluginRef = Annotated[str, Field(max_length=4096), AfterValidator(_absolute)]


def load_plugin(ref: str, afresh: bool = False) -> Any:
    """Run the file, once for all that name it, and return the function.

    `afresh` runs it again, with the files that it imports from beside it, so that no earlier call has left state.
    """
    try:
        file, name = _split(ref)
    except ValueError as error:
        raise InputError(str(error)) from None
    source = read_text(Path(file))
    members = vars(_run_again(file, source) if afresh else _run_once(file, source))
    if name not in members:
        functions = [key for key, value in members.items() if callable(value)]
        raise InputError(f"{file}: defines no {name!r}{suggestion(name, functions)}")
    if not callable(members[name]):
        raise InputError(f"{file}: {name} must be a function, not {type(members[name]).__name__}")
    return members[name]


def takes(function: Any, keyword: str) -> bool:
    """Whether a user's function names this argument, and has no use of its own for it."""
    try:
        parameter = inspect.signature(function).parameters[keyword]
    except (KeyError, TypeError, ValueError):
        return False
    return parameter.default is None or parameter.default is parameter.empty


def _run(file: str, source: str) -> ModuleType:
    # Under its own name, a user's sim.py or filter.py would replace our package.
    module = ModuleType(f"mcbf_plugin_{hashlib.sha256(file.encode()).hexdigest()[:12]}")
    module.__file__ = file
    vars(module)["__builtins__"] = Siblings(Path(file)).builtins
    sys.modules[module.__name__] = module
    try:
        exec(compile(source, file, "exec"), vars(module))
    except (Exception, SystemExit) as error:
        del sys.modules[module.__name__]
        raise InputError(f"{file}: {describe(error, file)}") from None
    return module


_run_once = lru_cache(maxsize=64)(_run)


def _run_again(file: str, source: str) -> ModuleType:
    module = _run(file, source)
    # Compiled functions keep no state, and compiling them again would stall the flight.
    for name, value in vars(_run_once(file, source)).items():
        if callable(value) and type(value).__module__.partition(".")[0] in _COMPILERS:
            setattr(module, name, value)
    return module
