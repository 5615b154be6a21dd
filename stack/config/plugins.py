"""Load a function from a user's Python file, named as "file.py:name"."""

import hashlib
import sys
import traceback
from functools import lru_cache
from pathlib import Path
from types import ModuleType
from typing import Annotated, Any

from pydantic import AfterValidator, Field, ValidationInfo

from stack.config.loader import suggestion
from stack.config.schema import beside_file
from stack.config.text import read_text
from stack.errors import InputError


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


def load_plugin(ref: str) -> Any:
    """Run the file, once for all that name it, and return the function. `sys.path` is left alone."""
    try:
        file, name = _split(ref)
    except ValueError as error:
        raise InputError(str(error)) from None
    members = vars(_run(file, read_text(Path(file))))
    if name not in members:
        functions = [key for key, value in members.items() if callable(value)]
        raise InputError(f"{file}: defines no {name!r}{suggestion(name, functions)}")
    if not callable(members[name]):
        raise InputError(f"{file}: {name} must be a function, not {type(members[name]).__name__}")
    return members[name]


@lru_cache(maxsize=64)
def _run(file: str, source: str) -> ModuleType:
    # Under its own name, a user's sim.py or filter.py would replace our package.
    module = ModuleType(f"mcbf_plugin_{hashlib.sha256(file.encode()).hexdigest()[:12]}")
    module.__file__ = file
    sys.modules[module.__name__] = module
    try:
        exec(compile(source, file, "exec"), vars(module))
    except (Exception, SystemExit) as error:
        del sys.modules[module.__name__]
        raise InputError(f"{file}: {_explain(error, file)}") from None
    return module


def _explain(error: BaseException, file: str) -> str:
    if isinstance(error, SyntaxError) and error.filename == file:
        return f"line {error.lineno}: {type(error).__name__}: {error.msg}"
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file]
    where = f"line {lines[-1]}: " if lines else ""
    hint = "; a plug-in can import only installed packages" if isinstance(error, ModuleNotFoundError) else ""
    return f"{where}{type(error).__name__}: {error}{hint}"
