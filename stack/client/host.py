"""The process in which `mcbf script` runs a script: python -m stack.client.host PIPE FILE [ARGS]."""

import runpy
import signal
import sys
from contextlib import suppress
from importlib import import_module
from multiprocessing.connection import Connection as Pipe
from pathlib import Path

from stack.client import crazyswarm, session
from stack.client.clock import ScriptClock
from stack.client.connection import SwarmError
from stack.errors import describe
from stack.messages.script_pipe import Ending


def main() -> None:
    descriptor, file, *_ = sys.argv[1:]
    own = session.current = session.Session(Pipe(int(descriptor)))
    sys.argv = sys.argv[2:]
    if sys.platform == "linux":  # before the script's folder can hide a module that it needs
        import_module("stack.client.live")
    crazyswarm.install()
    ScriptClock(own).install()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    sys.path.insert(0, str(Path(file).parent))
    error = _run(file, own)
    with suppress(OSError):
        if own.connection:
            own.connection.close()
        own.pipe.send(Ending(error))


def _run(file: str, own: session.Session) -> str:
    """What went wrong, if anything did."""
    try:
        runpy.run_path(file, run_name="__main__")
    except SystemExit as leaving:
        return f"{file}: it exited with {leaving.code!r}" if leaving.code else ""
    except BaseException as error:
        # A flight that has ended under the script has a reason of its own.
        ended = isinstance(error, SwarmError) and own.connection is not None and own.connection.over
        return "" if ended else describe(error)
    return ""


if __name__ == "__main__":
    main()
