"""The one error that the command line prints without a traceback."""

import sysconfig
import traceback
from pathlib import Path

_NOT_USERS = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    *(f"{Path(__file__).parents[1] / package}/" for package in ("stack", "filter")),
    "<",
)


class InputError(Exception):
    """Bad input. The message names the file, the key and the cause; the exit status is 2."""


def is_users(filename: str) -> bool:
    """Whether code is the user's own: neither ours, nor Python's, nor an installed package's."""
    return not filename.startswith(_NOT_USERS)


def describe(error: BaseException, own: str = "") -> str:
    """A user's exception on one line, with the last line of theirs that it passed. The file `own` goes unnamed."""
    frames = traceback.extract_tb(error.__traceback__)
    places = [(f.filename, f.lineno) for f in frames if f.filename == own or is_users(f.filename)]
    cause = str(error)
    if isinstance(error, SyntaxError) and error.filename and is_users(error.filename):
        places, cause = [(error.filename, error.lineno)], error.msg
    where = "".join(f"{file}, " * (file != own) + f"line {line}: " for file, line in places[-1:])
    return f"{where}{type(error).__name__}{': ' * bool(cause)}{cause}"
